"""A panel's answers, applied to models and to possible graphs."""

from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from dowhy import gcm
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeRegressor

import dowhy_fairpool as fp
from dowhy_fairpool.structure.links import Link, links_of, redrawn

from ..expected_warnings import LATENT_PROJECTED_OUT, expects
from ..illustrative import simulate
from .panels import GRAPHS, ROLES, SHARED, fitted, people


def assert_same_model(first, second):
    assert set(first.graph.edges) == set(second.graph.edges)
    assert fp.describe_model(first).equals(fp.describe_model(second))
    assert simulate(first, 200).equals(simulate(second, 200))


def test_settling_is_fitting_the_new_graphs_and_changes_no_given_model():
    experts = fitted()
    settled = fp.settle(experts, people(), add=[("W", "C")], remove=[("A", "X")])
    assert_same_model(settled["b"], fp.from_graph(f"A; W -> C; {SHARED}", people()))
    assert_same_model(settled["c"], fp.from_graph(f"A -> Y; W -> C; {SHARED}", people()))
    for name, model in experts.items():
        assert_same_model(model, fp.from_graph(GRAPHS[name], people()))


def test_only_what_has_other_parents_is_refitted_and_other_rows_are_warned_of():
    shifted = people().apply(lambda column: column if column.name == "A" else column + 10)
    with pytest.warns(fp.FairnessWarning, match="other rows or weights"):
        model = fp.settle(fitted(), shifted, remove=[("A", "X")])["a"]
    means = simulate(model, 2_000).mean()
    assert means[["X", "C"]].tolist() == pytest.approx([10.5, 0], abs=0.15)


def test_weights_count_and_are_missed():
    weights = np.where(people()["X"] > 0, 5.0, 1.0)
    experts = fitted(sample_weight=weights)
    settled = fp.settle(experts, people(), add=[("A", "X")], sample_weight=weights)
    graph = f"A -> X, Y; {SHARED}"
    assert_same_model(settled["c"], fp.from_graph(graph, people(), sample_weight=weights))
    with pytest.warns(fp.FairnessWarning, match="other rows or weights"):
        fp.settle(experts, people(), add=[("A", "X")])


@pytest.mark.parametrize(
    ("is_label", "mechanism"),
    [
        (False, DecisionTreeRegressor(max_depth=2, random_state=0)),
        (False, gcm.AdditiveNoiseModel(gcm.ml.create_linear_regressor())),
        (True, LogisticRegression()),
        (True, gcm.ClassifierFCM(gcm.ml.create_logistic_regression_classifier())),
        (True, None),
    ],
)
def test_a_refit_keeps_the_choices_of_the_fit(is_label, mechanism):
    rows = people()
    options = {"protected": "A", "mechanisms": {"X": mechanism}}
    if is_label:
        rows["X"] = np.array(["low", "mid", "high"])[np.digitize(rows["X"], [0, 1])]
        options["categorical"] = {"X": ["low", "mid", "high"]}
    settled = fp.settle(fitted({"a": GRAPHS["a"]}, rows, **options), rows, add=("C", "X"))
    assert_same_model(settled["a"], fp.from_graph(f"A, C -> X; {SHARED}", rows, **options))


def test_a_model_of_stock_gcm_keeps_its_kind_of_mechanism():
    def stock(text):
        model = gcm.StructuralCausalModel(fp.read_graph(text))
        for node in model.graph:
            line = gcm.AdditiveNoiseModel(gcm.ml.create_linear_regressor())
            has_parents = model.graph.in_degree(node)
            model.set_causal_mechanism(node, line if has_parents else gcm.EmpiricalDistribution())
        gcm.fit(model, people())
        return model

    settled = fp.settle([stock(GRAPHS["a"])], people(), add=[("A", "Y")])["expert_0"]
    experts = {"settled": settled, "new": stock(f"A -> X, Y; {SHARED}")}
    scores = fp.predict_unconstrained(experts, people(20), target="Y")
    assert scores["settled"].to_numpy() == pytest.approx(scores["new"])


@expects(LATENT_PROJECTED_OUT)
def test_hidden_causes_outlive_an_answer_on_another_pair():
    rows = people()
    graph = f"A -> X; X <-> W; {SHARED}"
    new = f"C -> X; {graph}"
    for latents in ("project", "fit"):
        experts = [fp.from_graph(graph, rows, latents=latents)]
        (settled,) = fp.settle(experts, rows, add=[("C", "X")]).values()
        assert_same_model(settled, fp.from_graph(new, rows, latents=latents))
    stated = fp.confound(fp.from_graph(GRAPHS["a"], rows), ("A", "X"), 0.3)
    (settled,) = fp.settle([stated], rows, add=[("C", "X")]).values()
    fresh = fp.from_graph(f"A, C -> X; {SHARED}", rows)
    assert_same_model(settled, fp.confound(fresh, ("A", "X"), 0.3))
    (settled,) = fp.settle([stated], rows, remove=[("X", "<->", "A")]).values()
    assert_same_model(settled, fp.from_graph(GRAPHS["a"], rows))


def test_bare_graphs_need_no_rows_and_an_expert_who_lacks_a_variable_stays():
    graphs = {"a": fp.read_graph("A <-> X; X -> Y"), "b": fp.read_graph("A -> Y")}
    settled = fp.settle(graphs, add=[("A", "X")])
    assert [list(each.edges) for each in settled.values()] == [
        [("A", "X"), ("X", "Y")],
        [("A", "Y")],
    ]


