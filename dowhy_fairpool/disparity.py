"""`trace_disparity`, `compare_policies` and `policy_effects`: the fronts of `policies`."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import pandas as pd

from .errors import Caveat, FairPoolError, check_confidence, check_count, no_warnings, warn_of
from .evidence.audit import DEFAULT_CONFIDENCE, unused_confidence
from .evidence.bootstrap import Bootstrap
from .evidence.goal import choose_label
from .evidence.orientation import Orientation
from .evidence.predictors import Predictor, ScoredByPool, goal_for
from .fair_pool import FairPool
from .opinion.sampling.table_opinions import differing_labels
from .policies.comparison import PolicyComparison, check_policies
from .policies.effects import DEFAULT_DRAWS, Question, effects_table
from .policies.groups import Groups, check_groups
from .policies.observed import Observed, observed_disparity
from .policies.outcomes import Measure, ScoreMeasure, TargetMeasure
from .policies.policy import Policy
from .policies.repairing import check_variables
from .policies.study import DEFAULT_PEOPLE, MIN_PEOPLE, Study, check_expert_names
from .policies.tracing import trace
from .runtime.arrays import Array
from .runtime.memo import caching_means
from .runtime.randomness import MAX_DRAWS
from .scores.state import PoolState
from .structure.panel import Names
from .structure.weights import Experts
from .tables.columns import check_table, match_columns
from .tables.row_weights import read_population_weight


def trace_disparity(
    pool: FairPool | Experts,
    *,
    group: Any,
    reference: Any,
    label: Any = None,
    predictor: Any = None,
    n_samples: int = DEFAULT_PEOPLE,
    data: pd.DataFrame | None = None,
    population_weight: Any = None,
    fitted_on: pd.DataFrame | None = None,
    confidence: float = DEFAULT_CONFIDENCE,
    target: str | None = None,
    protected: Names | None = None,
) -> pd.DataFrame:
    r"""Split the disparity between two groups by the paths that leave the protected variables.

    The disparity is the group's mean outcome less the reference's, in an expert's model. A child's
    part is its Shapley value in moving each child's own copy of the protected values from the
    reference to the group. It covers all that follows from that child. The parts are only as right
    as the models, and do not say whether a path is unjust.

    Parameters
    ----------
    pool : FairPool, DecisionRule, or a dict or list of experts
        A pool gives the experts, their weights, the roles and the seed. Its scores play no part.
    group, reference : value or dict
        Two values of the protected variable or, if several are protected, dicts with values for
        all or the same few of them.
    label : optional
        For a labelled outcome, the label whose probability is compared. Of 0 and 1 it is 1.
    predictor : optional
        Anything that `audit_fairness` takes. Its score is traced in place of the target.
    n_samples : int
        How many people to simulate for each expert. A pool's own ``n_samples`` counts noise draws.
    data : pandas.DataFrame, optional
        Real rows. An expert whose total is clearly not their disparity gets a note and a warning.
        By default, the rows of `fitted_on` serve.
    population_weight : str or array, optional
        As in `audit_fairness`. A column's name serves both tables. An array is that of `data`, or
        without it of `fitted_on`.
    fitted_on : pandas.DataFrame, optional
        The rows that the experts were fitted on, one a person. Each expert is refitted 20 times on
        reweightings of them, which gives intervals. Without it, an error is only that of
        simulation, and says nothing of the table's own luck.
    confidence : float
        How often an interval should hold, if the graph and the kind of mechanism are right.
    target, protected
        With experts in place of a pool, as in `FairPool`. The experts then have equal weights.

    Returns
    -------
    pandas.DataFrame
        A line for each child of a protected variable, ``"shared causes"`` and ``"total"``; a column
        for each expert, and ``"pooled"``. The target's line is the direct path. An expert who has
        no such edge has 0 there, and one who lacks a protected variable has NaN throughout.
        In ``attrs``, by column: each figure's standard ``"error"``, the ``"low"`` and ``"high"``
        ends of its interval (NaN without `fitted_on`), and the ``"notes"``. ``"error_counts"`` says
        whether the error is Monte Carlo only. ``"observed"`` has the rows' own disparity.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("A = bernoulli(0.5)\nJob = normal(2 * A, 1)\nY = Job + A / 2")
    >>> pool = fp.FairPool({"alice": model}, target="Y", protected="A", descendants="adjust")
    >>> fp.trace_disparity(pool, group=1, reference=0)["pooled"].round(2).to_dict()
    {'Job': 2.0, 'Y': 0.5, 'shared causes': 0.0, 'total': 2.5}
    """
    state = state_of(pool, target, protected)
    groups = check_groups(state.panel.protected, group, reference)
    rows = _read_rows(state, data, fitted_on, population_weight, confidence)
    study = _study(state, groups, rows, label=label, predictor=predictor, n_samples=n_samples)
    parts, caveats = trace(study, rows.observed(study))
    warn_of([*_of_experts(pool, state), *caveats])
    return parts


def compare_policies(
    pool: FairPool | Experts,
    policies: Mapping[str, Policy],
    *,
    group: Any,
    reference: Any,
    label: Any = None,
    higher_is_better: bool = True,
    n_samples: int = DEFAULT_PEOPLE,
    data: pd.DataFrame | None = None,
    population_weight: Any = None,
    fitted_on: pd.DataFrame | None = None,
    confidence: float = DEFAULT_CONFIDENCE,
    target: str | None = None,
    protected: Names | None = None,
) -> pd.DataFrame:
    r"""Say what each policy would do to two groups, for each expert and pooled.

    All policies are tried on the same simulated people, so a small difference between two is not
    luck. The answers assume that no expert has missed a common cause of a touched variable and the
    outcome, and that nothing else reacts to a policy.

    Parameters
    ----------
    pool, group, reference, label, n_samples, data, population_weight, fitted_on, confidence
        As in `trace_disparity`, as are ``target`` and ``protected``.
    policies : dict
        Each `Policy` under its name.
    higher_is_better : bool
        Pass False for an outcome such as a default. It only decides who is called worse off.

    Returns
    -------
    pandas.DataFrame
        By policy (``"today"`` first) and expert (``"pooled"`` last): the means of the ``group`` and
        the ``reference``, their ``disparity``, the share of today's that is ``closed`` (below 0 if
        it widens, above 1 if it reverses), the disparity's ``error``, and a ``note``. Without
        `fitted_on` that error is Monte Carlo only. With it, ``disparity_low``, ``disparity_high``,
        ``closed_low`` and ``closed_high`` give the intervals.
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
    state = state_of(pool, target, protected)
    groups = check_groups(state.panel.protected, group, reference)
    rows = _read_rows(state, data, fitted_on, population_weight, confidence)
    study = _study(state, groups, rows, label=label, predictor=None, n_samples=n_samples)
    checked = check_policies(policies, study)
    comparison = PolicyComparison(
        study, checked, rows.observed(study), higher_is_better=higher_is_better
    )
    table, caveats = comparison.table()
    warn_of([*_of_experts(pool, state), *caveats])
    return table


