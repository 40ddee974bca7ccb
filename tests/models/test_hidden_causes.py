"""Hidden causes that are fitted or stated, against simulators that know their own twins."""

import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from dowhy import gcm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dowhy_fairpool as fp

from ..expected_warnings import LATENT_PROJECTED_OUT, NO_FAIR_FEATURE, PROXY, SHARED_CAUSE, expects
from ..hidden_worlds import (
    chain,
    confounded_group,
    confounded_outcome,
    rank_gap_of,
    shared_cause,
    true_rank_gap,
)
from ..illustrative import equations

ROLES = {"target": "Y", "protected": "A"}
STATED = "A -> M; A, C, M -> Y"


def trace(model):
    pool = fp.FairPool([model], **ROLES)
    return fp.trace_disparity(pool, group=1, reference=0)["pooled"]


@pytest.mark.parametrize("first", ["number", "count", "flag"])
def test_a_fitted_latent_gives_the_true_twins(first):
    rows, twins = chain(first)
    model = fp.from_graph("A -> M -> N; C, N -> Y; M <-> N", rows, latents="fit")
    assert model.graph.nodes["noise(M)"]["observed"] == "no"
    assert nx.descendants(model.graph, "A") == {"M", "N", "Y"}
    audit = fp.audit_fairness(lambda t: t.N, [model], rows[:3000], **ROLES)
    found = audit.summary.iloc[0]
    assert found["rank_gap"] == pytest.approx(true_rank_gap(rows.N, twins.N), rel=0.12)
    assert (found["favours"], found["note"]) == (1, "")
    assert fp.check_experts([model], rows, **ROLES).empty


def test_a_twin_whose_parents_stay_the_same_is_the_same():
    rows, _ = chain("flag")
    model = fp.from_graph("A -> M -> N; C, N -> Y; M <-> N", rows, latents="fit")
    twins = fp.audit_fairness(lambda t: t.N, [model], rows[:300], **ROLES).twins
    same = twins[twins["M"] == twins["M_twin"]]
    assert len(same) > 100
    assert (same["N"] == same["N_twin"]).all()


def test_a_fitted_latent_has_twins_of_rows_with_missing_cells():
    rows, twins = chain("number")
    model = fp.from_graph("A -> M -> N; C, N -> Y; M <-> N", rows, latents="fit")
    holed = rows[:1500].assign(M=rows.M.mask(rows.index % 4 == 0))
    assert rank_gap_of("N", model, holed) == pytest.approx(true_rank_gap(rows.N, twins.N), rel=0.12)


def test_a_shared_cause_is_a_proxy_and_a_part_of_the_disparity():
    rows = shared_cause()
    with pytest.warns(fp.FairnessWarning, match="read 'Z', a proxy by the hidden cause of A and Z"):
        fp.FairPool([fp.from_graph("A <-> Z; A, Z -> Y", rows)], **ROLES)
    model = fp.from_graph("A <-> Z; A, Z -> Y", rows, latents="fit")
    with pytest.warns(fp.FairnessWarning, match="read 'Z', a proxy that explains"):
        parts = trace(model)
    # E[U | A = 1] - E[U | A = 0] = 2 / sqrt(pi)
    assert parts["shared causes"] == pytest.approx(2 / np.sqrt(np.pi), abs=0.06)
    assert parts["Y"] == pytest.approx(1, abs=0.06)
    assert rank_gap_of("Z", model, rows[:500]) == 0


@expects(PROXY)
def test_one_latent_behind_three_roots_keeps_their_whole_distribution():
    generator = np.random.default_rng(0)
    u = generator.normal(size=(6000, 1))
    a, b, c, noise = (u + generator.normal(size=(6000, 4))).T
    rows = pd.DataFrame(
        {"A": (a > 0) * 1, "B": np.array([*"pqr"])[np.digitize(b, [-1, 1])], "C": c}
    )
    rows["Y"] = rows.A + rows.C + noise - u[:, 0]
    model = fp.from_graph("U [latent]; U -> A, B, C; A, B, C -> Y", rows, latents="fit")
    np.random.seed(0)
    drawn = gcm.draw_samples(model, 20_000)
    means = [each.groupby(["A", "B"])["C"].mean() for each in (rows, drawn)]
    np.testing.assert_allclose(*means, atol=0.15)


