"""Graphs from spreadsheets, wikis and R, and text that could lose an edge."""

import contextlib
import io
import re
from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pgmpy.base import ADMG

import dowhy_fairpool as fp

from ..expected_warnings import NO_EDGE, expects
from ..illustrative import table
from .test_reading import PIECES, edges, latents

ADJACENCY = ",a,b,c\na,,1,\nb,,,1\nc,,,\n"


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("a -> { b; c }", "ab ac"),
        ("a -> { b\n c }\nc -> d", "ab ac cd"),
        ("a ->\n{ b <- c }", "ab ac cb"),
        ("a, b -> { c { d } }, e", "ac ad ae bc bd be"),
        ("a -> b,\n  c", "ab ac"),
        ("a -> b,\nb -> c,", "ab bc"),
        ('digraph "Bob \\"v2\\"" {\n a -> { b;\n c }\n}', "ab ac"),
        ("a --> b(B)\nb --> c", "ab bc"),
        ("log(a) -> b", "log(a)b"),
        ('digraph { edge [dir=back]; a -> b [dir=""] }', "ab"),
        ("digraph { subgraph s {a}; edge [dir=back]; subgraph s {b -> c} }", "cb"),
        ("digraph { subgraph s {edge [dir=back]} a -> b subgraph s {b -> c} }", "ab cb"),
        ("digraph { a -> b [dir=both, arrowtail=none, arrowhead=normal] }", "ab"),
        ("digraph { /* data/*.csv */ a -> b }", "ab"),
        ("#2020 draft: a -> c\ndigraph {\n#1 b -> c\n a -> b }", "ab"),
        ("#2020 draft\na -> b", "ab"),
        ("digraph { a -> pay€ }", "apay€"),
        (
            'graph [ directed 1 comment "C:\\" node [id 0 label "a"] '
            'node [id 1 label "b"] edge [source 0 target 1] ]',
            "ab",
        ),
        ([("a", "b"), ["b", "c"]], "ab bc"),
        (nx.DiGraph(["ab"]).edges, "ab"),
        (table(To=["b", "c"], FROM=["a", "b"], weight=[1, 2]), "ab bc"),
        (pd.DataFrame([("a", "b"), ("b", "c")]), "ab bc"),
        (table(v=["a", "c"], w=["b", "b"], e=["->", "<-"]), "ab bc"),
        (pd.read_csv(io.StringIO(ADJACENCY)), "ab bc"),
        (pd.read_csv(io.StringIO(ADJACENCY), index_col=0), "ab bc"),
        (pd.DataFrame([[0, 1, 0], [-1, 0, -1], [0, 1, 0]], [*"abc"], [*"abc"]), "ba bc"),
        (ADJACENCY, "ab bc"),
        ("to\\from;a;b\na;0;0,5\nb;0;0", "ba"),
        ("From;To\na;b\nb;c", "ab bc"),
        ("Edges, by Alice\n\nSource node\tTarget node\na\tb\n", "ab"),
        ('"","from","to"\n"1","a","b"', "ab"),
        ('"from" "to"\n"1" "a" "b"', "ab"),
        ("| Cause | Effect |\n|---|:-:|\n| a | b |", "ab"),
        ("a,b\nb,c", "ab bc"),
        ("[a][b|a][c|a:b]", "ab ac bc"),
        ('[1] "[a][b|a]"', "ab"),
        ("graph TD; a-->b; b-.->c", "ab bc"),
        (
            "flowchart LR\n a[x --> y] -- why --> b((B)) & c{C?}\n c ==>|a; b| d([D]) %% d --> a",
            "ab ac cd",
        ),
        (
            "Notes\n```mermaid\nflowchart\n subgraph s [S]\n a --> b\n end\n style a x\n```",
            "ab",
        ),
    ],
)
def test_edges(source, expected):
    assert edges(source) == expected.split()


@pytest.mark.parametrize(
    ("text", "latent"),
    [
        ('dag { graph [bb="0,0,1,1"] a [u] b [l] c [e] a -> b -> c }', "ab"),
        ('digraph { node [latent=true]; a; b [latent=""]; c [latent=""]; a -> b -> c }', "a"),
        ("flowchart TD\n a:::latent --> b --> c\n class b latent", "ab"),
    ],
)
def test_latent_marks(text, latent):
    graph = fp.read_graph(text)
    assert (set(graph), latents(graph)) == (set("abc"), set(latent))


def test_two_headed_arrows_from_other_libraries():
    from causallearn.graph.GeneralGraph import GeneralGraph
    from causallearn.graph.GraphNode import GraphNode

    found = GeneralGraph(nodes := [GraphNode(name) for name in "abc"])
    found.add_directed_edge(nodes[0], nodes[1])
    found.graph[1, 2] = found.graph[2, 1] = 1
    expected = set(fp.read_graph("a -> b <-> c").edges)
    for source in (found, ADMG([("a", "b")], [("b", "c")]), "graph LR\na --> b <--> c"):
        assert set(fp.read_graph(source).edges) == expected


