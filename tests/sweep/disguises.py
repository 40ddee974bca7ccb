"""The same problem in other units, with other names for its labels, or in another order."""

from dataclasses import replace

import numpy as np

from . import tolerances
from .accuracy import outcomes_of
from .public_path import fitted_pool, learned_pool, scores_of

DISGUISES = ("rescaled column", "rescaled target", "renamed labels", "shuffled rows")
_FACTOR = 1_000.0


def disguise_of(problem):
    """Return one of the disguises that change something in this problem."""
    possible = [True, True, True, True]
    possible[0] = bool(_columns_with_units(problem))
    possible[1] = problem.world.variables["Y"].kind in ("number", "money", "floor")
    possible[2] = bool(_columns_of_text(problem))
    choices = [name for name, is_possible in zip(DISGUISES, possible, strict=True) if is_possible]
    return choices[problem.seed % len(choices)]


def scores_in_disguise(problem, disguise, exactly_fair):
    """Fit and learn again, and return the new people's scores in the problem's own units."""
    train, people = problem.train, problem.new.table
    labels, weights, options = problem.labels, problem.weights, dict(problem.learn_options)
    unit = 1.0
    if disguise == "rescaled column":
        name = _columns_with_units(problem)[0]
        train, people = (t.assign(**{name: t[name] * _FACTOR}) for t in (train, people))
    elif disguise == "rescaled target":
        unit = _FACTOR
        train = train.assign(Y=train["Y"] * unit)
        if "max_gap" in options:
            options["max_gap"] *= unit
    elif disguise == "renamed labels":
        for name in _columns_of_text(problem):
            old = sorted(problem.world.variables[name].labels)
            # The new names sort the other way round.
            new = {label: f"name {90 - place}" for place, label in enumerate(old)}
            train, people = (t.assign(**{name: t[name].map(new)}) for t in (train, people))
            if name == "Y":
                labels = [new[label] for label in labels]
                if len(labels) == 2:
                    options["label"] = new[options.get("label", old[-1])]
    else:
        order = np.random.default_rng(problem.seed).permutation(len(train))
        train, weights = train.iloc[order], weights[order]
    other = replace(problem, train=train, weights=weights, learn_options=options)
    learned = learned_pool(other, fitted_pool(other), exactly_fair)
    return scores_of(learned, people, labels) / unit


def _columns_with_units(problem):
    world = problem.world
    return [n for n in world.features if world.variables[n].kind in ("number", "money", "floor")]


def _columns_of_text(problem):
    return [
        name
        for name, variable in problem.world.variables.items()
        if variable.kind != "grade" and variable.labels and isinstance(variable.labels[0], str)
    ]


def changed_decisions(problem, scores, others):
    """Return the share of people who enter or leave the top quarter, by the worst label.

    A fit stops just short of its optimum, as docs/learning.md says. So those who are very near
    either cut-off are left out.
    """
    spreads = outcomes_of(problem.new.table, problem.labels).std(axis=0)
    margins = tolerances.SHORT_OF_THE_OPTIMUM * spreads / np.sqrt(len(problem.train))
    before, after = (x - np.quantile(x, 0.75, axis=0) for x in (scores, others))
    is_clear = np.minimum(np.abs(before), np.abs(after)) > margins
    return (is_clear & (before * after < 0)).mean(axis=0).max()
