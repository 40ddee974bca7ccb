"""What is released. Later work adds to these tests and their files, and edits nothing away."""

import ast
import inspect
import json
from functools import reduce
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dowhy_fairpool as fp

from ..expected_warnings import DRIFTED, EXPERT_NOT_SAVED, expects
from ..illustrative import pool_of, simulate, table
from ..storage.samples import decisions_of, foreign_experts, results_of

HERE = Path(__file__).parent
NAMES = [line for line in (HERE / "names.txt").read_text().splitlines() if line[0] != "#"]


def released_parameters(arguments):
    """Parse ``(a, *, b=1)`` into names, kinds and defaults."""
    parsed = ast.parse(f"def f{arguments}: pass").body[0].args
    kinds, empty = inspect.Parameter, inspect.Parameter.empty
    defaults = [None] * (len(parsed.args) - len(parsed.defaults)) + parsed.defaults
    groups = (
        (parsed.args, defaults, kinds.POSITIONAL_OR_KEYWORD),
        (parsed.kwonlyargs, parsed.kw_defaults, kinds.KEYWORD_ONLY),
        ([parsed.kwarg] if parsed.kwarg else [], [None], kinds.VAR_KEYWORD),
    )
    return [
        (name.arg, kind, empty if default is None else ast.literal_eval(default))
        for names, values, kind in groups
        for name, default in zip(names, values, strict=False)
    ]


@pytest.mark.parametrize("line", NAMES, ids=lambda line: line.partition("(")[0])
def test_released_calls_still_bind(line):
    name, bracket, rest = line.partition("(")
    assert name.split(".")[0] in fp.__all__
    member = reduce(getattr, name.split("."), fp)
    if not bracket:
        return
    parameters = inspect.signature(member).parameters.values()
    now = [(p.name, p.kind, p.default) for p in parameters if p.name != "self"]
    released = released_parameters(bracket + rest)
    positional = [p for p in released if p[1] == inspect.Parameter.POSITIONAL_OR_KEYWORD]
    assert now[: len(positional)] == positional
    assert [p for p in released if p not in now] == []
    assert all(p[2] is not inspect.Parameter.empty for p in now if p not in released)


def test_the_error_and_the_warning_keep_their_kinds():
    assert issubclass(fp.FairPoolError, ValueError)
    assert issubclass(fp.FairnessWarning, UserWarning)


def test_result_tables_keep_their_columns_in_order():
    text = "A = bernoulli(0.5); C = normal(0, 1); X = A + normal(0, 1); Y = {}"
    pool = pool_of(*[text.format("X + C")] * 2, n_samples=100)
    labelled = pool_of(text.format("bernoulli(sigmoid(X + C))"), n_samples=100)
    rows = simulate(pool.experts["a"], 50)
    audit = pool.audit(rows)
    tables = [
        (pool.structure.edges, "source target depth support status reason"),
        (pool.structure.variables, "status reason latent proxy"),
        (audit.summary, "mean_gap max_gap share_above_tolerance n_rows note"),
        (audit.gaps, "a b"),
        (
            audit.twins,
            "expert row weight A A_twin C C_twin X X_twin Y Y_twin prediction prediction_twin gap",
        ),
        (pool.calibrate(rows).calibration.weights, "drop adjust"),
        (pool.influence(rows), "mean_change max_change features_gained features_lost note"),
        (pool.predict_experts(rows), "a b"),
        (pool.predict_distribution(rows).interval(), "lower upper"),
        (rows[["C"]].fairpool.score(pool), "C score score_lower score_upper"),
        (rows[["C"]].fairpool.score(labelled), "C score score_0 score_1"),
    ]
    for result, columns in tables:
        assert list(result.columns[: len(columns.split())]) == columns.split()
    assert labelled.predict_experts(rows).columns.names == ["expert", "label"]
    assert set(pool.settings) >= {
        *("target", "protected", "rule", "order", "weights", "indirect", "resolving", "pooling"),
        *("descendants", "missing", "n_samples", "random_state", "engine", "n_jobs"),
    }


