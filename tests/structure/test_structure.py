"""Step 1, against small named graphs and a literal reading of the method."""

import itertools
from fractions import Fraction

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dowhy_fairpool as fp

from ..expected_warnings import NO_FAIR_FEATURE, UNFAIR_UNDER_AN_EXPERT, expects
from ..illustrative import hiring


def graphs(*texts):
    return {name: fp.read_graph(text) for name, text in zip("abcdef", texts, strict=False)}


def pooled(*texts, **options):
    return fp.pool_graphs(graphs(*texts), **{"target": "Y", "protected": "A"} | options)


@st.composite
def dags(draw):
    order = draw(st.permutations(["A", "Y", *draw(st.sets(st.sampled_from("BCDEF")))]))
    graph = nx.DiGraph()
    graph.add_nodes_from(order)
    graph.add_edges_from(edge for edge in itertools.combinations(order, 2) if draw(st.booleans()))
    return graph


panels = st.lists(st.tuples(dags(), st.integers(1, 4)), min_size=1, max_size=5)
rules = st.sampled_from(["majority", "union", "unanimity", 0.5])
orders = st.sampled_from(["removal-pooling", "pooling-removal"])


def slow_removal(drawings):
    unfair = {"A"}.union(*(nx.descendants(graph, "A") for graph in drawings)) - {"Y"}
    return [graph.subgraph(set(graph) - unfair) for graph in drawings]


def slow_pooling(drawings, weights, rule):
    ranked = []
    for edge in {edge for graph in drawings for edge in graph.edges}:
        depth = min(
            1 + min(nx.shortest_path_length(g.to_undirected(), "Y").get(end, 99) for end in edge)
            for g in drawings
            if edge in g.edges
        )
        votes = [
            (edge in g.edges, w)
            for g, w in zip(drawings, weights, strict=True)
            if set(edge) <= set(g)
        ]
        ranked.append(
            (depth, -Fraction(sum(w for aye, w in votes if aye), sum(w for _, w in votes)), edge)
        )
    result = nx.DiGraph()
    result.add_nodes_from("AY")
    for _, against, edge in sorted(ranked):
        support = -against
        if {
            "majority": support > 0.5,
            "union": True,
            "unanimity": support == 1,
            0.5: support >= 0.5,
        }[rule]:
            result.add_edge(*edge)
            if not nx.is_directed_acyclic_graph(result):
                result.remove_edge(*edge)
    return result


def run(panel, names=None, **options):
    names = names or range(len(panel))
    experts = {f"e{i}": panel[i][0] for i in names}
    weights = {f"e{i}": panel[i][1] / 10 for i in names}
    return fp.pool_graphs(experts, target="Y", protected="A", weights=weights, **options)


@expects(NO_FAIR_FEATURE, UNFAIR_UNDER_AN_EXPERT)
@given(panels, rules, orders)
def test_equals_the_method_read_literally(panel, rule, order):
    drawings, weights = zip(*panel, strict=True)
    if order == "removal-pooling":
        expected = slow_pooling(slow_removal(drawings), weights, rule)
    else:
        (expected,) = slow_removal([slow_pooling(drawings, weights, rule)])
    expected = expected.subgraph(nx.ancestors(expected, "Y") | {"Y"})
    result = run(panel, rule=rule, order=order)
    assert set(result.graph.edges) == set(expected.edges)
    assert result.fair_features == sorted(set(expected) - {"Y"})


@expects(NO_FAIR_FEATURE, UNFAIR_UNDER_AN_EXPERT)
@given(panels, rules, orders, st.booleans(), st.randoms())
def test_is_acyclic_explained_and_blind_to_the_order_of_experts(
    panel, rule, order, indirect, chance
):
    options = {"rule": rule, "order": order, "indirect": indirect}
    result = run(panel, **options)
    shuffled = run(panel, chance.sample(range(len(panel)), len(panel)), **options)
    assert nx.is_directed_acyclic_graph(result.graph)
    assert result.edges.equals(shuffled.edges)
    assert result.variables.equals(shuffled.variables)
    kept = result.edges.query("status == 'kept'")
    assert set(zip(kept.source, kept.target, strict=True)) == set(result.graph.edges)
    assert all(result.edges.reason)
    assert all(result.variables.reason)


@expects(NO_FAIR_FEATURE, UNFAIR_UNDER_AN_EXPERT)
@given(panels, rules, orders, st.booleans())
def test_unfair_features_are_absent_or_reported(panel, rule, order, indirect):
    result = run(panel, rule=rule, order=order, indirect=indirect)
    for number, (graph, _) in enumerate(panel):
        unfair = sorted(nx.descendants(graph, "A") & set(result.fair_features))
        assert result.unfair_under.get(f"e{number}", []) == unfair
        assert not unfair or order == "pooling-removal"


