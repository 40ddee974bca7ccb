"""Make each tutorial a notebook that runs in any folder, and link to it from the page."""

import re
from pathlib import Path

import nbformat

EXAMPLES = Path(__file__).parents[2] / "examples"
_CODE = re.compile(r"```python\n(.*?)```(?:\n\n```output\n.*?```)?", re.DOTALL)
_IMPORT = re.compile(r"^from (\w+) import .+\n", re.MULTILINE)
_RELATIVE_LINK = re.compile(r"\[([^\]]+)\]\((?!https?:)[^)]+\)")
_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def notebook_of(page):
    """Return the notebook of a page's text."""
    cells = []
    # The split gives text and code in turn.
    for place, part in enumerate(_CODE.split(page)):
        if place % 2:
            cells += map(nbformat.v4.new_code_cell, _with_its_examples(part))
        elif part.strip():
            cells.append(nbformat.v4.new_markdown_cell(_RELATIVE_LINK.sub(r"\1", part).strip()))
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": _KERNEL})


def _with_its_examples(code):
    """Return a block's cells. A notebook has no examples folder, so it gets copies of the files."""
    copies = []
    for found in _IMPORT.finditer(code):
        if (path := EXAMPLES / f"{found[1]}.py").exists():
            copies.append(path.read_text("utf-8").partition("\nif __name__ ==")[0])
            code = code.replace(found[0], "")
    code = code.replace("import sys\n", "").replace('sys.path.append("examples")\n', "")
    return [cell.strip() for cell in (*copies, code)]


def add_notebook(app, name, source):
    """Write a tutorial's notebook, and put the link to it under the title."""
    if not name.startswith("tutorial-"):
        return
    path = Path(app.srcdir) / "generated" / f"{name}.ipynb"
    path.parent.mkdir(exist_ok=True)
    nbformat.write(notebook_of(source[0]), path)
    link = f"{{download}}`Download this page as a notebook <generated/{path.name}>`"
    source[0] = source[0].replace("\n\n", f"\n\n{link}\n\n", 1)


def setup(app):
    """Register the extension."""
    app.connect("source-read", add_notebook)
    return {"parallel_read_safe": True}
