"""`possible_graphs` against brute force, and on what discovery libraries really give."""

import itertools
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pgmpy.base import MAG, PDAG
from pgmpy.base._base import _CoreGraph

import dowhy_fairpool as fp

from ..expected_warnings import NO_CLASS, expects
from ..sweep.discovery import check_possible_graphs


def edges_of(graphs):
    return {frozenset(graph.edges) for graph in graphs.values()}


def ways(*texts):
    return {frozenset(fp.read_graph(text).edges) for text in texts}


CHAIN = ways("a -> b -> c", "a <- b -> c", "a <- b <- c")


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 400, 100))
def test_equals_brute_force(first):
    faults = [x for seed in range(first, first + 100) for x in check_possible_graphs(seed)]
    assert faults == []


@pytest.mark.parametrize(
    "graph",
    [
        "a -- b -- c",
        "a o-o b\nb o-o c",
        "pdag { a -- b  b -- c }",
        "pag { a @-@ b  b @-@ c }",
        "graph { a -- b -- c }",
        "digraph { a -> b [dir=none]; b -> c [dir=both, arrowhead=odot, arrowtail=odot] }",
        "Node1,Node2,direction\na,b,--\nb,c,--",
        nx.path_graph("abc"),
        PDAG(undirected_ebunch=[("a", "b"), ("b", "c")]),
        _CoreGraph([("a", "b", "--"), ("b", "c", "oo")]),
        pd.DataFrame([[0, 1, 0], [1, 0, 1], [0, 1, 0]], list("abc"), list("abc")),
    ],
)
def test_reads_undirected_edges_that_others_refuse(graph):
    assert edges_of(fp.possible_graphs(graph, protected="a")) == CHAIN
    with pytest.raises(fp.FairPoolError, match=r"undirected.*possible_graphs"):
        fp.read_graph(graph)
    with pytest.raises(fp.FairPoolError, match="possible_graphs"):
        fp.from_graph(graph, pd.DataFrame(np.eye(3), columns=list("abc")))


@pytest.mark.parametrize(
    "graph",
    [
        "a o-> b",
        "b <-o a",
        "pag { a @-> b }",
        "digraph { a -> b [dir=both, arrowtail=odot] }",
        "from,to,direction\na,b,o->",
    ],
)
def test_a_circle_before_an_arrowhead_points_forward(graph):
    assert edges_of(fp.possible_graphs(graph, protected="a")) == ways("a -> b")
    with pytest.raises(fp.FairPoolError, match=r"has a circle.*possible_graphs"):
        fp.read_graph(graph)


def test_pgmpys_mixed_graphs():
    edges = [("a", "b", "-", ">"), ("b", "c", ">", ">")]
    expected = ways("a -> b; b <-> c")
    assert edges_of(fp.possible_graphs(MAG(edges), protected="a")) == expected
    with pytest.raises(fp.FairPoolError, match=r"an ancestor.*possible_graphs"):
        fp.read_graph(MAG(edges))
    multigraph = _CoreGraph([("a", "b", "->"), ("b", "c", "<>")])
    assert {frozenset(fp.read_graph(multigraph).edges)} == expected


def test_tiers_alone():
    graphs = fp.possible_graphs(protected="a", tiers=[["a", "z"], ["b", "c"], "y"])
    common = "a, z -> b, c, y; b, c -> y; "
    assert edges_of(graphs) == ways(common + "b -> c", common + "c -> b")
    assert list(graphs) == ["order_1", "order_2"]


def test_an_edge_against_the_tiers_is_turned_with_a_warning():
    with pytest.warns(fp.FairnessWarning, match="against the tiers, and are turned: b → a"):
        graphs = fp.possible_graphs("b -> a; b -- c", protected="a", tiers=["a", ["b", "c"]])
    # The turned edge was not discovered so, and says nothing of colliders.
    assert edges_of(graphs) == ways("a -> b -> c", "a -> b <- c")


def test_an_empty_first_tier_leaves_the_next_ones_edges_open():
    graphs = fp.possible_graphs(protected="a", tiers=[[], ["a", "b"]])
    assert edges_of(graphs) == ways("a -> b", "b -> a")


def test_where_every_way_adds_a_collider_all_count():
    with pytest.warns(fp.FairnessWarning, match="All acyclic ways count"):
        graphs = fp.possible_graphs("a -- b -- c -- d -- a", protected="a", max_graphs=20)
    assert len(edges_of(graphs)) == 2**4 - 2


