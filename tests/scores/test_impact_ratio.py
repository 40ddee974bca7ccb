"""A limit on the groups' selection rates holds on new people, or is refused."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime
from scipy.special import expit

import dowhy_fairpool as fp
from dowhy_fairpool.scores.fitting import learner_for
from dowhy_fairpool.scores.learning.options import Budget, Selection

from ..expected_warnings import ACCURACY_COST, INFLATED_FEATURE, TURNED_FEATURE, expects

pytestmark = expects(
    ACCURACY_COST, INFLATED_FEATURE, TURNED_FEATURE, ".*(a proxy|shares the cause)"
)
GRAPH = "Z -> A; A, Age -> X; A -> W; Z, C, X, W -> Y"


def people(size, seed, kind="labels"):
    """Return rows in which the groups also differ in Z, which twins keep."""
    generator = np.random.default_rng(seed)
    z, c, x, w, noise = generator.normal(size=(5, size))
    a = (generator.random(size) < expit(0.7 * z)) * 1
    age = generator.integers(20, 70, size)
    rows = pd.DataFrame({"A": a, "Age": age, "Z": z, "C": c, "W": w - a / 2})
    rows["X"] = x + a + (age - 45) / 30
    y = rows.eval("Z + C + X + 0.5 * W") + noise
    grades = np.array([*"abc"])[np.digitize(y, [-0.8, 1.3])]
    return rows.assign(Y={"labels": np.where(y > 1, "yes", "no"), "3": grades}.get(kind, y))


@cache
def pool_for(kind="labels", protected="A"):
    expert = fp.from_graph(GRAPH, people(9000, 0, kind))
    return fp.FairPool([expert], target="Y", protected=protected)


def least_ratio(merits, groups, top):
    rates = (merits >= merits.quantile(1 - top)).groupby(groups).mean()
    return rates.min() / rates.max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "label", "is_good"),
    [("labels", "yes", True), ("labels", "no", True), ("number", None, False)],
)
def test_the_ratio_holds_on_new_people_and_is_not_overshot(kind, label, is_good):
    options = {"max_rank_gap": 0.06, "label": label, "top": 0.3, "higher_is_better": is_good}
    new = people(40_000, 1)
    found = []
    for least in (None, 0.85):
        learned = pool_for(kind).learn(people(9000, 0, kind), min_impact_ratio=least, **options)
        scores = learned.predict_proba(new)[label] if label else learned.predict(new)
        found.append(least_ratio(scores if is_good else -scores, new.A, 0.3))
    assert found[0] < 0.7
    # The held-out third gives the ratio an error of 0.05.
    assert 0.8 < found[1] < 0.98
    assert learned.learning.impact_ratio >= 0.85
    assert learned.learning.gaps["rank_gap"].max() <= 0.06


@pytest.mark.slow
def test_each_protected_variable_is_limited_and_the_pool_remembers_how(tmp_path):
    rows = people(9000, 0)
    learned = pool_for(protected=("A", "Age")).learn(
        rows,
        max_rank_gap=0.15,
        min_impact_ratio=0.8,
        top=0.4,
        bands={"Age": [40]},
        values={"Age": [25, 60]},
    )
    assert "selects by the highest probabilities of 'yes'" in learned.learning.note
    loaded = fp.load_pool(learned.save(tmp_path / "pool"))
    assert repr(loaded) == repr(learned)
    scores = loaded.predict_proba(rows)["yes"]
    by_hand = [least_ratio(scores, groups, 0.4) for groups in (rows.A, rows.Age >= 40)]
    assert min(by_hand) >= 0.8
    audit = fp.DecisionRule(loaded, rows).audit(rows, n_draws=1)
    assert audit.values["expert_0"]["Age"] == [25, 60]
    limits = audit.limits().loc["min_impact_ratio"].set_index("of")
    np.testing.assert_allclose(limits.loc[["A", "Age"], "figure"], by_hand, atol=0.002)
    assert loaded.audit(rows[:1000], n_draws=1).flips()["selected"].item() == pytest.approx(0.4)
    with pytest.warns(fp.FairnessWarning, match="limited for selecting 40%.* 10% are selected"):
        fp.DecisionRule(loaded, rows, top=0.1)
    # Other groups and another share on the page do not change what the limit was stated for.
    path = fp.write_report(loaded, rows[:600], tmp_path / "r.html", top=0.1, bands={"Age": [30]})
    verdicts = path.read_text("utf-8").split('id="limits"')[1].split("How does it compare")[0]
    assert "limited for selecting 40%" in verdicts
    assert re.search("for “(under 40|40 or more)”", verdicts)


@pytest.mark.slow
def test_with_confidence_the_lower_end_of_the_interval_meets_it():
    rows = people(9000, 0)
    options = {"max_rank_gap": 0.1, "min_impact_ratio": 0.8, "label": "yes"}
    learned = pool_for().learn(rows, confidence=0.9, **options)
    assert learned.learning.impact_ratio > learned.learning.impact_ratio_low >= 0.8
    assert learned.audit(rows, n_draws=1).flips(by_group=True)["impact_ratio_low"].min() >= 0.8


def test_with_no_budget_the_score_stays_exactly_fair():
    rows, new = people(9000, 0), people(40_000, 1)
    learned = pool_for().learn(rows, min_impact_ratio=0.85, label="yes")
    assert (learned.learning.guaranteed, learned.features) == (True, ["Age", "C", "Z"])
    assert least_ratio(learned.predict_proba(new)["yes"], new.A, 0.25) > 0.8


def test_a_ratio_that_cannot_be_met_is_refused_with_one_that_can():
    rows = people(3000, 0)
    pool = fp.FairPool([fp.from_graph("Z -> A, Y", rows)], target="Y", protected="A")
    options = {"monotone": {"Z": 1}, "label": "yes"}
    with pytest.raises(fp.FairPoolError, match=r"best impact ratio found is.*A = 0") as refusal:
        pool.learn(rows, min_impact_ratio=0.9, **options)
    best = float(re.search(r"Ask for ([\d.]+)", str(refusal.value))[1])
    assert best == pytest.approx(least_ratio(rows.Z, rows.A, 0.25), abs=0.06)
    assert pool.learn(rows, min_impact_ratio=best, **options).features == ["Z"]


def test_ties_that_select_far_more_people_do_not_meet_a_ratio():
    rows = people(3000, 0).assign(Z=lambda table: (table.Z > -1.2) * 1)
    pool = fp.FairPool([fp.from_graph("Z -> A, Y", rows)], target="Y", protected="A")
    with pytest.raises(fp.FairPoolError, match="another top= if many people tie"):
        pool.learn(rows, min_impact_ratio=0.6, top=0.25, label="yes")
    assert pool.learn(rows, min_impact_ratio=0.6, top=0.88, label="yes").features == ["Z"]


def test_a_rule_takes_the_direction_that_its_pool_was_learned_for():
    rows = people(2000, 0, "number")
    learned = pool_for("number").learn(rows, top=0.2, higher_is_better=False)
    assert not fp.DecisionRule(learned, rows).higher_is_better
    assert fp.DecisionRule(learned, rows, higher_is_better=True).higher_is_better


@pytest.mark.parametrize(("kind", "label"), [("labels", "no"), ("number", None)])
def test_the_gradient_of_the_smooth_ratio(kind, label):
    selection = Selection(0.8, 0.3)
    learner = learner_for(
        pool_for(kind)._state, people(600, 0, kind), label=label, selection=selection
    )
    limit = learner.problem._limits(Budget(0.05))[1]
    weights = learner.problem.start
    pulls = np.array([1.0, 0.3])
    numeric = approx_fprime(
        weights.ravel(), lambda x: pulls @ limit.violations(x.reshape(weights.shape)).values, 1e-6
    )
    found = limit.violations(weights).gradient(pulls).ravel()
    np.testing.assert_allclose(found, numeric, atol=1e-4)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("labels", {"min_impact_ratio": 80}, "such as 0.8"),
        ("labels", {"min_impact_ratio": "0.8"}, "such as 0.8"),
        ("labels", {"min_impact_ratio": 0.8, "top": 1.5}, "top=1.5"),
        ("labels", {"min_impact_ratio": 0.8, "top": 5000}, "number of people"),
        ("labels", {"min_impact_ratio": 0.8, "bands": {"C": [0]}}, "no protected variable"),
        ("labels", {"min_impact_ratio": 0.8, "higher_is_better": "no"}, "True or False"),
        ("labels", {"min_impact_ratio": 0.8, "size": 50}, "no two with 30 rows"),
        ("3", {"min_impact_ratio": 0.8}, "limits one score"),
        ("3", {"monotone": "auto"}, "3 labels"),
    ],
)
def test_refusals(kind, options, message):
    options = dict(options)
    with pytest.raises(fp.FairPoolError, match=message):
        pool_for(kind).learn(people(options.pop("size", 400), 0, kind), **options)
