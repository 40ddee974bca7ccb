"""Rules for a score hold exactly: exclusion, directions, and the scorecard."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.special import expit

import dowhy_fairpool as fp

from ..expected_warnings import (
    FAR_VALUE,
    INFLATED_FEATURE,
    NO_FAIR_FEATURE,
    SHARED_CAUSE,
    TURNED_FEATURE,
    expects,
)
from ..illustrative import equations, pool_of, simulate
from ..populations import POPULATIONS

GRAPH = "A -> X, Grade, Job; C -> X; X, C, Grade, Job -> Y"
GRADES = ["low", "middle", "high"]
ROLES = {"target": "Y", "protected": "A"}


def random_table(seed, kind, size=400):
    """Return rows whose outcome bends both ways, so that a direction has something to forbid."""
    generator = np.random.default_rng(seed)
    a, (c, x, grade, noise) = generator.integers(0, 2, size), generator.normal(size=(4, size))
    x, grade = x + a + 0.5 * c, np.digitize(grade + 0.5 * a, [-0.3, 0.8])
    job = generator.integers(0, 3, size) + a * generator.integers(0, 2, size)
    y = x + np.sin(3 * x) - c + np.cos(2 * c) + (grade == 1) + job / 2 + noise
    targets = {"number": y, "skewed": np.exp(y / 2), "labels": np.where(y > 1.5, "yes", "no")}
    rows = pd.DataFrame(
        {
            "A": a,
            "C": c,
            "X": x,
            "Grade": pd.Categorical.from_codes(grade, GRADES, ordered=True),
            "Job": np.array([*"pqrs"])[job],
            "Y": targets[kind],
        }
    )
    return rows.assign(X=rows.X.mask(generator.random(size) < generator.choice([0, 0.01, 0.2])))


def learned_from(rows, **options):
    pool = fp.FairPool([fp.from_graph(GRAPH, rows)], missing="integrate", n_samples=100, **ROLES)
    return pool.learn(rows, **options)


def score_of(pool, rows, label="yes"):
    return (pool.predict_proba(rows)[label] if pool.classes_ else pool.predict(rows)).to_numpy()


def new_people(seed, kind):
    """Return people far outside the training range too, with missing cells in every column."""
    rows = random_table(seed + 1, kind, 150).drop(columns="Y")
    rows[["C", "X"]] *= np.where(np.arange(150) < 30, 5, 1)[:, None]
    return rows.mask(np.random.default_rng(seed).random(rows.shape) < 0.1)


def points_of(card, rows):
    total = np.zeros(len(rows))
    for feature, lines in card.groupby("feature"):
        known, cells = lines[lines["value"].notna()], rows[feature]
        if cells.dtype.kind == "f":
            points = np.interp(cells, known["value"].astype(float), known["points"])
        else:
            points = cells.astype(object).map(
                dict(zip(known["value"], known["points"], strict=True))
            )
        total += np.where(cells.isna(), lines["points"][lines["value"].isna()].item(), points)
    return total


CASES = (
    st.integers(0, 10**6),
    st.sampled_from(["number", "skewed", "labels"]),
    st.sampled_from([0, 0.03, 0.1]),
)


@pytest.mark.slow
@expects(TURNED_FEATURE, INFLATED_FEATURE, FAR_VALUE)
@settings(max_examples=10)
@given(*CASES, st.booleans())
def test_a_monotone_feature_never_moves_the_score_the_other_way(seed, kind, budget, additive):
    monotone = {"X": 1, "C": -1, "Grade": 1}
    pool = learned_from(
        random_table(seed, kind), max_rank_gap=budget, monotone=monotone, additive=additive
    )
    rows = new_people(seed, kind)[:40]
    for name, values in (
        ("X", np.linspace(-9, 9, 37)),
        ("C", np.linspace(-9, 9, 37)),
        ("Grade", GRADES),
    ):
        grid = pd.concat([rows.assign(**{name: value}) for value in values])
        steps = np.diff(score_of(pool, grid).reshape(len(values), -1), axis=0)
        assert (monotone[name] * steps).min() >= -1e-12
    assert np.ptp(score_of(pool, rows)) > 0


@pytest.mark.slow
@expects(TURNED_FEATURE, INFLATED_FEATURE, FAR_VALUE)
@settings(max_examples=10)
@given(*CASES, st.booleans())
def test_the_points_rank_people_as_the_score_does(seed, kind, budget, read_protected):
    options = {"max_rank_gap": budget, "read_protected": read_protected}
    pool = learned_from(random_table(seed, kind), additive=True, **options)
    rows = new_people(seed, kind)
    for label in pool.classes_ or [None]:
        points = points_of(pool.scorecard(label), rows)
        order = np.argsort(points)
        rises, steps = np.diff(points[order]), np.diff(score_of(pool, rows, label)[order])
        assert (steps[rises > 1e-7] > 0).all()
        assert np.abs(steps[rises <= 1e-9]).max(initial=0) < 1e-9


@pytest.mark.slow
@expects(FAR_VALUE)
def test_rules_survive_saving_and_work_with_confidence(tmp_path):
    rows = random_table(2, "labels", 600)
    expert = fp.from_graph(GRAPH, rows)
    pool = fp.FairPool([expert], missing="integrate", exclude="Job", **ROLES).learn(
        rows,
        max_rank_gap=0.1,
        max_rank_bias=0.05,
        confidence=0.8,
        monotone={"X": -1},
        additive=True,
        label="no",
    )
    loaded, people = fp.load_pool(pool.save(tmp_path / "pool")), new_people(0, "labels")
    assert (loaded.fingerprint, repr(loaded)) == (pool.fingerprint, repr(pool))
    assert (loaded.features, loaded.settings["exclude"]) == (["C", "Grade", "X"], ["Job"])
    pd.testing.assert_frame_equal(loaded.scorecard(), pool.scorecard())
    pd.testing.assert_frame_equal(loaded.predict_proba(people), pool.predict_proba(people))
    assert loaded.scorecard().query("feature == 'X'").dropna()["points"].is_monotonic_decreasing
    assert len(fp.plot_scorecard(loaded.scorecard(), figure=Figure()).axes) == 3
    page = fp.write_report(loaded, rows, tmp_path / "r.html").read_text("utf-8")
    assert "The scorecard" in page
    assert "No score reads <b>Job</b>" in page


EXCLUDING = (
    "A = bernoulli(0.5); R = bernoulli(0.3); C = R + normal(0, 1); Z = normal(0, 1); "
    "X = A + R + normal(0, 1); W = A + normal(0, 1); Y = X + W + C + Z + 2 * R + normal(0, 1)"
)


@expects(SHARED_CAUSE, TURNED_FEATURE)
@pytest.mark.parametrize(
    ("make", "features"),
    [
        (lambda p, d: p, "CZ"),
        (lambda p, d: fp.FairPool(p.experts, **p.settings | {"descendants": "adjust"}), "ACWZ"),
        (lambda p, d: p.calibrate(d, max_gap=0.1), "ACWZ"),
        (lambda p, d: p.learn(d), "CZ"),
        (lambda p, d: p.learn(d, max_rank_gap=0.05), "CWXZ"),
    ],
)
def test_no_kind_of_pool_reads_or_needs_an_excluded_column(make, features):
    rows = simulate(equations(EXCLUDING), 500)
    pool = make(pool_of(EXCLUDING, exclude=["R"], n_samples=200), rows)
    assert pool.features == [*features]
    assert pool.predict(rows.drop(columns="R")).equals(pool.predict(rows.assign(R="anything")))
    line = pool.structure.variables.loc["R"]
    assert (line["status"], line["read"], "exclude=" in line["reason"]) == ("excluded", False, True)


@expects(SHARED_CAUSE)
def test_an_excluded_variable_is_drawn_and_its_descendants_stay():
    pool = pool_of(EXCLUDING, exclude="R")
    person = pd.DataFrame({"C": [1.0], "Z": [2.0], "R": [1]})
    assert pool.predict(person).item() == pytest.approx(0.8 + 0.5 + 3 + 0.6, abs=0.01)
    assert set(pool.to_gcm().graph) == {"C", "Z", "Y"}
    assert fp.pool_graphs(pool.experts, exclude="R", **ROLES).fair_features == ["C", "Z"]
    assert fp.plot_graphs(pool, figure=Figure()).axes


def test_the_estimators_and_the_frontier_take_the_rules():
    rows = POPULATIONS["linear"].people(1500, 0)
    graph, rules = POPULATIONS["linear"].graph, {"monotone": {"M": 1}, "additive": True}
    model = fp.FairPoolRegressor([graph], protected="A", max_rank_gap=0.05, exclude="N", **rules)
    model.fit(rows.drop(columns="Y"), rows["Y"])
    assert list(model.pool_.scorecard()["feature"].unique()) == ["C", "M"]
    pool = POPULATIONS["linear"].pool(rows)
    lines = pool.frontier(rows, rows, budgets=[0.05], methods=["learn"], exclude="N", **rules)
    assert lines["accuracy"].item() == pytest.approx(model.score(rows[["C", "M"]], rows["Y"]))


@pytest.mark.slow
@expects(TURNED_FEATURE)
def test_a_limit_on_the_rank_bias_holds_in_the_true_world():
    text = (
        "A = bernoulli(0.5); C = normal(0, 1); X = A + normal(0, 1); W = 2 * A + normal(0, 1); "
        "Y = 2 * X + C + 0.01 * W"
    )
    pool = pool_of(text)
    free, limited = (
        pool.learn(max_rank_gap=0.05, max_rank_bias=most).audit(n_people=20_000).summary.iloc[0]
        for most in (None, 0.01)
    )
    assert limited["rank_bias"] <= 0.011 < 0.04 < free["rank_bias"]


def test_a_direction_that_the_rows_contradict_is_said():
    rows = POPULATIONS["linear"].people(1000, 0)
    rows["Y"] = np.where(
        np.random.default_rng(0).random(1000) < expit(rows.Y), "approved", "denied"
    )
    pool = POPULATIONS["linear"].pool(rows)
    with pytest.warns(
        fp.FairnessWarning, match="C moves the probability of 'denied' the other way"
    ):
        pool.learn(rows, monotone={"C": 1})
    assert pool.learn(rows, monotone={"C": 1}, label="approved").predict(rows).nunique() == 2


@expects(NO_FAIR_FEATURE)
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p, d: p.learn(d, monotone={"x": 1}), "Did you mean 'X'"),
        (lambda p, d: p.learn(d, monotone={"X": 2}), "Give 1 if"),
        (lambda p, d: p.learn(d, monotone={"X": "up"}), "Give 1 if"),
        (lambda p, d: p.learn(d, monotone=["X"]), "Give a dict"),
        (lambda p, d: p.learn(d, monotone={"Y": 1}), "the target"),
        (lambda p, d: p.learn(d, monotone={"Job": 1}), "no order.*categorical="),
        (lambda p, d: p.learn(d, additive="yes"), "True or False"),
        (lambda p, d: p.learn(d, max_rank_bias=0.01), "cancel.*max_rank_gap="),
        (lambda p, d: p.scorecard(), "additive=True"),
        (lambda p, d: p.learn(d).scorecard(), "additive=True"),
        (lambda p, d: fp.FairPool(p.experts, exclude="Y", **ROLES), "cannot be excluded"),
        (lambda p, d: fp.FairPool(p.experts, exclude="job", **ROLES), "Did you mean 'Job'"),
        (
            lambda p, d: fp.FairPool(p.experts, target="Grade", protected="A").learn(additive=True),
            "3 labels",
        ),
        (lambda p, d: p.frontier(d, d, methods=["lern"]), "Did you mean 'learn'"),
    ],
)
def test_refusals(call, message):
    rows = random_table(0, "number", 150)
    with pytest.raises(fp.FairPoolError, match=message):
        call(fp.FairPool([fp.from_graph(GRAPH, rows)], **ROLES), rows)


@expects(INFLATED_FEATURE)
def test_a_classifier_can_name_the_label_that_its_rules_speak_of():
    rows = POPULATIONS["linear"].people(1000, 0)
    X, y = rows.drop(columns="Y"), (rows["Y"] > 0).map({True: "approve", False: "deny"})
    model = fp.FairPoolClassifier(
        [POPULATIONS["linear"].graph],
        protected="A",
        max_rank_gap=0.1,
        max_rank_bias=0.02,
        monotone={"M": 1},
    )
    with pytest.warns(fp.FairnessWarning, match="M moves the probability of 'deny' the other way"):
        model.fit(X, y)
    model.set_params(label="approve").fit(X, y)
    assert model.predict_proba(X.assign(M=2))[:, 0].mean() > model.predict_proba(X)[:, 0].mean()
