"""Illustrative worlds to learn in, one for each kind of target."""

from functools import cache

import pandas as pd

import dowhy_fairpool as fp

from ..illustrative import equations, simulate

START = "A = bernoulli(0.5); C = normal(0, 1); X = 1.5 * A + normal(0, 1); W = normal(0, 1) - A; "


TARGETS = {
    "number": "Y = X + W + C + normal(0, 1)",
    "count": "Y = poisson(exp((X + W + C) / 3))",
    "two labels": "Y = bernoulli(sigmoid(X + W + C))",
    "3 labels": "latent S = X + W + C + logistic(); Y = 'a' if S < -1 else 'b' if S < 1 else 'c'",
}


@cache
def world(kind):
    model = equations(START + TARGETS[kind])
    rows = simulate(model, 9000).drop(columns="S", errors="ignore")
    return (
        fp.FairPool(
            [fp.from_graph("A -> X, W; X, W, C -> Y", rows[:3000])], target="Y", protected="A"
        ),
        model,
        rows[:3000],
        rows[3000:],
    )


def error(pool, rows):
    if pool.classes_:
        return (
            ((pool.predict_proba(rows) - pd.get_dummies(rows["Y"]).to_numpy()) ** 2)
            .sum(axis=1)
            .mean()
        )
    return ((pool.predict(rows) - rows["Y"]) ** 2).mean()
