"""Recovering noise, and the twins that follow."""

import numpy as np
import pandas as pd
import pytest
from dowhy import gcm

import dowhy_fairpool as fp

from ..illustrative import LINEAR, audit, equations, mean_gap, pool_of, simulate, table, x_itself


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
        ("bernoulli(0.2 + 0.5 * A)", [0, 3], "Row 1.*'X'.*not known"),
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


def test_a_latent_resolving_variable_needs_its_column():
    text = "A = bernoulli(0.5); latent R = A + normal(0, 1); X = R + A; Y = X"
    people = table(A=[0], X=[1.0])
    assert mean_gap(x_itself, text, people.assign(R=1.0), resolving="R") == pytest.approx(1)
    with pytest.raises(fp.FairPoolError, match="column for 'R'"):
        audit(x_itself, text, people, resolving="R")
    with pytest.raises(fp.FairPoolError, match="column for 'R'"):
        pool_of(text, resolving="R", descendants="adjust").predict(people)


def test_the_luck_of_draws_that_a_heap_shares_is_small():
    """Most rows are at 0, and share their draws. In the simulator each has noise of their own."""
    generator = np.random.default_rng(0)
    a = generator.integers(0, 2, 4000)
    noise = generator.normal(size=4000) - 0.8
    rows = pd.DataFrame({"A": a, "X": np.maximum(noise + a / 2, 0), "Y": noise})
    true = np.abs(np.maximum(noise + (1 - a) / 2, 0) - rows.X).mean()
    experts = [fp.from_graph("A -> X -> Y", rows)]
    roles = {"target": "Y", "protected": "A", "n_draws": 4}
    people = rows[["A", "X"]]
    gaps = [
        fp.audit_fairness(lambda t: t.X, experts, people, random_state=seed, **roles).gaps.mean()
        for seed in range(12)
    ]
    assert np.mean(gaps) == pytest.approx(true, rel=0.15)
    assert np.std(gaps) < 0.05 * true
