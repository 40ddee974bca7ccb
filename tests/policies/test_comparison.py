import numpy as np
import pandas as pd
import pytest

import dowhy_fairpool as fp

from ..expected_warnings import (
    IDLE_POLICY,
    LEARNS_TODAYS_BIAS,
    LOST_HEAP,
    NO_FAIR_FEATURE,
    PROXY,
    expects,
)
from ..illustrative import hiring_pool, pool_of, simulate
from .worlds import ONE_AND_ZERO, TABLES, WOMEN_HIRED, hired, network, network_pool

JOB, HIRING = TABLES["Job"][1], TABLES["Hired"][1]
MEDIATED = "A = bernoulli(0.5); M = normal({} * A, 1); Y = {} * M"


def compare(pool, policy, **options):
    return fp.compare_policies(pool, {"p": policy}, **ONE_AND_ZERO | options).loc["p"]


def test_the_papers_example(paper):
    pool = fp.FairPool(paper, target="Y", protected="Gnd")
    policies = {name: fp.Policy(treat_as={name: {"Gnd": 0}}) for name in ("Job", "Dpt")}
    table = fp.compare_policies(pool, policies, **ONE_AND_ZERO)
    assert list(table.columns) == [
        "group",
        "reference",
        "disparity",
        "closed",
        "error",
        "note",
        "disparity_low",
        "disparity_high",
        "closed_low",
        "closed_high",
    ]
    assert list(table.index) == [
        (policy, expert) for policy in ("today", *policies) for expert in ("alice", "bob", "pooled")
    ]
    exact = [2.02, 0.5, 1.26, 0.02, 0, 0.01, 2, 0.5, 1.25]
    np.testing.assert_allclose(table["disparity"], exact, atol=1e-9)
    assert table.loc[("Job", "pooled"), "closed"] == pytest.approx(1.25 / 1.26)
    assert "makes Gnd = 1 worse off" in table.loc[("Job", "pooled"), "note"]
    assert "no edge Gnd → Dpt" in table.loc[("Dpt", "bob"), "note"]


def promoted(table):
    return np.array([0 * table[0], table[0] + table[1], table[2]])


@expects(PROXY)
@pytest.mark.parametrize(
    ("policy", "edited"),
    [
        (fp.Policy(treat_as={"Job": {"Gnd": "M"}}), {"Job": ([], JOB[:, 1])}),
        (fp.Policy(treat_as={"Hired": {"Gnd": "M"}}), {"Hired": (["Job", "Town"], HIRING[:, 1])}),
        (fp.Policy(change={"Job": "part"}), {"Job": ([], np.array([0, 1, 0]))}),
        (fp.Policy(change={"Town": "west"}), {"Town": ([], np.array([0, 1]))}),
        (
            fp.Policy(change={"Job": lambda j: "part" if j == "none" else j}, where={"Gnd": "F"}),
            {"Job": (["Gnd"], np.c_[promoted(JOB[:, 0]), JOB[:, 1]])},
        ),
        (
            fp.Policy(treat_as={"Job": {"Gnd": "M"}}, where={"Town": ["east"]}),
            {"Job": (["Gnd", "Town"], np.stack([JOB[:, [1, 1]], JOB], axis=-1))},
        ),
        (
            fp.Policy(change={"Hired": "yes"}, where={"Job": "full", "Town": "east"}),
            {
                "Hired": (
                    ["Gnd", "Job", "Town"],
                    np.where([[0, 0], [0, 0], [1, 0]], np.reshape([0, 1], (2, 1, 1, 1)), HIRING),
                )
            },
        ),
    ],
)
def test_a_policy_agrees_with_exact_inference_on_an_edited_network(policy, edited):
    pool, net = network_pool(), network(**edited)
    exact = [hired(net, Gnd=value) for value in "FM"]
    line = compare(pool, policy, **WOMEN_HIRED).loc["a"]
    assert [line["group"], line["reference"]] == pytest.approx(exact, abs=0.005)
    assert abs(line["disparity"] - (exact[0] - exact[1])) <= 5 * line["error"] + 1e-9
    assert ("changes who is in the groups" in line["note"]) == ("Town" in edited)

    repaired = fp.apply_policy(pool.experts["a"], policy)
    people = simulate(repaired, 20_000)
    drawn = (people["Hired"] == "yes").groupby(people["Gnd"]).mean()
    assert drawn.tolist() == pytest.approx(exact, abs=0.025)
    repaired_pool = fp.FairPool({"a": repaired}, target="Hired", protected="Gnd")
    today = fp.compare_policies(repaired_pool, {}, **WOMEN_HIRED).loc["today", "a"]
    assert today["disparity"] == pytest.approx(line["disparity"], abs=1e-12)


