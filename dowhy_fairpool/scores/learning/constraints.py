"""Shape constraints that a learned score obeys exactly: monotonicity and additivity."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...errors import FairPoolError, did_you_mean, listing
from ...evidence.goal import choose_label
from ...models.expert import Expert, shared_domain
from ...runtime.arrays import Array
from ...structure.panel import Panel
from ...tables.domains import Domain, as_number
from .features import Features

AUTO = "auto"
#: What ``monotone=`` takes.
Monotone: TypeAlias = Mapping[str, int | str] | str | None


class Constraints(NamedTuple):
    """Which way features may move the score, and whether it is a sum of points."""

    #: By feature, 1 if the score may only rise with it, and -1 if it may only fall.
    monotone: Mapping[str, int]
    additive: bool
    #: The label whose probability is the score, for a target with two.
    label: Any = None
    #: Whether the user named it.
    label_is_named: bool = False
    #: The features that must follow their own effects.
    automatic: tuple[str, ...] = ()

    @property
    def are_active(self) -> bool:
        """Whether there is any constraint."""
        return bool(self.monotone or self.automatic) or self.additive

    def automatic_places(self, features: Features) -> set[int]:
        """Return the columns that must follow their own effects, missing indicators included."""
        names = [name for name in self.automatic if name in features.domains]
        flags = [features.fills[name].flag for name in names if name in features.fills]
        return set(map(features.place, [*names, *flags]))

    def sign(self, labels: Domain) -> int:
        """Return -1 if directions are for the first label, since the second's score is fitted."""
        return -1 if labels.labels and self.label == labels.labels[0] else 1

    def directions(self, labels: Domain) -> dict[str, int]:
        """Return the directions for the score that is fitted."""
        return {name: self.sign(labels) * direction for name, direction in self.monotone.items()}


UNCONSTRAINED = Constraints(monotone={}, additive=False)


def check_constraints(
    experts: Mapping[str, Expert],
    panel: Panel,
    labels: Domain,
    *,
    monotone: Any,
    additive: Any,
    label: Any,
) -> Constraints:
    """Return the constraints of these options, or refuse them."""
    if additive not in (True, False):
        raise FairPoolError(f"additive={additive!r} is not usable. Give True or False.")
    if _is_auto(monotone):
        # A protected variable is read in order to run against its effect.
        names = (n for n in panel.variables if n not in (panel.target, *panel.protected))
        monotone = dict.fromkeys(names, AUTO)
    if not isinstance(monotone, Mapping | None):
        raise FairPoolError(
            f"monotone={monotone!r} is not usable. Give a dict such as {{'x': 1}}, or 'auto'."
        )
    directions = {}
    automatic = []
    for name, given in (monotone or {}).items():
        _check_feature(panel, name)
        if _is_auto(given):
            automatic.append(name)
        else:
            directions[name] = _direction(experts, name, given)
    if (monotone or additive) and labels.size > 2:
        raise FairPoolError(
            f"monotone= and additive= rule one score, but {panel.target!r} has {labels.size} "
            "labels, each with its own. Make it two labels, or a number."
        )
    is_named = label is not None
    if not is_named and labels.size == 2:
        label = (labels.labels or ())[-1]
    chosen = None if label is None else choose_label(labels.labels, label)
    return Constraints(directions, bool(additive), chosen, is_named, tuple(automatic))


def ranks_of_labels(domain: Domain) -> Array | None:
    """Return each label's place in the order that the user gave, or by number; else None."""
    if domain.draw_order is None:
        return np.arange(domain.size)
    if domain.has_words:
        return None
    return np.argsort(np.argsort(np.array([as_number(label) for label in domain.labels or ()])))


def _is_auto(given: object) -> bool:
    return isinstance(given, str) and given == AUTO


def _check_feature(panel: Panel, name: str) -> None:
    if name == panel.target:
        raise FairPoolError(f"monotone= names the target {name!r}. Name features only.")
    if name not in panel.variables:
        raise FairPoolError(
            f"monotone= names {name!r}, which no expert has.{did_you_mean(name, panel.variables)} "
            f"Choose from {listing(panel.variables)}."
        )


def _direction(experts: Mapping[str, Expert], name: str, given: object) -> int:
    if isinstance(given, bool) or not isinstance(given, Real) or float(given) not in (1, -1):
        raise FairPoolError(
            f"monotone= gives {name!r} the direction {given!r}. Give 1 if the score may only rise "
            "with it, -1 if it may only fall, or 'auto' to follow its own effect."
        )
    own = [expert.domain(name) for expert in experts.values() if name in expert.mechanisms]
    shared = shared_domain(experts, name)
    orders_differ = shared.has_words and any(domain != shared for domain in own)
    if shared.size and (orders_differ or ranks_of_labels(shared) is None):
        raise FairPoolError(
            f"monotone= gives {name!r} a direction, but its labels have no order that all experts "
            f"share. List them from low to high when fitting: categorical={{{name!r}: [...]}}."
        )
    return int(float(given))
