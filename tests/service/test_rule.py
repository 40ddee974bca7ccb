"""A rule's decisions, reasons and file."""

import pickle
import re
import zipfile

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dowhy_fairpool as fp
from dowhy_fairpool.scores.state import PoolState

from ..expected_warnings import DRIFTED, PROTECTED_REASON, expects
from ..illustrative import equations, hiring, hiring_pool, simulate
from .lending import REFERENCE, applicants, lending_pool, scorecard

BATCH = applicants(300, seed=2)


@pytest.fixture(scope="module")
def rule():
    return fp.DecisionRule(scorecard(), REFERENCE, top=0.4)


def points_by_hand(people):
    points = {}
    for feature, lines in scorecard().scorecard().groupby("feature"):
        known = lines.dropna()
        if feature == "home":
            own = people[feature].map(dict(zip(known["value"], known["points"], strict=True)))
        else:
            own = np.interp(people[feature], known["value"].astype(float), known["points"])
        points[feature] = pd.Series(own, people.index).fillna(lines["points"].iloc[-1])
    return pd.DataFrame(points)


def test_top_sets_the_cut_off_once(rule):
    scores = scorecard().predict_proba(REFERENCE)["repaid"]
    assert rule.cut_off == scores.nlargest(400).min()
    assert rule.decide(REFERENCE)["selected"].sum() == 400
    best = REFERENCE.loc[scores.nlargest(10).index]
    assert rule.decide(best)["selected"].all()


@pytest.mark.parametrize("cut_off", [{"top": 0.4}, {"threshold": 0.55}])
@pytest.mark.parametrize(("label", "is_good"), [("repaid", True), ("defaulted", False)])
def test_reasons_are_the_shortfalls_in_points_added_up_by_hand(cut_off, label, is_good):
    rule = fp.DecisionRule(scorecard(), REFERENCE, label=label, higher_is_better=is_good, **cut_off)
    before = points_by_hand(REFERENCE)
    passed = before[rule.decide(REFERENCE)["selected"]].sum(axis=1).nsmallest(50).index
    points = points_by_hand(BATCH)
    pd.testing.assert_frame_equal(scorecard().points(BATCH), points)
    decided = rule.decide(BATCH, n_reasons=2)
    totals = points.sum(axis=1)
    np.testing.assert_allclose(decided["points"], totals if is_good else 100 - totals)
    needed = rule.cut_off_points if is_good else 100 - rule.cut_off_points
    assert decided["selected"].tolist() == (totals >= needed).tolist()
    assert decided["n_missing"].tolist() == BATCH[rule.features].isna().sum(axis=1).tolist()
    for row, shortfalls in (before.loc[passed].mean() - points).iterrows():
        names = [] if decided["selected"][row] else shortfalls[shortfalls > 0].nlargest(2).index
        wanted = [name + " (missing)" * pd.isna(BATCH.loc[row, name]) for name in names]
        assert decided.filter(like="reason").loc[row].dropna().tolist() == wanted


def test_a_missing_cell_is_named_as_missing():
    strict = fp.DecisionRule(scorecard(), REFERENCE, top=0.05)
    decided = strict.decide(
        pd.DataFrame({"income": [5e4], "debt": None, "gains": 9e3, "home": "owns"})
    )
    assert decided.loc[0, ["n_missing", "reason_1"]].tolist() == [1, "debt (missing)"]


def test_without_a_scorecard_reasons_follow_the_closed_form():
    model = equations("A = bernoulli(0.5); X = normal(0, 1); Z = normal(0, 1); Y = X + 2 * Z + A")
    pool = fp.FairPool([model], target="Y", protected="A")
    rule = fp.DecisionRule(pool, simulate(model, 2000), threshold=0.5)
    people = pd.DataFrame({"X": [-3, -1, -5, 1], "Z": [-1, -1, 2, 1], "A": 1})
    decided = rule.decide(people, n_reasons=3)
    assert list(decided) == ["score", "selected", "n_missing", "reason_1", "reason_2", "reason_3"]
    reasons = [line.dropna().tolist() for _, line in decided.filter(like="reason").iterrows()]
    assert reasons == [["X", "Z"], ["Z", "X"], ["X"], []]
    assert rule.cut_off_points is None


