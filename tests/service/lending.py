"""An illustrative lender, and the rules that an earlier version saved."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import dowhy_fairpool as fp


def applicants(size, seed=0):
    generator = np.random.default_rng(seed)
    rows = pd.DataFrame({"sex": generator.choice(["F", "M"], size)})
    rows["income"] = generator.lognormal(10.5 + 0.2 * (rows.sex == "M"), 0.4)
    rows["debt"] = generator.uniform(0, 60, size)
    rows["home"] = generator.choice(["owns", "rents", "other"], size, p=[0.45, 0.45, 0.1])
    rows["gains"] = generator.lognormal(8, 1, size) * (generator.random(size) < 0.15)
    merit = 2 * np.log(rows.income / 40_000) - rows.debt / 20 + (rows.home == "owns")
    merit += rows.gains > 0
    rows["loan"] = np.where(merit + generator.logistic(size=size) > -1, "repaid", "defaulted")
    return rows.assign(income=rows.income.mask(generator.random(size) < 0.05))


REFERENCE = applicants(1000, seed=1)


@cache
def lending_pool(missing="integrate"):
    expert = fp.from_graph("sex -> income; income, debt, gains, home -> loan", applicants(2000))
    return fp.FairPool([expert], target="loan", protected="sex", missing=missing)


@cache
def scorecard():
    return lending_pool().learn(applicants(2000), max_rank_gap=0.06, additive=True, label="repaid")


def released_rule(name):
    """Return a rule of format 3, and some rows for it."""
    folder = Path(__file__).parents[1] / "released" / "rules_3"
    rows = json.loads((folder / "expected.json").read_text())[name]["rows"]
    return fp.load_rule(folder / f"{name}.fairpool"), pd.DataFrame(rows)