def policy_effects(
    pool: FairPool | Experts,
    policy: Policy,
    df: pd.DataFrame,
    *,
    predictor: Any = None,
    label: Any = None,
    n_draws: int = DEFAULT_DRAWS,
    target: str | None = None,
    protected: Names | None = None,
) -> pd.DataFrame:
    r"""Say how each real person's outcome, or score, would change under a policy.

    A person's noise is recovered in each expert's model, and replayed under the policy. With
    ``treat_as``, the change is what they lose to a bias. With ``change`` and a predictor, it is
    what changing something would do to their score, with all that follows from it.

    It assumes that the model is right, and that a person keeps their rank among like people. No
    data can show that. The error of fitting is not counted: `compare_policies` gives that of a
    group's mean.

    Parameters
    ----------
    pool, target, protected
        As in `trace_disparity`.
    policy : Policy
    df : pandas.DataFrame
        The people. A missing cell, or an unknown outcome, is averaged over its posterior, given all
        of that row's other cells.
    predictor : optional
        Anything that `audit_fairness` takes. Its score takes the target's place. It sees a missing
        cell as missing, unless the policy sets that cell to a value.
    label : optional
        For a labelled outcome or score, the label whose probability is meant. For the outcome, the
        change is the chance of that label under the policy, less 1 if the person has it today.
    n_draws : int
        Posterior draws in each of a row's 8 runs, and at least 25. They are taken where a cell is
        missing, or where a label or a count does not pin the noise down.

    Returns
    -------
    pandas.DataFrame
        By row, the value under the policy less that of today: a column for each expert, and
        ``"pooled"``. A row that an expert cannot explain has NaN, as do all rows if the expert
        lacks a variable. The pooled figure is then the others'. ``attrs["notes"]`` says why.
        ``pd.DataFrame(effects.attrs["error"], df.index)`` has each figure's Monte Carlo error,
        which `n_draws` lowers.

    Examples
    --------
    >>> import pandas as pd
    >>> import dowhy_fairpool as fp
    >>> model = fp.from_equations("Sex = bernoulli(0.5)\nPay = normal(50, 5) * (1 + Sex / 10)")
    >>> people = pd.DataFrame({"Sex": [0, 0, 1], "Pay": [40, 60, 55]})
    >>> equal_pay = fp.Policy(treat_as={"Pay": {"Sex": 1}})
    >>> effects = fp.policy_effects([model], equal_pay, people, target="Pay", protected="Sex")
    >>> effects["pooled"].round(6).tolist()
    [4.0, 6.0, 0.0]
    """
    if not isinstance(policy, Policy):
        raise FairPoolError(f"A {type(policy).__name__} is not a policy. Make one with Policy.")
    check_count("n_draws", n_draws, most=MAX_DRAWS // 1_000)
    with caching_means():
        state = state_of(pool, target, protected)
        check_variables(policy, state.panel.variables)
        check_expert_names(state.experts)
        question = _question(state, check_table(df), predictor, label, n_draws)
        weights = state.voting_rule.weights
        effects, caveats = effects_table(state.experts, weights, policy, df, question)
    warn_of([*_of_experts(pool, state), *caveats])
    return effects


def state_of(pool: FairPool | Experts, target: str | None, protected: Names | None) -> PoolState:
    """Return a pool's state, or one that holds some experts and gives no score."""
    if isinstance(pool, ScoredByPool):
        pool = getattr(pool, "pool", pool)  # A rule has one.
    if isinstance(pool, FairPool):
        if target is not None or protected is not None:
            raise FairPoolError(
                "A pool has its own target and protected variables. Leave them out."
            )
        return pool._state
    if target is None or protected is None:
        raise FairPoolError(
            f"A {type(pool).__name__} is not a pool. Give a FairPool, or the experts together with "
            "target= and protected=."
        )
    # What is warned of in a pool is about its score.
    with no_warnings():
        return FairPool(pool, target=target, protected=protected)._state


def _of_experts(pool: FairPool | Experts, state: PoolState) -> list[Caveat]:
    """Return the caveats of experts who came without a pool, which would have warned of them."""
    if isinstance(pool, ScoredByPool):
        return []
    return differing_labels(state.experts.values(), state.panel.target, state.labels)


class _Rows(NamedTuple):
    """The real rows that a study is given, and how sure its intervals should be."""

    #: The rows whose own disparity the models are checked against, with their weights.
    checked: tuple[pd.DataFrame, Array] | None
    #: Whether the user asked for that check, by giving `data`.
    must_check: bool
    bootstrap: Bootstrap | None
    confidence: float
    caveats: list[Caveat]

    def observed(self, study: Study) -> Observed | None:
        if self.checked is None:
            return None
        with nullcontext() if self.must_check else suppress(FairPoolError):
            return observed_disparity(study, *self.checked)
        return None


def _read_rows(
    state: PoolState,
    data: pd.DataFrame | None,
    fitted_on: pd.DataFrame | None,
    population_weight: Any,
    confidence: float,
) -> _Rows:
    check_confidence(confidence)
    table = fitted_on if data is None else data
    if table is None and population_weight is not None:
        raise FairPoolError("population_weight= weighs the rows of data. Give data too.")
    checked = bootstrap = None
    caveats = [] if fitted_on is not None else unused_confidence(confidence, "the intervals")
    if table is not None:
        weights, of_weights = read_population_weight(population_weight, check_table(table))
        checked = table, weights
        caveats += of_weights
    if fitted_on is not None:
        # A column's name serves both tables, and an array only one.
        own = population_weight if data is None or isinstance(population_weight, str) else None
        weights, _ = read_population_weight(own, check_table(fitted_on))
        bootstrap = Bootstrap.of(fitted_on, state.panel.protected, data, weights)
    return _Rows(checked, data is not None, bootstrap, float(confidence), caveats)


def _study(
    state: PoolState, groups: Groups, rows: _Rows, *, label: Any, predictor: Any, n_samples: int
) -> Study:
    check_count("n_samples", n_samples, MIN_PEOPLE, MAX_DRAWS)
    label = goal_for(predictor, state.label).label if label is None else label
    measure: Measure = (
        TargetMeasure(state.panel.target, state.labels, label)
        if predictor is None
        else ScoreMeasure(predictor, state.worlds(), label)
    )
    return Study(
        experts=state.experts,
        weights=state.voting_rule.weights,
        groups=groups,
        measure=measure,
        n_people=int(n_samples),
        seed=state.sampling.seed,
        bootstrap=rows.bootstrap,
        confidence=rows.confidence,
        n_jobs=state.sampling.n_jobs,
        of_arguments=rows.caveats,
    )


def _question(
    state: PoolState, table: pd.DataFrame, predictor: Any, label: Any, n_draws: int
) -> Question:
    target = state.panel.target
    label = goal_for(predictor, state.label).label if label is None else label
    seed = state.sampling.seed
    if predictor is None:
        label = choose_label(state.labels.labels, label)
        return Question(target, label, None, [target], n_draws, seed)
    predict = Predictor(predictor)
    label = predict.goal.label if label is None else label
    orientation = Orientation(predict, state.worlds(), table)
    caveats = list(orientation.caveats)
    if len(table):
        caveats += predict.caveats(table, orientation.target)
    variables = state.panel.variables
    columns = match_columns(table.columns, variables, variables)
    others = [name for name in table.columns if name not in columns.values()]
    # Trying a function cannot show that it reads a column in which these rows are all alike.
    reads = [name for name in columns if name != target]
    if predict.reads is not None:
        read = predict.columns_read(table, list(columns.values()))
        reads = [name for name in columns if columns[name] in read]
    reads += predict.columns_read(table, others) if len(table) else []

    def score(people: pd.DataFrame) -> tuple[Array, list[Caveat]]:
        output, of_scoring = predict.checked(people)
        return orientation.scores(output, label), of_scoring

    return Question(target, label, score, reads, n_draws, seed, caveats)
