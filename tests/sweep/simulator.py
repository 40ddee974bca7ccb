"""A random, illustrative world that knows its own twins. It uses nothing of the package.

Every variable has an *index*: a weighted sum of its parents' signals. Its value follows from that
index and its own noise. A *signal* is a value on a common scale, about mean 0 and spread 1.
"""

from dataclasses import dataclass, field
from functools import cache
from itertools import permutations, product

import numpy as np
import pandas as pd
from scipy import stats

FEATURE_KINDS = ("number", "money", "count", "flag", "rating", "grade", "label", "floor", "code")
TARGET_KINDS = ("number", "money", "count", "floor", "binary", "rare", "three labels")
#: Stands for "no record" in a column of the kind "code".
SPECIAL_CODE = -9
_N_PILOT = 4_000
_GRADES = ["poor", "fair", "good", "great"]


@dataclass
class Noise:
    """One variable's noise, for some people."""

    normal: np.ndarray
    #: Picks a group, or who has the special code.
    uniform: np.ndarray
    #: (n_people, n_labels), for labels without an order.
    gumbel: np.ndarray
    #: A cell is missing where this is under its rate.
    missing: np.ndarray


@dataclass
class Variable:
    """One variable. Labels are held as their positions in `labels`."""

    name: str
    kind: str
    #: By parent, the weight of its signal.
    parents: dict = field(default_factory=dict)
    #: Products of two parents' signals, with their weights. A parent times itself is a bend.
    products: dict = field(default_factory=dict)
    labels: list | None = None
    #: For labels and ratings, the share of people who have each.
    shares: np.ndarray | None = None
    #: By label, its signal; and for labels without an order, how it follows the index.
    label_signals: np.ndarray | None = None
    loadings: np.ndarray | None = None
    #: The unit of a number, the spread of a logarithm, or the mean of a count.
    size: float = 1.0
    #: The share of people at the floor, or with the special code.
    heap: float = 0.0
    #: The share of cells that are missing: one number, or one for each group of A.
    missing_rates: np.ndarray = field(default_factory=lambda: np.zeros(1))
    #: The mean and the spread of the index, and then of the raw signal, from a pilot sample.
    index_moments: tuple = (0.0, 0.0)
    signal_moments: tuple = (0.0, 1.0)

    def index(self, signals, n_people):
        index = np.zeros(n_people)
        for parent, weight in self.parents.items():
            index += weight * signals[parent]
        for (first, second), weight in self.products.items():
            index += weight * np.clip(signals[first] * signals[second], -6, 6)
        return index

    def value(self, index, noise):
        mean, spread = self.index_moments
        index = index - mean
        latent = (index + noise.normal) / np.hypot(spread, 1)
        if self.kind == "group":
            return np.searchsorted(np.cumsum(self.shares)[:-1], noise.uniform)
        if self.kind == "age":
            return np.round(20 + 45 * noise.uniform)
        if self.kind == "label":
            logits = np.log(self.shares) + np.outer(index, self.loadings)
            return (logits + noise.gumbel).argmax(axis=1)
        if self.shares is not None:
            return np.searchsorted(stats.norm.ppf(np.cumsum(self.shares)[:-1]), latent)
        if self.kind == "money":
            return np.round(np.exp(10 + self.size * latent))
        if self.kind == "count":
            rates = self.size * np.exp(0.6 * np.clip(index / np.hypot(spread, 1), -4, 4))
            return _poisson_quantile(stats.norm.cdf(noise.normal), rates)
        if self.kind == "floor":
            return self.size * np.maximum(latent - stats.norm.ppf(self.heap), 0)
        if self.kind == "code":
            return np.where(noise.uniform < self.heap, SPECIAL_CODE, np.round(680 + 50 * latent))
        return self.size * (latent + 2)

    def raw_signal(self, values):
        if self.labels is not None:
            return self.label_signals[values.astype(int)]
        if self.kind == "money":
            return np.log(values)
        if self.kind == "code":
            return np.where(values == SPECIAL_CODE, self.label_signals[0], (values - 680) / 50)
        return values

    def signal(self, values):
        mean, spread = self.signal_moments
        return (self.raw_signal(values) - mean) / spread

    def column(self, values):
        """Return the values as a user's table would have them."""
        if self.labels is None:
            return pd.Series(values.astype(float))
        if self.kind == "grade":
            return pd.Series(pd.Categorical.from_codes(values, self.labels, ordered=True))
        return pd.Series(np.array(self.labels)[values])


