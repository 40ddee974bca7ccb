"""The fast binary search gives NumPy's places."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dowhy_fairpool.runtime.searching import search_sorted

NUMBERS = st.floats() | st.integers(-3, 3).map(float)


@given(st.lists(NUMBERS, max_size=40), st.lists(NUMBERS), st.sampled_from(["left", "right"]))
def test_places_are_those_of_numpy_with_ties_infinities_and_nan(ordered, others, side):
    ordered = np.sort(ordered)
    values = np.resize([*ordered, *others, np.nan], (37, 41)).T
    expected = np.searchsorted(ordered, values, side)
    np.testing.assert_array_equal(search_sorted(ordered, values, side), expected)
