"""Whatever takes a pool as a predictor takes a rule, with its label, direction and cut-off."""

import numpy as np
import pandas as pd
import pytest

import dowhy_fairpool as fp

from ..illustrative import equations, simulate
from .lending import REFERENCE, applicants, lending_pool, scorecard

PEOPLE = applicants(400, seed=3)
GOAL = {"label": "defaulted", "higher_is_better": False}


@pytest.fixture(scope="module")
def rule():
    return fp.DecisionRule(scorecard(), REFERENCE, top=0.6, **GOAL)


def test_an_audit_goes_by_the_rules_own_decisions(rule):
    of_pool = scorecard().audit(PEOPLE, **GOAL)
    roles = {"target": "loan", "protected": "sex"}
    for audit in (
        fp.audit_fairness(rule, lending_pool().experts, PEOPLE, **roles),
        scorecard().audit(PEOPLE, predictor=rule),
    ):
        pd.testing.assert_frame_equal(audit.summary, of_pool.summary)
        pd.testing.assert_frame_equal(audit.flips(), of_pool.flips(threshold=rule.cut_off))
        assert audit.flips(by_row=True)["selected"].equals(rule.decide(PEOPLE)["selected"])
        assert audit.flips(top=0.1)["selected"].item() == 0.1


def test_a_comparison_says_where_the_rule_decides_otherwise(rule):
    table = scorecard().compare({"rule": rule}, PEOPLE, top=0.25)
    assert table.loc["rule", ["changed", "accuracy_difference"]].tolist() == [0, 0]
    share = rule.decide(PEOPLE)["selected"].mean()
    assert f"at its own cut-off it selects {share:.0%}" in table.loc["rule", "note"]
    at_its_own = scorecard().compare({"rule": rule}, PEOPLE, threshold=rule.cut_off, **GOAL)
    assert "own cut-off" not in at_its_own.loc["rule", "note"]


def test_sensitivity_holds_a_rule_to_its_pools_budget(rule):
    options = {"strengths": [0.3], "twin_correlations": []}
    found = lending_pool().sensitivity(PEOPLE, predictor=rule, **options)
    pd.testing.assert_frame_equal(found, scorecard().sensitivity(PEOPLE, **options))
    assert found["within_budget"].notna().all()


def test_policies_and_traces_take_the_rules_label(rule):
    policy = fp.Policy(change={"debt": 0})
    of_pool = {"predictor": scorecard(), "label": "defaulted"}
    expected = fp.policy_effects(scorecard(), policy, PEOPLE, **of_pool)
    assert (expected["pooled"] <= 0).all()
    for pool in (scorecard(), rule):
        assert fp.policy_effects(pool, policy, PEOPLE, predictor=rule).equals(expected)
    groups = {"group": "F", "reference": "M", "n_samples": 500}
    traced = fp.trace_disparity(scorecard(), predictor=rule, **groups)
    assert traced.equals(fp.trace_disparity(scorecard(), **of_pool, **groups))


def test_a_page_on_another_score_takes_the_rules_cut_off(rule, tmp_path):
    page = fp.write_report(lending_pool(), PEOPLE, tmp_path / "page.html", predictor=rule)
    share = rule.decide(PEOPLE)["selected"].mean()
    assert f"which selects {100 * share:.0f}" in page.read_text("utf-8")


def test_a_latents_column_that_the_rule_does_not_read_stays_unread():
    model = equations(
        "A = bernoulli(0.5); latent U = normal(0, 1); X = normal(0, 1); Y = X + 5 * U + A"
    )
    rows = simulate(model, 300)
    pool = fp.FairPool([model], target="Y", protected="A")
    rule = fp.DecisionRule(pool, rows[["X"]], top=0.5)
    listed = pool.audit(rows, predictor=rule).flips(by_row=True)
    np.testing.assert_array_equal(listed["selected"], rows.X.median() < rows.X)


def test_a_rules_cut_off_is_not_dropped_for_another_label(rule):
    audit = scorecard().audit(PEOPLE, predictor=rule, label="repaid")
    with pytest.raises(fp.FairPoolError, match="holds for its own label"):
        audit.flips()
    assert audit.flips(top=0.1)["selected"].item() == 0.1


def test_a_weighted_rule_is_audited_with_its_weights_and_decides_without_some():
    survey = REFERENCE.assign(w=np.random.default_rng(0).choice([1.0, 5.0], len(REFERENCE)))
    rule = fp.DecisionRule(scorecard(), survey, top=0.6, population_weight="w", **GOAL)
    decided = rule.decide(survey)
    share = np.average(decided["selected"], weights=survey.w)
    audit = scorecard().audit(survey, predictor=rule)
    assert audit.flips()["selected"].item() == pytest.approx(share, rel=1e-12)
    with pytest.warns(fp.FairnessWarning, match="1 of the rows have no 'w'"):
        blank = rule.decide(survey.assign(w=survey.w.mask(survey.index == survey.index[0])))
    pd.testing.assert_frame_equal(blank, decided)
