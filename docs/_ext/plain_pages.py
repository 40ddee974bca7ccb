"""Let the pages stay plain Markdown, which reads as well in the repository as on the site."""

import re

from pygments.lexers.special import TextLexer


def add_navigation(app, name, source):
    """Make the sidebar from the index's sections, so that no page is listed twice."""
    if name != "index":
        return
    for caption, section in re.findall(r"^## (.+)\n((?:(?!## ).*\n)*)", source[0], re.MULTILINE):
        links = re.findall(r"^\| \[(.+?)\]\((.+?)\.md\)", section, re.MULTILINE)
        entries = "\n".join(f"{title} <{page}>" for title, page in links)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def setup(app):
    """Register the extension."""
    app.add_lexer("output", TextLexer)
    app.connect("source-read", add_navigation)
    return {"parallel_read_safe": True}