def test_a_feature_that_all_hold_unfair_can_survive_the_papers_order():
    with pytest.warns(fp.FairnessWarning, match="X for a; X for b"):
        result = pooled("A -> B -> X -> Y; C", "A -> C -> X -> Y; B", order="pooling-removal")
    assert result.fair_features == ["X"]


def test_weights_that_tie_are_no_majority():
    result = pooled(
        "A, X, Z -> Y", "A, X, Z -> Y", "A, Z -> Y; X", weights={"a": 0.1, "b": 0.2, "c": 0.3}
    )
    assert result.fair_features == ["Z"]
    assert result.variables.loc["X", "status"] == "outvoted"


def test_weights_never_count_in_removal():
    assert pooled("A -> X; Z -> Y", "A, X, Z -> Y", weights={"a": 0, "b": 1}).fair_features == ["Z"]


def test_a_callable_rule_hears_the_experts_who_have_both_ends():
    heard = []
    pooled("A, X -> Y", "A -> Y; X", "A -> Y", rule=lambda votes: heard.append(votes) or True)
    assert heard == [{"a": True, "b": False}]


def test_the_edge_that_closes_a_cycle_says_which():
    edges = pooled("A, B, C -> Y; B -> C", "A, B, C -> Y; C -> B", rule="union").edges
    (lost,) = edges.query("status == 'cycle'").itertuples()
    assert (lost.source, lost.target, lost.depth, lost.support) == ("C", "B", 2, 0.5)
    assert "C → B → C" in lost.reason


def test_resolving_variables_stay_and_shield_their_effects():
    assert pooled("A -> R -> X -> Y; A -> Z -> Y", resolving="R").fair_features == ["R", "X"]
    assert pooled("A -> R -> X -> Y; A -> X; R -> Y", resolving="R").fair_features == ["R"]


def test_proxies_are_flagged():
    result = pooled("P -> A, Y; A <-> S; S, X -> Y")
    assert result.proxies == {
        "P": "causes A for a: P → A",
        "S": "shares the cause U(A, S) with A for a",
    }
    assert "possible proxy" in result.variables.loc["S", "reason"]
    assert not result.variables.loc["X", "proxy"]


def test_a_projected_latent_still_counts_in_removal():
    data = hiring(200)
    experts = {
        "a": fp.from_graph("sex -> degree -> hours -> pay; degree [latent]; age -> pay", data),
        "b": fp.from_graph("sex, degree, age -> pay", data),
    }
    assert fp.pool_graphs(experts, target="pay", protected="sex").fair_features == ["age"]


def test_warns_when_nothing_is_left():
    with pytest.warns(fp.FairnessWarning, match="No fair feature") as caught:
        assert list(pooled("A -> X -> Y").graph) == ["Y"]
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "y"}, "Expert 'a' has no variable 'y'.*Did you mean 'Y'"),
        ({"protected": ["A", "Y"]}, "target 'Y' cannot be protected"),
        ({"protected": []}, "No variable is protected"),
        ({"protected": None}, "No variable is protected"),
        ({"protected": ["A", "Q"]}, "No expert has the protected variable 'Q'"),
        ({"resolving": "A"}, "both protected and resolving"),
        ({"rule": "majorty"}, "Did you mean 'majority'"),
        ({"rule": 2}, "quota from 0 to 1"),
        ({"rule": lambda votes: 0.4}, "True or False"),
        ({"order": "both"}, "order="),
        ({"weights": {"a": -1}}, "expert 'a' is -1"),
        ({"weights": {"a": float("nan")}}, "finite"),
        ({"weights": {"a": 0}}, "All weights are 0"),
        ({"weights": {"a": 1, "z": 1}}, "'z', who is no expert"),
        ({"weights": {}}, "no weight for a"),
        ({"weights": [1]}, "keyed by expert"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fp.FairPoolError, match=message):
        pooled("A, X -> Y", **options)


@pytest.mark.parametrize("spelling", ["workhours", "Work hours", "work_hours", "work hours "])
def test_two_spellings_of_one_name_are_refused(spelling):
    with pytest.raises(fp.FairPoolError, match="differ only in case or spacing"):
        pooled('A -> "work hours" -> Y', f'A, "{spelling}" -> Y')


def test_a_cycle_is_shown():
    with pytest.raises(fp.FairPoolError, match=r"Expert 'expert_0'.*A → X → Y → A"):
        fp.pool_graphs([nx.DiGraph(["XY", "YA", "AX"])], target="Y", protected="A")