GRAPHML = "\n".join(nx.generate_graphml(nx.DiGraph(["ab"])))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("digraph { a -> b [dir=both, arrowtail=odot, arrowhead=normal] }", "a o-> b has a circle"),
        ("digraph { a -> b [arrowhead=odot] }", "a -- b is undirected"),
        ("a o-> b", "has a circle"),
        ("flowchart TD\n a --- b", "Line 2.*a -- b is undirected"),
        ("flowchart TD\n a --o b", "undirected"),
        ("flowchart TD\n subgraph s\n b\n end\n a --> s", "subgraph 's'"),
        ("Source,Target,Type\na,b,Undirected", "Line 2.*undirected"),
        (pd.DataFrame([[0, -1], [-1, 0]], [*"ab"], [*"ab"]), "-1 at \\(cause, effect\\)"),
        (GRAPHML.replace('"directed"', '"undirected"'), "undirected"),
        ('<!DOCTYPE x [<!ENTITY e "e">]>' + GRAPHML, "entities"),
        (
            GRAPHML.replace("</graph>", '</graph><graph><edge source="b" target="c"/></graph>'),
            "second graph",
        ),
        ("a\nb\nc", "no edge"),
        ("left,right\na,b", "header or an edge"),
        ("from,to\na,b,c\nb,d", "Line 2 has more cells"),
        ("from,to\na,b\n,c", "Line 3.*no cause"),
        ("a -> (b, c)", "neither a name"),
        ("a -> { b", "never closed"),
        ("a -> b }", "out of place"),
        ("digraph my graph { a -> { b; c } }", "beside a group"),
        ("digraph { /* one\n a -> b /* two */ }", "out of place"),
        ("log(a) --> log(b)", "two labels"),
        (["ab"], "pair of names"),
        (np.eye(2), "index=names"),
        ([(f"a{i}", "b") for i in range(200_001)], "limit"),
        ("Graph Nodes:\na;b\n\nGraph Edges:\n1. a --> b", "Tetrad.*DOT"),
        ("y ~ a + b\na ~~ b", "lavaan.*a, b -> y"),
        ("dagify(y ~ x + z, x ~ z)", "ggdag.*DAGitty"),
        ("net\n{\n}\nnode a\n{\n}\npotential (a)\n{\n}", "Hugin.*NETReader"),
        ("network unknown {\n}\nvariable a {\n}", "BIF.*BIFReader"),
        ('<?xml version="1.0"?>\n<smile version="1.0"></smile>', "XDSL.*XDSLReader"),
        ("a E @0.1,0.2\nb O @1,2\n\na b", "DAGitty's old format"),
        ("Y = X + normal(0, 1)", "from_equations"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_refusals(source, message):
    with pytest.raises(fp.FairPoolError, match=message):
        fp.read_graph(source)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("dag {\nsex -> work hours\nwork hours -> y\n}", "'work hours'"),
        ("dag { sex -> work hours; work hours -> y }", "'work hours'"),
        ("a -> b(B)\nb -> c", "another's name"),
        ("a -> b&c\nb -> d", "another's name"),
        ("from,to\na,Job\njob,c", "one way"),
        ("digraph { a b }", "no edge"),
    ],
)
def test_a_doubtful_reading_is_said(text, warning):
    with pytest.warns(fp.FairnessWarning, match=warning):
        fp.read_graph(text)


@pytest.mark.parametrize("text", ["dag {\nwork hours -> y\n}", "flowchart\nA[work hours] --> y"])
def test_the_data_settles_a_name(text):
    data = pd.DataFrame({"work hours": [0, 1, 1], "y": [1.0, 2.0, 3.0]})
    assert list(fp.from_graph(text, data).graph.edges) == [("work hours", "y")]


def end_marks(graph):
    matrix = nx.to_pandas_adjacency(graph)
    return matrix.T - matrix


WRITERS = {
    "pairs": lambda g: list(g.edges),
    "edge table": nx.to_pandas_edgelist,
    "adjacency": nx.to_pandas_adjacency,
    "causal-learn": end_marks,
    "ADMG": lambda g: ADMG(list(g.edges)),
    "GraphML": lambda g: "\n".join(nx.generate_graphml(g)),
    "bnlearn": lambda g: "".join(f"[{n}|{':'.join(g.pred[n])}]".replace("|]", "]") for n in g),
    "Mermaid": lambda g: "flowchart TD\n" + "\n".join(f"{a}[A] --> {b}" for a, b in g.edges),
    "adjacency CSV": lambda g: nx.to_pandas_adjacency(g).replace(0, np.nan).to_csv(sep=";"),
    **{
        f"CSV {separator!r}": lambda g, s=separator: (
            nx.to_pandas_edgelist(g).to_csv(sep=s, index=False).encode("utf-16")
        )
        for separator in ",;\t| "
    },
}


@pytest.mark.parametrize("form", WRITERS)
@settings(max_examples=30)
@given(st.data())
def test_random_graphs_come_back(form, data):
    letters = "abxo_09é収" + ("" if form == "Mermaid" else " .'-")
    words = st.text(letters, min_size=1, max_size=5).filter(lambda n: n == n.strip(" .'-"))
    names = data.draw(
        st.lists(words, min_size=2, max_size=6, unique_by=lambda n: re.sub("[ _.'-]", "", n))
    )
    pairs = st.sampled_from(list(combinations(names, 2)))
    graph = nx.DiGraph(data.draw(st.lists(pairs, min_size=1)))
    assert set(fp.read_graph(WRITERS[form](graph)).edges) == set(graph.edges)


@expects(NO_EDGE)
@settings(max_examples=400)
@given(
    st.sampled_from(["GraphML", "bnlearn", "Mermaid", "adjacency CSV"]),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 4), st.sampled_from(["", "|", *PIECES])),
        max_size=3,
    ),
)
def test_mangled_text_gives_a_graph_or_a_refusal(form, edits):
    text = WRITERS[form](nx.DiGraph(["ab", "bc"]))
    for share, length, piece in edits:
        place = int(share * len(text))
        text = text[:place] + piece + text[place + length :]
    with contextlib.suppress(fp.FairPoolError):
        assert nx.is_directed_acyclic_graph(fp.read_graph(text))
