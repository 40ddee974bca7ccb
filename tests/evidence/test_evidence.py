"""Evidence that must not flatter: unmeasured worlds, and missing cells."""

import numpy as np
import pandas as pd
import pytest
from fairlearn.reductions import DemographicParity, GridSearch

import dowhy_fairpool as fp

from ..illustrative import audit, mean_gap, table
from ..simulators import GRAPH, ROLES, people_and_twins

PEOPLE = people_and_twins("shift", 500)[0]


@pytest.fixture
def hidden_cause():
    return fp.from_graph("A [latent]; A -> X; X, C -> Y", PEOPLE)


def test_a_world_that_cannot_be_measured_is_never_within_budget(hidden_cause):
    pool = fp.FairPool([hidden_cause, fp.from_graph("A, X, C -> Y", PEOPLE)], **ROLES)
    for call in (
        lambda: fp.FairPool([hidden_cause], descendants="adjust", **ROLES),
        lambda: pool.calibrate(PEOPLE, max_gap=0),
        lambda: pool.learn(PEOPLE, max_rank_gap=0.05),
    ):
        with pytest.raises(fp.FairPoolError, match=r"'expert_0'.*latent"):
            call()
    result = pool.audit(PEOPLE)
    assert "mean gap by world: expert_0 not measured" in repr(result)
    assert result.flips().loc["expert_0"].isna().all()
    assert pool.learn(PEOPLE).features == ["C"]


def test_default_values_reach_the_ends_of_the_experts_range():
    text, rows = "A = uniform(18, 68); Y = A", table(A=np.arange(18, 65))
    result = audit(lambda t: -5.0 * (t.A >= 65), text, rows)
    assert (result.gaps == 5).all(axis=None)
    assert result.values == audit(lambda t: t.A, text, rows[:1]).values


def test_a_small_effect_on_a_label_is_not_lost_between_draws():
    text = "A = bernoulli(0.5); X = bernoulli(0.5 + 0.01 * A); Y = X"
    assert mean_gap(lambda t: t.X, text, table(A=[0, 0, 1, 1], X=[0, 1, 0, 1])) == pytest.approx(
        0.01, rel=0.1
    )


@pytest.mark.parametrize("column", ["A", "X"])
def test_calibration_counts_the_rows_that_the_pool_would_score(column):
    pool = fp.FairPool([fp.from_graph(GRAPH, PEOPLE)], missing="integrate", **ROLES)
    rows = PEOPLE.assign(**{column: PEOPLE[column][100:]})
    calibrated = pool.calibrate(rows, max_gap=0.1)
    assert calibrated.calibration.n_skipped == 0
    gap = calibrated.audit(rows).summary["mean_gap"].item()
    assert calibrated.calibration.gap == pytest.approx(gap, rel=0.05)


@pytest.mark.parametrize(
    ("column", "missing"), [("A", "raise"), ("X", "raise"), ("Y", "raise"), ("Y", "integrate")]
)
def test_calibration_skips_and_counts_rows_with_missing_cells(column, missing):
    pool = fp.FairPool([fp.from_graph(GRAPH, PEOPLE)], missing=missing, **ROLES)
    with pytest.warns(fp.FairnessWarning, match="1 of 500 rows") as caught:
        result = pool.calibrate(
            PEOPLE.assign(**{column: PEOPLE[column][1:]}), max_gap=0.1
        ).calibration
    assert (len(caught), result.n_skipped) == (1, 1)
    assert result.gap <= 0.1


def test_a_budget_needs_no_twin_of_the_targets_effects():
    data = PEOPLE.assign(D=PEOPLE["Y"] + np.random.default_rng(1).normal(size=500))
    pool = fp.FairPool([fp.from_graph(f"{GRAPH}; Y -> D", data)], **ROLES)
    assert pool.calibrate(data, max_gap=0.1).calibration.gap <= 0.1
    assert pool.learn(data, max_rank_gap=0.05).features == ["C", "X"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: fp.FairPool([m], n_samples=10**10, **ROLES), "n_samples=.*memory"),
        (lambda m: fp.FairPool([m], **ROLES).audit(n_people=10**10), "n_people=.*memory"),
        (lambda m: fp.FairPool([m], **ROLES).predict_proba(PEOPLE), "categorical="),
        (lambda m: fp.FairPool([m], **ROLES).predict(PEOPLE.set_index("C")), "reset_index"),
        (lambda m: fp.from_graph(GRAPH, PEOPLE.set_index("C")), "reset_index"),
        (
            lambda m: fp.FairPoolRegressor([GRAPH], protected="A").fit(
                PEOPLE[["A", "C", "X"]], PEOPLE["Y"].rename("z")
            ),
            "target=",
        ),
        (lambda m: fp.check_experts([m], PEOPLE.drop(columns="A"), **ROLES), "no column for 'A'"),
        (lambda m: fp.check_experts([m], PEOPLE[:5], **ROLES), "too few"),
    ],
)
def test_refusals_name_the_remedy(call, message):
    with pytest.raises(fp.FairPoolError, match=message):
        call(fp.from_graph(GRAPH, PEOPLE))


