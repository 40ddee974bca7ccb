"""Graph formats, and files as people save them."""

import contextlib
import itertools
import re
from itertools import pairwise

import networkx as nx
import pandas as pd
import pytest
from dowhy import CausalModel
from hypothesis import example, given, settings
from hypothesis import strategies as st

import dowhy_fairpool as fp

from ..illustrative import simulate, table
from ..networks import SHIPPED


def edges(source):
    return sorted(map("".join, fp.read_graph(source).edges))


def latents(graph):
    return {node for node, mark in graph.nodes(data="observed") if mark == "no"}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("digraph { subgraph cluster_0 { a -> b; subgraph { b -> c } } }", "ab bc"),
        ("digraph { {rank=same; a -> b} c }", "ab"),
        ("digraph { a:e -> b:p1:w -> c }", "ab bc"),
        ("digraph { a -> {b c} -> d }", "ab ac bd cd"),
        ("digraph { a, b -> c }", "ac bc"),
        ("digraph { subgraph s { a b } c -> subgraph s {} }", "ca cb"),
        ("digraph { a -> b [dir=back] }", "ba"),
        ("digraph { {edge [dir=back]; a -> b} b -> c }", "ba bc"),
        ("graph { a -- b [dir=forward] }", "ab"),
        ('/* x -> y */ strict digraph "G" {\n# z\n a -> b // c -> d\n}', "ab"),
        ('digraph { rankdir=LR; "a" -> "b" + "" [label="x -> y; # “q”", color="#fff"] }', "ab"),
        ('digraph { a [label=<<font color="#f00">it\'s</font>>]; a -> b }', "ab"),
        ("digraph { node [shape=box]; a->b }", "ab"),
        ("dag { a -> { b c } d <- b }", "ab ac bd"),
        ('dag { bb="0,0,1,1" a [exposure] -> b [beta=0.3] }', "ab"),
        (
            'graph [ directed 1 node [id 0 label "a"] node [id "b"] edge [source 0 target "b"] ]',
            "ab",
        ),
        ("a -> b -> c\n\nd <- c # why", "ab bc cd"),
        ("a b -> c; a->b", "ab ac bc"),
    ],
)
def test_edges(text, expected):
    assert edges(text) == expected.split()


def test_latent_marks_and_common_causes():
    graph = fp.read_graph('dag { u [pos="1,2",latent] u -> adjusted_income <-> b }')
    assert latents(graph) == {"u", "U(adjusted_income, b)"}
    assert set(graph.succ["U(adjusted_income, b)"]) == {"adjusted_income", "b"}
    assert latents(fp.read_graph('digraph { u [observed="no"]; v [observed=yes]; u -> v }')) == {
        "u"
    }


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("digraph { a -> b [dir=both] }", "latent common cause"),
        ("digraph { a -> b [style=invis] }", "invisible"),
        ("marital status -> income", "'marital status'"),
    ],
)
def test_a_doubtful_reading_is_said(text, warning):
    with pytest.warns(fp.FairnessWarning, match=warning):
        fp.read_graph(text)


def test_the_data_settles_a_name_with_spaces():
    data = pd.DataFrame({"marital status": [0, 1, 1], "y": [1.0, 2.0, 3.0]})
    assert list(fp.from_graph("marital status -> y", data).graph.edges) == [("marital status", "y")]


