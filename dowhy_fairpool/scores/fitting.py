"""Set up calibration and learning for a pool's state."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from ..counterfactuals.worlds import Values
from ..errors import Caveat, FairPoolError
from ..evidence.bootstrap import Bootstrap
from ..evidence.labelled import labelled_rows
from ..evidence.samples import draws_per_row
from ..models.expert import shared_domain
from ..models.wrappers.repaired import repaired_in
from ..runtime.arrays import Array
from ..structure.graphs import by_name
from ..tables.columns import check_table, match_columns
from ..tables.row_weights import read_population_weight, tally_caveats
from .learning.constraints import Monotone, check_constraints
from .learning.learner import Learner
from .learning.options import Confidence, LearningOptions, Selection, check_selection
from .learning.score import LearnedScore
from .learning.thresholds import LEARNING
from .mixing.mixer import Mixer
from .state import PoolState


def mixer_for(
    state: PoolState,
    data: pd.DataFrame,
    *,
    measure_gaps: bool,
    values: Values,
    n_draws: int,
    sample_weight: Any = None,
    population_weight: Any = None,
    checks_twins: bool = True,
    max_with_twins: int = LEARNING.max_rows_with_twins,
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
        values, draws_per_row(n_draws, len(check_table(data))), [name for name, _ in read]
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
    rows = rows._replace(caveats=[*rows.caveats, *_lost_repairs(state)])
    return Mixer(
        samplers,
        rows,
        worlds,
        measure_gaps=measure_gaps,
        checks_twins=checks_twins,
        max_with_twins=max_with_twins,
    )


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
    monotone: Monotone = None,
    additive: bool = False,
    label: Any = None,
    selection: Selection = Selection(),  # noqa: B008 (a tuple)
    checks_twins: bool = True,
    rows_for_floors: int | None = None,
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
    constraints = check_constraints(
        state.experts, state.panel, state.labels, monotone=monotone, additive=additive, label=label
    )
    rows = None
    if data is not None:
        rows = labelled_rows(data, state.panel.target, state.labels, **weights)
        caveats = [*rows.caveats, *_lost_repairs(state)]
        if given:
            columns = match_columns(data.columns, state.panel.variables).values()
            tallies, _ = read_population_weight(weights[given[0]], data)
            caveats += tally_caveats(tallies, [pd.factorize(data[name])[0] for name in columns])
        rows = rows._replace(caveats=caveats)
    if selection.min_impact_ratio is not None and state.labels.size > 2:
        raise FairPoolError(
            f"min_impact_ratio= limits one score, but {state.panel.target!r} has "
            f"{state.labels.size} labels, each with its own. Make it two labels, or a number."
        )
    banded = [
        name for name in state.panel.protected if selection.bands and name in state.panel.variables
    ]
    protected = {name: shared_domain(state.experts, name) for name in banded}
    n_people = None if rows is None else rows.everyone.population.sum()
    bound = None
    if confidence is not None:
        training = data if fitted_on is None else fitted_on
        bound = Confidence(float(confidence), Bootstrap.of(training, state.panel.protected, data))
    options = LearningOptions(
        read_protected=read_protected,
        constraints=constraints,
        selection=check_selection(selection, protected, n_people),
        confidence=bound,
        scores_missing=state.sampling.missing == "integrate",
        only_loss_is_weighted=given == ["sample_weight"],
        checks_twins=checks_twins,
        rows_for_floors=rows_for_floors,
    )

    def predict(learned: LearnedScore, table: pd.DataFrame) -> Array:
        return state.with_learned(learned, None).scores(table)

    return Learner(state.worlds(values), state.voting_rule, state.labels, rows, options, predict)


def _lost_repairs(state: PoolState) -> Iterator[Caveat]:
    repaired = {
        node
        for expert in state.experts.values()
        for node in expert.upstream([state.panel.target])
        if repaired_in(expert.mechanisms[node])
    }
    if repaired:
        yield Caveat(
            "repaired model",
            "a policy has repaired {}, but real rows have today's outcomes, so the score learns "
            "today's biases",
            "To learn from the repaired world, call learn with no data.",
            by_name(repaired),
        )
