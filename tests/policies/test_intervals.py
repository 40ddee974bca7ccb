"""Errors that count the table's luck, and experts whom the table refutes."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import dowhy_fairpool as fp

from ..expected_warnings import (
    FAR_POLICY,
    HIDDEN_CAUSE,
    LATENT_PROJECTED_OUT,
    TOTAL_MISSED,
    expects,
)
from ..illustrative import equations

OPTIONS = {"target": "Y", "protected": "A", "group": 1, "reference": 0, "n_samples": 4000}
GRAPH = "A -> X; A, X -> Y"
EQUAL = {"equal": fp.Policy(treat_as={"Y": {"A": 0}})}


def rows_of(size, seed=0):
    a, x, noise = np.random.default_rng(seed).normal(size=(3, size))
    rows = pd.DataFrame({"A": (a > 0) * 1, "X": x + (a > 0) / 2})
    return rows.assign(Y=rows.X - 2 * rows.A + noise)


ROWS = rows_of(1000)
EXPERTS = {"right": fp.from_graph(GRAPH, ROWS), "wrong": fp.from_graph("X -> Y; A", ROWS)}


def words_of(path):
    body = path.read_text("utf-8").split("<body>")[1]
    return " ".join(html.unescape(re.sub("<[^>]*>", "", body)).split())


@pytest.mark.slow
def test_the_error_of_the_direct_part_is_that_of_least_squares():
    errors = []
    for seed in range(6):
        rows = rows_of(1000, seed)
        parts = fp.trace_disparity([fp.from_graph(GRAPH, rows)], fitted_on=rows, **OPTIONS)
        errors.append(parts.attrs["error"]["pooled"]["Y"])
    # var = 1 / (n p (1 - p) (1 - R²)), where X explains 1 / 17 of A.
    assert np.mean(errors) == pytest.approx(np.sqrt(4 / 1000 * 17 / 16), rel=0.2)
    reach = parts.attrs["high"]["pooled"]["Y"] - parts.loc["Y", "pooled"]
    assert reach == pytest.approx(stats.t.ppf(0.95, 20) * errors[-1])
    assert parts.attrs["error_counts"] == "Monte Carlo and fitting"


@pytest.mark.slow
def test_equal_experts_share_their_luck():
    alike = dict.fromkeys("ab", EXPERTS["right"])
    errors = fp.trace_disparity(alike, fitted_on=ROWS, **OPTIONS).attrs["error"]
    assert errors["pooled"] == pytest.approx(errors["a"])


def test_without_the_rows_there_is_no_interval_and_the_error_is_labelled():
    experts = [EXPERTS["right"]]
    with pytest.warns(fp.FairnessWarning, match="none is measured.*fitted_on"):
        parts = fp.trace_disparity(experts, confidence=0.8, **OPTIONS)
    table = fp.compare_policies(experts, EQUAL, **OPTIONS)
    assert parts.attrs["error_counts"] == table.attrs["error_counts"] == "Monte Carlo only"
    assert pd.DataFrame(parts.attrs["low"]).isna().all(axis=None)
    assert table.filter(regex="_(low|high)").isna().all(axis=None)


@pytest.mark.slow
def test_a_policys_intervals_hold_the_truth():
    table = fp.compare_policies(
        [EXPERTS["right"]], EQUAL, fitted_on=ROWS, confidence=0.99, **OPTIONS
    )
    line = table.loc["equal", "pooled"]
    assert line["disparity_low"] < 0.5 < line["disparity_high"] < line["disparity_low"] + 0.5
    assert 1.1 < line["closed_low"] < 2 / 1.5 < line["closed_high"] < 1.7


@pytest.mark.slow
def test_a_disparity_that_may_be_luck_has_no_share_closed():
    rows = ROWS.assign(Y=ROWS.Y - ROWS.groupby("A").Y.transform("mean") + 0.05 * ROWS.A)
    table = fp.compare_policies([fp.from_graph(GRAPH, rows)], EQUAL, fitted_on=rows, **OPTIONS)
    assert np.isnan(table.loc[("equal", "pooled"), "closed"])
    assert "no clear disparity today" in table.loc[("equal", "pooled"), "note"]


@pytest.mark.slow
@expects(HIDDEN_CAUSE, LATENT_PROJECTED_OUT)
def test_a_hidden_cause_that_is_left_out_bars_the_interval():
    experts = {"open": fp.from_graph(f"{GRAPH}; X <-> Y", ROWS), "right": EXPERTS["right"]}
    low = pd.DataFrame(fp.trace_disparity(experts, fitted_on=ROWS, **OPTIONS).attrs["low"])
    table = fp.compare_policies(experts, EQUAL, fitted_on=ROWS, **OPTIONS)
    barred = [True, False, True]
    assert low.loc["Y"].isna().tolist() == table["disparity_low"]["equal"].isna().tolist() == barred


def test_given_mechanisms_are_said_not_to_be_refitted():
    model = equations("A = bernoulli(0.5); X = normal(A / 2, 1); Y = normal(X - 2 * A, 1)")
    notes = fp.trace_disparity([model], fitted_on=ROWS, **OPTIONS).attrs["notes"]
    assert "A, X, Y was given, so the error of fitting it is not counted" in notes["expert_0"]


def test_an_expert_with_no_path_to_the_outcome_is_found_and_marked(tmp_path):
    findings = fp.check_experts(EXPERTS, ROWS, target="Y", protected="A")
    found = findings.query("variable == 'Y'")[["expert", "check"]]
    assert found.to_numpy().tolist() == [["wrong", "missing edge"]]
    parts = fp.trace_disparity(EXPERTS, **OPTIONS)
    path = tmp_path / "page.html"
    page = words_of(fp.write_report(EXPERTS, ROWS, path, subject="disparity", disparity=parts))
    own = abs(ROWS.groupby("A").Y.mean().diff()[1])
    assert (
        f"How large is the disparity? In the table itself, the average Y is {own:.2f} lower" in page
    )
    assert "The table refutes wrong, whose model gives a disparity of 0." in page
    assert "wrong (refuted)" in page
    assert "right (refuted)" not in page
    assert "The table's own luck is not counted" in page
    assert not re.search("in a hundred|guarantee|fingerprint", page)
    with pytest.warns(fp.FairnessWarning, match=r"which this model misses \(for 'wrong'\)"):
        notes = fp.compare_policies(EXPERTS, EQUAL, data=ROWS, **OPTIONS)["note"]["equal"]
    assert "counts wrong, whose total the data refutes" in notes["pooled"]


@expects(TOTAL_MISSED)
@pytest.mark.parametrize(("data", "entry"), [(ROWS, "wrong (refuted)"), (None, "wrong")])
def test_plots_mark_a_refuted_expert(data, entry):
    for figure in (
        fp.plot_disparity(fp.trace_disparity(EXPERTS, data=data, **OPTIONS)),
        fp.plot_policies(fp.compare_policies(EXPERTS, EQUAL, data=data, **OPTIONS)),
    ):
        assert {"right", entry} <= {text.get_text() for text in figure.legends[0].get_texts()}
        pyplot.close(figure)


@pytest.mark.slow
@expects(FAR_POLICY)
def test_the_page_and_the_plots_have_the_intervals_and_a_far_policy(tmp_path):
    experts = [EXPERTS["right"]]
    policies = EQUAL | {"far": fp.Policy(change={"X": 50})}
    parts = fp.trace_disparity(experts, fitted_on=ROWS, **OPTIONS)
    table = fp.compare_policies(experts, policies, fitted_on=ROWS, **OPTIONS)
    assert all("far outside the data" in note for note in table["note"]["far"])
    results = {"disparity": parts, "policies": table, "names": {"Y": "pay"}}
    page = words_of(fp.write_report(experts, ROWS, tmp_path / "p", subject="disparity", **results))
    ends = [parts.attrs[end]["pooled"]["Y"] for end in ("low", "high")]
    assert "({:.2f} to {:.2f}), comes directly".format(*ends) in page
    assert "far outside the data" in page.split("How sure is that?")[0]
    assert "average pay" in page
    drawn = fp.plot_disparity(parts).axes[0].collections[-1].get_segments()[0][:, 0]
    assert drawn.tolist() == ends
    assert fp.plot_policies(table).axes[1].collections
    pyplot.close("all")


@expects(TOTAL_MISSED)
@pytest.mark.parametrize(
    ("options", "words"),
    [({"disparity": None}, "needs disparity="), ({"top": 0.3}, "top= is about a score")],
)
def test_a_page_with_no_score_refuses_what_it_cannot_show(tmp_path, options, words):
    options = {"disparity": fp.trace_disparity(EXPERTS, **OPTIONS)} | options
    with pytest.raises(fp.FairPoolError, match=words):
        fp.write_report(EXPERTS, ROWS, tmp_path / "page.html", subject="disparity", **options)


def test_berkeley_keeps_the_interaction_of_sex_and_department():
    """The 1973 admissions (Bickel, Hammel and O'Connell 1975), as admitted and refused."""
    tallies = {
        "M": [(512, 313), (353, 207), (120, 205), (138, 279), (53, 138), (22, 351)],
        "F": [(89, 19), (17, 8), (202, 391), (131, 244), (94, 299), (24, 317)],
    }
    people = [
        (sex, department, outcome)
        for sex, departments in tallies.items()
        for department, counts in zip("ABCDEF", departments, strict=True)
        for outcome in np.repeat([1, 0], counts)
    ]
    rows = pd.DataFrame(people, columns=["A", "X", "Y"])
    policies = {"as women": fp.Policy(treat_as={"Y": {"A": "F"}})}
    options = OPTIONS | {"group": "M", "reference": "F"}
    means = fp.compare_policies([fp.from_graph(GRAPH, rows)], policies, **options)["group"]
    men, women = (np.array(tallies[sex]) for sex in "MF")
    by_hand = np.average(women[:, 0] / women.sum(1) - men[:, 0] / men.sum(1), weights=men.sum(1))
    assert means["as women", "pooled"] - means["today", "pooled"] == pytest.approx(
        by_hand, abs=0.01
    )


def weighted_rows():
    """The direct gap is -1 in a stratum that weighs 9, and -3 in the other."""
    rows = rows_of(2000)
    heavy = np.arange(2000) % 2 == 0
    return rows.assign(Y=rows.Y + np.where(heavy, 1, -1) * rows.A, w=np.where(heavy, 9, 1))


def test_the_page_keeps_the_weights_of_the_trace(tmp_path):
    rows = weighted_rows()
    experts = {"e": fp.from_graph(GRAPH, rows, sample_weight=rows.w)}
    parts = fp.trace_disparity(experts, data=rows, population_weight="w", **OPTIONS)
    options = {"subject": "disparity", "disparity": parts}
    page = words_of(fp.write_report(experts, rows, tmp_path / "page.html", **options))
    means = (rows.Y * rows.w).groupby(rows.A).sum() / rows.w.groupby(rows.A).sum()
    assert f"with its weights, the average Y is {means[0] - means[1]:.1f}" in page
    assert "refute" not in page


@pytest.mark.slow
@expects(TOTAL_MISSED)
def test_refits_without_the_fits_weights_are_warned_of():
    rows = weighted_rows()
    model = fp.from_graph(GRAPH, rows, sample_weight=rows.w)
    with pytest.warns(fp.FairnessWarning, match="do not reproduce the model"):
        fp.trace_disparity([model], fitted_on=rows, **OPTIONS)


def test_rows_that_lack_outcomes_refute_nobody(tmp_path):
    rows = rows_of(3000)
    rows["Y"] = rows.Y.mask((rows.A == 1) & (rows.X < 0))
    experts = {"e": fp.from_graph(GRAPH, rows)}
    with pytest.warns(fp.FairnessWarning, match=r"may be right, as 3\d% of the group and 0%"):
        parts = fp.trace_disparity(experts, data=rows, **OPTIONS)
    assert parts.loc["total", "pooled"] == pytest.approx(-1.5, abs=0.15)
    options = {"subject": "disparity", "disparity": parts}
    page = words_of(fp.write_report(experts, rows, tmp_path / "page.html", **options))
    assert "That leaves out the people with no outcome" in page
    assert "refute" not in page


@expects(TOTAL_MISSED)
def test_a_refuted_expert_who_is_left_out_is_not_said_to_count():
    experts = {
        "right": EXPERTS["right"],
        "short": fp.from_graph("A; B -> Y", ROWS.assign(B=ROWS.X)),
    }
    policies = {"more": fp.Policy(change={"X": 1})}
    notes = fp.compare_policies(experts, policies, data=ROWS, **OPTIONS)["note"]
    assert "counts short" in notes["today", "pooled"]
    assert "leaves out short" in notes["more", "pooled"]
    assert "counts" not in notes["more", "pooled"]


def test_the_summary_says_where_policies_are_about_another_question(tmp_path):
    experts = {"right": EXPERTS["right"]}
    results = {
        "disparity": fp.trace_disparity(experts, **OPTIONS),
        "policies": fp.compare_policies(experts, EQUAL, **OPTIONS | {"group": 0, "reference": 1}),
    }
    path = fp.write_report(experts, ROWS, tmp_path / "page.html", subject="disparity", **results)
    assert "about something else: the average Y, for A = 0 against A = 1" in words_of(path)


@pytest.mark.slow
def test_refits_that_keep_their_terms_give_the_error_of_least_squares():
    errors = []
    for seed in range(6):
        rows = rows_of(5000, seed)
        parts = fp.trace_disparity([fp.from_graph(GRAPH, rows)], fitted_on=rows, **OPTIONS)
        errors.append(parts.attrs["error"]["pooled"]["Y"])
    assert np.mean(errors) == pytest.approx(np.sqrt(4 / 5000 * 17 / 16), rel=0.2)


def test_a_missing_direct_edge_is_found_beside_a_mediator():
    experts = {"indirect": fp.from_graph("A -> X -> Y", ROWS), "right": EXPERTS["right"]}
    findings = fp.check_experts(experts, ROWS, target="Y", protected="A")
    assert findings[["expert", "variable", "check"]].to_numpy().tolist() == [
        ["indirect", "Y", "missing edge"]
    ]


@pytest.mark.parametrize("subject", ["score", "disparity"])
def test_a_page_refuses_policies_that_take_the_other_direction_for_good(tmp_path, subject):
    rows = ROWS.assign(C=np.random.default_rng(1).normal(size=len(ROWS)))
    pool = fp.FairPool([fp.from_graph(f"{GRAPH}; C -> Y", rows)], target="Y", protected="A")
    groups = {"group": 1, "reference": 0, "n_samples": 1000}
    path = tmp_path / "page.html"
    options = {"subject": subject, "higher_is_better": False}
    table = fp.compare_policies(pool, EQUAL, **groups)
    with pytest.raises(fp.FairPoolError, match="the same higher_is_better= to compare_policies"):
        fp.write_report(pool, rows, path, policies=table, **options)
    table = fp.compare_policies(pool, EQUAL, higher_is_better=False, **groups)
    page = words_of(fp.write_report(pool, rows, path, policies=table, **options))
    assert "A lower figure is taken to be better" in page


def test_no_share_is_given_of_a_disparity_that_may_be_luck(tmp_path):
    rows = ROWS.assign(Y=ROWS.Y - ROWS.groupby("A").Y.transform("mean") + 0.02 * ROWS.A)
    experts = [fp.from_graph(GRAPH, rows)]
    table = fp.compare_policies(experts, EQUAL, data=rows, **OPTIONS)
    assert np.isnan(table.loc[("equal", "pooled"), "closed"])
    assert "no clear disparity today" in table.loc[("equal", "pooled"), "note"]
    unchecked = fp.compare_policies(experts, EQUAL, **OPTIONS)
    assert abs(unchecked.loc[("equal", "pooled"), "closed"]) > 5
    path = fp.write_report(
        experts, rows, tmp_path / "a.html", subject="disparity", policies=unchecked
    )
    assert "the share that it closes is not defined" in words_of(path)


@pytest.mark.slow
@expects(HIDDEN_CAUSE, LATENT_PROJECTED_OUT)
def test_a_figure_that_a_hidden_cause_leaves_without_a_range_claims_none(tmp_path):
    experts = [fp.from_graph(f"{GRAPH}; X <-> Y", ROWS)]
    parts = fp.trace_disparity(experts, fitted_on=ROWS, **OPTIONS)
    assert parts.attrs["error_counts"] == "Monte Carlo only where there is no interval"
    path = fp.write_report(experts, ROWS, tmp_path / "a.html", subject="disparity", disparity=parts)
    assert "own luck is not counted" in words_of(path)
    assert "90% confidence" not in words_of(path)
