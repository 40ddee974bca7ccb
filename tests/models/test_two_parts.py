"""Special codes, and amounts that are mostly zero."""

import numpy as np
import pandas as pd
import pytest
from dowhy import gcm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import dowhy_fairpool as fp

from ..illustrative import simulate

GRAPH = "A, C -> M -> Y"
ROLES = {"target": "Y", "protected": "A"}


def people(size, seed=0, *, on_chance=0.0, atom=0.0):
    """M is an amount where C + on_chance * A + e > 0.5, and else the atom."""
    generator = np.random.default_rng(seed)
    a = generator.integers(0, 2, size)
    c, has, amount, y = generator.normal(size=(4, size))
    m = np.where(c + on_chance * a + has > 0.5, np.exp(7 + 0.6 * a + 0.5 * amount), atom)
    return pd.DataFrame({"A": a, "C": c, "M": m, "Y": m / 1000 + y})


def with_codes(size, seed, codes=(-9,)):
    generator = np.random.default_rng(seed)
    a = generator.integers(0, 2, size)
    amounts = np.round(60 + 8 * a + 10 * generator.normal(size=size))
    m = np.where(generator.random(size) < 0.1, generator.choice(codes, size), amounts)
    return pd.DataFrame({"A": a, "M": m, "Y": amounts + generator.normal(size=size)})


def m_itself(rows):
    return rows["M"]


def twins_of(model, rows, **options):
    return fp.audit_fairness(m_itself, [model], rows, **ROLES | options).twins


@pytest.fixture(scope="module")
def moved():
    """A changes who has an amount, and its size."""
    rows = people(6000, on_chance=0.8)
    return rows, fp.from_graph(GRAPH, rows)


@pytest.mark.slow
def test_a_code_that_falls_at_random_does_not_weaken_the_gap():
    gaps = []
    for seed in range(12):
        rows = with_codes(500, seed)
        audit = fp.audit_fairness(m_itself, [fp.from_graph("A -> M -> Y", rows)], rows, **ROLES)
        gaps.append(audit.summary["rank_gap"].item())
    # Nine in ten move by Φ(0.8 / sqrt(2)) - 1/2 among nine in ten. One gap has the error 0.02.
    assert np.mean(gaps) == pytest.approx(0.81 * (norm.cdf(0.8 / np.sqrt(2)) - 0.5), abs=0.012)


@pytest.mark.parametrize("codes", [(-9,), (999,), (-9, -8, -7), (-9, 999)])
def test_a_twin_keeps_a_code_and_else_gets_an_amount(codes):
    rows = with_codes(3000, 1, codes)
    twins = twins_of(fp.from_graph("A -> M -> Y", rows), rows)
    is_coded = twins["M"].isin(codes)
    assert twins["M_twin"][is_coded].equals(twins["M"][is_coded])
    moves = ((twins["M_twin"] - twins["M"]) * (twins["A_twin"] - twins["A"]))[~is_coded]
    assert np.average(moves, weights=twins["weight"][~is_coded]) == pytest.approx(8, abs=0.8)


@pytest.mark.slow
@settings(max_examples=5)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([1e-3, 1.0, -50.0]))
def test_the_size_keeps_its_own_effect_in_any_unit(seed, unit):
    rows = people(3000, seed).eval("M = M * @unit")
    twins = twins_of(fp.from_graph(GRAPH, rows), rows).query("A == 0 and M != 0 and M_twin != 0")
    assert (twins["M_twin"] / twins["M"]).median() == pytest.approx(np.exp(0.6), rel=0.12)


def test_no_twin_passes_between_zero_and_an_amount_where_only_the_size_moves():
    rows = people(3000)
    model = fp.from_graph(GRAPH, rows)
    assert fp.describe_model(model).loc["M", "terms"].startswith("at 0: C; size: A")
    twins = twins_of(model, rows)
    assert (twins["M"] == 0).equals(twins["M_twin"] == 0)


