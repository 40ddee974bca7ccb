"""Which variables are at fault for a gap that is far too small, and whether a warning says so."""

import networkx as nx
import numpy as np

from . import fairness, tolerances
from .public_path import scores_of

# The caveats that a gap may be too small, and that name the variables at fault.
_DOUBTS = ("contradicted twins", "small group")
_LEAST_IN_A_GROUP = 50


def named_in(caveats):
    """Return the variables whose twins some caveats call into doubt."""
    return {name for caveat in caveats if caveat.code in _DOUBTS for name in caveat.variables}


def at_fault(problem, learned, audit, true_twins):
    """Return the features whose true twins, in place of the fitted ones, raise the gap the most.

    Their causes that twins change are at fault too, since an error passes down. So is a protected
    variable if the gap is far over only in its small groups.
    """
    world = problem.world
    rises = _rises(problem, learned, audit, true_twins)
    worst = max(rises.values(), default=0)
    wrong = {n for n, x in rises.items() if x > 0 and x >= tolerances.SHARE_OF_THE_FAULT * worst}
    graph = nx.DiGraph(world.edges)
    graph.add_nodes_from(world.variables)
    moving = set().union(*(nx.descendants(graph, name) for name in world.protected))
    wrong = wrong.union(*(nx.ancestors(graph, name) & moving for name in wrong))
    stated = audit.summary["rank_gap"].max()
    return wrong | {
        name
        for name in world.protected
        if (gap := _gap_among_large_groups(problem, learned, name, true_twins)) is not None
        and not fairness.is_far_over(gap, stated)
    }


def _rises(problem, learned, audit, true_twins):
    """Return, by feature, how much further the first expert's twins move with its true values."""
    world = problem.world
    people = problem.with_twins
    lines = audit.twins.query("expert == 'first'")
    rows = people.table.index.get_indexer(lines["row"])
    fitted = people.table.iloc[rows].reset_index(drop=True)
    for name in (*world.protected, *world.features):
        fitted[name] = lines[f"{name}_twin"].array

    everyone = scores_of(learned, people.table, problem.labels)

    def mean_move(twins):
        moves = [
            fairness.percentiles(after, own, people.population)
            - fairness.percentiles(own[rows], own, people.population)
            for after, own in zip(
                scores_of(learned, twins, problem.labels).T, everyone.T, strict=True
            )
        ]
        return np.abs(moves) @ (lines["weight"] * people.population[rows]).to_numpy()

    as_fitted = mean_move(fitted)
    rises = {}
    for name in set(learned.features) - set(world.protected):
        mended = fitted[name].copy()
        for twins in true_twins:
            true = twins.iloc[rows].reset_index(drop=True)
            is_its_setting = (true[world.protected] == fitted[world.protected]).all(axis=1)
            mended = true[name].where(is_its_setting, mended)
        rises[name] = (mean_move(fitted.assign(**{name: mended})) - as_fitted).max()
    return rises


def _gap_among_large_groups(problem, learned, name, true_twins):
    """Return the true gap without a variable's small groups, or None if it has none."""
    sizes = problem.train[name].value_counts()
    if problem.world.variables[name].kind == "age" or sizes.min() >= _LEAST_IN_A_GROUP:
        return None
    large = sizes.index[sizes >= _LEAST_IN_A_GROUP]
    people = problem.with_twins
    kept = people.table[name].isin(large).to_numpy()
    scores, *twins = (
        scores_of(learned, table[kept], problem.labels)
        for table in (people.table, *(x for x in true_twins if x[name].isin(large).all()))
    )
    return fairness.true_rank_gap(scores, twins, people.population[kept])
