"""Evidence that must not flatter: unmeasured worlds, proxies, gaps in tables, and checks."""

import itertools
from functools import partial

import numpy as np
import pytest
from dowhy import gcm
from fairlearn.reductions import DemographicParity, GridSearch
from sklearn.metrics import roc_auc_score

import dowhy_fairpool as fp

from ..models import audit, equations, mean_gap, pool_of, simulate, table
from ..simulators import GRAPH, MISFITS, ROLES, people_and_twins

PEOPLE = people_and_twins("shift", 500)[0]


@pytest.fixture
def hidden_cause():
    return fp.from_graph("A [latent]; A -> X; X, C -> Y", PEOPLE)


def test_a_world_that_cannot_be_measured_is_never_within_budget(hidden_cause):
    pool = fp.FairPool([hidden_cause, fp.from_graph("A, X, C -> Y", PEOPLE)], **ROLES)
    for call in (
        lambda: fp.FairPool([hidden_cause], descendants="adjust", **ROLES),
        lambda: pool.calibrate(PEOPLE, max_gap=0),
        lambda: pool.learn(PEOPLE, max_rank_gap=0.05),
    ):
        with pytest.raises(fp.FairPoolError, match=r"'expert_0'.*latent"):
            call()
    result = pool.audit(PEOPLE)
    assert "mean gap by world: expert_0 not measured" in repr(result)
    assert result.flips().loc["expert_0"].isna().all()
    assert pool.learn(PEOPLE).features == ["C"]


def test_default_values_reach_the_ends_of_the_experts_range():
    text, rows = "A = uniform(18, 68); Y = A", table(A=np.arange(18, 65))
    result = audit(lambda t: -5.0 * (t.A >= 65), text, rows)
    assert (result.gaps == 5).all(axis=None)
    assert result.values == audit(lambda t: t.A, text, rows[:1]).values


def test_a_small_effect_on_a_label_is_not_lost_between_draws():
    text = "A = bernoulli(0.5); X = bernoulli(0.5 + 0.01 * A); Y = X"
    assert mean_gap(lambda t: t.X, text, table(A=[0, 0, 1, 1], X=[0, 1, 0, 1])) == pytest.approx(
        0.01, rel=0.1
    )


def test_whatever_a_score_reads_is_checked_for_being_a_proxy():
    text = (
        "Zip = bernoulli(0.5); A = bernoulli(0.02 + 0.96 * Zip); X = A + normal(0, 1); "
        "C = normal(0, 1); Y = 10 * A + X + C"
    )
    assert not pool_of(text).structure.proxies
    with pytest.warns(fp.FairnessWarning, match="read Zip, a proxy that explains 9"):
        pool = pool_of(text, descendants="adjust")
    variables = pool.structure.variables
    assert variables.loc["Zip", ["status", "proxy", "read"]].tolist() == ["read", True, True]
    assert variables.loc["X", "status"] == "adjusted"
    assert "Zip" in repr(pool)


def test_a_latent_proxy_warns_where_the_table_has_it():
    pool = pool_of("latent U = bernoulli(0.5); A = U; C = normal(0, 1); Y = 10 * A + 0.01 * U + C")
    assert pool.predict(table(C=[0.0])).item() == pytest.approx(5.005)
    assert "U" in pool.structure.proxies
    assert "if given: U" in repr(pool)
    with pytest.warns(fp.FairnessWarning, match="read U, a proxy") as caught:
        pool.audit(table(C=0.0, U=[0, 1], A=[0, 1]))
    assert len(caught) == 1


def test_a_feature_that_shares_an_unheld_cause_with_the_target_is_said():
    text = (
        "A = bernoulli(0.5); latent S = normal(0, 1); T = S + normal(0, 0.5); "
        "Y = bernoulli(sigmoid(3 * S - 1.5 * T + 0.3 * A))"
    )
    with pytest.warns(fp.FairnessWarning, match="T shares the cause S with Y"):
        pool = pool_of(text)
    people = simulate(equations(text), 20_000).drop(columns="S")
    with pytest.warns(fp.FairnessWarning, match="less accurate .* than one score for everyone"):
        pool.calibrate(people[:1000])
    assert roc_auc_score(people["Y"], pool.learn().predict_proba(people)[1]) >= 0.65


@pytest.mark.parametrize("missing", ["raise", "integrate"])
@pytest.mark.parametrize("column", ["A", "X", "Y"])
def test_calibration_skips_and_counts_rows_with_gaps(column, missing):
    pool = fp.FairPool([fp.from_graph(GRAPH, PEOPLE)], missing=missing, **ROLES)
    with pytest.warns(fp.FairnessWarning, match="1 of 500 rows") as caught:
        result = pool.calibrate(
            PEOPLE.assign(**{column: PEOPLE[column][1:]}), max_gap=0.1
        ).calibration
    assert (len(caught), result.n_skipped) == (1, 1)
    assert result.gap <= 0.1


