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
        fp.FairnessWarning, match=f"drifted from the reference rows in {name!r}"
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


@pytest.mark.parametrize("shift", [1e-6, -1e-6])
@pytest.mark.parametrize("rates", [[0.035, 0.04, 0.045, 0.05], [0, 1, 2, 50], [0.05]])
def test_a_shift_far_below_the_steps_between_values_is_no_drift(rates, shift):
    generator = np.random.default_rng(0)
    profile = Profile.of(generator.choice(rates, 1000) * 1.0, 0)
    batch = generator.choice(rates, 300) * 1.0
    assert profile.drift(batch + shift, 3) == profile.drift(batch, 3)
    assert not profile.drift(batch + shift, 3).drifted
    assert profile.drift(batch + 0.002 + np.ptp(rates) / 9, 3).drifted


@pytest.mark.parametrize(
    ("draw", "n_reference"),
    [
        (lambda generator, size: generator.normal(600, 50, size), 150),
        (lambda generator, size: generator.integers(20, 70, size), 150),
        (lambda generator, size: generator.poisson(3, size), 300),
        (lambda generator, size: generator.lognormal(10, 1, size), 400),
        (lambda generator, size: generator.normal(0, 10, size), 400),
        (lambda generator, size: generator.normal(0, 10, size), 50_000),
    ],
)
def test_a_new_code_in_a_few_rows_is_drift(draw, n_reference):
    generator = np.random.default_rng(0)
    profile = Profile.of(draw(generator, n_reference) * 1.0, 0)
    batch = draw(generator, 300) * 1.0
    assert not profile.drift(batch, 5).drifted
    batch[:12] = -9
    assert profile.drift(batch, 5).drifted


def test_a_batch_with_a_new_code_is_warned_of():
    rule = fp.DecisionRule(scorecard(), REFERENCE[:300], top=0.4)
    batch = applicants(300, seed=10)
    with pytest.warns(
        fp.FairnessWarning, match="drifted from the reference rows in 'debt'.*new code"
    ):
        rule.decide(batch.assign(debt=batch.debt.mask(batch.index < 12, -9)))


@pytest.mark.parametrize("n_reference", [30, 200, 3000])
@pytest.mark.parametrize("n_batch", [20, 300, 3000])
def test_sound_heaps_codes_and_weights_are_seldom_flagged(n_reference, n_batch):
    generator = np.random.default_rng(n_batch + n_reference)

    def columns(size):
        scores = generator.normal(600, 50, size).round()
        amounts = generator.lognormal(5, 1, size)
        return [
            np.where(generator.random(size) < 0.01, -9, scores),
            np.where(generator.random(size) < 0.3, amounts.round(-2), amounts),
            generator.integers(18, 80, size) * 1.0,
            generator.geometric(0.3, size) * 1.0,
        ]

    n_flagged = 0
    for run in range(150):
        weights = generator.lognormal(0, 0.7 * (run % 2), n_reference)
        pairs = zip(columns(n_reference), columns(n_batch), strict=True)
        n_flagged += any(Profile.of(old, 0, weights).drift(new, 4).drifted for old, new in pairs)
    assert n_flagged <= 3
