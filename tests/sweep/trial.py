"""Run one seed: take its problem along the public path, and check all that must hold."""

import re
import tempfile
import traceback
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path

import numpy as np

import dowhy_fairpool as fp

from . import (
    accuracy,
    blame,
    decisions,
    disguises,
    disparities,
    disputes,
    fairness,
    fits,
    hidden_causes,
    limits,
    one_person,
    promises,
    recourse,
    rules,
    tolerances,
)
from .discovery import check_possible_graphs
from .problems import problem_of
from .public_path import fitted_pool, learned_pool, recorded_warnings, scores_of

_N_AUDITED = 400
_N_COMPARED = 120
# Learning again in disguise doubles the time, so under a budget only one seed in so many does.
_SEEDS_A_DISGUISE = 7
#: Each makes a problem of its own from a seed.
SIDE_PROBLEMS = {
    "hidden-causes": hidden_causes,
    "disparities": disparities,
    "people": one_person,
    "fits": fits,
    "disputes": disputes,
    "limits": limits,
    "recourse": recourse,
}
# Seeds take turns with the slow ones.
_TURNS = [
    ("hidden-causes", "fits", "people", "recourse"),
    ("disparities", "disputes", "people"),
    ("hidden-causes", "fits", "people", "recourse"),
    ("disparities", "limits", "people"),
]


@dataclass
class Result:
    seed: int
    problem: str
    n_rows: int
    #: The side problem, if only that was run.
    part: str | None = None
    faults: list = field(default_factory=list)
    warnings: list = field(default_factory=list)
    #: Whether the first budget was refused, as no simple score meets it, and then raised.
    was_refused: bool = False
    note: str = ""
    stated_gap: float = np.nan
    true_gap: float = np.nan
    #: Whether the true gap is far over the stated one, and whether no warning named the cause.
    is_far_over: bool = False
    is_silently_unfair: bool = False
    at_fault: set = field(default_factory=set)
    #: Under a budget, the share of decisions that a disguise changed.
    changed_in_disguise: float = np.nan
    #: By number of rows, whether each interval of a disparity held the truth.
    covered: dict = field(default_factory=dict)
    #: The pairs that new rows refute in the true graph.
    refuted: list = field(default_factory=list)
    #: For each person who was given a plan, whether following it truly passes.
    followed: list = field(default_factory=list)

    def __str__(self):
        faults = list(self.faults)
        if self.is_silently_unfair:
            faults.append(
                f"a true gap of {self.true_gap:.3f} is stated as {self.stated_gap:.3f}, and no "
                f"warning names {sorted(self.at_fault)}"
            )
        command = f"python -m tests.sweep --first {self.seed} --count 1"
        command += f" --part {self.part}" if self.part else ""
        lines = [
            f"Seed {self.seed}: {self.part or self.problem}",
            *faults,
            f"Repeat it with: {command}",
        ]
        return "\n  ".join(lines)


def run_seed(seed, part=None):
    """Run a seed's main problem and its side problems, or only the side problem named."""
    problem = problem_of(seed)
    result = Result(seed, str(problem), len(problem.train), part)
    names = [part] if part else _TURNS[seed % len(_TURNS)]
    sides = (SIDE_PROBLEMS[name].faults(seed, result) for name in names)
    with recorded_warnings() as result.warnings, tempfile.TemporaryDirectory() as folder:
        main = () if part else _faults(problem, result, Path(folder))
        try:
            for fault in chain(main, *sides, check_possible_graphs(seed)):
                result.faults.append(fault)
        except fp.FairPoolError as error:
            result.faults.append(f"refused: {error}")
        except Exception:
            result.faults.append(f"crashed: {traceback.format_exc(limit=-4)}")
    return result


def _faults(problem, result, folder):
    pool = fitted_pool(problem)
    yield from _own_scores_faults(problem, pool)
    yield from disputes.refutes_the_true_graph(problem, result)
    try:
        learned = learned_pool(problem, pool)
    except fp.FairPoolError as error:
        if "within the budget" not in str(error) or fairness.has_score_well_within_budget(problem):
            raise
        result.was_refused = True
        problem = _with_larger_budget(problem, str(error))
        learned = learned_pool(problem, pool)
    result.note = learned.learning.note

    people = problem.with_twins.table[:_N_AUDITED]
    population = problem.with_twins.population[:_N_AUDITED]
    audit = _audit_of(problem, learned)
    _compare_gaps(problem, learned, audit, result)
    yield from promises.reads_what_it_lists(problem, learned)
    yield from promises.keeps_its_budget(problem, learned)
    yield from promises.obeys_its_rules(problem, learned)
    yield from promises.explains_its_scores(problem, learned)
    yield from promises.loads_as_it_was(problem, learned, folder)
    yield from promises.reports_its_audit(problem, learned, people, audit, folder)
    yield from decisions.counts_groups_by_hand(problem, learned, people, population, audit)
    yield from rules.faults(problem, learned, folder)
    few = slice(_N_COMPARED)
    yield from decisions.compares_as_by_hand(problem, learned, people[few], population[few])

    fair = learned_pool(problem, pool, exactly_fair=True) if problem.has_budget else learned
    fair_scores = scores_of(fair, problem.new.table, problem.labels)
    scores = scores_of(learned, problem.new.table, problem.labels)
    yield from _accuracy_faults(problem, learned, scores, fair_scores, result.warnings)

    disguise = disguises.disguise_of(problem)
    others = disguises.scores_in_disguise(problem, disguise, exactly_fair=True)
    if changed := disguises.changed_decisions(problem, fair_scores, others):
        yield f"with {disguise}, the exactly fair score changes {changed:.2%} of the decisions"
    if problem.has_budget and not result.was_refused and problem.seed % _SEEDS_A_DISGUISE == 0:
        # docs/learning.md says why a budget may end in another score. That must be as sound.
        others = disguises.scores_in_disguise(problem, disguise, exactly_fair=False)
        result.changed_in_disguise = disguises.changed_decisions(problem, scores, others)
        for fault in _accuracy_faults(problem, learned, others, fair_scores, result.warnings):
            yield f"with {disguise}, {fault}"


