"""What must hold of a rule: one decision a person, reasons that follow the points, and drift."""

import numpy as np
import pandas as pd

import dowhy_fairpool as fp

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
    rule = fp.DecisionRule(learned, reference, **cut_off, **goal)
    decided = rule.decide(batch, n_reasons=0)
    scores = scores_of(learned, batch, problem.labels)[:, -1]
    is_clear = ~np.isclose(scores, rule.cut_off, rtol=1e-9, atol=0)
    if (decided["selected"] != (sign * scores >= sign * rule.cut_off))[is_clear].any():
        yield "a rule's decisions do not follow its cut-off"
    if rule.cut_off_points is not None and learned.features:
        by_hand = points_of(learned.scorecard(goal["label"]), batch)
        if not np.allclose(decided["points"], by_hand, atol=1e-6):
            yield "a rule's points are not those of the scorecard"
        if (decided["selected"] != (sign * decided["points"] >= sign * rule.cut_off_points)).any():
            yield "the cut-off in points selects other people than that in scores"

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

    for name in learned.features[:1]:
        if not rule.monitor(batch.assign(**{name: np.nan})).loc[name, "drifted"]:
            yield f"{name} went empty, and that is not flagged"
