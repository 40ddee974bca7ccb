"""Set up calibration and learning for a pool's state."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..audit.labelled import labelled_rows
from ..calibration.mixer import Mixer
from ..counterfactuals.worlds import Values
from ..errors import FairPoolError
from ..learning.learner import Learner
from .state import PoolState


def mixer_for(
    state: PoolState,
    data: pd.DataFrame,
    measure_gaps: bool,
    values: Values,
    n_draws: int,
    sample_weight: Any = None,
) -> Mixer:
    """Return the mixer of the opinions that may be used. Without a budget, dropping stays so."""
    if state.operator.pooling != "linear":
        raise FairPoolError("Calibration mixes opinions linearly. Use pooling='linear'.")
    kinds = ["drop", "adjust"] if measure_gaps or state.descendants == "adjust" else ["drop"]
    samplers = {
        (name, kind): state.sampler_for(name, kind) for name in state.experts for kind in kinds
    }
    read = [
        (name, sampler.expert.domain(name))
        for sampler in samplers.values()
        for name in sampler.holding.variables
    ]
    worlds = state.worlds(values, n_draws, [name for name, _ in read])
    if measure_gaps:
        worlds.check_measurable(name for name, _ in read)
    needed = read if state.sampling.missing == "raise" else []
    rows = labelled_rows(data, state.panel.target, state.labels, needed, sample_weight)
    return Mixer(samplers, rows, worlds, measure_gaps)


def learner_for(
    state: PoolState,
    data: pd.DataFrame | None,
    read_protected: bool,
    values: Values,
    sample_weight: Any = None,
) -> Learner:
    """Return the learner on labelled rows or, with none, on simulated people."""
    if read_protected not in (True, False):
        raise FairPoolError(f"read_protected={read_protected!r} is not usable. Give True or False.")
    if data is None and sample_weight is not None:
        raise FairPoolError(
            "sample_weight= weighs the rows of data. Give data too, or leave it out."
        )
    rows = (
        None
        if data is None
        else labelled_rows(data, state.panel.target, state.labels, (), sample_weight)
    )
    return Learner(
        state.worlds(values), state.voting_rule, state.labels, rows, read_protected=read_protected
    )
