"""The equation language."""

import math

import numpy as np
import pytest
import scipy.stats
from dowhy import gcm

import dowhy_fairpool as fp

from ..illustrative import equations, pool_of, simulate, table


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("2 * X ^ 2 + 1", 19),
        ("-X ** 2", -9),
        ("2 ^ X ^ 2", 512),
        ("2 ^ -X", 0.125),
        ("X - 1 - 1", 1),
        ("12 / X / 2", 2),
        ("7 // X + 7 % X", 3),
        ("1e-3 * X", 0.003),
        ("(X > 1) + (X > 2)", 2),
        ("1 < X < 3", 0),
        ("3 >= X", 1),
        ("X and 5", 1),
        ("not X > 5 and X != 2 or False", 1),
        ("1 if X < 0 else 2 if X < 5 else 3", 2),
        ("X / 10 == 0.1 + 0.2", 1),
        ("min(X, 0) + max(X, 4, 5) + clip(X, 0, 1)", 6),
        ("exp(log(X)) * sqrt(X * X)", 9),
        ("where(X == 3, pi, 0)", math.pi),
        ("sigmoid(X)", 1 / (1 + math.exp(-3))),
        ("X > 5 and log(X - 5) > 0", 0),
        ("(X +\n 1)", 4),
        (" + ".join(["X"] * 1000), 3000),
    ],
    ids=lambda value: str(value)[:30],
)
def test_expressions(expression, expected):
    assert simulate(equations(f"Y = {expression}; X ~ 3"), 2)["Y"].tolist() == pytest.approx(
        [expected] * 2
    )


@pytest.mark.parametrize(
    ("draw", "reference"),
    [
        ("normal(X, 2)", scipy.stats.norm(3, 2)),
        ("norm(loc=0, scale=X)", scipy.stats.norm(0, 3)),
        ("uniform(1, X)", scipy.stats.uniform(1, 2)),
        ("uniform(loc=1, scale=X)", scipy.stats.uniform(1, 3)),
        ("gamma(X, scale=2)", scipy.stats.gamma(3, scale=2)),
        ("beta(a=2, b=5)", scipy.stats.beta(2, 5)),
        ("poisson(X, loc=1)", scipy.stats.poisson(3, loc=1)),
        ("binom(5, X / 10)", scipy.stats.binom(5, 0.3)),
        ("categorical([1 - X / 10, X / 10])", scipy.stats.bernoulli(0.3)),
        ("X + normal(0, 3) - normal(0, 4)", scipy.stats.norm(3, 5)),
        ("normal(normal(X, 3), 4)", scipy.stats.norm(3, 5)),
    ],
)
def test_distributions_match_scipy(draw, reference):
    values = simulate(equations(f"X = 3; Y = {draw}"), 20_000)["Y"].to_numpy()
    points = reference.ppf([0.1, 0.3, 0.5, 0.7, 0.9])
    np.testing.assert_allclose(
        (values[:, None] <= points).mean(axis=0), reference.cdf(points), atol=0.015
    )


def test_a_variable_wins_over_a_function_or_keyword():
    model = equations(
        "beta = beta(2, 2); size = 1; exp = 2; class = 3; pi = 4; latent = 5; "
        "Y = beta + size + exp + class + pi + latent"
    )
    assert set(model.graph.pred["Y"]) == {"beta", "size", "exp", "class", "pi", "latent"}
    assert simulate(model, 20)["Y"].between(15, 16).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Y = Age + 1; age = 2", "Line 1, variable 'Y': 'Age' is not defined. Did you mean 'age'"),
        ("X = Y; Y = X", r"X → Y → X \(lines 1, 2\)"),
        ("X = 1; X = 2", "Line 2.*already defined on line 1"),
        ("X = 1; Y = __import__('os')", "Line 2, variable 'Y'.*not an allowed function"),
        ("X = 1; Y = X.real", "Line 2, variable 'Y'"),
        ("X = 1; Y = X[0]", "Line 2, variable 'Y'"),
        ("Y = lambda: 1", "Line 1"),
        ("Y = [i for i in x]", "Line 1"),
        ("X = 1; Y = X — 1", "Line 2: a long dash"),
        ("Y = 0,5", "decimals with a point"),
        ("hours-per-week = 1", "backticks"),
        ("Y = 9^9^9", "limit of 1.8e308"),
        ("Y = 1e999", "not finite"),
        ("Y = 1 / 0", "divisor"),
        ("Y = " + "(" * 500 + "1" + ")" * 500, "nested past the limit"),
        ("Y = " + "-" * 500 + "1", "nested past the limit"),
        ("Y = " + "1+" * 6000 + "1", "limit of 10,000 tokens"),
        ("Y = 1 #" + "x" * 1_000_000, "limit of 1,000,000 characters"),
        ("Y = normal(0, -1)", "Line 1, variable 'Y'.*sd ≥ 0"),
        ("Y = uniform(2, 1)", "low ≤ high"),
        ("Y = bernoulli(1.5)", "from 0 to 1"),
        ("Y = categorical([0.5, 0.6])", "sum to 1"),
        ("Y = beta(0, 1)", "possible values of a, b"),
        ("Y = norm(0, 1)", r"Write norm\(loc="),
        ("Y = poisson(1, scale=2)", "wrong arguments"),
        ("gamma = 1; Y = gamma(2)", "is a variable here"),
        ("S = categorical({'Female': 1}); Y = S == 'female'", "Did you mean 'Female'"),
        ("S = categorical({'F': 1}); Y = S + 1", "used as a number"),
        ("S = bernoulli(0.5); Y = S == 'F'", "only be compared with text"),
        ("S = bernoulli(0.5); Y = 'a' if S else 1", "One branch is text"),
        ("# nothing", "no equation"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(text, message):
    with pytest.raises(fp.FairPoolError, match=message):
        equations(text)


@pytest.mark.parametrize("engine", ["auto", "gcm"])
@pytest.mark.parametrize(
    ("target", "cause"),
    [
        ("A + normal(0, X)", "sd ≥ 0"),
        ("bernoulli(X)", "from 0 to 1"),
        ("poisson(X + A)", "possible values of mu"),
        ("log(X + A) > 0", "log needs"),
        ("'hi' if sqrt(X) > 0.2 else 'lo'", "sqrt needs"),
        ("exp(-1000 * X) + A", "not finite"),
    ],
)
def test_a_value_that_a_row_makes_impossible_is_traced(engine, target, cause):
    pool = pool_of(
        f"A = bernoulli(0.5); X = uniform(0, 1); Y = {target}", engine=engine, n_samples=50
    )
    with pytest.raises(fp.FairPoolError, match=f"Row 'bad': Expert 'a'.*'Y'.*{cause}"):
        pool.predict(table(X=[0.5, 0.5, -3.0]).set_axis(["one", "two", "bad"]))


def test_an_untaken_branch_may_be_undefined():
    pool = pool_of("A = bernoulli(0.5); X = normal(0, 1); Y = A + (log(X) * A if X > 0 else 0)")
    assert pool.predict(table(X=[-1, math.e])).tolist() == pytest.approx([0.5, 1])


def test_only_a_model_whose_noise_can_be_recovered_is_invertible(paper):
    assert isinstance(paper["alice"], gcm.InvertibleStructuralCausalModel)
    assert (
        type(equations("X = normal(0, 1); Y = abs(X + normal(0, 1))")) is gcm.StructuralCausalModel
    )
