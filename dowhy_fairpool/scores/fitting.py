"""Set up calibration and learning for a pool's state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..counterfactuals.worlds import Values
from ..errors import FairPoolError, listing, no_warnings, warn
from ..evidence.labelled import labelled_rows
from ..evidence.samples import draws_for_a_mean
from ..models.mechanisms.repaired import repaired_in
from ..runtime.arrays import Array
from ..structure.graphs import by_name
from ..tables.columns import check_table, match_columns
from ..tables.row_weights import check_population_weight, warn_of_tallies
from .learning.learner import Learner
from .learning.options import Confidence, LearningOptions
from .learning.rules import check_rules
from .learning.score import LearnedScore
from .mixing.mixer import Mixer
from .state import PoolState

# More rows make a mean gap hardly surer, and each costs every opinion of its twins.
_MOST_WITH_TWINS = 8_000


def mixer_for(
    state: PoolState,
    data: pd.DataFrame,
    *,
    measure_gaps: bool,
    values: Values,
    n_draws: int,
    sample_weight: Any = None,
    population_weight: Any = None,
    most_with_twins: int = _MOST_WITH_TWINS,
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
    worlds = state.worlds(
        values, draws_for_a_mean(n_draws, len(check_table(data))), [name for name, _ in read]
    )
    if measure_gaps:
        worlds.check_measurable(name for name, _ in read)
    needed = read if state.sampling.missing == "raise" else []
    rows = labelled_rows(
        data,
        state.panel.target,
        state.labels,
        needed,
        sample_weight=sample_weight,
        population_weight=population_weight,
    )
    _warn_of_lost_repairs(state)
    return Mixer(samplers, rows, worlds, measure_gaps=measure_gaps, most_with_twins=most_with_twins)


def learner_for(
    state: PoolState,
    data: pd.DataFrame | None,
    *,
    read_protected: bool = False,
    values: Values = None,
    sample_weight: Any = None,
    population_weight: Any = None,
    confidence: float | None = None,
    fitted_on: pd.DataFrame | None = None,
    monotone: Mapping[str, int] | None = None,
    additive: bool = False,
    label: Any = None,
) -> Learner:
    """Return the learner on labelled rows or, with none, on simulated people."""
    if read_protected not in (True, False):
        raise FairPoolError(f"read_protected={read_protected!r} is not usable. Give True or False.")
    if fitted_on is not None and confidence is None:
        raise FairPoolError("fitted_on= serves the upper bound. Give confidence= too, such as 0.9.")
    weights = {"sample_weight": sample_weight, "population_weight": population_weight}
    given = [option for option, value in weights.items() if value is not None]
    if data is None and given:
        raise FairPoolError(f"{given[0]}= weighs the rows of data. Give data too, or leave it out.")
    rules = check_rules(
        state.experts, state.panel, state.labels, monotone=monotone, additive=additive, label=label
    )
    rows = None
    if data is not None:
        rows = labelled_rows(data, state.panel.target, state.labels, **weights)
        _warn_of_lost_repairs(state)
        if given:
            columns = match_columns(data.columns, state.panel.variables).values()
            with no_warnings():
                tallies = check_population_weight(weights[given[0]], data)
            warn_of_tallies(tallies, [pd.factorize(data[column])[0] for column in columns])
    training = data if fitted_on is None else check_table(fitted_on)
    options = LearningOptions(
        read_protected=read_protected,
        rules=rules,
        confidence=None if confidence is None else Confidence(float(confidence), training),
        scores_missing=state.sampling.missing == "integrate",
        only_loss_is_weighted=given == ["sample_weight"],
    )

    def predict(learned: LearnedScore, table: pd.DataFrame) -> Array:
        return state.with_learned(learned, None).scores(table)

    return Learner(state.worlds(values), state.voting_rule, state.labels, rows, options, predict)


def _warn_of_lost_repairs(state: PoolState) -> None:
    repaired = {
        node
        for expert in state.experts.values()
        for node in expert.upstream([state.panel.target])
        if repaired_in(expert.mechanisms[node])
    }
    if repaired:
        warn(
            f"A policy has repaired {listing(by_name(repaired))}, but real rows have today's "
            "outcomes, so a score that is fitted to them learns today's biases. To learn from the "
            "repaired world, call learn with no data."
        )
