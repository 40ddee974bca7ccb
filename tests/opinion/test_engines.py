"""The default engine against the reference, closed forms, and gcm's traps."""

import copy
import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.stats
from dowhy import gcm
from hypothesis import given, settings
from hypothesis import strategies as st

import dowhy_fairpool as fp
from dowhy_fairpool.opinion.sampling import enumeration

from ..expected_warnings import NO_FAIR_FEATURE, expects
from ..illustrative import (
    SampledSum,
    by_hand,
    equations,
    hiring,
    hiring_pool,
    pool_of,
    random_equations,
    simulate,
    table,
)


def assert_engines_agree(pool, rows):
    ours = pool.predict_distribution(rows)
    reference = fp.FairPool(pool.experts, **pool.settings | {"engine": "gcm"}).predict_distribution(
        rows
    )
    error = np.hypot(ours.standard_error(), reference.standard_error())
    if pool.classes_:
        difference = (ours.probabilities() - reference.probabilities()).abs().max(axis=1)
        assert (difference <= 5 * error + 5 / pool.settings["n_samples"]).all()
    else:
        assert ((ours.mean() - reference.mean()).abs() <= 5 * error + 1e-9).all()
        # A Kolmogorov-Smirnov bound, which unlike the spread holds for heavy tails too.
        points = ours.quantile(np.linspace(0.05, 0.95, 10)).to_numpy().ravel() + 1e-9
        bound = 2.5 * np.sqrt(2 / pool.settings["n_samples"])
        np.testing.assert_allclose(ours.cdf(points), reference.cdf(points), rtol=0, atol=bound)


@pytest.mark.slow
@expects(NO_FAIR_FEATURE)
@given(st.integers(0, 10**6), st.booleans())
def test_engines_agree_on_random_equations(seed, labels):
    pool = pool_of(random_equations(seed, labels), n_samples=3000, missing="integrate")
    rows = simulate(pool.experts["a"], 3)
    assert_engines_agree(pool, rows.mask(np.random.default_rng(seed).random(rows.shape) < 0.4))


@pytest.mark.slow
@expects(NO_FAIR_FEATURE)
@given(st.integers(0, 10**6))
def test_shortcuts_for_the_mean_equal_the_mean_of_all_draws(seed):
    options = {"n_samples": 200, "missing": "integrate"}
    rows = simulate(equations(text := random_equations(seed)), 4)
    rows = rows.mask(np.random.default_rng(seed).random(rows.shape) < 0.4)
    with pytest.MonkeyPatch.context() as patch:
        # Enumeration is exact, and so differs from the draws by their error.
        patch.setattr(enumeration, "_MAX_LEAVES", 0)
        dist = pool_of(text, **options).predict_distribution(rows)
        draws = dist.quantile((np.arange(200) + 0.5) / 200)
    np.testing.assert_allclose(dist.mean(), draws.mean(axis=1), atol=1e-9)


@pytest.mark.slow
@expects(NO_FAIR_FEATURE)
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from(["drop", "adjust"]))
def test_engines_agree_on_random_fitted_models(seed, descendants):
    generator = np.random.default_rng(seed)
    order = ["sex", *map(str, generator.permutation(["city", "degree", "hours", "hired", "pay"]))]
    graph = nx.complete_graph(order, nx.DiGraph)
    graph.remove_edges_from(
        [
            (a, b)
            for a, b in graph.edges
            if order.index(a) > order.index(b) or generator.random() < 0.3
        ]
    )
    model = fp.from_graph(graph, data := hiring(300, seed))
    pool = fp.FairPool(
        [model], target=order[-1], protected="sex", descendants=descendants, n_samples=3000
    )
    assert_engines_agree(pool, data[:3])


@pytest.mark.parametrize("target", ["pay", "hired"])
def test_engines_agree_on_a_stock_model(target):
    model = gcm.StructuralCausalModel(
        nx.DiGraph(
            [("sex", "hours"), ("city", "age"), *((n, target) for n in ("hours", "age", "city"))]
        )
    )
    last = gcm.ClassifierFCM(gcm.ml.create_logistic_regression_classifier(max_iter=500))
    for node, mechanism in {
        "sex": gcm.EmpiricalDistribution(),
        "city": gcm.EmpiricalDistribution(),
        "age": gcm.DiscreteAdditiveNoiseModel(gcm.ml.create_linear_regressor()),
        "hours": gcm.AdditiveNoiseModel(gcm.ml.create_linear_regressor()),
        target: last
        if target == "hired"
        else gcm.AdditiveNoiseModel(gcm.ml.create_polynom_regressor()),
    }.items():
        model.set_causal_mechanism(node, mechanism)
    gcm.fit(model, data := hiring(400))
    rows = data[:3].assign(age=[30, np.nan, 50])
    for descendants in ("drop", "adjust"):
        options = {"missing": "integrate", "descendants": descendants, "n_samples": 3000}
        assert_engines_agree(fp.FairPool([model], target=target, protected="sex", **options), rows)
    with pytest.raises(fp.FairPoolError, match="Did you mean 'Oslo'"):
        fp.FairPool([model], target=target, protected="sex").predict(data[:1].assign(city="Olso"))


