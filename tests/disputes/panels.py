"""An illustrative panel of three. Only the first dispute, on whether A affects X, matters."""

import numpy as np
import pandas as pd

import dowhy_fairpool as fp

SHARED = "X, C, W -> Y"
GRAPHS = {"a": f"A -> X; {SHARED}", "b": f"A -> X; C -> W; {SHARED}", "c": f"A -> Y; {SHARED}"}
ROLES = {"target": "Y", "protected": "A"}


def people(size=2_000, seed=0):
    generator = np.random.default_rng(seed)
    a = generator.integers(0, 2, size)
    c, w, e, noise = generator.normal(size=(4, size))
    x = a + e
    return pd.DataFrame({"A": a, "C": c, "W": w, "X": x, "Y": 2 * x + c + 0.5 * w + noise})


def fitted(graphs=GRAPHS, rows=None, **options):
    rows = people() if rows is None else rows
    return {name: fp.from_graph(graph, rows, **options) for name, graph in graphs.items()}


def pool_of(graphs=GRAPHS, rows=None, **options):
    return fp.FairPool(fitted(graphs, rows), n_samples=500, **ROLES, **options)


def by_side(table):
    return table.set_index(["first", "second", "side"])


def top_quarter(scores):
    return scores.rank(ascending=False) <= len(scores) / 4
