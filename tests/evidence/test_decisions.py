"""Rank gaps and flips, against closed forms and brute force."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize
from scipy.stats import norm

import dowhy_fairpool as fp

from ..illustrative import audit, equations, simulate, table, x_itself

TEXT = "A = bernoulli(0.5); X = A + normal(0, 1); Y = X"
PEOPLE = simulate(equations(TEXT), 20_000)


def below(x):
    return (norm.cdf(x) + norm.cdf(x - 1)) / 2


@pytest.mark.parametrize("people", [PEOPLE, None])
def test_closed_forms_of_a_linear_gaussian_model(people):
    result = audit(x_itself, TEXT, people, n_people=20_000)
    summary = result.summary.loc["a"]
    exact = integrate.quad(lambda e: (below(e + 1) - below(e)) * norm.pdf(e), -9, 9)[0]
    assert summary["rank_gap"] == pytest.approx(exact, abs=0.004)
    assert abs(summary["rank_gap"] - exact) < 3 * summary["rank_gap_error"] < 0.004
    cut = optimize.brentq(lambda x: below(x) - 0.75, -9, 9)
    flips = norm.cdf(cut) - norm.cdf(cut - 1)
    assert result.flips(top=0.25).loc["a"].tolist() == pytest.approx(
        [flips, 0.25, cut, 2 * flips], rel=0.03
    )
    groups = result.flips(threshold=cut, by_group=True).loc["a", "A"].iloc[:, 1:4]
    np.testing.assert_allclose(
        groups, [[norm.sf(cut), flips, 0], [norm.sf(cut - 1), 0, flips]], atol=0.015
    )


@given(st.sampled_from([1e-4, 1e-12, 1e9]), st.sampled_from([0, 3]), st.booleans())
def test_rescaling_changes_no_rank_gap_or_flip(scale, shift, tied):
    def score(rows):
        return rows["X"].round() if tied else rows["X"]

    plain, scaled = (
        audit(f, TEXT, PEOPLE[:200]) for f in (score, lambda t: scale * (score(t) + shift))
    )
    pd.testing.assert_frame_equal(plain.rank_gaps, scaled.rank_gaps)
    pd.testing.assert_frame_equal(plain.flips(by_group=True), scaled.flips(by_group=True))


def test_scores_that_differ_by_rounding_are_ties():
    text = "A = bernoulli(0.5); X = poisson(1); Y = X"
    result = audit(
        lambda t: 0.1 * t.X + 0.7 * t.A - 0.7 * t.A, text, simulate(equations(text), 500)
    )
    assert result.summary["max_gap"].item() > 0
    assert (result.summary["rank_gap"].item(), result.flips(top=0.3)["flip_rate"].item()) == (0, 0)
    assert result.flips(top=0.3)["selected"].item() > 0.5


def test_the_rank_gap_is_the_flip_rate_averaged_over_cut_offs():
    text = "A = bernoulli(0.5); C = normal(0, 1); X = poisson(1 + A); Y = X"
    result = audit(lambda t: t.X + t.C, text, simulate(equations(text), 400))
    rates = [result.flips(top=top)["flip_rate"].item() for top in (np.arange(100) + 0.5) / 100]
    assert np.mean(rates) == pytest.approx(result.summary["rank_gap"].item(), abs=0.002)


def test_labels():
    def chances(rows, labels):
        high = norm.cdf(rows["X"])
        return pd.DataFrame(
            dict(
                zip(
                    labels,
                    [(1 - high) / (len(labels) - 1)] * (len(labels) - 1) + [high],
                    strict=True,
                )
            )
        )

    rows = PEOPLE[:300]
    plain = audit(x_itself, TEXT, rows)
    for labels, label in (([0, 1], None), (["no", "yes"], "yes"), (["a", "b", "c"], "c")):
        result = audit(partial(chances, labels=labels), TEXT, rows)
        assert result.summary["rank_gap"].item() == pytest.approx(plain.summary["rank_gap"].item())
        assert result.flips(label=label)["flip_rate"].item() == plain.flips()["flip_rate"].item()
    result = audit(partial(chances, labels=["no", "yes"]), TEXT, rows)
    lowest = audit(lambda t: norm.sf(t.X), TEXT, rows).flips(top=0.1)
    pd.testing.assert_frame_equal(result.flips(top=0.1, label="no"), lowest)
    decided = audit(lambda t: np.where(t.X > 1, "in", "out"), TEXT, rows)
    assert (
        decided.flips(threshold=1, label="in")["flip_rate"].item()
        == plain.flips(threshold=1)["flip_rate"].item()
    )
    for options, message in (
        ({}, "label="),
        ({"label": "yse"}, "Did you mean"),
        ({"top": 2.5}, "share"),
        ({"top": 0.1, "threshold": 1}, "one of"),
    ):
        with pytest.raises(fp.FairPoolError, match=message):
            result.flips(**options)


def test_many_protected_numbers_are_grouped_in_quarters():
    groups = audit(
        x_itself,
        "A = uniform(0, 1); X = A; Y = X",
        table(A=np.arange(100) / 100, X=np.arange(100) / 100),
    ).flips(by_group=True)
    assert groups["n_rows"].tolist() == [25] * 4
    assert groups.index[0] == ("a", "A", "0 to 0.24")


def test_the_twins_of_a_large_audit_are_made_again_or_refused(monkeypatch):
    rows, scale = PEOPLE[:50].copy(), [1]
    kept = audit(lambda t: scale[0] * t.X, TEXT, rows)
    monkeypatch.setattr("dowhy_fairpool.evidence.twin_table._MAX_BYTES_KEPT", 0)
    first, second = (audit(lambda t: scale[0] * t.X, TEXT, rows) for _ in range(2))
    rows["X"] = 0.0
    remade, scale[0] = first.twins, 2
    pd.testing.assert_frame_equal(remade, pickle.loads(pickle.dumps(kept)).twins)
    with pytest.raises(fp.FairPoolError, match="predictor has changed"):
        _ = second.twins
