"""The two sheets that are signed: each limit's verdict, and figures that do not mislead."""

import html
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import dowhy_fairpool as fp

from ..expected_warnings import CONTRADICTED, DRIFTED, INFLATED_FEATURE, TURNED_FEATURE, expects

pytestmark = expects(INFLATED_FEATURE, TURNED_FEATURE)


def people(size, seed, shift=1.0):
    generator = np.random.default_rng(seed)
    rows = pd.DataFrame({"A": generator.integers(0, 2, size), "C": generator.normal(size=size)})
    rows["Age"] = generator.uniform(20, 50, size).round(1)
    rows.loc[:5, "Age"] = 0.2
    rows["X"] = shift * rows.A + rows.Age / 15 + generator.normal(size=size)
    return rows.assign(Y=np.where(generator.random(size) < expit(rows.X + rows.C - 3), "yes", "no"))


@cache
def pool_for(protected):
    expert = fp.from_graph("A, Age -> X; X, C -> Y", people(4000, 0))
    return fp.FairPool({"alice": expert}, target="Y", protected=protected)


@pytest.fixture
def read(tmp_path):
    def sheets_and_rest(*arguments, **options):
        page = fp.write_report(*arguments, tmp_path / "r.html", **options).read_text("utf-8")
        parts = page.split("<body>")[1].split('<h1 id="evidence">')
        return [" ".join(html.unescape(re.sub("<[^>]*>", " ", x)).split()) for x in parts]

    return sheets_and_rest


@pytest.mark.slow
@expects(DRIFTED, CONTRADICTED)
def test_each_limit_has_the_verdict_of_its_interval_as_in_the_rules_audit(read):
    train = people(4000, 0)
    learned = pool_for("A").learn(train, max_rank_gap=0.08, min_impact_ratio=0.6, label="yes")
    rule = fp.DecisionRule(learned, train)
    batch = people(3000, 1)
    # In the last batch C parts the groups, and X alone ranks the people of each.
    apart = batch.assign(C=4.0 * batch.A - 2)
    batches = {"met": batch, "too close to tell": batch[:80], "not met": apart}
    for verdict, rows in batches.items():
        limits = rule.audit(rows).limits()
        assert limits.loc["min_impact_ratio", "verdict"] == verdict
        sheets = read(rule, rows)[0]
        figure = r"([\d.]+)(?: \([\d.]+ to [\d.]+\))?, (?:according to alice|for “.”)"
        shown = re.findall(f"{figure} (met|not met|too close)", sheets)
        assert [float(x) for x, _ in shown] == pytest.approx(list(limits["figure"]), abs=0.006)
        assert [x for _, x in shown] == [x.removesuffix(" to tell") for x in limits["verdict"]]
        assert re.search(f"Name Date Signature Fingerprint {rule.fingerprint}", sheets)
    assert limits.loc["max_rank_gap", "low"] > 0.08
    assert limits.loc["max_rank_gap", "verdict"] == "not met"
    assert "as the table itself shows, though" in sheets
    assert "A stated limit is not met" in sheets


@pytest.mark.slow
def test_the_page_keeps_to_the_values_that_were_learned_for_and_says_if_others_break_it(read):
    learned = pool_for("Age").learn(people(4000, 0), max_rank_gap=0.05, values={"Age": [23, 46]})
    rows = people(1500, 1)
    audit = learned.audit(rows)
    assert audit.summary["rank_gap"].item() == pytest.approx(0.05, abs=0.005)
    assert "only the values of Age" in audit.summary["note"].item()
    assert "Only these values were compared: Age: 23, 46" in read(learned, rows)[0]
    sheets, rest = read(learned, rows, audit=learned.audit(rows, values={}))
    assert "A stated limit is not met" in sheets
    assert "the budget is not met" in rest


@pytest.mark.slow
def test_flips_are_given_with_and_without_a_numbers_extremes(read):
    learned = pool_for("Age").learn(people(4000, 0), max_rank_gap=0.2, label="yes")
    rows = people(1500, 1)
    audit = learned.audit(rows)
    ages = audit.values["alice"]["Age"]
    inner = learned.audit(rows, values=ages[1:-1])
    pattern = r"Then ([\d.]+) in a hundred.*extremes of Age, 0.2 and 50.* it is ([\d.]+) in a"
    shown = [float(x) for x in re.search(pattern, read(learned, rows)[0]).groups()]
    expected = [100 * each.flips()["flip_rate"].item() for each in (audit, inner)]
    assert shown == pytest.approx(expected, abs=0.51)
    assert shown[0] > 1.3 * shown[1]


@pytest.mark.slow
def test_the_experts_accuracy_is_at_the_share_that_the_rule_selects(read):
    rows = people(3000, 1)
    pool = pool_for("A")
    rule = fp.DecisionRule(pool, rows, top=0.9, label="yes")
    scores = fp.predict_unconstrained(pool.experts, rows, target="Y")["alice", "yes"]
    accuracy = ((scores >= scores.quantile(0.1)) == (rows.Y == "yes")).mean()
    shown = re.search(r"using every column ([\d.]+)", read(rule, rows)[0])[1]
    assert float(shown) == pytest.approx(accuracy, abs=0.003)


@pytest.mark.slow
def test_a_sample_of_possible_graphs_is_called_one_and_no_outcome_is_called_good(read):
    rows = people(1000, 0).assign(W=np.random.default_rng(5).normal(size=1000))
    tiers = [["A"], ["C", "W", "X", "Age"], ["Y"]]
    graphs = fp.possible_graphs(tiers=tiers, protected="A", max_graphs=2)
    experts = {name: fp.from_graph(graph, rows) for name, graph in graphs.items()}
    pool = fp.FairPool(experts, target="Y", protected="A", descendants="adjust", n_samples=50)
    sheets, rest = read(pool, rows[:200], predictor=lambda table: table["X"], label="yes")
    assert "only a sample of the possible ones" in sheets
    assert "according to possible graph" in sheets
    assert "order_sample" not in sheets
    assert "good" not in sheets + rest