def mean_of(file, target, **held):
    model = fp.from_equations(HERE / "equations_1" / file)
    return fp.predict_unconstrained([model], table(**held), target=target).iloc[0, -1]


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("Sum", -2),
        ("Product", 3),
        ("Power", 4),
        ("Chain", 1),
        ("Logic", 1),
        ("Branch", 11),
        ("Functions", 16),
        ("Bounded", 18),
        ("Smooth", 9),
    ],
)
def test_equation_format_1_operators(variable, value):
    assert mean_of("operators.eq", variable, X=[2]) == pytest.approx(value)


def test_equation_format_1_draws():
    model = fp.from_equations(HERE / "equations_1" / "hiring.eq")
    means = simulate(model, 40_000)[["hours per week", "Visits", "Wait"]].mean()
    np.testing.assert_allclose(means, [35, 2.4, 8], rtol=0.01)
    assert model.graph.nodes["U"]["observed"] == "no"
    assert mean_of("hiring.eq", "Hired", **{"hours per week": [40]}) == pytest.approx(0.5)


def test_equation_format_1_twins_keep_their_rank_across_branches():
    model = fp.from_equations(HERE / "equations_1" / "hiring.eq")
    person = table(Sex=["F"], Grade="low", **{"hours per week": 32})
    options = {"target": "Hired", "protected": "Sex", "n_draws": 300}
    twins = fp.audit_fairness(lambda df: df["Grade"], [model], person, **options).twins
    np.testing.assert_allclose(twins["hours per week_twin"], 44)
    shares = twins.groupby("Grade_twin")["weight"].sum()
    assert shares.to_dict() == pytest.approx({"low": 1 / 3, "high": 2 / 3}, abs=0.005)


@pytest.mark.parametrize(
    "text",
    [
        "u [latent]; u -> a; a, b -> c  # a comment",
        "dag { u [latent] u -> a c <- { a b } }",
        'digraph g { u [observed="no"]; u -> a -> c; c -> b [dir=back] }',
        'graph [ directed 1 node [id 0 label "u" observed "no"] node [id 1 label "a"] '
        'node [id 2 label "b"] node [id 3 label "c"] '
        "edge [source 0 target 1] edge [source 1 target 3] edge [source 2 target 3] ]",
    ],
)
def test_graph_text(text):
    graph = fp.read_graph(text)
    assert set(graph.edges) == {("u", "a"), ("a", "c"), ("b", "c")}
    assert dict(graph.nodes(data="observed")) == {"u": "no", "a": None, "b": None, "c": None}


def assert_as_saved(pool, expected, rtol=0):
    assert pool.fingerprint == expected["fingerprint"]
    for what, found in results_of(pool, pd.DataFrame(expected["rows"])).items():
        np.testing.assert_allclose(
            found, expected["results"][what], rtol=rtol, atol=1e-9, err_msg=what
        )


SAVED = json.loads((HERE / "pools_1" / "expected.json").read_text())


@pytest.mark.parametrize("name", SAVED)
def test_saved_format_1(name):
    """These were saved under Python 3.10, with the lowest versions that the package allows."""
    pool, expected = fp.load_pool(HERE / "pools_1" / f"{name}.fairpool"), SAVED[name]
    assert_as_saved(pool, expected)


MORE_SAVED = json.loads((HERE / "pools_1_more" / "expected.json").read_text())


@pytest.mark.parametrize("name", MORE_SAVED)
def test_further_kinds_of_pool_in_saved_format_1(name):
    """These were saved by version 0.2.0, under Python 3.11."""
    pool = fp.load_pool(HERE / "pools_1_more" / f"{name}.fairpool", experts=foreign_experts())
    expected = MORE_SAVED[name]
    assert_as_saved(pool, expected)


SAVED_2 = json.loads((HERE / "pools_2" / "expected.json").read_text())


@pytest.mark.parametrize("name", SAVED_2)
def test_saved_format_2(name):
    """These were saved by version 0.3.0, under Python 3.11."""
    pool, expected = fp.load_pool(HERE / "pools_2" / f"{name}.fairpool"), SAVED_2[name]
    assert_as_saved(pool, expected)