@expects(NO_FAIR_FEATURE)
def test_policies_share_their_noise():
    pool = pool_of("A = bernoulli(0.5); M = normal(A, 50); Y = M * normal(1, 0.01) + normal(0, 9)")
    tiny = fp.Policy(change={"M": lambda m: m + 1e-4}, where={"A": 0})
    table = fp.compare_policies(pool, {"tiny": tiny}, **ONE_AND_ZERO)
    change = table.loc["tiny", "a"].iloc[:2] - table.loc["today", "a"].iloc[:2]
    assert change.tolist() == pytest.approx([0, 1e-4], abs=1e-7)


def test_fitted_experts_recover_the_effect_that_made_the_data():
    policy = fp.Policy(treat_as={"hours": {"sex": "M"}})
    table = fp.compare_policies(hiring_pool(), {"p": policy}, group="F", reference="M")
    assert table.loc["today"]["disparity"].tolist() == pytest.approx([-2.5] * 3, abs=0.25)
    assert table.loc["p"]["closed"].tolist() == pytest.approx([1] * 3, abs=0.1)
    assert set(table["note"]) <= {"", "reverses the disparity"}


@expects(NO_FAIR_FEATURE)
def test_an_expert_without_the_variable_is_left_out_with_a_note():
    pool = pool_of(MEDIATED.format(2, 1), "A = bernoulli(0.5); Y = 10 * A")
    lines = compare(pool, fp.Policy(change={"M": lambda m: m + 1}, where={"A": 0}))
    assert lines.loc["b"].drop("note").isna().all()
    assert "has no M" in lines.loc["b", "note"]
    assert lines.loc["pooled", "closed"] == pytest.approx(0.5)
    assert "leaves out b" in lines.loc["pooled", "note"]


@expects(NO_FAIR_FEATURE)
def test_notes_say_who_disagrees_who_loses_and_what_backfires():
    pool = pool_of(MEDIATED.format(2, 1), MEDIATED.format(-2, -0.5))
    notes = compare(pool, fp.Policy(change={"M": lambda m: m - 1}, where={"A": 1}))["note"]
    assert notes["a"] == "narrows the disparity, but makes A = 1 worse off"
    assert notes["b"] == "widens the disparity"
    assert "sign of its change: positive for b, and negative for a" in notes["pooled"]
    raised = fp.Policy(change={"M": lambda m: m + 3}, where={"A": 0})
    assert compare(pool, raised)["note"]["a"] == "reverses the disparity"
    assert "A = 0 worse off" in compare(pool, raised, higher_is_better=False)["note"]["a"]


@expects(NO_FAIR_FEATURE)
def test_no_share_is_closed_of_no_disparity_and_a_dead_end_is_noted():
    line = compare(
        pool_of("A = bernoulli(0.5); M = A; Y = normal(0, 1)"), fp.Policy(change={"M": 1})
    )
    assert line["closed"].isna().all()
    assert (
        line["note"]["a"] == "has no path from M to Y; there is no clear disparity today to close"
    )


