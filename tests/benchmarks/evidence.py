"""How true the fairness figures are, against simulators' own twins.

Run ``python tests/benchmarks/evidence.py [--seeds N] [PART ...]``. The parts are small, closer,
large and error. Every run has a seed of its own, and each simulator gets N runs at each size. All
parts take an hour, and closer needs the ``benchmarks`` extra.
"""

import argparse
import sys
import warnings
from pathlib import Path

sys.path[:0] = [str(Path(__file__).parents[2])]

import numpy as np
import pandas as pd
from dowhy import gcm
from threadpoolctl import threadpool_limits

import dowhy_fairpool as fp
from tests.grown_worlds import TABLES, grown_world
from tests.populations import POPULATIONS

BUDGETS, CONFIDENCE = (0.02, 0.03, 0.05), 0.9
EQUATIONS = """
A = bernoulli(0.5)
C = normal(0, 1)
M = A + 0.5 * C + normal(0, 1)
N = 0.8 * A + normal(0, 1)
Y = M + 0.5 * C - 0.3 * N + normal(0, 1)
"""


def run(name, size, seed, with_confidence):
    """Learn on some rows, audit on as many others, and compare with the truth."""
    population, budget = POPULATIONS[name], BUDGETS[seed % len(BUDGETS)]
    train, test = population.people(size, 2 * seed), population.people(size, 2 * seed + 1)
    weight = {"population_weight": population.weight(train)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fp.FairnessWarning)
        # A turned or inflated feature casts no doubt on the gap, so it must not excuse a miss.
        warnings.filterwarnings("ignore", "To meet the budget", fp.FairnessWarning)
        pool = population.pool(train, n_samples=200)
        learned = pool.learn(train, max_rank_gap=budget, **weight)
        bound = {"fitted_on": train, "confidence": CONFIDENCE} if with_confidence else {}
        summary = learned.audit(test, **weight, **bound).summary.iloc[0]
        line = {
            "population": name,
            "rows": size,
            "budget": budget,
            "sound": population.is_sound,
            "large groups": min(train[list(population.shares)].sum()) >= 50,
            "warned": any(each.category is fp.FairnessWarning for each in caught),
            "warning": "; ".join(str(each.message)[:70] for each in caught),
            "true": population.true_gap(learned.predict),
            "audited": summary["rank_gap"],
            "floor": summary["rank_gap_floor"],
        }
        if with_confidence:
            sure = pool.learn(train, max_rank_gap=budget, confidence=CONFIDENCE, **weight)
            line["upper"] = summary["rank_gap_upper"]
            line["true, sure"] = population.true_gap(sure.predict)
            line["R² lost"] = population.r_squared(learned.predict) - population.r_squared(
                sure.predict
            )
    return line


def runs(sizes, n_seeds, with_confidence):
    cases = [(name, size) for size in sizes for name in POPULATIONS for _ in range(n_seeds)]
    return pd.DataFrame([run(*case, seed, with_confidence) for seed, case in enumerate(cases)])


def is_far(table):
    return (table["true"] > 1.5 * table["audited"]) & (table["true"] > table["audited"] + 0.02)


def rates(table):
    return pd.Series(
        {
            "runs": len(table),
            "bound holds": (table["true"] <= table["upper"]).mean(),
            "bound / true": (table["upper"] / table["true"][table["true"] > 0]).median(),
            "plain within": (table["true"] <= table["budget"]).mean(),
            "sure within": (table["true, sure"] <= table["budget"]).mean(),
            "R² lost": table["R² lost"].mean(),
            "median lost": table["R² lost"].median(),
            "warned": table["warned"].mean(),
            "far and silent": (is_far(table) & ~table["warned"]).mean(),
        }
    )


