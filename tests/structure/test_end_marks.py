"""Matrices from causal discovery give what the library's own graph does, or a refusal."""

import itertools
import warnings
from functools import cache

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from causallearn.search.ConstraintBased.FCI import fci
from causallearn.search.ConstraintBased.PC import pc
from causallearn.search.FCMBased import lingam
from causallearn.search.ScoreBased.GES import ges
from hypothesis import given
from hypothesis import strategies as st

import dowhy_fairpool as fp

NAMES = ["Sex", "Job", "Pay", "Age"]


def framed(matrix, names=NAMES):
    return pd.DataFrame(matrix, names, names)


def ways(graph, protected="Sex", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FairnessWarning)
        found = fp.possible_graphs(graph, protected=protected, max_graphs=120, **options)
    return {frozenset(each.edges) for each in found.values()}


def discovered(search, rows, names):
    if search == "pc":
        return pc(rows, node_names=names, show_progress=False).G
    if search == "ges":
        return ges(rows, node_names=names)["G"]
    return fci(rows, node_names=names, show_progress=False)[0]


@pytest.mark.slow
@pytest.mark.parametrize("search", ["pc", "ges", "fci"])
def test_the_matrix_of_a_search_gives_what_its_graph_does(search):
    names = [*"abcde"]
    n_read = 0
    for seed in range(25):
        generator = np.random.default_rng(seed)
        weights = np.triu(generator.uniform(0.5, 1, (6, 6)) * (generator.random((6, 6)) < 0.4), 1)
        # The first variable is hidden.
        rows = (generator.normal(size=(1000, 6)) @ np.linalg.inv(np.eye(6) - weights))[:, 1:]
        graph = discovered(search, rows, names)
        try:
            assert ways(framed(graph.graph, names), "a") == ways(graph, "a"), graph.graph
            n_read += 1
        except fp.FairPoolError as error:
            assert "Pass causal-learn's own graph object" in str(error)  # noqa: PT017
    assert n_read >= 24


def test_a_matrix_of_fci_without_a_tail_is_no_chain():
    sex, age, hidden, first, second = np.random.default_rng(0).normal(size=(5, 3000))
    graph = discovered("fci", np.c_[sex, sex + hidden + first, age + hidden + second, age], NAMES)
    assert -1 not in graph.graph
    edges = {("Sex", "Job"), ("Age", "Pay"), ("U(Job, Pay)", "Job"), ("U(Job, Pay)", "Pay")}
    text = framed(graph.graph).to_csv()
    assert ways(framed(graph.graph)) == ways(text) == ways(graph) == {frozenset(edges)}


@cache
def confounded_lingam(kind):
    """Sex causes Job, and the two share a hidden cause too, so no order can be found."""
    hidden, *noise = np.random.default_rng(0).uniform(-1, 1, (5, 500)) ** 3
    sex = hidden + noise[0]
    job = 0.5 * sex + 2 * hidden + noise[1]
    return getattr(lingam, kind)().fit(np.c_[sex, job, job + noise[2] + noise[3], noise[3]])


@pytest.mark.parametrize("kind", ["BottomUpParceLiNGAM", "RCD"])
def test_a_lingams_unknown_order_is_an_open_edge(kind):
    matrix = framed(confounded_lingam(kind).adjacency_matrix_.T)
    assert np.isnan(matrix.loc["Sex", "Job"])
    for given_as in (matrix, matrix.to_csv()):
        with pytest.raises(fp.FairPoolError, match=r"between Sex and Job .* LiNGAM.*possible_gr"):
            fp.read_graph(given_as)
        for edge in (("Sex", "Job"), ("Job", "Sex")):
            assert any(edge in way for way in ways(given_as))


def test_a_collider_does_not_decide_an_unknown_order():
    matrix = framed(0.0)
    matrix.loc["Age", "Job"] = 0.7
    matrix.loc["Sex", "Job"] = matrix.loc["Job", "Sex"] = np.nan
    assert frozenset({("Age", "Job"), ("Sex", "Job")}) in ways(matrix)


