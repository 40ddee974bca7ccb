"""A rule catches a broken feed, and leaves sound batches alone."""

import numpy as np
import pytest

import dowhy_fairpool as fp
from dowhy_fairpool.service.drift import Profile

from .lending import REFERENCE, applicants, lending_pool, scorecard

BREAKS = {
    "a changed unit": ("debt", lambda cells: cells / 100),
    "a changed unit, mostly 0": ("gains", lambda cells: cells / 100),
    "a larger unit": ("income", lambda cells: cells * 12),
    "a shifted number": ("debt", lambda cells: cells + 10),
    "a column gone empty": ("income", lambda cells: cells * np.nan),
    "a renamed label": ("home", lambda cells: cells.replace("other", "misc")),
}


@pytest.fixture(scope="module")
def rule():
    return fp.DecisionRule(scorecard(), REFERENCE, top=0.4)


@pytest.mark.parametrize("fault", BREAKS)
@pytest.mark.parametrize("seed", [10, 11, 12])
def test_a_broken_feed_is_caught_in_200_rows(rule, fault, seed):
    name, change = BREAKS[fault]
    batch = applicants(200, seed)
    batch[name] = change(batch[name])
    assert set(rule.monitor(batch).query("drifted").index) - {"score"} == {name}
    with pytest.warns(
        fp.FairnessWarning, match=f"drifted from the reference rows in {name}"
    ) as said:
        rule.decide(batch)
    assert len(said) == 1


@pytest.mark.parametrize("n_reference", [30, 1000])
@pytest.mark.parametrize("n_batch", [1, 8, 30, 200, 3000])
def test_at_most_two_sound_batches_in_a_hundred_are_flagged(n_reference, n_batch):
    generator = np.random.default_rng(n_batch)

    def columns(size):
        number = generator.normal(size=size)
        mostly_zero = generator.poisson(0.1, size) * np.where(number > 2, np.nan, 1)
        many_labels = np.minimum(generator.geometric(0.2, size), 40) - 1.0
        return [(number, 0), (mostly_zero, 0), (many_labels, 40)]

    n_flagged = 0
    for _ in range(150):
        pairs = zip(columns(n_reference), columns(n_batch), strict=True)
        n_flagged += any(Profile.of(*old).drift(new[0], 3).drifted for old, new in pairs)
    assert n_flagged <= 3


def test_the_index_is_that_of_the_formula(rule):
    batch = applicants(500, seed=3).assign(home=lambda t: t.home.where(t.debt > 9, "owns"))
    p, q = (each.home.value_counts(normalize=True) for each in (batch, REFERENCE))
    table = rule.monitor(batch)
    assert table.loc["home", "psi"] == pytest.approx(((p - q) * np.log(p / q)).sum())
    assert list(table) == ["psi", "missing", "missing_before", "unseen", "drifted"]
    assert list(table.index) == [*rule.features, "score"]
    shares = [each.income.isna().mean() for each in (batch, REFERENCE)]
    assert table.loc["income", ["missing", "missing_before"]].tolist() == pytest.approx(shares)


def test_a_batch_that_cannot_be_scored_is_still_described():
    rule = fp.DecisionRule(lending_pool("raise"), REFERENCE, top=0.4, label="repaid")
    batch = applicants(200).replace({"home": {"rents": "tenant"}})
    table = rule.monitor(batch)
    share = (batch.home == "tenant").mean()
    assert table.loc["home", "unseen"] == table.loc["score", "missing"] == share
    assert rule.monitor(batch.drop(columns="debt")).loc["debt", "missing"] == 1


def test_a_table_that_comes_back_as_float32_is_the_same(rule):
    rounded = REFERENCE.astype({"debt": "float32", "gains": "float32", "income": "float32"})
    assert rule.monitor(rounded)["psi"].drop("score").max() == 0
