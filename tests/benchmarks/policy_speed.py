"""Tracing and comparing on Adult, in CPU time on one thread, against the boosted tree's fit.

Run ``python tests/benchmarks/policy_speed.py``. The targets are at most 20 times the tree's fit,
with a Monte Carlo error under 0.002.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

sys.path[:0] = [str(Path(__file__).parents[2] / folder) for folder in ("", "examples")]

import pandas as pd
from dowhy import gcm
from sklearn.ensemble import HistGradientBoostingClassifier
from threadpoolctl import threadpool_limits

import dowhy_fairpool as fp
from tests.benchmarks.real_data_speed import adult_pool, report, timed

GROUPS = {"group": "Female", "reference": "Male", "label": ">50K"}
AS_A_MAN = {"sex": "Male"}
POLICIES = {
    "equal pay": fp.Policy(treat_as={"income": AS_A_MAN}),
    "equal hours": fp.Policy(treat_as={"hours-per-week": AS_A_MAN}),
    "equal jobs": fp.Policy(treat_as={"occupation": AS_A_MAN, "workclass": AS_A_MAN}),
    "at most 40 hours": fp.Policy(change={"hours-per-week": lambda hours: min(hours, 40)}),
    "more education": fp.Policy(
        change={"education-num": lambda level: min(level + 1, 16)}, where={"sex": "Female"}
    ),
}


def tree_fit(pool, train):
    columns = sorted(set(pool.structure.variables.index) - {"income"})
    X = train[columns].astype({n: "category" for n in columns if train[n].dtype.kind == "O"})
    tree = HistGradientBoostingClassifier(early_stopping=False)
    return timed(partial(tree.fit, X, train["income"]), 5)


def main():
    pool, train, _ = adult_pool()
    fit = tree_fit(pool, train)
    trace = partial(fp.trace_disparity, pool, **GROUPS)
    compare = partial(fp.compare_policies, pool, POLICIES, **GROUPS)
    report("trace the disparity", timed(trace), fit, "the tree's fit")
    print(f"    largest Monte Carlo error {pd.DataFrame(trace().attrs['error']).max().max():.4f}")
    report("compare five policies", timed(compare), fit, "the tree's fit")
    print(f"    largest Monte Carlo error {compare()['error'].max():.4f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FairnessWarning)
    gcm.config.disable_progress_bars()
    with threadpool_limits(1):
        main()
