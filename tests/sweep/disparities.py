"""A world that knows its disparity's parts, and what a policy does to each of its people."""

import numpy as np

import dowhy_fairpool as fp

from . import tolerances
from .simulator import Variable, World, random_kind

#: The confidence of the intervals, of which the whole sweep counts how many hold.
CONFIDENCE = 0.9
_N_FOR_THE_TRUTH, _N_REPLAYED = 300_000, 400
_EDGES = ["AM", "AN", "AY", "CM", "CY", "MN", "MY", "NY"]
KINDS = {
    "C": ["number", "money", "flag", "label"],
    "M": ["number", "money", "count", "flag", "rating", "grade", "floor", "label"],
    "N": ["number", "money", "count", "flag", "rating"],
    "Y": ["number", "money", "binary", "count"],
}
EQUAL_TREATMENT = fp.Policy(treat_as={"Y": {"A": 1}})


def faults(seed, result):
    generator = np.random.default_rng([seed, 2])
    world = mediated_world(generator)
    n_rows = generator.choice([500, 5_000])
    noise = world.draw_noise(generator, n_rows)
    rows = world.table(world.values(noise), noise)
    labels = world.variables["Y"].labels
    experts = [fp.from_graph("; ".join(map(" -> ".join, world.edges)), rows)]
    roles = {"target": "Y", "protected": "A", "label": labels and labels[-1]}
    options = roles | {"group": 1, "reference": 0, "fitted_on": rows, "confidence": CONFIDENCE}
    parts = fp.trace_disparity(experts, **options)
    table = fp.compare_policies(experts, {"equal": EQUAL_TREATMENT}, **options).xs(
        "pooled", level=1
    )

    everyone = world.draw_noise(generator, _N_FOR_THE_TRUTH)
    true = world.true_parts(everyone)
    treated = world.values(everyone, shown={"Y": 1})
    means = [world.outcome(treated)[treated["A"] == group].mean() for group in (0, 1)]
    line = table.loc["equal"]
    low, high = (parts.attrs[end]["pooled"] for end in ("low", "high"))
    intervals = [(low[name], true[name], high[name]) for name in (*"MNY", "total")]
    left = means[1] - means[0]
    intervals.append((line["disparity_low"], left, line["disparity_high"]))
    if not np.isnan(line["closed_low"]):
        intervals.append((line["closed_low"], 1 - left / true["total"], line["closed_high"]))
    result.covered = {n_rows: [low <= truth <= high for low, truth, high in intervals]}
    if not all(low[name] <= part <= high[name] for name, part in parts["pooled"].items()):
        yield "a part of the disparity lies outside its own interval"
    yield from _effect_faults(world, experts, roles, rows, noise, table)


def mediated_world(generator, kinds_by_variable=KINDS):
    share = generator.uniform(0.3, 0.7)
    variables = {"A": Variable("A", "flag", labels=[0, 1], shares=np.array([1 - share, share]))}
    variables["A"].label_signals = np.arange(2.0)
    for name, kinds in kinds_by_variable.items():
        variables[name] = random_kind(generator, name, generator.choice(kinds))
    for cause, effect in _EDGES:
        variables[effect].parents[cause] = generator.uniform(0.2, 0.6)
    world = World(variables, ["A"])
    world.values(world.draw_noise(generator, 4_000), standardise=True)
    return world


def _effect_faults(world, experts, roles, rows, noise, table):
    """Those whom a policy leaves alone get exactly 0, and the others their true mean gain."""
    people = rows[:_N_REPLAYED]
    holed = people.assign(M=people["M"].mask(people.index % 10 == 0))
    by_expert = fp.policy_effects(experts, EQUAL_TREATMENT, holed, **roles)
    effects = by_expert["pooled"]
    if effects.isna().any() or effects[people["A"] == 1].any():
        yield "a policy has no effect measured, or one on people whom it leaves alone"
    today, treated = (world.outcome(world.values(noise, shown=x)) for x in ({}, {"Y": 1}))
    is_covered = (people["A"] == 0).to_numpy()
    true = (treated * 1.0 - today)[:_N_REPLAYED][is_covered]
    found = effects[is_covered]
    # The fit's error is that of the disparity that is closed, and the people's luck comes on top.
    fitted = table.loc["equal", "reference"] - table.loc["today", "reference"]
    # People share their draws, so their Monte Carlo errors do not average out.
    of_draws = np.array(by_expert.attrs["error"]["pooled"])[is_covered].mean()
    luck = np.hypot(found.sem(), of_draws)
    allowed = tolerances.CLEAR_ERRORS * luck + tolerances.MEAN_GAIN_SHARE * abs(fitted)
    if abs(found.mean() - fitted) > allowed:
        yield f"people gain {found.mean():.3g} on average, and their group {fitted:.3g}"
    error = np.hypot(table["error"].sum(), (found - true).sem())
    if abs(found.mean() - true.mean()) > tolerances.ERRORS_OF_A_MEAN_GAIN * error:
        yield f"people gain {found.mean():.3g} on average, for a true {true.mean():.3g}"
