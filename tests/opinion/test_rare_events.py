"""Events that the draws miss, stock distributions, and the paths for large or gappy backgrounds."""

import numpy as np
import pytest
import scipy.stats
from dowhy import gcm

import dowhy_fairpool as fp
from dowhy_fairpool.opinion.sampling import engine, enumeration, sampler

from ..illustrative import by_hand, hiring, pool_of, table

START = "A = bernoulli(0.5); X = normal(0, 1); "
ROW = table(X=[1.3])
RARE, LIKELY = START + "Y = 1 - 4 * X + normal(0, 1) > 0", START + "Y = bernoulli(0.903 + 0 * X)"
SAMPLED = RARE.replace("normal(0, 1) >", "normal(0, 0.6) + normal(0, 0.8) * (1 + 0 * X) - 1 >")


def test_a_threshold_has_its_exact_probability():
    assert pool_of(RARE).predict_proba(ROW)[1].item() == pytest.approx(scipy.stats.norm.cdf(-4.2))
    pool = pool_of(RARE, LIKELY, pooling="logarithmic", weights={"a": 0.01, "b": 0.99})
    assert pool.predict_proba(ROW)[1].item() == pytest.approx(0.891, abs=0.001)


def test_a_sampled_zero_is_not_called_exact():
    dist = pool_of(SAMPLED).predict_distribution(ROW)
    assert dist.probabilities()[1].item() == 0
    assert dist.standard_error().item() == pytest.approx(1e-4)
    with pytest.warns(fp.FairnessWarning, match="No draw gave the label 1 .*for 'a'"):
        pool_of(SAMPLED, LIKELY, pooling="logarithmic").predict_proba(ROW)


@pytest.mark.parametrize(
    "other", ["A", "W; W = A + normal(0, 1)", "tanh(X * W) + 0.5; latent W = normal(0, 1)"]
)
def test_a_rare_value_in_the_background_is_summed_exactly(other):
    text = START + f"latent F = bernoulli(0.00001); Y = X + 1000000 * F + normal(0, 1) + {other}"
    dist = pool_of(text).predict_distribution(ROW)
    assert dist.mean().item() == pytest.approx(11.8, abs=0.01)
    assert dist.standard_error().item() < 0.01


@pytest.mark.parametrize(
    "noise", ["1000000 * bernoulli(0.00001) + normal(0, 1)", "cauchy()", "lognorm(3)"]
)
def test_tails_that_make_the_error_unreliable_are_said(noise):
    with pytest.warns(fp.FairnessWarning, match="standard error is unreliable"):
        pool_of(START + f"Y = X + A + {noise}").predict_distribution(ROW).standard_error()


@pytest.mark.parametrize(
    ("family", "parameters"),
    [
        ("vonmises", {"kappa": 2, "loc": 3}),
        ("norm", {"loc": 1, "scale": 0}),
        ("exponnorm", {"K": 2}),
    ],
)
def test_stock_noise_is_what_gcm_draws(family, parameters):
    noise = gcm.ScipyDistribution(getattr(scipy.stats, family), **parameters)
    coin = gcm.ScipyDistribution(scipy.stats.bernoulli, p=0.5)
    line = gcm.ml.create_linear_regressor_with_given_parameters([1, 1])
    model = by_hand(["AY", "XY"], A=coin, X=coin, Y=gcm.AdditiveNoiseModel(line, noise))
    np.random.seed(0)
    stock = gcm.interventional_samples(model, {"X": lambda _: 0}, num_samples_to_draw=50_000)["Y"]
    score = fp.FairPool([model], target="Y", protected="A").predict(table(X=[0])).item()
    assert score == pytest.approx(stock.mean(), abs=0.1)


@pytest.mark.parametrize("target", ["pay", "hired"])
def test_one_plan_for_all_gaps_equals_a_plan_for_each(target, monkeypatch):
    generator, data = np.random.default_rng(0), hiring(600)
    data["other"] = generator.normal(size=600)
    model = fp.from_graph(f"sex -> degree; age, hours, other, city, degree -> {target}", data)
    rows = data[:40].mask(generator.random((40, data.shape[1])) < 0.3)

    def scores():
        pool = fp.FairPool([model], target=target, protected="sex", missing="integrate")
        return pool.predict_experts(rows)

    together = scores()
    monkeypatch.setattr(sampler.Sampler, "_missing_cells_engine", lambda *_: None)
    np.testing.assert_allclose(together, scores(), atol=0.003)


