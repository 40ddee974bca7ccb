"""What a policy does to each real person, against closed forms and a simulator's own people."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dowhy_fairpool as fp

from ..expected_warnings import LATENT_PROJECTED_OUT, expects
from ..hidden_worlds import confounded_outcome
from ..illustrative import equations, simulate, table

ROLES = {"target": "Y", "protected": "A"}
LINEAR = equations(
    "A = bernoulli(0.5); C = normal(0, 1); M = 2 * A + C + normal(0, 1); "
    "Y = 3 * M + 10 * A + normal(0, 1)"
)
PEOPLE = simulate(LINEAR, 200)
EQUAL_PAY = fp.Policy(treat_as={"Y": {"A": 1}})


def effects(policy, people=PEOPLE, model=LINEAR, **options):
    return fp.policy_effects([model], policy, people, **ROLES, **options)["pooled"]


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        (EQUAL_PAY, "10 * (1 - A)"),
        (fp.Policy(treat_as={"M": {"A": 1}, "Y": {"A": 1}}), "16 * (1 - A)"),
        (fp.Policy(change={"M": 0}), "-3 * M"),
        (fp.Policy(change={"C": lambda c: c + 1}, where={"A": 0}), "3 * (1 - A)"),
        (fp.Policy(change={"A": 1}), "16 * (1 - A)"),
        (fp.Policy(change={"Y": lambda y: max(y, 0)}), "-Y * (Y < 0)"),
        (
            fp.Policy(treat_as={"M": {"A": 1}}, where={"C": lambda c: c > 0}),
            "6 * (1 - A) * (C > 0)",
        ),
        (fp.Policy(treat_as={"M": {"A": 0}}, change={"M": lambda m: 2 * m}), "3 * (M - 4 * A)"),
    ],
)
def test_each_persons_change_is_the_closed_form(policy, expected):
    people = PEOPLE.set_axis([f"p{row % 150}" for row in range(200)])
    found = effects(policy, people)
    np.testing.assert_allclose(found, people.eval(expected, engine="python"), atol=1e-9)
    assert found.index.equals(people.index)


@pytest.mark.parametrize("column", ["C", "M", "Y"])
def test_a_missing_cell_is_averaged_over(column):
    holed = PEOPLE.assign(**{column: PEOPLE[column].mask(PEOPLE.index % 2 == 0)})
    policy = fp.Policy(treat_as={"M": {"A": 1}})
    np.testing.assert_allclose(effects(policy, holed), 6 * (1 - PEOPLE.A), atol=1e-9)
    np.testing.assert_allclose(effects(policy, PEOPLE.drop(columns="Y")), 6 * (1 - PEOPLE.A))


def test_a_label_gets_the_posterior_chance_of_changing():
    model = equations("A = bernoulli(0.5); Y = 'hired' if bernoulli(0.2 + 0.4 * A) else 'not'")
    people = table(A=[0, 0, 1, 0], Y=["not", "hired", "not", None])
    found = effects(EQUAL_PAY, people, model, label="hired")
    np.testing.assert_allclose(found, [0.4 / 0.8, 0, 0, 0.4], atol=0.02)


def test_a_score_follows_a_change_and_all_that_it_causes():
    policy = fp.Policy(change={"C": 1.0})
    people = PEOPLE.assign(note="kept")
    found = effects(policy, people, predictor=lambda t: t.C + 5 * t.M + (t.note != "kept"))
    np.testing.assert_allclose(found, 6 * (1 - PEOPLE.C))
    assert not effects(EQUAL_PAY, predictor=lambda t: t.M).any()


def test_a_cell_that_the_policy_sets_is_no_longer_missing():
    people = table(A=0, C=np.nan, M=[np.nan])
    policy = fp.Policy(change={"C": 2.0})
    assert effects(policy, people, predictor=lambda t: t.C.fillna(0) + t.M.fillna(7)).item() == 2


def test_a_fitted_model_gives_a_simulators_own_people_and_their_groups_mean():
    a, skill, luck = np.random.default_rng(0).normal(size=(3, 6000))

    def pay(group):
        return np.exp(10 + 0.2 * group + 0.4 * skill + 0.3 * luck)

    rows = pd.DataFrame({"A": (a > 0) * 1, "C": skill, "Y": pay(a > 0)})
    model = fp.from_graph("A, C -> Y", rows)
    found = effects(EQUAL_PAY, rows, model)
    true = pay(1) - rows.Y
    assert np.median(np.abs(found / true - 1)[rows.A == 0]) < 0.08
    lines = fp.compare_policies([model], {"p": EQUAL_PAY}, group=0, reference=1, **ROLES)
    gain = lines["group"]["p", "pooled"] - lines["group"]["today", "pooled"]
    assert found[rows.A == 0].mean() == pytest.approx(gain, rel=0.02)


@expects(LATENT_PROJECTED_OUT)
def test_a_hidden_cause_is_noted_until_its_strength_is_stated():
    rows = confounded_outcome()
    model = fp.from_graph("A -> M; A, C, M -> Y; M <-> Y", rows)
    with pytest.warns(fp.FairnessWarning, match="hidden cause of 'M' and 'Y' was drawn"):
        found = fp.policy_effects([model], EQUAL_PAY, rows[:50], **ROLES)
    assert "hidden cause of M and Y" in found.attrs["notes"]["expert_0"]
    stated = fp.confound(model, ("M", "Y"), 0.744)
    assert effects(EQUAL_PAY, rows[rows.A == 0][:200], stated).mean() == pytest.approx(0.5, abs=0.1)
    one_more = fp.Policy(change={"M": lambda m: m + 1})
    assert effects(one_more, rows[:200], stated).mean() == pytest.approx(1, abs=0.1)


def test_what_an_expert_cannot_say_is_nan_with_a_note_and_never_0():
    experts = {
        "free": equations("A = bernoulli(0.5); M = normal(0, 9); Y = M + 4 * A + normal(0, 1)"),
        "tight": equations("A = bernoulli(0.5); M = normal(0, 9); Y = M + 2 * A + uniform(0, 1)"),
        "lacking": equations("M = normal(0, 9); Y = normal(M, 1)"),
    }
    people = table(A=0, M=1.0, Y=[1.5, 5.0])
    with pytest.warns(fp.FairnessWarning, match="not measured for some rows by 'tight', 'lacking'"):
        found = fp.policy_effects(experts, EQUAL_PAY, people, **ROLES)
    np.testing.assert_allclose(found, [[4, 2, np.nan, 3], [4, np.nan, np.nan, 4]])
    assert found.attrs["notes"]["lacking"] == "the model has no A"
    assert "1 rows have an unknown label, or no noise" in found.attrs["notes"]["tight"]
    with pytest.raises(fp.FairPoolError, match="No expert can say"):
        effects(EQUAL_PAY, people[1:], experts["tight"])


def test_a_persons_effect_does_not_depend_on_the_other_rows():
    rows = PEOPLE.assign(M=stats.rankdata(PEOPLE.M) // 40, Y=(PEOPLE.Y > 8) * 1)
    model = fp.from_graph("A -> M; A, M -> Y", rows)
    policy = fp.Policy(treat_as={"M": {"A": 1}})
    assert effects(policy, rows[:7][::-1], model).equals(effects(policy, rows, model)[:7][::-1])


@pytest.mark.parametrize(
    ("policy", "people", "words"),
    [
        ("equal pay", PEOPLE, "not a policy"),
        (fp.Policy(change={"Mm": 1}), PEOPLE, "Did you mean 'M'"),
        (EQUAL_PAY, PEOPLE.drop(columns="M"), "need a column for 'M'"),
    ],
)
def test_bad_input_is_refused(policy, people, words):
    with pytest.raises(fp.FairPoolError, match=words):
        effects(policy, people)


def test_a_cell_that_stays_missing_for_the_score_is_noted():
    people = table(A=[0, 0], C=[0.0, 0.0], M=[0.0, np.nan])
    policy = fp.Policy(treat_as={"M": {"A": 1}})
    found = fp.policy_effects([LINEAR], policy, people, predictor=lambda x: x.M.fillna(0), **ROLES)
    assert found["pooled"].tolist() == [2, 0]
    assert "1 rows have no M, which stays missing" in found.attrs["notes"]["expert_0"]


def test_grades_without_an_order_are_noted():
    grades = pd.cut(PEOPLE.Y, 3, labels=["low", "middle", "high"])
    for column, is_noted in ((grades, False), (grades.astype(str), True)):
        rows = PEOPLE.assign(Y=column)
        model = fp.from_graph("A -> Y", rows)
        found = fp.policy_effects([model], EQUAL_PAY, rows, label="high", **ROLES)
        assert ("Y have no order" in str(found.attrs["notes"])) == is_noted
