"""Illustrative populations that know their own twins, with no help from the package."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.stats import rankdata

import dowhy_fairpool as fp


@dataclass(frozen=True)
class Population:
    graph: str
    #: Gives the other columns from the protected ones and a table of noise.
    columns: Callable
    #: By protected variable, the share of people who have a 1.
    shares: dict = field(default_factory=lambda: {"A": 0.5})
    #: Whether the default fit can follow it.
    is_sound: bool = True
    options: dict = field(default_factory=dict)

    def people(self, size, seed, setting=None):
        """Return some people or, with a protected setting, their twins."""
        generator = np.random.default_rng(seed)
        noise = pd.DataFrame(generator.normal(size=(size, 6)), columns=[*"cdemny"])
        noise["u"] = generator.random(size)
        drawn = {name: (generator.random(size) < p) * 1 for name, p in self.shares.items()}
        protected = pd.DataFrame(drawn).assign(**(setting or {}))
        return protected.assign(**self.columns(protected, noise))

    def pool(self, rows, trees=False, **options):
        expert = fp.from_graph(self.graph, rows, protected=list(self.shares) if trees else None)
        return fp.FairPool(
            [expert], target="Y", protected=list(self.shares), **self.options, **options
        )

    def weight(self, rows):
        return "w" if "w" in rows else None

    def true_gap(self, score, size=20_000, seed=10**6):
        """Return a score's rank gap on new people."""
        people = self.people(size, seed)
        weights = people["w"].to_numpy() if "w" in people else np.ones(size)
        own = np.asarray(score(people))
        changes = []
        for values in itertools.product([0, 1], repeat=len(self.shares)):
            twins = self.people(size, seed, dict(zip(self.shares, values, strict=True)))
            after = percentiles(np.asarray(score(twins)), own, weights)
            changes.append(np.abs(after - percentiles(own, own, weights)))
        return np.average(np.max(changes, axis=0), weights=weights)

    def r_squared(self, score, size=20_000, seed=10**6):
        people = self.people(size, seed)
        weights = people.get("w")
        squares = (people["Y"] - np.average(people["Y"], weights=weights)) ** 2
        errors = (people["Y"] - score(people)) ** 2
        return 1 - np.average(errors, weights=weights) / np.average(squares, weights=weights)


def percentiles(scores, among, weights):
    order = np.argsort(among)
    reached = np.r_[0, np.cumsum(weights[order])] / weights.sum()
    ends = (
        np.searchsorted(among[order].round(10), scores.round(10), side)
        for side in ("left", "right")
    )
    return sum(reached[end] for end in ends) / 2


def rank_correlation(first, second):
    return np.corrcoef(rankdata(first), rankdata(second))[0, 1]


def linear(p, e):
    m, n = p.A + 0.5 * e.c + e.m, 0.8 * p.A + e.n
    return {"C": e.c, "M": m, "N": n, "Y": m + 0.5 * e.c - 0.3 * n + e.y}


def with_missing_cells(p, e):
    columns = linear(p, e)
    return columns | {"N": columns["N"].mask(e.u < 0.25)}


def slope(p, e):
    m = 0.1 * p.A + (1 + 0.18 * p.A) * e.c + e.m
    return {"C": e.c, "M": m, "Y": m + e.y}


def jobs(p, e):
    job = (50 * e.u).astype(int)
    m, n = p.A * np.linspace(-0.37, 1.37, 50)[job] + e.m, 0.8 * p.A + e.n
    return {"C": e.c, "Job": "job " + job.astype(str), "M": m, "N": n, "Y": m + 0.5 * e.c + e.y}


def survey(p, e):
    """S is 5% of people and 70% of rows."""
    sampled = e.u < 0.7
    m = p.A * np.where(sampled, 0.1, 1.5) + e.m
    weight = np.where(sampled, 0.05 / 0.7, 0.95 / 0.3)
    return {"C": e.c, "S": sampled * 1, "M": m, "Y": m + e.c + e.y, "w": weight}


def two_protected(p, e):
    m, n = p.A + 0.5 * p.B + 0.5 * e.c + e.m, 0.8 * p.A + 0.6 * p.B + e.n
    return {"C": e.c, "M": m, "N": n, "Y": m + 0.5 * e.c - 0.3 * n + e.y}


def three_way(p, e):
    m, n = p.A * (0.5 + np.sign(e.c * e.d)) + e.m, 0.8 * p.A + e.n
    return {"C": e.c, "D": e.d, "M": m, "N": n, "Y": m + 0.5 * (e.c + e.d) + e.y}


def corner(p, e):
    m, n = p.A * (0.5 + 2.5 * ((e.c > 0) & (e.d > 0) & (e.e > 0))) + e.m, 0.8 * p.A + e.n
    return {"C": e.c, "D": e.d, "E": e.e, "M": m, "N": n, "Y": m + 0.5 * e.c + e.y}


LINEAR = "A, C -> M; A -> N; M, C, N -> Y"
INTEGRATING = {"missing": "integrate"}
POPULATIONS = {
    "linear": Population(LINEAR, linear),
    "group of 10%": Population(LINEAR, linear, {"A": 0.1}),
    "slope in 10%": Population("A, C -> M; M, C -> Y", slope, {"A": 0.1}),
    # A few hundred training rows may lack a job.
    "50 jobs": Population("A, Job -> M; A -> N; M, C, N -> Y", jobs, options=INTEGRATING),
    "missing cells": Population(LINEAR, with_missing_cells, options=INTEGRATING),
    "survey": Population("A, S -> M; M, C -> Y", survey),
    "two protected": Population(f"{LINEAR}; B -> M, N", two_protected, {"A": 0.5, "B": 0.3}),
    "three-way": Population("A, C, D -> M; A -> N; M, C, D, N -> Y", three_way, is_sound=False),
    "corner": Population("A, C, D, E -> M; A -> N; M, C, N -> Y", corner, is_sound=False),
}
