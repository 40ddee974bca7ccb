"""Say which mechanism each of a model's variables has."""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from dowhy import gcm

from ..equations.equation import EquationMechanism, EquationRoot
from ..mechanisms.categorical import CategoricalMechanism
from ..mechanisms.fitted import LogisticModel, MeanModel, QuantileMechanism
from ..mechanisms.gcm_bridge import parents_of, take_apart
from ..mechanisms.links import DiscreteLink, Link
from ..mechanisms.marginals import Frequencies
from ..mechanisms.repaired import Repaired


def describe_model(model: gcm.ProbabilisticCausalModel) -> pd.DataFrame:
    """Show what was chosen for each variable of a fitted model.

    Parameters
    ----------
    model : gcm.ProbabilisticCausalModel

    Returns
    -------
    pandas.DataFrame
        By variable: the ``kind`` of mechanism, and for the default fit the ``terms`` of its
        location, those of its ``spread``, and the parent by which the noise's ``shape`` varies.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"A": rng.integers(0, 2, 2000)})
    >>> data["X"] = rng.normal(data["A"], 1 + data["A"])
    >>> fp.describe_model(fp.from_graph("A -> X", data)).loc["X"].to_dict()
    {'kind': 'continuous', 'terms': 'A', 'spread': 'A', 'shape': ''}
    """
    graph, mechanisms = take_apart(model)
    order = list(nx.lexicographical_topological_sort(graph, key=str))
    lines = [_describe(mechanisms[node], parents_of(graph, node)) for node in order]
    index = pd.Index(order, name="variable", tupleize_cols=False)
    columns = ["kind", "terms", "spread", "shape"]
    return pd.DataFrame([dict.fromkeys(columns, "") | line for line in lines], index, columns)


def _describe(mechanism: Any, parents: list[str]) -> dict[str, str]:
    if isinstance(mechanism, Repaired):
        natural = _describe(mechanism.natural, list(mechanism.repair.natural_parents))
        return natural | {"kind": f"{natural['kind']}, repaired by a policy"}
    if isinstance(mechanism, QuantileMechanism):
        model = mechanism.quantiles
        return {
            "kind": _kind_of_link(model.link),
            "terms": model.location.describe(parents),
            "spread": "" if model.log_spread is None else model.log_spread.describe(parents),
            "shape": "" if model.shape.parent is None else str(parents[model.shape.parent]),
        }
    inner = getattr(mechanism, "prediction_model", getattr(mechanism, "classifier_model", None))
    if isinstance(inner, MeanModel | LogisticModel) and inner.function is not None:
        terms = inner.function.describe(parents)
    else:
        terms = "" if inner is None else type(getattr(inner, "inner", inner)).__name__
    return {"kind": _kind_of_mechanism(mechanism), "terms": terms}


def _kind_of_mechanism(mechanism: Any) -> str:
    if isinstance(mechanism, CategoricalMechanism):
        if mechanism.domain.size <= 2:
            return "two labels"
        return "unordered labels" if mechanism.is_unordered else "ordered labels"
    if isinstance(mechanism, Frequencies):
        return "frequencies"
    if isinstance(mechanism, EquationRoot | EquationMechanism):
        return "equation"
    return (
        "additive noise" if type(mechanism) is gcm.AdditiveNoiseModel else type(mechanism).__name__
    )


def _kind_of_link(link: Link) -> str:
    if isinstance(link, DiscreteLink):
        return f"one of {len(link.outcomes)} values"
    features = {
        "whole numbers" if link.whole else "continuous": True,
        "transformed": len(link.knots) > 2,
        "with heaps": (np.diff(link.values) == 0).any(),
        f"from {link.lowest:g}": np.isfinite(link.lowest),
        f"up to {link.highest:g}": np.isfinite(link.highest),
    }
    return ", ".join(words for words, holds in features.items() if holds)
