"""Each person's effect of a policy, with missing cells, against the simulator's own people.

The truth is by brute force. People like this one are simulated, with the cells that the row has and
fresh noise for the others, and are weighted by how likely they make the known cells.
"""

from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.stats import qmc

import dowhy_fairpool as fp

from . import tolerances
from .disparities import KINDS, mediated_world

_N_ROWS = 5_000
_N_ALIKE = 2**12
_PATTERNS = ["", "M", "N", "Y", "MN", "MY", "NY", "MNY"]
_PEOPLE_A_PATTERN = 2
# The kinds that an equation gives exactly. Half of the seeds keep to them, and have no fit.
_EXACT = ["number", "money", "count", "flag", "floor", "binary"]
_HALVINGS = 26


def faults(seed, result):
    generator = np.random.default_rng([seed, 3])
    is_exact = generator.random() < 0.5
    kinds = {name: [x for x in own if x in _EXACT or not is_exact] for name, own in KINDS.items()}
    world = mediated_world(generator, kinds)
    noise = world.draw_noise(generator, _N_ROWS)
    values = world.values(noise)
    rows = world.table(values, noise)
    edges = "; ".join(map(" -> ".join, world.edges))
    model = fp.from_equations(_equations(world)) if is_exact else fp.from_graph(edges, rows)

    policy, intervention = _policy(generator, world, values, rows)
    patterns = _PATTERNS * _PEOPLE_A_PATTERN
    chosen = np.flatnonzero(values["A"] == 0)[: len(patterns)]
    people = rows.iloc[chosen].mask([[name in each for name in rows] for each in patterns])
    labels = world.variables["Y"].labels
    roles = {"target": "Y", "protected": "A", "label": labels and labels[-1]}
    effects = fp.policy_effects([model], policy, people, **roles)
    found = effects["pooled"].to_numpy()
    errors = np.array(effects.attrs["error"]["pooled"])
    true = np.array(
        [
            true_effect(
                world, {n: x[row] for n, x in values.items() if n not in lacks}, intervention
            )
            for row, lacks in zip(chosen, patterns, strict=True)
        ]
    )
    kinds = " ".join(f"{each.name}:{each.kind}" for each in world.variables.values())
    spread = np.std(world.outcome(values))
    for fault in _misses(found, errors, true, spread, is_exact):
        whose = "true equations" if is_exact else "a fit"
        yield f"under {whose} ({kinds}) and {policy}, {fault}"


def _misses(found, errors, true, spread, is_exact):
    def root_mean_square(values):
        return np.sqrt(np.mean(values**2))

    if np.isnan([found, errors]).any():
        yield "an ordinary person has no figure"
        return
    if errors.max() > tolerances.LARGEST_STATED_ERROR * spread:
        yield f"a stated error is {errors.max() / spread:.0%} of the outcome's spread"
    if not is_exact:
        size, miss = root_mean_square(true), root_mean_square(found - true)
        # An effect is about as sure as the difference between two halves of the table.
        luck = tolerances.ERRORS_OF_A_FITTED_EFFECT * 2 * spread / np.sqrt(_N_ROWS)
        if miss > tolerances.FITTED_EFFECTS_SHARE * size + luck:
            yield f"people's effects miss the true ones by {miss / size:.0%} of their size"
        return
    misses = np.abs(found - true) / np.hypot(errors, tolerances.ERROR_OF_THE_TRUTH * spread)
    worst = misses.argmax()
    if misses[worst] > tolerances.ERRORS_OF_ONE_PERSON:
        yield f"a person gets {found[worst]:.4g} ± {errors[worst]:.1g} for a true {true[worst]:.4g}"
    if root_mean_square(misses) > tolerances.ERRORS_OF_ALL_PEOPLE:
        yield f"people's effects miss by {root_mean_square(misses):.1f} of their stated errors"


def _policy(generator, world, values, rows):
    """Return a policy, and the same as arguments of `World.values`."""
    if generator.random() < 0.4:
        treated = str(generator.choice(["N", "Y"]))
        return fp.Policy(treat_as={treated: {"A": 1}}), {"shown": {treated: 1}}
    # A value that is far from most people's own.
    changed = str(generator.choice(["M", "N"]))
    signals = world.variables[changed].signal(values[changed])
    row = np.argsort(signals)[int(0.9 * len(signals))]
    policy = fp.Policy(change={changed: rows[changed].iloc[row]})
    return policy, {"held": {changed: values[changed][row]}}


