"""The probabilities of adjoining intervals, against SciPy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from dowhy_fairpool.models.normal import masses_of_parts

BOUNDS = st.lists(st.integers(-100, 100), min_size=2, max_size=6).map(lambda x: np.sort(x) / 4)


@given(st.lists(BOUNDS, min_size=1, max_size=5))
def test_masses_of_parts_are_exact_in_both_tails(intervals):
    starts = np.concatenate([bounds[:-1] for bounds in intervals])
    ends = np.concatenate([bounds[1:] for bounds in intervals])
    highs = np.array([bounds[-1] for bounds in intervals])
    counts = np.array([len(bounds) - 1 for bounds in intervals])
    expected = np.where(
        starts > 0, norm.sf(starts) - norm.sf(ends), norm.cdf(ends) - norm.cdf(starts)
    )
    np.testing.assert_allclose(masses_of_parts(starts, highs, counts), expected, rtol=1e-9)
