"""A slice of the sweep, and proof that its checks can fail."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from dowhy_fairpool.errors import Caveat
from dowhy_fairpool.scores.learning import effects, learner, outcomes
from dowhy_fairpool.scores.learning.score_functions import rescaled

from . import accuracy, blame, disputes, fairness, limits, one_person
from .command import summary
from .disparities import mediated_world
from .problems import problem_of
from .trial import Result, run_seed

# The first seeds; the two that find version 0.3.0's backwards score and its salaries; two in
# which the search presses an effect down to rounding or to a constant; two in which it
# overshoots to a backwards score, or shrinking makes one; two refusals whose fairest simple
# score is backwards; and one with a logit that twins move only by rounding.
SLICE = [*range(10), 13, 80, 80416, 110346, 100328, 120411, 131007, 131098, 137821]
# A cut-off within rounding of a constant score; two labels whose rows are alike; and near ties.
SLICE += [78, 138109, 138050]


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
    monkeypatch.setattr(learner, "beats_guaranteed_score", lambda *_: True)
    said = str(run_seed(3))
    for fault in ("less accurate than a constant", "backwards", "miscalibrated", "--first 3"):
        assert fault in said


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "reason"),
    [(90154, "lowest 1%"), (100124, "lowest 1%"), (100152, "lowest 1%"), (120000, "seldom has")],
)
def test_a_trace_that_the_rows_cannot_support_says_why(seed, reason):
    assert all(reason in fault for fault in run_seed(seed, "hidden-causes").faults)


@pytest.mark.slow
def test_a_skewed_amount_under_a_hidden_cause_has_its_true_gap():
    assert not run_seed(120948, "hidden-causes").faults


@pytest.mark.slow
@pytest.mark.parametrize("seed", [137201, 137229, 138117])
def test_a_refused_side_and_a_heap_at_the_cut_off_keep_their_stakes(seed):
    assert not run_seed(seed, "disputes").faults


@pytest.mark.slow
def test_a_lottery_that_is_not_named_is_found(monkeypatch):
    monkeypatch.setattr(effects, "_status", lambda *_, **__: "kept")
    assert any("is not named" in str(run_seed(seed, "limits")) for seed in range(10))


def test_a_larger_budget_that_is_worse_is_found():
    assert list(limits.never_clearly_worse({0.05: 0.586, 0.09: 0.425, 0.12: 0.6}, 8_000))
    assert not list(limits.never_clearly_worse({0.05: 0.586, 0.09: 0.58}, 8_000))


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


def test_too_many_refuted_true_graphs_fail_the_sweep():
    sound = Result(seed=0, problem="", n_rows=1_000)
    refuted = replace(sound, refuted=[("A", "X0")])
    assert summary([sound] * 95 + [refuted] * 5)[1]
    assert not summary([sound] * 94 + [refuted] * 6)[1]


def test_advice_that_too_often_fails_fails_the_sweep():
    seed = Result(seed=0, problem="", n_rows=1_000)
    assert summary([replace(seed, followed=[True] * 85 + [False] * 15)])[1]
    assert not summary([replace(seed, followed=[True] * 84 + [False] * 16)])[1]


def test_a_wrong_order_or_stake_of_disputes_is_found():
    table = pd.DataFrame({"decisions_changed": [0.2, 0.01], "decisions_noise": 0.01}, ["a", "b"])

    def faults(**true):
        return " ".join(disputes.ranks_as_by_hand(table, true, lambda side, _: true[side]))

    assert not faults(a=0.22, b=0.02)
    assert "a leads with" in faults(a=0.2, b=0.6)
    assert "a is said to change 20.0%" in faults(a=0.01, b=0.01)


@pytest.mark.parametrize(("held", "passes"), [(82, False), (85, True), (95, True), (98, False)])
def test_coverage_fails_on_either_side(held, passes):
    covered = {500: [True] * held + [False] * (100 - held)}
    table = Result(seed=0, problem="", n_rows=500, part="disparities", covered=covered)
    assert summary([table] * 150)[1] == passes


def test_only_a_warning_that_names_a_variable_casts_doubt_on_it():
    warnings = [
        Caveat("contradicted twins", "", variables=["X1", "X10"], detail="See X2."),
        Caveat("floor above gap", "", detail="They give a rank gap of 0.02, but X3."),
        Caveat("small group", "", variables=["B"]),
        Caveat("proxy", "", variables=["X4"]),
    ]
    assert blame.named_in(warnings) & {"A", "B", "X1", "X2", "X3", "X4"} == {"B", "X1"}


def test_the_true_effect_on_one_person_is_that_of_a_closed_form():
    kinds = {name: ["number"] for name in "CMNY"}
    world = mediated_world(np.random.default_rng(0), kinds)
    values = world.values(world.draw_noise(np.random.default_rng(1), 400_000))
    rows = np.column_stack([np.ones(400_000), *(values[name] for name in "ACMY")])
    # All is linear, so E[N | the rest] and the effect of N on Y are regressions.
    expected_n = rows[0] @ np.linalg.lstsq(rows, values["N"])[0]
    slope = np.linalg.lstsq(np.c_[rows[:, :-1], values["N"]], values["Y"])[0][-1]
    cells = {name: values[name][0] for name in "ACMY"}
    found = one_person.true_effect(world, cells, {"held": {"N": 0.0}})
    assert found == pytest.approx(-slope * expected_n, rel=0.01)