@expects(DRIFTED)
@settings(max_examples=15)
@given(st.lists(st.integers(0, 299), min_size=1, max_size=40))
def test_a_decision_does_not_depend_on_the_batch(rule, rows):
    pd.testing.assert_frame_equal(rule.decide(BATCH.iloc[rows]), rule.decide(BATCH).iloc[rows])


POOLS = {
    "dropping": lambda: hiring_pool("hired"),
    "adjusting": lambda: hiring_pool("hired", descendants="adjust"),
    "mixed": lambda: hiring_pool("hired").calibrate(hiring(200), max_gap=0.05),
    "learned": lambda: hiring_pool("hired").learn(hiring(), max_rank_gap=0.05),
}


@expects(PROTECTED_REASON)
@pytest.mark.parametrize("kind", POOLS)
def test_every_kind_of_pool_decides_alike_after_loading_and_on_dask(tmp_path, kind):
    rule = fp.DecisionRule(POOLS[kind](), hiring(120), top=0.5, label="yes")
    people = hiring(8, seed=1)
    decided = rule.decide(people)
    assert decided["reason_1"].isna().tolist() == decided["selected"].tolist()
    loaded = fp.load_rule(rule.save(tmp_path / "rule.fairpool"))
    assert (loaded.fingerprint, repr(loaded)) == (rule.fingerprint, repr(rule))
    assert loaded.monitor(people).equals(rule.monitor(people))
    on_dask = fp.score_dask(rule, dd.from_pandas(people, npartitions=3)).compute(scheduler="sync")
    copy = pickle.loads(pickle.dumps(rule))
    for other in (loaded.decide(people), copy.decide(people), on_dask[decided.columns]):
        pd.testing.assert_frame_equal(other, decided, check_column_type=False)


def test_the_fingerprint_covers_the_cut_off_its_direction_and_the_label(rule):
    options = [{}, {"threshold": 0.51}, {"higher_is_better": False}, {"label": "defaulted"}]
    rules = [fp.DecisionRule(scorecard(), REFERENCE, **{"threshold": 0.5} | x) for x in options]
    assert len({each.fingerprint for each in (*rules, scorecard())}) == 5
    # Other reference rows give other reasons.
    assert fp.DecisionRule(scorecard(), BATCH, threshold=0.5).fingerprint != rules[0].fingerprint
    with pytest.raises(AttributeError, match="immutable"):
        rule.cut_off = 0.1


def test_the_file_holds_no_row_and_not_their_order(tmp_path, rule):
    first = rule.save(tmp_path / "first").read_bytes()
    more = fp.DecisionRule(scorecard(), applicants(20_000, seed=5), top=0.4).save(tmp_path / "more")
    assert len(more.read_bytes()) < len(first) + 300
    shuffled = fp.DecisionRule(scorecard(), REFERENCE[::-1], top=0.4)
    assert shuffled.fingerprint == rule.fingerprint
    assert shuffled.decide(BATCH).equals(rule.decide(BATCH))


