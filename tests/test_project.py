"""The docs' code runs, and the package keeps its layout."""

import ast
import re
import subprocess
import sys
import warnings
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot

import dowhy_fairpool as fp
import phd_admissions
from tutorial_notebooks import notebook_of

PROJECT = Path(__file__).parents[1]
PACKAGE = PROJECT / "dowhy_fairpool"
PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]
LAYERS = [
    *("codes", "errors", "runtime", "structure", "tables", "models", "counterfactuals", "opinion"),
    *("evidence", "scores", "disputes", "policies", "storage", "fair_pool", "disparity"),
    *("service", "reporting", "integrations", "__init__"),
]


# By page, the codes of the warnings that it gives, and explains.
WARNINGS = {
    "hidden-causes.md": {"inflated feature"},
    "tutorial-first-rule.md": {"contradicted twins"},
    "tutorial-paper.md": {"unfair feature"},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda page: page.name
)
def test_the_code_in_the_docs_prints_what_they_show(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    pattern = r"```python\n(.*?)```(?:\n\n```output\n(.*?)```)?"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fp.FairnessWarning)
        for code, shown in re.findall(pattern, page.read_text("utf-8"), re.DOTALL):
            exec(compile(code, page.name, "exec"), names)
            assert capsys.readouterr().out.split() == shown.split()
    codes = {each.message.caveat.code for each in caught if each.category is fp.FairnessWarning}
    assert codes == WARNINGS.get(page.name, set())
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_index_lists_every_page():
    listed = re.findall(r"\]\((.+\.md)\)", (PROJECT / "docs" / "index.md").read_text("utf-8"))
    assert sorted([*listed, "index.md"]) == [page.name for page in PAGES[1:]]


@pytest.mark.parametrize(
    "page", sorted(PROJECT.glob("docs/tutorial-*.md")), ids=lambda page: page.name
)
def test_a_notebook_has_its_tutorials_code_and_needs_no_other_file(page):
    text = page.read_text("utf-8")
    notebook = notebook_of(text)
    nbformat.validate(notebook)
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    lines = "".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)).splitlines()
    assert [line for line in lines if line not in code.splitlines()] == []
    assert not re.search(r"sys\.path|examples|adult_income|phd_admissions", code)


def test_the_papers_tutorial_has_the_examples_equations():
    page = (PROJECT / "docs" / "tutorial-paper.md").read_text("utf-8")
    assert phd_admissions.ALICE in page
    assert phd_admissions.BOB in page


@pytest.mark.slow
def test_a_notebook_runs_outside_the_project(tmp_path):
    notebook = notebook_of((PROJECT / "docs" / "tutorial-paper.md").read_text("utf-8"))
    code = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert "{'alice': ['Dpt', 'Mrk']}" in run.stdout, run.stderr
    assert run.returncode == 0


@pytest.mark.parametrize("name", fp.__all__)
def test_public_names_have_an_example_and_an_entry(name):
    assert ">>>" in getattr(fp, name).__doc__
    assert f"dowhy_fairpool.{name}\n" in (PROJECT / "docs" / "api.md").read_text("utf-8")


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
            if path.parent == PACKAGE / "opinion":
                assert not {"networkx", "graphs"} & set(parts), path


def test_files_that_repeat_a_version_agree_with_the_project():
    project = (PROJECT / "pyproject.toml").read_text("utf-8")
    version = re.search(r'^version = "(.*)"', project, re.MULTILINE)[1]
    assert f"\nversion: {version}\n" in (PROJECT / "CITATION.cff").read_text("utf-8")
    hooks = (PROJECT / ".pre-commit-config.yaml").read_text("utf-8")
    assert set(re.findall(r"ruff==[\d.]+", hooks)) == set(re.findall(r"ruff==[\d.]+", project))