def _own_scores_faults(problem, pool):
    """A target with a floor has no density, and docs/method.md says that a product needs one."""
    try:
        if not np.isfinite(scores_of(pool, problem.new.table[:5], problem.labels)).all():
            yield "the pool's own scores are not finite"
    except fp.FairPoolError as error:
        has_floor = problem.world.variables["Y"].kind == "floor"
        if not (has_floor and "have no density. Use pooling='linear'" in str(error)):
            raise


def _with_larger_budget(problem, refusal):
    """Do as a refusal says: raise each limit well past the least gap that it gives."""
    least = {name: float(x) for name, x in re.findall(r"(\w+) (\d[\d.e+-]*\d|\d)", refusal)}
    options = dict(problem.learn_options)
    for name, gap in least.items():
        if (option := f"max_{name.removesuffix('_upper')}") in options:
            options[option] = min(max(options[option], tolerances.RAISED_BUDGET * gap), 1)
    return replace(problem, learn_options=options)


def _compare_gaps(problem, learned, audit, result):
    """The stated gap is that of `learning`, in the least favourable world; or its upper bound.

    The user was told if fitting, learning or the audit of some new rows warned of a doubt, and
    named a variable that is at fault.
    """
    people = problem.with_twins
    scores = scores_of(learned, people.table, problem.labels)
    twin_scores = [scores_of(learned, table, problem.labels) for table in people.twins]
    result.true_gap = fairness.true_rank_gap(scores, twin_scores, people.population)
    result.stated_gap = float(learned.learning.gaps[["rank_gap", "rank_gap_upper"]].max(axis=None))
    result.is_far_over = fairness.is_far_over(result.true_gap, result.stated_gap)
    true_twins = people.twins
    if "resolving" in problem.pool_options and not result.is_far_over:
        result.stated_gap, result.true_gap = decisions.gaps_over_all_paths(problem, learned, audit)
        result.is_far_over = fairness.is_far_over(result.true_gap, result.stated_gap)
        if result.is_far_over:
            true_twins = people.twins_over_all_paths
            with recorded_warnings():  # The user did not ask for this audit.
                audit = _audit_of(problem, learned, resolving=())
    if result.is_far_over:
        result.at_fault = blame.at_fault(problem, learned, audit, true_twins)
        result.is_silently_unfair = result.at_fault.isdisjoint(blame.named_in(result.warnings))


def _audit_of(problem, learned, **options):
    return learned.audit(
        problem.with_twins.table[:_N_AUDITED],
        n_draws=4,
        unrecoverable="skip",
        values=problem.learn_options.get("values"),
        population_weight=problem.with_twins.population[:_N_AUDITED],
        **options,
    )


def _accuracy_faults(problem, learned, scores, fair_scores, warnings):
    outcomes = accuracy.outcomes_of(problem.new.table, problem.labels)
    weights = problem.new.weights
    usable = problem.train["Y"].notna()
    if problem.pool_options["missing"] == "raise":
        usable = problem.train.notna().all(axis=1)
    n_train = accuracy.effective_size(problem.weights[usable])
    # A label has a parameter for each value, and a number a slope and a bend.
    n_parameters = sum(len(problem.world.variables[x].labels or "..") for x in learned.features)

    constant = np.average(outcomes, axis=0, weights=weights)
    for name, rival in (("a constant", constant), ("the exactly fair score", fair_scores)):
        yield from accuracy.no_worse_than(
            name, scores, rival, outcomes, weights, n_train, n_parameters
        )
    yield from accuracy.runs_forwards(scores, outcomes, weights, n_train)
    yield from accuracy.ties_are_exact(scores)
    codes = {each.code for each in (*learned.learning.caveats, *warnings)}
    if "shrunk scores" not in codes:
        tie_width = tolerances.WARNED_TIE_WIDTH * ("near ties" in codes)
        yield from accuracy.is_calibrated(scores, outcomes, weights, n_train, tie_width)
