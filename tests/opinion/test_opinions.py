"""Pooling operators and the pooled distribution, against closed forms."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import dowhy_fairpool as fp

from ..illustrative import pool_of, table


def closed_form(pooling, means, sds, weights):
    if pooling == "linear":
        mean = weights @ means
        return mean, np.sqrt(weights @ (sds**2 + (means - mean) ** 2))
    if pooling == "quantile":
        return weights @ means, weights @ sds
    precisions = (weights if pooling == "logarithmic" else 1) / sds**2
    return precisions @ means / precisions.sum(), precisions.sum() ** -0.5


@pytest.mark.parametrize("pooling", ["linear", "logarithmic", "multiplicative", "quantile"])
@pytest.mark.parametrize(
    ("means", "sds", "weights"),
    [
        ([0, 1], [1, 2], [0.3, 0.7]),
        ([0, 4], [1, 1], [0.5, 0.5]),
        ([0, 0.1, -1], [1, 0.05, 3], [0.9, 0.01, 0.09]),
    ],
)
def test_gaussian_experts(pooling, means, sds, weights):
    mean, sd = closed_form(pooling, *map(np.array, (means, sds, weights)))
    weights = None if pooling == "multiplicative" else dict(zip("abc", weights, strict=False))
    texts = [
        f"A = bernoulli(0.5); X = normal(0, 1); Y = X + normal({m}, {s})"
        for m, s in zip(means, sds, strict=True)
    ]
    generator = np.random.default_rng(0)
    samples = {
        n: generator.normal(m, s, 200_000) for n, m, s in zip("abc", means, sds, strict=False)
    }
    for dist in (
        pool_of(*texts, pooling=pooling, weights=weights).predict_distribution(table(X=[0.0])),
        fp.pool_opinions(samples, pooling=pooling, weights=weights),
    ):
        assert dist.mean().item() == pytest.approx(mean, abs=0.02 * sd)
        assert dist.std().item() == pytest.approx(sd, abs=0.02 * sd)
        assert dist.cdf(dist.quantile(0.3).item()).item() == pytest.approx(0.3, abs=1e-3)
        assert 0 < dist.standard_error().item() < 0.02 * sd


@pytest.mark.parametrize(
    ("first", "second", "product"),
    [
        ("gamma(3)", "gamma(5, scale=2)", scipy.stats.gamma(7, scale=2 / 3)),
        ("beta(2, 5)", "beta(4, 2)", scipy.stats.beta(5, 6)),
        ("uniform(0, 2)", "uniform(1, 4)", scipy.stats.uniform(1, 1)),
        ("expon()", "expon(scale=0.5)", scipy.stats.expon(scale=1 / 3)),
    ],
)
def test_products_of_other_shapes(first, second, product):
    texts = [f"A = bernoulli(0.5); X = normal(0, 1); Y = X + {draw}" for draw in (first, second)]
    dist = pool_of(*texts, pooling="multiplicative").predict_distribution(table(X=[0.0]))
    assert dist.mean().item() == pytest.approx(product.mean(), abs=0.02 * product.std())
    assert dist.std().item() == pytest.approx(product.std(), rel=0.02)


def test_a_product_keeps_two_modes():
    generator = np.random.default_rng(0)
    twin_peaks = generator.choice([-2, 2], 20_000) + generator.normal(0, 0.2, 20_000)
    dist = fp.pool_opinions([twin_peaks, generator.normal(0, 3, 20_000)], pooling="multiplicative")
    assert np.diff(dist.cdf([-3, -1, 1, 3]).iloc[0]) == pytest.approx([0.5, 0, 0.5], abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pooling", "weights", "yes"),
    [
        ("linear", {"a": 3, "b": 1}, 0.75 * 0.8 + 0.25 * 0.4),
        ("logarithmic", {"a": 3, "b": 1}, 1 / (1 + 0.25**0.75 * 1.5**0.25)),
        ("multiplicative", None, 0.32 / 0.44),
        (lambda chances, weights: chances.min(axis=0), None, 0.4 / 0.6),
    ],
)
def test_labels_are_pooled_exactly(pooling, weights, yes):
    start = "A = bernoulli(0.5); X = uniform(0, 1); Y = categorical"
    texts = start + "({'yes': X, 'no': 1 - X})", start + "({'No': 1 - X / 2, 'Yes': X / 2})"
    for dist in (
        pool_of(*texts, pooling=pooling, weights=weights).predict_distribution(table(X=[0.8])),
        fp.pool_opinions(
            {"a": ["yes"] * 4 + ["no"], "b": {"no": 0.6, "yes": 0.4}},
            pooling=pooling,
            weights=weights,
        ),
    ):
        assert dist.probabilities().iloc[0].to_dict() == pytest.approx(
            {"no": 1 - yes, "yes": yes}, abs=1e-12
        )
        assert dist.mode().item() == "yes"
        assert (dist.sample(4000) == "yes").mean(axis=1).item() == pytest.approx(yes, abs=0.03)
        assert dist.standard_error().item() >= 0


def test_discrete_numbers_are_multiplied_value_by_value():
    dist = fp.pool_opinions([[0, 1, 1, 2] * 10, [1, 2, 3, 3] * 10], pooling="multiplicative")
    assert dist.cdf([0.5, 1, 1.5, 2]).iloc[0].tolist() == pytest.approx([0, 2 / 3, 2 / 3, 1])
    assert dist.quantile([0, 0.5, 1]).iloc[0].tolist() == [1, 1, 2]


def test_an_own_operator_on_densities():
    generator = np.random.default_rng(0)
    samples = [generator.normal(0, 1, 50_000), generator.normal(10, 1, 50_000)]
    dist = fp.pool_opinions(
        samples, pooling=lambda densities, weights: weights @ densities, weights=[1, 3]
    )
    assert (dist.mean().item(), dist.cdf(5).item()) == pytest.approx((7.5, 0.25), abs=0.02)


NORMAL = np.random.default_rng(0).normal(size=5000)


@pytest.mark.parametrize("pooling", ["logarithmic", "multiplicative"])
@pytest.mark.parametrize(
    "opinions",
    [
        [NORMAL, NORMAL + 20],
        [np.concatenate([NORMAL - 30, NORMAL + 30]), NORMAL],
        [[0, 2] * 20, [1, 3] * 20],
        [[1.0], [2.0]],
        [{"x": 1, "y": 0}, {"x": 0, "y": 1}],
    ],
)
def test_no_overlap_suggests_the_linear_pool(pooling, opinions):
    with pytest.raises(fp.FairPoolError, match=r"do not overlap.*linear"):
        fp.pool_opinions(opinions, pooling=pooling)


@given(
    st.lists(st.lists(st.integers(-5, 5), min_size=1, max_size=8), min_size=1, max_size=4),
    st.floats(0, 1),
)
def test_mixture_quantiles_equal_numpys(samples, level):
    weights = np.concatenate([np.full(len(each), 1 / len(each)) for each in samples])
    low, high = np.quantile(
        np.concatenate(samples),
        np.clip([level - 1e-9, level], 0, 1),
        weights=weights,
        method="inverted_cdf",
    )
    assert fp.pool_opinions(samples).quantile(level).item() in (low, high)


def test_quantile_pooling_of_unequal_samples_keeps_the_mean():
    assert fp.pool_opinions([[0, 3, 9], [1, 2, 3, 4]], pooling="quantile").mean().item() == 3.25


def test_disagreement_is_the_share_between_experts():
    start = "A = bernoulli(0.5); X = normal(0, 1); Y = normal(0, 1) + "
    dist = pool_of(start + "X", start + "-X").predict_distribution(table(X=[0.0, 1.0, 3.0]))
    assert dist.disagreement().tolist() == pytest.approx([0, 0.5, 0.9], abs=1e-3)
    assert fp.pool_opinions([["x"], ["y"]]).disagreement().item() == pytest.approx(1)
    assert fp.pool_opinions([["x", "y"], ["y", "x"]]).disagreement().item() == pytest.approx(
        0, abs=1e-12
    )
    assert fp.pool_opinions([[2.0], [2.0]]).disagreement().item() == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: fp.pool_opinions([[1], [2]], pooling="multiplicative", weights=[1, 2]),
            "no weights",
        ),
        (lambda: fp.pool_opinions([["x"]], pooling="quantile"), "numeric target"),
        (lambda: fp.pool_opinions([["x"], [1.5]]), "one kind"),
        (lambda: fp.pool_opinions({"a": [1, np.nan]}), "Expert 'a'.*missing"),
        (lambda: fp.pool_opinions([[]]), "non-empty"),
        (lambda: fp.pool_opinions([{"x": 0.5}]), "sum to 1"),
        (lambda: fp.pool_opinions([["x", "y"]], pooling=lambda p, w: p), "one number for each"),
        (lambda: fp.pool_opinions([["x", "y"]], pooling=lambda p, w: -p[0]), "negative"),
        (lambda: fp.pool_opinions([NORMAL.clip(0), NORMAL], pooling="logarithmic"), "no density"),
        (lambda: fp.pool_opinions([[1]]).quantile(1.5), "from 0 to 1"),
        (lambda: fp.pool_opinions([[1]]).interval(90), "from 0 to 1"),
        (lambda: fp.pool_opinions([[1]]).probabilities(), "numeric"),
        (lambda: fp.pool_opinions([["x"]]).mean(), "text labels"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(fp.FairPoolError, match=message):
        call()


@pytest.mark.parametrize("pooling", ["linear", "logarithmic", "quantile"])
def test_shared_noise_that_is_not_finite_is_refused(pooling):
    text = "A = normal(0, 1); X = normal(0, 1); Y = X + log(A)"
    with pytest.raises(fp.FairPoolError, match=r"Row 0.*'Y'.*log needs"):
        pool_of(text, text, pooling=pooling).predict(table(X=[1.0]))