def _poisson_quantile(levels, rates):
    counts = np.zeros(len(rates))
    mass = np.exp(-rates)
    below = mass.copy()
    for count in range(1, 200):
        if not (below < levels).any():
            break
        counts += below < levels
        mass = mass * rates / count
        below += mass
    return counts


@dataclass
class World:
    """Variables in causal order. The last is the target, Y."""

    variables: dict
    protected: list

    @property
    def features(self):
        return [name for name in self.variables if name not in (*self.protected, "Y")]

    @property
    def edges(self):
        return [(parent, v.name) for v in self.variables.values() for parent in v.parents]

    @property
    def settings(self):
        """The combinations of protected values that twins get."""
        choices = [self.compared_values(name) for name in self.protected]
        return [dict(zip(self.protected, each, strict=True)) for each in product(*choices)]

    def compared_values(self, name):
        variable = self.variables[name]
        return [25.0, 60.0] if variable.kind == "age" else list(range(len(variable.labels)))

    def draw_noise(self, generator, n_people):
        return {
            name: Noise(
                normal=generator.normal(size=n_people),
                uniform=generator.random(n_people),
                gumbel=generator.gumbel(size=(n_people, len(variable.labels or ()))),
                missing=generator.random(n_people),
            )
            for name, variable in self.variables.items()
        }

    def values(self, noise, held=None, standardise=False, shown=None):
        """Return every variable's values, with some held. A pilot run also sets the scales.

        `shown` gives, by variable, a value of A that it gets in place of the person's own.
        """
        n_people = len(noise["Y"].normal)
        values = {}
        signals = {}
        for name, variable in self.variables.items():
            seen = signals
            if shown and name in shown:
                seen = signals | {"A": self.variables["A"].signal(np.full(n_people, shown[name]))}
            index = variable.index(seen, n_people)
            if standardise:
                variable.index_moments = (index.mean(), index.std())
            if held and name in held:
                values[name] = np.broadcast_to(held[name], n_people)
            else:
                values[name] = variable.value(index, noise[name])
            if standardise and variable.kind != "group":
                raw = variable.raw_signal(values[name])
                variable.signal_moments = (raw.mean(), raw.std())
            signals[name] = variable.signal(values[name])
        return values

    def table(self, values, noise):
        """Return a table with its missing cells. Where those follow A, a twin's differ too."""
        columns = {}
        for name, variable in self.variables.items():
            rates = variable.missing_rates
            rate = rates[values["A"]] if len(rates) > 1 else rates[0]
            columns[name] = variable.column(values[name])
            if rates.any():
                columns[name] = columns[name].mask(noise[name].missing < rate)
        return pd.DataFrame(columns)

    def outcome(self, values):
        """Return the target's values or, for labels, whether each is the last."""
        labels = self.variables["Y"].labels
        return values["Y"] if labels is None else values["Y"] == len(labels) - 1

    def true_parts(self, noise):
        """Return the parts of the disparity between the second group of A and the first."""
        children = [name for name, variable in self.variables.items() if "A" in variable.parents]

        @cache
        def mean(switched):
            shown = {child: int(child in switched) for child in children}
            return self.outcome(self.values(noise, shown=shown)).mean()

        parts = {}
        for child in children:
            before = [frozenset(order[: order.index(child)]) for order in permutations(children)]
            parts[child] = np.mean([mean(each | {child}) - mean(each) for each in before])
        values = self.values(noise)
        outcome = self.outcome(values)
        total = outcome[values["A"] == 1].mean() - outcome[values["A"] == 0].mean()
        return parts | {"shared causes": total - sum(parts.values()), "total": total}

    def twins(self, values, noise, resolving=()):
        """Return a table of everyone's twins for each protected setting."""
        kept = {name: values[name] for name in resolving}
        return [self.table(self.values(noise, kept | each), noise) for each in self.settings]