@pytest.mark.parametrize("kind", ["DirectLiNGAM", "ICALiNGAM"])
def test_a_lingam_is_refused_with_a_table_that_works(kind):
    noise = np.random.default_rng(0).uniform(-1, 1, (2000, 4))
    model = getattr(lingam, kind)(random_state=0).fit(noise.cumsum(axis=1))
    with pytest.raises(fp.FairPoolError, match=r"pd.DataFrame\(model.adjacency_matrix_.T,"):
        fp.read_graph(model)
    graph = fp.read_graph(framed(model.adjacency_matrix_.T))
    assert list(nx.topological_sort(graph)) == NAMES


@pytest.mark.parametrize("diagonal", [np.nan, 0])
def test_blanks_that_people_leave_are_no_edges(diagonal):
    matrix = framed(np.where(np.eye(4), diagonal, np.nan))
    matrix.loc["Sex", "Job"] = 1
    assert list(fp.read_graph(matrix).edges) == [("Sex", "Job")]


# By edge, pcalg's marks at its first and its second end.
PCALG = {"->": (3, 2), "<-": (2, 3), "o->": (1, 2), "<-o": (2, 1), "o-o": (1, 1), "<->": (2, 2)}


def amat_pag(text):
    matrix = framed(0)
    for first, arrow, second in map(str.split, text.split(";")):
        matrix.loc[second, first], matrix.loc[first, second] = PCALG[arrow]
    return matrix


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Sex -> Job; Job -> Pay", "are no edge: 2 and 3"),
        ("Sex o-> Job; Age o-> Job; Job -> Pay", "are no edge: 2 and 3"),
        ("Sex o-> Job; Job <-> Pay; Age o-> Pay", "causal-learn and pcalg write them differently"),
        ("Sex o-o Age; Sex o-> Job; Pay o-> Job", "causal-learn and pcalg write them differently"),
    ],
)
def test_pcalgs_marks_are_refused(text, words):
    with pytest.raises(fp.FairPoolError, match=f"{words}.*amat.pag"):
        ways(amat_pag(text))


@pytest.mark.parametrize(
    "text", ["Sex o-> Job; Age o-> Job; Pay o-> Job", "Sex o-o Job; Job o-o Pay"]
)
def test_marks_that_pcalg_shares_are_read(text):
    assert ways(amat_pag(text)) == ways(f"pag {{ {text.replace('o', '@').replace('J@b', 'Job')} }}")


@given(st.sampled_from([-3, -2, 3, 4, 5, 6]), st.sampled_from([-1, 1, 2, 3]))
def test_a_mark_that_is_not_known_is_refused(mark, other):
    matrix = framed(0)
    matrix.loc["Sex", "Job"], matrix.loc["Job", "Sex"] = mark, other
    with pytest.raises(fp.FairPoolError, match="A known mark is -1, 1 or 2"):
        ways(matrix)


def test_an_edge_that_is_listed_both_ways_is_open():
    arcs = [("Sex", "Job"), ("Job", "Sex"), ("Job", "Pay"), ("Age", "Pay")]
    for graph in (arcs, pd.DataFrame(arcs, columns=["from", "to"]), nx.DiGraph(arcs)):
        found = fp.possible_graphs(graph, protected="Sex")
        assert {frozenset(x.edges) for x in found.values()} == ways("Sex -- Job -> Pay <- Age")
    in_order = fp.possible_graphs(arcs, protected="Sex", tiers=[["Sex", "Age"], ["Job", "Pay"]])
    assert [set(each.edges) for each in in_order.values()] == [set(arcs) - {("Job", "Sex")}]


def test_a_cycle_inside_a_tier_is_left_open():
    graph = "Sex -> Job -> Pay -> Age -> Job"
    with pytest.warns(fp.FairnessWarning, match="form a cycle.*Age → Job"):
        found = fp.possible_graphs(graph, protected="Sex", tiers=[["Sex"], NAMES[1:]])
    orders = itertools.permutations(NAMES[1:])
    expected = {frozenset([("Sex", "Job"), *itertools.combinations(x, 2)]) for x in orders}
    assert {frozenset(each.edges) for each in found.values()} == expected
