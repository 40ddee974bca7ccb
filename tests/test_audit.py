"""Twins, the audit, and adjusting descendants."""

import numpy as np
import pytest
import scipy.stats
from dowhy import gcm
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import dowhy_fairpool as fp

from .models import equations, hiring, hiring_pool, lenient, pool_of, simulate, table

LINEAR = (
    "A = bernoulli(0.5); Z = normal(0, 1); X = 2 * A + Z + normal(0, 1); "
    "W = 3 * X - A + normal(0, 1); Y = W + Z + normal(0, 1)"
)


def audit(predictor, text, data=None, **options):
    return fp.audit_fairness(
        predictor, {"a": equations(text)}, data, **{"target": "Y", "protected": "A"} | options
    )


def mean_gap(*arguments, **options):
    return audit(*arguments, **options).summary["mean_gap"].item()


def x_itself(people):
    return people["X"]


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


@pytest.mark.parametrize("fitted", [False, True])
def test_twins_equal_stock_counterfactuals(fitted):
    model = equations(LINEAR)
    data = simulate(model, 200)
    model = fp.from_graph(model.graph, data) if fitted else model
    twins = fp.audit_fairness(x_itself, [model], data, target="Y", protected="A").twins
    stock = gcm.counterfactual_samples(model, {"A": lambda a: 1 - a}, observed_data=data)
    assert twins["row"].tolist() == list(range(200))
    np.testing.assert_allclose(twins[[f"{name}_twin" for name in stock]], stock, atol=1e-9)
    np.testing.assert_allclose(
        twins[["X", "prediction", "prediction_twin"]], np.c_[data["X"], data["X"], stock["X"]]
    )


@pytest.mark.parametrize(
    "form",
    [
        "exp(A + normal(0, 1))",
        "normal(A, 1 + A)",
        "(1 + A) * gamma(2 + A)",
        "1 / (A + uniform(1, 2))",
        "(A + normal(0, 1)) ^ 3",
        "2 ^ (A - beta(2, 2))",
        "normal(0, 1) if A else uniform(2, 3)",
        "A + normal(0, 1) + uniform(0, 1)",
        "U * (1 + A); latent U = normal(1, 1)",
        "A + 2 * U + normal(0, 1); latent U = A + normal(0, 1)",
        "U + A + normal(0, 1); latent U = normal(0, 1); V = U + normal(0, 1)",
        "U * U + A * U; latent U = categorical([0.2, 0.3, 0.5])",
        "poisson(2 + 3 * A)",
        "bernoulli(0.2 + 0.5 * A)",
        "A + normal(0, 1) > 0.5",
        "1 if not 0.5 >= A + normal(0, 1) else 7",
        "max(0, A + normal(0, 1))",
        "clip(round(3 * A + normal(0, 2)), 0, 4)",
        "U if A else 0; latent U = poisson(2)",
    ],
)
def test_recovered_noise_gives_the_gap_that_the_true_noise_gives(form):
    text = f"A = bernoulli(0.5); X = {form}; Y = X + 0.5"
    data = simulate(equations(text), 4000).drop(columns=["U", "Y"], errors="ignore")
    assert mean_gap(x_itself, text, data) == pytest.approx(
        mean_gap(x_itself, text, n_people=20_000), rel=0.05
    )


def test_a_labels_noise_is_drawn_from_its_posterior():
    text = "A = bernoulli(0.5); X = bernoulli(0.2 + 0.5 * A); Y = X"
    people = table(A=[0, 0, 1, 1], X=[0, 1, 0, 1])
    expected = [0.5 / 0.8, 0, 0, 0.5 / 0.7]
    np.testing.assert_allclose(
        audit(x_itself, text, people, n_draws=1000).gaps["a"], expected, atol=2e-3
    )
    fitted = fp.from_graph("A -> X -> Y", simulate(equations(text), 20_000))
    result = fp.audit_fairness(
        x_itself, {"a": fitted}, people, target="Y", protected="A", n_draws=1000
    )
    np.testing.assert_allclose(result.gaps["a"], expected, atol=0.02)
    np.testing.assert_allclose(result.twins.groupby("row")["weight"].sum(), 1)


def test_several_many_valued_and_continuous_protected_variables():
    text = "A = categorical([0.2, 0.3, 0.5]); B = normal(0, 1); X = A + B + normal(0, 1); Y = X"
    data = simulate(equations(text), 500)
    both = audit(x_itself, text, data, protected=["A", "B"], values={"B": [-1, 1]}).gaps["a"]
    np.testing.assert_allclose(
        both,
        np.maximum(data["A"] + data["B"] + 1, 3 - data["A"] - data["B"]).where(lambda g: g > 0),
    )
    low, high = data["B"].quantile([0.1, 0.9])
    deciles = audit(x_itself, text, data, protected="B").gaps["a"]
    np.testing.assert_allclose(deciles, np.maximum(data["B"] - low, high - data["B"]))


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


@pytest.mark.parametrize("data", [None, simulate(equations(LINEAR), 20)])
def test_twins_keep_resolving_variables(data):
    assert mean_gap(lambda df: df["W"], LINEAR, data, resolving="X") == pytest.approx(1)


