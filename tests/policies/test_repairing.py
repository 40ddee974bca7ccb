import json
import math
import pickle
import warnings
import zipfile

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from dowhy import gcm
from hypothesis import given, settings
from hypothesis import strategies as st

import dowhy_fairpool as fp

from ..expected_warnings import FAR_POLICY, IDLE_POLICY, NO_FAIR_FEATURE, expects
from ..illustrative import (
    LINEAR,
    SampledSum,
    by_hand,
    equations,
    hiring,
    hiring_graphs,
    random_equations,
    simulate,
    table,
)
from ..models.test_stock_functions import FUNCTIONS, TARGETS, build, outcome
from .worlds import ONE_AND_ZERO, network

BLIND = fp.Policy(treat_as={"hours": {"sex": "M"}})
ROLES = {"target": "pay", "protected": "sex", "n_samples": 500}


@pytest.fixture(scope="module")
def fitted():
    return fp.from_graph(hiring_graphs("pay")["one"], hiring())


@pytest.fixture(scope="module")
def stock():
    model = gcm.InvertibleStructuralCausalModel(
        nx.DiGraph([("sex", "hours"), ("age", "hours"), ("hours", "pay"), ("age", "pay")])
    )
    for node in model.graph:
        noisy = gcm.AdditiveNoiseModel(gcm.ml.create_linear_regressor())
        model.set_causal_mechanism(
            node, noisy if model.graph.in_degree(node) else gcm.EmpiricalDistribution()
        )
    gcm.fit(model, hiring().astype({"sex": object}))
    return model


@pytest.mark.parametrize("source", ["fitted", "stock"])
def test_a_change_agrees_with_gcms_own_intervention(source, request):
    model = request.getfixturevalue(source)
    edges, before = list(model.graph.edges), simulate(model, 20)
    change = {"hours": lambda hours: min(hours, 40), "age": 30}
    repaired = fp.apply_policy(model, fp.Policy(change=change))
    drawn = simulate(repaired, 8000).groupby("sex")["pay"].mean()
    stock_change = change | {"age": lambda _: 30}
    oracle = gcm.interventional_samples(model, stock_change, num_samples_to_draw=8000)
    expected = oracle.groupby("sex")["pay"].mean().tolist()
    assert drawn.tolist() == pytest.approx(expected, abs=0.2)
    lines = fp.compare_policies(
        fp.FairPool([model], **ROLES), {"p": fp.Policy(change=change)}, group="F", reference="M"
    )
    assert lines.iloc[-1, :2].tolist() == pytest.approx(expected, abs=0.15)
    assert list(model.graph.edges) == edges
    pd.testing.assert_frame_equal(simulate(model, 20), before)


@pytest.mark.parametrize("kind", TARGETS)
@pytest.mark.parametrize(
    "policy",
    [
        fp.Policy(treat_as={"Y": {"A": 1}}),
        fp.Policy(change={"X": 1}, where={"A": 1}),
    ],
    ids=["treat_as", "change"],
)
def test_stock_functions_accept_a_repaired_model(kind, policy, monkeypatch):
    monkeypatch.setattr(gcm.config, "default_n_jobs", 1)
    model = fp.apply_policy(build("equations", kind), policy)
    rows = simulate(model, 60)
    names = ["interventional_samples", "average_causal_effect", "arrow_strength"]
    if policy.treat_as:
        names += ["counterfactual_samples", "parent_relevance"]
    assert {outcome(FUNCTIONS[name], model, rows) for name in names} == {"yes"}
    effect = FUNCTIONS["average_causal_effect"](model, rows)
    assert abs(effect) == pytest.approx(1 if kind == "number" else 0.5, abs=0.1)


def test_probabilities_follow_a_change_of_labels():
    policy = fp.Policy(change={"Job": lambda j: "full" if j == "none" else j}, where={"Gnd": "F"})
    mechanism = fp.apply_policy(fp.from_pgmpy(network()), policy).causal_mechanism("Job")
    chances = mechanism.estimate_probabilities(np.array([["F"], ["M"]], dtype=object))
    by_label = dict(zip(mechanism.get_class_names(np.arange(3)), chances.T.tolist(), strict=True))
    assert by_label == {"none": [0, 0.2], "part": [0.3, 0.2], "full": [0.7, 0.6]}


def test_where_makes_a_parent_so_that_no_path_is_hidden(fitted):
    policy = fp.Policy(change={"degree": 1}, where={"sex": "F"})
    repaired = fp.apply_policy(fitted, policy)
    assert repaired.graph.has_edge("sex", "degree")
    assert "degree" in fp.FairPool([fitted], **ROLES).features
    assert "degree" not in fp.FairPool([repaired], **ROLES).features
    shares = simulate(repaired, 4000).groupby("sex")["degree"].mean()
    assert shares.tolist() == pytest.approx([1, 0.5], abs=0.05)


