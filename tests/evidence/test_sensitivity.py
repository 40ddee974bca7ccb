"""No false certainty where a hidden cause is left out, and gaps under other assumptions."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dowhy_fairpool as fp

from ..expected_warnings import (
    CONTRADICTED,
    HIDDEN_CAUSE,
    LATENT_PROJECTED_OUT,
    TURNED_FEATURE,
    expects,
)
from ..hidden_worlds import chain, confounded_group, confounded_outcome, rank_gap_of, true_rank_gap
from ..illustrative import equations, simulate

ROLES = {"target": "Y", "protected": "A"}
ROWS = chain("number", 1200)[0]
GRAPH = "A -> M; A, M -> N; C, N -> Y"


def words_of(path):
    return " ".join(re.sub("<[^>]*>", "", path.read_text("utf-8")).split())


@expects(CONTRADICTED, LATENT_PROJECTED_OUT)
@pytest.mark.parametrize(
    ("graph", "resolving", "pair"),
    [
        (f"{GRAPH}; A <-> M", (), "A and M"),
        (f"{GRAPH}; A <-> N", (), "A and N"),
        (f"{GRAPH}; M <-> N", "M", "M and N"),
        ("A -> M -> N; C, N -> Y; M <-> N", (), "M and N"),
        (f"{GRAPH}; C -> N; A <-> C; C <-> N", (), "C and N"),
    ],
)
def test_a_hidden_cause_that_changes_twins_is_named_and_bars_the_bound(graph, resolving, pair):
    experts = {"drew": fp.from_graph(graph, ROWS), "other": fp.from_graph(GRAPH, ROWS)}
    options = ROLES | {"resolving": resolving, "fitted_on": ROWS}
    with pytest.warns(fp.FairnessWarning, match=r"hidden cause .* was drawn .* \(for 'drew'\)"):
        summary = fp.audit_fairness(lambda t: t.N, experts, ROWS[:300], **options).summary
    assert f"a hidden cause of {pair} was drawn" in summary.loc["drew", "note"]
    assert summary["rank_gap_upper"].isna().tolist() == [True, False]


@expects(LATENT_PROJECTED_OUT)
@pytest.mark.parametrize("latent", ["M <-> N", "N <-> Y", "C <-> M", "C <-> Y", "A <-> Y"])
def test_a_harmless_latent_draws_no_warning_and_keeps_the_bound(latent):
    model = fp.from_graph(f"{GRAPH}; {latent}", ROWS)
    audit = fp.audit_fairness(lambda t: t.N, [model], ROWS[:300], fitted_on=ROWS, **ROLES)
    assert audit.summary["note"].item() == ""
    assert audit.summary["rank_gap_upper"].item() > audit.summary["rank_gap"].item()


def test_a_latent_that_biases_no_effect_draws_no_warning_in_fitting():
    assert "M" in fp.from_graph(f"{GRAPH}; C <-> M", ROWS).graph


@expects(LATENT_PROJECTED_OUT)
def test_a_latent_on_what_a_function_does_not_read_is_harmless():
    model = fp.from_graph(f"{GRAPH}; A <-> N", ROWS)
    assert fp.audit_fairness(lambda t: t.M, [model], ROWS, **ROLES).summary["note"].item() == ""


@expects(LATENT_PROJECTED_OUT)
@pytest.mark.parametrize("is_fitted", [True, False])
def test_a_fitted_or_stated_hidden_cause_has_a_bound_that_holds(is_fitted):
    if is_fitted:
        (rows, twins), column = chain("number", 1500), "N"
        model = fp.from_graph("A -> M -> N; C, N -> Y; M <-> N", rows, latents="fit")
    else:
        (rows, twins), column = confounded_group(-0.5, "log-normal", size=1500), "M"
        model = fp.confound(fp.from_graph("A -> M; C, M -> Y; A <-> M", rows), ("A", "M"), -0.5)
    options = ROLES | {"fitted_on": rows, "confidence": 0.99}
    summary = fp.audit_fairness(lambda t: t[column], [model], rows, **options).summary
    true = true_rank_gap(rows[column], twins[column])
    assert true < summary["rank_gap_upper"].item() < true + 0.12


@pytest.mark.slow
@expects(TURNED_FEATURE, HIDDEN_CAUSE, LATENT_PROJECTED_OUT)
def test_learning_and_the_report_say_that_there_is_no_bound(tmp_path):
    experts = {"drew": fp.from_graph(f"{GRAPH}; A <-> N", ROWS), "b": fp.from_graph(GRAPH, ROWS)}
    with pytest.warns(fp.FairnessWarning, match=r"no upper bound.*confound\(model, \('A', 'N'\)"):
        learned = fp.FairPool(experts, **ROLES).learn(ROWS, max_rank_gap=0.1, confidence=0.9)
    assert "for drew: a hidden cause of A and N" in learned.learning.note
    assert "rank gap upper" not in repr(learned)
    audit = learned.audit(ROWS, fitted_on=ROWS)
    page = words_of(fp.write_report(learned, ROWS, tmp_path / "page.html", audit=audit))
    assert "There is no upper bound" in page
    assert "A bound was asked for, but there is none" in page
    assert "% confidence" not in page


@expects(LATENT_PROJECTED_OUT)
def test_a_trace_names_the_right_pair():
    model = fp.from_graph("A -> M; A, C, M -> Y; M <-> Y", confounded_outcome(1000))
    with pytest.warns(fp.FairnessWarning, match="hidden cause of 'M' and 'Y'"):
        parts = fp.trace_disparity(fp.FairPool([model], **ROLES), group=1, reference=0)
    assert all("hidden cause of M and Y" in note for note in parts.attrs["notes"].values())
    assert list(parts.attrs["notes"]) == ["expert_0", "pooled"]


@pytest.mark.parametrize("correlation", [0.9, 0.5, 0])
@pytest.mark.parametrize("is_fitted", [True, False])
def test_loose_twins_give_the_closed_form(correlation, is_fitted):
    """For normal scores with the correlation r, the mean gap is 2 sqrt((1 - r) / pi)."""
    model = equations("A = bernoulli(0.5); X = 2 * A + normal(0, 1); Y = X")
    rows = simulate(model, 3000)
    model = fp.from_graph("A -> X -> Y", rows) if is_fitted else model
    options = ROLES | {"twin_correlation": correlation}
    for people in (rows, None):
        audit = fp.audit_fairness(lambda t: t.X - 2 * t.A, [model], people, **options)
        expected = 2 * np.sqrt((1 - correlation) / np.pi)
        assert audit.summary["mean_gap"].item() == pytest.approx(expected, rel=0.05)
        assert f"correlation of {correlation}" in audit.summary["note"].item()
    twins = audit.twins.query("A == 0").groupby("row").first()
    assert stats.kstest(twins["X_twin"] - 2, "norm").pvalue > 1e-3


def test_a_label_without_an_order_keeps_its_noise_with_that_probability():
    rows = pd.DataFrame({"A": np.arange(3000) % 2, "J": np.array([*"pqr"])[np.arange(3000) % 3]})
    model = fp.from_graph("A -> J -> Y", rows.assign(Y=np.arange(3000.0) % 7))
    audit = fp.audit_fairness(lambda t: t.J, [model], rows, twin_correlation=0.7, **ROLES)
    assert audit.summary["mean_gap"].item() == pytest.approx(0.3 * 2 / 3, abs=0.02)


@pytest.mark.parametrize("correlation", [1.1, -0.1, "0.9", None])
def test_a_twin_correlation_must_be_one(correlation):
    with pytest.raises(fp.FairPoolError, match="from 0 to 1"):
        rank_gap_of("M", fp.from_graph(GRAPH, ROWS), ROWS, twin_correlation=correlation)


@pytest.fixture(scope="module")
def study():
    rows, twins = confounded_group(-0.3, "log-normal", size=6000)
    rows["J"] = twins["J"] = np.array([*"pqr"])[np.digitize(rows.C + rows.index % 2, [0, 1])]
    pool = fp.FairPool({"one": fp.from_graph("A -> M, J; C -> J; C, J, M -> Y", rows)}, **ROLES)
    learned = pool.learn(rows, max_rank_gap=0.05)
    return learned, rows, twins, learned.sensitivity(rows, max_rank_gap=0.06)


@pytest.mark.slow
def test_sensitivity_has_the_audit_and_the_true_gap_at_the_true_strength(study):
    learned, rows, twins, table = study
    assert list(table) == [
        *("expert", "assumption", "strength", "rank_gap", "rank_bias", "within_budget", "note")
    ]
    gaps = table.set_index(["assumption", "strength"])["rank_gap"]
    assert gaps.iloc[0] == learned.audit(rows).summary["rank_gap"].item()
    true = true_rank_gap(learned.predict(rows), learned.predict(twins))
    assert gaps["hidden cause of A and M", -0.3] == pytest.approx(true, abs=0.015)
    loose = learned.audit(rows, twin_correlation=0.5).summary["rank_gap"].item()
    assert gaps["twin correlation", 0.5] == pytest.approx(loose, abs=0.003)
    measured = table.dropna(subset="rank_gap")
    assert measured["within_budget"].tolist() == (measured["rank_gap"] <= 0.06).tolist()
    assert learned.sensitivity(rows[:200], strengths=[]).attrs["max_rank_gap"] == 0.05


def test_what_cannot_be_tried_is_not_called_within_the_budget(study):
    (line,) = study[3].query("assumption == 'hidden cause of A and J'").itertuples()
    assert np.isnan(line.rank_gap)
    assert line.within_budget is pd.NA
    assert line.note.startswith("not measured, since the labels of J have no order. Give them one")


@pytest.mark.slow
def test_the_report_gives_the_weakest_departure_that_breaks_the_budget(tmp_path, study):
    learned, rows, _, table = study
    path = tmp_path / "page.html"
    page = words_of(fp.write_report(learned, rows, path, sensitivity=table, names={"M": "marks"}))
    broken = table[~table["within_budget"].fillna(True)]
    weakest = min(broken.query("assumption != 'twin correlation'")["strength"], key=abs)
    assert f"cause of A and marks with a strength of {weakest:g} breaks the budget of 0.06" in page
    tightest = broken.query("assumption == 'twin correlation'")["strength"].max()
    assert f"with a correlation of {tightest:g} break the budget" in page
    assert "may matter as much: hidden cause of A and J" in page
    with pytest.raises(fp.FairPoolError, match="other rows"):
        fp.write_report(learned, rows[:500], path, sensitivity=table)


def test_loose_twins_of_a_fitted_pair_treat_both_alike():
    a, u, first, second, noise = np.random.default_rng(0).normal(size=(5, 4000))
    rows = pd.DataFrame({"A": (a > 0) * 1, "M": u + 0.3 * first, "N": u + 0.3 * second})
    model = fp.from_graph("A -> M, N; M, N -> Y; M <-> N", rows.assign(Y=noise), latents="fit")
    gaps = [rank_gap_of(name, model, rows, twin_correlation=0.5) for name in "MN"]
    assert gaps == pytest.approx([0.23, 0.23], abs=0.01)


@pytest.mark.slow
@expects(CONTRADICTED, HIDDEN_CAUSE, LATENT_PROJECTED_OUT)
def test_no_other_result_calls_a_world_with_an_open_pair_fair(tmp_path):
    model = fp.from_graph("A -> M -> N; C, N -> Y; M <-> N", ROWS)
    pool = fp.FairPool([model], descendants="adjust", **ROLES)
    table = pool.frontier(ROWS[:600], ROWS[600:], methods=["drop", "adjust", "unconstrained"])
    assert ["cause of M and N" in note for note in table["note"]] == [False, True, True]
    with pytest.warns(fp.FairnessWarning, match="hidden cause .* was drawn"):
        pool.calibrate(ROWS, max_gap=0.01)
    table = pool.sensitivity(ROWS, max_rank_gap=0.1, strengths=[0.1], twin_correlations=[0.99])
    assert (table["rank_gap"] < 0.1).all()
    assert not table["within_budget"].any()
    page = words_of(fp.write_report(pool, ROWS, tmp_path / "page.html", sensitivity=table))
    assert "budget holds" not in page
    assert "No hidden cause that was tried" not in page


PLAIN = equations("A = bernoulli(0.5); C = normal(0, 1); M = A + normal(0, 1); Y = M + C")
PLAIN_ROWS = simulate(PLAIN, 600)


def m_and_c(people):
    return people.M + people.C


@pytest.mark.slow
def test_the_report_gives_a_stated_strength_and_departs_from_it(tmp_path):
    pool = fp.FairPool({"panel": fp.confound(PLAIN, ("A", "M"), 0.5)}, **ROLES)
    options = {"strengths": [-0.1, 0.3, 0.5], "twin_correlations": [], "predictor": m_and_c}
    table = pool.sensitivity(PLAIN_ROWS, max_rank_gap=0.07, **options)
    assert table["within_budget"].tolist() == [True, False, False, True]
    path = tmp_path / "page.html"
    page = words_of(fp.write_report(pool, PLAIN_ROWS, path, predictor=m_and_c, sensitivity=table))
    stated = "The model of panel assumes a hidden cause of A and M with a strength of 0.5."
    assert stated in page
    assert "with a strength of 0.3 breaks the budget" in page
    parts = fp.trace_disparity(pool, group=1, reference=0)
    fp.write_report(pool, PLAIN_ROWS, path, subject="disparity", disparity=parts)
    assert stated in words_of(path)


@pytest.mark.slow
def test_the_report_says_which_strengths_were_tried_and_on_which_values(tmp_path):
    model = equations("A = uniform(0, 4); C = normal(0, 1); M = A + normal(0, 1); Y = M + C")
    pool = fp.FairPool([model], **ROLES)
    rows = simulate(model, 300)
    options = {"strengths": [0.1, 0.3], "twin_correlations": [], "max_rank_gap": 0.9}
    path = tmp_path / "page.html"
    table = pool.sensitivity(rows, predictor=m_and_c, **options)
    page = words_of(fp.write_report(pool, rows, path, predictor=m_and_c, sensitivity=table))
    assert "at strengths from 0.1 to 0.3" in page
    table = pool.sensitivity(rows, predictor=m_and_c, values={"A": [1.9, 2.1]}, **options)
    with pytest.raises(fp.FairPoolError, match="other protected values"):
        fp.write_report(pool, rows, path, predictor=m_and_c, sensitivity=table)


def test_a_score_that_reads_an_unmodelled_proxy_is_not_called_within_the_budget():
    rows = PLAIN_ROWS.assign(copy=PLAIN_ROWS.M)
    with pytest.warns(fp.FairnessWarning, match="which no expert models"):
        table = fp.FairPool([PLAIN], **ROLES).sensitivity(
            rows, predictor=lambda people: people["copy"], max_rank_gap=0.05
        )
    assert table["within_budget"].isna().all()
