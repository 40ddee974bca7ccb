"""Where the data contradicts an expert, and where it does not."""

import itertools
from functools import partial

import numpy as np
import pytest
from dowhy import gcm

import dowhy_fairpool as fp

from ..models import simulate
from ..simulators import GRAPH, MISFITS, ROLES, people_and_twins

PEOPLE = people_and_twins("shift", 500)[0]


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
