"""Adjusting descendants."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import dowhy_fairpool as fp

from ..illustrative import LINEAR, mean_gap, pool_of, simulate, table


@given(st.floats(-3, 3), st.floats(-3, 3), st.sampled_from([0, 1]))
def test_adjusting_matches_the_closed_form(w, z, a):
    pool = pool_of(LINEAR, descendants="adjust", n_samples=400)
    score = pool.predict(table(A=[a], Z=z, X=0.3, W=w, Y="never read")).item()
    assert score == pytest.approx(w + z + 5 * (0.5 - a), abs=0.02)


def test_adjusting_has_no_gap_in_its_own_world_only():
    pool, other = pool_of(LINEAR, descendants="adjust"), LINEAR.replace("2 * A", "1 * A")
    assert pool.audit().summary["max_gap"].item() < 1e-9
    assert mean_gap(pool, other) == pytest.approx(3)


def test_adjusting_averages_over_a_loose_noise():
    pool = pool_of(
        "A = bernoulli(0.5); X = A + normal(0, 1) > 0; Y = 10 * X + 0.5", descendants="adjust"
    )
    flips = (scipy.stats.norm.cdf(0) - scipy.stats.norm.cdf(-1)) / 0.5
    assert pool.predict(table(A=[0, 0], X=[0, 1])).tolist() == pytest.approx(
        [0.5 + 5 * flips, 10.5], abs=0.15
    )


def test_adjusting_never_holds_the_protected_variables_own_noise(paper):
    people = simulate(paper["alice"], 50)
    pool = fp.FairPool({"alice": paper["alice"]}, target="Y", protected="Gnd", descendants="adjust")
    assert "U_gnd" not in pool.features
    expected = people["U_job"] + people["Age"] / 100 + 1 + people["Cvr"] + people["U_mrk"]
    expected += np.where(people["U_dpt"] == 0, 0.1, people["U_dpt"] / 20)
    np.testing.assert_allclose(pool.predict(people), expected, atol=0.01)


def test_adjusting_refuses_a_latent_that_it_would_have_to_guess():
    pool = pool_of(
        "A = bernoulli(0.5); latent U = normal(0, 1); X = A + U; Y = X + U", descendants="adjust"
    )
    with pytest.raises(fp.FairPoolError, match="'U' also causes the target"):
        pool.predict(table(A=[0], X=[1.0]))


def test_adjusting_draws_the_noise_that_a_gap_hides():
    pool = pool_of(
        "A = bernoulli(0.5); X = 2 * A + normal(0, 1); Y = X",
        descendants="adjust",
        missing="integrate",
    )
    assert pool.predict(table(A=[1, None, 1], X=[5, 5, None])).tolist() == pytest.approx(
        [4, 1, 1], abs=0.01
    )
