"""A slice of the sweep, and proof that its checks can fail."""

from dataclasses import replace

import numpy as np
import pytest

from dowhy_fairpool.scores.learning import learner, outcomes
from dowhy_fairpool.scores.learning.score_functions import rescaled

from . import accuracy, fairness
from .command import summary
from .problems import problem_of
from .trial import Result, run_seed

# The first seeds; the two that find version 0.3.0's backwards score and its salaries; two in
# which the search presses an effect down to rounding or to a constant; and two in which
# it overshoots to a backwards score, or shrinking makes one.
SLICE = [*range(10), 13, 80, 80416, 110346, 100328, 120411]


@pytest.mark.slow
@pytest.mark.parametrize("seed", SLICE)
def test_all_that_must_hold_does(seed):
    result = run_seed(seed)
    assert not result.faults, result
    assert not result.is_silently_unfair or result.n_rows < 1_000, result


@pytest.mark.slow
def test_a_wrong_score_is_found_and_can_be_repeated(monkeypatch):
    calibrated = outcomes.calibrated
    monkeypatch.setattr(outcomes, "calibrated", lambda *given: rescaled(calibrated(*given), -1))
    monkeypatch.setattr(learner, "faults_of", lambda *_, **__: [])
    monkeypatch.setattr(learner, "is_less_accurate", lambda *_: False)
    monkeypatch.setattr(learner, "is_worth_the_guarantee", lambda *_: True)
    said = str(run_seed(3))
    for fault in ("less accurate than a constant", "backwards", "miscalibrated", "--first 3"):
        assert fault in said


def test_a_seed_gives_one_problem():
    first, second = problem_of(5), problem_of(5)
    assert first.train.equals(second.train)
    assert str(first) == str(second) != str(problem_of(6))


def test_true_twins_give_the_gap_of_a_closed_form():
    """For X = A + noise, a twin's percentile moves by Phi(1 / sqrt(2)) - 1/2."""
    generator = np.random.default_rng(0)
    a, noise = generator.integers(0, 2, (50_000, 1)), generator.normal(size=(50_000, 1))
    gap = fairness.true_rank_gap(a + noise, [noise, 1 + noise], np.ones(50_000))
    assert gap == pytest.approx(0.2602, abs=0.003)


def test_a_twin_with_a_persons_own_group_is_that_person():
    problem = problem_of(0)
    people = problem.with_twins
    for setting, twins in zip(problem.world.settings, people.twins, strict=True):
        own = people.table["A"] == problem.world.variables["A"].labels[setting["A"]]
        assert twins[own].equals(people.table[own])
        assert not twins[~own].equals(people.table[~own])


def test_rounding_between_ties_is_found():
    assert list(accuracy.ties_are_exact(np.array([[0.4196277495769906], [0.4196277495769885]])))
    assert not list(accuracy.ties_are_exact(np.array([[0.42], [0.42], [0.5]])))


def test_too_many_silent_gaps_fail_the_sweep():
    sound = Result(seed=0, problem="", n_rows=1_000)
    silent = replace(sound, is_silently_unfair=True)
    assert summary([sound] * 97 + [silent] * 3)[1]
    assert not summary([sound] * 96 + [silent] * 4)[1]
    assert not summary([replace(sound, faults=["crashed"])])[1]
