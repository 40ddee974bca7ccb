"""The table of disputes, and the people whose decision is contested."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork
from scipy.special import ndtr
from sklearn.tree import DecisionTreeRegressor

import adult_income
import dowhy_fairpool as fp
from dowhy_fairpool.disputes import outcomes
from dowhy_fairpool.disputes.relearning import remade

from ..expected_warnings import CONTRADICTED, expects
from ..illustrative import equations, simulate
from .panels import GRAPHS, ROLES, SHARED, by_side, fitted, people, pool_of, top_quarter

FIGURES = ["rank_gap_change", "accuracy_change", "decisions_changed"]
pytestmark = expects(CONTRADICTED)


def learned_from(graphs, **options):
    return pool_of(graphs).learn(people(), max_rank_gap=0.05, **options)


@pytest.fixture(scope="module")
def pool():
    return pool_of()


@pytest.fixture(scope="module")
def table(pool):
    return pool.disputes(people())


def test_one_edge_of_the_paper_costs_two_features(paper):
    pool = fp.FairPool(paper, target="Y", protected="Gnd")
    alone = pool.disputes()
    assert alone[["first", "second", "side", "drawn_by", "features_gained"]].values.tolist() == [
        ["Dpt", "Gnd", "none", ["bob"], ["Dpt", "Mrk"]],
        ["Age", "Y", "->", ["bob"], ["Age"]],
        ["Age", "Y", "none", ["alice"], []],
        ["Dpt", "Gnd", "<-", ["alice"], []],
    ]
    assert set(alone["rows_say"]) == {"not tested"}
    with_rows = pool.disputes(simulate(paper["alice"], 2_000))
    assert with_rows["rows_say"].tolist() == ["refuted", "allowed", "allowed", "allowed"]
    assert with_rows[FIGURES].isna().all(axis=None)
    assert with_rows["note"].str.contains("not measured.*cannot be refitted").all()


def test_networks_get_what_the_graphs_and_the_rows_say():
    def network(x_given_a):
        edges = [
            ("C", "Y"),
            ("X", "Y"),
            ("A", "Y"),
            *([("A", "X")] if len(x_given_a[0]) > 1 else []),
        ]
        model = DiscreteBayesianNetwork(edges)
        of_a = {"evidence": ["A"], "evidence_card": [2]} if len(edges) > 3 else {}
        outcome = np.linspace(0.1, 0.9, 8)
        model.add_cpds(
            *(TabularCPD(name, 2, [[0.5], [0.5]]) for name in "AC"),
            TabularCPD("X", 2, x_given_a, **of_a),
            TabularCPD("Y", 2, [1 - outcome, outcome], ["A", "C", "X"], [2, 2, 2]),
        )
        return fp.from_pgmpy(model)

    experts = {"yes": network([[0.8, 0.2], [0.2, 0.8]]), "no": network([[0.5], [0.5]])}
    table = fp.FairPool(experts, **ROLES).disputes(simulate(experts["yes"], 1_000))
    assert table[["side", "rows_say", "features_gained"]].values.tolist() == [
        ["none", "refuted", ["X"]],
        ["->", "allowed", []],
    ]
    assert table[FIGURES].isna().all(axis=None)


@pytest.mark.slow
def test_population_weights_count_as_repeated_rows():
    rows = people().assign(w=lambda t: np.where(t["C"].abs() < 0.7, 4, 1))
    repeated = rows.loc[rows.index.repeat(rows["w"])]
    weighted = fp.FairPool(fitted(sample_weight=rows["w"]), n_samples=500, **ROLES)
    found = weighted.disputes(rows, population_weight="w", n_relearned=1).iloc[0]
    wanted = pool_of(rows=repeated).disputes(repeated, n_relearned=1).iloc[0]
    for name in ("decisions_changed", "unconstrained_gap_change"):
        assert found[name] == pytest.approx(wanted[name], abs=0.015)


@pytest.mark.slow
def test_the_stakes_of_a_guaranteed_pool_are_those_of_a_closed_form(table):
    line = by_side(table).iloc[0]
    assert line.name == ("A", "X", "none")
    assert (line["rows_say"], line["features_gained"]) == ("refuted", ["X"])
    # Y has a variance of 7.25, of which 2 X has 5.
    assert line["accuracy_change"] == pytest.approx(5 / 7.25, abs=3 * line["accuracy_change_error"])
    # A twin moves the best score by 2, and two people's scores differ by sqrt(2 * 5.25) besides.
    gap = ndtr(2 / np.sqrt(10.5)) - 0.5
    assert line["unconstrained_gap_change"] == pytest.approx(-gap, abs=0.02)
    rows = people()
    fair = rows["C"] + 0.5 * rows["W"]
    changed = (top_quarter(fair) != top_quarter(fair + 2 * rows["X"])).mean()
    assert line["decisions_changed"] == pytest.approx(changed, abs=0.02)
    assert (table["rank_gap_change"] == 0).all()


def test_the_default_label_is_the_one_that_learning_goes_by():
    rows = people(600).assign(Y=lambda t: np.where(t["Y"] > 1, 10, 2))
    pool = fp.FairPool(fitted(rows=rows, categorical="Y"), n_samples=100, **ROLES)
    note = pool.disputes(rows, n_relearned=0)["note"][0]
    assert pool.learn(rows).learning.label == 10
    assert "decisions go by the probability of 10" in note


def test_what_was_not_measured_is_said_to_be_so(table):
    is_measured = table["decisions_changed"].notna()
    assert is_measured.tolist() == [True] * 3 + [False] * 3
    assert table["note"].str.contains("not measured").equals(~is_measured)
    assert by_side(table)["rows_say"].eq("refuted").sum() == 1


@pytest.mark.slow
def test_a_learned_pool_learns_again_by_its_own_rules():
    rules = {"monotone": {"W": -1}, "additive": True}
    graphs = {name: graph.replace("A -> X", "A") for name, graph in GRAPHS.items()}
    with pytest.warns(fp.FairnessWarning):
        learned, settled = (learned_from(each, **rules) for each in (GRAPHS, graphs))
    line = by_side(learned.disputes(people(), n_relearned=1)).iloc[0]
    assert line.name == ("A", "X", "none")
    assert line["rank_gap_change"] == pytest.approx(-0.05, abs=0.01)
    new = people(5_000, seed=1)
    before, after = learned.predict(new), settled.predict(new)
    changed = (top_quarter(before) != top_quarter(after)).mean()
    assert line["decisions_changed"] == pytest.approx(changed, abs=0.03)
    gain = (((new["Y"] - before) ** 2).mean() - ((new["Y"] - after) ** 2).mean()) / new["Y"].var()
    assert line["accuracy_change"] == pytest.approx(gain, abs=3 * line["accuracy_change_error"])


def test_an_edge_to_noise_gains_no_accuracy_on_held_out_rows():
    rows = people(400).assign(W=[f"w{number % 100}" for number in range(400)])
    options = {"mechanisms": {"Y": DecisionTreeRegressor(random_state=0)}}
    graphs = {"a": "A; W; C -> Y", "b": "A; C, W -> Y"}
    pool = fp.FairPool(fitted(graphs, rows, **options), n_samples=100, **ROLES)
    line = by_side(pool.disputes(rows)).loc["W", "Y", "->"]
    assert line["accuracy_change"] < 2 * line["accuracy_change_error"]


@pytest.mark.slow
def test_neither_the_order_of_rows_nor_of_experts_counts(table):
    shuffled = people().sample(frac=1, random_state=0).set_axis([0] * 2_000)
    other = pool_of(dict(reversed(GRAPHS.items())), shuffled).disputes(shuffled)
    numbers = table.select_dtypes(float).columns
    assert other.drop(columns=numbers).equals(table.drop(columns=numbers))
    assert other[numbers].to_numpy() == pytest.approx(table[numbers], abs=2e-3, nan_ok=True)


def test_a_blocking_path_a_cycle_and_a_hidden_cause_are_named():
    graphs = {
        "a": f"A -> X; X -> W; {SHARED}",
        "b": f"A -> W -> X; {SHARED}",
        "c": f"A <-> X; X -> C -> W; {SHARED}",
    }
    with pytest.warns(fp.FairnessWarning):
        table = by_side(pool_of(graphs).disputes()).sort_index()
    assert table.loc["A", "X"]["drawn_by"].to_dict() == {"->": ["a"], "none": ["b"], "<->": ["c"]}
    assert "X still descends from A for b: A → W → X" in table["note"]["A", "X", "none"]
    assert "c stays as drawn, as this closes C → W → X → C" in table["note"]["W", "X", "->"]


def test_a_side_that_frees_a_variable_says_what_is_wrong_with_that():
    rows = people().assign(W=lambda t: t["W"] + t["X"])
    graphs = {
        "true": f"A -> X -> W; {SHARED}",
        "turned": f"A, W -> X; {SHARED}",
        "hidden": f"A <-> X; X -> W; {SHARED}",
    }
    table = by_side(pool_of(graphs, rows).disputes(rows, n_relearned=0))
    turned, hidden = table.loc["W", "X", "->"], table.loc["A", "X", "<->"]
    assert (turned["rows_say"], turned["features_gained"]) == ("allowed", ["W"])
    assert "the graph of true would then be refuted, as the rows link A and W" in turned["note"]
    assert hidden["features_gained"] == ["W", "X"]
    assert "W, X would be a proxy" in hidden["note"]
    assert "none were asked for" in hidden["note"]


@pytest.mark.slow
def test_sides_with_the_same_features_take_one_turn_and_ties_are_noted():
    graphs = {"a": "A -> X; C; X, W -> Y", "b": "A -> X; C -> X; X, W -> Y"}
    graphs |= {"c": "A -> X -> W; C; X, W -> Y", "d": "A -> X, W; C; X, W -> Y"}
    with pytest.warns(fp.FairnessWarning):
        pool = pool_of(graphs, order="pooling-removal")
    table = pool.disputes(people(), n_relearned=2)
    losing = table[table["features_lost"].map(bool)]
    assert losing["decisions_changed"].notna().tolist() == [True, False]
    assert "100% of the people tie at the cut-off" in losing["note"].iloc[0]
    # A lot drops three quarters of the selected, and takes a quarter of the others.
    assert losing["decisions_changed"].iloc[0] == pytest.approx(2 * 0.25 * 0.75)
    assert "another side has the same features" in losing["note"].iloc[1]
    assert table["decisions_changed"].notna().sum() == 2


def test_an_expert_who_lacks_a_variable_takes_no_side():
    pool = pool_of({"a": "A -> X; X, C, W -> Y", "b": "A -> X; X, C -> Y"})
    empty = pool.disputes(people())
    assert empty.empty
    assert list(empty)[:3] == ["first", "second", "side"]
    assert "dispute no pair" in fp.plot_disputes(empty, figure=Figure()).texts[0].get_text()


@pytest.mark.slow
def test_a_side_that_cannot_be_measured_is_not_buried():
    given = equations(
        "A = bernoulli(0.5); C = normal(0, 1); W = normal(0, 1); X = A + normal(0, 1); "
        "Y = 2 * X + C + 0.5 * W + normal(0, 1)"
    )
    experts = {"given": given} | fitted({name: GRAPHS[name] for name in "bc"})
    table = by_side(fp.FairPool(experts, n_samples=200, **ROLES).disputes(people()))
    unmeasured = table[table["rank_gap_change"].isna()]
    assert unmeasured["note"].str.contains("given cannot be refitted").all()
    assert len(unmeasured) == 3
    assert table.index.get_loc(("A", "X", "none")) <= (table["decisions_changed"] > 0.01).sum()


@pytest.mark.slow
def test_a_side_that_leaves_no_score_within_the_budget_leads():
    rows = people().assign(X=lambda t: t["X"] + 2 * t["A"])
    graphs = {"a": "A -> X; W; X, C -> Y", "b": "A -> X; A -> W; X, C -> Y", "c": "A -> X -> Y; C"}
    learned = pool_of(graphs, rows).learn(rows, max_rank_gap=0.002)
    line = by_side(learned.disputes(rows)).iloc[0]
    assert line.name == ("C", "Y", "none")
    assert np.isnan(line["decisions_changed"])
    assert "within the budget" in line["note"]


@pytest.mark.slow
def test_a_loaded_pool_remembers_how_it_was_learned(tmp_path):
    weights = np.where(people()["C"] > 0, 3.0, 1.0)
    options = {"read_protected": True, "values": [0, 1], "population_weight": weights}
    learned = learned_from(GRAPHS, **options)
    loaded = fp.load_pool(learned.save(tmp_path / "learned.fairpool"))
    assert (loaded.learning.read_protected, loaded.learning.values) == (True, {"A": [0, 1]})
    selected = loaded.contested(people(), population_weight=weights)["a"]
    assert selected.equals(
        top_quarter(learned_from({"a": GRAPHS["a"]}, **options).predict(people()))
    )
    for call in (loaded.contested, loaded.influence, loaded.disputes):
        with pytest.warns(fp.FairnessWarning, match="learned from other rows or weights"):
            call(people(400))


@pytest.mark.slow
def test_rows_that_the_pool_cannot_score_are_counted():
    rows = people()
    rows.loc[:99, "C"] = np.nan
    rows.loc[100:299, "X"] = np.nan
    line = pool_of(rows=rows).disputes(rows).iloc[0]
    assert "100 rows that this pool cannot score are left out" in line["note"]
    assert line["decisions_changed"] > 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train": people().drop(columns="X")}, "no column for 'X'"),
        ({"train": people()[:0]}, "has no rows"),
        ({"train": [1]}, "DataFrame"),
        ({"top": 0}, "top=0"),
        ({"label": "yes"}, "score is a number"),
        ({"n_relearned": -1}, "n_relearned"),
    ],
)
def test_bad_options_are_refused(pool, options, message):
    with pytest.raises(fp.FairPoolError, match=message):
        pool.disputes(**{"train": people()} | options)


def test_contested_people_are_those_whom_experts_alone_decide_differently(pool):
    new = people(400, seed=1).drop(columns="Y").set_axis(range(400, 0, -1))
    found = pool.contested(new)
    alone = {name: top_quarter(pool_of({name: GRAPHS[name]}).predict(new)) for name in GRAPHS}
    assert found[list(GRAPHS)].equals(pd.DataFrame(alone))
    assert found["contested"].equals(pd.DataFrame(alone).nunique(axis=1) > 1)
    assert found["contested"].mean() > 0.2
    assert not (pool.contested(new, higher_is_better=False)["a"] & found["a"]).any()
    with pytest.raises(fp.FairPoolError, match=r"With only 'c'.*no column for 'X'"):
        pool.contested(new.drop(columns="X"))


def test_an_expert_with_no_weight_or_no_feature_still_has_a_column():
    graphs = {"a": GRAPHS["a"], "all": f"A -> X, C, W; {SHARED}"}
    with pytest.warns(fp.FairnessWarning, match="No fair feature"):
        pool = pool_of(graphs, weights={"a": 0, "all": 1})
    with pytest.warns(fp.FairnessWarning, match=r"ties it selects 100%, not 25% \(for 'all'\)"):
        assert pool.contested(people())["a"].mean() == 0.25


@pytest.mark.slow
def test_influence_learns_again():
    graphs = {name: GRAPHS[name] for name in "ac"}
    learned = learned_from(graphs)
    new = people(300, seed=1).drop(columns="Y")
    line = learned.influence(new, fitted_on=people()).loc["a"]
    by_hand = (learned.predict(new) - learned_from({"c": GRAPHS["c"]}).predict(new)).abs()
    assert [line["mean_change"], line["max_change"]] == pytest.approx(
        [by_hand.mean(), by_hand.max()]
    )
    with pytest.raises(fp.FairPoolError, match="fitted_on="):
        learned.influence(new)


@pytest.mark.slow
def test_a_pool_that_learned_from_no_rows_needs_none(paper):
    learned = fp.FairPool(paper, target="Y", protected="Gnd").learn()
    gained = learned.influence(simulate(paper["bob"], 30)).loc["alice", "features_gained"]
    assert {"Dpt", "Mrk"} <= set(gained)


@pytest.mark.slow
def test_the_report_asks_questions_and_says_that_a_stake_is_no_evidence(pool, table, tmp_path):
    path = tmp_path / "report.html"
    names = {"A": "sex", "X": "<hours>"}
    page = fp.write_report(pool, people(200), path, disputes=table, names=names).read_text("utf-8")
    assert "<h3>Does sex affect &lt;hours&gt;?</h3>" in page
    assert page.count("<h3>Does ") == 3
    assert "A stake is no evidence" in page
    assert f"{table['decisions_changed'][0]:.1%}" in page
    assert "the rows link sex and &lt;hours&gt;" in page
    other = fp.write_report(pool, people(200), path, disputes=table, top=0.05).read_text("utf-8")
    assert "about another decision" in other
    assert "about another decision" not in page
    from_csv = pd.read_csv(io.StringIO(table.to_csv()))
    with pytest.raises(fp.FairPoolError, match="does not record which pool"):
        fp.write_report(pool, people(200), path, disputes=from_csv)
    with pytest.raises(fp.FairPoolError, match="another score"):
        fp.write_report(pool_of(exclude="W"), people(200), path, disputes=table)


def test_the_plot_has_the_tables_figures(table):
    figure = fp.plot_disputes(table, names={"X": "$x_$"}, figure=Figure())
    figure.savefig(io.BytesIO(), format="png")
    decisions = figure.axes[0]
    widths = [bar.get_width() for bar in decisions.patches]
    assert widths == pytest.approx(100 * table["decisions_changed"].fillna(0))
    assert [text.get_text() for text in decisions.texts].count("not measured") == 3
    assert decisions.get_yticklabels()[0].get_text() == "no link of A and $x_$"
    with pytest.raises(fp.FairPoolError, match=r"pool\.disputes"):
        fp.plot_disputes(people())


@pytest.mark.slow
def test_on_adult_the_effect_of_sex_on_marital_status_comes_first():
    train = adult_income.load_adult()[0].sample(5_000, random_state=0)
    experts = adult_income.fit_experts(train, protected=None)
    pool = fp.FairPool(experts, protected="sex", **adult_income.OPTIONS)
    learned = pool.learn(train, max_rank_gap=0.03, **adult_income.RULES)
    table = by_side(learned.disputes(train))
    first, second = table.iloc[0], table.iloc[1]
    assert (first.name, first["rows_say"]) == (("marital-status", "sex", "none"), "refuted")
    assert first["accuracy_change"] == pytest.approx(0.05, abs=0.02)
    assert first["decisions_changed"] > 2 * second["decisions_changed"]
    assert "decisions go by the probability of '>50K'" in first["note"]


@pytest.mark.slow
def test_a_budget_that_is_refused_on_fewer_rows_still_has_stakes(monkeypatch):
    def on_all_rows_only(state, experts, training, **options):
        if len(training.table) < len(people()):
            raise fp.FairPoolError("No predictor was found within the budget.")
        return remade(state, experts, training, **options)

    monkeypatch.setattr(outcomes, "remade", on_all_rows_only)
    learned = learned_from(GRAPHS)
    first = learned.disputes(people(), n_relearned=1).iloc[0]
    assert first[["accuracy_change", "decisions_noise"]].isna().all()
    assert "one run on all rows" in first["note"]
    pair = first["first"], first["second"]
    answer = {"remove": [pair, pair[::-1]]}
    if first["side"] != "none":
        answer = {"add": [(pair[0], first["side"], pair[1])]}
    settled = fp.FairPool(fp.settle(learned.experts, people(), **answer), **ROLES)
    again = settled.learn(people(), max_rank_gap=0.05)
    by_hand = top_quarter(again.predict(people())) != top_quarter(learned.predict(people()))
    assert first["decisions_changed"] == pytest.approx(by_hand.mean(), abs=0.005)
    assert by_hand.mean() > 0.02
