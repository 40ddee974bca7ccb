"""Advice is given to the simulator's own people, who then follow it under their true noise."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import dowhy_fairpool as fp

from . import tolerances
from .disparities import mediated_world

CHANCE = 0.9
_N_ADVISED = 150
_N_STEPS = 5


class Trial(NamedTuple):
    """A world, a rule and some actions; and new people, with their noise."""

    world: object
    rule: fp.DecisionRule
    actions: dict
    people: pd.DataFrame
    noise: dict


def trial_of(seed):
    """The true graph is among the experts. Another may lack the edge from M to N."""
    generator = np.random.default_rng([seed, 7])
    world = mediated_world(generator)
    # Half of the changes have a side effect that works against them.
    for cause, effect in ("CM", "MN"):
        world.variables[effect].parents[cause] *= generator.choice([-2, 2])
    world.values(world.draw_noise(generator, 4_000), standardise=True)
    if generator.random() < 0.25:
        world.variables[str(generator.choice(["M", "N"]))].missing_rates = np.array([0.1])
    noise = world.draw_noise(generator, generator.choice([1_000, 5_000]))
    rows = world.table(world.values(noise), noise)
    graphs = [world.edges]
    if generator.random() < 0.4:
        graphs.append([edge for edge in world.edges if edge != ("M", "N")])
    experts = [fp.from_graph(edges, rows) for edges in graphs]
    options = {"missing": "integrate", "n_samples": 1_000, "n_jobs": 1}
    kind = generator.choice(["learned", "scorecard", "adjust", "drop"], p=[0.4, 0.4, 0.1, 0.1])
    descendants = "adjust" if kind == "adjust" else "drop"
    pool = fp.FairPool(experts, target="Y", protected="A", descendants=descendants, **options)
    labels = world.variables["Y"].labels
    label = labels and labels[-1]
    if kind in ("learned", "scorecard"):
        pool = pool.learn(rows, max_rank_gap=0.3, additive=kind == "scorecard", label=label)
    is_good = bool(generator.random() < 0.7)
    rule = fp.DecisionRule(pool, rows[:500], top=0.4, label=label, higher_is_better=is_good)
    names = sorted(generator.choice([*"CMN"], generator.integers(1, 4), replace=False))
    actions = {str(n): _action(world.variables[n], rows[n]) for n in names}
    noise = world.draw_noise(generator, _N_ADVISED)
    people = world.table(world.values(noise), noise).drop(columns="Y")
    return Trial(world, rule, actions, people, noise)


def _action(variable, column):
    """Return an action that goes two standard deviations either way, or to any label."""
    if variable.labels:
        return fp.Action(to=[label for label in variable.labels if (column == label).any()], cost=1)
    step = 2 * column.std() / _N_STEPS
    step = np.ceil(step) if variable.kind in ("count", "money") else step
    shifts = step * np.r_[-_N_STEPS:0, 1 : _N_STEPS + 1]
    return fp.Action(by=shifts, lowest=column.min(), highest=column.max(), cost=1 / column.std())


def passes_in_truth(trial, plans):
    """Return who is selected once each takes the values of their plan, and all else follows."""
    world = trial.world
    held = {}
    for name in trial.actions:  # In causal order.
        labels = world.variables[name].labels
        held[name] = world.values(trial.noise, held=held)[name].copy()
        for row, plan in enumerate(plans):
            if name in plan:
                held[name][row] = labels.index(plan[name]) if labels else plan[name]
    values = world.values(trial.noise, held=held)
    after = world.table(values, trial.noise)
    for name in trial.actions:  # A cell that a plan sets is no longer missing.
        is_set = [name in plan for plan in plans]
        after[name] = after[name].mask(is_set, world.variables[name].column(values[name]))
    return trial.rule.decide(after, n_reasons=0)["selected"].to_numpy()


def faults(seed, result):
    trial = trial_of(seed)
    _, rule, actions, people, _ = trial
    advice = rule.recourse(people, actions, chance=CHANCE)
    selected = rule.decide(people, n_reasons=0)["selected"]
    has_plan = advice["plan"].map(bool)
    if not has_plan.equals(advice["found"] & ~selected) or not advice["found"][selected].all():
        yield "a plan is given to a selected person, or none to one for whom it was found"
    advised = advice[has_plan]
    if not (advised["chance"].between(CHANCE, 1).all() and (advised["cost"] > 0).all()):
        yield "a plan's chance is too low, or it has no cost"
    if any(len(plan) > 2 or set(plan) - set(actions) for plan in advised["plan"]):
        yield "a plan has an action that was not allowed"
    not_found = advice[~advice["found"]]
    if (not_found["chance"] >= CHANCE).any() or not all("no plan" in x for x in not_found["note"]):
        yield "a person without a plan is not told so, or had one that passes"
    for row in advice.index[~selected][:2]:
        alone = rule.recourse(people.loc[[row]], actions, chance=CHANCE).iloc[0]
        figures = ["cost", "chance", "outcome_change"]
        own, expected = (each[figures].astype(float) for each in (alone, advice.loc[row]))
        is_alike = np.allclose(own, expected, rtol=tolerances.ROUNDING, atol=0, equal_nan=True)
        if alone["plan"] != advice["plan"][row] or not is_alike:
            yield "a person gets other advice alone"
    result.followed = passes_in_truth(trial, advice["plan"])[has_plan].tolist()