@pytest.mark.parametrize(
    ("answers", "message"),
    [
        ({"add": [("Y", "A")]}, "Expert 'a': The answers close a cycle: A → X → Y → A"),
        ({"add": [("A", "X"), ("X", "A")]}, "cycle"),
        ({"add": [("X", "X")]}, "to itself"),
        ({"add": [("A", "x ")]}, "no observed variable. Did you mean 'X'"),
        ({"remove": [("Q", "X")]}, "remove= names 'Q'"),
        ({"add": [("A", "X")], "remove": [("X", "<-", "A")]}, "A → X is in both add= and remove="),
        ({"add": "A -> X"}, "no edge"),
        ({"add": [{"A", "X"}]}, "no edge"),
        ({"add": [("A", "X")], "train": None}, "Give the rows"),
        ({"add": [("A", "X")], "train": people().drop(columns="X")}, "no column for 'X'"),
    ],
)
def test_a_bad_answer_is_refused_and_changes_nothing(answers, message):
    experts = fitted()
    with pytest.raises(fp.FairPoolError, match=message):
        fp.settle(experts, **{"train": people()} | answers)
    for name, model in experts.items():
        assert set(model.graph.edges) == set(fp.read_graph(GRAPHS[name]).edges)


def test_an_edge_that_is_removed_the_wrong_way_round_is_warned_of():
    with pytest.warns(fp.FairnessWarning, match="No expert draws X → A.*They draw A → X"):
        assert fp.settle(fitted(), people(), remove=[("X", "A")])["a"].graph.has_edge("A", "X")


def test_equations_are_refused_only_if_they_would_change(paper):
    with pytest.raises(fp.FairPoolError, match="'alice' cannot be refitted"):
        fp.settle(paper, simulate(paper["bob"], 50), remove=[("Gnd", "Dpt")])
    assert_same_model(fp.settle(paper, add=[("Gnd", "Job")])["bob"], paper["bob"])


@given(st.integers(0, 10**6), st.sampled_from(["", "->", "<-"]), st.booleans())
def test_redrawing_a_pair_changes_no_other_whatever_the_latents(seed, arrow, has_hidden_cause):
    generator = np.random.default_rng(seed)
    order = list(map(str, generator.permutation(list("abcdUVW"))))
    graph = nx.DiGraph([edge for edge in combinations(order, 2) if generator.random() < 0.4])
    graph.add_nodes_from(order)
    link = Link(arrow, has_hidden_cause)
    wanted = links_of(graph, "abcd") | {("a", "b"): link}
    found = links_of(redrawn(graph, set("abcd"), {("a", "b"): link}), "abcd")
    assert found == {pair: each for pair, each in wanted.items() if each != Link()}


def ways(*arguments, **options):
    graphs = fp.possible_graphs(*arguments, protected="a", **options)
    return {" ".join(map("".join, sorted(graph.edges))) for graph in graphs.values()}


def test_answers_narrow_possible_graphs():
    chain = "a -- b; b -- c"
    assert ways(chain, required=[("a", "b")]) == {"ab bc"}
    assert ways(chain, forbidden=[("a", "b")]) == {"ba bc", "ba cb"}
    assert ways(chain, forbidden=[("a", "b"), ("b", "a")]) == {"bc", "cb"}
    assert ways("a -> b -> c", required=[("c", "b"), ("a", "c")]) == {"ab ac cb"}
    assert ways("a -> b -> c; a -- c", forbidden=[("a", "c")]) == {"ab bc"}
    tiers = [["a"], ["b", "c"]]
    assert ways(tiers=tiers, required=[("c", "b")]) == {"ab ac cb"}
    # Without a -> c, the edge c -> b makes a collider. An order rules none out.
    assert ways(tiers=tiers, forbidden=[("a", "c")]) == {"ab bc", "ab cb"}


def test_answers_that_add_a_collider_hide_no_descendant():
    with pytest.warns(fp.FairnessWarning, match="collider"):
        found = ways("a -- b; b -- c; b -- d", required=[("a", "b"), ("c", "b")])
    assert found == {"ab bd cb", "ab cb db"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"required": [("c", "a")]}, "close a cycle"),
        ({"required": [("b", "a")], "tiers": ["a", "b", "c"]}, "earlier tier"),
        ({"required": [("a", "b")], "forbidden": [("a", "b")]}, "both required= and forbidden="),
        ({"forbidden": [("a", "z")]}, "forbidden= names 'z'"),
        ({"required": [("a", "<->", "c")]}, "take edges"),
    ],
)
def test_possible_graphs_refuse_bad_answers(options, message):
    with pytest.raises(fp.FairPoolError, match=message):
        ways("a -> b -> c", **options)


def test_a_settled_pool_saves_and_loads(tmp_path):
    pool = fp.FairPool(fp.settle(fitted(), people(), remove=[("A", "X")]), **ROLES)
    loaded = fp.load_pool(pool.save(tmp_path / "settled.fairpool"))
    assert loaded.features == ["C", "W", "X"]
    assert_same_model(fp.settle(loaded.experts, people(), add=[("A", "X")])["a"], fitted()["a"])
