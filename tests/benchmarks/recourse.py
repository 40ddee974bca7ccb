"""Advice that follows the graph, against changing the columns as typed, on simulated people.

Run ``python tests/benchmarks/recourse.py``. The worlds are those of the sweep's seeds 0 to 99.
"""

import sys
import warnings
from itertools import combinations, product
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

import numpy as np
import pandas as pd
from dowhy import gcm

import dowhy_fairpool as fp
from tests.sweep.recourse import CHANCE, passes_in_truth, trial_of


def edits(action, column):
    """Yield each step's new values, and their costs. A step that changes nothing is not open."""
    for step in action.by or action.to:
        if action.by:
            new = (column + step).clip(
                np.fmin(action.lowest, column), np.fmax(action.highest, column)
            )
            cost = action.cost * (new - column).abs()
        else:
            new = pd.Series(step, column.index)
            cost = action.cost * (column.astype(object) != step)
        yield new, cost.where(cost > 0, np.inf)


def as_typed(trial):
    """Return the cheapest plans that pass if no other column follows, and their costs."""
    people = trial.people
    steps = {name: list(edits(action, people[name])) for name, action in trial.actions.items()}
    plans = [{} for _ in people.index]
    costs = np.full(len(people), np.inf)
    for names in (*combinations(steps, 1), *combinations(steps, 2)):
        for taken in product(*(steps[name] for name in names)):
            new = {name: values for name, (values, _) in zip(names, taken, strict=True)}
            cost = sum(cost for _, cost in taken)
            passes = trial.rule.decide(people.assign(**new), n_reasons=0)["selected"]
            for row in np.flatnonzero(passes & (cost < costs)):
                plans[row] = {name: values[row] for name, values in new.items()}
                costs[row] = cost[row]
    return plans, costs


def lines_of(seed):
    """Return a line for each refused person, with NaN where a method has no plan."""
    trial = trial_of(seed)
    advice = trial.rule.recourse(trial.people, trial.actions, chance=CHANCE)
    methods = {"recourse": (advice["plan"], advice["cost"]), "as typed": as_typed(trial)}
    columns = {}
    for name, (plans, costs) in methods.items():
        has_plan = np.array([bool(plan) for plan in plans])
        columns["cost", name] = np.where(has_plan, costs, np.nan)
        columns["passes", name] = np.where(has_plan, passes_in_truth(trial, plans), np.nan)
    return pd.DataFrame(columns)[~trial.rule.decide(trial.people, n_reasons=0)["selected"]]


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FairnessWarning)
    gcm.config.disable_progress_bars()
    lines = pd.concat(map(lines_of, range(100)), ignore_index=True)
    both_pass = (lines["passes"] == 1).all(axis=1)
    figures = {
        "get a plan": lines["cost"].notna().mean(),
        "of those, truly pass": lines["passes"].mean(),
        "of all refused, truly pass": (lines["passes"] == 1).mean(),
        "mean cost where both pass": lines["cost"][both_pass].mean(),
    }
    print(f"{len(lines):,} refused people; both plans pass for {both_pass.sum():,}")
    print(pd.DataFrame(figures).T.round(3))
