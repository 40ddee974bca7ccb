"""Boosted trees for what the default fit leaves, with ``from_graph(protected=)``."""

import numpy as np
import pandas as pd
import pytest
from dowhy import gcm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from sklearn.tree import DecisionTreeRegressor

import dowhy_fairpool as fp
from dowhy_fairpool.models.expert import Expert
from dowhy_fairpool.models.refitting import Refitter
from dowhy_fairpool.models.regression import trees
from dowhy_fairpool.models.thresholds import FITTING
from dowhy_fairpool.opinion.sampling import engine
from dowhy_fairpool.runtime.randomness import Stream
from dowhy_fairpool.tables.domains import NUMERIC, Domain

from ..illustrative import simulate
from ..populations import POPULATIONS

ROLES = {"target": "Y", "protected": "A"}
THREE_WAY = POPULATIONS["three-way"]
ROWS = THREE_WAY.people(5000, 0)
#: What each kind of variable makes of a latent number.
KINDS = {
    "number": lambda latent: latent,
    "whole": lambda latent: np.round(200 + 40 * latent),
    "floor": lambda latent: np.maximum(latent, 0),
    "rating": lambda latent: np.round(latent).clip(-2, 3),
    "flag": lambda latent: latent > 0.3,
    "grade": lambda latent: pd.cut(latent, [-99, -0.5, 1, 99], labels=["low", "mid", "high"]),
    "code": lambda latent: np.round(200 + 40 * latent).mask(latent.index % 9 == 0, -9),
}


def has_trees(model):
    described = fp.describe_model(model)
    return list(described.index[(described["terms"] + described["spread"]).str.contains("trees")])


def fitted(rows, graph=THREE_WAY.graph, **options):
    return fp.from_graph(graph, rows, protected="A", **options)


def adjusted(rows):
    """Takes out the mean effect of A, so its whole gap comes from the interaction."""
    return rows["M"] - 0.5 * rows["A"]


def gap_of(score, model, rows=ROWS, **options):
    return fp.audit_fairness(score, [model], rows, **ROLES, **options).summary["rank_gap"].item()


@pytest.fixture(scope="module")
def model():
    return fitted(ROWS)


@pytest.fixture(scope="module", params=KINDS)
def of_a_kind(request):
    rows = ROWS.assign(M=KINDS[request.param](ROWS["M"]))
    return request.param, rows, fitted(rows)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["three-way", "corner"])
def test_the_audited_gap_of_a_learned_score_is_near_the_truth(name):
    population = POPULATIONS[name]
    rows = population.people(5000, 1)
    with pytest.warns(fp.FairnessWarning, match="protected="):
        learned = population.pool(rows).learn(rows, max_rank_gap=0.03, read_protected=True)
    found = gap_of(learned, fitted(rows, population.graph), population.people(3000, 2))
    assert found / population.true_gap(learned.predict) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("name", [name for name, each in POPULATIONS.items() if each.is_sound])
def test_where_the_plain_fit_is_right_no_trees_are_kept(name):
    population = POPULATIONS[name]
    rows = population.people(3000, 0)
    closer = fp.from_graph(population.graph, rows, protected=list(population.shares))
    assert Expert("e", closer).digest == Expert("e", fp.from_graph(population.graph, rows)).digest


def test_only_descendants_get_trees():
    rows = ROWS.assign(B=ROWS.index % 2)
    assert has_trees(fp.from_graph(f"{THREE_WAY.graph}; B -> N", rows, protected="B")) == []


def test_a_numeric_protected_variable_is_one_more_parent_of_the_trees():
    generator = np.random.default_rng(0)
    rows = ROWS.assign(A=generator.uniform(0, 2, 5000))
    rows["M"] = rows["A"] * 2 * ((rows["C"] > 0) & (rows["D"] > 0)) + generator.normal(size=5000)
    assert has_trees(fitted(rows, "A, C, D -> M")) == ["M"]


@pytest.mark.parametrize("protected", ["a", "E", ["A", "Z"], [["A"]]])
def test_a_name_that_is_no_variable_is_refused(protected):
    with pytest.raises(fp.FairPoolError, match="protected="):
        fp.from_graph(THREE_WAY.graph, ROWS.assign(E=0), protected=protected)


def test_a_list_may_name_another_experts_protected_column():
    assert has_trees(fp.from_graph(THREE_WAY.graph, ROWS.assign(E=0), protected=["A", "E"])) == [
        "M"
    ]