@expects(FAR_POLICY, NO_FAIR_FEATURE)
def test_policies_stack_and_work_on_what_can_only_be_sampled():
    root = gcm.EmpiricalDistribution()
    root.fit(np.array([0, 1]))
    model = by_hand([("A", "M"), ("M", "Y")], A=root, M=SampledSum(), Y=SampledSum())
    once = fp.apply_policy(model, fp.Policy(treat_as={"M": {"A": 1}}))
    twice = fp.apply_policy(once, fp.Policy(change={"M": lambda m: m + 2}, where={"A": 0}))
    means = simulate(twice, 8000).groupby("A")["Y"].mean()
    assert means.tolist() == pytest.approx([3, 1], abs=0.1)
    for each, exact in ((once, 0), (twice, -2)):
        pool = fp.FairPool([each], target="Y", protected="A", n_samples=200)
        assert fp.trace_disparity(pool, **ONE_AND_ZERO).iloc[-1, 0] == pytest.approx(exact)
    pool = fp.FairPool([once], target="Y", protected="A", n_samples=2000, missing="integrate")
    assert pool.predict(table(M=[5, np.nan])).tolist() == pytest.approx([5, 1], abs=0.1)


@pytest.mark.slow
@expects(IDLE_POLICY, NO_FAIR_FEATURE)
@settings(max_examples=15)
@given(st.integers(0, 10_000), st.sampled_from(["V1", "V3", "Y"]), st.floats(-2, 2))
def test_a_repaired_model_scores_like_the_equations_written_out(seed, node, shift):
    text = random_equations(seed)
    policy = fp.Policy(change={node: lambda x: x + shift}, where={"A": 1})
    lines = (f"{x} + ({shift:.17f}) * A" if x.startswith(node) else x for x in text.splitlines())
    if equations(text).causal_mechanism(node).domain.size:
        return
    pools = [
        fp.FairPool([model], target="Y", protected="A", n_samples=400)
        for model in (fp.apply_policy(equations(text), policy), equations(";".join(lines)))
    ]
    rows = simulate(equations(text), 3)
    assert pools[0].features == pools[1].features
    repaired, written = (fp.trace_disparity(p, **ONE_AND_ZERO, n_samples=200) for p in pools)
    np.testing.assert_allclose(repaired, written, atol=1e-9)
    spread = np.sqrt(pools[1].predict_distribution(rows).std().max() ** 2 / 400)
    np.testing.assert_allclose(
        pools[0].predict(rows), pools[1].predict(rows), atol=5 * spread + 1e-9
    )


def test_a_score_is_learned_from_the_repaired_world():
    model = equations("A = bernoulli(0.5); S = normal(0, 1); M = S + 3 * A; Y = M + normal(0, 1)")
    repaired = fp.apply_policy(model, fp.Policy(treat_as={"M": {"A": 0}}))
    learned = fp.FairPool([repaired], target="Y", protected="A").learn()
    assert learned.learning.guaranteed
    people = table(S=[-1.0, 1.0], M=[-1.0, 1.0])
    assert learned.predict(people).tolist() == pytest.approx([-1, 1], abs=0.1)


@pytest.mark.parametrize("simulated", [True, False])
def test_twins_follow_the_repaired_mechanism(simulated):
    repaired = fp.apply_policy(equations(LINEAR), fp.Policy(treat_as={"W": {"A": 0}}))
    rows = None if simulated else simulate(repaired, 50)
    audit = fp.audit_fairness(lambda x: x["W"], [repaired], rows, target="Y", protected="A")
    assert audit.summary["mean_gap"].item() == pytest.approx(6)


@pytest.mark.parametrize("simulated", [True, False])
def test_twins_of_unordered_labels_keep_their_coupling(simulated):
    data = hiring()
    data["city"] = data["city"].mask((data["sex"] == "F") & (data["age"] < 40), "Oslo")
    model = fp.from_graph("sex, degree -> city -> pay", data)
    repaired = fp.apply_policy(model, fp.Policy(treat_as={"city": {"degree": 1}}))
    rows = None if simulated else data.assign(degree=1)
    gaps = [
        fp.audit_fairness(
            lambda x: (x["city"] == "Lyon").astype(float),
            [each],
            rows,
            target="pay",
            protected="sex",
        )
        .summary["mean_gap"]
        .item()
        for each in (repaired, fp.apply_policy(model, fp.Policy(change={"degree": 1})))
    ]
    # Real rows draw their noise from a hash of the parents, which differ between the two.
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-9 if simulated else 0.002)
    assert gaps[0] > 0.1