MORE_SAVED_2 = json.loads((HERE / "pools_2_more" / "expected.json").read_text())


@pytest.mark.parametrize("name", MORE_SAVED_2)
def test_further_kinds_of_pool_saved_by_version_0_3(name):
    pool, expected = fp.load_pool(HERE / "pools_2_more" / f"{name}.fairpool"), MORE_SAVED_2[name]
    assert_as_saved(pool, expected, rtol=1e-12)


SAVED_3 = json.loads((HERE / "pools_3" / "expected.json").read_text())


@pytest.mark.parametrize("name", SAVED_3)
def test_saved_format_3(name):
    """These were saved by version 0.4.0, under Python 3.11."""
    assert_as_saved(fp.load_pool(HERE / "pools_3" / f"{name}.fairpool"), SAVED_3[name])


RULES = {
    (folder, name): expected
    for folder in ("rules_3", "rules_4")
    for name, expected in json.loads((HERE / folder / "expected.json").read_text()).items()
}


@expects(DRIFTED, EXPERT_NOT_SAVED)
@pytest.mark.parametrize(("folder", "name"), RULES)
def test_a_rule_keeps_its_decisions_reasons_and_fingerprint(folder, name, tmp_path):
    """Versions 0.4.0 and 0.5.0 saved these, under Python 3.11. Saving again changes nothing."""
    rule = fp.load_rule(HERE / folder / f"{name}.fairpool", experts=foreign_experts())
    again = fp.load_rule(rule.save(tmp_path / "again.fairpool"), experts=foreign_experts())
    expected = RULES[folder, name]
    for each in (rule, again):
        assert each.fingerprint == expected["fingerprint"]
        found = decisions_of(each, pd.DataFrame(expected["rows"]))
        assert found["exact"] == expected["results"]["exact"]
        for what, numbers in expected["results"]["numbers"].items():
            np.testing.assert_allclose(found["numbers"][what], numbers, atol=1e-9, err_msg=what)


SAVED_5 = json.loads((HERE / "pools_5" / "expected.json").read_text())


@pytest.mark.parametrize("name", SAVED_5)
def test_saved_format_5(name):
    """These were saved by version 0.5.0, under Python 3.11."""
    assert_as_saved(fp.load_pool(HERE / "pools_5" / f"{name}.fairpool"), SAVED_5[name])


def test_decision_tables_keep_their_columns_in_order():
    pool = pool_of(
        "A = bernoulli(0.5); C = normal(0, 1); X = A + normal(0, 1); Y = X + C", n_samples=100
    )
    rows = simulate(pool.experts["a"], 100)
    audit = pool.audit(rows)
    tables = [
        (audit.summary.iloc[:, 5:], "rank_gap mean_gap_error rank_gap_error"),
        (audit.flips(), "flip_rate selected cut_off"),
        (audit.flips(by_group=True), "n_rows selected would_gain would_lose"),
        (pool.check(rows), "expert variable check size p_value message"),
        (
            pool.frontier(rows, rows, budgets=[0]),
            "method budget accuracy mean_gap rank_gap metric note",
        ),
        (
            pool.learn(rows).learning.gaps,
            "rank_gap mean_gap rank_gap_error mean_gap_error n_rows basis",
        ),
        (pool.explain(rows[:1]), "C baseline"),
        (fp.describe_model(pool.experts["a"]), "kind terms spread shape"),
    ]
    for result, columns in tables:
        assert list(result.columns[: len(columns.split())]) == columns.split()


def test_results_of_version_0_2_keep_their_other_columns_and_their_index_names():
    text = "A = bernoulli(0.5); C = normal(0, 1); X = A + normal(0, 1); Y = X + C"
    pool = pool_of(text, n_samples=100)
    audit = pool.audit(simulate(pool.experts["a"], 50))
    assert list(pool.structure.variables.columns[:5]) == [
        "status",
        "reason",
        "latent",
        "proxy",
        "read",
    ]
    assert list(audit.rank_gaps.columns) == ["a"]
    assert audit.values == {"a": {"A": [0, 1]}}
    assert audit.summary.index.name == audit.flips().index.name == "expert"
    assert audit.flips(by_group=True).index.names == ["expert", "protected", "value"]


