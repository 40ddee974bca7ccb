"""The docs' code runs, and the package keeps its layout."""

import ast
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import adult_income
import dowhy_fairpool as fp

from .models import lenient

PROJECT = Path(__file__).parents[1]
PACKAGE = PROJECT / "dowhy_fairpool"
PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]
LAYERS = [
    *("errors", "runtime", "structure", "tables", "mechanisms", "equations", "adapters"),
    *("experts", "counterfactuals", "sampling", "opinion", "checks", "audit", "calibration"),
    *("learning", "explanation", "policies", "pool", "storage", "fair_pool", "disparity"),
    *("reporting", "integrations", "__init__"),
]


def share_adult_experts(monkeypatch, experts, train):
    """Hand back the shared models when the same graphs are fitted to the same rows."""
    fitted, fit = (
        {adult_income.GRAPHS[name]: model for name, model in experts.items()},
        fp.from_graph,
    )

    def from_graph(graph, data):
        return fitted[graph] if graph in fitted and data.equals(train) else fit(graph, data)

    monkeypatch.setattr(fp, "from_graph", from_graph)


@lenient
@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda page: page.name
)
def test_the_code_in_the_docs_prints_what_they_show(page, tmp_path, monkeypatch, capsys, request):
    if page.name in ("tutorial-adult.md", "tutorial-policies.md"):
        share_adult_experts(monkeypatch, *request.getfixturevalue("adult")[:2])
    monkeypatch.chdir(tmp_path)
    names = {}
    pattern = r"```python\n(.*?)```(?:\n\n```output\n(.*?)```)?"
    for code, shown in re.findall(pattern, page.read_text("utf-8"), re.DOTALL):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("name", fp.__all__)
def test_public_names_have_an_example_and_an_entry(name):
    assert ">>>" in getattr(fp, name).__doc__
    assert f"`{name}" in (PROJECT / "docs" / "api.md").read_text("utf-8")


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = path.relative_to(PROJECT).parts[: -node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*start, *module, alias.name] for alias in node.names)


def test_imports_follow_the_layers():
    for path in PACKAGE.rglob("*.py"):
        layer = Path(path.relative_to(PACKAGE).parts[0]).stem
        for parts in imports_of(path):
            if parts[0] == "dowhy_fairpool":
                assert LAYERS.index(parts[1]) <= LAYERS.index(layer), (path, parts)
            if parts[0] == "dowhy":
                assert layer != "structure", path
                assert not any(part.startswith("_") for part in parts), (path, parts)
            assert layer != "opinion" or not {"networkx", "graphs"} & set(parts), path
