"""Plots, displays and the report."""

import base64
import html
import itertools
import os
import re
import shutil
import subprocess
import xml.etree.ElementTree as ET
from contextlib import nullcontext

import pytest
from matplotlib import pyplot

import adult_income
import dowhy_fairpool as fp
from dowhy_fairpool.reporting.wording import rounded

from ..expected_warnings import CONTRADICTED, SKIPPED_ROWS, UNFAIR_UNDER_AN_EXPERT, expects
from ..illustrative import equations, hiring, hiring_pool, pool_of, simulate, table
from ..populations import POPULATIONS

NAMES = ["<script>document.title='run'</script>", "$x_$"]
HOSTILE = (
    f"A = bernoulli(0.5); `{NAMES[0]}` = A + normal(0, 1); "
    f"`$x_$` = normal(0, 1); `$y_$` = `{NAMES[0]}` + `$x_$`"
)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def hostile():
    experts = {"<b>$a_$": equations(HOSTILE), "_b": equations(HOSTILE)}
    return fp.FairPool(experts, target="$y_$", protected="A"), simulate(experts["_b"], 30)


def page(tmp_path, pool, people, **options):
    text = fp.write_report(pool, people, tmp_path / "report.html", **options).read_text("utf-8")
    return " ".join(re.sub(r'src="data:[^"]*"', "", text).split())


def test_labels_do_not_collide_on_adult(adult):
    figure = fp.plot_graphs(fp.FairPool(adult[0], protected="sex", **adult_income.OPTIONS))
    figure.canvas.draw()
    assert [axes.get_title() for axes in figure.axes] == [*adult[0], "Pooled"]
    places = {}
    for axes in figure.axes:
        boxes = [text.get_bbox_patch().get_window_extent() for text in axes.texts]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
        for text in axes.texts:
            assert places.setdefault(text.get_text(), text.get_position()) == text.get_position()


def test_plots_and_displays_show_names_as_typed(hostile):
    pool, rows = hostile
    dist, audit = pool.predict_distribution(rows), pool.audit(rows)
    for figure in (fp.plot_graphs(pool), fp.plot_distribution(dist, 3), fp.plot_audit(audit)):
        figure.canvas.draw()
        assert {"<b>$a_$", "_b"} <= {text.get_text() for text in figure.findobj(pyplot.Text)}
    for result in (pool, pool.structure, dist, audit, pool.calibrate(rows).calibration):
        assert not re.search(r"<script|<b>\$", result._repr_html_())
        assert len(repr(result)) < 200


def test_the_distribution_plot_shows_the_chosen_row():
    dist = hiring_pool("hired").predict_distribution(hiring(3).set_axis(["x", "y", "y"]))
    for row, position in (("x", 0), (2, 2)):
        bars = fp.plot_distribution(dist, row).axes[0].containers[-1]
        assert [bar.get_height() for bar in bars] == pytest.approx(
            dist.probabilities().iloc[position].tolist()
        )
    with pytest.raises(fp.FairPoolError, match="2 rows have the label 'y'"):
        fp.plot_distribution(dist, "y")


@pytest.mark.slow
@expects(SKIPPED_ROWS, UNFAIR_UNDER_AN_EXPERT)
def test_the_report_claims_only_what_holds(tmp_path, paper, paper_pool):
    rows, promise = hiring(60), "Under every expert's model, no one's score would change"
    pages = {
        promise: page(tmp_path, hiring_pool(), rows),
        "measured here, not guaranteed": page(tmp_path, hiring_pool(descendants="adjust"), rows),
        "keep to a fairness budget": page(
            tmp_path, hiring_pool().calibrate(rows, max_gap=0.1), rows
        ),
        "Dpt and Mrk according to alice": page(tmp_path, paper_pool, simulate(paper["alice"], 9)),
    }
    for claim, text in pages.items():
        assert [other for other in pages if other in text] == [claim]


