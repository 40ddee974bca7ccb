"""Make each tutorial a notebook that runs in any folder, and link to it from the page."""

import re
from pathlib import Path

import nbformat

_CODE = re.compile(r"```python\n(.*?)```(?:\n\n```output\n.*?```)?", re.DOTALL)
_RELATIVE_LINK = re.compile(r"\[([^\]]+)\]\((?!https?:)[^)]+\)")
_KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def notebook_of(page):
    """Return the notebook of a page's text."""
    cells = []
    # The split gives text and code in turn.
    for place, part in enumerate(_CODE.split(page)):
        if place % 2:
            cells.append(nbformat.v4.new_code_cell(part.strip()))
        elif part.strip():
            cells.append(nbformat.v4.new_markdown_cell(_RELATIVE_LINK.sub(r"\1", part).strip()))
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": _KERNEL})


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
