"""Check `possible_graphs` on a small random graph, against trying every direction."""

import itertools
import warnings

import networkx as nx
import numpy as np

import dowhy_fairpool as fp

MOST_UNDIRECTED = 9


def colliders(edges, skeleton):
    """Return each ``a -> c <- b`` with no edge between a and b."""
    return {
        (a, c, b)
        for (a, c), (b, other) in itertools.permutations(edges, 2)
        if c == other and not skeleton.has_edge(a, b)
    }


def by_brute_force(directed, undirected, by_tiers=()):
    """Return the possible graphs as sets of edges, and whether some add no collider."""
    skeleton = nx.Graph([*directed, *undirected, *by_tiers])
    every = (
        frozenset([*directed, *by_tiers, *chosen])
        for chosen in itertools.product(*[(edge, edge[::-1]) for edge in undirected])
    )
    acyclic = {way for way in every if nx.is_directed_acyclic_graph(nx.DiGraph(list(way)))}
    given = colliders(directed, skeleton)
    alike = {way for way in acyclic if colliders(way, skeleton) == given}
    return alike or acyclic, bool(alike) or not undirected


def descendants(ways, protected):
    graphs = [nx.DiGraph(list(way)) for way in ways]
    found = [nx.descendants(g, name) for g in graphs for name in protected if name in g]
    return set().union(*found) - set(protected)


def check_possible_graphs(seed):
    """Yield the faults of one seed."""
    generator = np.random.default_rng(seed)
    names = list(map(str, generator.permutation(list("abcdefgh"))[: generator.integers(3, 9)]))
    density, openness = generator.uniform(0.25, 0.9), generator.uniform(0.3, 1)
    edges = [edge for edge in itertools.combinations(names, 2) if generator.random() < density]
    # Half of the graphs keep their colliders, as a true class of equivalent graphs does.
    found = colliders(edges, nx.Graph(edges)) if seed % 2 else ()
    fixed = {(a, c) for a, c, _ in found}
    undirected = [e for e in edges if e not in fixed and generator.random() < openness]
    undirected = undirected[:MOST_UNDIRECTED]
    lines = [f"{a} {'--' if (a, b) in undirected else '->'} {b}" for a, b in edges]
    text = f"pdag {{ {'; '.join([*names, *lines])} }}"
    protected = list(map(str, generator.choice(names, generator.integers(1, 3), replace=False)))
    directed = [edge for edge in edges if edge not in undirected]
    tiers = None
    by_tiers = []
    if generator.random() < 0.3:
        cut = generator.integers(1, len(names))
        tiers = [names[:cut], names[cut:]]
        by_tiers = [(a, b) for a, b in undirected if (a in tiers[0]) != (b in tiers[0])]
        undirected = [edge for edge in undirected if edge not in by_tiers]
    expected, is_class = by_brute_force(directed, undirected, by_tiers)

    for most in (1, 3, len(expected)):
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            try:
                graphs = fp.possible_graphs(text, protected=protected, tiers=tiers, max_graphs=most)
            except fp.FairPoolError as error:
                wanted = descendants(expected, protected)
                if most > 1 or any(descendants([way], protected) == wanted for way in expected):
                    yield f"seed {seed}: refused {most} graphs of {text}: {error}"
                continue
        ways = {frozenset(graph.edges) for graph in graphs.values()}
        if not ways <= expected or len(ways) != min(most, len(expected)):
            yield f"seed {seed}: not {most} of the possible graphs of {text}"
        if descendants(ways, protected) != descendants(expected, protected):
            yield f"seed {seed}: {most} graphs of {text} miss a descendant of {protected}"
        if any(each.message.caveat.code == "no equivalence class" for each in told) == is_class:
            yield f"seed {seed}: the warning on colliders is wrong for {text}"
        if any("sample" in name for name in graphs) != (most < len(expected)):
            yield f"seed {seed}: a sample of {text} is not marked as one"

    # Answers on open edges, which one possible graph agrees with, leave just the graphs that do.
    way = min(expected, key=sorted)
    answers = [edge if edge in way else edge[::-1] for edge in undirected[:2]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FairnessWarning)
        graphs = fp.possible_graphs(
            text,
            protected=protected,
            tiers=tiers,
            required=answers[:1],
            forbidden=[edge[::-1] for edge in answers[1:]],
            max_graphs=len(expected),
        )
    agreeing = {way for way in expected if way >= set(answers)}
    if {frozenset(graph.edges) for graph in graphs.values()} != agreeing:
        yield f"seed {seed}: the answers {answers} do not narrow {text} to those that agree"
