"""Twins, the audit, and adjusting descendants."""

import numpy as np
import pytest
import scipy.stats
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import dowhy_fairpool as fp

from ..illustrative import (
    LINEAR,
    audit,
    equations,
    hiring,
    hiring_pool,
    mean_gap,
    simulate,
    table,
    x_itself,
)


def test_an_unfair_estimator_has_the_closed_form_gap_and_is_not_refitted():
    data = simulate(equations(LINEAR), 300)
    estimator = LinearRegression().fit(data[["W", "A", "X"]], data["Y"])
    estimator.fit = None
    expected = abs(estimator.coef_ @ [5, 1, 2])
    for people in (data, None):
        summary = audit(estimator, LINEAR, people).summary.loc["a"]
        assert (summary.mean_gap, summary.max_gap, summary.share_above_tolerance) == pytest.approx(
            (expected, expected, 1)
        )


def test_several_many_valued_and_continuous_protected_variables():
    text = "A = categorical([0.2, 0.3, 0.5]); B = normal(0, 1); X = A + B + normal(0, 1); Y = X"
    data = simulate(equations(text), 500)
    both = audit(x_itself, text, data, protected=["A", "B"], values={"B": [-1, 1]}).gaps["a"]
    np.testing.assert_allclose(
        both,
        np.maximum(data["A"] + data["B"] + 1, 3 - data["A"] - data["B"]).where(lambda g: g > 0),
    )
    result = audit(x_itself, text, data, protected="B")
    low, *deciles, high = result.values["a"]["B"]
    assert deciles == pytest.approx(scipy.stats.norm.ppf(np.arange(1, 10) / 10), abs=0.001)
    assert min(-low, high) > 3.7
    np.testing.assert_allclose(result.gaps["a"], np.maximum(data["B"] - low, high - data["B"]))


def test_one_group_in_the_data_is_still_compared_with_the_other():
    text = "A = 1 + bernoulli(0.5); X = 3 * A + normal(0, 1); Y = X"
    assert mean_gap(x_itself, text, table(A=[2], X=[0.0])) == pytest.approx(3)


def test_class_probabilities_move_by_total_variation_in_the_tables_own_spelling():
    data = hiring(400)
    model = fp.from_graph("sex -> hired", data)
    data = data.assign(sex=data["sex"].str.lower())
    classifier = make_pipeline(OneHotEncoder(), LogisticRegression()).fit(
        data[["sex"]], data["hired"]
    )
    expected = np.ptp(classifier.predict_proba(table(sex=["f", "m"]))[:, 0])
    result = fp.audit_fairness(classifier, [model], data, target="hired", protected="sex")
    assert result.summary["max_gap"].item() == pytest.approx(expected)
    assert {"prediction_yes", "prediction_yes_twin"} <= set(result.twins)
    assert mean_gap(lambda df: np.where(df["A"], "in", "out"), LINEAR) == 1


def test_an_expert_without_the_protected_variable_is_not_given_a_zero():
    experts = {"a": equations(LINEAR), "b": equations("X = normal(0, 1); Y = X")}
    summary = fp.audit_fairness(x_itself, experts, target="Y", protected="A").summary
    assert summary.loc["b", ["mean_gap", "max_gap", "share_above_tolerance"]].isna().all()
    assert summary.loc["b", "note"] == "does not model A"


def test_rows_can_be_skipped_aloud():
    text, people = (
        "A = bernoulli(0.5); X = A + uniform(0, 1); Y = X",
        table(A=[0, 1, 2], X=[0.5, 7, 1]),
    )
    with pytest.warns(fp.FairnessWarning, match="2 of 3 rows"):
        result = audit(x_itself, text, people, unrecoverable="skip")
    assert result.gaps["a"].tolist() == pytest.approx([1, np.nan, np.nan], nan_ok=True)
    assert result.summary["n_rows"].item() == 1


@pytest.mark.parametrize(
    ("predictor", "message"),
    [
        (LinearRegression(), "which columns"),
        (lambda df: 1.0, "for each row"),
        (lambda df: df["X"] * np.nan, "not finite"),
        (lambda df: df[["X", "W"]], "sum to 1"),
        ("model", "cannot predict"),
    ],
)
def test_bad_predictors(predictor, message):
    with pytest.raises(fp.FairPoolError, match=message):
        audit(predictor, LINEAR)


def test_a_dropping_pool_of_fitted_models_has_no_gap():
    assert hiring_pool("hired").audit(hiring(100)).summary["max_gap"].tolist() == [0, 0]


def test_a_projected_descendant_that_twins_cannot_move_is_said():
    data = hiring(100)
    model = fp.from_graph("sex -> hours -> pay; hours [latent]", data)
    with pytest.warns(fp.FairnessWarning, match="cannot change 'hours'.* It is latent"):
        fp.audit_fairness(lambda df: df["hours"], [model], data, target="pay", protected="sex")
