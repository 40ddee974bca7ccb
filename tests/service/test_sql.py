"""A rule's SQL decides as the rule does."""

import pickle
import sqlite3
import sys
from contextlib import closing
from functools import cache

import duckdb
import numpy as np
import pandas as pd
import pytest
import sqlglot
from hypothesis import given, settings
from hypothesis import strategies as st
from sqlglot import exp

import dowhy_fairpool as fp

from .databases import DIALECTS, differences, run
from .lending import REFERENCE, applicants, lending_pool, released_rule, scorecard

pytestmark = pytest.mark.filterwarnings("ignore::dowhy_fairpool.FairnessWarning")
in_each_database = pytest.mark.parametrize("dialect", DIALECTS)

BATCH = applicants(300, seed=2)
ONLY_PARSED = ["postgres", "spark", "databricks", "bigquery", "snowflake", "mysql", "trino"]
HOSTILE = [
    "it's",
    'a "b"',
    "x'); DROP TABLE t; --",
    "*/ 1 /*",
    "back\\",
    "a\nb",
    "50%_$x ?:y",
    "`é`",
]


@cache
def lending_rule():
    return fp.DecisionRule(scorecard(), REFERENCE, top=0.4)


def rule_on(columns, outcome, missing="integrate", **options):
    """Return a rule on some fair columns, whose names need not be fit for graph text."""
    rows = columns.assign(A=np.resize([0, 1, 1], len(columns)), Y=outcome)
    expert = fp.from_graph([(name, "Y") for name in [*columns, "A"]], rows)
    pool = fp.FairPool([expert], target="Y", protected="A", missing=missing)
    return fp.DecisionRule(pool.learn(rows, additive=True), rows, **({"top": 0.5} | options))


@cache
def rule_of_labels(labels):
    generator = np.random.default_rng(0)
    places = generator.integers(0, len(labels), 600)
    columns = pd.DataFrame({"kind": [labels[place] for place in places]})
    return rule_on(columns, places**1.5 + generator.normal(0, 0.1, 600))


def assert_decides_alike(rule, people, dialect, **options):
    result = run(rule, people, dialect, **options)
    assert not differences(result, rule.decide(people, n_reasons=options.get("n_reasons", 4)))
    return result


@in_each_database
@pytest.mark.parametrize("cut_off", [{"top": 0.4}, {"threshold": 0.55}, {"threshold": 2}])
@pytest.mark.parametrize(("label", "is_good"), [("repaid", True), ("defaulted", False)])
def test_points_decisions_and_reasons_are_those_of_decide(dialect, cut_off, label, is_good):
    rule = fp.DecisionRule(scorecard(), REFERENCE, label=label, higher_is_better=is_good, **cut_off)
    # The reference has the person whose score is the cut-off.
    people = pd.concat([REFERENCE, BATCH.mask(np.eye(6, dtype=bool)[np.arange(300) % 6])])
    people.iloc[:3, people.columns.get_loc("debt")] = [-1e9, 1e300, 0]
    people.iloc[3:9, people.columns.get_loc("home")] = "houseboat"
    result = assert_decides_alike(rule, people.reset_index(drop=True), dialect)
    added = ["points", "selected", "reason_1", "reason_2", "reason_3", "reason_4"]
    assert list(result) == [*people, *added]
    assert (
        result["selected"] == ((result["points"] - rule.cut_off_points) * (2 * is_good - 1) >= 0)
    ).all()


@in_each_database
@pytest.mark.parametrize("is_good", [True, False])
def test_all_who_tie_at_the_cut_off_are_selected(dialect, is_good):
    generator = np.random.default_rng(0)
    columns = pd.DataFrame(generator.integers(0, 3, (900, 3)) / 10, columns=["a", "b", "c"])
    outcome = columns @ [7, 3, 1] + generator.normal(0, 0.1, 900)
    rule = rule_on(columns, outcome, higher_is_better=is_good)
    result = assert_decides_alike(rule, columns, dialect, n_reasons=5)
    assert np.isclose(result["points"], rule.cut_off_points).sum() > 10


@in_each_database
@pytest.mark.parametrize("n_reasons", [0, 1])
def test_the_number_of_reasons(dialect, n_reasons):
    result = assert_decides_alike(lending_rule(), BATCH, dialect, n_reasons=n_reasons)
    assert result.shape[1] == BATCH.shape[1] + 2 + n_reasons


@in_each_database
def test_numbers_stored_as_text(dialect):
    cells = ["12", " 12.5 ", "1E1", "+.5", "7.", "−3", "", " ", "NaN", "TRUE", None, "\u00a09\t"]
    assert_decides_alike(lending_rule(), BATCH[: len(cells)].assign(debt=cells), dialect)


