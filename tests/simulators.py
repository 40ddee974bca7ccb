"""Illustrative mediators X of A and C, as functions of a person's rank, so twins are known."""

import numpy as np
import pandas as pd
from scipy import stats

normal = stats.norm.ppf


def sometimes(chance, rank):
    amount = np.exp(2 + normal(np.clip((rank - 1 + chance) / chance, 1e-9, 1)) / 2)
    return np.where(rank > 1 - chance, amount, 0)


def heaped(hours):
    return np.where(np.abs(hours - 40) < 4, 40, hours)


#: Additive noise on a line gets these wrong.
MISFITS = {
    "spread": lambda a, c, u: a + (1 + a) * normal(u),
    "interaction": lambda a, c, u: 2 * a * c + normal(u),
    "count": lambda a, c, u: stats.poisson.ppf(u, 0.5 + 1.5 * a),
    "mostly zero": lambda a, c, u: sometimes(0.1 + 0.1 * a, u),
    "skew": lambda a, c, u: np.exp(0.5 * a + 0.5 * c + 0.7 * normal(u)),
    "shape": lambda a, c, u: c + np.where(a, stats.expon.ppf(u) - 1, normal(u)),
    "rating": lambda a, c, u: np.clip(np.round(3 + 0.8 * a + 0.5 * c + normal(u)), 1, 5),
    "floor": lambda a, c, u: np.maximum(0, a + c + normal(u)),
    "heap": lambda a, c, u: heaped(36 + 5 * a + 2 * c + 8 * normal(u)),
    "money": lambda a, c, u: np.round(np.exp(8 + 0.3 * a + 0.2 * c + 0.6 * normal(u))),
    "bent interaction": lambda a, c, u: a * np.sin(2 * c) + 0.5 * normal(u),
}
KINDS = MISFITS | {
    "shift": lambda a, c, u: 2 * a + normal(u),
    "heavy tails": lambda a, c, u: 0.5 * a + (1 + 0.5 * a) * stats.t.ppf(u, 3),
    "spread by both": lambda a, c, u: (1 + a * c**2 / 2) * normal(u),
    "share": lambda a, c, u: stats.beta.ppf(u, 1 + a, 2),
    "two modes": lambda a, c, u: np.where(u > 0.7 - 0.4 * a, 5, 0) + normal(u) / 2,
    "overdispersed": lambda a, c, u: stats.nbinom.ppf(
        u, 1, 1 / (1 + np.exp(0.7 + 0.6 * a + c / 2))
    ),
}
GRAPH = "A, C -> X; X, C -> Y"
ROLES = {"target": "Y", "protected": "A"}


def people_and_twins(kind, size, seed=0):
    generator = np.random.default_rng(seed)
    a, c, rank = generator.integers(0, 2, size), generator.normal(size=size), generator.random(size)
    people = pd.DataFrame({"A": a, "C": c, "X": KINDS[kind](a, c, rank)})
    twins = people.assign(A=1 - a, X=KINDS[kind](1 - a, c, rank))
    return people.assign(Y=people["X"] + c + generator.normal(size=size)), twins
