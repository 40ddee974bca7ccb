"""What each fast path earns: a job's CPU time without it, over that with it.

Run ``python tests/benchmarks/fast_paths.py``. A path that earns less than a factor of two goes.
"""

import warnings
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
import real_data_speed as real
import speed
from dowhy import gcm
from threadpoolctl import threadpool_limits

import dowhy_fairpool as fp
from dowhy_fairpool.models.thresholds import FITTING


class Forgetful(dict):
    def get(self, key):
        return None


def anew(pool, **options):
    """Return an equal pool that has made no plan yet."""
    return fp.FairPool(pool.experts, **pool.settings | {"n_jobs": 1} | options)


def fit_on_many_labels():
    generator, size = np.random.default_rng(), 30_000
    place, job = generator.integers(0, 400, size), generator.integers(0, 50, size)
    x, noise = generator.normal(size=(2, size))
    y = x * generator.normal(size=50)[job] + generator.normal(size=400)[place] + noise
    rows = pd.DataFrame({"place": place, "job": job, "X": x, "Y": y})
    return fp.from_graph("place, job, X -> Y", rows, categorical=["place", "job"])


def fit_possible_graphs(rows):
    """Fit every graph of an equivalence class. They differ in a few variables' parents."""
    names = [f"x{i}" for i in range(8)]
    text = f"A -> x0; {' -- '.join(names[1:])}; {', '.join(names)} -> Y"
    rows = rows.sample(frac=1)
    return [fp.from_graph(each, rows) for each in fp.possible_graphs(text, protected="A").values()]


def cases():
    """Yield each path's name, a job that it serves, and the patch that turns it off."""
    pool, _, test = real.adult_pool()
    paper, applicants = speed.paper_pool(), speed.people(20_000)
    yield (
        "means pass through sums and products",
        lambda: anew(paper).predict(applicants),
        ("opinion.sampling.expectation._distribute", lambda *_: []),
    )
    yield (
        "quantiles of shared noise",
        lambda: anew(paper).predict_distribution(applicants[:3000]).interval(0.9),
        ("opinion.sampling.expectation.Expectation.shared_noise", None),
    )
    yield (
        "tables of a discrete background",
        lambda: anew(pool).predict_proba(test[:1500]),
        ("opinion.sampling.engine.can_tabulate", lambda _: False),
    )
    rows, wide = real.table_of_numbers(3000, 30)
    holed = rows[:300].mask(np.random.default_rng(0).random((300, rows.shape[1])) < 0.1)
    yield (
        "one plan for missing cells",
        lambda: anew(wide, missing="integrate").predict(holed),
        ("opinion.sampling.sampler.Sampler._missing_cells_engine", lambda *_: None),
    )
    yield (
        "an audit remembers costly means",
        lambda: anew(pool).audit(test[:1000]),
        ("opinion.sampling.sampler._COSTLY_BELOW", 0),
    )
    yield (
        "explaining a learned score by its terms",
        partial(real.adult_learned().explain, test[:100], label=">50K"),
        ("scores.learning.score.LearnedScore.follows_its_sum", False),
    )
    yield (
        "sparse cross products",
        fit_on_many_labels,
        ("models.regression.solver._FEW_PRODUCTS", np.inf),
    )
    rows, narrow = real.table_of_numbers(5000, 8)
    yield (
        "experts share equal fits",
        partial(fit_possible_graphs, rows),
        ("models.select._FITS", Forgetful()),
    )
    yield (
        "a trace adds its variants in one product",
        real.trace_of_mediators(120),
        ("policies.variants._MANY_ADDENDS", np.inf),
    )
    yield (
        "refits keep their terms",
        partial(fp.trace_disparity, narrow, group=0, reference=1, fitted_on=rows),
        ("models.refitting.FITTING", replace(FITTING, rows_to_keep_terms=10**9)),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FairnessWarning)
    gcm.config.disable_progress_bars()
    with threadpool_limits(1):
        for name, job, (target, value) in cases():
            quick = real.timed(job, 2)
            with patch(f"dowhy_fairpool.{target}", value):
                slow = real.timed(job, 1)
            print(f"{name:44} {quick:7.3f} s {slow / quick:6.1f} x", flush=True)
