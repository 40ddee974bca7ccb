"""Rows with missing cells, and rows that stand for many people, count in every figure."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dowhy_fairpool as fp

from ..expected_warnings import INFLATED_FEATURE, expects
from ..illustrative import audit, equations, pool_of, simulate, table
from ..populations import POPULATIONS

CHAIN = (
    "A = bernoulli(0.5); C = normal(0, 1); M = A + C + normal(0, 1); "
    "N = M + A + normal(0, 1); Y = N"
)
PEOPLE = simulate(equations(CHAIN), 300)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_weight_counts_as_so_many_repeated_rows(seed):
    rows = PEOPLE[:30]
    counts = np.random.default_rng(seed).integers(0, 4, 30)
    weighted = audit(lambda t: t.N.round(), CHAIN, rows.assign(w=counts), population_weight="w")
    repeated = audit(lambda t: t.N.round(), CHAIN, rows.loc[rows.index.repeat(counts)])
    columns = ["mean_gap", "share_above_tolerance", "rank_gap", "rank_bias"]
    pd.testing.assert_frame_equal(weighted.summary[columns], repeated.summary[columns])
    for options in ({"top": 0.3}, {"top": 10}, {"by_group": True}):
        # Sizes, and intervals, count the rows that were really seen.
        rates = "^(?!n_rows|impact_ratio_)"
        first, second = (x.flips(**options).filter(regex=rates) for x in (weighted, repeated))
        pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize("column", ["C", "M", "N"])
def test_a_twin_has_the_same_cell_missing_and_the_others_exact(column):
    rows = PEOPLE.assign(**{column: PEOPLE[column].mask(PEOPLE.index % 3 == 0)})
    result = audit(lambda t: t.M.fillna(0) + t.N.fillna(0), CHAIN, rows)
    np.testing.assert_allclose(result.gaps["a"], rows.M.notna() * 1 + rows.N.notna() * 2)
    assert (result.twins[column].isna() == result.twins[f"{column}_twin"].isna()).all()
    assert result.flips(by_group=True)["n_rows"].sum() == 300


def test_a_missing_parent_is_drawn_from_its_posterior():
    text = "A = bernoulli(0.5); S = bernoulli(0.3); X = 2 * S * (1 + A) + normal(0, 1); Y = X"
    rows = table(A=0, S=np.nan, X=[-1.0, 1.0, 3.0])
    odds = 0.3 / 0.7 * np.exp(2 * rows.X - 2)
    gaps = audit(lambda t: t.X, text, rows).gaps["a"]
    np.testing.assert_allclose(gaps, 2 * odds / (1 + odds), atol=0.15)


def test_people_whose_group_is_missing_count_and_have_a_line():
    rows = PEOPLE.assign(A=PEOPLE.A.mask(PEOPLE.index < 40))
    result = audit(lambda t: t.M, CHAIN, rows)
    np.testing.assert_allclose(result.gaps["a"], 1)
    assert result.flips(by_group=True)["n_rows"].iloc[-1] == 40


@pytest.mark.slow
@pytest.mark.parametrize("name", ["missing cells", "survey"])
def test_the_budget_and_the_frontier_hold_for_the_whole_population(name):
    population = POPULATIONS[name]
    train, test = population.people(8000, 0), population.people(3000, 1)
    pool, weight = population.pool(train), {"population_weight": population.weight(train)}
    learned = pool.learn(train, max_rank_gap=0.04, **weight)
    true = population.true_gap(learned.predict)
    assert 0.03 < true < 0.048
    assert learned.audit(test, **weight).summary["rank_gap"].item() == pytest.approx(
        true, abs=0.008
    )
    line = pool.frontier(train, test, budgets=[0.04], methods=["learn"], **weight).iloc[0]
    assert line["rank_gap"] == pytest.approx(true, abs=0.008)
    assert line["accuracy"] == pytest.approx(population.r_squared(learned.predict), abs=0.05)


@expects(INFLATED_FEATURE)
def test_sample_weights_that_would_break_the_budget_are_said():
    rows = POPULATIONS["survey"].people(2000, 0)
    pool = POPULATIONS["survey"].pool(rows)
    with pytest.warns(fp.FairnessWarning, match="pass them as population_weight="):
        pool.learn(rows, max_rank_gap=0.05, sample_weight=rows["w"])
    with pytest.raises(fp.FairPoolError, match="population_weight="):
        pool.audit(rows, sample_weight=rows["w"])


def test_calibration_counts_weights_as_repeated_rows():
    pool = pool_of(
        CHAIN, CHAIN.replace("M = A + C", "M = A * (1 + 0.1 * C) + C"), descendants="adjust"
    )
    counts = 1 + 2 * (PEOPLE.C > 0).to_numpy()
    weighted = pool.calibrate(PEOPLE, max_gap=0.02, population_weight=counts).calibration
    repeated = pool.calibrate(PEOPLE.loc[PEOPLE.index.repeat(counts)], max_gap=0.02).calibration
    np.testing.assert_allclose(weighted.weights, repeated.weights, atol=1e-3)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.r_[-1, np.ones(299)], "row 0 is -1"),
        (np.r_[1, np.nan, np.ones(298)], "row 1 is missing"),
        (np.ones(5), "300 finite numbers"),
        (np.zeros(300), "every weight is 0"),
        (["1"] * 300, "other than numbers"),
        ("weight", "no column"),
    ],
)
def test_bad_weights(weights, message, tmp_path):
    pool = pool_of(CHAIN, descendants="adjust")
    for call in (pool.audit, pool.check, pool.learn, pool.calibrate):
        with pytest.raises(fp.FairPoolError, match=message):
            call(PEOPLE, population_weight=weights)
    with pytest.raises(fp.FairPoolError, match=message):
        fp.write_report(pool, PEOPLE, tmp_path / "r.html", population_weight=weights)


def test_weights_in_another_order_and_tallies_are_said():
    weights = pd.Series(np.linspace(1, 2, 300))
    with pytest.warns(fp.FairnessWarning, match="read by position"):
        fp.from_graph("A -> M", PEOPLE, sample_weight=weights[::-1])
    tallies = (PEOPLE[["A", "M", "Y"]] > 0.5).value_counts().reset_index()
    with pytest.warns(fp.FairnessWarning, match="tallies of 300 people.*repeat the rows"):
        fp.from_graph("A -> M -> Y", tallies, sample_weight=tallies["count"])
