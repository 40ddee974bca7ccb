import html
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dowhy_fairpool as fp

from ..expected_warnings import FEW_EXTREMES

OPTIONS = {"target": "Y", "protected": "A", "group": 1, "reference": 0}
SHIFT = 0.3


def rows_with_log_spread(spread):
    """Return rows in which log(Y) is normal, and higher by SHIFT of its spreads in group 1."""
    generator = np.random.default_rng(0)
    a = generator.integers(0, 2, 20_000)
    x = SHIFT * a + generator.normal(size=len(a))
    y = np.exp(spread * x + generator.normal(0, 0.1, len(a)))
    return pd.DataFrame({"A": a, "X": x, "Y": y})


def true_share(spread):
    """Return the lognormal's closed form for the effect that capping the outcomes removes."""
    low, high = SHIFT / 2 + np.hypot(1, SHIFT / 2) * stats.norm.ppf([0.01, 0.99])

    def means(centre):
        whole = np.exp(spread * centre + spread**2 / 2)
        normal, tilted = stats.norm(centre), stats.norm(centre + spread)
        capped = whole * (tilted.cdf(high) - tilted.cdf(low))
        capped += np.exp(spread * low) * normal.cdf(low) + np.exp(spread * high) * normal.sf(high)
        return np.array([whole, capped])

    whole, capped = means(SHIFT) - means(0)
    return 1 - capped / whole


def share_in(note):
    return int(re.search(r"(\d+)% of the group's effect lies in the highest", note)[1]) / 100


@pytest.fixture(scope="module")
def long_tailed():
    rows = rows_with_log_spread(1.8)
    return rows, {"pay": fp.from_graph("A -> X -> Y", rows)}


@pytest.mark.parametrize("predictor", [None, lambda rows: np.exp(1.8 * rows["X"])])
def test_a_disparity_that_rests_on_a_few_people_says_how_much(long_tailed, predictor):
    with pytest.warns(fp.FairnessWarning, match=f"{FEW_EXTREMES}.*logarithm of 'Y'") as warnings:
        notes = fp.trace_disparity(long_tailed[1], predictor=predictor, **OPTIONS).attrs["notes"]
    assert len(warnings) == 1
    assert share_in(notes["pay"]) == share_in(notes["pooled"])
    assert share_in(notes["pay"]) == pytest.approx(true_share(1.8), abs=0.06)


@pytest.mark.slow
def test_the_note_travels_with_policies_and_into_the_report(long_tailed, tmp_path):
    rows, experts = long_tailed
    policies = {"equal": fp.Policy(treat_as={"X": {"A": 1}})}
    with pytest.warns(fp.FairnessWarning, match=FEW_EXTREMES):
        table = fp.compare_policies(experts, policies, **OPTIONS)
    assert all(share_in(note) > 0.2 for note in table["note"])
    with pytest.warns(fp.FairnessWarning, match=FEW_EXTREMES):
        parts = fp.trace_disparity(experts, **OPTIONS)
    pool = fp.FairPool(experts, target="Y", protected="A", descendants="adjust")
    fp.write_report(pool, rows, tmp_path / "page.html", subject="disparity", disparity=parts)
    assert share_in(html.unescape((tmp_path / "page.html").read_text(encoding="utf-8"))) > 0.2


@pytest.mark.slow
def test_a_shorter_tail_gets_a_note_alone_and_an_ordinary_one_nothing():
    def notes(spread):
        model = fp.from_graph("A -> X -> Y", rows_with_log_spread(spread))
        return fp.trace_disparity([model], **OPTIONS).attrs["notes"]

    assert share_in(notes(1.3)["pooled"]) == pytest.approx(true_share(1.3), abs=0.04)
    assert notes(0.5) == {}


@pytest.mark.slow
def test_both_remedies_end_the_doubt_and_stated_equations_raise_none(long_tailed):
    rows, _ = long_tailed
    for outcome in (np.log(rows["Y"]), rows["Y"] > 100):
        model = fp.from_graph("A -> X -> Y", rows.assign(Y=outcome))
        assert fp.trace_disparity([model], **OPTIONS).attrs["notes"] == {}
    stated = fp.from_equations("A = bernoulli(0.5)\nX = A + normal(0, 1)\nY = exp(2 * X)")
    assert fp.trace_disparity([stated], **OPTIONS).attrs["notes"] == {}


@pytest.mark.parametrize(("share", "is_noted"), [(0.02, True), (0.2, False)])
def test_a_mediators_value_that_one_group_seldom_has_is_noted(share, is_noted):
    generator = np.random.default_rng(0)
    a = generator.integers(0, 2, 4000)
    m = generator.random(4000) < np.where(a, 0.4, share)
    rows = pd.DataFrame({"A": a, "M": m, "Y": a + m + generator.normal(size=4000)})
    model = fp.from_graph("A -> M; A, M -> Y", rows)
    parts = fp.trace_disparity([model], target="Y", protected="A", group=1, reference=0)
    assert ("values of M that the other" in parts.attrs["notes"].get("pooled", "")) == is_noted
