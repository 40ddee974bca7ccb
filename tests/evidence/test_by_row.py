"""One person's chance of the other decision is their own, also where a cell is missing."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dowhy_fairpool as fp

from ..illustrative import audit, table

# A twin's X moves by C, which only Y tells of: given Y, C is normal(Y / 2, sqrt(1 / 2)).
TEXT = "A = bernoulli(0.5); C = normal(0, 1); X = A * C + normal(0, 1); Y = C + normal(0, 1)"
PEOPLE = table(A=0, C=[np.nan, np.nan, np.nan, 2.0], X=0.0, Y=[-1.0, 2.0, 6.0, 0.0])
CHANCES = [*stats.norm.sf(1, PEOPLE.Y[:3] / 2, np.sqrt(0.5)), 1]
AT_ONE = {"threshold": 1, "by_row": True}

pytestmark = pytest.mark.filterwarnings("ignore:This cut-off selects nobody.*threshold=1 ")


def test_the_chance_is_that_of_the_posterior_and_more_draws_bring_it_closer():
    errors = []
    for n_draws in (20, 2000):
        listed = audit(lambda t: t.X, TEXT, PEOPLE, n_draws=n_draws).flips(**AT_ONE)
        errors.append(pd.DataFrame(listed.attrs["error"], PEOPLE.index)["a"])
        assert (np.abs(listed["a"] - CHANCES) <= 4 * errors[-1] + 0.1 / n_draws).all()
    assert 0 < errors[1].max() < errors[0].max() / 10 < 0.003


def test_a_missing_protected_value_has_twins_only_in_the_other_group():
    text = "A = bernoulli(0.3); X = 2 * A + normal(0, 1); Y = X"
    people = table(A=[np.nan, np.nan], X=[0.0, 1.5])
    listed = audit(lambda t: t.X, text, people, n_draws=200).flips(**AT_ONE)
    odds = 0.3 / 0.7 * np.exp(2 * people.X - 2)
    np.testing.assert_allclose(listed["a"], np.array([1, odds[1]]) / (1 + odds), atol=0.005)


def test_an_audit_that_was_pickled_lists_the_same_people():
    found = audit(lambda t: t.X, TEXT, PEOPLE)
    assert pickle.loads(pickle.dumps(found)).flips(**AT_ONE).equals(found.flips(**AT_ONE))


def test_a_predictor_that_has_changed_gives_no_chance_that_it_would_have_to_score_for():
    shift = [0]
    found = audit(lambda t: t.X + shift[0], TEXT, PEOPLE)
    shift[0] = 1
    with pytest.warns(fp.FairnessWarning, match="has changed since this audit"):
        assert found.flips(**AT_ONE)["a"].isna().tolist() == [True, True, True, False]


def test_a_row_whose_cells_cannot_be_drawn_has_nan_and_a_note():
    text = "A = bernoulli(0.5); C = uniform(0, 2); X = A * C + normal(0, 1); Y = C + uniform(0, 1)"
    with pytest.warns(fp.FairnessWarning, match="In 2 rows, too few draws"):
        listed = audit(lambda t: t.X, text, PEOPLE).flips(**AT_ONE)
    assert listed["a"].isna().tolist() == [True, False, True, False]
    assert "too few draws" in listed.attrs["notes"]["a"]
