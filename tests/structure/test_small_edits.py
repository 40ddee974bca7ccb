"""After one small edit to a valid file, the reader gives the intended edges, warns or refuses.

Each edit changes a draft, and says which edges its author now means.
"""

import warnings
from dataclasses import dataclass
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dowhy_fairpool as fp

NAMES = ["Sex", "Age", "Job", "hours", "offer", "xp", "Y"]
HEADERS = [("from", "to"), ("Source", "Target"), ("cause", "effect"), ("parent", "child")]
FORMS = [",", ";", "\t", "|", "Markdown"]
BACKWARD = ["<-", "`<-`", "<", "<=", "&lt;-", "←", "⟵", "<--", "<<", "< -", "reverse", "caused by"]
NO_DIRECTION = ["o--", "o-o", "--", "<>", "<=>", "*-*", "o->", "bidirectional", "two-way"]


@dataclass
class Draft:
    form: str
    header: list
    rows: list
    #: None where no graph of plain arrows is meant.
    intended: set | None
    above: str = ""
    below: str = ""

    def text(self):
        return self.above + written(self.form, self.header, self.rows) + self.below


def written(form, header, rows):
    if form == "Markdown":
        lines = [header, ["---"] * len(header), *rows]
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)
    return "".join(form.join(line) + "\n" for line in [header, *rows])


def some_edges(draw):
    """Draw edges that all lead to Y, as those of a graph about one target do."""
    pairs = draw(st.lists(st.sampled_from(list(combinations(NAMES, 2))), min_size=1, max_size=5))
    causes = {cause for cause, _ in pairs}
    pairs += [(effect, "Y") for _, effect in pairs if effect not in {*causes, "Y"}]
    return list(dict.fromkeys([*pairs, ("Sex", "Job"), ("Job", "Y")]))


def add_column(draft, heading, cells):
    draft.header.append(heading)
    for row, cell in zip(draft.rows, cells, strict=True):
        row.append(cell)


def stray_quotes(draw, draft):
    add_column(draft, "note", ["seen"] * len(draft.rows))
    for _ in range(draw(st.integers(1, 2))):
        row, column = draw(st.sampled_from(draft.rows)), draw(st.integers(0, 2))
        row[column] = draw(st.sampled_from(['"{}', '{}"', '"', "“{}"])).format(row[column])


def column_without_a_heading(draw, draft):
    for row in draft.rows:
        row.append(draw(st.sampled_from(["strong", "weak", "0.5", "1"])))


def column_of_citations(draw, draft):
    heading = draw(st.sampled_from(["source", "origin", "reference", "name"]))
    draft.header[1] = draw(st.sampled_from([draft.header[1], "target"]))
    add_column(draft, heading, [f"Smith{year}" for year in range(len(draft.rows))])


def column_of_second_causes(draw, draft):
    heading = draw(st.sampled_from(["{}2", "{} 2", "other {}", "also"])).format(draft.header[0])
    cause, effect = draft.rows.pop(draft.rows.index(["Job", "Y"]))
    draft.rows.append(["Sex", effect])
    draft.intended.add(("Sex", effect))
    add_column(draft, heading, [*[""] * (len(draft.rows) - 1), cause])


def direction_mark(draw, draft):
    mark, usual = draw(st.sampled_from(BACKWARD + NO_DIRECTION)), draw(st.sampled_from(["", "->"]))
    heading = draw(st.sampled_from(["direction", "arrow", "type", "edge", "how"]))
    add_column(draft, heading, [usual] * len(draft.rows))
    row = draw(st.sampled_from(draft.rows))
    row[:] = row[1], row[0], mark
    if mark in NO_DIRECTION:
        draft.intended = None


def second_block(draw, draft):
    cause, effect = draft.rows.pop(draft.rows.index(["Sex", "Job"]))
    header, form = draw(st.sampled_from(HEADERS)), draw(st.sampled_from(FORMS))
    block = draw(
        st.sampled_from(
            [
                written(form, header, [[cause, effect]]),
                written(form, header[::-1], [[effect, cause]]),
                f"```mermaid\nflowchart LR\n{cause} --> {effect}\n```\n",
                f"```\n{written(form, header, [[cause, effect]])}```\n",
                f"~~~\n{cause} -> {effect}\n~~~\n",
                f"- {cause} → {effect}\n",
            ]
        )
    )
    between = draw(st.sampled_from(["", "\n", "\nMore edges\n\n"]))
    if draw(st.booleans()):
        draft.above = block + between
    else:
        draft.below = between + block


def name_like_a_comment(draw, draft):
    name = draw(st.sampled_from(["# of kids", '"# of kids"']))
    draft.rows.insert(draw(st.integers(0, len(draft.rows))), [name, "Job"])
    draft.intended.add(("# of kids", "Job"))


def silent_reading(text):
    """Return the edges, or None if the reader warns or refuses."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", fp.FairnessWarning)
        try:
            return set(fp.read_graph(text).edges)
        except (fp.FairPoolError, fp.FairnessWarning):
            return None


@pytest.mark.parametrize(
    "edit",
    [
        *(stray_quotes, column_without_a_heading, column_of_citations, column_of_second_causes),
        *(direction_mark, second_block, name_like_a_comment),
    ],
)
@settings(max_examples=300)
@given(data=st.data())
def test_an_edited_table_is_never_misread_in_silence(edit, data):
    edges = some_edges(data.draw)
    form, header = data.draw(st.sampled_from(FORMS)), data.draw(st.sampled_from(HEADERS))
    draft = Draft(form, list(header), list(map(list, edges)), set(edges))
    assert silent_reading(draft.text()) == set(edges)
    edit(data.draw, draft)
    assert silent_reading(draft.text()) in (None, draft.intended), draft.text()


@pytest.mark.slow
@settings(max_examples=500)
@given(st.data())
def test_an_edited_flowchart_is_never_misread_in_silence(data):
    edges = some_edges(data.draw)
    node = data.draw(st.sampled_from(["{0}", "{0}[{0}]", '{0}["{0}"]', "{0}({0})"]))
    link = data.draw(st.sampled_from(["-->", " --> ", " -- why --> ", " -->|why| ", " ==> "]))
    lines = [node.format(cause) + link + node.format(effect) for cause, effect in edges]
    text = "flowchart LR\n" + data.draw(st.sampled_from(["\n", "; "])).join(lines)
    assert silent_reading(text) == set(edges)

    marks = [place for place, mark in enumerate(text) if mark in '"[]()|>']
    place = data.draw(st.sampled_from(marks))
    new = data.draw(st.sampled_from(["", "o", "x", '"'] if text[place] == ">" else ["", '"']))
    edited = text[:place] + new + text[place + 1 :]
    found = silent_reading(edited)

    assert found in (None, set(edges)), edited
