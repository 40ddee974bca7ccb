"""Mixing opinions within a budget."""

import itertools

import numpy as np
import pytest

import dowhy_fairpool as fp

from ..expected_warnings import CONTRADICTED, UNFAIR_UNDER_AN_EXPERT, expects
from ..illustrative import equations, hiring, hiring_pool, pool_of, simulate, table

# The experts here are wrong about the data on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:The data contradicts the twins")

WORLD = (
    "A = bernoulli(0.5); Z = normal(0, 1); X = {} * A + normal(0, 1); "
    "Y = X + {} * Z + normal(0, 0.1)"
)
TEXTS = WORLD.format(1, 1), WORLD.format(3, 0.5)
DATA = simulate(equations(WORLD.format(2, 0.8)), 400)


@pytest.mark.parametrize("budget", [0, 0.05, 0.3, np.inf])
def test_the_budget_is_kept_and_no_grid_point_does_better(budget):
    calibrated = pool_of(*TEXTS).calibrate(DATA, max_gap=budget)
    result = calibrated.calibration
    assert result.gap <= budget
    np.testing.assert_allclose(calibrated.audit(DATA).summary["mean_gap"], result.gaps, atol=1e-9)
    assert ((calibrated.predict(DATA) - DATA["Y"]) ** 2).mean() == pytest.approx(result.loss)
    np.testing.assert_allclose(
        calibrated.predict_experts(DATA) @ calibrated.weights, calibrated.predict(DATA)
    )

    opinions = np.hstack(
        [pool_of(*TEXTS, descendants=kind).predict_experts(DATA) for kind in ("drop", "adjust")]
    )
    grid = np.array([w for w in itertools.product(range(21), repeat=4) if sum(w) == 20]) / 20
    # Each adjusting opinion has a gap of 2 in the other's world.
    allowed = grid[2 * grid[:, 2:].max(axis=1) <= budget]
    assert (
        result.loss
        <= ((opinions @ allowed.T - DATA[["Y"]].to_numpy()) ** 2).mean(axis=0).min() + 1e-6
    )


def test_without_a_budget_a_dropping_pool_keeps_its_guarantee():
    pool = pool_of(*TEXTS)
    calibrated = pool.calibrate(simulate(equations(TEXTS[0]), 2000))
    assert calibrated.weights["a"] > 0.9
    assert not calibrated.adjusts
    assert calibrated.predict(table(Z=[0.0])).notna().all()
    assert (pool.calibration, pool.weights.tolist()) == (None, [0.5, 0.5])


@expects(CONTRADICTED, UNFAIR_UNDER_AN_EXPERT)
def test_a_budget_out_of_reach_gives_the_least_gap():
    pool = pool_of(
        WORLD.format(2, 1), WORLD.format(1, 1).replace("1 * A + ", ""), order="pooling-removal"
    )
    # With weight w on the first's adjusting opinion, the gaps are 2 - 2w and 2w.
    with pytest.raises(fp.FairPoolError, match=r"least gap within reach is 1\b"):
        pool.calibrate(DATA, max_gap=0.5)
    assert pool.calibrate(DATA, max_gap=1.01).calibration.gap <= 1.01


def test_labels_are_calibrated_by_brier_score():
    data = hiring(400)
    calibrated = hiring_pool("hired").calibrate(data, max_gap=0.01)
    brier = 2 * ((calibrated.predict_proba(data)["yes"] - (data["hired"] == "yes")) ** 2).mean()
    assert calibrated.calibration.loss == pytest.approx(brier)
    assert calibrated.audit(data).summary["mean_gap"].max() <= 0.01 + 1e-9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pool_of(*TEXTS).calibrate(DATA.drop(columns="Y")), "no values of the target"),
        (lambda: pool_of(*TEXTS).calibrate(DATA.assign(Y=np.nan)), "Row 0.*missing"),
        (lambda: pool_of(*TEXTS).calibrate(DATA, max_gap=-1), "max_gap="),
        (lambda: pool_of(*TEXTS, pooling="quantile").calibrate(DATA), "linear"),
        (lambda: pool_of(TEXTS[0]).influence(DATA), "at least two"),
        (lambda: pool_of(*TEXTS, descendants="adjust").to_gcm(), "adjusts descendants"),
        (lambda: pool_of(*TEXTS).calibrate(DATA, max_gap=1).to_gcm(), "adjusts descendants"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(fp.FairPoolError, match=message):
        call()