@settings(max_examples=20)
@given(seed=st.integers(0, 10_000), n_rows=st.integers(45, 400))
def test_the_arrays_send_each_row_where_scikit_learns_tree_does(seed, n_rows):
    generator = np.random.default_rng(seed)
    parents = [generator.normal(size=n_rows).round(1), generator.integers(0, 4, n_rows) * 1.0]
    booster = trees.Booster(parents, [NUMERIC, Domain(tuple("abcd"), (2, 0, 3, 1))])
    values = generator.normal(size=n_rows) + parents[0] * (parents[1] == 1)
    tree = DecisionTreeRegressor(max_depth=3, min_samples_leaf=20).fit(booster._bins, values)
    leaves = np.zeros(8)
    leaves[trees._leaf_numbers(tree)[tree.apply(booster._bins)]] = tree.predict(booster._bins)
    places, lows, highs = booster._splits_of(tree).T[:, None].copy()
    as_arrays = trees.Trees(0.0, places.astype(np.intp), lows, highs, leaves[None])
    np.testing.assert_array_equal(as_arrays(np.column_stack(parents)), tree.predict(booster._bins))


def test_no_leaf_shows_a_person(model):
    (*_, group) = Expert("e", model).mechanisms["M"].groups
    rows = ROWS.query("A == 1")[["A", "C", "D"]].to_numpy(float)
    shift = group.shift
    for number in range(len(shift.leaves)):
        one = (array[[number]] for array in (shift.parents, shift.lows, shift.highs))
        reached = trees.Trees(0.0, *one, np.arange(8.0)[None])(rows).astype(int)
        assert np.bincount(reached)[reached].min() >= FITTING.min_rows_per_leaf
    assert not np.isin(shift.lows, rows[:, 1:]).any()


def test_damaged_arrays_are_refused_before_the_compiled_loop():
    splits = np.zeros((1, 7))
    with pytest.raises(ValueError, match="do not match"):
        trees.Trees(0.0, splits.astype(int), splits, splits, np.zeros((2, 8)))
    with pytest.raises(ValueError, match="not there"):
        trees.Trees(0.0, splits.astype(int) + 2, splits, splits, np.zeros((1, 8)))(np.ones((1, 2)))


def test_order_and_units_change_no_tree(model):
    other = fitted(ROWS.sample(frac=1, random_state=0).eval("C = 1000 * C + 5"))
    first, second = (Expert("e", each).mechanisms["M"].groups[-1].shift for each in (model, other))
    np.testing.assert_allclose(first.leaves, second.leaves, atol=1e-3)


def test_every_kind_follows_the_interaction(of_a_kind):
    kind, rows, model = of_a_kind
    assert "M" in has_trees(model)
    drawn = simulate(model, 40_000)
    for table in (drawn, rows):
        table["high"] = table["M"] == "high" if kind == "grade" else table["M"] > rows["M"].median()
    found, expected = (x.groupby(["A", x["C"] * x["D"] > 0])["high"].mean() for x in (drawn, rows))
    np.testing.assert_allclose(found, expected, atol=0.07)


def test_a_rows_own_noise_gives_the_row_and_branches_are_the_draws(of_a_kind):
    _, rows, model = of_a_kind
    expert = Expert("e", model)
    mechanism = expert.mechanisms["M"]
    a, c, d, m = (expert.domain(name).encode(rows[name][:40])[:, None] for name in "ACDM")
    evidence = mechanism.recover([a, c, d], m).values
    uniform = [Stream(0, "", 4000).uniform(slot) for slot in range(2)]
    own = mechanism.replay([a, c, d], evidence, uniform)
    np.testing.assert_allclose(own, np.broadcast_to(m, own.shape), atol=1e-8)
    twins = mechanism.replay([1 - a, c, d], evidence, uniform)
    branches = mechanism.branch([1 - a, c, d], evidence)
    np.testing.assert_allclose(np.bincount(branches.rows, branches.probabilities), 1)
    means = np.bincount(branches.rows, branches.probabilities * branches.values)
    np.testing.assert_allclose(means, twins.mean(axis=1), atol=0.02 * m.std())
    if mechanism.outcomes is not None:
        draws = mechanism.value([a, c, d], mechanism.noise(Stream(0, "", 4000)))
        shares = [(draws == outcome).mean(axis=1) for outcome in mechanism.outcomes]
        np.testing.assert_allclose(mechanism.probabilities([a, c, d])[..., 0], shares, atol=0.005)


def test_it_is_saved_and_loaded(of_a_kind, tmp_path):
    _, rows, model = of_a_kind
    pool = fp.FairPool([model], descendants="adjust", n_samples=100, **ROLES)
    loaded = fp.load_pool(pool.save(tmp_path / "pool"))
    assert loaded.fingerprint == pool.fingerprint
    assert loaded.predict(rows[:20]).equals(pool.predict(rows[:20]))