def test_a_twin_who_leaves_the_atom_draws_a_size(moved):
    rows, model = moved
    twins = twins_of(model, rows[:2000]).query("A == 0 and M == 0")
    leaves = twins["M_twin"] > 0
    expected = 1 - norm.cdf(-0.3 / np.sqrt(2)) / norm.cdf(0.5 / np.sqrt(2))
    assert np.average(leaves, weights=twins["weight"]) == pytest.approx(expected, abs=0.04)
    logs = np.log(twins["M_twin"][leaves])
    assert (logs.mean(), logs.std()) == pytest.approx((7.6, 0.5), abs=0.06)


@pytest.mark.parametrize("kind", ["censored", "count"])
def test_one_latent_number_keeps_one_part(kind):
    rows = people(3000)
    latent = rows["A"] + rows["C"] + np.random.default_rng(1).normal(size=3000)
    counts = np.random.default_rng(1).poisson(np.exp(rows["A"] + rows["C"] / 2 - 1))
    rows["M"] = {"censored": np.maximum(latent - 1, 0), "count": counts}[kind]
    assert "two parts" not in fp.describe_model(fp.from_graph(GRAPH, rows)).loc["M", "kind"]


def test_stock_gcm_samples_refits_and_gives_the_same_twins(moved):
    rows, model = moved
    drawn = simulate(model, 20_000)
    for group in (0, 1):
        found, expected = (table["M"][table["A"] == group] for table in (drawn, rows))
        assert (found == 0).mean() == pytest.approx((expected == 0).mean(), abs=0.025)
        assert found.mean() == pytest.approx(expected.mean(), rel=0.07)
    some = rows.query("A == 0")[:1000].reset_index(drop=True)
    same, other = (gcm.counterfactual_samples(model, {"A": lambda _, a=a: a}, some) for a in (0, 1))
    np.testing.assert_allclose(same["M"], some["M"], rtol=1e-7)
    assert (other["M"] / some["M"])[some["M"] > 0].median() == pytest.approx(np.exp(0.6), rel=0.08)

    copy = model.clone()
    gcm.fit(copy, rows.assign(M=rows["M"] * 2))
    assert simulate(copy, 20_000)["M"].mean() == pytest.approx(2 * rows["M"].mean(), rel=0.07)


@pytest.mark.parametrize("rounding", [0, -2])
@pytest.mark.parametrize("descendants", ["drop", "adjust"])
def test_the_engines_agree(descendants, rounding):
    rows = people(3000, on_chance=0.8).round({"M": rounding})
    model = fp.from_graph(f"{GRAPH}; C -> Y", rows)
    assert "two parts" in fp.describe_model(model).loc["M", "kind"]
    scores = (
        fp.FairPool([model], **ROLES, descendants=descendants, engine=engine).predict(rows[:6])
        for engine in ("auto", "gcm")
    )
    np.testing.assert_allclose(*scores, atol=0.06)


def test_a_target_of_two_parts_has_its_mean_and_can_be_learned(moved):
    rows, _ = moved
    pool = fp.FairPool([fp.from_graph("A, C -> M", rows)], target="M", protected="A")
    at = pd.DataFrame({"C": [-1.0, 0.0, 1.0]})
    means = [norm.cdf(at["C"] + 0.8 * a - 0.5) * np.exp(7.125 + 0.6 * a) for a in (0, 1)]
    np.testing.assert_allclose(pool.predict(at), np.mean(means, axis=0), rtol=0.1)
    learned = pool.learn(rows)
    np.testing.assert_allclose(learned.predict(at), np.mean(means, axis=0), rtol=0.15)
    assert learned.explain(at)["C"].is_monotonic_increasing


def test_looser_twins_start_from_the_same_ones(moved):
    rows, model = moved
    gaps = [
        fp.audit_fairness(m_itself, [model], rows[:1500], twin_correlation=r, **ROLES).summary
        for r in (1, 0.99999, 0)
    ]
    exact, nearly, loose = (summary["rank_gap"].item() for summary in gaps)
    assert nearly == pytest.approx(exact, abs=0.004)
    assert loose > exact + 0.03


def test_a_hidden_cause_keeps_the_distribution_and_takes_over_some_of_the_effect(moved):
    rows, model = moved
    confounded = fp.confound(model, ("A", "M"), 0.3)
    plain, drawn = (simulate(each, 30_000).groupby("A")["M"] for each in (model, confounded))
    np.testing.assert_allclose(drawn.mean(), plain.mean(), rtol=0.05)
    audit = fp.audit_fairness(m_itself, [model, confounded], rows[:1000], **ROLES)
    assert audit.summary["rank_gap"].diff().iloc[1] < -0.05