def test_a_damaged_or_other_file_is_refused(tmp_path, rule):
    path = rule.save(tmp_path / "rule")
    with pytest.raises(fp.FairPoolError, match=r"would lose the cut-off. Use load_rule"):
        fp.load_pool(path)
    with pytest.raises(fp.FairPoolError, match=r"has no cut-off. Use load_pool"):
        fp.load_rule(scorecard().save(tmp_path / "pool"))
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "edited", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb'"cut_off":[\d.]+', b'"cut_off":0.1', old.read(name)))
    with pytest.raises(fp.FairPoolError, match="altered or damaged"):
        fp.load_rule(tmp_path / "edited")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(fp.FairPoolError, match="cut short"):
        fp.load_rule(path)


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        (REFERENCE, {}, "needs a cut-off"),
        (REFERENCE, {"top": 0.3, "threshold": 0.5}, "Give one of them"),
        (REFERENCE[:19], {"top": 0.3}, "19 reference rows are too few"),
        (REFERENCE.drop(columns="debt"), {"top": 0.3}, "no column for 'debt'"),
        (REFERENCE, {"top": 0.3, "higher_is_better": None}, "True or False"),
    ],
)
def test_a_rule_that_cannot_be_made_is_refused(rows, options, words):
    with pytest.raises(fp.FairPoolError, match=words):
        fp.DecisionRule(scorecard(), rows, **options)


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        (REFERENCE, {"threshold": 50}, "selects nobody"),
        (REFERENCE, {"threshold": 0}, "selects everybody"),
        (REFERENCE[:40], {"top": 0.3}, "only 40 reference rows"),
        (REFERENCE.assign(debt=20, income=3e4), {"top": 0.3}, "Because of ties"),
    ],
)
def test_a_doubtful_rule_is_warned_of(rows, options, words):
    with pytest.warns(fp.FairnessWarning, match=words):
        fp.DecisionRule(scorecard(), rows, **options)


def test_a_protected_reason_is_warned_of_once():
    pool = lending_pool().learn(applicants(2000), max_rank_gap=0.02, read_protected=True)
    with pytest.warns(fp.FairnessWarning, match="reads the protected 'sex'") as caught:
        fp.DecisionRule(pool, REFERENCE, top=0.3, label="repaid").decide(BATCH[:5])
    assert len(caught) == 1


def test_a_batch_without_a_feature_is_refused_though_the_pool_would_draw_it(rule):
    with pytest.raises(fp.FairPoolError, match=r"no column for 'debt'. Did you mean 'debts'"):
        rule.decide(BATCH.rename(columns={"debt": "debts"}))
    assert rule.decide(BATCH[:0]).dtypes.equals(rule.decide(BATCH).dtypes)


def test_the_report_has_the_rules_cut_off_and_fingerprint(tmp_path, rule):
    decided = rule.decide(BATCH)
    row = decided.query("not selected").index[0]
    page = fp.write_report(rule, BATCH, tmp_path / "page.html", rows=[row]).read_text("utf-8")
    assert rule.fingerprint in page
    assert f"({rule.cut_off_points:.2f} points) or more" in page
    share = float(re.search(r"which selects ([\d.]+)% here", page)[1])
    assert share == pytest.approx(100 * decided["selected"].mean(), abs=0.5)
    assert ", ".join(decided.filter(like="reason").loc[row].dropna()) in page
    with pytest.raises(fp.FairPoolError, match="top= cannot change them"):
        fp.write_report(rule, BATCH, tmp_path / "page.html", top=0.1)


def test_a_blank_application_is_warned_of(rule):
    with pytest.warns(fp.FairnessWarning, match="no feature at all.* See row 'b'\\."):
        rule.decide(BATCH[:1].set_axis(["a"]).reindex(["a", "b"]))


def test_a_blank_that_beats_every_value_is_warned_of():
    rows = applicants(3000)
    rows.loc[rows.income.isna(), "loan"] = "repaid"
    card = lending_pool().learn(rows, max_rank_gap=0.06, additive=True, label="repaid")
    with pytest.warns(fp.FairnessWarning, match="Leaving 'income' empty does better"):
        fp.DecisionRule(card, REFERENCE, top=0.4)


def test_a_rules_points_go_by_its_own_label():
    rule = fp.DecisionRule(
        scorecard(), REFERENCE, top=0.4, label="defaulted", higher_is_better=False
    )
    np.testing.assert_allclose(rule.points(BATCH).sum(axis=1), rule.decide(BATCH)["points"])


