"""Tables, pages and Mermaid charts: every line and cell is used, or the reader says so."""

import io

import pandas as pd
import pytest

import dowhy_fairpool as fp

from ..illustrative import table

CHAIN = "Job>Y Sex>Job"
PAGE = "| from | to |\n|---|---|\n| Sex | Job |\n| Job | Y |\n"
BLOCK = "```mermaid\nflowchart LR\nSex --> Job --> Y\n```\n"


def edges(graph):
    return sorted(f"{cause}>{effect}" for cause, effect in graph.edges)


def frame(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def turned_matrix(index, columns):
    """Return the chain as a matrix whose rows are the effects."""
    names = ["Sex", "Job", "Y"]
    matrix = pd.DataFrame([[0, 0, 0], [1, 0, 0], [0, 1, 0]], names, names)
    return matrix.rename_axis(index=index, columns=columns)


def short(value):
    return value[:40] if isinstance(value, str) else "frame"


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        # Quotes and comments.
        ('from,to,note\nJob,Y,"see Smith,\nand Jones, 2020"\nSex,Job,', CHAIN),
        ('from,to,note\nJob,Y,a 5" form\nSex,Job,', CHAIN),
        ('|from|to|note|\n|-|-|-|\n|Job|Y|"|\n|Sex|Job|"|', CHAIN),
        ('|from|to|note|\n|-|-|-|\n|Job|Y|"see P(a\\|b)|\n|"Sex"|Job||', CHAIN),
        ('from,to\nSex,Job\n# Smith,"or so\nJob,Y', CHAIN),
        ("from,to\nSex,Job\n# Sex,Y\n# checked, twice\nJob,Y", CHAIN),
        ('from,to\n"# kids",Job', "# kids>Job"),
        ("from,to\nSex,# kids\n# kids,Job", "# kids>Job Sex># kids"),
        ("| from | to |\n|-|-|\n| # kids | Job |", "# kids>Job"),
        (",# kids,Job\n# kids,0,1\nJob,0,0", "# kids>Job"),
        ("sep=;\n#;from;to\n1;Sex;Job\n2;Job;Y", CHAIN),
        ("# to,from\nJob,Sex\nY,Job", CHAIN),
        ('note,from,to\n"two\nlines",Sex,Job\n,Job,Y', CHAIN),
        ('from,to\nSex,Job\n"# checked, twice",\n#\tin May\nJob,Y', CHAIN),
        ("from to\nSex Job\n# Job is new\nJob Y", CHAIN),
        ("#\tfrom\tto\n1\tSex\tJob\n2\tJob\tY", CHAIN),
        # Pages.
        (f"# Edges (cause -> effect)\n\n{PAGE}\nJob follows Sex, as P(Job|Sex) shows.", CHAIN),
        (f"{PAGE}Drawn in May.", CHAIN),
        (
            "| from | to |\n|-|-|\n| Sex | Job |\n\nMore:\n\n| From | To |\n|-|-|\n| Job | Y |",
            CHAIN,
        ),
        ("| from | to | note |\n|-|-|-|\n| Sex | Job | new |\nJob | Y | old", CHAIN),
        (f"| name | meaning |\n|-|-|\n| Job | the post held |\n\n{BLOCK}", CHAIN),
        ("from,to\nSex,Job\n\nfrom,to\nJob,Y", CHAIN),
        # Further columns.
        ("from,to,source\nSex,Job,Smith\nJob,Y,Jones", CHAIN),
        ("source,target,effect\nSex,Job,large\nJob,Y,small", CHAIN),
        ("from,to,start,end\nSex,Job,2020,2021\nJob,Y,2020,2022", CHAIN),
        ("from,to,checked\nSex,Job,Y\nJob,Y,N", CHAIN),
        ("from,to,label\nSex,Job,Sex -> Job\nJob,Y,Job -> Y", CHAIN),
        ("from,to,weight\n1,2,3\n2,3,1", "1>2 2>3"),
        ("from,to\n1,Sex,Job\n5,Job,Y", CHAIN),
        ("from,to\nfirst,Sex,Job\nsecond,Job,Y", CHAIN),
        ('"from" "to"\n"1" 1 2\n"2" 2 3', "1>2 2>3"),
        (frame("id,from,to\nk,Sex,Job\nm,Job,Y", index_col="id"), CHAIN),
        # Directions.
        *(
            (f"| from | dir | to |\n|-|-|-|\n| Job | {mark} | Sex |\n| Job | --> | Y |", CHAIN)
            for mark in ("`<-`", "&lt;-", "**<-**", "\\<-", "←", "&larr;", "<code><--</code>")
        ),
        ("from,to,direction\nSex,Job,positive\nJob,Y,-", CHAIN),
        ("from,to,direction\nSex,Job,=>\nJob,Y,0.93", CHAIN),
        ("from,to,type,p,notes\nSex,Job,raises,<0.05,--\nJob,Y,direct,<0.01,<- check", CHAIN),
        # Adjacency tables.
        (turned_matrix("effect", "cause"), CHAIN),
        (turned_matrix("child", None), CHAIN),
        (turned_matrix(None, "From"), CHAIN),
        (turned_matrix("effect", "cause").T, CHAIN),
        (turned_matrix("effect", "cause").reset_index(drop=True), CHAIN),
        (turned_matrix("child / cause", None).to_csv(), CHAIN),
        (",Sex,Job,Y\nSex,-,1,0\nJob,0,-,1\nY,0,0,—", CHAIN),
        # First rows that look like headers.
        (
            "Exposure,Outcome\nSex,Exposure\nSex,Outcome",
            "Exposure>Outcome Sex>Exposure Sex>Outcome",
        ),
        ("V2,V1\nV1,V3", "V1>V3 V2>V1"),
        ("V1,V2,weight\nV1,V2,1\nV2,V3,1", "V1>V2 V2>V3"),
        ("Exposure,Outcome\nSex,Job\nJob,Y", CHAIN),
        ("source,target\nSex,target", "Sex>target"),
        ("from,to\nExposure,Outcome\nSex,Job", "Exposure>Outcome Sex>Job"),
        ("from,to\na,b\nu,v\nv,w\nc,d", "a>b c>d u>v v>w"),
        # Mermaid.
        ("%%{init: {\n 'theme': 'dark'\n}}%%\nflowchart LR\nSex --> Job --> Y", CHAIN),
        ("---\ntitle: a --> b\n---\nflowchart LR\nSex -- often --> Job --> Y", CHAIN),
        ('flowchart LR\nSex["two\nlines"] --> Job["f(x) --> g(y)"] --> Y', CHAIN),
    ],
    ids=short,
)
def test_edges(source, expected):
    assert " ".join(edges(fp.read_graph(source))) == expected


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ('from,to,note\nJob,Y,"see Smith\nSex,Job,', "Line 2 opens a quote"),
        ('from,to,note\nJob,Y,"\nSex,Job,"\nAge,Y,', "Line 3.*Sex -> Job, or part of a quoted"),
        ('from,to,note\nJob,Y,"see\nSex,Job,\nAge,Y,"Smith"', "Line 3.*Sex -> Job, or part"),
        ('note,from,to\n"a,Sex,Job\n"b",Job,Y', "Line 2.*Sex -> Job, or part"),
        (',from,to,note\n,Job,Y,"\n,Sex,Job,"', "Line 3.*Sex -> Job, or part"),
        ('Sex,Job\nJob,"Y\nSex,Age', "Line 2 opens a quote"),
        ('|from|to|\n|-|-|\n|Sex|Job|\n|"|Y|', "Line 4.*ditto"),
        (f"{PAGE}\n{BLOCK}", "Line 1.*outside the page's code block"),
        (f"{PAGE}\n```python\nprint(1)\n```", "Line 1.*outside the page's code block"),
        (f"{BLOCK}\n| a | b |\n|-|-|\n| Sex | Y |", "Line 8.*outside the page's code block"),
        (BLOCK + BLOCK, "Line 5.*second code block"),
        (f"{PAGE}\n| to | from |\n|-|-|\n| Y | Age |", "Line 6 heads a second table"),
        (f"{PAGE}\nAlso Sex → Y.", "Line 6.*outside the table"),
        (f"{PAGE}\nSex,Dpt", "Line 6.*outside the table"),
        ("from,to\nJob,Y\n\nto,from\nJob,Sex", "Line 4 may be the edge to -> from, or the header"),
        ("from,to\nJob,Y\neffect,caused by\nJob,Sex", "Line 3.*second table"),
        ("from;to\nSex;Job\n\nfrom,to\nJob,Y", "Line 1.*outside the table"),
        ("child,parent,parent2\nJob,Age,Sex\nY,Job,", "Line 2: 'Sex' under 'parent2'"),
        (frame("child,parent,parent\nJob,Age,Sex"), "Row 0: 'Sex' under 'parent.1'"),
        ("from,to,more\nSex,Y,Job\nJob,Y,", "Line 2: 'Job' under 'more'"),
        ("cause,target,source\nSex,Job,Smith", "'Sex' under 'cause'.*Smith -> Job"),
        ("from,to\nSex,Job,strong\nJob,Y,weak", "Sex -> Job with a remark.*or Job -> strong"),
        ("from,to\nSex,Job,strong", "Sex -> Job with a remark.*or Job -> strong"),
        ("from,to\n1,2,0.5\n2,3,0.7", "1 -> 2 with a remark"),
        (frame("from,to\nSex,Job,strong\nJob,Y,weak"), "Sex -> Job with a remark"),
        *(
            (f"from,to,{heading}\nJob,Sex,{mark}", "Line 2.*Job -> Sex or Job <- Sex")
            for heading in ("direction", "type", "x")
            for mark in ("<", "<=", "o--", "<=>", "⬅", "bidirectional", "caused by", "<- (weak)")
        ),
        ("from,to,direction\nJob,Sex,left", "not a known direction"),
        ("from,to,type\nJob,Sex,correlated", "not a known direction"),
        ("from,to,reversed\nJob,Sex,yes", "not a known direction"),
        ("from,to,dir,arrow\nJob,Sex,->,<-", "both"),
        ("to,dir,from\nJob,<-,Sex", "Sex -> Job or Sex <- Job"),
        (turned_matrix("effect", "cause").to_csv(), "corner 'effect'.*effect/cause"),
        (turned_matrix("effect", "child"), "both named as the effects"),
        (",a,b\na,0,-\nb,0,0", "row 'a', column 'b' is not a number"),
        ("V2,V1,0.5\nV1,V3,0.2", "header or an edge"),
        ("Outcome,Exposure\nOutcome,Sex", "header or an edge"),
        ("Sex,Job\nExposure,Outcome\nAge,Y", "Line 1.*header or an edge"),
        ("flowchart LR\nSex--oJob-->Y", "Line 2.*Sex -- Job is undirected"),
        ("flowchart LR\nSex==xJob==>Y", "Sex -- Job is undirected"),
        ("flowchart LR\nSex -- a -> Job --> Y", "link's text, or more links"),
        ('flowchart LR\nSex["a] --> Job\nJob["b] --> Y', "left open"),
        ('flowchart LR\nSex["a] --> Job["b] --> Y', "left open"),
        ("flowchart LR\naccDescr {\nSex --> Job{a}\nJob --> Y", "left open"),
        ("flowchart LR\n%%{init: {\n'a': 1\nSex --> Job\n}}%%\nJob --> Y", "Line 3"),
    ],
    ids=short,
)
def test_refusals(source, message):
    with pytest.raises(fp.FairPoolError, match=f"(?s){message}"):
        fp.read_graph(source)


