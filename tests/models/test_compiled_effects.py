"""The compiled search and curve give what NumPy gives."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dowhy_fairpool.models.regression.effects import Curve
from dowhy_fairpool.runtime.searching import search_sorted

NUMBERS = st.floats() | st.integers(-3, 3).map(float)


@given(st.lists(NUMBERS, max_size=40), st.lists(NUMBERS), st.sampled_from(["left", "right"]))
def test_places_are_those_of_numpy_with_ties_infinities_and_nan(ordered, others, side):
    ordered = np.sort(ordered)
    values = np.resize([*ordered, *others, np.nan], (37, 41)).T
    expected = np.searchsorted(ordered, values, side)
    np.testing.assert_array_equal(search_sorted(ordered, values, side), expected)


@given(st.integers(0, 2**32 - 1), st.integers(1, 4), st.sampled_from([(), (3,)]))
def test_a_curve_gives_many_values_the_bits_that_it_gives_a_few(seed, n_powers, labels):
    generator = np.random.default_rng(seed)
    knots = np.sort(generator.normal(size=5))
    curve = Curve(knots, np.r_[knots[0], knots], generator.normal(size=(n_powers, *labels, 6)))
    few = np.r_[knots, generator.normal(size=20), np.nan]
    many = curve(np.tile(few, (50, 1)).T)
    np.testing.assert_array_equal(many, np.broadcast_to(curve(few)[..., None], many.shape))
