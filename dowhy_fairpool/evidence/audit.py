"""Measure how much a predictor changes between people and their twins, in each expert's world."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..counterfactuals.loosening import check_twin_correlation
from ..counterfactuals.worlds import Values, Worlds
from ..errors import (
    Caveat,
    FairPoolError,
    check_amount,
    check_choice,
    check_confidence,
    check_count,
    warn_of,
)
from ..models.expert import copy_experts
from ..runtime.memo import caching_means
from ..runtime.randomness import MAX_DRAWS, fix_seed
from ..structure.panel import Names, build_panel
from ..structure.weights import Experts
from ..tables.columns import check_table
from .auditor import AuditOptions, Auditor
from .bootstrap import Bootstrap
from .predictors import Predictor, population_for
from .result import Audit

DEFAULT_DRAWS = 20
_MAX_POSTERIOR_DRAWS = 1_000_000


class _Unstated(float):
    """A default that can be told from the same number when a user gives it."""


DEFAULT_CONFIDENCE: float = _Unstated(0.9)


def audit_fairness(
    predictor: Any,
    experts: Experts,
    data: pd.DataFrame | None = None,
    *,
    target: str,
    protected: Names,
    resolving: Names = (),
    values: Values = None,
    tolerance: float = 0.01,
    n_draws: int = DEFAULT_DRAWS,
    n_people: int = 1000,
    unrecoverable: str = "raise",
    random_state: int | None = 0,
    population_weight: Any = None,
    fitted_on: pd.DataFrame | None = None,
    confidence: float = DEFAULT_CONFIDENCE,
    label: Any = None,
    higher_is_better: bool | None = None,
    twin_correlation: float = 1.0,
    sample_weight: None = None,
) -> Audit:
    r"""Compare a fixed predictor on people and on their twins, in each expert's world.

    A twin has a person's noise and other protected values. A row's gap is the largest change in
    the output over its twins: absolute for a number, total variation for probabilities. Noise that
    the row does not pin down is drawn from its posterior, and the gap is averaged over the draws.
    A row with a missing cell counts, and its twins have that cell missing.

    Parameters
    ----------
    predictor : FairPool, DecisionRule, fitted model, or function of a DataFrame
        It is never refitted, and gets twins spelt and typed as the data is. A rule brings its own
        label, direction and cut-off.
    experts : dict or list
        Fitted gcm models.
    data : pandas.DataFrame, optional
        The people. Without it, `n_people` are simulated from each expert's model.
    target, protected, resolving
        As in `pool_graphs`. Twins keep the factual values of resolving variables.
    values : dict, optional
        By protected variable, the values to compare. By default all labels, all of up to eleven
        numbers, or else the ends and the deciles of the expert's range. Every combination is tried.
        A pool that was learned with ``values=`` has those as its default; ``{}`` overrides them.
    tolerance : float
        For ``share_above_tolerance``.
    n_draws : int
        Posterior draws a row; more are taken where the model has few distinct rows.
    n_people : int
        How many people to simulate.
    unrecoverable : {"raise", "skip"}
        For a row that has an unknown label, or is impossible under an expert. Skipping warns.
    random_state : int
    population_weight : str or array, optional
        How many people each row stands for, as in a survey: a column's name, or a number a row.
        It counts in percentiles, cut-offs and every mean.
    fitted_on : pandas.DataFrame, optional
        The rows that the experts were fitted on. Each fitted expert is refitted ten times on
        reweightings of them, which gives ``rank_gap_upper``.
    confidence : float
        How often that bound should hold, if the graph and the kind of mechanism are right, and
        each row is another person. There is no bound where a hidden cause that the expert drew is
        left out, and can change the gap.
    label : optional
        The label whose probability is the score, for ``favours`` and `Audit.flips`. By default the
        one that a pool was learned for. Failing that, ``favours`` goes by the last of two labels,
        or by the one with the largest rank bias.
    higher_is_better : bool, optional
        False if a high score harms a person, as a price or a risk does. The lowest scores are then
        favoured and selected. If it is left out, ``favours`` only says who scores higher.
    twin_correlation : float
        How closely a twin keeps a person's rank among like people, from 0 to 1. No data can show
        that it is 1. `FairPool.sensitivity` tries several values.
    sample_weight
        Refused, since it weighs a loss and an audit has none.

    Returns
    -------
    Audit

    Warns
    -----
    FairnessWarning
        If the data contradicts an expert's twins, as `check_experts` finds it or as a floor above
        the rank gap proves; or if a protected group had too few training rows. The summary's
        ``note`` repeats every warning.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nX = 2 * A + normal(0, 1)\nY = X")
    >>> audit = fp.audit_fairness(lambda df: df["X"], {"alice": model}, target="Y", protected="A")
    >>> round(float(audit.summary.loc["alice", "mean_gap"]), 6)
    2.0
    """
    copies = copy_experts(experts)
    panel = build_panel(copies, target, () if protected is None else protected, resolving)
    check_count("n_draws", n_draws, most=_MAX_POSTERIOR_DRAWS)
    check_count("n_people", n_people, most=MAX_DRAWS // 10)
    check_choice("unrecoverable", unrecoverable, ("raise", "skip"))
    check_amount("tolerance", tolerance)
    if data is not None and not len(check_table(data)):
        raise FairPoolError("The data has no rows. Give some, or none to audit simulated people.")
    check_confidence(confidence)
    if sample_weight is not None:
        raise FairPoolError(
            "sample_weight= weighs a loss, and an audit has none. If the weights say how many "
            "people each row stands for, pass them as population_weight=."
        )
    if data is None and population_weight is not None:
        raise FairPoolError("population_weight= weighs the rows of data. Give data too.")
    predict = Predictor(predictor)
    worlds = Worlds(
        experts=copies,
        panel=panel,
        values=predict.stated.values_for(values, panel.protected),
        n_draws=n_draws,
        seed=fix_seed(random_state),
        unknown_is_missing=predict.unknown_is_missing,
        twin_correlation=check_twin_correlation(twin_correlation),
        n_jobs=predict.n_jobs,
    )
    # The caller may edit their table before they ask for the twins. pandas 3 copies only then.
    deep = int(pd.__version__.split(".")[0]) < 3
    weights = np.ones(n_people)
    caveats = [] if fitted_on is not None else unused_confidence(confidence, "the upper bound")
    if values is None and worlds.values:
        statement = "twins take only the values of {} that the score was learned for"
        caveats.append(Caveat("chosen values", statement, variables=list(worlds.values)))
    if data is not None:
        weights, of_weights = population_for(predictor, data, population_weight)
        caveats += of_weights
    options = AuditOptions(
        data=None if data is None else data.copy(deep),
        weights=weights,
        skip="all" if unrecoverable == "skip" else "none",
        tolerance=tolerance,
        bootstrap=None if fitted_on is None else Bootstrap.of(fitted_on, panel.protected, data),
        confidence=float(confidence),
        goal=predict.goal.but(label, higher_is_better),
        caveats=caveats,
    )
    with caching_means():
        audit = Auditor(predict, worlds, options).run()
    warn_of(audit.caveats)
    return audit


def unused_confidence(confidence: float, figure: str) -> list[Caveat]:
    """Return a caveat if the user stated a confidence, for a figure that cannot be measured."""
    if isinstance(confidence, _Unstated):
        return []
    return [
        Caveat(
            "unused confidence",
            f"a confidence of {confidence:g} was given for {figure}, but none is measured",
            "Give the rows that the experts were fitted on, as fitted_on=.",
        )
    ]
