"""A new family of mechanisms needs one file and one line, and a family's answers agree."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from dowhy import gcm
from dowhy.gcm.ml.regression import LinearRegressionWithFixedParameter
from scipy.special import ndtr

import dowhy_fairpool as fp
from dowhy_fairpool.models import refitting, registry
from dowhy_fairpool.models.expert import Expert
from dowhy_fairpool.models.gcm_bridge import assemble, repaired_variables
from dowhy_fairpool.models.thresholds import FittingThresholds
from dowhy_fairpool.tables.domains import NUMERIC, Domain

from ..expected_warnings import NO_FAIR_FEATURE, expects
from ..illustrative import by_hand, equations, table
from ..storage.samples import training_rows
from .new_families import Cauchy, Shifted, Waiting

ROLES = {"target": "Y", "protected": "A"}
ROWS = table(A=[0, 1, 1], C=[-1.0, 0.0, 2.0], X=[0.5, 1.0, 6.0])


@pytest.fixture(autouse=True)
def _new_families():
    lists = [registry.FAMILIES, registry.PARTS_BY_NAME, registry.PARTS_BY_TYPE]
    before = [each.copy() for each in lists]
    registry.register(Waiting)
    registry.register(Shifted)
    yield
    registry.FAMILIES[:] = before[0]
    for parts, own in zip(lists[1:], before[1:], strict=True):
        parts.clear()
        parts.update(own)


def with_mechanism(model, node, mechanism):
    mechanisms = {name: model.causal_mechanism(name) for name in model.graph}
    return assemble(model.graph, mechanisms | {node: mechanism})


def shifted(model, node, shift):
    return with_mechanism(model, node, Shifted(Expert("a", model).mechanisms[node], shift))


@pytest.fixture
def waiting():
    model = equations("A = bernoulli(0.25); C = normal(0, 1); X = A + C; Y = 2 * X + C")
    return with_mechanism(model, "X", Waiting([Domain((0, 1)), NUMERIC], [0.7, 0.3]))


@pytest.fixture(scope="module")
def fitted():
    rows = training_rows()
    rows["S"] = rows["C"] + np.random.default_rng(1).normal(size=len(rows))
    return fp.from_graph("A, C -> X; A -> N, L, O; C -> S; X, N, O -> Y, Z", rows)


@pytest.mark.parametrize("engine", ["auto", "gcm"])
def test_a_new_family_is_scored(waiting, engine):
    pool = fp.FairPool([waiting], engine=engine, n_samples=40_000, **ROLES)
    mean_wait = (0.75 + 0.25 * np.exp(0.7)) * np.exp(0.3 * ROWS["C"])
    np.testing.assert_allclose(pool.predict(ROWS), 2 * mean_wait + ROWS["C"], atol=0.08)


@pytest.mark.parametrize("engine", ["auto", "gcm"])
def test_a_new_family_is_adjusted(waiting, engine):
    pool = fp.FairPool([waiting], engine=engine, descendants="adjust", n_samples=40_000, **ROLES)
    mean_wait = (0.75 + 0.25 * np.exp(0.7)) * ROWS["X"] / np.exp(0.7 * ROWS["A"])
    np.testing.assert_allclose(pool.predict(ROWS), 2 * mean_wait + ROWS["C"], atol=0.05)


def test_a_new_family_has_twins(waiting):
    audit = fp.audit_fairness(lambda people: people["X"], [waiting], ROWS, **ROLES)
    expected = ROWS["X"] * np.exp(0.7 * (1 - 2 * ROWS["A"]))
    np.testing.assert_allclose(audit.twins["X_twin"], expected)
    with pytest.raises(fp.FairPoolError, match="'X' is impossible"):
        fp.audit_fairness(lambda people: people["X"], [waiting], ROWS.assign(X=-1.0), **ROLES)


def test_a_new_family_has_simulated_twins(waiting):
    audit = fp.audit_fairness(lambda people: np.log(people["X"]), [waiting], n_people=50, **ROLES)
    assert audit.summary["mean_gap"].item() == pytest.approx(0.7)


def test_a_new_family_is_repaired_and_described(waiting):
    line = fp.describe_model(waiting).loc["X"]
    assert line.to_dict() == {"kind": "waiting time", "terms": "A + C", "spread": "", "shape": ""}
    repaired = fp.apply_policy(waiting, fp.Policy(treat_as={"X": {"A": 0}}))
    assert fp.describe_model(repaired).loc["X", "kind"] == "waiting time, repaired by a policy"
    pool = fp.FairPool([repaired], target="X", protected="A")
    np.testing.assert_allclose(pool.predict(ROWS), np.exp(0.3 * ROWS["C"]))


def test_a_new_family_is_saved_and_loaded(waiting, tmp_path):
    pool = fp.FairPool([waiting], descendants="adjust", n_samples=100, **ROLES)
    loaded = fp.load_pool(pool.save(tmp_path / "pool"))
    assert loaded.fingerprint == pool.fingerprint
    assert loaded.predict(ROWS).equals(pool.predict(ROWS))
    (model,) = loaded.experts.values()
    assert model.causal_mechanism("X").mechanism.weights == (0.7, 0.3)


def test_two_families_cannot_share_a_stored_name():
    with pytest.raises(ValueError, match="waiting time"):
        registry.register(Waiting)


@expects(NO_FAIR_FEATURE)
def test_a_wrapper_shifts_a_labels_noise(tmp_path):
    model = equations("A = bernoulli(0.5); X = 1 if A + normal(0, 1) > 0.5 else 0; Y = 1.0 * X")
    model = shifted(model, "X", 0.8)
    assert fp.describe_model(model).loc["X", "kind"] == "equation, shifted"
    rates = ndtr(np.array([0, 1]) - 0.5 + 0.8)

    pool = fp.FairPool([model], **ROLES)
    loaded = fp.load_pool(pool.save(tmp_path / "pool"))
    assert loaded.fingerprint == pool.fingerprint
    assert loaded.predict(ROWS).iloc[0] == pytest.approx(rates.mean(), abs=0.01)

    # Of those who have X = 1 under A = 1, the share that keeps it under A = 0 is the rates' ratio.
    audit = fp.audit_fairness(
        lambda people: 1.0 * people["X"], [model], table(A=[1], X=[1]), **ROLES
    )
    assert audit.summary["mean_gap"].item() == pytest.approx(1 - rates[0] / rates[1], abs=0.01)


def test_a_wrapper_hides_neither_a_repair_nor_a_fit(waiting, fitted):
    repaired = fp.apply_policy(waiting, fp.Policy(treat_as={"X": {"A": 0}}))
    assert repaired_variables(shifted(repaired, "X", 1.0)) == ["X"]
    assert shifted(waiting, "X", 1.0).causal_mechanism("X").is_given
    assert not shifted(fitted, "X", 1.0).causal_mechanism("X").is_given


def stock_model():
    poisson = gcm.ScipyDistribution(scipy.stats.poisson, mu=2)
    normal = gcm.ScipyDistribution(scipy.stats.norm, loc=0, scale=3)
    return by_hand(
        [("N", "X"), ("G", "Y")],
        N=poisson,
        G=gcm.ScipyDistribution(scipy.stats.gamma, a=2),
        X=gcm.AdditiveNoiseModel(LinearRegressionWithFixedParameter(np.array([2]), 1), normal),
        Y=gcm.AdditiveNoiseModel(LinearRegressionWithFixedParameter(np.array([0.3]), 0), poisson),
    )


def test_normal_noise_lies_within_the_bounds_of_the_value_that_it_gives(fitted):
    written = equations("A = bernoulli(0.3); N = poisson(1 + A); X = exp(A + normal(0, 1))")
    normal = np.linspace(-2.5, 2.5, 200)[:, None]
    without = []
    for model in (fitted, written, stock_model()):
        expert = Expert("a", model)
        people = expert.simulate(0, len(normal))
        for node, mechanism in expert.mechanisms.items():
            if (ranked := mechanism.normal_noise) is None:
                without.append(node)
                continue
            parents = [people[name][:, None] for name in expert.parents[node]]
            value = mechanism.value(parents, ranked.from_normal(normal))
            low, high = ranked.normal_bounds(parents, value)
            assert ((low - 1e-6 <= normal) & (normal <= high + 1e-6)).all(), node
            # The bounds are tight: just outside them the value is another.
            for outside in (low - 1e-3, high + 1e-3):
                other = mechanism.value(parents, ranked.from_normal(np.clip(outside, -3, 3)))
                assert (other != value)[np.abs(outside) < 3].all(), node
    assert without == ["L"]


def test_a_mechanism_gives_a_default_fits_effects(fitted):
    expert = Expert("a", fitted)
    terms = fp.describe_model(fitted)["terms"]
    for node, names in expert.parents.items():
        effects = expert.mechanisms[node].effects
        assert (effects.describe(names) if effects else "") == terms[node]


@pytest.fixture
def heavy_tailed():
    """Rows in which X has Cauchy noise and Y has normal noise, and the model fitted to them."""
    generator = np.random.default_rng(0)
    rows = pd.DataFrame({"A": generator.integers(0, 2, 1500), "C": generator.normal(size=1500)})
    rows["X"] = 2 * rows["A"] + rows["C"] + 0.5 * generator.standard_cauchy(1500)
    rows["Y"] = rows["C"] + generator.normal(size=1500)
    registry.register(Cauchy)
    return rows, fp.from_graph("A, C -> X; C -> Y; X -> Y", rows)


def test_a_new_family_is_chosen_just_where_it_fits_best(heavy_tailed):
    _, model = heavy_tailed
    kinds = fp.describe_model(model)["kind"]
    assert kinds[["X", "Y"]].tolist() == ["Cauchy", "additive noise"]
    found = model.causal_mechanism("X").mechanism
    np.testing.assert_allclose([*found.slopes, found.scale], [2, 1, 0.5], atol=0.08)


def test_stock_gcm_samples_inverts_and_fits_a_new_family(heavy_tailed):
    rows, model = heavy_tailed
    slope = model.causal_mechanism("X").mechanism.slopes[0]
    twins = gcm.counterfactual_samples(model, {"A": lambda a: 1}, observed_data=rows[:50])
    np.testing.assert_allclose(twins["X"], (rows["X"] + slope * (1 - rows["A"]))[:50])
    other = model.clone()
    gcm.fit(other, rows.assign(X=rows["X"] + 3 * rows["A"]))
    assert other.causal_mechanism("X").mechanism.slopes[0] == pytest.approx(slope + 3, abs=0.01)
    assert model.causal_mechanism("X").mechanism.slopes[0] == slope
    drawn = gcm.draw_samples(model, 20_000)
    assert (drawn["X"] - slope * drawn["A"] - drawn["C"]).abs().median() == pytest.approx(0.5, 0.1)


@pytest.mark.parametrize("rows_to_keep_terms", [100, 100_000])
def test_a_new_family_is_refitted(heavy_tailed, monkeypatch, rows_to_keep_terms):
    rows, model = heavy_tailed
    monkeypatch.setattr(
        refitting, "FITTING", FittingThresholds(rows_to_keep_terms=rows_to_keep_terms)
    )
    refitter = refitting.Refitter(Expert("a", model), ["X"], rows, seed=0)
    slopes = [refitter.refit(key).mechanisms["X"].slopes[0] for key in range(20)]
    # A Cauchy location has the variance 2 scale² / n, and this slope compares two halves.
    assert np.std(slopes) == pytest.approx(np.sqrt(2 * 0.25 * 4 / len(rows)), rel=0.4)


def test_a_fitted_new_family_is_saved_and_loaded(heavy_tailed, tmp_path):
    _, model = heavy_tailed
    pool = fp.FairPool([model], descendants="adjust", n_samples=100, **ROLES)
    loaded = fp.load_pool(pool.save(tmp_path / "pool"))
    assert loaded.fingerprint == pool.fingerprint
    assert loaded.predict(ROWS).equals(pool.predict(ROWS))
    (model,) = loaded.experts.values()
    assert fp.describe_model(model).loc["X", "kind"] == "Cauchy"
