"""Tables on which a learner could give up, or quietly score people wrongly."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import roc_auc_score

import dowhy_fairpool as fp

from ..expected_warnings import NEAR_TIES, expects
from ..populations import POPULATIONS, rank_correlation

ROLES = {"target": "Y", "protected": "A"}


def draws(size, seed=0):
    generator = np.random.default_rng(seed)
    return generator.integers(0, 2, size), generator.random(size), *generator.normal(size=(3, size))


def few_values():
    a, chance, c, x, _ = draws(20_000)
    rows = pd.DataFrame(
        {"A": a, "X": np.clip(np.round(a + x), -1, 2), "C": np.clip(np.round(c), -1, 1)}
    )
    return rows.assign(Y=(chance < expit(a + x + c)) * 1)


@pytest.mark.slow
@expects(NEAR_TIES)
def test_with_few_values_a_larger_budget_is_never_worse():
    rows = few_values()
    pool = fp.FairPool([fp.from_graph("A -> X; X, C -> Y", rows)], **ROLES)
    lines = pool.frontier(rows, rows, budgets=[0.05, 0.1, 0.12, 0.15], methods=["learn"])
    assert lines["accuracy"].is_monotonic_increasing
    assert lines["accuracy"][1] >= roc_auc_score(rows.Y, rows.C + 0.01 * rows.X) - 0.001
    assert (lines["rank_gap"] <= 1.1 * lines["budget"]).all()


def test_no_cut_off_on_one_feature_beats_a_refusals_least_gap():
    rows = few_values()
    expert = fp.from_graph("A -> X -> Y", rows)
    least = min(
        fp.audit_fairness(lambda t, cut=cut: (cut <= t.X) * 1, [expert], rows[:5000], **ROLES)
        .summary["rank_gap"]
        .item()
        for cut in (0, 1, 2)
    )
    pool = fp.FairPool([expert], descendants="adjust", **ROLES)
    assert pool.learn(rows, max_rank_gap=1.1 * least).features == ["X"]


@pytest.mark.slow
def test_a_skewed_target_is_ranked_as_well_as_its_logarithm():
    population = POPULATIONS["linear"]
    rows = population.people(5000, 0)
    found = []
    for table in (rows, rows.assign(Y=np.exp(rows.Y))):
        scores = population.pool(table).learn(table, max_rank_gap=0.03).predict(table)
        found.append(rank_correlation(scores, rows.Y))
        assert scores.mean() == pytest.approx(table.Y.mean(), rel=0.15)
    assert found[1] == pytest.approx(found[0], abs=0.01)


@pytest.mark.slow
def test_a_fall_back_is_said(tmp_path):
    rows = POPULATIONS["linear"].people(1000, 0)
    pool = fp.FairPool([fp.from_graph("A -> M; M, C -> Y", rows)], **ROLES)
    learned = pool.learn(rows, max_rank_gap=1e-5)
    assert "fell back to the exactly fair score" in repr(learned)
    assert "fell back" in pool.frontier(rows, rows, budgets=[1e-5], methods="learn")["note"].item()
    assert "fell back" in fp.write_report(learned, rows, tmp_path / "r.html").read_text("utf-8")


def test_a_feature_that_runs_against_its_own_effect_is_named():
    a, _, first, second, noise = draws(3000)
    rows = pd.DataFrame({"A": a, "Income": a + first, "Savings": 2 * a + second})
    rows["Y"] = rows.Income + 0.3 * rows.Savings + noise
    expert = fp.from_graph("A -> Income, Savings; Income, Savings -> Y", rows)
    pool = fp.FairPool([expert], descendants="adjust", **ROLES)
    with pytest.warns(
        fp.FairnessWarning, match=r"own effect of 'Savings'.*monotone=\{'Savings': 1"
    ):
        pool.learn(rows, max_rank_gap=0.05)


@pytest.mark.parametrize("options", [None, {}, {"max_rank_gap": 0.05}, {"additive": True}])
def test_a_special_code_gets_its_own_rate(options):
    a, chance, bureau, x, _ = draws(6000)
    rows = pd.DataFrame({"A": a, "X": a + x, "Bureau": np.round(680 + 60 * bureau)})
    chances = expit(bureau + 0.3 * rows.X)
    rows.loc[:299, "Bureau"], rows.loc[300:599, "Bureau"] = -9, -7
    chances[:300], chances[300:600] = 0.75, 0.05
    rows["Y"] = (chance < chances) * 1
    pool = fp.FairPool([fp.from_graph("A -> X; X, Bureau -> Y", rows)], **ROLES)
    pool = pool if options is None else pool.learn(rows, **options)
    rates = rows.assign(score=pool.predict_proba(rows)[1])[:600].groupby("Bureau").mean()
    np.testing.assert_allclose(rates["score"], rates["Y"], atol=0.04)


@pytest.mark.parametrize("column", ["C", "X"])
def test_under_a_budget_being_missing_has_its_own_effect(column):
    a, chance, c, x, hidden = draws(5000)
    rows, missing = pd.DataFrame({"A": a, "C": c, "X": 0.3 * a + x}), hidden > 1.3
    rows["Y"] = (chance < expit(1 + c + rows.X - 2 * missing)) * 1
    rows[column] = rows[column].mask(missing)
    pool = fp.FairPool([fp.from_graph("A -> X; X, C -> Y", rows)], missing="integrate", **ROLES)
    scores = pool.learn(rows, max_rank_gap=0.05).predict_proba(rows)[1]
    assert scores[missing].mean() == pytest.approx(rows.Y[missing].mean(), abs=0.03)
    assert pool.learn(rows).predict_proba(rows)[1][missing].mean() > rows.Y[missing].mean() + 0.2


@pytest.mark.parametrize("seed", range(3))
def test_a_mostly_zero_amount_on_a_small_table_has_true_twins(seed):
    a, _, c, chance, amount = draws(500, seed)

    def gains(group):
        return np.where(chance + group > 1.5, np.exp(8 + amount).round(), 0)

    rows = pd.DataFrame({"A": a, "X": gains(a), "Y": c})
    expert = fp.from_graph("A -> X -> Y", rows)
    audit = fp.audit_fairness(lambda t: (t["X"] > 0) * 1.0, [expert], rows, **ROLES)
    true = np.mean((gains(0) > 0) != (gains(1) > 0))
    assert audit.summary["mean_gap"].item() == pytest.approx(true, abs=0.06)


def test_a_target_that_follows_a_rule_leaves_no_ties_at_a_probability_of_one():
    a, _, c, x, _ = draws(800)
    rows = pd.DataFrame({"A": a, "C": c, "X": x + a, "Y": (c + x + a > 0.5) * 1})
    pool = fp.FairPool([fp.from_graph("A -> X; X, C -> Y", rows)], **ROLES)
    learned = pool.learn(rows, max_rank_gap=0.25, additive=True)
    assert learned.audit(rows).flips(top=0.1)["selected"].item() == pytest.approx(0.1, abs=0.005)
    assert (learned.predict(rows) == rows["Y"]).mean() > 0.95