@pytest.mark.parametrize(
    ("graph", "why"),
    [
        ("A -> M -> Y; A <-> M", "A is a parent of M, so the data fits every strength"),
        ("A -> M; A, M -> Y; M <-> Y", "and so is each of its own parents"),
        ("C -> M -> Y; A -> Y; M <-> Y", "can hardly tell one strength from another"),
        ("A -> J -> Y; J <-> Y", "the noise of J has no rank"),
    ],
)
def test_what_cannot_be_fitted_is_named(graph, why):
    rows = confounded_outcome().assign(J=lambda t: np.array([*"pqr"])[np.digitize(t.M, [0, 1])])
    with pytest.warns(fp.FairnessWarning, match=f"hidden cause of '.' and '.' cannot be.*{why}"):
        model = fp.from_graph(graph, rows, latents="fit")
    assert set(model.graph) <= set(rows)


def test_the_default_projects_and_names_the_option():
    rows, _ = chain("number")
    with pytest.warns(fp.FairnessWarning, match="latents='fit'"):
        model = fp.from_graph("A -> M -> N -> Y; M <-> N", rows[:500])
    gcm.fit(model, rows[:500])
    with pytest.raises(fp.FairPoolError, match="Did you mean 'fit'"):
        fp.from_graph("A -> Y", rows, latents="fitt")


@pytest.mark.parametrize("kind", ["log-normal", "flag", "grade"])
@pytest.mark.parametrize("strength", [-0.6, 0.5])
def test_a_stated_strength_gives_the_true_twins(kind, strength):
    rows, twins = confounded_group(strength, kind)
    model = fp.confound(fp.from_graph("A -> M; C, M -> Y", rows), ("A", "M"), strength)
    scores = [each.M.cat.codes if kind == "grade" else each.M for each in (rows, twins)]
    true = true_rank_gap(*scores)
    assert rank_gap_of("M", model, rows[:4000]) == pytest.approx(true, rel=0.12, abs=0.015)


def test_a_positive_strength_raises_both_whichever_label_is_commoner():
    gaps = []
    for share in (0.25, 0.75):
        rows, _ = confounded_group(0.5, "log-normal", share)
        model = fp.from_graph("A -> M; C, M -> Y", rows)
        stated = (fp.confound(model, ("M", "A"), strength) for strength in (0.5, 0, -0.5))
        gaps.append([rank_gap_of("M", each, rows[:1000]) for each in stated])
    assert (np.diff(gaps) > 0.05).all()


@expects(SHARED_CAUSE)
def test_the_true_strength_gives_the_true_direct_path():
    model = fp.from_graph(STATED, confounded_outcome())
    assert trace(model)["Y"] == pytest.approx(-0.7, abs=0.08)
    stated = fp.confound(model, ("M", "Y"), 0.744)
    parts = trace(stated)
    np.testing.assert_allclose(parts[["Y", "M", "total"]], [0.5, 1, 1.5], atol=0.1)
    pool = fp.FairPool([stated], **ROLES)
    raised = {"raise": fp.Policy(change={"M": lambda m: m + 1}, where={"A": 0})}
    table = fp.compare_policies(pool, raised, group=1, reference=0)
    gain = table.loc[("raise", "pooled"), "reference"] - table.loc[("today", "pooled"), "reference"]
    assert gain == pytest.approx(1, abs=0.08)


@settings(max_examples=12)
@given(
    st.floats(-0.9, 0.9),
    st.sampled_from(["bernoulli(0.3)", "normal(0, 1)", "poisson(2)"]),
    st.sampled_from(["normal(A, 1)", "A - 2 * normal(0, 1)", "bernoulli(0.2 + 0.5 * (A > 0))"]),
)
def test_stock_gcm_draws_the_same_rows_at_any_strength(strength, first, second):
    model = equations(f"A = {first}; M = {second}; Y = A + M + normal(0, 1)")
    stated = fp.confound(fp.confound(model, ("A", "M"), strength), ("M", "Y"), 0.3)
    np.random.seed(0)
    before, after = (gcm.draw_samples(each, 4000) for each in (model, stated))
    for figure in ("M", "Y", "A * M", "M * Y"):
        assert stats.ks_2samp(before.eval(figure), after.eval(figure)).pvalue > 1e-4