def test_a_repair_is_never_refitted_in_silence(fitted):
    repaired = fp.apply_policy(fitted, fp.Policy(change={"hours": lambda hours: hours + 1}))
    mechanism = repaired.causal_mechanism("hours")
    with pytest.warns(fp.FairnessWarning, match="A policy has repaired 'hours'"):
        gcm.fit(repaired, hiring(seed=1))
    assert repaired.causal_mechanism("hours") is mechanism
    assert "repaired by a policy" in fp.describe_model(repaired).loc["hours", "kind"]
    with pytest.warns(fp.FairnessWarning, match="the repair is lost"):
        fp.from_graph(repaired, hiring(200))
    partly = fp.apply_policy(fitted, fp.Policy(treat_as=BLIND.treat_as, where={"degree": 1}))
    with pytest.raises(fp.FairPoolError, match="error of fitting cannot be counted"):
        fp.audit_fairness(
            lambda x: x["hours"],
            [partly],
            hiring(99),
            fitted_on=hiring(),
            target="pay",
            protected="sex",
        )


def test_a_policy_of_plain_values_is_saved_in_format_2(fitted, tmp_path):
    def saved(model):
        pool = fp.FairPool([model], **ROLES)
        with zipfile.ZipFile(path := pool.save(tmp_path / "pool.fairpool")) as archive:
            return pool, fp.load_pool(path), json.loads(archive.read("pool.json"))["version"]

    assert saved(fitted)[2] == 1
    local = fp.Policy(change={"degree": 1, "city": "Oslo"}, where={"age": [20, 21]})
    repaired = fp.apply_policy(fp.apply_policy(fitted, BLIND), local)
    pool, loaded, version = saved(fp.apply_policy(repaired, fp.Policy(change={"age": 21})))
    assert (version, loaded.fingerprint) == (2, pool.fingerprint)
    for other in (loaded, pickle.loads(pickle.dumps(pool))):
        pd.testing.assert_series_equal(other.predict(hiring(9)), pool.predict(hiring(9)))
    assert set(simulate(*loaded.experts.values(), 50)["city"]) == {"Oslo"}
    assert saved(repaired)[0].fingerprint != pool.fingerprint


def test_a_policy_with_a_function_is_not_saved(fitted, tmp_path):
    shifted = fp.apply_policy(fitted, fp.Policy(change={"hours": lambda hours: hours + 1}))
    with pytest.raises(fp.FairPoolError, match="'hours' holds your own function"):
        fp.FairPool([fp.apply_policy(shifted, BLIND)], **ROLES).save(tmp_path / "pool.fairpool")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("source", ["fitted", "stock"])
@pytest.mark.parametrize(
    "options",
    [
        {"change": {"hours": lambda hours: 10 * hours}},
        {"change": {"hours": 400}},
        {"treat_as": {"hours": {"age": 500}}},
    ],
)
def test_a_change_far_outside_the_data_warns_once(source, options, request):
    model, policy = request.getfixturevalue(source), fp.Policy(**options)
    pool = fp.FairPool({"a": model, "b": model}, **ROLES)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fp.FairnessWarning)
        fp.compare_policies(pool, {"p": policy}, group="F", reference="M", n_samples=100)
    assert ["far outside the data" in str(each.message) for each in caught] == [True]


def test_an_edge_that_the_model_lacks_warns(fitted):
    with pytest.warns(fp.FairnessWarning, match="no edge sex → pay"):
        fp.apply_policy(fitted, fp.Policy(treat_as={"pay": {"sex": "M"}}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "does nothing"),
        ({"change": {"hour": 1}}, "Did you mean 'hours'"),
        ({"change": "hours"}, "Give a dict"),
        ({"change": {"hours": [1]}}, "one value, or a function"),
        ({"treat_as": {"hours": "M"}}, "one value for each parent"),
        ({"treat_as": {"hours": {"sex": "X"}}}, "the label 'X' is not known"),
        ({"change": {"city": "Olso"}}, "Did you mean 'Oslo'"),
        ({"change": {"degree": lambda x: x + 1}}, "the label 2 is not known"),
        ({"change": {"hours": "many"}}, "not one finite number"),
        ({"change": {"hours": math.nan}}, "NaN"),
        ({"change": {"hours": lambda x: np.log(x - 40)}}, "NaN"),
        ({"change": {"hours": lambda x: None}}, "NaN or None"),
        ({"change": {"hours": lambda x: x.mean()}}, "must take one value"),
        ({"change": {"hours": lambda x: x + np.random.random()}}, "different results"),
        ({"change": {"hours": 40}, "where": {"pay": 30}}, "descends .*hours → pay"),
        ({"change": {"hours": 40}, "where": {"hours": 30}}, "which the policy touches"),
        ({"change": {"hours": 40}, "where": {"age": 7}}, "covers nobody"),
        ({"change": {"hours": 40}, "where": {"age": lambda x: x}}, "True or False"),
        ({"change": {"hours": 40}, "where": {"sex": []}}, "a list of values"),
    ],
)
def test_refusals(fitted, options, message):
    with pytest.raises(fp.FairPoolError, match=message):
        fp.apply_policy(fitted, fp.Policy(**options))