@pytest.mark.slow
def test_the_report_has_the_figures_and_no_person_unless_asked(tmp_path):
    pool, rows = hiring_pool("hired"), hiring(60).assign(name="Secret").rename(index="id{}".format)
    text = page(tmp_path, pool, rows, threshold=0.5)
    accuracy = (pool.predict(rows) == rows["hired"]).mean()
    assert f"<th>This pool</th><td>{accuracy:.2f}</td>" in text
    assert "sex → hours according to one and two" in text
    assert "<th>random_state</th><td>0</td>" in text
    assert not re.search(r"Secret|id\d", text)
    assert "Accuracy" not in page(tmp_path, pool, rows.drop(columns="hired"))
    assert re.findall(r"id\d+|Secret", page(tmp_path, pool, rows, rows=["id7"])) == ["id7"] * 2


def test_a_table_that_cannot_be_audited_is_said_so(tmp_path):
    pool = pool_of("A = bernoulli(0.5); X = normal(0, 1); Y = X + A")
    with pytest.warns(fp.FairnessWarning, match="no audit of this table"):
        assert "people simulated" in page(tmp_path, pool, table(X=[1.0, 2.0]))


def test_a_refusal_leaves_the_old_report(tmp_path):
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(fp.FairPoolError, match="no column"):
        fp.write_report(hiring_pool(), hiring(5).drop(columns="age"), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_the_report_in_a_browser(tmp_path, hostile):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not installed")
    path = fp.write_report(*hostile, tmp_path / "report.html")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", path.as_uri()]
    dom = subprocess.run(
        command, capture_output=True, encoding="utf-8", check=True, timeout=180
    ).stdout
    assert "<script" not in dom
    assert "<title>Fair scores for $y_$</title>" in dom
    assert all(f"<th>{html.escape(name, quote=False)}</th>" in dom for name in NAMES)
    sources = re.findall(r'(?:src|href)="([^"]*)"', dom)
    assert [source[:19] for source in sources] == ["data:image/svg+xml;"] * 2
    assert not re.search(r"url\(|@import", dom)
    picture = ET.fromstring(base64.b64decode(sources[0].split(",")[1]))
    assert {"$x_$", "<b>$a_$"} <= {element.text for element in picture.iter()}
    assert not any(element.tag.endswith("script") for element in picture.iter())


@pytest.mark.slow
def test_the_report_opens_with_decisions_and_marks_the_pool(tmp_path):
    train, test, pool = hiring(), hiring(800, seed=1), hiring_pool("hired")
    learned, frontier = (
        pool.learn(train, max_rank_gap=0.05),
        pool.frontier(train[:300], test[:200], budgets=[0]),
    )
    text = page(tmp_path, learned, test, top=0.3, label="yes", frontier=frontier, rows=[3])
    order = [
        "How accurate",
        "How many people",
        "How does each group",
        "What is guaranteed",
        "The ring marks this pool",
        "Why row 3",
    ]
    assert sorted(order, key=text.index) == order
    flips = float(re.search(r"<b>([\d.]+) in a hundred</b>", text)[1])
    assert flips == pytest.approx(
        100 * learned.audit(test).flips(top=0.3, label="yes")["flip_rate"].max(), abs=0.06
    )
    assert "<th>hours</th><td>yes</td>" in text
    assert "learned within a fairness budget" in text
    reasons = learned.explain(test[3:4], label="yes").drop(columns="baseline").iloc[0]
    assert f"it most is {reasons.abs().idxmax()}, by {reasons.abs().max():.2g}" in text


@pytest.mark.parametrize(
    ("target", "cell"), [("hired", ""), ("hired", "maybe"), ("pay", "n/a"), ("pay", None)]
)
def test_an_outcome_that_is_not_known_is_left_out(tmp_path, target, cell):
    rows = hiring(30).astype({target: object})
    rows.loc[4, target] = cell
    with pytest.warns(fp.FairnessWarning, match="In 1 of the rows") if cell else nullcontext():
        text = page(tmp_path, hiring_pool(target), rows)
    assert "the 29 people with a known outcome" in text
    assert "people simulated" not in text


def test_the_report_shows_findings(tmp_path):
    rows = hiring(400)
    pool = fp.FairPool([fp.from_graph("sex, hours -> pay", rows)], target="pay", protected="sex")
    with pytest.warns(fp.FairnessWarning, match="differ from the rest in hours"):
        assert "differ from the rest in hours" in page(tmp_path, pool, rows)


@expects(CONTRADICTED)
def test_a_finding_that_experts_share_is_given_once(tmp_path):
    rows = hiring(400)
    model = fp.from_graph("sex, hours -> pay", rows)
    text = page(
        tmp_path, fp.FairPool({"a": model, "b": model}, target="pay", protected="sex"), rows
    )
    assert text.count("differ from the rest in hours") == 1
    assert "<th>a, b</th><td>missing edge</td>" in text


@pytest.fixture(scope="module")
def ruled():
    """A scorecard whose budget is spent in favour of A = 1, with its training and test rows."""
    population = POPULATIONS["linear"]
    train, test = population.people(1500, 0), population.people(1500, 1)
    pool = population.pool(train)
    return pool, pool.learn(train, max_rank_gap=0.05, additive=True), train, test


@pytest.mark.slow
def test_an_audit_of_something_else_is_not_shown(tmp_path, ruled):
    pool, learned, train, test = ruled
    expected = page(tmp_path, learned, test)
    for audit, words in ((pool.audit(test), "predictor"), (learned.audit(train), "rows")):
        with pytest.warns(fp.FairnessWarning, match=f"given is of .*other {words}"):
            assert page(tmp_path, learned, test, audit=audit) == expected


@pytest.mark.slow
def test_the_report_gives_the_bound_or_says_that_it_has_none(tmp_path, ruled):
    _, learned, train, test = ruled
    audit, uncounted = learned.audit(test, fitted_on=train), "error of fitting the models is not"
    assert uncounted in page(tmp_path, learned, test)
    text = page(tmp_path, learned, test, audit=audit)
    assert f"at most {audit.summary['rank_gap_upper'].item():.3f}</b>, with 90%" in text
    assert uncounted not in text


def test_the_report_says_who_is_favoured_and_shows_the_scorecard(tmp_path, ruled):
    _, learned, _, test = ruled
    audit, text = learned.audit(test), page(tmp_path, learned, test, top=0.1, higher_is_better=True)
    assert f"favours <b>A “{audit.summary['favours'].item()}”</b>" in text
    owing = float(re.search(r"selected, <b>([\d.]+) in a hundred</b> owe", text)[1])
    assert owing == pytest.approx(100 * audit.flips(top=0.1)["selected_flip_rate"].item(), abs=0.5)
    assert all(f"<td>{points:.2f}</td>" in text for points in learned.scorecard()["points"])


def test_a_cut_off_that_selects_nobody_is_not_called_fair(tmp_path, ruled):
    with pytest.warns(fp.FairnessWarning, match="selects nobody"):
        text = page(tmp_path, ruled[1], ruled[3], threshold=50)
    assert "selects nobody, so that says nothing of whether the score is fair" in text


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(0.82893, 0.006, "0.829"), (0.0004, 0.02, "0.0004"), (1234.5, 30, "1,230"), (0, 0, "0")],
)
def test_figures_are_rounded_to_their_error(value, error, text):
    assert rounded(value, error) == text


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data contradicts")
def test_an_audit_in_other_worlds_is_not_used_and_chosen_values_are_said(tmp_path):
    unfair, fair = (
        equations(f"A = bernoulli(0.5); X = {effect} * A + normal(0, 1); Y = X")
        for effect in (1, 0)
    )
    rows, roles = simulate(unfair, 200), {"target": "Y", "protected": "A"}
    pool = fp.FairPool({"a": unfair, "b": fair}, descendants="adjust", **roles)

    def page(experts, **options):
        audit = fp.audit_fairness(pool, experts, rows, **roles, **options)
        return fp.write_report(pool, rows, tmp_path / "r.html", audit=audit).read_text("utf-8")

    own = page({"a": unfair, "b": fair})
    for experts in ({"b": fair}, {"a": fair, "b": fair}):
        with pytest.warns(fp.FairnessWarning, match="of other experts' worlds"):
            assert page(experts) == own
    assert "Only these values" not in own
    assert "Only these values were compared:\nA: 1." in page({"a": unfair, "b": fair}, values=[1])