def test_results_of_version_0_3_keep_their_columns_in_order():
    text = "A = bernoulli(0.5); C = normal(0, 1); X = A + normal(0, 1); Y = X + C"
    pool = pool_of(text, n_samples=100)
    rows = simulate(pool.experts["a"], 100)
    audit, learned = pool.audit(rows), pool.learn(rows, additive=True)
    groups = {"group": {"A": 0}, "reference": {"A": 1}, "n_samples": 200}
    blind = fp.Policy(treat_as={"X": {"A": 1}})
    tables = [
        (
            audit.summary.iloc[:, 8:],
            "rank_gap_floor rank_gap_floor_error rank_gap_upper rank_bias favours label floor_note",
        ),
        (audit.flips().iloc[:, 3:], "selected_flip_rate"),
        (audit.flips(by_group=True).iloc[:, 4:], "impact_ratio"),
        (audit.flips(by_row=True), "selected a"),
        (
            learned.learning.gaps.iloc[:, 6:],
            "rank_bias rank_gap_upper rank_gap_floor rank_gap_floor_error",
        ),
        (learned.scorecard(), "feature value points"),
        (fp.trace_disparity(pool, **groups), "a pooled"),
        (
            fp.compare_policies(pool, {"blind": blind}, **groups),
            "group reference disparity closed error note",
        ),
    ]
    for result, columns in tables:
        assert list(result.columns[: len(columns.split())]) == columns.split()
    assert (blind.treat_as, dict(blind.change), dict(blind.where)) == ({"X": {"A": 1}}, {}, {})
    assert (learned.learning.monotone, learned.learning.additive) == ({}, True)
    assert (learned.learning.label, learned.learning.note) == (None, "")
    assert "exclude" in pool.settings


def test_results_of_version_0_4_keep_their_columns_in_order():
    text = "A = bernoulli(0.5); C = normal(0, 1); X = A + normal(0, 1); Y = X + C"
    pool = pool_of(text, n_samples=100)
    rows = simulate(pool.experts["a"], 200)
    audit = pool.audit(rows)
    rule = fp.DecisionRule(pool.learn(rows, additive=True), rows, top=0.3)
    groups = {"group": 0, "reference": 1, "n_samples": 200}
    blind = fp.Policy(treat_as={"X": {"A": 1}})
    effects = fp.policy_effects(pool, blind, rows)
    tables = [
        (audit.summary.iloc[:, 15:], "rank_gap_all_paths"),
        (audit.flips(by_group=True).iloc[:, 5:], "impact_ratio_low impact_ratio_high"),
        (
            pool.compare({}, rows),
            "accuracy metric accuracy_difference_error rank_gap flip_rate selected_flip_rate "
            "least_impact_ratio changed accuracy_difference selected least_impact_ratio_low "
            "least_impact_ratio_high rank_gap_all_paths flip_rate_all_paths reads note",
        ),
        (
            pool.sensitivity(rows, strengths=[0.1], twin_correlations=[]),
            "expert assumption strength rank_gap rank_bias within_budget note",
        ),
        (rule.decide(rows, n_reasons=2), "score selected points n_missing reason_1 reason_2"),
        (rule.monitor(rows), "psi missing missing_before unseen drifted"),
        (rule.points(rows), "C"),
        (effects, "a pooled"),
        (
            fp.compare_policies(pool, {"blind": blind}, fitted_on=rows, **groups).iloc[:, 6:],
            "disparity_low disparity_high closed_low closed_high",
        ),
    ]
    for result, columns in tables:
        assert list(result.columns[: len(columns.split())]) == columns.split()
    assert "notes" in effects.attrs
    traced = fp.trace_disparity(pool, **groups)
    assert set(traced.attrs) >= {"error", "low", "high", "notes", "error_counts"}
