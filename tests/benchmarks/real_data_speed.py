"""Speed on real data, in CPU time on one thread, against the boosted tree that a user would fit.

Run ``python tests/benchmarks/real_data_speed.py``, or name some cases: adult german gaps memory
scaling. The german case needs FAIRPOOL_DATA.
"""

import gc
import sys
import time
import tracemalloc
import warnings
from functools import cache, partial
from pathlib import Path

sys.path[:0] = [str(Path(__file__).parents[2] / folder) for folder in ("", "examples")]

import numpy as np
import pandas as pd
from dowhy import gcm
from sklearn.ensemble import HistGradientBoostingClassifier
from threadpoolctl import threadpool_limits

import adult_income
import dowhy_fairpool as fp
from tests import real_data

ROLES = {"protected": "sex", "n_jobs": 1, **adult_income.OPTIONS}


def timed(job, repeats=3):
    """Return the least CPU time of some runs."""
    times = []
    for _ in range(repeats):
        gc.collect()
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


def report(what, seconds, against, words):
    print(
        f"{what:48} {seconds:8.3f} s {seconds / against:7.1f} x {words} ({against:.3f} s)",
        flush=True,
    )


@cache
def adult_pool():
    train, test = adult_income.load_adult()
    return fp.FairPool(adult_income.fit_experts(train), **ROLES), train, test


@cache
def adult_learned():
    pool, train, _ = adult_pool()
    return pool.learn(train, max_rank_gap=0.03)


def resampled(rows, size):
    """Return rows drawn with replacement, with age and hours moved a little, so that few repeat."""
    generator = np.random.default_rng(0)
    drawn = rows.sample(size, replace=True, random_state=0).reset_index(drop=True)
    age, hours = (
        drawn[name] + generator.integers(-2, 3, size) for name in ("age", "hours-per-week")
    )
    return drawn.assign(age=age.clip(17, 90), **{"hours-per-week": hours.clip(1, 99)})


def adult():
    pool, train, test = adult_pool()
    columns = sorted(set(pool.structure.variables.index) - {"income"})
    X = train[columns].astype(
        {name: "category" for name in columns if train[name].dtype.kind == "O"}
    )
    tree = HistGradientBoostingClassifier(early_stopping=False)
    fit = timed(partial(tree.fit, X, train["income"]), 5)
    known = test[test["native-country"].isin(train["native-country"])]
    scoring = timed(partial(tree.predict_proba, known[columns].astype(X.dtypes)), 10)
    report(
        "fit the four Adult experts",
        timed(partial(adult_income.fit_experts, train), 2),
        fit,
        "the tree's fit",
    )
    report(
        "score the test set, dropping",
        timed(partial(pool.predict_proba, test)),
        scoring,
        "the tree's scoring",
    )
    report(
        "learn within a rank gap of 0.03",
        timed(partial(pool.learn, train, max_rank_gap=0.03), 2),
        fit,
        "the tree's fit",
    )
    report(
        "score the test set, learned",
        timed(partial(adult_learned().predict_proba, test), 10),
        scoring,
        "the tree's scoring",
    )
    adjusting = fp.FairPool(pool.experts, descendants="adjust", **ROLES)
    report(
        "score the test set, adjusting",
        timed(partial(adjusting.predict_proba, test)),
        scoring,
        "the tree's scoring",
    )


def german():
    experts, _, _, test = real_data.fitted("german")
    both, age = (
        timed(
            partial(
                fp.FairPool(
                    experts, target="credit", protected=names, descendants="adjust", n_jobs=1
                ).audit,
                test,
            ),
            1,
        )
        for names in (["sex", "age"], ["age"])
    )
    report("audit German credit, adjusting, sex and age", both, age, "age alone")


def gaps():
    generator, names = np.random.default_rng(0), [f"x{i}" for i in range(30)]
    data = pd.DataFrame(generator.normal(size=(3000, 30)), columns=names)
    data["A"] = generator.integers(0, 2, 3000)
    score = data.sum(axis=1) / 3 + generator.logistic(size=3000)
    full = data[names][:1000]
    gappy = full.mask(generator.random(full.shape) < 0.1)
    for kind, outcome in (("labels", score > 0), ("a number", score)):
        model = fp.from_graph(f"A, {', '.join(names)} -> Y", data.assign(Y=outcome))
        pool = fp.FairPool([model], target="Y", protected="A", missing="integrate", n_jobs=1)
        seconds, whole = timed(partial(pool.predict, gappy)), timed(partial(pool.predict, full), 10)
        report(
            f"1,000 rows, a tenth of 30 features empty; {kind}", seconds, whole, "the full table"
        )


def memory():
    learned, rows = adult_learned(), resampled(adult_pool()[1], 600_000)
    tracemalloc.start()
    start = time.process_time()
    audit = learned.audit(rows)
    peak = (
        tracemalloc.get_traced_memory()[1]
        - audit.gaps.memory_usage().sum()
        - audit.rank_gaps.memory_usage().sum()
    )
    tracemalloc.stop()
    print(
        f"audit 600,000 Adult rows: {peak / 1e6:.0f} MB beyond input and gaps; "
        f"{time.process_time() - start:.0f} s while traced"
    )


def scaling():
    pool, train, _ = adult_pool()
    jobs = {
        "fitting": adult_income.fit_experts,
        "learning": partial(pool.learn, max_rank_gap=0.03),
        "auditing": adult_learned().audit,
    }
    for what, job in jobs.items():
        few, many = (timed(partial(job, resampled(train, size)), 1) for size in (12_000, 120_000))
        report(f"{what}, 120,000 rows", many, few, "12,000 rows")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FairnessWarning)
    gcm.config.disable_progress_bars()
    cases = {case.__name__: case for case in (adult, german, gaps, memory, scaling)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or cases:
            cases[name]()
