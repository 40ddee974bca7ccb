"""Name the formats that are not read, and say the way in."""

from __future__ import annotations

import re

from ...errors import FairPoolError

_PGMPY = (
    "Load it with pgmpy.readwrite.{}(path).get_model(), and pass that to from_pgmpy or read_graph"
)
# A pattern, the format that it gives away, and the way in.
_FORMATS = (
    (
        r"^Graph (?:Nodes|Edges):",
        "Tetrad text",
        "Export it from Tetrad as DOT, or write its directed edges as 'a -> b' lines",
    ),
    (r"<smile\b", "XDSL (GeNIe)", _PGMPY.format("XDSLReader")),
    (r"<BIF\b", "XMLBIF", _PGMPY.format("XMLBIFReader")),
    (r"<gexf\b", "GEXF", "Load it with networkx.read_gexf(path), and pass the graph"),
    (r"\A\s*<[?!a-z]", "XML other than GraphML", "Export it as GraphML or DOT"),
    (r"^[ \t]*(?:potential[ \t]*\(|net\s*\{)", "Hugin NET", _PGMPY.format("NETReader")),
    (
        r"^[ \t]*(?:probability[ \t]*\(|(?:network|variable)[ \t]+\S+\s*\{)",
        "BIF",
        _PGMPY.format("BIFReader"),
    ),
    (r"\A\s*(?:BAYES|MARKOV)\n\s*\d", "UAI", _PGMPY.format("UAIReader")),
    (
        r"^\*(?:[Vv]ertices|[Aa]rcs)\b",
        "Pajek",
        "Load it with networkx.read_pajek(path), and pass the graph",
    ),
    (r"\A\s*@startuml", "PlantUML", "Keep only its 'a -> b' lines"),
    (
        r"""\A\s*(?:\{\s*"[^"\n]*"\s*:|\[\s*[\[{(]\s*["'])""",
        "JSON or Python",
        "Load it, and pass its edges as a list of (cause, effect) pairs",
    ),
    (
        r"^[ \t]*\S+ [1EOAU]+ @-?[\d.]+,-?[\d.]+|\A\s*(?:\S+ [1EOAU]\n){2,}\n\S+ \S",
        "DAGitty's old format",
        "Paste it into DAGitty, and copy the model code that starts with 'dag {'",
    ),
    (
        r"^[ \t]*[\w.]+[ \t]*(?:=~|~~|~)[ \t]*[\w.]+(?![\w.]*\()",
        "lavaan syntax",
        "Convert it with dagitty::lavaanToGraph in R, or write 'y ~ a + b' as 'a, b -> y'",
    ),
    (r"\bdagify\s*\(", "R code for ggdag", "Run it in R, and pass the DAGitty text that it prints"),
    (r"^[ \t]*(?:latent )?\w+[ \t]*[=~][^\n]*\(", "equations", "Pass it to from_equations"),
)


def refuse_if_another_format(text: str) -> None:
    """Refuse text that is in a known format which no reader takes."""
    for pattern, name, way_in in _FORMATS:
        if re.search(pattern, text, re.MULTILINE):
            raise FairPoolError(f"This looks like {name}, which is not read as a graph. {way_in}.")