@in_each_database
@pytest.mark.parametrize(
    "cells", [["12,5", "1_000", "n/a", "0x10", "12 kg", "inf", "1e999", "1 2"], [np.inf, -np.inf]]
)
def test_a_cell_that_decide_refuses_gives_null(dialect, cells):
    people = BATCH[: len(cells)].assign(debt=cells)
    for row in range(len(cells)):
        with pytest.raises(fp.FairPoolError):
            lending_rule().decide(people.iloc[[row]])
    assert run(lending_rule(), people, dialect).loc[:, "points":].isna().all(axis=None)


@in_each_database
def test_a_missing_cell_gives_null_where_the_pool_would_refuse_it(dialect):
    card = lending_pool("raise").learn(
        applicants(2000).dropna(), max_rank_gap=0.06, additive=True, label="repaid"
    )
    rule = fp.DecisionRule(card, REFERENCE.dropna(), top=0.4)
    people = BATCH.assign(home=BATCH["home"].mask(BATCH.index < 5, "houseboat"))
    is_refused = people["income"].isna() | (people.index < 5)
    result = run(rule, people, dialect)
    assert result[is_refused].loc[:, "points":].isna().all(axis=None)
    assert not differences(result[~is_refused], rule.decide(people[~is_refused]))


WORDS = ("Part time", "self-employed", "18-25", "18 25", "Zürich", "Straße", "A", "a", "?", "...")


@in_each_database
@pytest.mark.parametrize(
    ("labels", "cells"),
    [
        (
            WORDS,
            ["part_time.", '"PART  TIME"', "parttime", "Self employed;", "\ufeffpart\u00a0time"],
        ),
        (
            WORDS,
            ["18_25", "18–25", " 18 25", " A", "a ", "A.", "?.", " ...", "..", "", None, "nan"],
        ),
        (WORDS, ["ZÜRICH", "zu\u0308rich", "Zurich", "STRASSE", "straße", "Köln", *WORDS]),
        ((False, True), [True, False]),
        ((False, True), [1.0, 0.0, 2.0, np.nan]),
        ((False, True), ["TRUE", "0", "1.0", "yes"]),
        (("01", "2", "3.5", "none"), [1, 2, 3]),
        (("01", "2", "3.5", "none"), [1.0, 3.5, np.nan]),
        (("01", "2", "3.5", "none"), ["1", "02", "3.50", "None", "'2'", "true"]),
    ],
)
def test_labels_and_codes_as_people_write_them(dialect, labels, cells):
    assert_decides_alike(rule_of_labels(labels), pd.DataFrame({"kind": cells}), dialect)


@st.composite
def respellings(draw):
    text = draw(st.sampled_from([str, str.upper, str.lower, str.title]))(
        draw(st.sampled_from(WORDS))
    )
    text = text.replace(
        draw(st.sampled_from(" -")), draw(st.sampled_from([" ", "-", "_", "  ", ""]))
    )
    return draw(st.text(" \t'\"x", max_size=2)) + text + draw(st.text(" .,;'\r\n1", max_size=3))


@in_each_database
@settings(max_examples=8)
@given(cells=st.lists(respellings(), min_size=30, max_size=30))
def test_any_respelling_of_a_label_is_read_as_decide_reads_it(dialect, cells):
    assert_decides_alike(rule_of_labels(WORDS), pd.DataFrame({"kind": cells}), dialect, n_reasons=0)


@cache
def hostile_rule():
    generator = np.random.default_rng(0)
    places = generator.integers(0, len(HOSTILE), 800)
    columns = pd.DataFrame(generator.normal(size=(800, len(HOSTILE))), columns=HOSTILE)
    outcome = columns.sum(axis=1) + places
    columns["select"] = np.array(HOSTILE)[places]
    return rule_on(columns, outcome), columns


@in_each_database
def test_names_and_labels_stay_text(dialect):
    rule, people = hostile_rule()
    result = assert_decides_alike(rule, people, dialect, table='my.table"; --')
    assert set(result["reason_1"].dropna()) == set(people)


@pytest.mark.parametrize("dialect", ONLY_PARSED)
def test_other_dialects_give_one_select_of_one_table(dialect):
    text = lending_rule().sql(table=("loans", "new rows"), dialect=dialect, n_reasons=1)
    (select,) = sqlglot.parse(text, read=dialect)
    assert select.named_selects == ["*", "points", "selected", "reason_1"]
    tables = {(each.db, each.name) for each in select.find_all(exp.Table) if each.db}
    assert tables == {("loans", "new rows")}
    assert lending_rule().fingerprint in text.splitlines()[0]