@pytest.mark.parametrize(
    ("form", "values", "message"),
    [
        ("A + uniform(0, 1)", [0.5, 7], "Row 1: Expert 'a'.*'X' is impossible"),
        ("2 * A", [0, 1], "Row 1.*'X' is impossible"),
        ("poisson(1 + A)", [1, 1.5], "Row 1.*'X' is impossible"),
        ("bernoulli(A)", [0, 0], "Row 1.*'X' is impossible"),
        ("A + normal(0, 1)", [0, None], "Row 1.*'X'.*missing"),
        ("abs(A + normal(0, 1))", [1, 1], "Row 0.*noise of 'X' cannot be recovered"),
        ("U * (1 + A); latent U = normal(0, 1); V = U", [1, 1], "latent 'U' a column"),
    ],
)
def test_what_cannot_be_recovered_names_node_and_row(form, values, message):
    with pytest.raises(fp.FairPoolError, match=message):
        audit(
            lambda df: df["A"],
            f"A = bernoulli(0.5); X = {form}; Y = X",
            table(A=[0, 1], X=values, V=1),
        )


def test_rows_can_be_skipped_aloud():
    text, people = (
        "A = bernoulli(0.5); X = A + uniform(0, 1); Y = X",
        table(A=[0, 1, None], X=[0.5, 7, 1]),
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


@given(st.floats(-3, 3), st.floats(-3, 3), st.sampled_from([0, 1]))
def test_adjusting_matches_the_closed_form(w, z, a):
    pool = pool_of(LINEAR, descendants="adjust", n_samples=400)
    score = pool.predict(table(A=[a], Z=z, X=0.3, W=w, Y="never read")).item()
    assert score == pytest.approx(w + z + 5 * (0.5 - a), abs=0.02)


def test_adjusting_has_no_gap_in_its_own_world_only():
    pool, other = pool_of(LINEAR, descendants="adjust"), LINEAR.replace("2 * A", "1 * A")
    assert pool.audit().summary["max_gap"].item() < 1e-9
    assert mean_gap(pool, other) == pytest.approx(3)


def test_adjusting_averages_over_a_loose_noise():
    pool = pool_of(
        "A = bernoulli(0.5); X = A + normal(0, 1) > 0; Y = 10 * X + 0.5", descendants="adjust"
    )
    flips = (scipy.stats.norm.cdf(0) - scipy.stats.norm.cdf(-1)) / 0.5
    assert pool.predict(table(A=[0, 0], X=[0, 1])).tolist() == pytest.approx(
        [0.5 + 5 * flips, 10.5], abs=0.15
    )


def test_adjusting_never_holds_the_protected_variables_own_noise(paper):
    people = simulate(paper["alice"], 50)
    pool = fp.FairPool({"alice": paper["alice"]}, target="Y", protected="Gnd", descendants="adjust")
    assert "U_gnd" not in pool.features
    expected = people["U_job"] + people["Age"] / 100 + 1 + people["Cvr"] + people["U_mrk"]
    expected += np.where(people["U_dpt"] == 0, 0.1, people["U_dpt"] / 20)
    np.testing.assert_allclose(pool.predict(people), expected, atol=0.01)


def test_adjusting_refuses_a_latent_that_it_would_have_to_guess():
    pool = pool_of(
        "A = bernoulli(0.5); latent U = normal(0, 1); X = A + U; Y = X + U", descendants="adjust"
    )
    with pytest.raises(fp.FairPoolError, match="'U' also causes the target"):
        pool.predict(table(A=[0], X=[1.0]))


@lenient
def test_adjusting_draws_the_noise_that_a_gap_hides():
    pool = pool_of(
        "A = bernoulli(0.5); X = 2 * A + normal(0, 1); Y = X",
        descendants="adjust",
        missing="integrate",
    )
    assert pool.predict(table(A=[1, None, 1], X=[5, 5, None])).tolist() == pytest.approx(
        [4, 1, 1], abs=0.01
    )


def test_a_dropping_pool_of_fitted_models_has_no_gap():
    assert hiring_pool("hired").audit(hiring(100)).summary["max_gap"].tolist() == [0, 0]


def test_a_latent_resolving_variable_needs_its_column():
    text = "A = bernoulli(0.5); latent R = A + normal(0, 1); X = R + A; Y = X"
    people = table(A=[0], X=[1.0])
    assert mean_gap(x_itself, text, people.assign(R=1.0), resolving="R") == pytest.approx(1)
    with pytest.raises(fp.FairPoolError, match="column for 'R'"):
        audit(x_itself, text, people, resolving="R")
    with pytest.raises(fp.FairPoolError, match="column for 'R'"):
        pool_of(text, resolving="R", descendants="adjust").predict(people)


def test_a_projected_descendant_that_twins_cannot_move_is_said():
    data = hiring(100)
    model = fp.from_graph("sex -> hours -> pay; hours [latent]", data)
    with pytest.warns(fp.FairnessWarning, match="latent hours descends"):
        fp.audit_fairness(lambda df: df["hours"], [model], data, target="pay", protected="sex")
