"""A new kind of mechanism needs one file and one line, and a kind's answers agree."""

import numpy as np
import pytest
import scipy.stats
from dowhy import gcm
from scipy.special import ndtr

import dowhy_fairpool as fp
from dowhy_fairpool.models.expert import Expert
from dowhy_fairpool.models.kinds import registry
from dowhy_fairpool.models.mechanisms.gcm_bridge import assemble, is_given, repaired_variables
from dowhy_fairpool.models.mechanisms.linear import LinearModel
from dowhy_fairpool.models.mechanisms.marginals import Normal

from ..expected_warnings import NO_FAIR_FEATURE, expects
from ..illustrative import by_hand, equations, table
from ..storage.samples import training_rows
from .new_kinds import Shifted, ShiftedKernel, Waiting, WaitingKernel

ROLES = {"target": "Y", "protected": "A"}
ROWS = table(A=[0, 1, 1], C=[-1.0, 0.0, 2.0], X=[0.5, 1.0, 6.0])


@pytest.fixture(autouse=True)
def _new_kinds(monkeypatch):
    monkeypatch.setattr(registry, "_KINDS", list(registry._KINDS))
    registry.register(WaitingKernel)
    registry.register(ShiftedKernel)


def with_mechanism(model, node, mechanism):
    mechanisms = {name: model.causal_mechanism(name) for name in model.graph}
    return assemble(model.graph, mechanisms | {node: mechanism})


def shifted(model, node, shift):
    expert = Expert("a", model)
    domains = [expert.domain(parent) for parent in expert.parents[node]]
    return with_mechanism(model, node, Shifted(model.causal_mechanism(node), domains, shift))


@pytest.fixture
def waiting():
    model = equations("A = bernoulli(0.25); C = normal(0, 1); X = A + C; Y = 2 * X + C")
    return with_mechanism(model, "X", Waiting([0.7, 0.3]))


@pytest.fixture(scope="module")
def fitted():
    rows = training_rows()
    rows["S"] = rows["C"] + np.random.default_rng(1).normal(size=len(rows))
    return fp.from_graph("A, C -> X; A -> N, L, O; C -> S; X, N, O -> Y, Z", rows)


@pytest.mark.parametrize("engine", ["auto", "gcm"])
def test_a_new_kind_is_scored(waiting, engine):
    pool = fp.FairPool([waiting], engine=engine, n_samples=40_000, **ROLES)
    mean_wait = (0.75 + 0.25 * np.exp(0.7)) * np.exp(0.3 * ROWS["C"])
    np.testing.assert_allclose(pool.predict(ROWS), 2 * mean_wait + ROWS["C"], atol=0.08)


@pytest.mark.parametrize("engine", ["auto", "gcm"])
def test_a_new_kind_is_adjusted(waiting, engine):
    pool = fp.FairPool([waiting], engine=engine, descendants="adjust", n_samples=40_000, **ROLES)
    mean_wait = (0.75 + 0.25 * np.exp(0.7)) * ROWS["X"] / np.exp(0.7 * ROWS["A"])
    np.testing.assert_allclose(pool.predict(ROWS), 2 * mean_wait + ROWS["C"], atol=0.05)


def test_a_new_kind_has_twins(waiting):
    audit = fp.audit_fairness(lambda people: people["X"], [waiting], ROWS, **ROLES)
    expected = ROWS["X"] * np.exp(0.7 * (1 - 2 * ROWS["A"]))
    np.testing.assert_allclose(audit.twins["X_twin"], expected)
    with pytest.raises(fp.FairPoolError, match="'X' is impossible"):
        fp.audit_fairness(lambda people: people["X"], [waiting], ROWS.assign(X=-1.0), **ROLES)


def test_a_new_kind_has_simulated_twins(waiting):
    audit = fp.audit_fairness(lambda people: np.log(people["X"]), [waiting], n_people=50, **ROLES)
    assert audit.summary["mean_gap"].item() == pytest.approx(0.7)


def test_a_new_kind_is_repaired_and_described(waiting):
    line = fp.describe_model(waiting).loc["X"]
    assert line.to_dict() == {"kind": "waiting time", "terms": "A + C", "spread": "", "shape": ""}
    repaired = fp.apply_policy(waiting, fp.Policy(treat_as={"X": {"A": 0}}))
    assert fp.describe_model(repaired).loc["X", "kind"] == "waiting time, repaired by a policy"
    pool = fp.FairPool([repaired], target="X", protected="A")
    np.testing.assert_allclose(pool.predict(ROWS), np.exp(0.3 * ROWS["C"]))


def test_a_new_kind_is_saved_and_loaded(waiting, tmp_path):
    pool = fp.FairPool([waiting], descendants="adjust", n_samples=100, **ROLES)
    loaded = fp.load_pool(pool.save(tmp_path / "pool"))
    assert loaded.fingerprint == pool.fingerprint
    assert loaded.predict(ROWS).equals(pool.predict(ROWS))
    assert next(iter(loaded.experts.values())).causal_mechanism("X").weights == (0.7, 0.3)


def test_two_kinds_cannot_share_a_stored_name():
    with pytest.raises(ValueError, match="waiting time"):
        registry.register(WaitingKernel)


@expects(NO_FAIR_FEATURE)
def test_a_wrapping_kind_shifts_a_labels_noise(tmp_path):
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
    assert is_given(shifted(waiting, "X", 1.0).causal_mechanism("X"))
    assert not is_given(shifted(fitted, "X", 1.0).causal_mechanism("X"))


def stock_model():
    poisson = gcm.ScipyDistribution(scipy.stats.poisson, mu=2)
    return by_hand(
        [("N", "X"), ("G", "Y")],
        N=poisson,
        G=gcm.ScipyDistribution(scipy.stats.gamma, a=2),
        X=gcm.AdditiveNoiseModel(LinearModel([2], 1), Normal(0, 3)),
        Y=gcm.AdditiveNoiseModel(LinearModel([0.3], 0), poisson),
    )


def test_normal_noise_lies_within_the_bounds_of_the_value_that_it_gives(fitted):
    written = equations("A = bernoulli(0.3); N = poisson(1 + A); X = exp(A + normal(0, 1))")
    normal = np.linspace(-2.5, 2.5, 200)[:, None]
    without = []
    for model in (fitted, written, stock_model()):
        expert = Expert("a", model)
        people = expert.simulate(0, len(normal))
        for node, kernel in expert.kernels.items():
            if not kernel.has_normal_noise:
                without.append(node)
                continue
            parents = [people[name][:, None] for name in expert.parents[node]]
            value = kernel.value(parents, kernel.from_normal(normal))
            low, high = kernel.normal_bounds(parents, value)
            assert ((low - 1e-6 <= normal) & (normal <= high + 1e-6)).all(), node
            # The bounds are tight: just outside them the value is another.
            for outside in (low - 1e-3, high + 1e-3):
                other = kernel.value(parents, kernel.from_normal(np.clip(outside, -3, 3)))
                assert (other != value)[np.abs(outside) < 3].all(), node
    assert without == ["L"]


def test_a_kernel_gives_a_default_fits_effects(fitted):
    expert = Expert("a", fitted)
    terms = fp.describe_model(fitted)["terms"]
    for node, names in expert.parents.items():
        kernel = registry.kernel_of_fit(expert.mechanisms[node])
        assert (kernel.effects.describe(names) if kernel.effects else "") == terms[node]
