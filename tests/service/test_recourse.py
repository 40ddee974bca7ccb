"""Advice against closed forms, and against trying every plan by hand."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dowhy_fairpool as fp

from ..illustrative import pool_of, table
from .lending import REFERENCE, applicants, lending_pool, released_rule, scorecard

any_warning = pytest.mark.filterwarnings("ignore::dowhy_fairpool.FairnessWarning")
FIGURES = ["found", "plan", "cost", "chance", "outcome_change"]
LENDING = {
    "debt": fp.Action(by=[-5, -10, -20], lowest=0, cost=0.1),
    "income": fp.Action(by=[2_000, 5_000, 20_000], cost=0.001),
    "home": fp.Action(to=["owns"], cost=3),
}


def chain(slope, target="X"):
    """Study raises X, and the score is X."""
    return (
        f"A = bernoulli(0.5); Study = uniform(0, 20); X = normal({slope} * Study, 4); Y = {target}"
    )


def rule_of(*texts, threshold=30, higher_is_better=True, **options):
    pool = pool_of(*texts, **options)
    reference = table(
        X=np.linspace(0, 60, 200), Z=np.linspace(60, 0, 200) % 7, Study=np.arange(200) / 10
    )
    return fp.DecisionRule(pool, reference, threshold=threshold, higher_is_better=higher_is_better)


STUDY = {"Study": fp.Action(by=range(1, 11), cost=1)}


def test_an_action_on_a_cause_must_pass_in_the_world_where_it_does_least():
    rule = rule_of(chain(3), chain(2), exclude="Study")
    assert rule.features == ["X"]
    people = table(A=0, Study=5.0, X=[31, 29, 23, 10, 9]).set_axis([*"vwxyz"])
    advice = rule.recourse(people, STUDY)
    assert advice.index.equals(people.index)
    assert advice["plan"].tolist() == [{}, {"Study": 6}, {"Study": 9}, {"Study": 15}, {}]
    assert advice["found"].tolist() == [True, True, True, True, False]
    np.testing.assert_allclose(advice["cost"], [0, 1, 4, 10, np.nan])
    np.testing.assert_allclose(advice["chance"], [1, 1, 1, 1, 0])
    np.testing.assert_allclose(advice["outcome_change"], [0, 2, 8, 20, np.nan])
    assert "nearest (Study to 15)" in advice["note"]["z"]
    assert "score of 29 at worst, against a cut-off of 30" in advice["note"]["z"]


def test_where_low_is_good():
    rule = rule_of(chain(3), chain(2), threshold=20, higher_is_better=False)
    actions = {"Study": fp.Action(by=[-1, -2, -4, 3], lowest=1.5, cost=1)}
    advice = rule.recourse(table(A=0, Study=5.0, X=[23.0, 27, 28]), actions)
    assert advice["plan"].tolist() == [{"Study": 3}, {"Study": 1.5}, {}]
    np.testing.assert_allclose(advice["cost"], [2, 3.5, np.nan])
    np.testing.assert_allclose(advice["outcome_change"], [-4, -7, np.nan])


def test_a_shift_comes_on_top_of_what_another_action_does():
    actions = {"Study": fp.Action(by=2, cost=1), "X": fp.Action(by=5, cost=1)}
    rule = rule_of(chain(3))
    advice = rule.recourse(table(A=0, Study=5.0, X=[19.0]), actions).iloc[0]
    assert (advice["plan"], advice["cost"]) == ({"Study": 7, "X": 30}, 7)
    assert "the step in X is +5" in advice["note"]
    assert not rule.recourse(table(A=0, Study=5.0, X=[19.0]), actions, max_actions=1)["found"].any()


def test_the_chance_is_the_share_of_the_noise_that_a_row_leaves_open():
    """With X = 0, the noise is uniform above p. At p + d, X is 1 with chance d / (1 - p)."""
    model = "A = bernoulli(0.5); P = uniform(0, 1); X = bernoulli(P); Y = X + normal(0, 1)"
    rule = fp.DecisionRule(pool_of(model, exclude="P"), table(X=[0, 1] * 100), threshold=0.5)
    actions = {"P": fp.Action(by=np.arange(1, 9) / 10, highest=0.99, cost=1)}
    for chance, step in ((0.3, 0.3), (0.55, 0.5), (0.8, 0.7)):
        advice = rule.recourse(table(A=0, P=[0.2], X=0), actions, chance=chance).iloc[0]
        assert advice["plan"] == {"P": pytest.approx(0.2 + step)}
        assert advice[["chance", "outcome_change"]].tolist() == pytest.approx(
            [step / 0.8] * 2, abs=0.02
        )


def test_advice_can_differ_with_a_protected_value_that_the_score_does_not_read():
    model = "A = bernoulli(0.5); Study = uniform(0, 20); X = normal((1 + A) * Study, 4); Y = X"
    rule = rule_of(model, resolving="X")
    advice = rule.recourse(table(A=[0, 1], Study=10.0, X=22.0), STUDY)
    assert advice["plan"].tolist() == [{"Study": 18}, {"Study": 14}]


def test_a_plan_that_moves_the_score_but_not_the_outcome_has_a_note():
    roots = "A = bernoulli(0.5); X = uniform(0, 60); Z = uniform(0, 7);"
    rule = rule_of(f"{roots} Y = X + Z", f"{roots} Y = X + Z", f"{roots} Y = X")
    people = table(A=0, X=[28.0], Z=1.0)
    gaming = rule.recourse(people, {"Z": fp.Action(by=3)}).iloc[0]
    assert (gaming["found"], gaming["outcome_change"]) == (True, 0)
    assert "for c, the plan moves the score but not the outcome" in gaming["note"]
    assert rule.recourse(people, {"X": fp.Action(by=3)})["note"].tolist() == [""]


PRICE = "A = bernoulli(0.5); X = uniform(0, 60); Z = normal(2 * X, 30); Y = X - Z"


def test_a_plan_that_does_harm_unless_something_follows_says_what():
    rule = rule_of(PRICE, threshold=0)
    advice = rule.recourse(table(A=0, X=[30.0], Z=33.0), {"X": fp.Action(by=[-5, 5])})
    assert advice["plan"].item() == {"X": 25}
    assert "(Z goes to about 23), without which it does harm" in advice["note"].item()
    assert "only once Z has followed" in advice.attrs["note"]


def test_a_value_can_be_kept_against_what_another_action_does_to_it():
    actions = {"X": fp.Action(by=5, cost=1), "Z": fp.Action(to=33, cost=1)}
    advice = rule_of(PRICE, threshold=0).recourse(table(A=0, X=[30.0], Z=33.0), actions).iloc[0]
    assert (advice["plan"], advice["cost"]) == ({"X": 35, "Z": 33}, 5)


def test_a_tiny_gain_in_a_labels_probability_is_exact_and_is_no_gaming():
    model = "A = bernoulli(0.5); X = uniform(0, 60); Y = bernoulli(X / 100)"
    rule = rule_of(model, threshold=0.3)
    advice = rule.recourse(table(A=0, X=[29.995]), {"X": fp.Action(by=0.01)}).iloc[0]
    assert (advice["outcome_change"], advice["note"]) == (pytest.approx(1e-4), "")


def test_a_shift_between_codes_must_reach_one():
    pool = pool_of("A = bernoulli(0.5); X = categorical({10: 0.5, 40: 0.5}); Y = X + normal(0, 1)")
    rule = fp.DecisionRule(pool, table(X=[10, 40] * 100), threshold=30)
    with pytest.raises(fp.FairPoolError, match="No shift takes one value of 'X' to another"):
        rule.recourse(table(A=0, X=[10]), {"X": fp.Action(by=1)})
    assert rule.recourse(table(A=0, X=[10]), {"X": fp.Action(by=30)})["plan"].item() == {"X": 40}


def test_the_default_cost_is_one_for_a_standard_deviation():
    advice = rule_of(chain(3)).recourse(table(A=0, Study=5.0, X=[29.0]), {"Study": fp.Action(by=2)})
    assert advice["cost"].item() == pytest.approx(2 / (20 / 12**0.5), rel=0.02)


SLOPES = st.lists(st.integers(-2, 3), min_size=3, max_size=3)


@pytest.mark.slow
@any_warning
@settings(max_examples=20)
@given(st.lists(SLOPES, min_size=1, max_size=3), st.integers(0, 2**32 - 1), st.integers(1, 3))
def test_the_plan_is_the_best_of_all_that_are_tried_by_hand(worlds, seed, max_actions):
    text = (
        "A = bernoulli(0.5); Study = uniform(0, 20); X = normal({} * Study, 9);"
        "Z = normal({} * Study + {} * X, 9); Y = X + Z"
    )
    rule = rule_of(*(text.format(*slopes) for slopes in worlds))
    generator = np.random.default_rng(seed)
    people = table(A=0, Study=5.0, X=generator.uniform(0, 15, 6), Z=generator.uniform(-10, 14, 6))
    steps = {name: generator.uniform(-3, 8, 3) for name in ("Study", "X", "Z")}
    costs = generator.uniform(0.5, 2, 3)
    actions = {n: fp.Action(by=steps[n], cost=cost) for n, cost in zip(steps, costs, strict=True)}
    advice = rule.recourse(people, actions, max_actions=max_actions)

    plans = np.array(list(product(*(np.r_[0, each] for each in steps.values()))))
    plans = plans[np.isin(np.count_nonzero(plans, axis=1), range(1, max_actions + 1))]
    study, x, z = plans.T
    gains = np.min([(a * study + x) * (1 + c) + b * study + z for a, b, c in worlds], axis=0)
    for score, (_, line) in zip(people["X"] + people["Z"], advice.iterrows(), strict=True):
        prices = np.where(score + gains >= 30, np.abs(plans) @ costs, np.inf)
        assert line["found"] == np.isfinite(prices.min())
        if line["found"]:
            assert line["cost"] == pytest.approx(prices.min())
            assert line["outcome_change"] == pytest.approx(gains[prices.argmin()])
        else:
            assert f"score of {score + gains.max():.4g} at worst" in line["note"]


@cache
def lending_rule(kind):
    if kind == "adjusting":
        options = {"missing": "integrate", "descendants": "adjust", "n_samples": 500}
        pool = fp.FairPool(lending_pool().experts, target="loan", protected="sex", **options)
    else:
        pool = lending_pool() if kind == "dropping" else scorecard()
    goal = (
        {"label": "defaulted", "higher_is_better": False} if kind == "risk" else {"label": "repaid"}
    )
    return fp.DecisionRule(pool, REFERENCE[:200], top=0.4, **goal)


@any_warning
@pytest.mark.parametrize("kind", ["dropping", "adjusting", "scorecard", "risk"])
def test_every_kind_of_rule_gives_the_cheapest_edit_where_nothing_follows(kind, tmp_path):
    """No feature of the lender causes another, so editing the row is the whole truth."""
    rule = lending_rule(kind)
    people = applicants(60, seed=3)
    people.loc[:5, "home"] = [None, "houseboat"] * 3
    people = people[~rule.decide(people, n_reasons=0)["selected"]]
    assert people["income"].isna().any()
    prices = []
    for debt, income, owns in product([0, 5, 10, 20], [0, 2_000, 5_000, 20_000], [False, True]):
        if not (debt and income and owns):
            edited = people.assign(
                debt=(people["debt"] - debt).clip(0), income=people["income"] + income
            )
            edited["home"] = "owns" if owns else edited["home"]
            price = (people["debt"] - edited["debt"]) / 10 + income / 1_000 + 3 * owns
            prices.append(price.where(rule.decide(edited, n_reasons=0)["selected"]))
    advice = rule.recourse(people, LENDING)
    np.testing.assert_allclose(advice["cost"], pd.concat(prices, axis=1).min(axis=1))
    assert 0 < advice["found"].sum() < len(people)
    sign = 1 if rule.higher_is_better else -1
    assert (sign * advice["outcome_change"].dropna() > 0).all()
    assert advice["note"][people["income"].isna()].str.contains("income is missing").all()

    loaded = fp.load_rule(rule.save(tmp_path / "rule.fairpool"))
    backwards = dict(reversed(LENDING.items()))
    for rows in ([0], [7], [9, 3, 2]):
        alone = loaded.recourse(people.iloc[rows].drop(columns="loan"), backwards)
        pd.testing.assert_frame_equal(alone, advice.iloc[rows], rtol=1e-9)


@any_warning
@pytest.mark.parametrize(
    "name", ["scorecard", "scorecard_of_a_risk", "shapley", "shapley_adjusting", "hidden_causes"]
)
def test_a_released_rule_gives_advice(name):
    rule, people = released_rule(name)
    advice = rule.recourse(people, {"C": fp.Action(by=[-2, -1, 1, 2], cost=1)}, chance=0.5)
    is_advised = advice["plan"].map(bool)
    assert is_advised.any()
    assert not rule.decide(people, n_reasons=0)["selected"][is_advised].any()
    new_values = [plan["C"] for plan in advice["plan"][is_advised]]
    np.testing.assert_allclose(
        abs(people["C"][is_advised] - new_values), advice["cost"][is_advised]
    )


def test_a_missing_cause_is_drawn_and_said():
    """X is known, so a shift in Study moves it by the slope, whatever Z is."""
    model = (
        "A = bernoulli(0.5); Study = uniform(0, 20); Z = normal(0, 1);"
        "X = normal(3 * Study + Z, 4); Y = X"
    )
    rule = rule_of(model, exclude="Z")
    advice = rule.recourse(table(A=0, Study=5.0, Z=[np.nan], X=22.0), STUDY).iloc[0]
    assert advice["plan"] == {"Study": 8}
    assert "Z is missing" in advice["note"]
    with pytest.warns(fp.FairnessWarning, match="no column for 'Z'"):
        lacking = rule.recourse(table(A=0, Study=5.0, X=[22.0]), STUDY)
    assert lacking["plan"].tolist() == [{"Study": 8}]
    assert "no column for Z" in lacking.attrs["note"]


def test_an_expert_without_the_variable_sees_nothing_follow():
    rule = rule_of(chain(3), "A = bernoulli(0.5); X = normal(30, 15); Y = X")
    advice = rule.recourse(table(A=0, Study=5.0, X=[29.0]), STUDY)
    assert not advice["found"].any()
    assert "the model has no Study" in advice.attrs["note"]


def test_warnings_of_an_idle_action_a_far_plan_and_an_impossible_row():
    rule = rule_of(chain(3) + "; Z = uniform(0, 7)")
    people = table(A=0, Study=19.0, X=[20.0], Z=1.0)
    with pytest.warns(fp.FairnessWarning, match="depends on 'Z' in no expert's world"):
        assert not rule.recourse(people, {"Z": fp.Action(by=1)})["found"].any()
    with pytest.warns(fp.FairnessWarning, match="take 'Study' beyond"):
        assert "goes beyond" in rule.recourse(people, STUDY)["note"].item()
    bounded = rule_of(
        "A = bernoulli(0.5); Study = uniform(0, 20); X = 3 * Study + uniform(0, 1); Y = X"
    )
    with pytest.warns(fp.FairnessWarning, match="No noise explains"):
        advice = bounded.recourse(table(A=0, Study=5.0, X=[15.5, 20]), STUDY)
    assert advice["plan"].tolist() == [{"Study": 10}, {}]
    assert "no noise explains this row" in advice["note"][1]


def test_no_rows_and_nobody_refused():
    rule = rule_of(chain(3))
    people = table(A=0, Study=5.0, X=[40.0])
    assert list(rule.recourse(people[:0], STUDY)) == [*FIGURES, "note"]
    assert rule.recourse(people, STUDY)["note"].tolist() == ["already selected"]


@pytest.mark.parametrize(
    ("actions", "options", "message"),
    [
        ({"sex": fp.Action(to="M")}, {}, "'sex' is protected"),
        ({"loan": fp.Action(to="repaid")}, {}, "'loan' is the target"),
        ({"dept": fp.Action(by=-1)}, {}, "Did you mean 'debt'"),
        ({"home": fp.Action(to="own")}, {}, "'own' is not known.*'owns'"),
        ({"home": fp.Action(by=1)}, {}, "cannot be shifted"),
        ({"debt": fp.Action(to="none")}, {}, "not one finite number"),
        ({"debt": [-5]}, {}, "is no action"),
        ({}, {}, "actions is not usable"),
        ({n: fp.Action(by=range(1, 101)) for n in ("debt", "gains")}, {}, "10,200 plans.* 10,000"),
        (LENDING, {"chance": 90}, "chance=90"),
        (LENDING, {"chance": 0}, "chance=0"),
        (LENDING, {"max_actions": 0}, "max_actions"),
    ],
)
def test_bad_actions_and_options_are_refused(actions, options, message):
    with pytest.raises(fp.FairPoolError, match=message):
        fp.DecisionRule(scorecard(), REFERENCE, top=0.4).recourse(REFERENCE[:3], actions, **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "either by="),
        ({"by": 1, "to": 2}, "either by="),
        ({"by": 1, "cost": -1}, "below 0"),
        ({"by": [1, np.nan]}, "finite number"),
        ({"by": "5"}, "finite number"),
        ({"by": 0}, "changes nothing"),
        ({"by": []}, "not usable"),
        ({"to": 1, "lowest": 0}, "stop a shift"),
        ({"by": 1, "lowest": 2, "highest": 1}, "above highest"),
    ],
)
def test_a_bad_action_is_refused(arguments, message):
    with pytest.raises(fp.FairPoolError, match=message):
        fp.Action(**arguments)


def test_a_table_without_an_actions_column_is_refused():
    with pytest.raises(fp.FairPoolError, match="no column for 'Study', which has an action"):
        rule_of(chain(3), exclude="Study").recourse(table(A=0, X=[1.0]), STUDY)
