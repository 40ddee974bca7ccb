"""Learning within a budget."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from scipy.special import expit

import dowhy_fairpool as fp
from dowhy_fairpool.scores.fitting import learner_for

from ..expected_warnings import (
    ACCURACY_COST,
    FAILED_CHECK,
    NO_FAIR_FEATURE,
    TURNED_FEATURE,
    expects,
)
from ..illustrative import equations, pool_of, random_equations, simulate, table
from .worlds import TARGETS, error, world


@pytest.mark.slow
@pytest.mark.parametrize("kind", TARGETS)
@pytest.mark.parametrize(
    ("option", "column"), [("max_rank_gap", "rank_gap"), ("max_gap", "mean_gap")]
)
def test_the_budget_holds_on_new_rows_in_the_true_world(kind, option, column):
    pool, model, train, test = world(kind)
    learned = pool.learn(train, **{option: 0.03})
    assert learned.features == ["C", "W", "X"]
    assert learned.learning.gaps[column].item() <= 0.03
    assert not learned.learning.guaranteed
    assert learned.audit(test).summary[column].item() <= 0.036
    # The true effects of A differ from the fitted ones by their sampling error.
    assert (
        fp.audit_fairness(learned, [model], test, target="Y", protected="A").summary[column].item()
        <= 0.1
    )
    assert error(learned, test.drop(columns="A")) < 0.85 * error(pool, test)


@pytest.mark.slow
def test_probabilities_are_calibrated_and_intervals_cover():
    pool, _, train, test = world("two labels")
    chances = pool.learn(test, max_rank_gap=0.02).predict_proba(train)[1]
    both = pd.DataFrame({"said": chances, "true": expit(train.eval("X + W + C"))})
    by_band = both.groupby(pd.qcut(chances, 5), observed=True).mean()
    np.testing.assert_allclose(by_band["said"], by_band["true"], atol=0.025)
    pool, _, train, test = world("number")
    scored = test.fairpool.score(pool.learn(train, max_rank_gap=0.02))
    assert scored["Y"].between(
        scored["score_lower"], scored["score_upper"]
    ).mean() == pytest.approx(0.9, abs=0.02)
    pool, _, train, test = world("count")
    assert (
        pool.learn(train, max_rank_gap=0.02).predict_distribution(test[:99]).cdf(-0.01).max() == 0
    )


@pytest.mark.parametrize("kind", ["number", "3 labels"])
def test_the_smooth_gaps_gradient(kind):
    pool, _, train, _ = world(kind)
    problem = learner_for(pool._state, train[:300]).problem
    objective, weights = problem.objective, problem.start
    smooth = objective.smooth_figures(weights, 0.01)
    of_changes = [np.tile([1.0, -2.0], (objective.n_logits, 1))]

    def total(flat):
        found = objective.smooth_figures(flat.reshape(weights.shape), 0.01)
        return found.gaps.sum() + (found.mean_changes[0] * of_changes[0]).sum()

    numeric = approx_fprime(
        weights.ravel(),
        total,
        1e-7,
    )
    np.testing.assert_allclose(
        smooth.gradient(np.ones_like(smooth.gaps), of_changes).ravel(), numeric, atol=1e-4
    )


@pytest.mark.slow
@expects(TURNED_FEATURE)
def test_reading_the_protected_variable_recovers_the_residual():
    pool = pool_of(
        "A = bernoulli(0.5); X = 2 * A + normal(0, 1); Y = X + normal(0, 1)", descendants="adjust"
    )
    scores = pool.learn(max_rank_gap=0.005, read_protected=True).predict(
        table(A=[0, 1, 0], X=[0.0, 2.0, 1.0])
    )
    assert scores.tolist() == pytest.approx([1, 1, 2], abs=0.08)
    with pytest.raises(fp.FairPoolError, match=r"least gaps reached.*read_protected=True"):
        pool.learn(max_rank_gap=0.005)
    with pytest.warns(fp.FairnessWarning, match="everyone gets the same score"):
        assert pool.learn(read_protected=True).predict(table(X=[0, 5])).tolist() == pytest.approx(
            [1, 1], abs=0.02
        )
    with pytest.warns(fp.FairnessWarning, match="pulled ..% of the way"):
        assert pool.learn(max_gap=0.1).audit().summary["mean_gap"].item() == pytest.approx(
            0.1, rel=0.05
        )


@pytest.mark.slow
@expects(FAILED_CHECK, NO_FAIR_FEATURE)
@settings(max_examples=15)
@given(
    st.integers(0, 10**6), st.booleans(), st.sampled_from(["removal-pooling", "pooling-removal"])
)
def test_without_a_budget_twins_get_equal_bits(seed, labels, order):
    pool = pool_of(
        *(random_equations(seed + i, labels) for i in range(2)),
        rule="union",
        order=order,
        n_samples=100,
    )
    learned = pool.learn(simulate(pool.experts["a"], 200), read_protected=True)
    assert learned.learning.guaranteed
    assert (learned.audit(n_people=100).summary[["max_gap", "rank_gap"]] == 0).all(axis=None)


def test_a_latent_ability_is_inferred_from_its_effects():
    text = (
        "A = bernoulli(0.5); latent S = normal(0, 1); T = S + normal(0, 1); "
        "U = S + normal(0, 0.5); Y = 2 * S + A + normal(0, 1)"
    )
    with pytest.warns(fp.FairnessWarning, match="No fair feature"):
        learned = pool_of(text).learn()
    dist = learned.predict_distribution(table(T=[0, 1, 0], U=[0, 0, 1]))
    assert dist.mean().tolist() == pytest.approx([0.5, 0.5 + 2 / 6, 0.5 + 8 / 6], abs=0.02)
    assert dist.std().tolist() == pytest.approx([(4 / 6 + 1.25) ** 0.5] * 3, abs=0.02)


def test_what_may_be_read():
    text = (
        "Zip = normal(0, 1); A = Zip > 0; B = bernoulli(0.5); Side = A + normal(0, 1); R = B + "
        "normal(0, 1); C = normal(0, 1); Y = A + R + C + normal(0, 1); After = C + normal(0, 1)"
    )
    pool = pool_of(
        text,
        text.replace("After = C", "After = C + Y"),
        protected=["A", "B"],
        resolving="R",
        rule="union",
    )
    rows = simulate(equations(text), 300)
    assert pool.learn(rows).features == pool.learn(rows, max_rank_gap=0.1).features == ["C", "R"]
    assert pool.learn(rows, max_rank_gap=0.5, read_protected=True).features == ["A", "B", "C", "R"]


@pytest.mark.slow
@pytest.mark.parametrize("with_data", [False, True])
@expects(TURNED_FEATURE, ACCURACY_COST)
def test_alice_and_bob_get_a_budgeted_pool(paper, with_data):
    people = simulate(paper["alice"], 2000).filter(regex="^[^U]")
    pool = fp.FairPool(paper, target="Y", protected="Gnd")
    learned = pool.learn(people if with_data else None, max_rank_gap=0.05)
    assert learned.learning.gaps["basis"].tolist() == [
        "held-out rows" if with_data else "simulated people",
        "simulated people",
    ]
    assert learned.audit(n_people=5000).summary["rank_gap"].max() <= 0.06
    assert error(learned, people) < error(pool.learn(), people)


def test_the_estimators_learn():
    _, true_model, train, _ = world("two labels")
    # The best accuracy within the budget is near 0.756, so few rows could not tell it from 0.75.
    test = simulate(true_model, 60_000, seed=1)
    graphs, X = ["A -> X, W; X, W, C -> Y"], train.drop(columns="Y")
    model = fp.FairPoolClassifier(graphs, protected="A", max_rank_gap=0.03).fit(X, train["Y"])
    assert model.score(test[["C", "W", "X"]], test["Y"]) > 0.75
    assert "A" in model.set_params(read_protected=True).fit(X, train["Y"]).pool_.features


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p, d: p.learn(d, max_rank_gap=-1), "max_rank_gap="),
        (lambda p, d: p.learn(d, max_rank_gap=3), "a share"),
        (lambda p, d: p.learn(d.drop(columns="A"), max_rank_gap=0.03), "column for 'A'"),
        (lambda p, d: p.learn(d.drop(columns="X"), max_rank_gap=0.03), "column for 'X'"),
        (lambda p, d: p.learn(d[:3]), "Only 3 rows"),
        (lambda p, d: p.learn(d).to_gcm(), "not a causal model"),
        (lambda p, d: p.learn(d).influence(d), "With one expert"),
    ],
)
def test_refusals(call, message):
    pool, _, train, _ = world("number")
    with pytest.raises(fp.FairPoolError, match=message):
        call(pool, train)


@pytest.mark.parametrize("budget", [{"max_rank_gap": 1e-5}, {"max_gap": 1e-7}])
@pytest.mark.parametrize("kind", ["number", "two labels"])
def test_a_tiny_budget_gives_the_exactly_fair_pool_without_a_warning(kind, budget):
    _, _, train, _ = world(kind)
    pool = fp.FairPool([fp.from_graph("A -> X; X, C -> Y", train)], target="Y", protected="A")
    learning = pool.learn(train[:1000], **budget).learning
    assert (learning.guaranteed, learning.features) == (True, ["C"])


def test_one_outcome_is_not_learned_from_or_given_an_accuracy():
    pool, _, train, test = world("two labels")
    with pytest.raises(fp.FairPoolError, match="Every row has the same 'Y'"):
        pool.learn(train[train.Y == 1], max_rank_gap=0.03)
    frontier = pool.frontier(train[:300], test[test.Y == 1][:100], budgets=[0])
    assert frontier["accuracy"].isna().all()
    assert frontier["note"].str.contains("accuracy not measured").all()