def test_a_budget_needs_no_twin_of_the_targets_effects():
    data = PEOPLE.assign(D=PEOPLE["Y"] + np.random.default_rng(1).normal(size=500))
    pool = fp.FairPool([fp.from_graph(f"{GRAPH}; Y -> D", data)], **ROLES)
    assert pool.calibrate(data, max_gap=0.1).calibration.gap <= 0.1
    assert pool.learn(data, max_rank_gap=0.05).features == ["C", "X"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: fp.FairPool([m], n_samples=10**10, **ROLES), "n_samples=.*memory"),
        (lambda m: fp.FairPool([m], **ROLES).audit(n_people=10**10), "n_people=.*memory"),
        (lambda m: fp.FairPool([m], **ROLES).predict_proba(PEOPLE), "categorical="),
        (lambda m: fp.FairPool([m], **ROLES).predict(PEOPLE.set_index("C")), "reset_index"),
        (lambda m: fp.from_graph(GRAPH, PEOPLE.set_index("C")), "reset_index"),
        (
            lambda m: fp.FairPoolRegressor([GRAPH], protected="A").fit(
                PEOPLE[["A", "C", "X"]], PEOPLE["Y"].rename("z")
            ),
            "target=",
        ),
        (lambda m: fp.check_experts([m], PEOPLE.drop(columns="A"), **ROLES), "no column for 'A'"),
        (lambda m: fp.check_experts([m], PEOPLE[:5], **ROLES), "too few"),
    ],
)
def test_refusals_name_the_remedy(call, message):
    with pytest.raises(fp.FairPoolError, match=message):
        call(fp.from_graph(GRAPH, PEOPLE))


def test_estimators_take_weights_and_mixed_labels():
    X, y = PEOPLE[["A", "C", "X"]], (PEOPLE["Y"] > 1).astype(int)
    model = fp.FairPoolClassifier([GRAPH], protected="A", n_samples=200)
    plain = model.fit(X, y).predict_proba(X)
    np.testing.assert_allclose(
        model.fit(X, [*y[:250], *y[250:].astype(str)]).predict_proba(X), plain
    )
    assert model.classes_.tolist() == [0, 1]
    assert model.fit(X, y, sample_weight=1 + 4 * y).predict_proba(X)[:, 1].mean() > 0.75
    search = GridSearch(
        model.set_params(target="Y"), DemographicParity(), grid_size=3, grid_limit=0.5
    )
    search.fit(X, y, sensitive_features=X["A"])
    assert (search.predict(X) == y).mean() > 0.6


def test_a_right_graph_seldom_draws_a_finding():
    found = 0
    for seed, kind in itertools.product(
        range(8), ["shift", "spread", "count", "interaction", "floor"]
    ):
        people, _ = people_and_twins(kind, 1000, seed)
        found += not fp.check_experts([fp.from_graph(GRAPH, people)], people, **ROLES).empty
    assert found <= 0.05 * 40


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("as_label", [False, True])
def test_a_left_out_edge_is_found(seed, as_label):
    people, _ = people_and_twins("shift", 2000, seed)
    people["X"] += 3 * people["C"] * (not as_label) - 1.5 * people["A"]
    people["X"] = np.where(people["X"] > 0, "high", "low") if as_label else people["X"]
    pool = fp.FairPool([fp.from_graph("C -> X; A, X, C -> Y", people)], **ROLES)
    assert pool.check(people)[["variable", "check"]].to_numpy().tolist() == [["X", "missing edge"]]


def test_a_dependence_that_the_graph_allows_is_no_finding():
    people = PEOPLE.assign(C=PEOPLE["C"] + PEOPLE["A"])
    assert fp.check_experts([fp.from_graph(f"C -> A; {GRAPH}", people)], people, **ROLES).empty
    assert not fp.check_experts([fp.from_graph(GRAPH, people)], people, **ROLES).empty


@pytest.mark.parametrize("kind", MISFITS)
def test_a_forced_additive_mechanism_is_found_and_warned_of(kind):
    people, _ = people_and_twins(kind, 3000)
    line = gcm.AdditiveNoiseModel(gcm.ml.create_linear_regressor())
    pool = fp.FairPool(
        [fp.from_graph(GRAPH, people, mechanisms={"X": line})], descendants="adjust", **ROLES
    )
    findings = pool.check(people)
    assert set(findings["variable"]) == {"X"}
    assert findings["size"].is_monotonic_decreasing
    for call in (pool.audit, partial(pool.calibrate, max_gap=0.01)):
        with pytest.warns(fp.FairnessWarning, match="contradicts the twins of 'expert_0' in X"):
            call(people)


def test_what_was_not_checked_is_said(paper):
    assert fp.check_experts([fp.from_graph(GRAPH, PEOPLE)], PEOPLE.drop(columns="X"), **ROLES)[
        "check"
    ].tolist() == ["not checked"]
    people = simulate(paper["alice"], 500).filter(regex="^[^U]")
    findings = fp.check_experts(paper, people, target="Y", protected="Gnd")
    assert set(findings["expert"]) == {"bob"}
    assert "impossible rows" in set(findings["check"])
