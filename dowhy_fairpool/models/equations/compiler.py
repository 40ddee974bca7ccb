"""Check one parsed equation, and turn it into a formula of its parents and its noise.

Text is carried as its position in a vocabulary of labels. Each draw takes one slot of standard
normal noise. The branches of a conditional share slots, since only one of them counts: a person
keeps their rank when a counterfactual switches the branch.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import ndtr

from ...errors import FairPoolError, did_you_mean, listing
from ...tables.domains import Domain
from ..formulas import Input, recode, total
from .distributions import (
    SCIPY,
    Choice,
    ScipyQuantile,
    checked_probabilities,
    coin_probabilities,
    shapes_of,
)
from .functions import FUNCTIONS, OPERATORS
from .operators import (
    Typed,
    both,
    call,
    choose,
    comparison,
    either,
    negated,
    negation,
    not_finite,
    operate,
    scaled,
    truth,
)
from .syntax import Node

CONSTANTS = {"pi": math.pi}
_SPECIAL = ("normal", "categorical", "clip", "where")


class Compiler:
    """Compiles the equation of one variable."""

    def __init__(self, name: str, domains: Mapping[str, Domain], declared: Collection[str]):
        self._variable = name
        self._domains = domains
        self._declared = declared
        self._vocabulary: dict[str, float] = {}
        self.n_slots = 0

    def number_of(self, label: Any) -> float:
        """Return the number that carries a label."""
        if isinstance(label, str):
            return self._vocabulary.setdefault(label, float(len(self._vocabulary)))
        return float(label)

    def compile(self, node: Node) -> Typed:
        """Return the formula of an expression."""
        if node.kind in ("list", "dict"):
            raise FairPoolError("A list or a dict belongs only in categorical(...). Remove it.")
        step: Callable[[Node], Typed] = getattr(self, f"_{node.kind}")
        result = step(node)
        if result.is_constant and not math.isfinite(result.value):
            raise not_finite(result.needs)
        return result

    def _numeric(self, node: Node) -> Typed:
        result = self.compile(node)
        if result.is_text:
            raise FairPoolError(
                f"Text ({listing(map(repr, result.labels or ()))}) is used as a number or a "
                "condition. Compare it with ==, and put a variable's name between backticks."
            )
        return result

    def _number(self, node: Node) -> Typed:
        return Typed(node.content)

    def _text(self, node: Node) -> Typed:
        return Typed(self.number_of(node.content), (node.content,))

    def _name(self, node: Node) -> Typed:
        name = node.content
        if name not in self._declared:
            return Typed(CONSTANTS[name])
        labels = self._domains[name].labels
        numbers = [self.number_of(label) for label in labels or ()]
        return Typed(recode(Input(("parent", name)), range(len(numbers)), numbers), labels)

    def _sign(self, node: Node) -> Typed:
        operand = self._numeric(node.parts[0])
        return operand if node.content == "+" else negated(operand)

    def _sum(self, node: Node) -> Typed:
        signs = ["+", *node.content]
        pairs = zip(signs, map(self._numeric, node.parts), strict=True)
        return call(total, *(part if sign == "+" else negated(part) for sign, part in pairs))

    def _product(self, node: Node) -> Typed:
        result, *others = map(self._numeric, node.parts)
        for operator, other in zip(node.content, others, strict=True):
            result = operate(OPERATORS[operator], result, other)
        return result

    def _compare(self, node: Node) -> Typed:
        parts = [self.compile(part) for part in node.parts]
        return reduce(both, map(comparison, node.content, parts, parts[1:]))

    def _logic(self, node: Node) -> Typed:
        join = both if node.content[0] == "and" else either
        return reduce(join, (truth(self._numeric(part)) for part in node.parts))

    def _not(self, node: Node) -> Typed:
        return negation(self._numeric(node.parts[0]))

    def _if(self, node: Node) -> Typed:
        condition = self._numeric(node.parts[0])
        before = self.n_slots
        first = self.compile(node.parts[1])
        after_first = self.n_slots
        self.n_slots = before
        second = self.compile(node.parts[2])
        self.n_slots = max(self.n_slots, after_first)
        if first.is_text != second.is_text:
            raise FairPoolError("One branch is text and the other a number. Make them one kind.")
        return choose(condition, first, second)

    def _call(self, node: Node) -> Typed:
        name, keywords = node.content
        if name in self._declared and name != self._variable:
            raise FairPoolError(
                f"{name!r} is a variable here, so it cannot be called. Write {name} * (...) for a "
                "product, or rename the variable to use the function."
            )
        if name in FUNCTIONS or name in ("clip", "where"):
            if any(keywords):
                raise FairPoolError(f"{name} takes no keywords. Give its arguments in order.")
            return self._function(name, node.parts)
        if name == "categorical":
            return self._categorical(node.parts)
        if name == "normal" or name in SCIPY:
            return self._distribution(name, keywords, [self._numeric(p) for p in node.parts])
        raise FairPoolError(
            f"{name!r} is not an allowed function or distribution."
            f"{did_you_mean(name, [*FUNCTIONS, *_SPECIAL, *SCIPY])} Use one that the equation "
            "language lists."
        )

    def _function(self, name: str, parts: Sequence[Node]) -> Typed:
        arity = FUNCTIONS[name].arity if name in FUNCTIONS else 3
        folds = name.startswith(("min", "max")) and len(parts) <= 50
        if len(parts) != arity and not (folds and len(parts) > arity):
            raise FairPoolError(f"{name} got {len(parts)} arguments. Give it {arity}.")
        if name == "where":
            return self._if(Node("if", None, *parts))
        arguments = [self._numeric(part) for part in parts]
        if name == "clip":
            return call(np.minimum, call(np.maximum, *arguments[:2]), arguments[2])
        if folds:
            return reduce(lambda a, b: operate(FUNCTIONS[name], a, b), arguments)
        return operate(FUNCTIONS[name], *arguments)

    def _noise(self) -> Typed:
        self.n_slots += 1
        return Typed(Input(("noise", self.n_slots - 1)))

    def _categorical(self, parts: Sequence[Node]) -> Typed:
        if len(parts) != 1 or parts[0].kind not in ("list", "dict") or not parts[0].parts:
            raise FairPoolError(
                "categorical takes one list or dict. Write categorical([0.7, 0.3]) or "
                'categorical({"F": 0.5, "M": 0.5}).'
            )
        items = parts[0].parts
        labels: tuple[Any, ...] = tuple(range(len(items)))
        if parts[0].kind == "dict":
            labels = tuple(map(self._label, items[::2]))
            items = items[1::2]
        if len(set(labels)) < len(labels) or len({isinstance(x, str) for x in labels}) > 1:
            raise FairPoolError("Its labels must differ, and be all text or all numbers. Fix them.")
        needs = "categorical needs probabilities of 0 or more that sum to 1"
        return self._choice(
            labels, call(checked_probabilities, *map(self._numeric, items), needs=needs)
        )

    def _label(self, node: Node) -> Any:
        key = self.compile(node)
        if not key.is_constant or (key.is_text and node.kind != "text"):
            raise FairPoolError("A label must be quoted text or a number. Put it between quotes.")
        return node.content if key.is_text else _tidy(key.value)

    def _choice(self, labels: tuple[Any, ...], probabilities: Typed) -> Typed:
        choice = Choice(tuple(map(self.number_of, labels)))
        drawn = call(choice, call(ndtr, self._noise()), probabilities)
        return Typed(drawn.value, labels, drawn.needs)

    def _distribution(self, name: str, keywords: list[str | None], given: list[Typed]) -> Typed:
        if name == "normal":
            keywords = [{"loc": "mean", "scale": "sd"}.get(k or "", k) for k in keywords]
            bound = _bind(name, ["mean", "sd"], [], keywords, given)
            return scaled(self._noise(), bound["mean"], bound["sd"], "normal needs sd ≥ 0")
        if name == "uniform" and given and not {"loc", "scale"} & set(keywords):
            bound = _bind(name, ["low", "high"], [], keywords, given)
            width = call(total, bound["high"], negated(bound["low"]))
            standard = call(ndtr, self._noise())
            return scaled(standard, bound["low"], width, "uniform needs low ≤ high")
        quantile = ScipyQuantile(name)
        shapes = shapes_of(name)
        bound = _bind(name, shapes, ["loc", "scale"][: 2 - quantile.discrete], keywords, given)
        if name == "bernoulli":
            needs = "bernoulli needs a probability from 0 to 1"
            standard = self._choice((0, 1), call(coin_probabilities, bound["p"], needs=needs))
        elif name == "norm":
            standard = self._noise()
        else:
            standard = self._quantile(quantile, [bound[shape] for shape in shapes])
        return scaled(standard, bound.get("loc"), bound.get("scale"), f"{name} needs scale ≥ 0")

    def _quantile(self, quantile: ScipyQuantile, shapes: list[Typed]) -> Typed:
        needs = f"{quantile.name} needs possible values of {quantile.family.shapes}"
        if not all(shape.is_constant for shape in shapes):
            return call(quantile, self._noise(), *shapes, needs=needs)
        if np.isnan(quantile.family.support(*(shape.value for shape in shapes))).any():
            raise not_finite(frozenset([needs]))
        return call(quantile, self._noise(), *shapes)


def _bind(
    name: str, shapes: list[str], extras: list[str], keywords: list[str | None], given: list[Typed]
) -> dict[str, Typed]:
    unnamed = iter(shapes)
    keys = [keyword or next(unnamed, "") for keyword in keywords]
    if len(set(keys)) < len(keys) or not set(shapes) <= set(keys) <= {*shapes, *extras}:
        form = ", ".join([*shapes, *(f"{extra}=..." for extra in extras)])
        raise FairPoolError(f"{name} got the wrong arguments. Write {name}({form}).")
    return dict(zip(keys, given, strict=True))


def _tidy(number: float) -> float:
    return int(number) if float(number).is_integer() else number
