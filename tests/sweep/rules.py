"""What must hold of a rule: one decision a person, in SQL too; its reasons; and drift."""

import numpy as np
import pandas as pd

import dowhy_fairpool as fp

from ..service import databases
from . import tolerances
from .decisions import TOP, goal_of
from .promises import points_of
from .public_path import scores_of

_N_REFERENCE, _N_BATCH, _N_EXPLAINED = 400, 200, 6


def faults(problem, learned, folder):
    reference = problem.new.table[:_N_REFERENCE]
    batch = problem.new.table[_N_REFERENCE:][:_N_BATCH]
    goal = goal_of(problem)
    sign = 1 if goal["higher_is_better"] else -1
    # Half of the seeds give a cut-off that is nobody's score.
    between = float(scores_of(learned, reference, problem.labels)[:, -1].mean())
    cut_off = {"top": TOP} if problem.seed % 2 else {"threshold": between}
    weights = None
    if problem.weight_option == "population_weight":
        weights = problem.new.population[:_N_REFERENCE]
    rule = fp.DecisionRule(learned, reference, population_weight=weights, **cut_off, **goal)
    yield from _reference_faults(rule, reference, weights, "top" in cut_off)
    decided = rule.decide(batch, n_reasons=0)
    scores = scores_of(learned, batch, problem.labels)[:, -1]
    is_clear = ~np.isclose(scores, rule.cut_off, rtol=tolerances.AT_THE_CUT_OFF, atol=0)
    if (decided["selected"] != (sign * scores >= sign * rule.cut_off))[is_clear].any():
        yield "a rule's decisions do not follow its cut-off"
    if rule.cut_off_points is not None and learned.features:
        by_hand = points_of(learned.scorecard(goal["label"]), batch)
        if not np.allclose(decided["points"], by_hand, atol=tolerances.POINTS):
            yield "a rule's points are not those of the scorecard"
        if (decided["selected"] != (sign * decided["points"] >= sign * rule.cut_off_points)).any():
            yield "the cut-off in points selects other people than that in scores"
    if rule.cut_off_points is not None:
        # The reference has those who tie at the cut-off.
        people = pd.concat([reference, batch], ignore_index=True)
        in_python = rule.decide(people)
        for dialect in databases.DIALECTS:
            if wrong := databases.differences(databases.run(rule, people, dialect), in_python):
                yield f"in {dialect}, a rule's SQL gives other {wrong}"

    few = batch[:_N_EXPLAINED]
    together = rule.decide(few)
    loaded = fp.load_rule(rule.save(folder / "rule.fairpool"))
    alone = pd.concat([loaded.decide(few.iloc[[row]]) for row in (0, 1)])
    exact = [name for name in alone if name not in ("score", "points")]
    if not alone[exact].equals(together[exact][:2]) or loaded.fingerprint != rule.fingerprint:
        yield "a loaded rule decides a person alone otherwise"
    reasons = together.filter(like="reason_")
    named = {str(each).removesuffix(" (missing)") for each in reasons.stack().dropna()}
    if not named <= set(learned.features):
        yield f"a reason names {named - set(learned.features)}, which the score does not read"
    if together["selected"].any() and (reasons["reason_1"].isna() != together["selected"]).any():
        yield "a selected person has a reason, or a refused one has none"

    audit = learned.audit(few, predictor=rule, unrecoverable="skip", n_draws=2)
    if audit.summary["n_rows"].any():
        listed = audit.flips(by_row=True)
        if (listed["selected"] != together["selected"])[is_clear[:_N_EXPLAINED]].any():
            yield "the audit of a rule selects other people than the rule"
        chances = listed.drop(columns="selected")
        errors = pd.DataFrame(listed.attrs["error"], few.index)
        if not chances.isna().equals(errors.isna()) or ((chances < 0) | (chances > 1)).any(
            axis=None
        ):
            yield "a person's chance of the other decision is no chance, or has no error"

    for name in learned.features[:1]:
        if not rule.monitor(batch.assign(**{name: np.nan})).loc[name, "drifted"]:
            yield f"{name} went empty, and that is not flagged"


def _reference_faults(rule, reference, weights, is_by_share):
    """A rule selects its share of the reference's people, and those have not drifted."""
    if rule.monitor(reference, population_weight=weights)["psi"].max() > tolerances.ROUNDING:
        yield "a rule's own reference rows have drifted"
    decided = rule.decide(reference, n_reasons=0, population_weight=weights)
    merits = decided["score"] * (1 if rule.higher_is_better else -1)
    above = merits > merits[decided["selected"]].min()
    share, share_above = (np.average(x, weights=weights) for x in (decided["selected"], above))
    # All who tie with the last are selected, or none of them if that is nearly everyone.
    has_tie_below = merits[~decided["selected"]].duplicated().any()
    is_short = share < TOP - tolerances.ROUNDING and not has_tie_below
    if is_by_share and (is_short or share_above > TOP + tolerances.ROUNDING):
        yield f"a rule for the top {TOP:.0%} selects {share:.1%} of its reference"