def test_three_strengths_of_one_cause_give_the_closed_form():
    """With unit noises that correlate by r, the true A -> M -> Y and A -> Y are 1, 1 and 1."""
    r = 0.6
    noise = np.random.default_rng(0).multivariate_normal([0] * 3, r + (1 - r) * np.eye(3), 20_000)
    rows = pd.DataFrame({"A": noise[:, 0], "M": noise[:, 0] + noise[:, 1]})
    model = fp.from_graph("A -> M; A, M -> Y", rows.assign(Y=rows.A + rows.M + noise[:, 2]))
    for pair in (("A", "M"), ("A", "Y"), ("M", "Y")):
        model = fp.confound(model, pair, r)
    np.random.seed(0)
    for setting, mean in (({"A": 1}, 2), ({"A": 0, "M": 1}, 1), ({"A": 1, "M": 0}, 1)):
        held = {name: lambda _, value=value: value for name, value in setting.items()}
        drawn = gcm.interventional_samples(model, held, num_samples_to_draw=5000)
        assert drawn["Y"].mean() == pytest.approx(mean, abs=0.08)


@expects(NO_FAIR_FEATURE, SHARED_CAUSE)
@pytest.mark.parametrize("descendants", ["drop", "adjust"])
@pytest.mark.parametrize("target", ["number", "label"])
def test_both_engines_agree_and_a_pool_is_saved(tmp_path, descendants, target):
    rows, _ = chain("count", 2000)
    rows["Y"] = rows.Y if target == "number" else np.where(rows.Y > 1, "yes", "no")
    fitted = fp.from_graph("A -> M -> N; A, C, N -> Y; M <-> N", rows, latents="fit")
    experts = {"fitted": fitted, "stated": fp.confound(fitted, ("C", "Y"), 0.4)}
    options = ROLES | {"descendants": descendants, "n_samples": 4000}
    pool = fp.FairPool(experts, **options)
    scores = pool.predict_experts(rows[:3])
    reference = fp.FairPool(experts, engine="gcm", **options).predict_experts(rows[:3])
    np.testing.assert_allclose(scores, reference, atol=0.12 if target == "number" else 0.03)
    assert not any("(" in name for name in pool.features)
    loaded = fp.load_pool(pool.save(tmp_path / "pool.fairpool"))
    assert loaded.fingerprint == pool.fingerprint
    assert loaded.predict_experts(rows[:3]).equals(scores)
    assert loaded.audit(rows[:30]).summary.equals(pool.audit(rows[:30]).summary)


@pytest.mark.slow
def test_a_score_keeps_its_budget_across_strengths():
    rows, twins = confounded_group(-0.4, "log-normal")
    model = fp.from_graph("A -> M; C, M -> Y", rows)
    experts = {str(x): fp.confound(model, ("A", "M"), x) for x in (-0.4, 0, 0.4)}
    learned = fp.FairPool(experts, **ROLES).learn(rows, max_rank_gap=0.05)
    assert learned.features == ["C", "M"]
    assert true_rank_gap(learned.predict(rows), learned.predict(twins)) < 0.056


def test_an_edge_that_a_strength_needs_is_said():
    model = equations("A = bernoulli(0.5); M = normal(A, 1); Y = normal(M, 1)")
    with pytest.warns(fp.FairnessWarning, match="also the edge A → Y"):
        assert fp.confound(model, ("M", "Y"), 0.3).graph.has_edge("A", "Y")
    assert not model.graph.has_edge("A", "Y")


@pytest.mark.parametrize(
    ("pair", "strength", "words"),
    [
        (("A", "M"), 1, "between -1 and 1"),
        (("A", "M"), "0.3", "between -1 and 1"),
        (("A", "M"), np.nan, "between -1 and 1"),
        (("A", "A"), 0.3, "not a pair"),
        ("AM", 0.3, "not a pair"),
        (("A", "Mm"), 0.3, "no variable 'Mm'. Did you mean 'M'"),
        (("A", "J"), 0.3, "labels of J have no order. Give them one"),
        (("J", "Y"), 0.3, "labels of J have no order. Give them one"),
        (("A", "C"), 0.3, "neither is a parent.*latents='fit'"),
        (("C", "Y"), 0.7, "cannot hold together.*Weaken one"),
    ],
)
def test_a_strength_that_cannot_be_stated_is_refused(pair, strength, words):
    rows = confounded_outcome(500).assign(J=lambda t: np.array([*"pqr"])[t.index % 3])
    model = fp.confound(fp.from_graph("A -> J, M; A, C, J, M -> Y", rows), ("A", "Y"), 0.8)
    with pytest.raises(fp.FairPoolError, match=words):
        fp.confound(model, pair, strength)


