"""Whom a score favours, and who owes their place to it, against brute force."""

import numpy as np
import pandas as pd
import pytest

import dowhy_fairpool as fp

from ..illustrative import audit, equations, simulate, x_itself
from ..populations import percentiles

TEXT = "A = bernoulli(0.5); B = bernoulli(0.3); X = A - 2 * B + normal(0, 1); Y = X"
PEOPLE = simulate(equations(TEXT), 400).set_axis(np.arange(400)[::-1] * 2)
NOISE = PEOPLE.eval("X - A + 2 * B").to_numpy()


def mean_percentile(scores):
    return percentiles(np.asarray(scores), PEOPLE.X.to_numpy(), np.ones(400)).mean()


def test_the_rank_bias_is_the_difference_between_two_settings():
    found = audit(x_itself, TEXT, PEOPLE, protected=["A", "B"]).summary.iloc[0]
    assert found["rank_bias"] == pytest.approx(
        mean_percentile(NOISE + 1) - mean_percentile(NOISE - 2)
    )
    assert found["favours"] == {"A": 1, "B": 0}
    assert audit(x_itself, TEXT, PEOPLE, protected="B").summary["favours"].item() == 0
    fair = audit(lambda t: t.X - t.A, TEXT, PEOPLE).summary.iloc[0]
    assert (fair["rank_bias"], fair["favours"]) == (0, None)


def test_opposite_wrongs_cancel_in_the_bias_and_not_in_the_gap():
    text = "A = bernoulli(0.5); C = normal(0, 1); X = (2 * A - 1) * C + normal(0, 1); Y = X"
    found = audit(x_itself, text, n_people=5000).summary.iloc[0]
    assert found["rank_bias"] < 0.02 < 0.3 < found["rank_gap"]


def test_whom_a_probability_favours_depends_on_its_label():
    def chances(rows):
        high = 1 / (1 + np.exp(-rows.X))
        return pd.DataFrame({"yes": high, "no": 1 - high})

    for label, expected in ((None, [1, "yes"]), ("no", [0, "no"])):
        found = audit(chances, TEXT, PEOPLE, label=label).summary.iloc[0]
        assert found[["favours", "label"]].tolist() == expected


def test_flips_by_count_by_row_and_by_combined_group():
    result = audit(x_itself, TEXT, PEOPLE, protected=["A", "B"])
    cut = PEOPLE.X.nlargest(40).min()
    selected = cut <= PEOPLE.X
    flipped = np.where(selected, cut > NOISE - 2, cut <= NOISE + 1)
    by_row = result.flips(top=40, by_row=True)
    pd.testing.assert_frame_equal(by_row, pd.DataFrame({"selected": selected, "a": flipped * 1.0}))
    assert result.flips(top=0.1)["selected_flip_rate"].item() == pytest.approx(
        flipped[selected].mean()
    )
    rates = selected.groupby([PEOPLE.A, PEOPLE.B]).mean()
    combined = result.flips(top=40, by_group="combined").loc["a"]
    assert combined["impact_ratio"].to_dict() == pytest.approx((rates / rates.max()).to_dict())
    rates = selected.groupby(PEOPLE.B).mean()
    ratios = result.flips(top=40, by_group=True)["impact_ratio"].xs("B", level="protected")
    np.testing.assert_allclose(ratios, rates / rates.max())


def test_a_tie_does_not_select_everyone():
    flips = audit(lambda t: (t.X > 1.4) * 1, TEXT, PEOPLE).flips().iloc[0]
    twins = PEOPLE.X + 1 - 2 * PEOPLE.A
    assert flips["selected"] == pytest.approx((PEOPLE.X > 1.4).mean())
    assert flips["flip_rate"] == pytest.approx(((PEOPLE.X > 1.4) != (twins > 1.4)).mean())


@pytest.mark.parametrize(("threshold", "whom"), [(50, "nobody"), (-50, "nearly everyone")])
def test_a_cut_off_outside_the_scores_is_said(threshold, whom):
    with pytest.warns(fp.FairnessWarning, match=f"selects {whom}"):
        audit(x_itself, TEXT, PEOPLE).flips(threshold=threshold)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"top": 401}, "more than the 400 people"),
        ({"top": 1}, "whole number of people from 2"),
        ({"top": 2.5}, "whole number"),
        ({"by_group": "both"}, "'combined'"),
        ({"by_group": True, "by_row": True}, "one of them"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(fp.FairPoolError, match=message):
        audit(x_itself, TEXT, PEOPLE).flips(**options)
