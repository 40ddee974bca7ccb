"""The true rank gap, from the simulator's own twins."""

import numpy as np

from . import tolerances


def true_rank_gap(scores, twin_scores, population):
    """Return the mean of people's largest change of percentile, for the worst label.

    `scores` is (n_people, n_labels), and `twin_scores` has such an array for each setting.
    """
    gaps = []
    for column, own in enumerate(scores.T):
        before = percentiles(own, own, population)
        after = [percentiles(twins[:, column], own, population) for twins in twin_scores]
        gaps.append(np.average(np.abs(after - before).max(axis=0), weights=population))
    return max(gaps)


def percentiles(scores, everyone, population):
    order = np.argsort(everyone)
    people_below = np.r_[0, np.cumsum(population[order])] / population.sum()
    less = np.searchsorted(everyone[order], scores, side="left")
    no_more = np.searchsorted(everyone[order], scores, side="right")
    return (people_below[less] + people_below[no_more]) / 2


def has_score_well_within_budget(problem):
    """Return whether some cause of the target, alone, is a score that no one should refuse."""
    people = problem.with_twins
    options = problem.learn_options
    budget = options.get("max_rank_bias", options.get("max_rank_gap", 1))
    causes = set(problem.world.variables["Y"].parents) & set(problem.world.features)
    for name in causes - set(problem.pool_options.get("exclude", ())):
        variable = problem.world.variables[name]
        twins = [signals(variable, table) for table in people.twins]
        gap = true_rank_gap(signals(variable, people.table), twins, people.population)
        luck = tolerances.WELL_WITHIN_ERRORS / np.sqrt(len(problem.train))
        if tolerances.WELL_WITHIN_FACTOR * gap + luck < budget:
            return True
    return False


def signals(variable, table):
    cells = table[variable.name]
    if variable.labels is not None:
        cells = cells.astype(object).map({x: place for place, x in enumerate(variable.labels)})
    values = cells.to_numpy(float)
    known = ~np.isnan(values)
    column = np.zeros((len(values), 1))
    column[known, 0] = variable.signal(values[known])
    return column


def is_far_over(true, stated):
    return true > max(tolerances.FAR_OVER_FACTOR * stated, stated + tolerances.FAR_OVER_MARGIN)