@expects(LATENT_PROJECTED_OUT)
def test_adjusting_with_nothing_to_read_names_learn():
    rows = chain("number", 3000)[0].assign(Y=lambda t: t.M - t.A + t.C)
    graph = "K [latent]; K -> M, Y; A -> M"
    with pytest.warns(fp.FairnessWarning, match="same score.*pool.learn"):
        fp.FairPool([fp.from_graph(graph, rows)], descendants="adjust", **ROLES)


def test_estimators_fit_latents():
    rows, _ = chain("number", 1000)
    graph = "A -> M -> N; C, N -> Y; M <-> N"
    model = fp.FairPoolRegressor([graph], protected="A", latents="fit")
    assert "noise(M)" in model.fit(rows.drop(columns="Y"), rows.Y).pool_.experts["expert_0"].graph


@pytest.mark.slow
@expects(NO_FAIR_FEATURE)
@pytest.mark.parametrize("name_type", [int, np.int64])
@pytest.mark.parametrize("way", ["stated", "fitted"])
def test_integer_names_give_what_text_does(way, name_type, tmp_path):
    shared, a, *noise = np.random.default_rng(0).normal(size=(5, 1500))
    rows = pd.DataFrame({"A": (a > 0) * 1, "M": (a > 0) + shared + noise[0]})
    rows["N"] = rows.A + shared + noise[1]
    rows["Y"] = rows.M + rows.N + noise[2]

    def figures(names):
        a, m, n, y = names
        table = rows.set_axis(names, axis=1)
        graph = nx.DiGraph([(a, m), (a, n), (m, y), (n, y)])
        if way == "stated":
            model = fp.confound(fp.confound(fp.from_graph(graph, table), (a, m), 0.3), (a, n), 0.2)
        else:
            graph.add_edges_from([(99, m), (99, n)] if a != "A" else [("U", m), ("U", n)])
            graph.nodes[99 if a != "A" else "U"]["observed"] = "no"
            model = fp.from_graph(graph, table, latents="fit")
        assert set(names) < set(gcm.draw_samples(model, 5))
        pool = fp.FairPool([model], target=y, protected=a).learn(table, max_rank_gap=0.3)
        loaded = fp.load_pool(pool.save(tmp_path / "pool"))
        assert loaded.fingerprint == pool.fingerprint
        fp.write_report(loaded, table[:200], tmp_path / "page.html")
        tried = loaded.sensitivity(table[:400], strengths=[0.3], twin_correlations=[0.9])
        return tried["rank_gap"].to_numpy()

    found = figures([name_type(number) for number in range(4)])
    np.testing.assert_allclose(found, figures([*"AMNY"]), atol=0.02)


@pytest.mark.parametrize("has_parent", [True, False])
def test_many_children_of_one_latent_keep_their_correlations_with_few_terms(has_parent):
    generator = np.random.default_rng(0)
    shared, a = generator.normal(size=(2, 1000))
    names = [f"X{number}" for number in range(9)]
    rows = pd.DataFrame(
        {name: np.exp((shared + generator.normal(size=1000)) / 2) for name in names}
    )
    children = ", ".join(names)
    graph = f"U [latent]; U -> {children}" + f"; A -> {children}" * has_parent
    model = fp.from_graph(graph, rows.assign(A=(a > 0) * 1), latents="fit")
    np.random.seed(0)
    drawn = gcm.draw_samples(model, 20_000)[names]
    # The table's own correlations have a standard error of 0.025.
    misses = (drawn.corr("spearman") - rows.corr("spearman")).abs().to_numpy()
    assert misses.max() < 0.075
    assert misses.mean() < 0.02
    terms = " ".join(fp.describe_model(model)["terms"])
    assert not re.search(r"X[2-9]\) ×|× \w+\(X[2-9]", terms)
