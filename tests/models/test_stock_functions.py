"""Each stock gcm function on each kind of model that this package returns."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from dowhy import gcm
from pgmpy.factors.continuous import LinearGaussianCPD
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork, LinearGaussianBayesianNetwork

import dowhy_fairpool as fp

from ..illustrative import equations, simulate, table

TARGETS = {
    "number": "A + X + normal(0, 1)",
    "0/1": "bernoulli(0.2 + 0.5 * X + 0.1 * A)",
    "text": "'yes' if bernoulli(0.2 + 0.5 * X + 0.1 * A) else 'no'",
}
SOURCES = ["equations", "graph", "pgmpy", "to_gcm"]


def network(kind):
    if kind == "number":
        net = LinearGaussianBayesianNetwork([("A", "Y"), ("X", "Y")])
        net.add_cpds(
            *(LinearGaussianCPD(n, [0], 1) for n in "AX"),
            LinearGaussianCPD("Y", [0, 1, 1], 1, ["A", "X"]),
        )
        return net
    states = {"A": [0, 1], "X": [0, 1], "Y": [0, 1] if kind == "0/1" else ["no", "yes"]}
    net, chances = DiscreteBayesianNetwork([("A", "Y"), ("X", "Y")]), np.array([0.2, 0.7, 0.3, 0.8])
    net.add_cpds(
        *(TabularCPD(n, 2, [[0.5], [0.5]]) for n in "AX"),
        TabularCPD("Y", 2, [1 - chances, chances], ["A", "X"], [2, 2], states),
    )
    return net


def build(source, kind):
    model = equations(f"A = bernoulli(0.5); X = bernoulli(0.5); Y = {TARGETS[kind]}")
    if source == "to_gcm":
        return fp.FairPool([model], target="Y", protected="A", n_samples=200).to_gcm()
    if source == "graph":
        return fp.from_graph(model.graph, simulate(model, 4000))
    return model if source == "equations" else fp.from_pgmpy(network(kind))


def effect_of_x(model):
    one, zero = ({"X": lambda _, value=value: value} for value in (1, 0))
    return gcm.average_causal_effect(model, "Y", one, zero, num_samples_to_draw=4000)


def independent(*_):
    return 1.0


SET_X = {"X": lambda _: 1}
FEW = {"num_samples_randomization": 5, "num_samples_baseline": 10}
FUNCTIONS = {
    "draw_samples": lambda m, d: gcm.draw_samples(m, 5),
    "interventional_samples": lambda m, d: gcm.interventional_samples(m, SET_X, d),
    "counterfactual_samples": lambda m, d: gcm.counterfactual_samples(m, SET_X, d),
    "average_causal_effect": lambda m, d: effect_of_x(m),
    "arrow_strength": lambda m, d: gcm.arrow_strength(
        m, "Y", num_samples_conditional=20, max_num_runs=3, n_jobs=1
    ),
    "intrinsic_causal_influence": lambda m, d: gcm.intrinsic_causal_influence(
        m, "Y", "exact", num_training_samples=50, **FEW
    ),
    "parent_relevance": lambda m, d: gcm.parent_relevance(m, "Y", **FEW),
    "anomaly_scores": lambda m, d: gcm.anomaly_scores(m, d[:2], 50, 50),
    "attribute_anomalies": lambda m, d: gcm.attribute_anomalies(
        m, "Y", d[:1], num_distribution_samples=50
    ),
    "refute_invertible_model": lambda m, d: gcm.refute_invertible_model(m, d, independent),
    "evaluate_causal_model": lambda m, d: gcm.evaluate_causal_model(
        m, d, evaluate_invertibility_assumptions=False, evaluate_causal_structure=False
    ),
    "distribution_change": lambda m, d: gcm.distribution_change(
        m,
        d,
        d,
        "Y",
        num_samples=50,
        independence_test=independent,
        conditional_independence_test=independent,
    ),
    "fit": gcm.fit,
}


def outcome(function, model, rows):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            function(model, rows)
        except ValueError as error:
            if "could not convert string to float" not in str(error):
                raise
            return "not on text"
    return "no refit" if any(w.category is fp.FairnessWarning for w in caught) else "yes"


@pytest.mark.slow
def test_the_docs_table_says_what_works(monkeypatch):
    monkeypatch.setattr(gcm.config, "default_n_jobs", 1)
    models = {source: [build(source, kind) for kind in TARGETS] for source in SOURCES}
    page = (Path(__file__).parents[2] / "docs" / "tutorial-own-models.md").read_text("utf-8")
    for name, function in FUNCTIONS.items():
        found = [
            {outcome(function, m, simulate(m, 60)) for m in models[source]} for source in SOURCES
        ]
        cells = [", ".join(sorted(each - {"yes"})) or "yes" for each in found]
        line = next(line for line in page.splitlines() if re.match(rf"\| .*`{name}`.* \|", line))
        limit, _, excepted = line.split("|")[2].strip().partition(", except ")
        said = ["yes" if limit == "none" or source in excepted else limit for source in SOURCES]
        assert cells == said, name


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("kind", TARGETS)
def test_average_effects(source, kind):
    np.random.seed(0)
    assert effect_of_x(build(source, kind)) == pytest.approx(
        1 if kind == "number" else 0.5, abs=0.08
    )


def test_an_effect_on_the_labels_minus_one_and_zero():
    data = simulate(build("equations", "0/1"), 4000).eval("Y = Y - 1")
    assert effect_of_x(fp.from_graph("A, X -> Y", data, categorical=["Y"])) == pytest.approx(
        0.5, abs=0.06
    )


@pytest.mark.parametrize("source", ["equations", "pgmpy", "to_gcm"])
def test_fitting_a_given_model_warns_once(source):
    model = build(source, "number")
    with pytest.warns(fp.FairnessWarning, match="fitting leaves them") as caught:
        gcm.fit(model, simulate(model, 20))
    assert len(caught) == 1


def test_an_anomaly_in_the_pooled_model_is_traced_to_its_source():
    model, row = build("to_gcm", "number"), table(X=[1], Y=30.0)
    assert gcm.counterfactual_samples(model, {"X": lambda _: 0}, row)["Y"].item() == pytest.approx(
        29
    )
    scores = gcm.attribute_anomalies(
        model,
        "Y",
        row,
        num_distribution_samples=300,
        shapley_config=gcm.shapley.ShapleyConfig(n_jobs=1),
    )
    assert scores["Y"] > 5 * abs(scores["X"])
