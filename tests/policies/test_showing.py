import base64
import re

import pytest
from matplotlib.figure import Figure

import dowhy_fairpool as fp

from ..illustrative import pool_of, simulate
from .worlds import ONE_AND_ZERO

LONG = "<b>A policy</b> that costs $x_$, which the committee wrote out at very great length, no. "
BACKGROUND = "A = bernoulli(0.5); Z = normal(0, 1); "


@pytest.fixture(scope="module")
def pool():
    return pool_of(
        BACKGROUND + "M = normal(-2 * A, 1); Y = M + Z - A", BACKGROUND + "Y = Z - A", n_samples=200
    )


@pytest.fixture(scope="module")
def comparison(pool):
    policies = {
        f"{LONG}{i}": fp.Policy(
            change={"Z" if i else "M": lambda x, i=i: x + (i + 1) / 4}, where={"A": 1}
        )
        for i in range(10)
    }
    return fp.compare_policies(pool, policies, **ONE_AND_ZERO, n_samples=400)


def test_the_bars_are_the_pooled_parts(pool):
    axes = fp.plot_disparity(fp.trace_disparity(pool, **ONE_AND_ZERO), figure=Figure()).axes[0]
    names = [label.get_text() for label in axes.get_yticklabels()]
    widths = dict(zip(names, axes.containers[0].datavalues, strict=True))
    assert widths == pytest.approx(
        {"through M": -1, "directly": -1, "shared causes": 0, "in total": -2}
    )


@pytest.mark.slow
def test_ten_long_names_stay_apart_and_inside_the_figure(comparison):
    figure = fp.plot_policies(comparison, figure=Figure())
    figure.draw_without_rendering()
    labels = figure.axes[0].get_yticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert len({label.get_text() for label in labels}) == 11
    assert all(box.x0 >= 0 and box.count_overlaps(boxes) == 1 for box in boxes)
    assert "(without b)" in labels[1].get_text()
    assert figure.axes[1].containers[0].datavalues == pytest.approx(
        comparison.xs("pooled", level="expert")["disparity"]
    )


@pytest.mark.slow
def test_the_report_shows_both_and_escapes_names(pool, comparison, tmp_path):
    rows, path = simulate(pool.experts["a"], 30), tmp_path / "report.html"
    assert "disparity" not in fp.write_report(pool, rows, path).read_text("utf-8")
    parts = fp.trace_disparity(pool, **ONE_AND_ZERO)
    page = fp.write_report(pool, rows, path, disparity=parts, policies=comparison).read_text(
        "utf-8"
    )
    assert "<b>2.00 lower</b> for A = 1" in page
    assert "<b>A policy" not in page
    # Only expert a judges the first policy, so its change is from a's own today.
    assert re.search(r"no\. 0</th><td[^>]*>-2\.75 \(\+0\.250\)", page)
    pictures = [base64.b64decode(each) for each in re.findall(r'base64,([^"]+)', page)]
    assert any(b"&lt;b&gt;A policy&lt;/b&gt;" in picture for picture in pictures)


def test_the_report_of_a_repaired_pool_says_which_world_it_covers(pool, tmp_path):
    model = fp.apply_policy(pool.experts["a"], fp.Policy(treat_as={"M": {"A": 0}}))
    repaired = fp.FairPool([model], target="Y", protected="A", n_samples=200)
    page = fp.write_report(repaired, simulate(model, 30), tmp_path / "r").read_text("utf-8")
    assert "under a policy, not as it is" in page


def test_other_tables_and_other_pools_figures_are_refused(pool, comparison, tmp_path):
    with pytest.raises(fp.FairPoolError, match="result of trace_disparity"):
        fp.plot_disparity(comparison)
    with pytest.raises(fp.FairPoolError, match="result of compare_policies"):
        fp.plot_policies(comparison.drop("today"))
    other = pool_of(BACKGROUND + "Y = Z")
    with pytest.raises(fp.FairPoolError, match="other experts"):
        fp.write_report(other, simulate(pool.experts["a"], 9), tmp_path / "r", policies=comparison)
