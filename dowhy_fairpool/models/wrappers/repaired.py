"""A variable that a policy has repaired.

A variable's *natural* mechanism is the one that it had before. A repair shows that mechanism other
parents, changes the value that it gives, or both, for everyone or for some people.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from ...errors import Caveat, FairPoolError
from ...runtime.arrays import Array
from ...runtime.randomness import Stream
from ...tables.domains import plain
from ...tables.spelling import ColumnWriter
from ..external_calls import GcmType, encode_result, parent_matrix
from ..families.external import adopt
from ..formulas import Value, apply, weighted_sum
from ..gcm_adapter import is_invertible, to_gcm
from ..mechanism import ClosedMean, Counterfactual, Mechanism, Part, Site, Wrapper, same_names

#: A user's function of one value.
Function: TypeAlias = Callable[[Any], Any]
#: The encoded values that a policy covers, or a function that says whether it covers one.
Condition: TypeAlias = tuple[float, ...] | Function


@dataclass(frozen=True, eq=False)
class Repair:
    """One variable's share of a policy. Pairs stand for dicts, as a saved pool holds them."""

    node: str
    #: The parents after the repair and before it, each in gcm's order.
    parents: tuple[str, ...]
    natural_parents: tuple[str, ...]
    #: How gcm sees the variable, and each parent of either kind.
    types: tuple[tuple[str, GcmType], ...]
    #: The parents in whose place the natural mechanism gets a fixed value.
    treat_as: tuple[tuple[str, float], ...] = ()
    change: float | Function | None = None
    where: tuple[tuple[str, Condition], ...] = ()

    @property
    def has_function(self) -> bool:
        """Whether it holds code of the user's."""
        return callable(self.change) or any(callable(each) for _, each in self.where)

    def type_of(self, name: str) -> GcmType:
        """Return how gcm sees the variable or a parent."""
        return dict(self.types)[name]

    def covers(self, parents: Sequence[Value]) -> Value:
        """Return 1 for the people whom the policy covers, and 0 for the others."""
        values = dict(zip(self.parents, parents, strict=True))
        covered: Value = np.ones((1, 1))
        for name, condition in self.where:
            meets = partial(meets_condition, name, self.type_of(name), condition)
            covered = apply(np.minimum, covered, apply(meets, values[name]))
        return covered

    def shown(self, parents: Sequence[Value]) -> list[Value]:
        """Return the parents that the natural mechanism gets."""
        values = dict(zip(self.parents, parents, strict=True))
        for name, code in self.treat_as:
            fixed = np.full((1, 1), code, dtype=float)
            values[name] = (
                apply(np.where, self.covers(parents), fixed, values[name]) if self.where else fixed
            )
        return [values[name] for name in self.natural_parents]

    def changed(self, natural: Value, parents: Sequence[Value]) -> Value:
        """Return the value that takes the place of the natural one."""
        if self.change is None:
            return natural
        return apply(self._change_covered, natural, self.covers(parents))

    def changed_probabilities(self, natural: Value, parents: Sequence[Value]) -> Value:
        """Return the probability of each label, from the natural probabilities."""
        if self.change is None:
            return natural
        return apply(self._move_probabilities, natural, self.covers(parents))

    @cached_property
    def new_labels(self) -> Array:
        """For each label's position, that of the label which it is changed to."""
        return self._change_all(np.arange(self.type_of(self.node).domain.size, dtype=float))

    def _change_covered(self, natural: Array, covered: Array) -> Array:
        natural, covered = np.broadcast_arrays(natural, np.not_equal(covered, 0))
        values = natural.astype(float)
        values[covered] = self._change_all(natural[covered])
        return values

    def _move_probabilities(self, natural: Array, covered: Array) -> Array:
        moves = self.new_labels == np.arange(len(natural))[:, None]
        return np.where(covered, np.stack([weighted_sum(row, natural) for row in moves]), natural)

    def _change_all(self, codes: Array) -> Array:
        if not callable(self.change):
            return np.full(codes.shape, self.change, dtype=float)
        own = self.type_of(self.node)
        distinct, inverse = np.unique(codes, return_inverse=True)
        results = call_on_each(self.change, self.node, own, distinct)
        return encode_cells(results, own, f"The change of {self.node!r} is impossible")[inverse]


