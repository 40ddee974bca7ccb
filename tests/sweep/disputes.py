"""A small random panel: its table of disputes, against settling every side and learning again."""

import itertools
import warnings
from functools import cache

import networkx as nx
import numpy as np

import dowhy_fairpool as fp

from ..illustrative import simulate
from . import tolerances
from .public_path import scores_of
from .simulator import random_world

_MOST_FEATURES, _N_NEW, _TOP, _N_SEEDS = 5, 2_000, 0.25, 4


def refutes_the_true_graph(problem, result):
    """Record whether new rows refute a sound graph, and check its accuracy by hand."""
    graph = nx.DiGraph(problem.world.edges)
    graph.add_nodes_from(problem.world.variables)
    rows = problem.new.table[: len(problem.train)]
    label = problem.labels and problem.labels[-1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FairnessWarning)
        experts = {"true": fp.from_graph(graph, problem.train)}
        roles = {"target": "Y", "protected": problem.world.protected}
        line = fp.compare_experts(experts, rows, label=label, **roles).iloc[0]
        scores = fp.predict_unconstrained(experts, rows, target="Y", missing="integrate")["true"]
    result.refuted = line["refuted"]
    if label is None:
        by_hand = 1 - ((rows["Y"] - scores) ** 2).mean() / rows["Y"].var(ddof=0)
    else:
        has_label = rows["Y"] == label
        ranks = scores[label].round(12).rank()[has_label]
        by_hand = (ranks.mean() - (len(ranks) + 1) / 2) / (~has_label).sum()
    if not np.isclose(line["accuracy"], by_hand, atol=tolerances.BY_HAND):
        yield f"an expert's accuracy is {line['accuracy']:.6f}, and by hand {by_hand:.6f}"


def random_panel(generator):
    """Return a world, and two or three graphs: the true one, and others with a few edits."""
    world = random_world(generator)
    while not 2 <= len(world.features) <= _MOST_FEATURES:
        world = random_world(generator)
    names = list(world.variables)
    pairs = [pair for pair in itertools.combinations(names, 2) if pair[1] not in world.protected]
    graphs = {}
    for expert in ["first", "second", "third"][: generator.integers(2, 4)]:
        graph = nx.DiGraph(world.edges)
        graph.add_nodes_from(names)
        for place in generator.choice(len(pairs), 2 if graphs else 0, replace=False):
            cause, effect = pairs[place]
            if not graph.has_edge(cause, effect):
                edge = cause, effect
            else:
                graph.remove_edge(cause, effect)
                can_turn = cause not in world.protected and generator.random() < 0.3
                edge = (effect, cause) if can_turn else None
            if edge and not nx.has_path(graph, *edge[::-1]):
                graph.add_edge(*edge)
        graphs[expert] = graph
    return world, graphs


def with_side(graph, first, second, side):
    """Return a graph with one side, or as it is if that closes a cycle."""
    changed = graph.copy()
    changed.remove_edges_from([(first, second), (second, first)])
    changed.add_edges_from({"->": [(first, second)], "<-": [(second, first)], "none": []}[side])
    return changed if nx.is_directed_acyclic_graph(changed) else graph


def sides_by_hand(graphs):
    sides = {}
    for pair in itertools.combinations(sorted(graphs["first"]), 2):
        drawn = {}
        for name, graph in graphs.items():
            is_forward, is_backward = graph.has_edge(*pair), graph.has_edge(*pair[::-1])
            side = "->" if is_forward else "<-" if is_backward else "none"
            drawn.setdefault((*pair, side), []).append(name)
        sides |= drawn if len(drawn) > 1 else {}
    return sides


