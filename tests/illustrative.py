"""Illustrative models that several test modules share."""

import networkx as nx
import numpy as np
import pandas as pd
from dowhy import gcm
from dowhy.gcm.causal_mechanisms import ConditionalStochasticModel
from dowhy.gcm.causal_models import PARENTS_DURING_FIT

import dowhy_fairpool as fp


def equations(text):
    """Read equations with semicolons between them."""
    return fp.from_equations("\n".join(text.split(";")))


def pool_of(*texts, **options):
    experts = {name: equations(text) for name, text in zip("abcdef", texts, strict=False)}
    return fp.FairPool(experts, **{"target": "Y", "protected": "A"} | options)


def table(**columns):
    return pd.DataFrame(columns)


def simulate(model, size, seed=0):
    np.random.seed(seed)
    return gcm.draw_samples(model, size)


def by_hand(edges, **mechanisms):
    model = gcm.StructuralCausalModel(nx.DiGraph(edges))
    for node, mechanism in mechanisms.items():
        model.set_causal_mechanism(node, mechanism)
        model.graph.nodes[node][PARENTS_DURING_FIT] = sorted(model.graph.pred[node])
    return model


class SampledSum(ConditionalStochasticModel):
    """The parents' sum plus noise, which can only be sampled."""

    def fit(self, X, Y):
        pass

    def draw_samples(self, parent_samples):
        return parent_samples.sum(axis=1) + self.noise(len(parent_samples))

    def noise(self, size):
        return np.random.normal(size=size)

    def clone(self):
        return self


def hiring(size=1500, seed=0):
    generator = np.random.default_rng(seed)
    sex = generator.choice(["F", "M"], size)
    city = generator.choice(["Lyon", "Oslo", "São Paulo"], size)
    age = generator.integers(20, 60, size)
    degree = generator.integers(0, 2, size)
    hours = 35 + 5 * (sex == "M") + 0.1 * age + generator.normal(0, 3, size)
    pay = 0.5 * hours + 3 * degree + 2 * (city == "Oslo") + 0.1 * age + generator.normal(size=size)
    hired = np.where(pay + generator.logistic(size=size) > 27, "yes", "no")
    return table(sex=sex, city=city, age=age, degree=degree, hours=hours, pay=pay, hired=hired)


def hiring_graphs(target):
    common = f"hours, degree, city, age -> {target}"
    return {"one": f"sex, age -> hours; {common}", "two": f"sex -> hours, {target}; {common}"}


def hiring_pool(target="pay", data=None, **options):
    data = hiring() if data is None else data
    experts = {name: fp.from_graph(graph, data) for name, graph in hiring_graphs(target).items()}
    return fp.FairPool(
        experts, **{"target": target, "protected": "sex", "n_samples": 2000} | options
    )


_TERMS = (
    "{c} * {p}",
    "{c} * {p} * {q}",
    "tanh({p} + {q})",
    "({p} if {q} > 0.3 else {c})",
    "{p} / (2 + abs({q}))",
    "{p} * uniform(0, 1)",
    "max({p}, {c})",
)
_NOISES = ("normal(0, 1)", "uniform(-1, 1)", "bernoulli(0.3)", "poisson(2)", "0")


def random_equations(seed, labels=False):
    """Return a model over A, V0 to V4 and Y, with a random graph and random forms."""
    generator = np.random.default_rng(seed)
    lines, names = ["A = bernoulli(0.4)"], ["A"]
    for name in [*(f"V{i}" for i in range(5)), "Y"]:
        parents = [p for p in names if generator.random() < (0.8 if name == "Y" else 0.3)]
        terms = [
            generator.choice(_TERMS).format(
                c=round(generator.uniform(-1, 1), 2), p=parent, q=generator.choice(parents)
            )
            for parent in parents
        ]
        body = " + ".join([*terms, generator.choice(_NOISES), "0.0"])
        lines.append(
            f"{name} = bernoulli(sigmoid({body}))" if labels and name == "Y" else f"{name} = {body}"
        )
        names.append(name)
    return "\n".join(lines)


LINEAR = (
    "A = bernoulli(0.5); Z = normal(0, 1); X = 2 * A + Z + normal(0, 1); "
    "W = 3 * X - A + normal(0, 1); Y = W + Z + normal(0, 1)"
)


def audit(predictor, text, data=None, **options):
    return fp.audit_fairness(
        predictor, {"a": equations(text)}, data, **{"target": "Y", "protected": "A"} | options
    )


def mean_gap(*arguments, **options):
    return audit(*arguments, **options).summary["mean_gap"].item()


def x_itself(people):
    return people["X"]