@pytest.mark.parametrize("has_labels", [False, True])
def test_one_plan_fills_a_wide_tables_mediators_as_a_plan_for_each(has_labels, monkeypatch):
    generator, names = np.random.default_rng(0), [f"x{i}" for i in range(22)]
    data = table(A=generator.integers(0, 2, 900), **{n: generator.normal(size=900) for n in names})
    data["x0"] += 2 * data["A"]
    data["x1"] += data["x0"] + data["x2"]
    outcome = data[names].sum(axis=1) / 3 + generator.logistic(size=900)
    graph = f"A -> x0; x0, x2 -> x1; {', '.join(names)} -> Y"
    model = fp.from_graph(graph, data.assign(Y=outcome > 1 if has_labels else outcome))
    rows = data[:40].mask(generator.random((40, data.shape[1])) < 0.2)
    plans = []
    plan = sampler.Sampler._plan
    monkeypatch.setattr(sampler.Sampler, "_plan", lambda *x: plans.append(0) or plan(*x))

    together = fp.predict_unconstrained([model], rows, target="Y", missing="integrate")
    assert len(plans) < 20
    monkeypatch.setattr(sampler.Sampler, "_missing_cells_engine", lambda *_: None)
    apart = fp.predict_unconstrained([model], rows, target="Y", missing="integrate")
    np.testing.assert_allclose(together, apart, atol=0.003)


@pytest.fixture(scope="module")
def wide_background():
    """Four mediators with 7,000 cases between them, and a label that follows from all."""
    generator, size = np.random.default_rng(0), 4000
    data = table(A=generator.integers(0, 2, size), C=generator.normal(size=size))
    data["N"] = generator.poisson(np.exp(1.5 + data["A"] / 2 + data["C"] / 5))
    for name, n_labels in (("P", 6), ("Q", 7), ("R", 8)):
        slopes = generator.normal(size=(2, n_labels))
        logits = np.c_[data["A"], data["C"] * data["N"] / 8] @ slopes + generator.gumbel(
            size=(size, n_labels)
        )
        data[name] = [f"{name}{code}" for code in logits.argmax(axis=1)]
    data["Y"] = (
        data["N"] / 3
        + (data["P"] < "P3")
        - (data["Q"] < "Q2")
        + data["C"]
        + generator.logistic(size=size)
        > 2
    )
    return fp.from_graph("A, C -> N; A, C, N -> P, Q, R; C, N, P, Q, R -> Y", data), data[:20]


def test_tables_give_what_the_plain_path_gives(wide_background, monkeypatch):
    model, rows = wide_background

    def summary():
        dist = fp.FairPool([model], target="Y", protected="A").predict_distribution(rows)
        return np.c_[dist.probabilities(), dist.standard_error()]

    tabulated = summary()
    monkeypatch.setattr(engine, "can_tabulate", lambda _: False)
    np.testing.assert_allclose(tabulated, summary(), rtol=0, atol=1e-12)
    assert not np.array_equal(tabulated, summary())


def test_a_thinned_tree_is_close_to_the_whole_one_and_blind_to_other_rows(
    wide_background, monkeypatch
):
    model, rows = wide_background

    def pool():
        return fp.FairPool([model], target="Y", protected="A", descendants="adjust")

    monkeypatch.setattr(enumeration, "_MAX_LEAVES", 10)
    thinned = pool().predict_distribution(rows)
    alone = [pool().predict_proba(rows[i : i + 1]).iloc[0, 1] for i in range(5)]
    np.testing.assert_allclose(alone, thinned.probabilities().iloc[:5, 1], rtol=0, atol=1e-12)
    monkeypatch.setattr(enumeration, "_MAX_LEAVES", 10**6)
    errors = (thinned.probabilities() - pool().predict_proba(rows)).iloc[:, 1]
    assert 0 < (errors**2).mean() ** 0.5 < min(0.001, 1.5 * thinned.standard_error().mean())


@pytest.mark.parametrize("most_leaves", [10, 10**6], ids=["thinned", "whole"])
def test_a_tree_that_grows_too_large_gives_the_same_scores_in_parts(
    wide_background, monkeypatch, most_leaves
):
    model, rows = wide_background

    def scores():
        pool = fp.FairPool([model], target="Y", protected="A", descendants="adjust")
        return pool.predict_proba(rows)

    monkeypatch.setattr(enumeration, "_MAX_LEAVES", most_leaves)
    at_once = scores()
    too_large, mean = [], enumeration.Enumeration._mean

    def noting_failures(self, tree, bounds, run):
        try:
            return mean(self, tree, bounds, run)
        except enumeration._TooManyCases:
            too_large.append(tree.sizes[0])
            raise

    monkeypatch.setattr(enumeration.Enumeration, "_mean", noting_failures)
    monkeypatch.setattr(enumeration, "_MAX_AT_ONCE", 500)
    np.testing.assert_allclose(scores(), at_once, rtol=0, atol=1e-12)
    # So many rows as proved too many are not tried again for every part.
    assert len(set(too_large)) == len(too_large) > 1
