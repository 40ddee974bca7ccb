"""What a pool promises about rows, tables and the caller's objects."""

import pickle
import random
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from dowhy import gcm
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import dowhy_fairpool as fp
from dowhy_fairpool.opinion.sampling import engine, program, table_opinions
from dowhy_fairpool.runtime import progress

from ..expected_warnings import NO_FAIR_FEATURE, SHARED_CAUSE, expects
from ..illustrative import (
    SampledSum,
    by_hand,
    equations,
    hiring,
    hiring_pool,
    pool_of,
    random_equations,
    simulate,
    table,
)


def summary(pool, rows):
    dist = pool.predict_distribution(rows)
    if pool.classes_:
        return np.column_stack(
            [dist.probabilities(), dist.standard_error(), dist.sample(3) == pool.classes_[0]]
        )
    return np.column_stack([dist.mean(), dist.std(), dist.interval(0.8), dist.sample(2)])


@pytest.mark.slow
@expects(NO_FAIR_FEATURE, SHARED_CAUSE)
@given(st.integers(0, 10**6), st.booleans())
def test_a_result_depends_on_the_rows_fair_features_alone(seed, labels):
    texts = [random_equations(seed + offset, labels) for offset in (0, 1)]
    options = {"n_samples": 100, "missing": "integrate", "rule": "union"}
    pool, generator = pool_of(*texts, **options, n_jobs=1), np.random.default_rng(seed)
    rows = simulate(pool.experts["a"], 6)
    rows = rows.mask(generator.random(rows.shape) < 0.2)
    expected = summary(pool, rows)

    order = generator.integers(0, 6, 12)
    others = dict.fromkeys(set(rows) - set(pool.structure.fair_features), "anything")
    np.random.seed(seed)
    shuffled = summary(pool, rows.iloc[order].assign(**others))
    np.testing.assert_allclose(shuffled, expected[order], rtol=1e-12, atol=1e-12)
    assert len(np.unique(shuffled[order == order[0]], axis=0)) == 1

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table_opinions, "_MAX_BLOCK_ROWS", 4)
        patch.setattr(table_opinions, "_CHUNK_SIZE", 1)
        patch.setattr(engine, "_TASK_SIZE", 1)
        patch.setattr(program, "_CHUNK", 1)
        chunked = summary(pool_of(*texts, **options, n_jobs=2), rows)
    np.testing.assert_allclose(chunked, expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("target", ["pay", "hired"])
@pytest.mark.parametrize("descendants", ["drop", "adjust"])
@pytest.mark.parametrize("pooling", ["linear", "logarithmic"])
def test_fitted_pools_score_a_row_alone_as_in_company(target, descendants, pooling):
    pool, rows = hiring_pool(target, descendants=descendants, pooling=pooling), hiring(6, seed=1)
    alone = np.vstack([summary(pool, rows[i : i + 1]) for i in range(6)])
    np.testing.assert_allclose(alone, summary(pool, rows), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("engine_name", ["auto", "gcm"])
def test_the_callers_objects_and_random_state_are_left_alone(engine_name):
    data = hiring(160)
    np.random.seed(1)
    random.seed(1)
    before = pickle.dumps((data, np.random.get_state(), random.getstate()))
    model = fp.from_graph(
        "sex -> hours -> pay <- age",
        data,
        mechanisms={"age": gcm.BayesianGaussianMixtureDistribution()},
    )
    stored = pickle.dumps(model)
    pool = fp.FairPool([model], target="pay", protected="sex", engine=engine_name, n_samples=50)
    summary(pool, data[:3])
    pool.audit(data[:5])
    pool.audit(n_people=5)
    pool.calibrate(data[:9], max_gap=0.1)
    assert pickle.dumps((data, np.random.get_state(), random.getstate())) == before
    assert simulate(model, 20).equals(simulate(pickle.loads(stored), 20))
    assert not any(
        "causal_mechanism" in marks for _, marks in pool.structure.graph.nodes(data=True)
    )


def test_a_pool_and_its_distribution_do_not_follow_later_edits():
    data = hiring(200)
    model = fp.from_graph("sex, age -> pay", data)
    pool, rows = fp.FairPool([model], target="pay", protected="sex"), data[:3].copy()
    dist = pool.predict_distribution(rows)
    expected = dist.quantile(0.5)
    gcm.fit(model, data.assign(pay=0.0))
    pool.structure.fair_features.clear()
    pool.structure.graph.clear()
    rows.loc[:, "age"] = 0
    assert dist.quantile(0.5).equals(expected)
    assert pool.predict_distribution(data[:3]).quantile(0.5).equals(expected)
    with pytest.raises(AttributeError, match="immutable"):
        pool.n_samples = 5


@pytest.mark.slow
def test_a_pickled_pool_scores_the_same_in_a_fresh_process():
    pools, rows = [hiring_pool("hired"), hiring_pool(descendants="adjust")], hiring(5, seed=2)
    pools.append(pools[0].calibrate(hiring(100), max_gap=0.01))
    script = (
        "import pickle, sys; pools, rows = pickle.load(sys.stdin.buffer); "
        "pickle.dump([rows.fairpool.score(pool) for pool in pools], sys.stdout.buffer)"
    )
    expected = [rows.fairpool.score(pool) for pool in pools]
    done = subprocess.run(
        [sys.executable, "-c", script],
        input=pickle.dumps((pools, rows)),
        capture_output=True,
        check=True,
    )
    for fresh, ours in zip(pickle.loads(done.stdout), expected, strict=True):
        pd.testing.assert_frame_equal(fresh, ours, check_exact=True)


def test_unconstrained_never_reads_the_target_or_its_effects():
    model = equations("A = bernoulli(0.5); Y = 2 * A + 1; D = Y + 1")
    assert fp.predict_unconstrained([model], table(A=[1], Y="?", D="?"), target="Y").iloc[0, 0] == 3


@pytest.mark.parametrize(
    ("enabled", "quiet_for", "shown"), [(True, 0, True), (False, 0, False), (True, 1e6, False)]
)
def test_progress_bars_are_for_long_jobs_and_obey_gcm(
    monkeypatch, capsys, enabled, quiet_for, shown
):
    pool = hiring_pool()
    monkeypatch.setattr(gcm.config, "show_progress_bars", enabled)
    monkeypatch.setattr(progress, "QUIET_SECONDS", quiet_for)
    fp.from_graph("sex -> pay", hiring(50))
    pool.predict(hiring(3))
    pool.audit(hiring(3))
    printed = capsys.readouterr()
    assert [word in printed.err for word in ("Fitting", "Scoring", "Auditing")] == [shown] * 3
    assert not printed.out


def test_an_interrupt_leaves_the_remaining_tasks_undone(monkeypatch):
    pool = pool_of("A = normal(0, 1); X = normal(0, 1); Y = tanh(X + A)", n_jobs=2)
    calls = []

    def interrupted(self, inputs, n_rows, bounds):
        calls.append(n_rows)
        raise KeyboardInterrupt

    monkeypatch.setattr(engine.ArrayEngine, "means", interrupted)
    with pytest.raises(KeyboardInterrupt):
        pool.predict(table(X=np.arange(100_000.0)))
    assert 0 < sum(calls) < 10_000


@pytest.mark.slow
def test_memory_does_not_grow_with_rows_times_draws():
    wide = " + ".join(f"tanh(X + {i} * A)" for i in range(100))
    pool = pool_of(f"A = normal(0, 1); X = normal(0, 1); Y = tanh({wide})", n_jobs=1)
    tracemalloc.start()
    pool.predict(table(X=np.arange(200.0)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6


class RoundsByPosition(gcm.PredictionModel):
    """Errs in the last bits by position, as a matrix product may."""

    def predict(self, X):
        return X.sum(axis=1, keepdims=True) * (1 + 1e-15 * np.arange(len(X))[:, None])


def test_equal_rows_get_equal_bits_across_blocks(monkeypatch):
    monkeypatch.setattr(table_opinions, "_MAX_BLOCK_ROWS", 7)
    coin = gcm.ScipyDistribution(scipy.stats.bernoulli, p=0.5)
    model = by_hand(
        ["XY", "YA"], X=coin, Y=gcm.AdditiveNoiseModel(RoundsByPosition(), coin), A=SampledSum()
    )
    rows = table(X=np.random.default_rng(0).choice([1.0] * 9 + [2.0, 3.0, 4.0], 100))
    scores = fp.FairPool([model], target="Y", protected="A").predict(rows)
    assert (scores.groupby(rows["X"]).nunique() == 1).all()
    np.testing.assert_allclose(scores, rows["X"] + 0.5)


def test_fitting_leaves_the_number_of_blas_threads_as_it_was():
    def threads():
        return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}

    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["X", "Y"])
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as workers:
        before = threads()
        list(workers.map(lambda _: fp.from_graph("X -> Y", data), range(8)))
        assert threads() == before
