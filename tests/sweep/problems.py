"""From one seed, a whole problem: a world, a table, the experts' graphs and a mix of options."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd

from .simulator import World, random_world

_N_NEW_PEOPLE, _N_WITH_TWINS = 8_000, 3_000


@dataclass
class People:
    """Rows that nothing was fitted on."""

    table: pd.DataFrame
    #: Each row's weight in accuracy, and how many people it stands for.
    weights: np.ndarray
    population: np.ndarray
    #: For each protected setting, the table of true twins.
    twins: list
    #: The same, if resolving variables change too.
    twins_over_all_paths: list


@dataclass
class Problem:
    seed: int
    world: World
    train: pd.DataFrame
    #: By expert, the edges. The first has the true ones, unless all lack one from A.
    graphs: dict
    #: The `protected` that `from_graph` gets, if any.
    fitted_for: list | None
    pool_options: dict
    learn_options: dict
    #: "sample_weight", "population_weight" or None, and each training row's weight.
    weight_option: str | None
    weights: np.ndarray
    #: Whether `learn` gets the table, or simulates people from the experts.
    learns_from_data: bool
    #: People to judge accuracy on, and fewer, with their twins.
    new: People
    with_twins: People

    @property
    def labels(self):
        """The target's labels, or None for a number."""
        return self.world.variables["Y"].labels

    @property
    def has_budget(self):
        return bool({"max_rank_gap", "max_gap"} & set(self.learn_options))

    def __str__(self):
        kinds = " ".join(f"{v.name}:{v.kind}" for v in self.world.variables.values())
        return (
            f"{len(self.train):,} rows; {kinds}; {len(self.graphs)} experts; {self.pool_options}; "
            f"learn({'data' if self.learns_from_data else 'None'}, {self.learn_options}); "
            f"weights: {self.weight_option}; fitted for: {self.fitted_for}"
        )


def problem_of(seed):
    """Return the problem of a seed. Each part has its own stream, so that one can grow alone."""
    of_world, of_table, of_graphs, of_options, of_people, of_fit = np.random.default_rng(
        seed
    ).spawn(6)
    world = random_world(of_world)
    has_missing_cells = _add_missing_cells(of_table, world)
    weight_option = _pick(of_table, {None: 0.8, "sample_weight": 0.08, "population_weight": 0.12})
    weigh = _weighing(of_table, world, weight_option)

    n_rows = int(np.exp(of_table.uniform(np.log(300), np.log(10_000))))
    noise = world.draw_noise(of_table, n_rows)
    values = world.values(noise)
    train = world.table(values, noise)
    if of_table.random() < 0.1:
        train["Y"] = train["Y"].mask(_unknown_outcomes(of_table, world, values))

    graphs = _expert_graphs(of_graphs, world)
    pool_options = _pool_options(of_options, world, list(graphs), has_missing_cells)
    learn_options = _learn_options(of_options, world, train)

    def people(n_people, with_twins):
        noise = world.draw_noise(of_people, n_people)
        values = world.values(noise)
        table = world.table(values, noise)
        twins = world.twins(values, noise, pool_options.get("resolving", ())) if with_twins else []
        unexcused = world.twins(values, noise) if with_twins else []
        tables = (table, *twins, *unexcused)
        scored = np.all([_can_be_scored(each, train, pool_options) for each in tables], axis=0)
        weights = weigh(values)[scored]
        population = weights if weight_option == "population_weight" else np.ones(len(weights))
        return People(
            table=table[scored],
            weights=weights,
            population=population,
            twins=[each[scored] for each in twins],
            twins_over_all_paths=[each[scored] for each in unexcused],
        )

    return Problem(
        seed=seed,
        world=world,
        train=train,
        graphs=graphs,
        fitted_for=world.protected if of_fit.random() < 0.4 else None,
        pool_options=pool_options,
        learn_options=learn_options,
        weight_option=weight_option,
        weights=weigh(values),
        learns_from_data=weight_option is not None or of_options.random() > 0.04,
        new=people(_N_NEW_PEOPLE, with_twins=False),
        with_twins=people(_N_WITH_TWINS, with_twins=True),
    )


def _pick(generator, probabilities):
    return list(probabilities)[generator.choice(len(probabilities), p=[*probabilities.values()])]


def _some(generator, names):
    return names[generator.integers(len(names))]


def _add_missing_cells(generator, world):
    if generator.random() > 0.25:
        return False
    for name in {_some(generator, world.features) for _ in range(2)}:
        world.variables[name].missing_rates = np.array([0.1])
    # A set has no fixed order, so the rates are drawn in the world's.
    for variable in (v for v in world.variables.values() if v.missing_rates.any()):
        n_rates = len(world.variables["A"].labels) if generator.random() < 0.15 else 1
        variable.missing_rates = generator.uniform(0.01, 0.2 if n_rates == 1 else 0.45, n_rates)
    return True