@pytest.mark.parametrize(
    "source",
    [
        "graph { a -- b }",
        "digraph { a -> b [dir=none] }",
        "dag { a -- b }",
        "pag { a @-@ b }",
        "a -- b",
        "a – b",
        'graph [ node [id 0 label "a"] node [id 1 label "b"] edge [source 0 target 1] ]',
        nx.Graph(["ab"]),
        pd.DataFrame([[0, 1], [1, 0]], index=["a", "b"], columns=["a", "b"]),
    ],
)
def test_an_undirected_edge_is_named(source):
    with pytest.raises(fp.FairPoolError, match="a -- b is undirected"):
        fp.read_graph(source)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("", "holds no graph"),
        ("a -> b\nc ? d", "Line 2"),
        ("a ->", "lacks a name"),
        ("digraph { a -> b", "expected '}'"),
        ("digraph { a -> b } digraph { c -> d }", "nothing after"),
        ("digraph { a -> b /* c -> d }", "out of place"),
        ("digraph " + "{" * 500, "nested"),
        ("nowhere.dot", "Cannot read the file"),
        (b"\x81\x8d\x90 ->  y", "neither Unicode nor"),
        (table(a=[0, 1], b=[0, 0], c=[0, 0]), "once as a row"),
        (42, "Cannot read a graph from int"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(fp.FairPoolError, match=message):
        fp.read_graph(source)


def test_adjacency_goes_by_label():
    assert edges(pd.DataFrame({"a": [0, 0], "b": [0, 0.5]}, index=["b", "a"])) == ["ab"]


@pytest.mark.filterwarnings("ignore:.*unobserved")
def test_a_causal_model_keeps_its_latents():
    model = CausalModel(table(a=[0, 1], b=[0, 1]), "a", "b", graph=nx.DiGraph(["ab", "ua"]))
    assert edges(model) == ["ab", "ua"]
    assert latents(fp.read_graph(model)) == {"u"}


def edges_line_by_line(text):
    """Read the one-edge-a-line files that tools write, with no shared code."""
    found = set()
    for line in re.sub(r"\[.*\]|;", "", text).splitlines():
        if match := re.fullmatch(r"(.+?) (<?->) (.+)", line.strip()):
            left, right = (
                re.findall(r'"([^"]*)"|([^\s{}]+)', side) for side in (match[1], match[3])
            )
            for first, second in itertools.product(map("".join, left), map("".join, right)):
                cause = "U({}, {})".format(*sorted([first, second]))
                found |= (
                    {(first, second)} if match[2] == "->" else {(cause, first), (cause, second)}
                )
    return found


def check_file(path):
    text = path.read_text()
    expected = set(nx.parse_gml(text).edges) if path.suffix == ".gml" else edges_line_by_line(text)
    assert expected
    assert set(fp.read_graph(path).edges) == expected
    assert len(latents(fp.read_graph(path))) == text.count("latent") + text.count("<->")


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*.txt")), ids=lambda path: path.name)
def test_files_that_pgmpy_ships(path):
    check_file(path)


def test_published_files(outside_data):
    paths = sorted((outside_data / "graphs").iterdir())
    assert paths
    for path in paths:
        check_file(path)


@st.composite
def named_dags(draw):
    letters = st.text("abXY_ 09é収-.>;#{[", min_size=1, max_size=6).filter(str.strip)
    names = draw(st.lists(letters, min_size=1, max_size=6, unique=True))
    graph = nx.DiGraph()
    for name in names:
        graph.add_node(name, **({"observed": "no"} if draw(st.booleans()) else {}))
    graph.add_edges_from(edge for edge in itertools.combinations(names, 2) if draw(st.booleans()))
    return graph


def written(graph, form):
    if form == "gml":
        return "\n".join(nx.generate_gml(graph))
    mark, edge, frame = {
        "dot": (' [observed="no"]', '"{1}" -> "{0}" [dir=back];', "digraph {{\n{}\n}}"),
        "dagitty": (" [latent]", '"{1}" <- {{ "{0}" }}', "dag {{\n{}\n}}"),
        "lines": (" [latent]", '"{0}" -> "{1}"', "{}\n"),
    }[form]
    lines = [f'"{node}"' + mark * (node in latents(graph)) for node in graph]
    return frame.format("\n".join([*lines, *itertools.starmap(edge.format, graph.edges)]))


FORMS = ["dot", "dagitty", "gml", "lines"]


@pytest.mark.filterwarnings("ignore:The text has no edge")
@pytest.mark.parametrize("form", FORMS)
@given(named_dags())
def test_random_graphs_come_back(form, graph):
    read = fp.read_graph(written(graph, form))
    assert (set(read), set(read.edges), latents(read)) == (
        set(graph),
        set(graph.edges),
        latents(graph),
    )


EQUATIONS = """# Modèle
Sexe = categorical({"Française": 0.5, "l'autre": 0.5})
`âge réel` = 40 - 2 * (Sexe == "Française") + normal(0, 1)
Y = 1 if `âge réel` >= 39 else -1
"""
GRAPH = 'digraph {\n  Sexe -> "âge réel" -> Y\n  Y <- Café\n}\n'


def typeset(text):
    text = re.sub(r'"([^"]*)"', r"“\1”", text).replace("'", "’").replace(" = ", "\u00a0=\u00a0")
    for plain, fancy in {"->": "→", "<-": "←", "- ": "– ", "-1": "−1", ">=": "≥", "*": "×"}.items():
        text = text.replace(plain, fancy)
    return text


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("utf-32"),
        pytest.param(
            lambda text: text.replace("\n", "\r\n").encode("cp1252"),
            marks=pytest.mark.filterwarnings("ignore:The file is not Unicode"),
        ),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace("é", "e\u0301").encode(),
        lambda text: typeset(text).encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, save):
    path = tmp_path / "model.txt"
    path.write_bytes(save(GRAPH))
    assert set(fp.read_graph(str(path)).edges) == {
        ("Sexe", "âge réel"),
        ("âge réel", "Y"),
        ("Café", "Y"),
    }
    path.write_bytes(save(EQUATIONS))
    assert simulate(fp.from_equations(path), 50).equals(simulate(fp.from_equations(EQUATIONS), 50))


