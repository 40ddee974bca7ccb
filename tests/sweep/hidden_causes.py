"""A world with a latent: once that is fitted or stated, gaps and traces must be the true ones."""

import numpy as np

import dowhy_fairpool as fp

from . import fairness, tolerances
from .public_path import recorded_warnings
from .simulator import Variable, World, random_kind

_N_ROWS, _N_AUDITED, _N_FOR_THE_TRUTH = 10_000, 2_500, 100_000
# The pair, the edges besides A -> M and C -> Y, and whether the data can tell the strength.
_LAYOUTS = [
    ("MN", ["AN", "MY", "NY"], True),
    ("MN", ["MN", "AY", "NY"], True),
    ("MN", ["AN", "MN", "MY", "NY"], False),
    ("MY", ["AN", "AY", "NY"], True),
    ("MY", ["AN", "MY", "NY"], True),
    ("MY", ["AN", "AY", "MY", "NY"], False),
    ("AC", ["MN", "AY", "NY"], True),
    ("AN", ["MN", "AY", "NY"], True),
    ("AM", ["MN", "AY", "NY"], False),
    ("AY", ["AN", "AY", "MY", "NY"], False),
]
_KINDS = {
    "C": ["number", "money", "flag"],
    "M": ["number", "money", "count", "flag", "rating", "grade", "floor"],
    "N": ["number", "money", "count", "flag", "rating", "grade", "floor"],
    "Y": ["number", "money", "binary"],
}


def faults(seed, result):
    generator = np.random.default_rng([seed, 1])
    pair, edges, can_tell = _LAYOUTS[generator.integers(len(_LAYOUTS))]
    strength = generator.uniform(0.2, 0.6) * generator.choice([-1, 1])
    world = _world(generator, ["AM", "CY", *edges], pair, strength)
    noise = _noise(generator, world, _N_ROWS, pair, strength)
    rows = world.table(world.values(noise), noise)
    graph = "; ".join([*map(" -> ".join, world.edges), " <-> ".join(pair)])
    kinds = " ".join(f"{each.name}:{each.kind}" for each in world.variables.values())
    with recorded_warnings() as warnings:
        model = fp.from_graph(graph, rows, latents="fit", protected="A" if seed % 3 == 1 else None)
        if can_tell == any(each.code == "unfitted hidden cause" for each in warnings):
            yield f"{graph} ({kinds}) is {'not ' * can_tell}fitted"
            return
        if not can_tell:
            signs = [_sign(world.variables[name]) for name in pair]
            model = fp.confound(model, tuple(pair), strength * np.prod(signs))
        truth = _noise(generator, world, _N_FOR_THE_TRUTH, pair, strength)
        pool = fp.FairPool([model], target="Y", protected="A")
        for fault in (
            *_gap_faults(world, pool, rows, truth),
            *_trace_faults(world, pool, rows, truth),
        ):
            yield f"in {graph} ({kinds}) at {strength:.2f}, {fault}"


def _world(generator, edges, pair, strength):
    share = generator.uniform(0.25, 0.6)
    shares = np.array([1 - share, share])
    variables = {"A": Variable("A", "flag", labels=[0, 1], shares=shares)}
    variables["A"].label_signals = np.arange(2.0)
    for name, kinds in _KINDS.items():
        variables[name] = random_kind(generator, name, generator.choice(kinds))
    for cause, effect in edges:
        variables[effect].parents[cause] = generator.uniform(0.4, 0.8)
    world = World(variables, ["A"])
    world.values(_noise(generator, world, 4_000, pair, strength), standardise=True)
    return world


def _noise(generator, world, n_people, pair, strength):
    noise = world.draw_noise(generator, n_people)
    first, second = (noise[name] for name in pair)
    second.normal = strength * first.normal + np.sqrt(1 - strength**2) * second.normal
    return noise


def _sign(variable):
    """Return -1 for two labels whose higher one comes first in the alphabet."""
    is_reversed = (
        variable.labels and variable.kind != "grade" and variable.labels[0] > variable.labels[1]
    )
    return -1 if is_reversed else 1


def _gap_faults(world, pool, rows, truth):
    def score(table):
        return sum(fairness.signals(world.variables[name], table)[:, 0] for name in "CMN")

    values = world.values(truth)
    twins = [score(table)[:, None] for table in world.twins(values, truth)]
    everyone = np.ones(_N_FOR_THE_TRUTH)
    true = fairness.true_rank_gap(score(world.table(values, truth))[:, None], twins, everyone)
    found = pool.audit(rows[:_N_AUDITED], predictor=score, n_draws=4).summary.iloc[0]
    allowed = max(tolerances.HIDDEN_GAP_SHARE * true, tolerances.HIDDEN_GAP_MARGIN)
    if abs(found["rank_gap"] - true) > allowed:
        yield f"a true rank gap of {true:.3f} is stated as {found['rank_gap']:.3f}"
    if "hidden cause" in found["note"]:
        yield "the audit still doubts the hidden cause"


def _trace_faults(world, pool, rows, truth):
    labels = world.variables["Y"].labels
    traced = fp.trace_disparity(pool, group=1, reference=0, label=labels and labels[-1])
    parts = traced["pooled"]
    note = traced.attrs["notes"].get("pooled", "")
    blames_tails = "highest and lowest 1%" in note
    in_tails = 0.0 if labels else _true_share_in_tails(world, truth)
    is_false_alarm = blames_tails and in_tails < tolerances.LEAST_IN_NOTED_TAILS
    if is_false_alarm or (not blames_tails and in_tails > tolerances.MOST_IN_SILENT_TAILS):
        noted = "a note" if blames_tails else "no note"
        yield f"the tails hold {in_tails:.0%} of the effect, and there is {noted} of them"
    true = world.true_parts(truth)
    # A shared cause can cancel the effects, and the disparity is then no measure of the parts.
    size = max(abs(true["total"]), abs(true["total"] - true["shared causes"]))
    # No fit can undo the luck by which the table's own disparity misses the true one.
    outcome = rows["Y"] if labels is None else rows["Y"] == labels[-1]
    luck = abs(outcome.groupby(rows["A"]).mean().diff()[1] - true["total"])
    for line, part in true.items():
        if abs(parts[line] - part) > tolerances.HIDDEN_PART_SHARE * size + luck:
            told = f"with the note: {note}" if note else "in silence"
            yield f"{line} has {parts[line]:.3g} for a true {part:.3g}, of {size:.3g}, {told}"


def _true_share_in_tails(world, truth):
    outcomes = np.array([world.values(truth, held={"A": value})["Y"] for value in (0, 1)])
    capped = outcomes.clip(*np.quantile(outcomes, [0.01, 0.99]))
    return 1 - np.abs(np.diff(capped, axis=0)).sum() / np.abs(np.diff(outcomes, axis=0)).sum()
