"""Speed, scaling, memory and error, against a loop of stock ``gcm.interventional_samples``.

Run ``python tests/benchmarks/speed.py``, or name some cases: paper nonadditive adult step1
scaling memory.
"""

import gc
import os
import platform
import random
import sys
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

sys.path[:0] = [str(Path(__file__).parents[2] / folder) for folder in ("", "examples")]

import networkx as nx
import numpy as np
import pandas as pd
from dowhy import gcm

import adult_income
import dowhy_fairpool as fp
import phd_admissions
from tests.networks import bif_graph

N_SAMPLES = 10_000
NONADDITIVE = """
Gnd = bernoulli(0.5)
Mrk = normal(0, 1)
Cvr = normal(0, 1)
Job = {gnd} * Gnd + normal(0, 1)
Y = sigmoid({mrk} * Mrk + Cvr * Job)
"""
COEFFICIENTS = {"alice": {"gnd": 1.0, "mrk": 0.8}, "bob": {"gnd": 0.5, "mrk": 1.2}}


def timed(job, repeats=3):
    """Return the least time of some runs, and the result."""
    times = []
    for _ in range(repeats):
        gc.collect()
        start = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - start)
    return min(times), result


def baseline(pool, rows):
    """Return stock gcm's seconds a row, and its pooled means or last label's probabilities."""
    experts, features = pool.experts, pool.structure.fair_features

    def loop():
        means = []
        for _, row in rows.iterrows():
            for model in experts.values():
                held = {name: lambda _, v=row[name]: v for name in features if name in model.graph}
                drawn = gcm.interventional_samples(model, held, num_samples_to_draw=N_SAMPLES)
                target = drawn[pool.target]
                means.append((target == pool.classes_[-1] if pool.classes_ else target).mean())
        return np.reshape(means, (len(rows), -1)).mean(axis=1)

    seconds, means = timed(loop, repeats=2)
    return seconds / len(rows), means


def report(what, figure, target="", met=None):
    verdict = "" if met is None else "met" if met else "MISSED"
    print(f"{what:62} {figure:>24}  {target:>10} {verdict}", flush=True)


def report_speed(what, seconds, n_rows, stock_seconds, least):
    ratio = stock_seconds * n_rows / seconds
    report(
        f"{what}: {seconds:.2f} s; stock {stock_seconds * 1e3:.0f} ms a row",
        f"{ratio:,.0f}x",
        f">= {least:,}",
        ratio >= least,
    )


def report_error(ours, stock, exact):
    ours, stock = (
        np.sqrt(np.mean((x - exact[: len(x)]) ** 2)) for x in (ours[: len(exact)], stock)
    )
    report(
        "  RMS error against the exact answer; stock gcm's",
        f"{ours:.1e}; {stock:.1e}",
        "<= stock",
        ours <= stock,
    )


def paper_pool(copies=1):
    experts = {f"{n}{i}": m for i in range(copies) for n, m in phd_admissions.experts().items()}
    return fp.FairPool(experts, target="Y", protected="Gnd", order="pooling-removal")


def nonadditive_pool(copies=1):
    experts = {
        f"{name}{i}": fp.from_equations(NONADDITIVE.format(**c))
        for i in range(copies)
        for name, c in COEFFICIENTS.items()
    }
    return fp.FairPool(experts, target="Y", protected="Gnd")


def stock_pool():
    data = people(500).assign(Gnd=[0, 1] * 250, Y=lambda d: np.where(d["Mrk"] > 0.5, "in", "out"))
    classifier = gcm.ClassifierFCM(gcm.ml.create_logistic_regression_classifier())
    model = fp.from_graph("Gnd, Mrk, Cvr -> Y", data, mechanisms={"Y": classifier})
    return fp.FairPool([model], target="Y", protected="Gnd")


def people(n_rows):
    return pd.DataFrame(np.random.default_rng(0).random((n_rows, 3)), columns=["Dpt", "Mrk", "Cvr"])


def paper():
    pool, rows = paper_pool(), people(1_000_000)
    stock_seconds, stock = baseline(pool, rows[:30])
    seconds, means = timed(lambda: pool.predict(rows).to_numpy())
    report_speed("paper, 1,000,000 rows", seconds, len(rows), stock_seconds, 10_000)
    report_error(means, stock, rows.sum(axis=1).to_numpy() + (1.53 + 0.91) / 2)
    seconds, _ = timed(lambda: rows.fairpool.score(pool), repeats=1)
    report("  the same with 90% intervals", f"{seconds:.1f} s")


def by_hand(rows):
    """The non-additive pool in plain NumPy: shared noise, cache-sized chunks, in place."""
    generator, means = np.random.default_rng(0), np.zeros(len(rows))
    mrk, cvr = rows[["Mrk"]].to_numpy(), rows[["Cvr"]].to_numpy()
    for c in COEFFICIENTS.values():
        job = c["gnd"] * (generator.random(N_SAMPLES) < 0.5) + generator.normal(size=N_SAMPLES)
        for start in range(0, len(rows), 5):
            part = slice(start, start + 5)
            value = -cvr[part] * job
            value -= c["mrk"] * mrk[part]
            np.exp(value, out=value)
            value += 1
            means[part] += np.reciprocal(value, out=value).mean(axis=1) / len(COEFFICIENTS)
    return means