@pytest.mark.parametrize(("text", "page"), [("věk -> příjem", "cp1250"), ("доход -> y", "cp1251")])
def test_a_file_that_is_not_unicode_draws_a_warning(text, page):
    with pytest.warns(fp.FairnessWarning, match="encoding="):
        fp.read_graph(text.encode(page))
    assert list(fp.read_graph(text.encode(page), encoding=page).edges) == [
        tuple(text.split(" -> "))
    ]


NAMES = ["a", "Y", "âge", "Größe", "niño", "São_Paulo", "пол", "доход", "収入", "आयु", "גיל", "θ"]


@given(
    st.lists(st.sampled_from(NAMES), min_size=2, max_size=5, unique=True),
    st.sampled_from(["->", " -> ", " → "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
)
def test_a_short_unicode_file_is_never_misread(names, arrow, encoding):
    assert set(fp.read_graph(arrow.join(names).encode(encoding)).edges) == set(pairwise(names))


@example(["år", "race"])
@given(st.lists(st.sampled_from(NAMES[:6]), min_size=3, max_size=5, unique=True))
def test_a_short_windows_file_is_never_misread(names):
    with pytest.warns(fp.FairnessWarning, match="Windows-1252"):
        assert set(fp.read_graph(" -> ".join(names).encode("cp1252")).edges) == set(pairwise(names))


def test_non_latin_names_and_a_stated_encoding():
    assert edges("dag { आयु -> 収入 }") == ["आयु収入"]
    assert set(fp.from_equations("आयु = 1\n収入 = आयु").graph.edges) == {("आयु", "収入")}
    assert list(fp.read_graph("доход -> y".encode("cp1251"), encoding="cp1251")) == ["y", "доход"]


SAMPLE = nx.DiGraph([("a", "b c"), ("b c", "d")])
PIECES = [*"{}[]()<>\"'`\\-=,;:#^/*.\n 0e", "->", "if ", "subgraph ", "node", "“", "1e999", "\0"]


@settings(max_examples=600)
@given(
    st.sampled_from(
        [*((fp.read_graph, written(SAMPLE, f)) for f in FORMS), (fp.from_equations, EQUATIONS)]
    ),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 6), st.sampled_from(["", *PIECES])), max_size=4
    ),
)
def test_mangled_text_gives_a_model_or_a_refusal(sample, edits):
    read, text = sample
    for share, length, piece in edits:
        place = int(share * len(text))
        text = text[:place] + piece + text[place + length :]
    with contextlib.suppress(fp.FairPoolError):
        result = read(text)
        assert nx.is_directed_acyclic_graph(result if read is fp.read_graph else result.graph)


def test_a_comment_sign_in_a_name_or_a_label_in_a_comment_loses_no_edge():
    assert edges("C# -> y # z -> w") == ["C#y"]
    assert edges("digraph { // label=<\n a -> b }") == ["ab"]