def small(n_seeds=20):
    table = runs([300, 1000], n_seeds, with_confidence=True)
    counted = table[table["large groups"]]
    for keys in (["rows", "population"], ["sound", "rows"], ["rows"]):
        print(counted.groupby(keys).apply(rates, include_groups=False).round(3), end="\n\n")
    print("Warnings in sound runs:", *counted.query("sound and warned")["warning"], sep="\n  ")
    print("With a group under 50 rows:", rates(table[~table["large groups"]]).round(3).to_dict())


def bounded(population, seed, trees):
    """Learn on 5,000 rows, and bound the gap on as many others. Half the scores may read A."""
    train, test = population.people(5000, 2 * seed), population.people(5000, 2 * seed + 1)
    weight = {"population_weight": population.weight(train)}
    options = {"max_rank_gap": BUDGETS[seed % len(BUDGETS)], "read_protected": seed % 2 == 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FairnessWarning)
        learned = population.pool(train, trees, n_samples=200).learn(train, **options, **weight)
        audit = learned.audit(test, fitted_on=train, unrecoverable="skip", **weight)
        has_labels = learned.classes_ is not None
        true = population.true_gap(
            (lambda rows: learned.predict_proba(rows)[1]) if has_labels else learned.predict
        )
    audited, upper = audit.summary.iloc[0][["rank_gap", "rank_gap_upper"]]
    return {"holds": true <= upper, "audited / true": audited / true, "bound / true": upper / true}


def closer(n_seeds=4):
    """With and without `protected=`, in each kind of world. Lone worlds get more runs."""
    kinds = {
        "three-way": [POPULATIONS["three-way"]] * 6,
        "corner": [POPULATIONS["corner"]] * 6,
        "the fit follows": [each for each in POPULATIONS.values() if each.is_sound] * 2,
        "grown": [grown_world(name) for name in TABLES],
        "grown, rough": [grown_world(name, leaf_rows=25) for name in TABLES],
    }
    for kind, populations in kinds.items():
        cases = [each for each in populations for _ in range(n_seeds)]
        for trees in (False, True):
            table = pd.DataFrame(bounded(x, 5000 + seed, trees) for seed, x in enumerate(cases))
            figures = {"holds": table.pop("holds").mean(), **table.median()}
            print(
                kind,
                f"trees={trees}",
                len(table),
                pd.Series(figures).round(2).to_dict(),
                flush=True,
            )


def large(n_seeds=6):
    table = runs([20_000], n_seeds, with_confidence=False)
    far = is_far(table)
    table = table.assign(far=far, silent=far & ~table["warned"])
    columns = ["audited", "floor", "true", "warned", "far", "silent"]
    print(table.groupby("population")[columns].mean().round(3))
    print(f"{len(table)} runs; far and silent: {table['silent'].sum()}")
    print(f"warned, of the sound: {table['warned'][table['sound']].mean():.3f}")


def error(n_seeds=200):
    """How often the audited gap lies within 1.96 errors of the truth, under the exact model."""
    population, model = POPULATIONS["linear"], fp.from_equations(EQUATIONS)
    for formula in ("M + C", "M + 3 * A", "M - 1.2 * N"):

        def score(rows, formula=formula):
            return rows.eval(formula)

        true, covered = population.true_gap(score, size=1_000_000), []
        for seed in range(n_seeds):
            rows = population.people(1000, seed)
            found = fp.audit_fairness(score, [model], rows, target="Y", protected="A").summary
            covered.append(abs(found["rank_gap"] - true) <= 1.96 * found["rank_gap_error"])
        print(f"{formula:12} covered in {np.mean(covered):.3f} of {len(covered)} runs")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["small", "closer", "large", "error"])
    parser.add_argument("--seeds", type=int)
    options = parser.parse_args()
    gcm.config.disable_progress_bars()
    pd.set_option("display.width", 200, "display.max_columns", 20)
    with threadpool_limits(1):
        for part in options.parts:
            job = {"small": small, "closer": closer, "large": large, "error": error}[part]
            job(options.seeds) if options.seeds else job()
