"""`trace_disparity` and `compare_policies`: the fronts of `policies` that take a pool."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .errors import FairPoolError, check_count, warning_once
from .fair_pool import FairPool
from .policies.comparison import Comparison, check_policies
from .policies.groups import check_groups
from .policies.observed import observed_disparity
from .policies.outcomes import Measure, ScoreMeasure, TargetMeasure
from .policies.policy import Policy
from .policies.study import DEFAULT_PEOPLE, LEAST_PEOPLE, Study
from .policies.tracing import trace
from .runtime.randomness import MOST_DRAWS


def trace_disparity(
    pool: FairPool,
    *,
    group: Any,
    reference: Any,
    label: Any = None,
    predictor: Any = None,
    n_samples: int = DEFAULT_PEOPLE,
    data: pd.DataFrame | None = None,
    population_weight: Any = None,
) -> pd.DataFrame:
    r"""Split the disparity between two groups by the paths that leave the protected variables.

    The disparity is the group's mean outcome less the reference's, in an expert's model. A child's
    part is its Shapley value in moving each child's own copy of the protected values from the
    reference to the group. It covers all that follows from that child. The parts are only as right
    as the models, and do not say whether a path is unjust.

    Parameters
    ----------
    pool : FairPool
        It gives the experts, their weights, the roles and the seed. Its scores play no part.
    group, reference : value or dict
        Two values of the protected variable or, if several are protected, dicts with values for
        all or the same few of them.
    label : optional
        For a labelled outcome, the label whose probability is compared. Of 0 and 1 it is 1.
    predictor : optional
        Anything that `audit_fairness` takes. Its score is traced in place of the target.
    n_samples : int
        Simulated people for each expert.
    data : pandas.DataFrame, optional
        Real rows. An expert whose total is clearly not their disparity gets a note and a warning.
    population_weight : str or array, optional
        As in `audit_fairness`, for `data`.

    Returns
    -------
    pandas.DataFrame
        A line for each child of a protected variable, ``"shared causes"`` and ``"total"``; a column
        for each expert, and ``"pooled"``. The target's line is the direct path. An expert who has
        no such edge has 0 there, and one who lacks a protected variable has NaN throughout.
        ``attrs["error"]`` has each figure's Monte Carlo error, and ``attrs["notes"]`` the notes,
        both by column. With `data`, ``attrs["observed"]`` has its disparity and the error of that.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nJob = normal(2 * A, 1)\nY = Job + A / 2")
    >>> pool = fp.FairPool({"alice": model}, target="Y", protected="A", descendants="adjust")
    >>> fp.trace_disparity(pool, group=1, reference=0)["pooled"].round(2).to_dict()
    {'Job': 2.0, 'Y': 0.5, 'shared causes': 0.0, 'total': 2.5}
    """
    study = _study(pool, group, reference, label=label, predictor=predictor, n_samples=n_samples)
    if data is None and population_weight is not None:
        raise FairPoolError("population_weight= weighs the rows of data. Give data too.")
    with warning_once():
        observed = None if data is None else observed_disparity(study, data, population_weight)
        return trace(study, observed)


def compare_policies(
    pool: FairPool,
    policies: Mapping[str, Policy],
    *,
    group: Any,
    reference: Any,
    label: Any = None,
    higher_is_better: bool = True,
    n_samples: int = DEFAULT_PEOPLE,
) -> pd.DataFrame:
    r"""Say what each policy would do to two groups, for each expert and pooled.

    All policies are tried on the same simulated people, so a small difference between two is not
    luck. The answers assume that no expert has missed a common cause of a touched variable and the
    outcome, and that nothing else reacts to a policy.

    Parameters
    ----------
    pool, group, reference, label, n_samples
        As in `trace_disparity`.
    policies : dict
        Each `Policy` under its name.
    higher_is_better : bool
        Pass False for an outcome such as a default. It only decides who is called worse off.

    Returns
    -------
    pandas.DataFrame
        By policy (``"today"`` first) and expert (``"pooled"`` last): the means of the ``group`` and
        the ``reference``, their ``disparity``, the share of today's that is ``closed`` (below 0 if
        it widens, above 1 if it reverses), the disparity's Monte Carlo ``error``, and a ``note``.
        An expert who lacks one of a policy's variables has NaN, and is left out of its pooled line.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nJob = normal(2 * A, 1)\nY = Job + A / 2")
    >>> pool = fp.FairPool({"alice": model}, target="Y", protected="A", descendants="adjust")
    >>> blind = fp.Policy(treat_as={"Job": {"A": 0}})
    >>> table = fp.compare_policies(pool, {"blind": blind}, group=1, reference=0)
    >>> line = table.loc["blind", "pooled"]
    >>> print(f"{line['closed']:.0%}: {line['note']}")
    80%: narrows the disparity, but makes A = 1 worse off
    """
    if not isinstance(higher_is_better, bool):
        raise FairPoolError(f"higher_is_better={higher_is_better!r} is not usable. Give a bool.")
    study = _study(pool, group, reference, label=label, predictor=None, n_samples=n_samples)
    checked = check_policies(policies, study)
    with warning_once():
        return Comparison(study, checked, higher_is_better=higher_is_better).table()


def _study(
    pool: FairPool, group: Any, reference: Any, *, label: Any, predictor: Any, n_samples: int
) -> Study:
    if not isinstance(pool, FairPool):
        raise FairPoolError(
            f"A {type(pool).__name__} is not a pool. Give FairPool(experts, target=, protected=)."
        )
    check_count("n_samples", n_samples, LEAST_PEOPLE, MOST_DRAWS)
    state = pool._state
    measure: Measure = (
        TargetMeasure(state.panel.target, state.labels, label)
        if predictor is None
        else ScoreMeasure(predictor, state.worlds(), state.labels, label)
    )
    return Study(
        experts=state.experts,
        weights=state.voting_rule.weights,
        groups=check_groups(state.panel.protected, group, reference),
        measure=measure,
        n_people=int(n_samples),
        seed=state.sampling.seed,
    )
