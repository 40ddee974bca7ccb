"""Run any number of the sweep's seeds, as in ``python -m tests.sweep --first 0 --count 200``.

It fails if a seed has a fault, if too many large tables are unfair in silence, if intervals hold
too seldom or too often, if true graphs are too often refuted, or if advice too often fails.
"""

import argparse
import os
from functools import partial
from multiprocessing import get_context

import numpy as np

from . import tolerances
from .tolerances import LARGE_TABLE, MOST_SILENT


def run_quietly(seed, part):
    """Run a seed in a worker, which imports the package only once its threads are limited."""
    import matplotlib
    from dowhy import gcm

    from .trial import run_seed

    matplotlib.use("Agg")
    gcm.config.disable_progress_bars()
    return run_seed(seed, part)


def summary(results):
    """Return the lines to print, and whether the sweep passed."""
    faulty = [each.seed for each in results if each.faults]
    refused = sum(each.was_refused for each in results)
    lines = [f"{len(results)} seeds, {len(faulty)} with a fault {faulty or ''}"]
    is_sound = not faulty
    for n_rows in sorted({n_rows for each in results for n_rows in each.covered}):
        shares = [np.mean(each.covered[n_rows]) for each in results if n_rows in each.covered]
        line, holds = _coverage(shares, n_rows)
        lines.append(line)
        is_sound &= holds
    if followed := [passes for each in results for passes in each.followed]:
        share, least = np.mean(followed), tolerances.LEAST_ADVICE_THAT_PASSES
        lines.append(
            f"{share:.1%} of {len(followed):,} people who follow a plan pass; {least:.0%} must"
        )
        is_sound &= share >= least
    if results[0].part:
        return lines, is_sound
    lines.append(f"{refused} had a budget that no simple score meets refused, and a larger one met")
    large = [each for each in results if each.n_rows >= LARGE_TABLE]
    small = [each for each in results if each.n_rows < LARGE_TABLE]
    for name, some in ((f"under {LARGE_TABLE:,}", small), (f"{LARGE_TABLE:,} or more", large)):
        far = sum(each.is_far_over for each in some)
        silent = sum(each.is_silently_unfair for each in some)
        lines.append(
            f"{len(some)} have {name} rows: the true gap is far over the stated one in {far}, "
            f"and no warning names the cause in {silent} ({silent / max(len(some), 1):.1%})"
        )
    changed = [x.changed_in_disguise for x in results if not np.isnan(x.changed_in_disguise)]
    if changed:
        median, ninth_decile = np.quantile(changed, [0.5, 0.9])
        lines.append(
            f"{len(changed)} were learned within their budget again in disguise, which changed "
            f"{median:.1%} of decisions in the median, and {ninth_decile:.1%} at the ninth decile"
        )
    n_silent = sum(each.is_silently_unfair for each in large)
    refuted = [each.seed for each in results if each.refuted]
    lines.append(f"new rows refute the true graph in {len(refuted)} {refuted or ''}")
    is_seldom_refuted = len(refuted) <= tolerances.MOST_REFUTED * len(results)
    is_seldom_silent = n_silent <= MOST_SILENT * len(large)
    return lines, is_sound and is_seldom_silent and is_seldom_refuted


def _coverage(shares, n_rows):
    """Return a line on how often intervals held in some tables, and whether that passes."""
    coverage = np.mean(shares)
    line = f"{coverage:.1%} of intervals held in {len(shares)} tables of {n_rows:,} rows"
    least, most = tolerances.LEAST_COVERAGE, tolerances.MOST_COVERAGE
    if len(shares) >= tolerances.TABLES_TO_JUDGE_COVERAGE:
        return f"{line}; {least:.0%} to {most:.0%} must", least <= coverage <= most
    least -= tolerances.ERRORS_OF_FEW_TABLES * np.sqrt(0.9 * 0.1 / len(shares))
    too_few = "too few to show more than a gross fault; use --part disparities --count 300"
    return f"{line}, which are {too_few}", least <= coverage


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.sweep", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200, help="how many seeds")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="how many processes")
    parser.add_argument(
        "--part",
        choices=[
            "hidden-causes",
            "disparities",
            "people",
            "fits",
            "disputes",
            "limits",
            "recourse",
        ],
        help="run only this side problem",
    )
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)

    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    results = []
    with get_context("spawn").Pool(min(arguments.jobs, len(seeds))) as workers:
        for result in workers.imap_unordered(partial(run_quietly, part=arguments.part), seeds):
            results.append(result)
            if result.faults or (result.is_silently_unfair and result.n_rows >= LARGE_TABLE):
                print(result, flush=True)
            if len(results) % 50 == 0:
                print(f"{len(results)} of {len(seeds)} seeds done", flush=True)
    lines, passed = summary(results)
    print(*lines, sep="\n")
    return 0 if passed else 1