class Repaired(Wrapper, ClosedMean):
    """A natural mechanism inside a `Repair`. It is never fitted: no data comes from its world."""

    first_format = 2

    def __init__(self, natural: Mechanism, repair: Repair) -> None:
        super().__init__(natural, [repair.type_of(name).domain for name in repair.parents])
        self.repair = repair
        self.is_external = True  # A policy may hold the user's functions.
        self.not_fitted = Caveat(
            "not fitted",
            "a policy has repaired {}, so fitting leaves it as it is",
            "Fit the original model, and apply the policy again.",
            [repair.node],
        )
        self._keeps_value = repair.change is None
        self.mean_is_cheap = natural.closed_mean is not None and natural.closed_mean.mean_is_cheap
        # A changed label is still one of the labels, but a changed number may be any number.
        if self._keeps_value or self.domain.size:
            self.outcomes = natural.outcomes
        if repair.natural_parents:
            self.gcm_classes = natural.gcm_classes

    @property
    def has_function(self) -> bool:
        """Whether this policy, or one applied before it, holds code of the user's."""
        earlier = repaired_in(self.natural)
        return self.repair.has_function or (earlier is not None and earlier.has_function)

    @classmethod
    def parts(cls) -> Sequence[Part]:
        fields = same_names("node parents natural_parents types treat_as change where")
        return (
            Part("repaired", cls, same_names("natural repair")),
            Part("repair", Repair, fields),
            Part("variable type", GcmType, same_names("domain integer")),
        )

    def describe(self, parents: Sequence[str]) -> dict[str, str]:
        natural = self.natural.describe(self.repair.natural_parents)
        return natural | {"kind": f"{natural['kind']}, repaired by a policy"}

    def at(self, site: Site) -> Repaired:
        if super().at(site) is None:
            raise FairPoolError(
                f"The parents of {site.node!r} are not those for which a policy repaired it. Edit "
                "the original model, and apply the policy again."
            )
        # Samples of the repaired variable may lack labels that the natural one has.
        own = self.repair.type_of(site.node)
        every_label = own.decode(np.arange(max(own.domain.size, 1), dtype=float))
        natural_site = replace(site, parents=self._natural_types, sample=every_label.copy)
        return Repaired(adopt(self.natural, natural_site), self.repair)

    def value(self, parents: Sequence[Value], noise: Sequence[Value]) -> Value:
        natural = self.natural.value(self.repair.shown(parents), noise)
        return self.repair.changed(natural, parents)

    def probabilities(self, parents: Sequence[Value]) -> Value:
        natural = self.natural.probabilities(self.repair.shown(parents))
        return self.repair.changed_probabilities(natural, parents)

    @property
    def closed_mean(self) -> ClosedMean | None:
        return self if self._keeps_value and self.natural.closed_mean is not None else None

    def mean(self, parents: Sequence[Value]) -> Value:
        assert self.natural.closed_mean is not None
        return self.natural.closed_mean.mean(self.repair.shown(parents))

    def counterfactual(
        self, own_parents: list[Array], noise: list[Array], stream: Stream
    ) -> Counterfactual:
        repair = self.repair
        natural = self.natural.counterfactual(repair.shown(own_parents), noise, stream)
        return lambda parents, rows: repair.changed(natural(repair.shown(parents), rows), parents)

    @property
    def inner(self) -> Mechanism:
        return self.natural.inner if self._keeps_value else self

    def inner_parents(self, parents: Sequence[Value]) -> list[Value]:
        if not self._keeps_value:
            return list(parents)
        return self.natural.inner_parents(self.repair.shown(parents))

    # gcm's noise is that of the natural mechanism, which for a root is its value.

    @property
    def gcm_invertible(self) -> bool:
        return self._keeps_value and is_invertible(to_gcm(self.natural))

    def draw_gcm_noise(self, size: int) -> Array:
        if self.repair.natural_parents:
            return np.asarray(to_gcm(self.natural).draw_noise_samples(size))
        # Some distributions return their draws grouped, which would tie them to other roots.
        return self._encoded(np.random.permutation(to_gcm(self.natural).draw_samples(size)))

    def at_gcm_noise(self, parents: Sequence[Array], noise: Array) -> Array:
        if not self.repair.natural_parents:
            return np.asarray(self.repair.changed(noise.astype(float).reshape(-1, 1), parents))
        natural = to_gcm(self.natural).evaluate(self._shown(parents, len(noise)), noise)
        return np.asarray(self.repair.changed(self._encoded(natural), parents))

    def estimate_gcm_noise(self, parents: Sequence[Array], value: Array) -> Array:
        if not self.gcm_invertible:
            raise FairPoolError(
                f"The noise of the repaired {self.repair.node!r} cannot be recovered from its "
                "value. Recover it in the original model."
            )
        shown = self._shown(parents, len(value))
        return np.asarray(to_gcm(self.natural).estimate_noise(self.gcm_type.decode(value), shown))

    def draw(self, parents: Sequence[Array], size: int) -> Array:
        if not self.repair.natural_parents:
            return super().draw(parents, size)
        natural = to_gcm(self.natural).draw_samples(self._shown(parents, size))
        return np.asarray(self.repair.changed(self._encoded(natural), parents))

    @property
    def _natural_types(self) -> list[GcmType]:
        return [self.repair.type_of(name) for name in self.repair.natural_parents]

    def _shown(self, parents: Sequence[Array], size: int) -> Array:
        """Return the natural mechanism's parents as gcm would pass them."""
        columns = [np.broadcast_to(x, (size, 1))[:, 0] for x in self.repair.shown(parents)]
        return parent_matrix(self._natural_types, columns)

    def _encoded(self, natural: Array) -> Array:
        return encode_result(np.asarray(natural), self.domain)[:, None]