@expects(NO_FAIR_FEATURE)
@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ({"p": fp.Policy(change={"m": 1})}, "Policy 'p': .* Did you mean 'M'"),
        ({"p": fp.Policy(change={"A": 0})}, "Policy 'p': Nobody is in the group A = 1"),
        ({"today": fp.Policy(change={"M": 1})}, "stands for no policy"),
        ([fp.Policy(change={"M": 1})], "as a dict"),
    ],
)
def test_refusals(policies, message):
    with pytest.raises(fp.FairPoolError, match=message):
        fp.compare_policies(pool_of(MEDIATED.format(1, 1)), policies, **ONE_AND_ZERO)


def pooled_line(pool, policy):
    return fp.compare_policies(pool, {"p": policy}, **ONE_AND_ZERO).loc["p", "pooled"]


def fitted_pool(column, outcome, size=4000):
    generator = np.random.default_rng(0)
    a, (m, noise) = generator.integers(0, 2, size), generator.normal(size=(2, size))
    rows = pd.DataFrame({"A": a, "M": column(m - a, generator)})
    rows["Y"] = outcome(rows["M"]) + noise
    return fp.FairPool([fp.from_graph("A -> M -> Y", rows)], target="Y", protected="A"), rows


@expects(IDLE_POLICY, NO_FAIR_FEATURE)
def test_a_function_gets_text_as_the_table_spelt_it_and_one_that_does_nothing_is_said():
    pool, rows = fitted_pool(
        lambda m, _: np.digitize(m, [-1, 0]).astype(str), lambda m: m.astype(int)
    )
    line = pooled_line(pool, fp.Policy(change={"M": lambda grade: "1" if grade == "0" else grade}))
    raised = rows["M"].astype(int).clip(lower=1).groupby(rows["A"]).mean()
    assert line["disparity"] == pytest.approx(raised[1] - raised[0], abs=0.06)
    with pytest.warns(fp.FairnessWarning, match="changes it for none"):
        pooled_line(pool, fp.Policy(change={"M": lambda grade: "1" if grade == "low" else grade}))


@expects(LOST_HEAP, NO_FAIR_FEATURE)
def test_moving_people_off_a_heap_is_said():
    pool, _ = fitted_pool(
        lambda m, generator: np.where(generator.random(len(m)) < 0.5, 40, np.round(42 + 9 * m)),
        lambda hours: 2 * (hours >= 40),
    )
    with pytest.warns(fp.FairnessWarning, match="Many rows have 'M' at 40"):
        pooled_line(pool, fp.Policy(change={"M": lambda hours: hours + 1}))


@pytest.mark.slow
@expects(PROXY)
def test_the_pooled_line_keeps_the_experts_caveats():
    start = "C = normal(0, 1); A = C + normal(0, 1) > 0; M = normal(0, 1); "
    pool = pool_of(start + "Y = C + M", start + "Y = C - M")
    assert "changes who is in the groups" in pooled_line(pool, fp.Policy(change={"C": 0}))["note"]
    note = pooled_line(pool, fp.Policy(change={"M": lambda m: m + 1}))["note"]
    assert "disagree on the sign of the gain of A = 1" in note


@expects(LEARNS_TODAYS_BIAS, NO_FAIR_FEATURE)
def test_a_repaired_pool_is_not_passed_off_as_todays(tmp_path):
    pool, rows = fitted_pool(lambda m, _: m, lambda m: m, size=300)
    model = fp.apply_policy(pool.experts["expert_0"], fp.Policy(change={"Y": lambda y: y / 2}))
    repaired = fp.FairPool([model], target="Y", protected="A")
    with pytest.warns(fp.FairnessWarning, match="real rows have today's outcomes"):
        repaired.learn(rows)
    with pytest.raises(fp.FairPoolError, match="other experts"):
        fp.write_report(
            pool, rows, tmp_path / "r.html", disparity=fp.trace_disparity(repaired, **ONE_AND_ZERO)
        )
    parts = fp.trace_disparity(pool, predictor=lambda t: t["M"], **ONE_AND_ZERO)
    page = fp.write_report(pool, rows, tmp_path / "r.html", disparity=parts).read_text("utf-8")
    assert "average score from another predictor" in page
