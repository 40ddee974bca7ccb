"""The worked example of Zennaro and Ivanovska, through the real pipeline."""

import numpy as np
import pytest

import dowhy_fairpool as fp
from phd_admissions import ALICE, APPLICANTS

from .expected_warnings import UNFAIR_UNDER_AN_EXPERT, expects
from .illustrative import simulate, table

OBSERVED = table(Gnd=[1, 0], Dpt=0, Mrk=0.8, Cvr=0.4)


@pytest.fixture
def three(paper):
    return paper | {"printed": fp.from_equations(ALICE.replace("2 * Gnd", "Gnd / 2"))}


def test_all_six_values_held(three):
    scores = fp.predict_unconstrained(three, APPLICANTS, target="Y")
    np.testing.assert_allclose(scores, [[4.72, 3.34, 3.22], [2.72, 2.84, 2.72]], atol=1e-12)


@expects(UNFAIR_UNDER_AN_EXPERT)
@pytest.mark.parametrize(
    ("alice", "people", "expected"),
    [
        ("alice", APPLICANTS, [3.03, 2.31]),
        ("printed", APPLICANTS, [2.28, 2.31]),
        ("alice", OBSERVED, [2.73, 2.11]),
        ("printed", OBSERVED, [1.98, 2.11]),
    ],
)
def test_fair_means(three, alice, people, expected):
    experts = {"alice": three[alice], "bob": three["bob"]}
    pool = fp.FairPool(
        experts, target="Y", protected="Gnd", order="pooling-removal", missing="integrate"
    )
    np.testing.assert_allclose(pool.predict_experts(people), [expected] * 2, atol=0.01)
    female, male = pool.predict(people)
    assert female == male == pool.predict(people[1:]).item()
    assert female == pytest.approx(np.mean(expected), abs=0.01)


def test_pooling_removal_graph(paper_pool):
    structure = paper_pool.structure
    assert set(structure.graph.edges) == {
        *[("Dpt", "Mrk"), ("Dpt", "Y"), ("Mrk", "Y"), ("Cvr", "Y")],
        *[("U_dpt", "Dpt"), ("U_mrk", "Mrk"), ("U_cvr", "Cvr")],
    }
    assert structure.fair_features == ["Cvr", "Dpt", "Mrk"]
    assert structure.unfair_under == {"alice": ["Dpt", "Mrk"]}


def test_removal_pooling_graph(paper):
    pooled = fp.pool_graphs(paper, target="Y", protected=["Gnd"])
    assert set(pooled.graph.edges) == {("U_cvr", "Cvr"), ("Cvr", "Y")}
    assert pooled.graph.nodes["U_cvr"]["observed"] == "no"
    assert pooled.unfair_under == {}
    assert pooled.variables.loc["Dpt", "reason"] == "descends from Gnd for alice: Gnd → Dpt"


def test_linear_pool_keeps_both_modes(paper_pool):
    dist = paper_pool.predict_distribution(OBSERVED[:1])
    # Gnd and U_job give each expert four narrow peaks: Alice's at 1.43, 2.43, 3.43 and 4.43, and
    # Bob's at 1.66, 2.16, 2.66 and 3.16. One normal curve would fill the gaps between them.
    masses = np.diff(dist.cdf([0, 1.9, 2.0, 2.35, 3.0, 3.39, 3.7, 4.3, 5]).iloc[0])
    expected = np.array([0.35 + 0.4, 0, 0.4, 0.15 + 0.1, 0.1, 0.35, 0, 0.15]) / 2
    np.testing.assert_allclose(masses, expected, atol=0.01)


def test_audit_finds_no_gap_for_removal_pooling(paper):
    audit = fp.FairPool(paper, target="Y", protected="Gnd").audit()
    assert audit.summary["max_gap"].tolist() == [0, 0]


def test_audit_finds_a_gap_in_alices_world_alone(paper_pool):
    gaps = paper_pool.audit(n_people=5000).summary["mean_gap"]
    # Only U_dpt = 1 (probability 0.2) moves Dpt + Mrk, by 0.1.
    assert gaps["alice"] == pytest.approx(0.02, abs=0.002)
    assert gaps["bob"] == 0


@pytest.mark.parametrize(("world", "gap"), [("alice", 0.02), ("bob", 0)])
def test_audit_recovers_the_latents_from_observed_columns(paper, paper_pool, world, gap):
    people = simulate(paper[world], 3000).filter(regex="^[^U]")
    audit = fp.audit_fairness(
        paper_pool, {world: paper[world]}, people, target="Y", protected="Gnd"
    )
    assert audit.summary["mean_gap"].item() == pytest.approx(gap, abs=gap / 10 + 1e-12)


def test_a_row_from_another_world_is_refused_by_name(paper, paper_pool):
    people = table(Age=22, Gnd=[0, 1], Job=[0.22, 2.22], Dpt=0.0, Mrk=0.8, Cvr=0.4)
    with pytest.raises(fp.FairPoolError, match=r"Row 1: Expert 'bob'.*'Job' is impossible"):
        paper_pool.audit(people)


def test_indirect_keeps_age_but_not_the_noise_of_gender(paper):
    pool = fp.FairPool(paper, target="Y", protected="Gnd", indirect=True, missing="integrate")
    assert pool.structure.fair_features == ["Age", "Cvr"]
    assert pool.structure.graph.has_edge("Age", "Y")
    assert not pool.structure.graph.has_edge("U_age", "Y")
    assert pool.predict(APPLICANTS).nunique() == 1
