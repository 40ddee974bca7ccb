"""A score is smooth, names what a budget distorted, and is no worse under a larger budget."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit, ndtr

import dowhy_fairpool as fp
from dowhy_fairpool.scores.fitting import learner_for
from dowhy_fairpool.scores.learning.limits import InflationLimit

from ..expected_warnings import ACCURACY_COST, INFLATED_FEATURE, NEAR_TIES, TURNED_FEATURE, expects

ROLES = {"target": "Y", "protected": "A"}
pytestmark = pytest.mark.filterwarnings("ignore:No fair feature is left")


def draws(size, seed=0):
    generator = np.random.default_rng(seed)
    return generator.integers(0, 2, size), generator.random(size), *generator.normal(size=(4, size))


def pool_on(graph, rows):
    return fp.FairPool([fp.from_graph(graph, rows)], **ROLES)


def with_an_idle_age(seed):
    a, uniform, x, age, *_ = draws(2500, seed)
    rows = pd.DataFrame({"A": a, "X": a + x, "Age": 20 + np.floor(50 * ndtr(age))})
    rows["Y"] = np.where(uniform < expit(rows.X - 1.5), "yes", "no")
    return rows, pool_on("A -> X; X, Age -> Y", rows)


@expects(ACCURACY_COST)
@pytest.mark.parametrize("seed", range(3))
def test_an_age_with_no_effect_does_not_zigzag_and_is_named_if_it_counts(seed):
    rows, pool = with_an_idle_age(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fp.FairnessWarning)
        learned = pool.learn(rows, max_rank_gap=0.1, additive=True)
    points = learned.scorecard().query("feature == 'Age'")["points"]
    assert points.is_monotonic_increasing or points.is_monotonic_decreasing
    named = [x.message.caveat.variables for x in caught if "dilutes" in str(x.message)]
    is_inflated = learned.learning.effects.loc["Age", "status"] == "inflated"
    assert (named == [("Age",)]) == is_inflated == (points.max() > 20)


@expects(ACCURACY_COST)
@pytest.mark.parametrize("monotone", ["auto", {"Age": "auto"}])
def test_a_feature_with_no_clear_effect_is_not_read(monotone):
    rows, pool = with_an_idle_age(0)
    learning = pool.learn(rows, max_rank_gap=0.1, additive=True, monotone=monotone).learning
    assert learning.features == ["X"]
    assert "no clear effect of Age" in learning.note


def cancelling(labels=False):
    a, _, first, second, noise, _ = draws(3000)
    rows = pd.DataFrame({"A": a, "Income": a + first, "Savings": 2 * a + second})
    if labels:
        rows["Savings"] = np.array([*"qpr"])[np.digitize(rows.Savings + 2 * a, [1.5, 4])]
    effect = rows.Savings.map({"q": 0, "p": 0.2, "r": 0.35}) if labels else 0.3 * rows.Savings
    rows["Y"] = rows.Income + effect + noise
    return rows, pool_on("A -> Income, Savings; Income, Savings -> Y", rows)


@pytest.mark.slow
@expects(ACCURACY_COST)
@pytest.mark.parametrize("labels", [False, True])
def test_a_turned_feature_is_named_and_auto_forbids_it(labels, tmp_path):
    rows, pool = cancelling(labels)
    with pytest.warns(fp.FairnessWarning, match="own effect of 'Savings'"):
        learned = pool.learn(rows, max_rank_gap=0.1, additive=True)
    effects = learned.learning.effects
    assert effects["status"].to_dict() == {"Income": "kept", "Savings": "turned"}
    assert effects.loc["Savings", "own_effect"] > 0 > effects.loc["Savings", "in_score"]
    loaded = fp.load_pool(learned.save(tmp_path / "pool"))
    pd.testing.assert_frame_equal(loaded.learning.effects, effects)
    page = fp.write_report(loaded, rows[:300], tmp_path / "r.html").read_text("utf-8")
    assert "<b>turns Savings</b>" in page

    auto = pool.learn(rows, max_rank_gap=0.1, additive=True, monotone="auto")
    assert set(auto.learning.effects["status"]) == {"kept"}
    assert auto.learning.monotone["Income"] == 1
    people = pd.DataFrame({"Income": 2.5, "Savings": [*"qpr"] if labels else [-1, 1, 3]})
    assert auto.predict(people).is_monotonic_increasing


def test_own_effects_and_their_errors_are_those_of_a_logistic_regression():
    a, uniform, c, x, *_ = draws(6000)
    rows = pd.DataFrame({"A": a, "C": 3 * c, "X": a + x})
    rows["Y"] = np.where(uniform < expit(rows.X - c / 2), "yes", "no")
    fit = sm.Logit(rows.Y == "yes", sm.add_constant(rows[["C", "X"]])).fit(disp=False)
    spreads = rows[["C", "X"]].std()
    pool = pool_on("A -> X; X, C -> Y", rows)
    effects = pool.learn(rows, max_rank_gap=0.5, label="no").learning.effects
    # C's effect may be the one without X, which log odds make a little smaller.
    np.testing.assert_allclose(effects["own_effect"], -fit.params[1:] * spreads, rtol=0.03)
    np.testing.assert_allclose(effects["own_effect_error"], fit.bse[1:] * spreads, rtol=0.03)
    np.testing.assert_allclose(effects["in_score"], effects["own_effect"], rtol=0.05)


def test_a_fair_cause_that_stands_in_for_its_effect_is_not_called_inflated():
    a, _, c, x, noise, _ = draws(3000)
    rows = pd.DataFrame({"A": a, "C": c, "X": a + c + x, "Y": a + c + x + noise})
    effects = pool_on("A, C -> X; X, C -> Y", rows).learn(rows, max_rank_gap=0.03).learning.effects
    assert effects.loc["C", "status"] == "kept"
    assert effects.loc["C", "own_effect"] == pytest.approx(1 / rows.Y.std(), rel=0.1)


def weak_and_fair():
    a, _, c, x, noise, _ = draws(8000)
    rows = pd.DataFrame({"A": a, "C": c, "X": a + x, "Y": a + x + 0.12 * c + noise})
    return rows, pool_on("A -> X; X, C -> Y", rows)


@pytest.mark.slow
@expects(ACCURACY_COST)
def test_auto_keeps_a_weak_feature_from_being_inflated():
    rows, pool = weak_and_fair()
    with pytest.warns(fp.FairnessWarning, match="inflates 'C'"):
        pool.learn(rows, max_rank_gap=0.15)
    learned = pool.learn(rows, max_rank_gap=0.15, monotone="auto")
    # The score is calibrated, so its own slope in C can be held against the true one.
    people = rows[:500]
    assert (learned.predict(people.assign(C=1)) - learned.predict(people.assign(C=0))).mean() < 0.3


def test_auto_keeps_the_shape_of_an_effect_that_turns_back():
    a, _, c, x, noise, _ = draws(4000)
    rows = pd.DataFrame({"A": a, "C": c, "X": a + x, "Y": a + x - c**2 + noise})
    learned = pool_on("A -> X; X, C -> Y", rows).learn(rows, max_rank_gap=0.05, monotone="auto")
    low, middle, high = learned.predict(pd.DataFrame({"C": [-2, 0, 2], "X": 0.5}))
    assert middle - 2 > max(low, high)
    assert learned.learning.monotone == {"X": 1}


@pytest.mark.slow
@expects(ACCURACY_COST)
def test_auto_holds_no_dip_in_a_thin_tail_against_people():
    a, _, c, x, noise, _ = draws(8000)
    rows = pd.DataFrame({"A": a, "C": c, "X": a + x})
    rows["Y"] = a + x + np.abs(c + 2) + noise / 2
    learned = pool_on("A -> X; X, C -> Y", rows).learn(rows, max_rank_gap=0.05, monotone="auto")
    assert learned.learning.monotone == {"C": 1, "X": 1}
    assert learned.predict(pd.DataFrame({"C": [-3, -2, 0], "X": 0})).is_monotonic_increasing


def test_the_gradient_of_the_limit_on_inflation():
    rows, pool = weak_and_fair()
    problem = learner_for(pool._state, rows, monotone="auto").problem
    limit = InflationLimit(problem.objective, problem.terms, problem.own, [0, 1])
    weights = problem.start + np.random.default_rng(0).random(problem.start.shape)
    pulls = np.array([1.0, -2.0])
    numeric = optimize.approx_fprime(
        weights.ravel(), lambda flat: pulls @ limit.violations(flat[:, None]).values, 1e-7
    )
    np.testing.assert_allclose(limit.violations(weights).gradient(pulls)[:, 0], numeric, atol=1e-4)


@pytest.mark.slow
@expects(INFLATED_FEATURE, TURNED_FEATURE)
@pytest.mark.parametrize("budget", [0.02, 0.05, 0.1])
def test_the_score_is_as_accurate_as_the_closed_form_at_its_gap(budget):
    """With X = A * shifts + noise, D is the outer product of the shifts."""
    shifts, slopes = np.array([0, 1.0, 0.5]), np.array([0.7, 1.0, 0.8])

    def people(size, seed):
        a, _, *noise = draws(size, seed)
        features = np.outer(a, shifts) + np.transpose(noise[:3])
        rows = pd.DataFrame(features, columns=[*"CXW"]).assign(A=a, Y=features @ slopes + noise[3])
        return rows, features, features + np.outer(1 - 2 * a, shifts)

    train = people(6000, 0)[0]
    test, own, twins = people(20_000, 1)

    def gap_of(scores, of_twins):
        ranks = np.searchsorted(np.sort(scores), [scores, of_twins]) / len(scores)
        return np.abs(ranks[1] - ranks[0]).mean()

    learned = pool_on("A -> X, W; C, X, W -> Y", train).learn(train, max_rank_gap=budget)
    scores = learned.predict(test)
    gap = gap_of(scores, learned.predict(pd.DataFrame(twins, columns=[*"CXW"])))
    differences = np.outer(shifts, shifts)
    covariance = np.eye(3) + differences / 4

    def weights(kappa):
        return np.linalg.solve(differences + kappa * covariance, covariance @ slopes)

    kappa = optimize.brentq(lambda k: gap_of(own @ weights(k), twins @ weights(k)) - gap, 1e-6, 1e3)
    best = np.corrcoef(own @ weights(kappa), test.Y)[0, 1]
    # The closed form is linear. A score that bends can do a little better.
    assert best - 0.003 < scores.corr(test.Y) < best + 0.03


@pytest.mark.slow
@expects(ACCURACY_COST, INFLATED_FEATURE, NEAR_TIES, TURNED_FEATURE)
def test_on_a_table_of_few_values_accuracy_rises_with_the_budget():
    a, _, c, first, second, noise = draws(8000)
    x, z = a + 0.3 * c + first, 0.5 * a + second
    rows = pd.DataFrame({"A": a, "c": (c > 0) * 1, "x": np.digitize(x, [0, 1]), "z": (z > 0.2) * 1})
    rows["Y"] = x + 0.5 * z + 0.5 * c + noise
    pool = pool_on("A -> x, z; c -> x; x, z, c -> Y", rows)
    learned = [pool.learn(rows, max_rank_gap=each) for each in (0.03, 0.06, 0.095, 0.125, 0.2)]
    assert not any("set aside" in each.learning.note for each in learned)
    found = [stats.spearmanr(each.predict(rows), rows.Y)[0] for each in learned]
    assert np.diff(found).min() > 0
    # These rankings have rank gaps of about 0.082 and 0.112.
    assert found[2] >= stats.spearmanr(rows.c + 0.1 * (rows.x > 0), rows.Y)[0] - 0.005
    assert found[3] >= stats.spearmanr(rows.c + 0.1 * rows.x, rows.Y)[0] - 0.005
