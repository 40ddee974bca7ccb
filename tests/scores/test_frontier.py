"""Accuracy against fairness, for every method."""

import pytest
from sklearn.metrics import roc_auc_score

import dowhy_fairpool as fp

from ..expected_warnings import INFLATED_FEATURE, expects
from ..illustrative import simulate
from .worlds import world


@pytest.mark.slow
def test_the_frontier_agrees_with_audits_and_learning_beats_mixing():
    pool, _, train, test = world("two labels")
    lines = pool.frontier(train, test[:2000], budgets=[0, 0.03])
    by_method = lines.groupby("method").last()
    learned = pool.learn(train, max_rank_gap=0.03)
    gaps = learned.audit(test[:2000]).summary[["mean_gap", "rank_gap"]].iloc[0]
    accuracy = roc_auc_score(test["Y"][:2000], learned.predict_proba(test[:2000])[1])
    assert by_method.loc["learn", ["accuracy", "mean_gap", "rank_gap"]].tolist() == pytest.approx(
        [accuracy, *gaps]
    )
    assert by_method.loc["drop", "rank_gap"] == 0 < by_method.loc["unconstrained", "rank_gap"]
    assert by_method.loc["learn", "accuracy"] > by_method.loc["drop", "accuracy"] + 0.1
    assert len(fp.plot_frontier(lines).axes[0].lines) == 5


@pytest.mark.slow
@expects(INFLATED_FEATURE)
def test_a_method_that_cannot_be_measured_gets_no_figure(paper):
    people = simulate(paper["alice"], 600).filter(regex="^[^U]")
    lines = (
        fp.FairPool(paper, target="Y", protected="Gnd")
        .frontier(people[:400], people[400:], budgets=[0.05])
        .set_index("method")
    )
    assert lines.loc[["mix", "adjust"], ["accuracy", "rank_gap"]].isna().all(axis=None)
    assert lines.loc["adjust", "note"].startswith("not measured")
    assert lines.loc["learn", "note"].split("; ")[-1] == "measured on simulated people for bob"
    assert lines.loc["learn", "note"].startswith("the budget costs most of the accuracy")