def repaired_in(mechanism: object) -> Repaired | None:
    """Return the latest repair of a mechanism, whatever is wrapped around it, or None."""
    while isinstance(mechanism, Wrapper):
        if isinstance(mechanism, Repaired):
            return mechanism
        mechanism = mechanism.natural
    return None


def call_on_each(function: Function, name: str, own: GcmType, codes: Array) -> list[Any]:
    """Call a user's function on one value at a time, so that no result depends on other rows.

    Text comes as the training table spelt it, so that ``grade == "1"`` holds where it should.
    """
    training = own.domain.training
    is_text = training is not None and (
        training.dtype == "text"
        or any(isinstance(each, str) for each in (*training.spellings, *training.all_categories))
    )
    cells = ColumnWriter(own.domain).write(codes) if is_text else own.decode(codes)
    results = []
    with np.errstate(all="ignore"):
        for cell in cells.tolist():
            try:
                results.append(function(cell))
            except Exception as error:  # A user's function may raise anything.
                raise FairPoolError(
                    f"The policy's function of {name!r} failed on {cell!r} "
                    f"({type(error).__name__}: {error}). It must take one value, and return one."
                ) from error
    return results


def encode_cells(cells: Sequence[Any], own: GcmType, refusal: str) -> Array:
    """Encode values that a policy gives, and refuse any that the variable cannot take."""
    if all(type(cell) in (int, float) for cell in cells):
        column = np.array(cells, dtype=float if own.domain.labels is None else None)
    else:
        column = np.fromiter(map(_unboxed, cells), dtype=object, count=len(cells))
    try:
        codes = own.domain.encode(column)
    except FairPoolError as error:
        raise FairPoolError(
            f"{refusal}: it gives a value that is not one {_kind_of(own)}. Give only such values."
        ) from error
    if (is_lacking := own.domain.lacking(codes)).any():
        place = is_lacking.argmax()
        if np.isnan(codes[place]):
            raise FairPoolError(f"{refusal}: it gives NaN or None. Give a {_kind_of(own)}.")
        raise FairPoolError(f"{refusal}: {own.domain.complaint(column[place])}")
    return codes


def meets_condition(name: str, own: GcmType, condition: Condition, codes: Array) -> Array:
    """Return 1 where encoded values meet a condition of `where`, and 0 elsewhere."""
    if not callable(condition):
        return np.asarray(sum(is_at(codes, code) for code in condition), dtype=bool).astype(float)
    distinct, inverse = np.unique(codes, return_inverse=True)
    answers = call_on_each(condition, name, own, distinct)
    if not all(isinstance(_unboxed(answer), bool) for answer in answers):
        raise FairPoolError(f"In where=, the function of {name!r} must return True or False.")
    return np.array(answers, dtype=float)[inverse].reshape(np.shape(codes))


def is_at(codes: Array, code: float) -> Array:
    """Return where values are a given one, but for rounding: 0.1 + 0.2 is at 0.3."""
    return np.isclose(codes, code, rtol=1e-12, atol=0)


def _unboxed(cell: Any) -> Any:
    """Return the value in what ``np.where`` gives for one value."""
    return plain(cell[()] if isinstance(cell, np.ndarray) and not cell.ndim else cell)


def _kind_of(own: GcmType) -> str:
    return "finite number" if own.domain.labels is None else "label that the variable has"