@pytest.mark.parametrize(
    ("graph", "options", "words"),
    [
        ("a -> b -> c -> a; c -- d", {}, "cycle: a → b → c → a"),
        ("a -- a", {}, "to itself"),
        ("a -- b", {"tiers": [["a", "b"], ["b"]]}, "'b' is in two tiers"),
        ("a -- b", {"tiers": [["a"]]}, "No tier has 'b'"),
        ("a -- job", {"tiers": ["a", "job", "jobs"]}, "'jobs'.*Did you mean 'job'"),
        ("b -- c", {}, "protected 'a' is not a variable"),
        (None, {"tiers": [["b"], ["c"]]}, "protected 'a' is not a variable"),
        (None, {"tiers": [["a", "b"]]}, "at least two tiers"),
        (None, {}, "a graph, tiers=, or both"),
        (None, {"tiers": {"a", "b"}}, "must be in order"),
        (None, {"tiers": [[["a"]]]}, "not a name"),
        (None, {"tiers": [[]]}, "names no variable"),
        ("a -- b", {"max_graphs": 0}, "max_graphs"),
        ("a -- b", {"protected": []}, "No variable is protected"),
    ],
)
def test_refusals(graph, options, words):
    with pytest.raises(fp.FairPoolError, match=words):
        fp.possible_graphs(graph, **{"protected": "a"} | options)


@expects(NO_CLASS)
@pytest.mark.parametrize("density", [0.06, 0.3, 1])
def test_one_graph_of_fifty_variables_covers_a_whole_skeleton(density):
    skeleton = nx.gnp_random_graph(50, density, seed=0)
    (graph,) = fp.possible_graphs(skeleton, protected=7, max_graphs=1).values()
    assert nx.descendants(graph, 7) | {7} == nx.node_connected_component(skeleton, 7)


def test_the_order_of_the_input_changes_nothing():
    edges = [f"{a} -- {b}" for a, b in itertools.combinations("abcde", 2)]
    first, second = (fp.possible_graphs(";".join(x), protected="a") for x in (edges, edges[::-1]))
    assert list(first) == [f"found_sample_{number}" for number in range(1, 9)]
    assert all(first[name].edges == second[name].edges for name in first)


def discover(method, rows):
    from causallearn.search.ConstraintBased.FCI import fci
    from causallearn.search.ConstraintBased.PC import pc
    from causallearn.search.ScoreBased.GES import ges
    from pgmpy.causal_discovery import PC

    quiet = {"show_progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if method == "pgmpy":
            return PC(ci_test="pearsonr", return_type="pdag", **quiet).fit(rows)
        if method == "ges":
            return ges(rows.to_numpy(), node_names=list(rows))
        search = {"pc": pc, "fci": fci}[method]
        return search(rows.to_numpy(), alpha=0.01, node_names=list(rows), **quiet)


@pytest.mark.parametrize("method", ["pc", "ges", "fci", "pgmpy"])
def test_real_output_holds_the_true_graph_and_gives_a_fair_pool(method):
    noise = np.random.default_rng(0).normal(size=(5, 3000))
    rows = pd.DataFrame({"A": noise[0], "Z": noise[1]})
    rows["M"] = rows.A + noise[2]
    rows["N"] = rows.M + noise[3]
    rows["Y"] = rows.N + rows.Z + noise[4]
    found = discover(method, rows)
    with pytest.raises(fp.FairPoolError, match="possible_graphs"):
        fp.from_graph(found, rows)
    graphs = fp.possible_graphs(found, protected="A")
    assert ways("A -> M -> N -> Y; Z -> Y") < edges_of(graphs)
    assert len(graphs) == 3
    experts = {name: fp.from_graph(graph, rows[:500]) for name, graph in graphs.items()}
    assert fp.FairPool(experts, target="Y", protected="A").structure.fair_features == ["Z"]


def test_a_collider_that_the_tiers_add_rules_no_direction_out():
    text = "region -- school; school -- group; group -- pay; region -- pay; school -- pay"
    tiers = [["region"], ["group", "school"], ["pay"]]
    with pytest.warns(fp.FairnessWarning, match="adds a collider"):
        graphs = fp.possible_graphs(text, protected="group", tiers=tiers)
    assert sorted(each.has_edge("group", "school") for each in graphs.values()) == [False, True]