@pytest.mark.parametrize(
    ("source", "warning"),
    [
        ("from,to\n# of kids,Job\nJob,Y", "Line 2 is read as a comment"),
        ("from,to,note\nSex,Y,Job\nJob,Y,new\nAge,Y,old", "Line 2: 'Job' under 'note'"),
        ("from,to,direction\nSex,Job,-1", "effect's sign"),
        ("from,to,direction\nSex,Job,-1\nJob,Y,-1", "Line 2: -1 .* effect's sign"),
        ('from,to\nSex,Job"', "variables of their own"),
        ("Exposure,Outcome\nSex,Outcome", "read as the edge Exposure -> Outcome"),
        (frame("V2,V1\nV1,V3"), "header=None"),
        ("flowchart LR\nSex -- Job --> Y\nJob --> Y", "'Job' is read as the link's text"),
        ("flowchart LR\nSex--Age; Age-->Y", "may end a link without a head"),
    ],
    ids=short,
)
def test_a_doubtful_reading_is_said_once(source, warning):
    with pytest.warns(fp.FairnessWarning, match=warning) as caught:
        fp.read_graph(source)
    assert len(caught) == 1


def test_the_data_settles_what_is_a_variable():
    data = table(**dict.fromkeys(["# kids", "Outcome", "Sex", "Job"], (0.5, 1.5, 3.0)))

    def read(text):
        return edges(fp.from_graph(text, data).graph)

    assert read("from,to\n# kids,Job") == ["# kids>Job"]
    assert read("Exposure,Outcome\nSex,Outcome") == ["Sex>Outcome"]
    with pytest.raises(fp.FairPoolError, match="'Sex' under 'also'"):
        read("from,to,also\nOutcome,Job,Sex")


def test_a_causal_learn_graph_with_only_two_headed_arrows():
    from causallearn.graph.GeneralGraph import GeneralGraph
    from causallearn.graph.GraphNode import GraphNode

    found = GeneralGraph([GraphNode(name) for name in "ab"])
    found.graph[0, 1] = found.graph[1, 0] = 1
    assert edges(fp.read_graph(found)) == ["U(a, b)>a", "U(a, b)>b"]