def test_a_survey_gives_the_rule_of_its_people(tmp_path):
    survey = REFERENCE.assign(w=np.where(REFERENCE.debt > 30, 4, np.arange(1000) % 3))
    people = survey.loc[survey.index.repeat(survey.w)].drop(columns="w")
    weighted = fp.DecisionRule(scorecard(), survey, top=0.3, population_weight="w")
    repeated = fp.DecisionRule(scorecard(), people, top=0.3)
    assert (weighted.cut_off, repr(weighted)) == (repeated.cut_off, repr(repeated))
    batch = people.sample(300, random_state=0)
    assert (weighted.decide(batch) == repeated.decide(batch))["selected"].all()
    first_reasons = [each.decide(batch)["reason_1"].cat.codes for each in (weighted, repeated)]
    assert np.mean(np.equal(*first_reasons)) > 0.99

    # The survey itself has drifted only if its weights are left out.
    loaded = fp.load_rule(weighted.save(tmp_path / "rule"))
    assert loaded.monitor(survey)["psi"].max() == 0
    assert loaded.monitor(survey.drop(columns="w")).loc["debt", "drifted"]
    assert loaded.decide(batch.assign(w=np.nan)).equals(loaded.decide(batch))
    assert not loaded.monitor(REFERENCE, population_weight=survey.w)["drifted"].any()
    page = fp.write_report(loaded, survey, tmp_path / "page.html").read_text("utf-8")
    assert "which selects 30% here" in page


def wide_pool(n_features, outcome):
    names = [f"X{number}" for number in range(n_features)]
    lines = ["A = bernoulli(0.5)", *(f"{name} = normal(0, 1)" for name in names)]
    model = equations(";".join([*lines, f"Y = {outcome.format(' + '.join(names))}"]))
    return fp.FairPool([model], target="Y", protected="A", n_samples=40), simulate(model, 1000)


@pytest.mark.parametrize(
    ("outcome", "least_alike"),
    [("A + {} + X0 * X1 - X2 * X3", 1), ("bernoulli(sigmoid(A + {} + X0 * X1 * X2))", 0.95)],
)
def test_sampled_reasons_are_those_of_exact_shapley_values(outcome, least_alike):
    pool, rows = wide_pool(6, outcome)
    rule = fp.DecisionRule(pool, rows, top=0.3)
    scores = rule.decide(rows, n_reasons=0).query("selected")["score"]
    passed = pool.explain(rows.loc[scores.nsmallest(50).index]).mean()
    refused = rows.drop(scores.index)[:100]
    shortfalls = (passed - pool.explain(refused)).drop(columns="baseline")
    found = rule.decide(refused[:19], n_reasons=1)["reason_1"]
    first = rule._decide_a_part(refused, n_reasons=1)["reason_1"].astype(str)
    assert found.tolist() == first[:19].tolist()
    # Where two shortfalls are all but equal, either may lead.
    missed_by = shortfalls.max(axis=1) - [shortfalls.loc[row, name] for row, name in first.items()]
    assert np.mean(missed_by <= 0.03 * shortfalls.max(axis=1)) >= least_alike


def test_the_work_for_reasons_grows_in_line_with_the_features(monkeypatch):
    scores = PoolState.scores
    n_scored = []
    monkeypatch.setattr(
        PoolState, "scores", lambda *given: n_scored.append(len(given[1])) or scores(*given)
    )
    for n_features in (5, 10, 20):
        pool, rows = wide_pool(n_features, "bernoulli(sigmoid(A + {}))")
        n_scored.clear()
        rule = fp.DecisionRule(pool, rows, top=0.3)
        assert sum(n_scored) < 1.5 * n_features * len(rows)
        n_scored.clear()
        assert rule.decide(rows[:1] * 0 - 1)["reason_1"].notna().all()
        assert sum(n_scored) < 200 * n_features