def _weighing(generator, world, weight_option):
    """Return what gives people's weights, which follow one variable, as a survey's do."""
    variable = world.variables[_some(generator, ["A", *world.features])]
    strength = generator.uniform(-0.7, 0.7) if weight_option else 0.0
    return lambda values: np.exp(strength * np.clip(variable.signal(values[variable.name]), -2, 2))


def _unknown_outcomes(generator, world, values):
    """Return who has no outcome. That is left to chance, since no score can know more."""
    return generator.random(len(values["Y"])) < generator.uniform(0.05, 0.5)


def _can_be_scored(table, train, pool_options):
    """Return which rows have no missing cell or new label, unless the pool takes those."""
    scored = np.ones(len(table), dtype=bool)
    for name in table.columns.drop("Y") if pool_options["missing"] == "raise" else ():
        is_number = table[name].dtype.kind in "if"
        scored &= table[name].notna() if is_number else table[name].isin(train[name].dropna())
    return np.asarray(scored)


def _expert_graphs(generator, world):
    """Return the true graph, and others that have an edge more or less."""
    names = list(world.variables)
    true_edges = world.edges
    from_a = [(cause, effect) for cause, effect in true_edges if cause == "A" and effect != "Y"]
    if from_a and generator.random() < 0.04:
        true_edges.remove(_some(generator, from_a))
    graphs = {}
    for expert in ["first", "second", "third"][: _pick(generator, {1: 0.6, 2: 0.25, 3: 0.15})]:
        graph = nx.DiGraph(true_edges)
        graph.add_nodes_from(names)
        if graphs:
            cause, effect = sorted(generator.choice(len(names), 2, replace=False))
            if names[effect] not in world.protected:
                graph.add_edge(names[cause], names[effect])
            between_features = [edge for edge in true_edges if edge[1] != "Y"]
            if between_features and generator.random() < 0.3:
                graph.remove_edge(*_some(generator, between_features))
        graphs[expert] = graph
    return graphs


def _pool_options(generator, world, experts, has_missing_cells):
    poolings = ["linear", "logarithmic"] + ([] if world.variables["Y"].labels else ["quantile"])
    options = {
        "missing": "integrate"
        if generator.random() < (0.8 if has_missing_cells else 0.1)
        else "raise",
        "n_samples": _pick(generator, {1_000: 0.85, 10_000: 0.15}),
        "random_state": int(generator.integers(100)),
    }
    rare = {
        "rule": _some(generator, ["unanimity", "union", 0.4]),
        "order": "pooling-removal",
        "weights": {name: float(generator.integers(1, 4)) for name in experts},
        "indirect": True,
        "pooling": _some(generator, poolings),
        "descendants": "adjust",
        "resolving": [_some(generator, world.features)],
    }
    if len(world.features) > 2:
        others = [name for name in world.features if name not in rare["resolving"]]
        rare["exclude"] = [_some(generator, others)]
    return options | {name: value for name, value in rare.items() if generator.random() < 0.1}


def _learn_options(generator, world, train):
    labels = world.variables["Y"].labels
    budget = _pick(generator, {"none": 0.12, "rank": 0.74, "mean": 0.08, "both": 0.06})
    options = {}
    if budget in ("rank", "both"):
        options["max_rank_gap"] = _some(generator, [0.01, 0.02, 0.03, 0.05, 0.08, 0.12, 0.3])
        if generator.random() < 0.1:
            options["max_rank_bias"] = options["max_rank_gap"] / 2
        if generator.random() < 0.06:
            options["confidence"] = 0.9
    if budget in ("mean", "both"):
        spread = 0.4 if labels else float(train["Y"].std())
        options["max_gap"] = spread * generator.uniform(0.03, 0.25)
    if generator.random() < 0.2:
        options["read_protected"] = True
    if "B" in world.protected and world.variables["B"].kind == "age":
        options["values"] = {"B": world.compared_values("B")}
    if labels and len(labels) > 2:
        return options
    if generator.random() < 0.25:
        options["additive"] = True
    if labels and generator.random() < 0.5:
        options["label"] = _some(generator, labels)
    if generator.random() < 0.25:
        options["monotone"] = _directions(generator, world, options.get("label"))
    return options


def _directions(generator, world, label):
    """Return directions for some features. Most are the true ones."""
    target = world.variables["Y"]
    if target.labels and label is None:
        label = max(target.labels)
    sign = -1 if target.labels and label == target.labels[0] else 1
    directions = {}
    for name in world.features:
        variable = world.variables[name]
        has_order = variable.kind in ("grade", "rating") or variable.labels in (None, [0, 1])
        if has_order and generator.random() < 0.6:
            true = 1 if target.parents.get(name, 1) > 0 else -1
            directions[name] = sign * true * (-1 if generator.random() < 0.1 else 1)
    return directions