def by_quadrature(rows):
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    mrk, cvr = rows[["Mrk"]].to_numpy(), rows[["Cvr"]].to_numpy()
    cases = [(c["mrk"], c["gnd"] * gnd) for c in COEFFICIENTS.values() for gnd in (0, 1)]
    values = [1 / (1 + np.exp(-slope * mrk - cvr * (shift + nodes))) for slope, shift in cases]
    return np.mean(values, axis=0) @ weights / weights.sum()


def nonadditive():
    pool, rows = nonadditive_pool(), people(20_000)
    stock_seconds, stock = baseline(pool, rows[:30])
    seconds, means = timed(lambda: pool.predict(rows).to_numpy())
    report_speed("non-additive, 20,000 rows", seconds, len(rows), stock_seconds, 300)
    hand, _ = timed(partial(by_hand, rows))
    report(
        f"  time over NumPy by hand, on one thread ({hand:.2f} s)",
        f"{seconds / hand:.2f}",
        "<= 1.5",
        seconds <= 1.5 * hand,
    )
    single = fp.FairPool(pool.experts, **pool.settings | {"n_jobs": 1})
    seconds, _ = timed(partial(single.predict, rows))
    report("  with n_jobs=1, over stock", f"{stock_seconds * len(rows) / seconds:,.0f}x")
    report(
        "  with n_jobs=1, time over NumPy by hand",
        f"{seconds / hand:.2f}",
        "<= 1.5",
        seconds <= 1.5 * hand,
    )
    report_error(means, stock, by_quadrature(rows))


def adult():
    train, test = adult_income.load_adult()
    pool = fp.FairPool(adult_income.fit_experts(train), protected="sex", **adult_income.OPTIONS)
    stock_seconds, _ = baseline(pool, test[:8])
    seconds, _ = timed(partial(pool.predict_proba, test), repeats=2)
    report_speed(f"Adult, {len(test):,} rows", seconds, len(test), stock_seconds, 30)
    error = pool.predict_distribution(test[:200]).standard_error().mean()
    report("  mean standard error (there is no exact answer)", f"{error:.1e}")


def step1():
    link, chance = bif_graph("link"), random.Random(0)
    graphs = []
    for _ in range(50):
        graph, order = link.copy(), list(nx.lexicographical_topological_sort(link))
        graph.remove_edges_from(chance.sample(list(graph.edges), 55))
        pairs = (sorted(chance.sample(range(len(order)), 2)) for _ in range(55))
        graph.add_edges_from((order[first], order[second]) for first, second in pairs)
        graphs.append(graph)
    target = max(sorted(link), key=lambda node: len(nx.ancestors(link, node)))
    protected = min(node for node in nx.ancestors(link, target) if not link.in_degree(node))
    copying, _ = timed(lambda: [graph.copy() for graph in graphs], repeats=5)
    for order in ("removal-pooling", "pooling-removal"):
        job = partial(fp.pool_graphs, graphs, target=target, protected=protected, order=order)
        seconds, _ = timed(job, repeats=5)
        ratio = seconds / copying
        report(
            f"step 1 on 50 links, {order}: {seconds:.2f} s, over copying",
            f"{ratio:.1f}",
            "<= 5",
            ratio <= 5,
        )


def scaling():
    for name, build, n_rows in (
        ("paper", paper_pool, 500_000),
        ("non-additive", nonadditive_pool, 4_000),
    ):
        once, _ = timed(partial(build().predict, people(n_rows)))
        for what, pool, rows in (("rows", build(), 10 * n_rows), ("experts", build(10), n_rows)):
            seconds, _ = timed(partial(pool.predict, people(rows)))
            report(
                f"{name}, {n_rows:,} rows: ten times the {what}",
                f"{seconds / once:.1f}",
                "<= 12",
                seconds <= 12 * once,
            )


def memory():
    def quantiles(pool, rows):
        return pool.predict_distribution(rows).interval(0.9)

    for what, job, pool, n_rows in (
        ("paper, means", fp.FairPool.predict, paper_pool(), 50_000_000),
        ("a stock gcm classifier, labels", fp.FairPool.predict, stock_pool(), 10_000_000),
        ("paper, quantiles", quantiles, paper_pool(), 3_000_000),
        ("non-additive, means", fp.FairPool.predict, nonadditive_pool(), 200_000),
        ("non-additive, quantiles", quantiles, nonadditive_pool(), 20_000),
    ):
        rows = people(n_rows)
        tracemalloc.start()
        result = job(pool, rows)
        output, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert len(result) == n_rows
        extra = (peak - output) / 1e6
        report(f"peak memory, {what}, {n_rows:,} rows", f"{extra:.0f} MB", "<= 500", extra <= 500)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FairnessWarning)
    gcm.config.disable_progress_bars()
    np.random.seed(0)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    cases = {case.__name__: case for case in (paper, nonadditive, adult, step1, scaling, memory)}
    for name in sys.argv[1:] or cases:
        cases[name]()
