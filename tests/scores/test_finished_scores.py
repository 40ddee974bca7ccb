"""A learned score is calibrated, runs forwards, and says what it reads and what it cost."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from scipy.special import expit, ndtr
from sklearn.metrics import log_loss, roc_auc_score

import dowhy_fairpool as fp
from dowhy_fairpool.scores.fitting import learner_for
from dowhy_fairpool.scores.learning import outcomes
from dowhy_fairpool.scores.learning.score_functions import rescaled
from dowhy_fairpool.scores.learning.self_check import faults_of, is_less_accurate

from ..expected_warnings import ACCURACY_COST, expects
from ..sweep.fairness import true_rank_gap
from ..sweep.problems import problem_of
from ..sweep.public_path import fitted_pool, learned_pool
from .worlds import world

ROLES = {"target": "Y", "protected": "A"}
pytestmark = pytest.mark.filterwarnings("ignore:No fair feature is left, .* `variables` table")


def draws(size, seed=0):
    """Return the group, a uniform draw, and four normal ones."""
    generator = np.random.default_rng(seed)
    return generator.integers(0, 2, size), generator.random(size), *generator.normal(size=(4, size))


def pool_on(graph, rows, **options):
    return fp.FairPool([fp.from_graph(graph, rows)], **ROLES, **options)


def gap_of(learned, people, twins):
    scores = [learned.predict(table).to_numpy()[:, None] for table in (people, twins)]
    return true_rank_gap(scores[0], scores[1:], np.ones(len(people)))


def test_salaries_from_one_flag_are_the_groups_means():
    a, _, first, second, *_ = draws(2000)
    rows = pd.DataFrame({"A": a, "Degree": 0.7 * a + first > 0.5})
    rows["Y"] = np.exp(10 + 0.9 * rows["Degree"] + 0.5 * second)
    learned = pool_on("A -> Degree -> Y", rows).learn(rows, max_rank_gap=0.3)
    people = pd.DataFrame({"Degree": [False, True]})
    np.testing.assert_allclose(learned.predict(people), rows.groupby("Degree").Y.mean(), rtol=0.005)
    middles = learned.predict_distribution(people).quantile(0.5)
    np.testing.assert_allclose(middles, np.exp([10, 10.9]), rtol=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_the_best_rated_never_have_the_lowest_chance_of_the_top_label(seed):
    a, _, first, second, *_ = draws(2000, seed)
    rows = pd.DataFrame({"A": a, "X": np.digitize(0.4 * a + first, [-1, 0, 1, 2]) + 1})
    rows["Y"] = np.array(["low", "mid", "top"])[np.digitize(rows.X - 2.5 + second, [-1.8, 1.5])]
    top = pool_on("A -> X -> Y", rows).learn(rows, max_rank_gap=0.06).predict_proba(rows)["top"]
    assert (np.diff(top.groupby(rows.X).first()) >= 0).all()
    assert top.nunique() > 1
    by_score = (rows.Y == "top").groupby(top).agg(["mean", "size"])
    assert (np.abs(by_score["mean"] - by_score.index) < 1.5 / np.sqrt(by_score["size"])).all()


@pytest.mark.slow
def test_three_labels_are_calibrated_under_a_budget_just_over_their_features_gap():
    a, _, first, second, *_ = draws(4000)
    rows = pd.DataFrame({"A": a, "X": np.clip(np.round(a + first), -1, 3)})
    rows["Y"] = np.array([*"abc"])[np.digitize(rows.X + 1.5 * second, [-0.3, 1.3])]
    pool = pool_on("A -> X -> Y", rows)
    own = fp.audit_fairness(lambda t: t.X, pool.experts, rows, **ROLES).summary["rank_gap"].item()
    scores = pool.learn(rows, max_rank_gap=1.05 * own).predict_proba(rows)
    assert scores["c"].std() > 0.12
    upper = scores["c"] >= scores["c"].median()
    assert scores["c"][upper].mean() == pytest.approx((rows.Y[upper] == "c").mean(), abs=0.03)


def test_ratings_that_share_a_score_get_equal_bits():
    a, uniform, first, *_ = draws(4000)
    rows = pd.DataFrame({"A": a, "X": np.digitize(0.5 * a + first, [-1, 0, 1, 2]) + 1})
    rows["Y"] = (uniform < expit(0.6 * rows.X - 2)) * 1
    learned = pool_on("A -> X -> Y", rows).learn(rows, max_rank_gap=0.03)
    scores = learned.predict_proba(pd.DataFrame({"X": [1, 2, 3, 4, 5]}))[1]
    assert scores[:4].nunique() == 1
    assert scores[4] > scores[3]


@pytest.mark.parametrize("code", [-9, 9_999_999])
@pytest.mark.parametrize("options", [None, {}, {"additive": True}, {"max_rank_gap": 0.05}])
def test_a_special_code_bends_no_other_line(options, code):
    a, uniform, bureau, x, hidden, _ = draws(3000)
    has_code = ndtr(hidden) < 0.08
    rows = pd.DataFrame({"A": a, "X": a + x, "Bureau": np.round(680 + 50 * bureau)})
    rows["Y"] = (uniform < np.where(has_code, 0.35, expit(1.3 * bureau + 0.3))) * 1
    rows.loc[has_code, "Bureau"] = code
    pool = pool_on("A -> X; X, Bureau -> Y", rows)
    pool = pool if options is None else pool.learn(rows, **options)
    people = pd.DataFrame({"X": 0.5, "Bureau": [520, 560, 620, 700, code]})
    true = [*expit(1.3 * (people["Bureau"][:4] - 680) / 50 + 0.3), 0.35]
    np.testing.assert_allclose(pool.predict_proba(people)[1], true, atol=0.06)


def test_a_budget_does_not_let_being_missing_stand_in_for_the_group():
    a, uniform, c, x, noise, _ = draws(4000)

    def table(group):
        cells = np.where(uniform < np.where(group, 0.6, 0.05), np.nan, x)
        return pd.DataFrame({"A": group, "C": c, "X": cells, "Y": 2 * group + c + x / 3 + noise})

    rows = table(a)
    pool = pool_on("A, C, X -> Y", rows, missing="integrate")
    gaps = []
    for options in ({}, {"max_rank_gap": 0.02}):
        with pytest.warns(fp.FairnessWarning, match="X is missing for [56]% of"):
            learned = pool.learn(rows, **options)
        assert "missing cells" in repr(learned)
        gaps.append(gap_of(learned, rows, table(1 - a)))
    assert gaps[1] <= gaps[0] + 0.001
    assert "a missing X counts as the average person's" in learned.learning.note


@pytest.mark.parametrize("options", [{}, {"max_rank_gap": 1e-5}])
def test_an_exactly_fair_score_is_checked_against_the_rows(options):
    a, _, first, second, noise, _ = draws(2000)
    rows = pd.DataFrame({"A": a, "X": a + first, "M": a + second})
    rows["Y"] = rows.X + rows.M + noise
    with pytest.warns(fp.FairnessWarning, match="differ from the rest in X"):
        learned = pool_on("A -> M; X, M -> Y", rows).learn(rows, **options)
    assert learned.learning.guaranteed
    assert "contradicts the twins in X (missing edge)" in repr(learned)


def partly_labelled(size, seed=0):
    a, _, c, first, second, noise = draws(size, seed)

    def table(group):
        mediator = group * (1 - 0.6 * c) + first
        outcome = np.where(c + 0.5 * second > 0.5, mediator + c + noise, np.nan)
        return pd.DataFrame({"A": group, "C": c, "M": mediator, "Y": outcome})

    return table(a), table(1 - a)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(rows have no 'Y'|has a value in only)")
def test_rows_without_an_outcome_count_in_every_budget_and_in_the_frontier():
    rows = partly_labelled(8000)[0]
    people, twins = partly_labelled(8000, seed=1)
    pool = pool_on("A, C -> M; M, C -> Y", rows)
    with pytest.warns(fp.FairnessWarning, match="have no 'Y', so they count in gaps"):
        true = gap_of(pool.learn(rows, max_rank_gap=0.05), people, twins)
    assert true == pytest.approx(0.05, abs=0.008)

    lines = pool.frontier(rows, people, budgets=[0.05], methods=["learn", "unconstrained"])
    assert lines["rank_gap"][0] == pytest.approx(true, abs=0.008)
    assert lines["mean_gap"][1] == pytest.approx((people.M - twins.M).abs().mean(), rel=0.1)

    outlying = fp.from_graph("A -> M; M, C -> Y", rows)
    both = fp.FairPool([pool.experts["expert_0"], outlying], **ROLES)
    mixed = both.calibrate(rows, max_gap=0.05)
    assert (mixed.predict(people) - mixed.predict(twins)).abs().mean() < 0.065


@pytest.mark.slow
@expects(ACCURACY_COST)
def test_a_score_lists_only_what_moves_it_and_says_what_a_budget_cost():
    generator = np.random.default_rng(0)
    a = generator.integers(0, 2, 1200)
    features = {f"X{k}": 0.2 * (1 + k) * a + generator.normal(size=1200) for k in range(8)}
    rows = pd.DataFrame({"A": a, **features})
    rows["Y"] = (generator.random(1200) < expit(sum(features.values()) / 2 - 2)) * 1
    names = ", ".join(features)
    learned = pool_on(f"A -> {names}; {names} -> Y", rows).learn(
        rows, max_rank_gap=0.11, additive=True, monotone=dict.fromkeys(features, 1), confidence=0.9
    )
    points = learned.scorecard().groupby("feature")["points"].max()
    assert list(points.index) == learned.features == learned.learning.features
    assert (points > 0).all()
    assert len(points) < len(features)
    assert roc_auc_score(rows.Y, learned.predict_proba(rows[learned.features])[1]) < 0.7
    assert "costs most of the accuracy" in learned.learning.note
    (cost,) = (each for each in learned.learning.caveats if each.code == "accuracy cost")
    assert "a larger budget, more rows, a lower confidence" in cost.remedy


def test_an_expert_who_turns_an_edge_of_the_target_is_named():
    a, _, first, noise, *_ = draws(1000)
    rows = pd.DataFrame({"A": a, "M": a + first, "Y": a + first + noise})
    experts = dict.fromkeys("abcd", fp.from_graph("A -> M -> Y", rows))
    experts["e"] = fp.from_graph("A, Y -> M", rows)
    why = "is an effect of the target for e: Y → M"
    with pytest.warns(fp.FairnessWarning, match=f"same score. M is not read, as it {why}"):
        learned = fp.FairPool(experts, **ROLES).learn(rows, max_rank_gap=0.03)
    assert why in learned.structure.variables.loc["M", "reason"]
    assert why in learned.learning.note


@pytest.mark.parametrize(
    ("spoil", "fault"),
    [
        (lambda function: rescaled(function, -1), "is less accurate than one score for everyone"),
        (lambda function: rescaled(function, 0.5), "is not calibrated"),
    ],
)
def test_a_score_that_fails_its_check_is_set_aside(monkeypatch, spoil, fault):
    pool, _, train, _ = world("number")
    sound = pool.learn(train, max_rank_gap=0.05).predict(train)
    calibrated, calls = outcomes.calibrated, []

    def spoiling_the_first(*arguments):
        calls.append(calibrated(*arguments))
        return spoil(calls[0]) if len(calls) == 1 else calls[-1]

    monkeypatch.setattr(outcomes, "calibrated", spoiling_the_first)
    learned = pool.learn(train, max_rank_gap=0.05)
    assert f"set aside a score that {fault}" in learned.learning.note
    assert learned.predict(train).mean() == pytest.approx(train["Y"].mean(), abs=0.02)
    assert learned.predict(train).corr(sound) > 0.6


@given(st.integers(0, 10**6))
def test_the_check_finds_each_fault(seed):
    _, uniform, signal, weak, *_ = draws(3000, seed)
    weights = np.ones(3000)
    outcome = ((uniform < expit(2 * signal + weak))[:, None] == [False, True]) * 1.0

    def faults(logits, **options):
        predictions = expit(np.c_[-logits, logits])
        return list(faults_of(predictions, outcome, weights, labels=[0, 1], **options))

    assert "runs backwards for 1" in faults(-signal)
    worst_on_top = np.where(signal < np.quantile(signal, 0.06), 9, signal)
    assert "runs backwards for 1" in faults(worst_on_top, is_shrunk=True)
    assert "is less accurate than one score for everyone" in faults(-signal)
    assert faults(signal / 2) == ["is not calibrated for 1"]
    assert faults(signal / 2, is_shrunk=True) == []
    fair = expit(np.c_[-signal, signal] * 1.7)
    worse = expit(np.c_[-weak, weak] / 2)
    assert is_less_accurate(worse, fair, outcome, weights)
    assert not is_less_accurate(fair, worse, outcome, weights)
    assert faults(signal * np.nan) == ["is not finite"]


def test_the_gradient_of_the_loss_that_keeps_three_labels_calibrated():
    pool, _, train, _ = world("3 labels")
    problem = learner_for(pool._state, train[:300]).problem
    weights = problem.start + np.random.default_rng(0).normal(0, 0.2, problem.start.shape)

    def loss(flat):
        return problem.objective.loss(flat.reshape(weights.shape), keep_calibrated=True)

    numeric = approx_fprime(weights.ravel(), lambda flat: loss(flat)[0], 1e-7)
    np.testing.assert_allclose(loss(weights.ravel())[1].ravel(), numeric, atol=1e-3)
    assert loss(weights.ravel())[0] > problem.objective.loss(weights)[0] + 1


@pytest.mark.parametrize("kind", ["rare label", "salary"])
def test_shrinking_to_a_mean_gap_keeps_the_mean(kind):
    a, uniform, first, noise, *_ = draws(3000)
    rows = pd.DataFrame({"A": a, "X": a + first})
    targets = {
        "rare label": (uniform < expit(1.5 * rows.X - 4)) * 1,
        "salary": np.exp(rows.X + noise / 2),
    }
    rows["Y"] = targets[kind]
    with pytest.warns(fp.FairnessWarning, match="To meet max_gap"):
        learned = pool_on("A -> X -> Y", rows).learn(rows, max_gap=rows.Y.mean() / 10)
    mean = learned.predict_distribution(rows).mean().mean()
    assert mean == pytest.approx(rows.Y.mean(), rel=0.04)
    assert "pulled" in learned.learning.note


def test_a_code_that_a_direction_ranks_against_its_outcomes_is_named():
    a, uniform, test, noise, *_ = draws(3000)
    rows = pd.DataFrame({"A": a, "Test": np.round(36 + 5 * test), "Y": test + noise})
    rows["Test"] = rows["Test"].mask(uniform < 0.1, -9)
    with pytest.warns(fp.FairnessWarning, match="-9 looks like a code.*Leave those cells empty"):
        learned = pool_on("A, Test -> Y", rows).learn(rows, monotone={"Test": 1})
    assert "special code" in learned.learning.note
    rows["Y"] -= 3 * (rows["Test"] == -9)
    assert not pool_on("A, Test -> Y", rows).learn(rows, monotone={"Test": 1}).learning.note


@pytest.mark.parametrize("seed", range(4))
@expects(ACCURACY_COST)
def test_the_budget_that_a_refusal_gives_is_met(seed):
    a, _, first, noise, *_ = draws(1000, seed)
    rows = pd.DataFrame({"A": a, "X": 2 * a + first, "Y": 2 * a + first + noise})
    pool = pool_on("A -> X -> Y", rows)
    with pytest.raises(fp.FairPoolError, match="Raise the budget to that") as refusal:
        pool.learn(rows, max_rank_gap=0.001)
    least = float(re.search(r"rank_gap ([\d.]+\d)", str(refusal.value))[1])
    assert pool.learn(rows, max_rank_gap=least).features == ["X"]


@pytest.mark.slow
def test_a_rare_label_on_a_small_table_is_not_called_impossible():
    losses = []
    for seed in range(6):
        a, uniform, *signals = draws(5250, seed)
        rows = pd.DataFrame(dict(zip("WXUV", signals, strict=True))).assign(A=a)
        rows["X"] += a / 2
        rows["Y"] = (uniform < expit(rows.X + rows.W / 2 - 4.3)) * 1
        train, test = rows[:250], rows[250:]
        learned = pool_on("A -> X; W, X, U, V -> Y", train).learn(
            train, max_rank_gap=0.5, additive=True
        )
        assert "so its probability is rough" in learned.learning.note
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*far outside the data")
            scores = learned.predict_proba(test)[1]
        losses.append([log_loss(test.Y, x) for x in (scores, 0 * scores + train.Y.mean())])
    ours, constant = np.mean(losses, axis=0)
    assert ours < constant


def test_a_code_of_a_few_rows_is_not_read_as_an_amount():
    a, uniform, bureau, *_ = draws(400)
    rows = pd.DataFrame({"A": a, "Bureau": np.round(680 + 50 * bureau)})
    rows["Y"] = (uniform < expit(1.5 * bureau)) * 1
    rows.loc[:7, "Bureau"] = -9
    people = pd.DataFrame({"Bureau": [-9, 630, 730]})
    scores = pool_on("A, Bureau -> Y", rows).learn(rows).predict_proba(people)[1]
    np.testing.assert_allclose(scores, [rows.Y[:8].mean(), expit(-1.5), expit(1.5)], atol=0.1)


def test_filling_many_missing_cells_does_not_follow_the_order_of_rows():
    a, uniform, first, second, noise, _ = draws(600)
    rows = pd.DataFrame({"A": a, "W": first, "X": second, "Y": first + second + noise})
    rows["X"] = rows["X"].mask(uniform < 0.45)
    before, after = (
        pool_on("A, W, X -> Y", table).learn(table).predict(rows.dropna())
        for table in (rows, rows[::-1])
    )
    np.testing.assert_allclose(before, after, atol=1e-9)


@pytest.mark.parametrize("additive", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_labels_whose_rows_are_alike_tie_exactly(seed, additive):
    a, _, first, *_ = draws(120, seed)
    shifts = {"a": 0, "b": 1, "c": 0, "d": 2, "e": 1, "f": 0}
    parts = [pd.DataFrame({"A": a, "X": x, "Y": first + shift}) for x, shift in shifts.items()]
    rows = pd.concat(parts).sample(frac=1, random_state=seed, ignore_index=True)
    learned = pool_on("A -> Y; X -> Y", rows).learn(rows, additive=additive)
    assert learned.predict(rows).nunique() == 3


@pytest.mark.slow
def test_clusters_that_are_calibrated_only_together_are_warned_of():
    problem = problem_of(138050)
    with pytest.warns(fp.FairnessWarning, match="nearly equal ones are taken together"):
        learned = learned_pool(problem, fitted_pool(problem))
    rows = problem.new.table
    by_score = rows.groupby(learned.predict(rows))["Y"].mean()
    is_near = np.diff(by_score.index) < 0.01 * np.ptp(by_score.index)
    assert np.diff(by_score)[is_near].min() < -rows["Y"].std() / 2


def test_filling_many_missing_cells_does_not_depend_on_the_targets_names():
    a, uniform, first, second, third, _ = draws(1500)
    rows = pd.DataFrame({"A": a, "X": np.where(third > 0.2, np.nan, first), "Z": second})
    has_label = uniform < expit(first + second - 1)

    def scores(label, other):
        named = rows.assign(Y=np.where(has_label, label, other))
        pool = pool_on("A -> Y; X -> Y; Z -> Y", named, missing="integrate")
        return pool.learn(named).predict_proba(named.dropna())[label]

    np.testing.assert_allclose(scores("approved", "denied"), scores("yes", "no"), atol=1e-4)