def random_world(generator):
    """Return a world with one feature or many."""
    variables = {"A": _random_groups(generator, "A", generator.choice([2, 2, 2, 2, 3, 4]))}
    second = generator.choice(["none", "group", "age"], p=[0.8, 0.12, 0.08])
    if second != "none":
        is_age = second == "age"
        variables["B"] = Variable("B", "age") if is_age else _random_groups(generator, "B", 2)
    protected = list(variables)
    n_features = generator.choice(
        [1, 2, 3, 4, 5, 7, 12], p=[0.15, 0.22, 0.25, 0.17, 0.1, 0.07, 0.04]
    )
    for number in range(n_features):
        feature = random_kind(generator, f"X{number}", generator.choice(FEATURE_KINDS))
        for parent in variables:
            chance = 0.55 if parent in protected else min(0.3, 1.2 / n_features)
            if generator.random() < chance:
                largest = 0.4 if variables[parent].kind == "age" else 1.0
                feature.parents[parent] = _signed(generator, 0.3 * largest, largest)
        _add_products(generator, feature)
        variables[feature.name] = feature
    variables["Y"] = _random_target(generator, variables, protected)
    world = World(variables, protected)
    world.values(world.draw_noise(generator, _N_PILOT), standardise=True)
    return world


def _signed(generator, least, most):
    return generator.uniform(least, most) * generator.choice([-1, 1])


def _random_groups(generator, name, n_groups):
    shares = np.ones(n_groups)
    if generator.random() < 0.5:
        shares[-1] = generator.uniform(0.12, 0.5)
    labels = [0, 1] if n_groups == 2 and generator.random() < 0.5 else [*"pqrs"][:n_groups]
    signals = generator.permutation(np.linspace(0, 1, n_groups))
    return Variable(
        name, "group", labels=labels, shares=shares / shares.sum(), label_signals=signals
    )


def _random_target(generator, variables, protected):
    kind = generator.choice(TARGET_KINDS, p=[0.17, 0.17, 0.05, 0.05, 0.23, 0.11, 0.22])
    target = random_kind(generator, "Y", kind)
    features = [name for name in variables if name not in protected]
    causes = [name for name in features if generator.random() < 0.85] or features[-1:]
    strength = generator.uniform(0.4, 1.8) / np.sqrt(len(causes))
    target.parents = {name: strength * _signed(generator, 0.3, 1.3) for name in causes}
    for name in protected:
        if generator.random() < 0.3:
            target.parents[name] = _signed(generator, 0.2, 0.6)
    _add_products(generator, target)
    return target


def _add_products(generator, variable):
    parents = list(variable.parents)
    if parents and generator.random() < 0.2:
        first, second = generator.choice(parents, 2)
        variable.products[first, second] = _signed(generator, 0.1, 0.3)


def random_kind(generator, name, kind):
    """Return a variable without parents."""
    variable = Variable(name, str(kind))
    if kind in ("number", "floor"):
        variable.size = 10 ** generator.uniform(-2, 3)
        variable.heap = generator.uniform(0.2, 0.8)
    elif kind == "money":
        variable.size = generator.uniform(0.4, 1.1)
    elif kind == "count":
        variable.size = generator.choice([0.4, 2.0, 8.0])
    elif kind == "code":
        variable.heap = generator.uniform(0.03, 0.12)
        variable.label_signals = generator.uniform(-1.5, 1, 1)
    elif kind == "label":
        n_labels = generator.choice([3, 4, 6, 15], p=[0.4, 0.3, 0.22, 0.08])
        variable.labels = [f"job {number}" for number in range(n_labels)]
        variable.shares = generator.dirichlet(np.full(n_labels, 5.0))
        variable.loadings = generator.normal(0, 0.8, n_labels)
        variable.label_signals = variable.loadings + generator.normal(0, 0.5, n_labels)
    else:
        variable.labels, variable.shares = _ordered_labels(generator, kind)
        variable.label_signals = np.arange(len(variable.labels), dtype=float)
    return variable


def _ordered_labels(generator, kind):
    """Return labels from low to high, and their shares."""
    if kind in ("flag", "binary", "rare"):
        share = generator.uniform(0.03, 0.08) if kind == "rare" else generator.uniform(0.15, 0.75)
        spellings = ([0, 1], ["no", "yes"], ["denied", "approved"])
        return spellings[generator.integers(3)], np.array([1 - share, share])
    labels = {"rating": [1, 2, 3, 4, 5], "grade": _GRADES, "three labels": ["low", "mid", "top"]}
    return labels[kind], generator.dirichlet(np.full(len(labels[kind]), 6.0))