@in_each_database
def test_a_column_that_the_table_lacks_is_the_databases_error(dialect):
    with pytest.raises((pd.errors.DatabaseError, duckdb.Error), match="debt"):
        run(lending_rule(), BATCH.drop(columns="debt"), dialect)


@pytest.mark.parametrize("labels", [("no", "yes"), ("No", "Yes", "unknown"), ("F", "T")])
def test_words_that_duckdb_loads_as_booleans(labels, tmp_path):
    people = pd.DataFrame({"kind": labels[:2]})
    people.to_csv(tmp_path / "people.csv", index=False)
    with duckdb.connect() as database:
        database.read_csv(str(tmp_path / "people.csv"), header=True).create("applicants")
        result = database.sql(rule_of_labels(labels).sql(dialect="duckdb")).df()
    assert result["kind"].dtype == bool
    assert not differences(result, rule_of_labels(labels).decide(people))


def test_a_prefix_keeps_results_clear_of_the_tables_names():
    columns = pd.DataFrame({"Points": np.linspace(0, 1, 200)})
    rule = rule_on(columns, columns["Points"] + np.resize([0, 0.01], 200))
    with pytest.raises(fp.FairPoolError, match="both a feature and a result"):
        rule.sql()
    result = run(rule, columns, "duckdb", n_reasons=0, prefix="rule_")
    assert list(result) == ["Points", "rule_points", "rule_selected"]
    np.testing.assert_allclose(result["rule_points"], rule.decide(columns)["points"], atol=1e-9)


@in_each_database
@pytest.mark.parametrize("name", ["scorecard", "scorecard_of_a_risk"])
def test_a_released_rule(dialect, name):
    rule, people = released_rule(name)
    people = people.sample(500, replace=True, random_state=0, ignore_index=True)
    people[["C", "N", "Y"]] += np.random.default_rng(0).normal(0, 2, (500, 3))
    assert_decides_alike(rule, people, dialect)


def test_a_table_in_a_schema_and_a_loaded_rule(tmp_path):
    loaded = fp.load_rule(lending_rule().save(tmp_path / "rule.fairpool"))
    with closing(sqlite3.connect(":memory:")) as database:
        BATCH.to_sql("people", database, index=False)
        result = pd.read_sql(loaded.sql(table=("main", "people")), database)
    assert not differences(result, lending_rule().decide(BATCH))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dialect": "sqllite"}, "Did you mean 'sqlite'"),
        ({"dialect": None}, "is not known"),
        ({"table": ""}, "table='' is not usable"),
        ({"table": BATCH}, "is not usable"),
        ({"table": "a\0b"}, "cannot be written as it is"),
        ({"prefix": "a; --"}, "prefix="),
        ({"n_reasons": -1}, "n_reasons"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fp.FairPoolError, match=message):
        lending_rule().sql(**options)


def test_features_that_a_database_cannot_tell_apart_are_refused():
    columns = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["age", "Age"])
    with pytest.raises(fp.FairPoolError, match="differ only in case"):
        rule_on(columns, columns.sum(axis=1) + np.resize([0, 0.1], 200)).sql()


def test_a_rule_without_a_scorecard_is_refused():
    with pytest.raises(fp.FairPoolError, match="additive=True"):
        fp.DecisionRule(lending_pool(), REFERENCE, top=0.4, label="repaid").sql()


def test_without_sqlglot_the_error_says_what_to_install(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("dowhy_fairpool.service.sql")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "sqlglot", None)
    with pytest.raises(fp.FairPoolError, match=r'pip install "\.\[sql\]"') as caught:
        lending_rule().sql()
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@in_each_database
@pytest.mark.parametrize("is_good", [True, False])
@pytest.mark.parametrize("rounding", [-1e-14, 1e-14])
@pytest.mark.filterwarnings("ignore:No fair feature is left", "ignore:The cut-off selects every")
def test_a_constant_score_reaches_a_cut_off_that_differs_by_rounding(dialect, is_good, rounding):
    rows = pd.DataFrame({"A": np.resize([0, 1], 600), "Y": np.random.default_rng(0).random(600)})
    pool = fp.FairPool([fp.from_graph("A -> Y", rows)], target="Y", protected="A")
    learned = pool.learn(rows, additive=True)
    threshold = learned.predict(rows).iloc[0] + rounding
    rule = fp.DecisionRule(learned, rows, threshold=threshold, higher_is_better=is_good)
    assert rule.cut_off_points == 0
    assert assert_decides_alike(rule, rows[:5], dialect)["selected"].all()