def true_effect(world, cells, intervention):
    """Return the mean change of the outcome among the simulator's people who have some cells."""
    generator = np.random.default_rng(0)
    uniform = dict(zip("MNY", qmc.Sobol(3, rng=generator).random(_N_ALIKE).T, strict=True))
    noise = world.draw_noise(generator, _N_ALIKE)
    log_weights = np.zeros(_N_ALIKE)
    values = {name: np.full(_N_ALIKE, cells[name]) for name in "AC"}
    for name in "MNY":
        variable = world.variables[name]
        signals = {n: world.variables[n].signal(x) for n, x in values.items()}
        index = variable.index(signals, _N_ALIKE)
        if name not in cells:
            noise[name] = _at_ranks(variable, index, noise[name], uniform[name])
            values[name] = variable.value(index, noise[name])
            continue
        values[name] = np.full(_N_ALIKE, cells[name])
        if name != "M":  # No policy here changes what M follows, and its causes are known.
            low, high = _noise_between(variable, index, noise[name], cells[name])
            noise[name] = replace(
                noise[name], normal=stats.norm.ppf(low + uniform[name] * (high - low))
            )
            with np.errstate(divide="ignore"):
                log_weights += np.log(high - low)
    held = {name: values[name] for name in "ACM"} | intervention.get("held", {})
    after = world.values(noise, held=held, shown=intervention.get("shown"))
    changes = world.outcome(after) * 1.0 - world.outcome(values)
    return np.average(changes, weights=np.exp(log_weights - log_weights.max()))


def _at_ranks(variable, index, noise, uniform):
    """Return noise that is spread evenly, also where it picks a label without an order."""
    if variable.kind != "label":
        return replace(noise, normal=stats.norm.ppf(uniform))
    odds = variable.shares * np.exp(np.outer(index, variable.loadings))
    reached = np.cumsum(odds, axis=1) / odds.sum(axis=1, keepdims=True)
    picked = (reached < uniform[:, None]).sum(axis=1)
    return replace(noise, gumbel=1e6 * (picked[:, None] == np.arange(len(variable.shares))))


def _noise_between(variable, index, noise, cell):
    """Return the ranks of noise between which a variable is at a cell's value, by bisection."""
    # A continuous number is taken to be known to a thousandth of its unit.
    reach = 1e-3 * variable.size if variable.kind == "number" else 0
    distinct, inverse = np.unique(index, return_inverse=True)
    ends = []
    for is_below in (lambda x: x < cell - reach, lambda x: x <= cell + reach):
        low, high = np.full((2, len(distinct)), [[-7.0], [7.0]])
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            below = is_below(variable.value(distinct, replace(noise, normal=middle)))
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        ends.append(stats.norm.cdf(high)[inverse])
    return ends


def _equations(world):
    """Write a world whose kinds are all in `_EXACT` in the equation language."""

    def signal(variable):
        raw = variable.name
        if variable.labels:
            raw = f"({variable.name} == {variable.labels[1]!r})"
        elif variable.kind == "money":
            raw = f"log({variable.name})"
        return "({} - {}) / {}".format(raw, *variable.signal_moments)

    lines = []
    for name, variable in world.variables.items():
        terms = [f"{x} * {signal(world.variables[n])}" for n, x in variable.parents.items()]
        mean, spread = variable.index_moments
        index = f"({' + '.join(terms) or 0} - {mean}) / {np.hypot(spread, 1)}"
        latent = f"({index} + normal(0, {1 / np.hypot(spread, 1)}))"
        size = variable.size
        if variable.labels:
            low, high = variable.labels
            body = f"{high!r} if {latent} > {stats.norm.ppf(variable.shares[0])} else {low!r}"
        else:
            body = {
                "number": f"{size} * ({latent} + 2)",
                "money": f"round(exp(10 + {size} * {latent}))",
                "count": f"poisson({size} * exp(0.6 * clip({index}, -4, 4)))",
                "floor": f"{size} * max({latent} - {stats.norm.ppf(variable.heap or 0.5)}, 0)",
            }[variable.kind]
        lines.append(f"{name} = {body}")
    return "\n".join(lines)
