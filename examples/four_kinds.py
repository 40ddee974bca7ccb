"""Pool four kinds of expert: equations, a pgmpy network, a DAGitty drawing, and a gcm model.

The hiring models and the data are illustrative.
"""

import networkx as nx
import numpy as np
import pandas as pd
from dowhy import gcm
from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DiscreteBayesianNetwork

import dowhy_fairpool as fp

EQUATIONS = """
Sex    = categorical({"F": 0.5, "M": 0.5})
Degree = categorical({"none": 0.6, "master": 0.4})
Hours  = 36 + (4 if Sex == "M" else 0) + normal(0, 5)
Hired  = "yes" if 0.1 * Hours + 1.5 * (Degree == "master") + logistic() > 4.5 else "no"
"""

DRAWING = """dag {
    Sex [exposure]
    Hired [outcome]
    Sex -> Hours
    Hired <- { Hours Degree }
}"""


def network():
    """Return a Bayesian network, with its own order and spelling of states."""
    states = {"Sex": ["M", "F"], "Degree": ["Master", "None"], "Hired": ["Yes", "No"]}
    model = DiscreteBayesianNetwork([("Sex", "Hired"), ("Degree", "Hired")])
    hired = [[0.75, 0.4, 0.6, 0.3], [0.25, 0.6, 0.4, 0.7]]
    model.add_cpds(
        TabularCPD("Sex", 2, [[0.5], [0.5]], state_names=states),
        TabularCPD("Degree", 2, [[0.4], [0.6]], state_names=states),
        TabularCPD("Hired", 2, hired, ["Sex", "Degree"], [2, 2], state_names=states),
    )
    return model


def stock_model(data):
    """Return a model built and fitted with DoWhy alone."""
    graph = nx.DiGraph(
        [("Sex", "Hours"), ("Degree", "Hours"), ("Hours", "Hired"), ("Degree", "Hired")]
    )
    model = gcm.StructuralCausalModel(graph)
    model.set_causal_mechanism("Sex", gcm.EmpiricalDistribution())
    model.set_causal_mechanism("Degree", gcm.EmpiricalDistribution())
    model.set_causal_mechanism("Hours", gcm.AdditiveNoiseModel(gcm.ml.create_linear_regressor()))
    classifier = gcm.ml.create_logistic_regression_classifier()
    model.set_causal_mechanism("Hired", gcm.ClassifierFCM(classifier))
    gcm.fit(model, data)
    return model


def build_pool():
    """Return the pool of all four."""
    gcm.config.disable_progress_bars()
    np.random.seed(0)
    equations = fp.from_equations(EQUATIONS)
    data = gcm.draw_samples(equations, 3000)
    experts = {
        "equations": equations,
        "network": fp.from_pgmpy(network()),
        "drawing": fp.from_graph(DRAWING, data),
        "gcm": stock_model(data),
    }
    return fp.FairPool(experts, target="Hired", protected="Sex")


def main():
    """Score two applicants."""
    pool = build_pool()
    applicants = pd.DataFrame({"Degree": ["none", "master"]})
    print(pool.structure.variables[["status", "reason"]].to_string(), end="\n\n")
    print(pool.predict_experts(applicants).round(3), end="\n\n")
    print(applicants.fairpool.score(pool).round(3))


if __name__ == "__main__":
    main()
