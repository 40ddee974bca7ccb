"""Illustrative worlds with a latent U. Each twin has the other value of A, and the same noise."""

import numpy as np
import pandas as pd
from scipy import stats

import dowhy_fairpool as fp


def chain(first, size=8000):
    """Return rows and twins of ``A -> M -> N`` with ``M <-> N``. M is of the given kind."""
    a, u, c, of_m, of_n, of_y = np.random.default_rng(0).normal(size=(6, size))

    def world(group):
        m = group + u + 0.5 * of_m
        m = {"number": m, "count": np.floor(np.exp(m / 2)), "flag": (m > 0.5) * 1}[first]
        n = m - u + 0.5 * of_n
        return pd.DataFrame({"A": group, "C": c, "M": m, "N": n, "Y": n + c + of_y})

    return world((a > 0) * 1), world((a <= 0) * 1)


def confounded_group(strength, kind, share=0.25, size=12_000):
    """Return rows and twins of ``A -> M``, whose noises have that correlation."""
    of_a, other, c, of_y = np.random.default_rng(0).normal(size=(4, size))
    of_m = strength * of_a + np.sqrt(1 - strength**2) * other

    def world(group):
        index = 0.7 * group + of_m
        grade = pd.Categorical.from_codes(np.digitize(index, [-0.5, 0.7]), [*"cba"], ordered=True)
        m = {"log-normal": np.exp(index), "flag": (index > 0.8) * 1, "grade": grade}[kind]
        return pd.DataFrame({"A": group, "C": c, "M": m, "Y": index + c + of_y})

    group = (of_a > stats.norm.isf(share)) * 1
    return world(group), world(1 - group)


def confounded_outcome(size=10_000):
    """Return rows in which the direct path is 0.5, and the noises of M and Y correlate by 0.744."""
    a, u, c, of_m, of_y = np.random.default_rng(0).normal(size=(5, size))
    rows = pd.DataFrame({"A": (a > 0) * 1, "C": c, "M": (a > 0) + u + 0.5 * of_m})
    return rows.assign(Y=rows.M + 0.5 * rows.A + c + 1.5 * u + of_y)


def shared_cause(size=8000):
    """Return rows of ``A <-> Z``, which both raise Y by 1."""
    u, of_a, of_z, of_y = np.random.default_rng(0).normal(size=(4, size))
    rows = pd.DataFrame({"A": (u + of_a > 0) * 1, "Z": u + 0.5 * of_z})
    return rows.assign(Y=rows.Z + rows.A + of_y)


def true_rank_gap(scores, twin_scores):
    ordered = np.sort(scores)

    def percentiles(values):
        places = [np.searchsorted(ordered, values, side) for side in ("left", "right")]
        return np.mean(places, axis=0) / len(ordered)

    return np.abs(percentiles(twin_scores) - percentiles(scores)).mean()


def rank_gap_of(column, model, rows, **options):
    """Return the audited rank gap of the score that is one column."""

    def score(table):
        cells = table[column]
        return cells.cat.codes if cells.dtype == "category" else cells

    audit = fp.audit_fairness(score, [model], rows, target="Y", protected="A", **options)
    return audit.summary["rank_gap"].item()