def faults(seed, result):
    """Yield the faults of one seed. Sides that the rows refute are meant to draw warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FairnessWarning)
        yield from (f"disputes: {fault}" for fault in _faults(seed))


def _faults(seed):
    generator = np.random.default_rng([seed, 39])
    world, graphs = random_panel(generator)
    labels = world.variables["Y"].labels
    label = labels and labels[-1]
    noises = (world.draw_noise(generator, n) for n in (generator.integers(1_500, 3_000), _N_NEW))
    train, new = (world.table(world.values(noise), noise) for noise in noises)
    roles = {"target": "Y", "protected": world.protected}
    learning = [None, {}, {"max_rank_gap": 0.05}, {"max_rank_gap": 0.1}][generator.integers(4)]
    if learning is not None and "B" in world.protected and not world.variables["B"].labels:
        learning["values"] = {"B": world.compared_values("B")}

    def pool_of(some, random_state=0):
        experts = {name: fp.from_graph(graph, train) for name, graph in some.items()}
        options = {"missing": "integrate", "n_samples": 500, "random_state": random_state}
        pool = fp.FairPool(experts, n_jobs=1, **options, **roles)
        try:
            return pool if learning is None else pool.learn(train, **learning)
        except fp.FairPoolError as error:
            if "within the budget" not in str(error):
                raise
            return None

    def selected_by(pool):
        scores = scores_of(pool, new, labels)[:, -1].round(10)
        cut = np.sort(scores)[-round(_TOP * len(scores))]
        is_nearly_everyone = (scores >= cut).mean() >= 0.99 and (scores > cut).any()
        return scores > cut if is_nearly_everyone else scores >= cut

    def chances_by(pool):
        """A lot decides among those who tie at the cut-off."""
        scores = scores_of(pool, new, labels)[:, -1].round(10)
        cut = np.sort(scores)[-round(_TOP * len(scores))]
        return (scores > cut) + (scores == cut) * (_TOP - np.mean(scores > cut)) / np.mean(
            scores == cut
        )

    if (pool := pool_of(graphs)) is None:
        learning["max_rank_gap"] = 1
        pool = pool_of(graphs)
    table = pool.disputes(train, label=label, top=_TOP).set_index(["first", "second", "side"])
    if table["drawn_by"].to_dict() != sides_by_hand(graphs):
        yield "the sides are not those of the graphs"
        return

    fair = set(fp.pool_graphs(graphs, **roles).fair_features)
    chances = chances_by(pool)
    changed = {}
    for key, line in table.iterrows():
        settled = {name: with_side(graph, *key) for name, graph in graphs.items()}
        features = set(fp.pool_graphs(settled, **roles).fair_features)
        by_hand = [sorted(features - fair), sorted(fair - features)]
        if [line["features_gained"], line["features_lost"]] != by_hand:
            yield f"{key} does not gain and lose {by_hand}"
        if (again := pool_of(settled)) is not None:
            changed[key] = float(np.abs(chances_by(again) - chances).mean())
        elif "not measured" not in line["note"] and not line["decisions_changed"] >= 0:
            yield f"{key} has no score within the budget, no figure and no note"
        if key == table.index[0]:
            yield from _settles_as_a_new_fit(pool, train, key, graphs, settled)

    def changed_under(key, random_state):
        settled = {name: with_side(graph, *key) for name, graph in graphs.items()}
        pools = [pool_of(some, random_state) for some in (graphs, settled)]
        if not all(pools):
            return changed[key]
        return float(np.abs(np.subtract(*map(chances_by, pools))).mean())

    yield from ranks_as_by_hand(table, changed, changed_under)

    alone = {name: pool_of({name: graph}) for name, graph in graphs.items()}
    if all(alone.values()):
        people = pool.contested(new, fitted_on=train, label=label, top=_TOP)
        for name in (x for x in graphs if (people[x] != selected_by(alone[x])).any()):
            yield f"contested does not decide as a pool of {name} alone does"


def _settles_as_a_new_fit(pool, train, key, graphs, settled):
    first, second, side = key
    both = [(first, second), (second, first)]
    answer = {"remove": both} if side == "none" else {"add": [(first, side, second)]}
    experts = {name: pool.experts[name] for name in graphs if settled[name] is not graphs[name]}
    for name, model in fp.settle(experts, train, **answer).items():
        if set(model.graph.edges) != set(settled[name].edges):
            yield f"settling {key} gives {name} other edges"
        elif not simulate(model, 100).equals(simulate(fp.from_graph(settled[name], train), 100)):
            yield f"settling {key} is not fitting the graph of {name} anew"


def ranks_as_by_hand(table, changed, changed_under):
    """The first side has most of the largest true stake, and each figure is near the true one.

    A search can end in another score by luck alone. So where one run by hand differs from the
    table, the true stake is the range over several seeds.
    """
    margin = tolerances.STAKE_MARGIN + np.nan_to_num(table["decisions_noise"].max())

    def is_far_under(small, large):
        return np.max(small) < tolerances.SHARE_OF_THE_STAKE * np.min(large) - margin

    @cache
    def stakes(key):
        return [changed[key], *(changed_under(key, seed) for seed in range(1, _N_SEEDS))]

    first = next((key for key in table.index if key in changed), None)
    for key in (key for key in changed if is_far_under(changed[first], changed[key])):
        if is_far_under(stakes(first), stakes(key)):
            yield f"{first} leads with {stakes(first)}, but {key} changes {stakes(key)}"
    for key, stated in table["decisions_changed"].dropna().items():
        true = changed.get(key, stated)
        differs = is_far_under(stated, true) or is_far_under(true, stated)
        if differs and (is_far_under(stated, stakes(key)) or is_far_under(stakes(key), stated)):
            yield f"{key} is said to change {stated:.1%} of decisions, not {stakes(key)}"
