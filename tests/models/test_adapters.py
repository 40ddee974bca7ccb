"""`from_graph` and `from_pgmpy`, and stock gcm on every adapter's model."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from dowhy import gcm
from pgmpy.factors.discrete import TabularCPD
from pgmpy.inference import VariableElimination
from pgmpy.models import (
    DiscreteBayesianNetwork,
    DiscreteMarkovNetwork,
    LinearGaussianBayesianNetwork,
)
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression

import dowhy_fairpool as fp
import four_kinds
import phd_admissions

from ..expected_warnings import RESCALED_CPD, expects
from ..illustrative import equations, hiring, simulate, table
from ..networks import network

GRAPH = "sex -> hours, degree; hours, degree, city -> pay, hired"


def unconstrained(model, rows, target):
    return fp.predict_unconstrained([model], rows, target=target).to_numpy()


@pytest.mark.parametrize(
    ("build", "cause", "value", "target"),
    [
        (lambda: fp.from_equations(phd_admissions.ALICE), "Gnd", 1, "Y"),
        (lambda: fp.from_equations(four_kinds.EQUATIONS), "Sex", "F", "Hired"),
        (lambda: fp.from_graph(GRAPH, hiring()), "sex", "F", "pay"),
        (lambda: fp.from_graph(GRAPH, hiring()), "sex", "F", "hired"),
        (lambda: fp.from_pgmpy(network("asia")), "smoke", "yes", "dysp"),
        (lambda: fp.from_pgmpy(network("ecoli70")), "cspG", 2.0, "lacY"),
    ],
)
def test_stock_gcm_accepts_the_models(build, cause, value, target):
    model = pickle.loads(pickle.dumps(build()))
    people, held = simulate(model, 200), {cause: lambda _: value}
    assert (gcm.interventional_samples(model, held, num_samples_to_draw=5)[cause] == value).all()
    assert (gcm.counterfactual_samples(model, held, observed_data=people)[cause] == value).all()
    unchanged = gcm.counterfactual_samples(model, {}, observed_data=people)
    pd.testing.assert_frame_equal(unchanged[people.columns], people, check_dtype=False)
    strengths = gcm.arrow_strength(
        model, target, num_samples_conditional=100, max_num_runs=20, n_jobs=1
    )
    assert set(strengths) == set(model.graph.in_edges(target))
    assert max(strengths.values()) > 0


def test_the_default_fit_bends_and_extends_in_a_line():
    generator = np.random.default_rng(0)
    x = generator.uniform(-3, 3, 3000)
    chance = 1 / (1 + np.exp(2 - x**2))
    data = table(
        x=x, y=x**2 + generator.normal(0, 0.3, 3000), z=generator.random(3000) < chance, w=2 * x
    )
    model, rows = fp.from_graph("x -> y, z, w", data), table(x=[-2.0, 0.0, 2.0])
    np.testing.assert_allclose(unconstrained(model, rows, "y")[:, 0], [4, 0, 4], atol=0.1)
    np.testing.assert_allclose(unconstrained(model, rows, "z")[:, 1], [0.88, 0.12, 0.88], atol=0.06)
    with pytest.warns(fp.FairnessWarning, match="far outside the data"):
        assert unconstrained(model, table(x=[100.0]), "w").item() == pytest.approx(200, abs=0.01)


def test_kinds_of_columns():
    data = table(
        a=[0, 1] * 30, b=[True, False, False] * 20, c=[1, 2, 3, 3] * 15, d=np.arange(60) * 3e9
    )
    drawn = simulate(fp.from_graph("d -> a, b, c", data, categorical=["c"]), 500)
    assert (set(drawn["a"]), drawn["b"].dtype, set(drawn["c"])) == ({0, 1}, bool, {1, 2, 3})
    assert set(drawn["d"]) <= set(data["d"])
    assert simulate(fp.from_graph("d -> a", data, categorical={"a": False}), 50)["a"].nunique() > 2


def test_gaps_are_skipped_node_by_node():
    data = hiring().assign(unused=np.nan)
    gappy = data.assign(pay=data["pay"].mask(data.index % 2 == 0))
    model = fp.from_graph(GRAPH, gappy)
    for target, same in (("hours", data), ("pay", data[1::2])):
        expected = unconstrained(fp.from_graph(GRAPH, same), data[:9], target)
        np.testing.assert_allclose(unconstrained(model, data[:9], target), expected)


def test_latents_are_projected_out_with_every_path():
    graph = "sex -> u -> v -> hours; v -> pay; u [latent]; v [latent]"
    assert set(fp.from_graph(graph, hiring()).graph.edges) == {("sex", "hours"), ("sex", "pay")}
    with pytest.warns(fp.FairnessWarning, match="confounds hours, pay"):
        fp.from_graph(f"{graph}; hours -> pay", hiring())


def test_own_mechanisms_are_copied_and_seeded():
    data, graph = hiring(300), nx.DiGraph(fp.read_graph(GRAPH))
    given = {
        "pay": RandomForestRegressor(5),
        "hired": RandomForestClassifier(5),
        "degree": gcm.ClassifierFCM(gcm.ml.create_logistic_regression_classifier()),
        "hours": gcm.AdditiveNoiseModel(gcm.ml.create_linear_regressor()),
        "city": gcm.EmpiricalDistribution(),
    }
    first, second = (fp.from_graph(graph, data, mechanisms=given) for _ in range(2))
    assert simulate(first, 100).equals(simulate(second, 100))
    assert set(simulate(first, 100)["degree"]) == {0, 1}
    assert not hasattr(given["pay"], "estimators_")
    assert given["city"].data is None
    assert not any(attributes for _, attributes in graph.nodes(data=True))
    by_sex = data.groupby("sex")["hours"].mean()
    np.testing.assert_allclose(
        unconstrained(first, table(sex=["F", "M"]), "hours")[:, 0], by_sex, atol=0.01
    )


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_dowhys_search_keeps_a_binary_column_binary(monkeypatch):
    monkeypatch.setattr(gcm.config, "default_n_jobs", 1)
    data = table(x=np.linspace(0, 1, 80), y=np.arange(80) % 8 < np.arange(80) // 10).astype(
        {"y": int}
    )
    model = fp.from_graph("x -> y", data, mechanisms="auto")
    assert set(simulate(model, 200)["y"]) == {0, 1}
    low, high = unconstrained(model, table(x=[0.1, 0.9]), "y")[:, 1]
    assert low < 0.4 < 0.6 < high


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda d: d.rename(columns={"hours": "huors"}),
            {},
            "no column for 'hours'.*Did you mean 'huors'",
        ),
        (lambda d: d.assign(hours=np.inf), {}, "Row 0: Variable 'hours'.*infinite"),
        (lambda d: d.assign(hours=np.nan), {}, "'hours'.*empty"),
        (lambda d: d.assign(hours=["?", *d["hours"][1:]]), {}, "looks numeric, but '\\?'"),
        (lambda d: d.assign(hours="1,5"), {}, "decimal point"),
        (lambda d: d.assign(hours=pd.Timestamp(0)), {}, "real numbers or labels"),
        (lambda d: d, {"categorical": ["cty"]}, "Did you mean 'city'"),
        (lambda d: d, {"categorical": {"city": ["Lyon", "Oslo"]}}, "'São Paulo' is not known"),
        (lambda d: d, {"mechanisms": {"hired": LinearRegression()}}, "'hired'.*categorical"),
        (lambda d: d, {"mechanisms": "best"}, "cannot be its mechanism"),
    ],
)
def test_from_graph_refusals(change, options, message):
    with pytest.raises(fp.FairPoolError, match=message):
        fp.from_graph(GRAPH, change(hiring(60)), **options)


def test_labels_that_differ_in_case_are_merged_aloud_or_kept_on_request():
    data = table(g=["AA", "Aa", "AA", " AA"], y=[1.0, 2.0, 3.0, 4.0])
    with pytest.warns(fp.FairnessWarning, match="read as one label"):
        assert set(simulate(fp.from_graph("g -> y", data), 50)["g"]) == {"AA"}
    model = fp.from_graph("g -> y", data, categorical={"g": ["AA", "Aa"]})
    assert set(simulate(model, 50)["g"]) == {"AA", "Aa"}
    with pytest.raises(fp.FairPoolError, match="'aa' is not known"):
        unconstrained(model, table(g=["aa"]), "y")


def exact_under(net, held, target):
    """pgmpy's exact inference, with each held node's table replaced by a certain state."""
    cut = DiscreteBayesianNetwork([edge for edge in net.edges if edge[1] not in held])
    cut.add_nodes_from(net)
    for cpd in net.cpds:
        if cpd.variable in held:
            states = cpd.state_names[cpd.variable]
            column = [[float(state == held[cpd.variable])] for state in states]
            cpd = TabularCPD(cpd.variable, len(states), column, state_names={cpd.variable: states})
        cut.add_cpds(cpd)
    factor = VariableElimination(cut).query([target], show_progress=False)
    return pd.Series(factor.values, factor.state_names[target]).sort_index()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["asia", "child", "insurance", "alarm"])
def test_discrete_networks_match_exact_inference(name):
    net, generator = network(name), np.random.default_rng(0)
    model = fp.from_pgmpy(net)
    deep = sorted(node for node in net if len(nx.ancestors(net, node)) >= 3)
    for trial in range(8):
        target = str(generator.choice(deep))
        causes = generator.choice(sorted(nx.ancestors(net, target)), 2, replace=False)
        held = {str(cause): str(generator.choice(net.states[cause])) for cause in causes}
        exact = exact_under(net, held, target)
        ours = fp.predict_unconstrained([model], pd.DataFrame([held]), target=target)["expert_0"]
        np.testing.assert_allclose(ours.iloc[0][exact.index], exact, atol=0.01)
        if not trial:
            np.random.seed(0)
            do = {cause: lambda _, state=state: state for cause, state in held.items()}
            stock = gcm.interventional_samples(model, do, num_samples_to_draw=40_000)[target]
            np.testing.assert_allclose(
                [(stock == state).mean() for state in exact.index], exact, atol=0.01
            )


def test_a_gaussian_network_matches_the_closed_form():
    net = network("ecoli70")
    names = list(net)
    slopes = pd.DataFrame(0.0, names, names)
    for cpd in net.cpds:
        slopes.loc[cpd.variable, cpd.evidence] = cpd.beta[1:]
    effects = np.linalg.inv(np.eye(len(names)) - slopes.to_numpy())
    mean = effects @ [net.get_cpds(name).beta[0] for name in names]
    sd = np.sqrt(effects**2 @ [net.get_cpds(name).std ** 2 for name in names])
    drawn = simulate(fp.from_pgmpy(net), 40_000)[names]
    assert (np.abs(drawn.mean() - mean) < 4 * sd / 200).all()
    assert (np.abs(drawn.std() - sd) < 4 * sd / 200 / np.sqrt(2)).all()


def coin_network(states, chances, **options):
    net = DiscreteBayesianNetwork([("X", "Y")], **options)
    net.add_node("A")
    names = {"X": states, "Y": states}
    net.add_cpds(
        TabularCPD("A", 2, [[0.5], [0.5]]),
        TabularCPD("X", 2, [[0.5], [0.5]], state_names=names),
        TabularCPD("Y", 2, chances, ["X"], [2], state_names=names),
    )
    return net


def test_states_are_matched_by_label_in_any_order_and_type():
    experts = {
        "ints": fp.from_pgmpy(coin_network([0, 1], [[0.9, 0.3], [0.1, 0.7]])),
        "text": fp.from_pgmpy(coin_network(["1", "0"], [[0.7, 0.1], [0.3, 0.9]])),
        "floats": fp.from_pgmpy(coin_network([1.0, 0.0], [[0.7, 0.1], [0.3, 0.9]])),
        "equations": equations(
            "A = bernoulli(0.5); X = bernoulli(0.5); Y = bernoulli(0.1 + 0.6 * X)"
        ),
    }
    pool = fp.FairPool(experts, target="Y", protected="A")
    np.testing.assert_allclose(
        pool.predict_experts(table(X=[1, "0"])), [[0.3, 0.7] * 4, [0.9, 0.1] * 4]
    )


@expects(RESCALED_CPD)
def test_latent_marks_carry_over_and_short_columns_are_rescaled():
    model = fp.from_pgmpy(coin_network([0, 1], [[0.5, 0], [0.495, 0.995]], latents={"X"}))
    assert model.graph.nodes["X"]["observed"] == "no"
    assert unconstrained(model, table(X=[1]), "Y").tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: DiscreteMarkovNetwork([("a", "b")]), "DiscreteMarkovNetwork cannot be converted"),
        (lambda: nx.DiGraph(["ab"]), "from_graph"),
        (lambda: LinearGaussianBayesianNetwork([("a", "b")]), "'a' has no CPD"),
        (lambda: coin_network([0, 1], [[0.5, 0.5], [0.2, 0.5]]), "'Y'.*sum to 1"),
    ],
)
def test_from_pgmpy_refusals(build, message):
    with pytest.raises(fp.FairPoolError, match=message):
        fp.from_pgmpy(build())
