"""Name the experts, and check their weights."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Protocol, TypeAlias

import networkx as nx
import numpy as np
import pandas as pd

from ..errors import FairPoolError, did_you_mean, listing


class Model(Protocol):
    """A causal model, such as gcm's. This layer knows it by its graph alone."""

    @property
    def graph(self) -> Any:
        """The model's causal graph."""


Experts: TypeAlias = "Mapping[str, Any] | Sequence[Any] | Model | nx.Graph[Any]"
Weights: TypeAlias = "Mapping[str, float] | pd.Series[float] | Sequence[float] | None"


def name_experts(experts: Experts) -> dict[str, Any]:
    """Return the experts by name. Those in a list are ``expert_0``, ``expert_1`` and so on."""
    if isinstance(experts, nx.Graph) or isinstance(getattr(experts, "graph", None), nx.Graph):
        experts = [experts]
    if isinstance(experts, list | tuple):
        experts = {f"expert_{place}": expert for place, expert in enumerate(experts)}
    if not isinstance(experts, Mapping):
        raise FairPoolError(
            f"The experts came as {type(experts).__name__}. Give a dict by name, or a list."
        )
    if not experts:
        raise FairPoolError("There are no experts. Give at least one.")
    return dict(experts)


def check_weights(weights: Weights, experts: Sequence[str]) -> dict[str, float]:
    """Return each expert's share of the weight."""
    if weights is None:
        weights = dict.fromkeys(experts, 1.0)
    if isinstance(weights, list | tuple | np.ndarray):
        listed = name_experts(list(weights))
        weights = listed if list(listed) == list(experts) else weights
    if not isinstance(weights, Mapping | pd.Series):
        raise FairPoolError(
            f"The weights must be keyed by expert. Give a dict with the keys {listing(experts)}."
        )
    given: dict[Any, Any] = dict(weights.items())
    for name, weight in given.items():
        if name not in experts:
            raise FairPoolError(
                f"There is a weight for {name!r}, who is no expert.{did_you_mean(name, experts)} "
                f"The experts are {listing(experts)}."
            )
        if not isinstance(weight, Real) or not 0 <= float(weight) < math.inf:
            raise FairPoolError(
                f"The weight of expert {name!r} is {weight!r}. Give a finite number, 0 or more."
            )
    if absent := [name for name in experts if name not in given]:
        raise FairPoolError(f"There is no weight for {listing(absent)}. Give every expert one.")
    if not (largest := float(max(given.values()))):
        raise FairPoolError("All weights are 0. Give at least one expert a positive weight.")
    total = math.fsum(weight / largest for weight in given.values())
    return {name: float(given[name]) / largest / total for name in experts}