@pytest.mark.parametrize("atom", [0.0, 99_999.0])
def test_a_weak_hidden_cause_starts_from_the_same_twins(atom, tmp_path):
    rows = people(4000, on_chance=-0.8, atom=atom)
    model = fp.from_graph(GRAPH, rows)
    experts = {"plain": model} | {x: fp.confound(model, ("A", "M"), float(x)) for x in ("0", "0.3")}
    pool = fp.FairPool(experts, descendants="adjust", n_samples=500, **ROLES)
    pool = fp.load_pool(pool.save(tmp_path / "pool"))
    twins = pool.audit(rows.query("A == 0")[:800], predictor=m_itself).twins
    sizes = twins.query("M != @atom and M_twin != @atom").eval("M_twin / M")
    ratios = sizes.groupby(twins["expert"]).median()
    assert ratios["plain"] == pytest.approx(np.exp(0.6), rel=0.1)
    assert ratios["0"] == pytest.approx(ratios["plain"], rel=1e-6)
    assert ratios["0.3"] < 0.9 * ratios["plain"]


def test_two_parts_whose_noise_is_a_latent_are_noted(moved):
    rows, _ = moved
    model = fp.confound(fp.from_graph(f"{GRAPH}; A, C -> Y", rows), ("M", "Y"), 0.0)
    audit = fp.audit_fairness(m_itself, [model], rows[:300], **ROLES)
    assert "share one rank" in audit.summary["note"].item()


@pytest.mark.parametrize("code", [-1, -9, -999])
def test_a_negative_code_among_money_with_zeros_stays_a_code(code):
    rows = people(3000).round({"M": 0})
    rows.loc[::10, "M"] = code
    twins = twins_of(fp.from_graph(GRAPH, rows), rows)
    assert (twins["M"] == code).equals(twins["M_twin"] == code)


def test_a_bound_counts_a_parent_that_the_first_part_dropped():
    generator = np.random.default_rng(0)
    a = generator.integers(0, 2, 400)
    m = a + generator.normal(size=400)
    s = np.where(generator.random(400) < 0.3, 999, generator.normal(50, 5, 400))
    rows = pd.DataFrame({"A": a, "M": m, "S": s, "Y": m})
    model = fp.from_graph("A -> M -> S -> Y", rows)
    audit = fp.audit_fairness(lambda x: x["S"] // 999, [model], rows, fitted_on=rows, **ROLES)
    assert audit.summary["rank_gap"].item() == 0
    assert audit.summary["rank_gap_upper"].item() > 0.01


def test_a_missing_parent_is_inferred_from_both_parts(moved):
    _, model = moved
    rows = pd.DataFrame({"A": 0, "C": np.nan, "M": [0.0]})
    twins = pd.concat(twins_of(model, rows, random_state=seed) for seed in range(25))
    expected = 1 - norm.cdf(-0.3 / np.sqrt(2)) / norm.cdf(0.5 / np.sqrt(2))
    leaves = np.average(twins["M_twin"] > 0, weights=twins["weight"])
    assert leaves == pytest.approx(expected, abs=0.06)


def test_the_checks_pass_a_right_fit_and_find_a_missing_edge(moved):
    rows, model = moved
    assert fp.check_experts([model], rows, **ROLES).empty
    rows = rows.assign(C=rows["C"] + 0.2 * rows["A"])
    found = fp.check_experts([fp.from_graph("A -> C -> M -> Y", rows)], rows, **ROLES)
    assert "A → M" in found.query("check == 'unequal noise'")["message"].iloc[0]


def test_it_is_saved_and_loaded(moved, tmp_path):
    rows, model = moved
    pool = fp.FairPool([model], descendants="adjust", n_samples=200, **ROLES)
    loaded = fp.load_pool(pool.save(tmp_path / "pool"))
    assert loaded.fingerprint == pool.fingerprint
    assert loaded.predict(rows[:50]).equals(pool.predict(rows[:50]))