def test_estimators_take_weights_and_mixed_labels():
    X, y = PEOPLE[["A", "C", "X"]], (PEOPLE["Y"] > 1).astype(int)
    model = fp.FairPoolClassifier([GRAPH], protected="A", n_samples=200)
    plain = model.fit(X, y).predict_proba(X)
    np.testing.assert_allclose(
        model.fit(X, [*y[:250], *y[250:].astype(str)]).predict_proba(X), plain
    )
    assert model.classes_.tolist() == [0, 1]
    assert model.fit(X, y, sample_weight=1 + 4 * y).predict_proba(X)[:, 1].mean() > 0.75
    search = GridSearch(
        model.set_params(target="Y"), DemographicParity(), grid_size=3, grid_limit=0.5
    )
    search.fit(X, y, sensitive_features=X["A"])
    assert (search.predict(X) == y).mean() > 0.6


def audit_of(score, rows):
    return fp.audit_fairness(score, [fp.from_graph(GRAPH, PEOPLE)], rows, **ROLES)


@pytest.mark.parametrize(
    "copy",
    [PEOPLE["A"] == 1, PEOPLE["X"] / 3, (PEOPLE["X"] > 0.5).map({True: "high", False: "low"})],
)
def test_reading_a_copy_that_twins_do_not_change_is_said(copy):
    with pytest.warns(fp.FairnessWarning, match="reads 'Copy', which no expert models.*with A"):
        found = audit_of(
            lambda t: t["C"] + t["Copy"].map(lambda x: len(x) if isinstance(x, str) else x * 1.0),
            PEOPLE.assign(Copy=copy),
        )
    assert found.summary["note"].item() == (
        "twins keep Copy, which no expert models; the gap may be far too small, since Copy "
        "differs between the protected groups"
    )


def test_other_columns_draw_no_warning_if_they_are_unread_or_alike_in_all_groups():
    rows = PEOPLE.assign(Copy=PEOPLE["A"], Luck=np.random.default_rng(5).random(len(PEOPLE)))
    found = audit_of(lambda t: t["X"] + t["Luck"], rows)
    assert found.summary["note"].item() == "twins keep Luck, which no expert models"


@pytest.mark.parametrize(
    "score",
    [
        lambda t: t["X"].sort_values(),
        lambda t: t["X"].sort_index(),
        lambda t: t.groupby(t["C"] > 0)["X"].apply(lambda x: x),
    ],
)
def test_a_predictor_that_reorders_the_rows_is_refused(score):
    with pytest.raises(fp.FairPoolError, match="in another order"):
        audit_of(score, PEOPLE.sample(frac=1, random_state=0))


def test_an_output_that_is_only_numbered_anew_is_read_by_position():
    rows = PEOPLE.sample(frac=1, random_state=0)
    renumbered = audit_of(lambda t: t["X"].reset_index(drop=True), rows)
    assert renumbered.gaps.equals(audit_of(lambda t: t["X"], rows).gaps)


def test_a_rank_gap_of_another_label_than_the_lines_is_noted():
    model = fp.from_equations("A = bernoulli(0.5)\nX = A + normal(0, 1)\nY = X")

    def predict(rows):
        shares = {"low": rows["X"] * 0 + 0.2, "mid": 0.4 + np.sin(5 * rows["X"]) / 10}
        return pd.DataFrame(shares).assign(high=0.8 - shares["mid"])

    summary = fp.audit_fairness(predict, model, target="Y", protected="A", label="low").summary
    assert "the rank gap and its floor are those of the label" in summary["note"].item()