def test_a_small_discrete_background_is_summed_exactly():
    text = (
        "A = bernoulli(1/3); X = normal(0, 1); B = bernoulli(0.1 + A / 7); "
        "Y = bernoulli(sigmoid(X + B))"
    )
    dist = pool_of(text, n_samples=10).predict_distribution(table(X=[0.0]))
    chance = 0.1 + 1 / 21
    assert dist.probabilities()[1].item() == pytest.approx(
        chance / (1 + np.exp(-1)) + (1 - chance) / 2, abs=1e-14
    )
    assert dist.standard_error().item() == 0


@pytest.mark.slow
def test_the_standard_error_is_honest_and_below_plain_monte_carlos():
    model = equations("A = normal(0, 1); X = normal(0, 1); Y = X + A * normal(1, 1) + A^2")
    dists = [
        fp.FairPool(
            [model], target="Y", protected="A", n_samples=1000, random_state=seed
        ).predict_distribution(table(X=[0.0]))
        for seed in range(150)
    ]
    actual = np.sqrt(np.mean([(dist.mean().item() - 1) ** 2 for dist in dists]))
    assert np.sqrt(np.mean([d.standard_error().item() ** 2 for d in dists])) == pytest.approx(
        actual, rel=0.2
    )
    assert actual < np.sqrt(4 / 1000)


def summed_roots(root, last=None):
    linear = gcm.ml.create_linear_regressor_with_given_parameters([1, 1, 1])
    silent = gcm.ScipyDistribution(scipy.stats.norm, loc=0, scale=1e-9)
    roots = {name: copy.deepcopy(root) for name in "ABX"}
    return by_hand(["AY", "BY", "XY"], **roots, Y=last or gcm.AdditiveNoiseModel(linear, silent))


@pytest.mark.parametrize("engine", ["auto", "gcm"])
@pytest.mark.parametrize("kind", ["scipy", "mixture"])
def test_copied_and_grouped_roots_stay_independent_and_seeded(engine, kind):
    root = gcm.ScipyDistribution(scipy.stats.norm, loc=0, scale=1)
    if kind == "mixture":
        np.random.seed(0)
        root = gcm.BayesianGaussianMixtureDistribution()
        root.fit(np.random.choice([-1, 1], 300) + np.random.normal(0, 0.05, 300))
    pool = fp.FairPool([summed_roots(root)], target="Y", protected=["A", "B"], engine=engine)
    rows = table(X=[0.0, 1.0])
    assert pool.predict_distribution(rows).std().tolist() == pytest.approx([2**0.5] * 2, rel=0.04)
    assert pickle.loads(pickle.dumps(pool)).predict(rows).equals(pool.predict(rows))
    assert np.diff(pool.predict(rows)).item() == pytest.approx(1, abs=1e-12)


class KeepsAGenerator(SampledSum):
    def __init__(self):
        self.generator = np.random.default_rng()

    def noise(self, size):
        return self.generator.normal(size=size)


class IgnoresSeeds(SampledSum):
    def noise(self, size):
        return np.random.default_rng().normal(size=size)


def sampled_pool(last):
    root = gcm.ScipyDistribution(scipy.stats.norm, loc=1, scale=1)
    return fp.FairPool([summed_roots(root, last)], target="Y", protected=["A", "B"])


@pytest.mark.parametrize("last", [SampledSum(), KeepsAGenerator()])
def test_a_mechanism_that_can_only_be_sampled_is_served(last):
    scores = sampled_pool(last).predict(table(X=[0.0, 5.0]))
    assert scores[0] == pytest.approx(2, abs=0.08)
    assert scores[1] - scores[0] == pytest.approx(5, abs=1e-12)


def test_a_sampler_that_ignores_seeds_is_refused():
    with pytest.raises(fp.FairPoolError, match="ignores the seed"):
        sampled_pool(IgnoresSeeds()).predict(table(X=[0.0]))


def test_an_unfitted_or_altered_model_is_refused():
    model = hiring_pool().experts["one"]
    with pytest.raises(fp.FairPoolError, match=r"Expert 'e'.*not fitted"):
        fp.FairPool({"e": model.clone()}, target="pay", protected="sex")
    model.graph.add_edge("sex", "degree")
    with pytest.raises(fp.FairPoolError, match="'degree' is not fitted"):
        fp.FairPool({"e": model}, target="pay", protected="sex")
    with pytest.raises(fp.FairPoolError, match="not a gcm model"):
        fp.FairPool({"e": nx.DiGraph(["AY"])}, target="Y", protected="A")


@pytest.mark.slow
def test_a_long_chain_needs_no_recursion():
    chain = "; ".join(f"V{i + 1} = tanh(V{i}) + 0.001 * X" for i in range(1200))
    pool = pool_of(
        f"A = normal(0, 1); X = normal(0, 1); V0 = A; {chain}; Y = V1200 + X", n_samples=20
    )
    assert np.isfinite(pickle.loads(pickle.dumps(pool)).predict(table(X=[1.0]))).all()


def test_a_model_from_dowhys_own_equations_is_accepted():
    model = gcm.create_causal_model_from_equations(
        "A = bernoulli(p=0.5)\nX = norm(loc=0, scale=1)\nY = X + 2*A + norm(loc=0, scale=1)"
    )
    pool = fp.FairPool([model], target="Y", protected="A")
    assert pool.predict(table(X=[0, 1])).tolist() == pytest.approx([1, 2], abs=0.002)