@pytest.mark.parametrize("descendants", ["drop", "adjust"])
def test_the_engines_agree(model, descendants):
    scores = (
        fp.FairPool([model], **ROLES, descendants=descendants, engine=name).predict(ROWS[:5])
        for name in ("auto", "gcm")
    )
    np.testing.assert_allclose(*scores, atol=0.06)


@pytest.mark.slow
def test_tables_give_what_the_plain_path_gives(monkeypatch):
    interaction = ROWS["A"] * np.sign(ROWS["C"] * ROWS["D"])
    rows = ROWS.assign(
        M=np.round(8 * ROWS["M"]),
        N=np.round(8 * ROWS["N"]),
        F=ROWS["N"] + interaction > 0,
        Y=ROWS["Y"] + 2 * interaction > 0,
    )
    model = fitted(rows, "A, C, D -> M, F, Y; A -> N; M, N, F -> Y")
    assert has_trees(model) == ["F", "M", "Y"]
    asked = []
    can_tabulate = engine.can_tabulate
    monkeypatch.setattr(engine, "can_tabulate", lambda x: asked.append(can_tabulate(x)) or True)
    quick = fp.FairPool([model], **ROLES).predict_proba(rows[:10])
    assert asked == [True]
    monkeypatch.setattr(engine, "can_tabulate", lambda _: False)
    np.testing.assert_allclose(
        quick, fp.FairPool([model], **ROLES).predict_proba(rows[:10]), atol=1e-9
    )


def test_stock_gcm_gives_the_same_twins_and_fits_again(model):
    some = ROWS.query("A == 0")[:200].reset_index(drop=True)
    stock = gcm.counterfactual_samples(model, {"A": lambda _: 1}, some)
    twins = fp.audit_fairness(adjusted, [model], some, **ROLES).twins.groupby("row")["M_twin"]
    np.testing.assert_allclose(stock["M"], twins.mean(), atol=1e-6)
    copy = model.clone()
    gcm.fit(copy, THREE_WAY.people(4000, 3))
    assert has_trees(copy) == ["M"]


def test_a_refit_keeps_the_splits_and_weighs_the_leaves_again(model):
    expert = Expert("e", model)
    refit = Refitter(expert, ["M"], ROWS, seed=0).refit(0)
    first, second = (each.mechanisms["M"].groups[-1].shift for each in (expert, refit))
    np.testing.assert_array_equal(first.lows, second.lows)
    assert 0.8 < np.corrcoef(first.leaves.ravel(), second.leaves.ravel())[0, 1] < 0.999


# A floor is exact enough here to show the tenth of the gap that the trees still miss.
@pytest.mark.filterwarnings("ignore:The data contradicts the twins. the rows alone")
def test_hidden_causes_keep_the_trees(model):
    true = THREE_WAY.true_gap(adjusted)
    assert gap_of(adjusted, fp.confound(model, ("A", "M"), 0.0)) == pytest.approx(true, rel=0.15)
    with_latent = fitted(ROWS, f"{THREE_WAY.graph}; M <-> N", latents="fit")
    assert gap_of(adjusted, with_latent) == pytest.approx(true, rel=0.15)


def test_a_policy_moves_each_person_by_their_own_effect(model):
    people = ROWS.query("A == 0")[:300]
    policy = fp.Policy(treat_as={"M": {"A": 1}})
    effects = fp.policy_effects([model], policy, people, **ROLES)["pooled"]
    true = 0.5 + np.sign(people["C"] * people["D"])
    assert np.sqrt(((effects - true) ** 2).mean()) < 0.45


def test_a_trace_to_a_label_is_that_of_a_closed_form():
    rows = ROWS.assign(Y=ROWS["M"] > 1.5)
    rows["Y"] ^= np.random.default_rng(0).random(5000) < 0.01
    parts = fp.trace_disparity([fitted(rows)], group=1, reference=0, label=True, **ROLES)
    expected = 0.98 * ((norm.sf(0) + norm.sf(2)) / 2 - norm.sf(1.5))
    assert parts["pooled"]["M"] == pytest.approx(expected, abs=0.025)


def test_the_estimators_can_have_trees():
    X, y = ROWS.drop(columns="Y"), ROWS["Y"]
    graphs = {"one": THREE_WAY.graph, "other": "C, D -> Y"}
    for trees_wanted, expected in ((False, []), (True, ["M"])):
        estimator = fp.FairPoolRegressor(graphs, protected="A", trees=trees_wanted).fit(X, y)
        assert has_trees(estimator.pool_.experts["one"]) == expected
