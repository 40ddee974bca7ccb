"""The experts' accuracy, and the claims of independence that rows refute."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score, roc_auc_score

import dowhy_fairpool as fp
from dowhy_fairpool.evidence.checks.independence import _held_out_fit

from ..expected_warnings import LATENT_PROJECTED_OUT, expects
from .panels import GRAPHS, ROLES, fitted, people

GRAPHS = GRAPHS | {"d": "A -> X; C; X, W -> Y"}


@pytest.mark.slow
def test_accuracy_is_scikit_learns_and_its_error_is_the_bootstraps():
    experts, test = fitted(GRAPHS), people(1_000, seed=1)
    table = fp.compare_experts(experts, test, **ROLES)
    scores = fp.predict_unconstrained(experts, test, target="Y")
    by_hand = [r2_score(test["Y"], scores[name]) for name in GRAPHS]
    assert table["accuracy"].tolist() == pytest.approx(by_hand)
    best = table["accuracy"].idxmax()
    samples = np.random.default_rng(0).integers(0, 1_000, (300, 1_000))
    differences = [
        r2_score(test["Y"][rows], scores["d"][rows]) - r2_score(test["Y"][rows], scores[best][rows])
        for rows in samples
    ]
    assert table["accuracy_difference_error"]["d"] == pytest.approx(np.std(differences), rel=0.15)
    assert table["refuted"].tolist() == [[], [], [("A", "X")], [("C", "Y")]]
    assert table["n_tested"].tolist() == [6, 5, 6, 7]
    assert table["reads"]["d"] == ["A", "W", "X"]


def test_two_labels_need_no_name_and_three_do():
    def with_labels(rows, cuts):
        return rows.assign(Y=np.array(["low", "mid", "top"])[np.digitize(rows["Y"], cuts)])

    train, test = (with_labels(people(seed=seed), [1]) for seed in (0, 1))
    experts = fitted({"a": GRAPHS["a"]}, train)
    scores = fp.predict_unconstrained(experts, test, target="Y")["a", "mid"]
    found = fp.compare_experts(experts, test, **ROLES)["accuracy"].item()
    assert found == pytest.approx(roc_auc_score(test["Y"] == "mid", scores))
    with pytest.raises(fp.FairPoolError, match="Say which label"):
        fp.compare_experts(fitted(rows=with_labels(people(), [0, 2])), test, **ROLES)


def refuted(graph, rows):
    half = len(rows) // 2
    experts = [fp.from_graph(graph, rows[:half])]
    return fp.compare_experts(experts, rows[half:], **ROLES).iloc[0]


@pytest.mark.parametrize(
    ("outcome", "is_refuted"),
    [
        (lambda c, w, e: c + 0.3 * w + e, True),
        (lambda c, w, e: c + 0.3 * w**2 + e, True),
        (lambda c, w, e: c + 0.5 * c * w + e, True),
        (lambda c, w, e: c + np.exp(0.4 * w) * e, True),
        (lambda c, w, e: np.where(c + w + e > 0, "yes", "no"), True),
        (lambda c, w, e: c + e, False),
    ],
)
def test_a_link_of_any_shape_is_found(outcome, is_refuted):
    rows = people(4_000)
    rows["Y"] = outcome(rows["C"], rows["W"], rows["X"] - rows["A"])
    assert refuted("A; W; C -> Y", rows)["refuted"] == [("W", "Y")] * is_refuted


def test_a_clear_link_that_is_too_small_to_matter_refutes_nothing():
    rows = people(40_000)
    rows["Y"] = rows["C"] + 0.06 * rows["W"] + rows["X"] - rows["A"]
    assert refuted("A; W; C -> Y", rows)["refuted"] == []


def test_a_misfit_is_no_link():
    """W is close to C, whose effect is too rough for the fit."""
    rows = people(20_000)
    rows["W"] = rows["C"] + 0.2 * rows["W"]
    rows["Y"] = np.floor(3 * rows["C"]) % 3 + 0.2 * (rows["X"] - rows["A"])
    assert refuted("A; C -> W, Y", rows)["refuted"] == []


def test_a_staircase_is_no_link():
    rows = people(6_000)
    noise = rows["X"] - rows["A"]
    rows["X"] = 2 * rows["A"] + rows["C"] + 0.2 * noise
    rows["Y"] = np.floor(2 * rows["X"]) + 0.1 * rows["W"]
    assert refuted("A, C -> X -> Y", rows)["refuted"] == []


def test_a_link_to_a_small_protected_group_is_found():
    rows = people(20_000)
    rows["A"] = (np.arange(20_000) % 70 == 0) * 1
    rows["Y"] = rows["C"] + 0.65 * rows["A"] + rows["W"]
    line = refuted("A; C -> Y", rows)
    assert line["refuted"] == [("A", "Y")]
    assert "for some people" in line["note"]


@expects(LATENT_PROJECTED_OUT)
def test_a_hidden_cause_takes_a_claim_away():
    """Given X, A and Y are dependent through the hidden cause. Nothing separates them."""
    rows = people(4_000)
    rows = rows.assign(X=rows["X"] + rows["A"] + 2 * rows["C"], Y=rows["X"] + 4 * rows["C"])
    rows["Y"] += rows["A"] + rows["W"]
    assert refuted("A -> X -> Y", rows)["refuted"] == [("A", "Y")]
    line = refuted("A -> X -> Y; X <-> Y", rows)
    assert (line["refuted"], line["n_tested"]) == ([], 0)
    assert "A and Y not tested, as no columns separate them" in line["note"]


def test_what_flatters_or_was_not_tested_is_said():
    with pytest.warns(fp.FairnessWarning, match="fitted on these rows") as caught:
        assert (
            fp.compare_experts(fitted(), people(), **ROLES)["note"].str.contains("flatters").all()
        )
    assert len(caught) == 1
    few = fp.compare_experts(fitted(), people(30, seed=1), **ROLES)
    assert few["n_tested"].eq(0).all()
    assert few["note"].str.contains("under 40 rows").all()
    with pytest.warns(fp.FairnessWarning, match="no column for 'X'"):
        line = fp.compare_experts(fitted(), people(seed=1).drop(columns="X"), **ROLES).loc["c"]
    assert "no column is read for X" in line["note"]


def test_weights_count_as_repeated_rows_in_accuracy():
    test = people(500, seed=1).assign(w=np.arange(500) % 3)
    weighted = fp.compare_experts(fitted(), test, population_weight="w", **ROLES)
    repeated = fp.compare_experts(fitted(), test.loc[test.index.repeat(test["w"])], **ROLES)
    pd.testing.assert_series_equal(weighted["accuracy"], repeated["accuracy"])


def test_held_out_predictions_are_those_of_refitting_without_each_row():
    design, response = np.split(np.random.default_rng(0).normal(size=(20, 5)), [3], axis=1)
    weights = np.linspace(0.5, 2, 20)
    by_hand = []
    for row in range(20):
        others = np.arange(20) != row
        ridge = Ridge(2, fit_intercept=False).fit(design[others], response[others], weights[others])
        by_hand.append(ridge.predict(design[[row]])[0])
    assert _held_out_fit(design, response, weights, 2) == pytest.approx(np.array(by_hand))
