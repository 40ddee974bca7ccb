"""An action as the user states it, and as it applies to one variable of a pool."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from ...errors import FairPoolError, did_you_mean, listing
from ...models.expert import Expert, shared_domain
from ...policies.repairing import code_of
from ...runtime.arrays import Array
from ...scores.state import PoolState
from ...structure.graphs import by_name
from ...tables.domains import Domain, plain

# So many people from each expert give a number's standard deviation, and its range.
_N_SIMULATED = 20_000


@dataclass(frozen=True, kw_only=True)
class Action:
    """What a person may do about one variable, for `DecisionRule.recourse`.

    Parameters
    ----------
    by : number or list of numbers, optional
        The shifts that a number may get. A plan takes at most one of them.
    to : value or list of values, optional
        Or else, the labels or numbers that the variable may be set to. Keeping one's own value,
        against what another action would do to it, costs nothing.
    lowest, highest : float, optional
        A shift stops here. With ``by=-10, lowest=0``, a debt of 7 goes to 0, and costs 7 units.
    cost : float, optional
        The cost of each unit of a number, or of a change of label. By default a change of label
        costs 1, and so does one standard deviation among people simulated from the experts.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> fp.Action(by=[-5, -10, -20], lowest=0, cost=0.1).by
    (-5.0, -10.0, -20.0)
    >>> fp.Action(to="owns", cost=3).to
    ('owns',)
    """

    by: Any = None
    to: Any = None
    lowest: float | None = None
    highest: float | None = None
    cost: float | None = None

    def __post_init__(self) -> None:
        if (self.by is None) == (self.to is None):
            raise FairPoolError(
                "An action needs either by=, the shifts of a number, or to=, the values to set."
            )
        for option in ("lowest", "highest", "cost"):
            if (value := getattr(self, option)) is not None:
                object.__setattr__(self, option, _number(option, value))
        if self.by is not None:
            object.__setattr__(self, "by", tuple(_number("by", x) for x in _steps("by", self.by)))
            if not any(self.by):
                raise FairPoolError("by=0 changes nothing. Give a shift other than 0.")
        else:
            object.__setattr__(self, "to", _steps("to", self.to))
            if self.lowest is not None or self.highest is not None:
                raise FairPoolError(
                    "lowest= and highest= stop a shift. With to=, list only the values allowed."
                )
        if self.cost is not None and self.cost < 0:
            raise FairPoolError(f"cost={self.cost:g} is below 0. Give a cost of 0 or more.")
        if self.lowest is not None and self.highest is not None and self.lowest > self.highest:
            raise FairPoolError(
                f"lowest={self.lowest:g} is above highest={self.highest:g}. Swap them."
            )


def _number(option: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real | Decimal) or not math.isfinite(value):
        raise FairPoolError(f"{option}= has {value!r}, which is not usable. Give a finite number.")
    return float(value)


def _steps(option: str, given: Any) -> tuple[Any, ...]:
    """Return a copy of some steps. A set has no order of its own to break ties by."""
    if isinstance(given, set | frozenset):
        given = sorted(given, key=str)
    steps = tuple(map(plain, given if is_list_like(given) else [given]))
    if (
        not steps
        or isinstance(given, Mapping)
        or any(callable(x) or is_list_like(x) for x in steps)
    ):
        raise FairPoolError(f"{option}={given!r} is not usable. Give a value, or a list of values.")
    return steps


class Actionable:
    """A variable with its action. A *step* is a place among the action's shifts or values.

    A person's `own` value is encoded by `domain`, which all experts share.
    """

    def __init__(self, name: str, action: Action, state: PoolState) -> None:
        self.name = name
        self.domain = domain = shared_domain(state.experts, name)
        self.is_shift = action.by is not None
        #: Whether a step costs by the unit, and so needs to know the person's value.
        self.is_number = self.is_shift or not domain.size
        self._lowest = -math.inf if action.lowest is None else action.lowest
        self._highest = math.inf if action.highest is None else action.highest
        experts = {n: each for n, each in state.experts.items() if name in each.mechanisms}
        #: By expert, the encoded value that each step sets.
        self._codes: dict[str, Array] = {}
        if not self.is_shift:
            for expert in experts.values():
                with expert.named_in_errors():
                    codes = [code_of(expert, name, value, "to") for value in action.to]
                self._codes[expert.name] = np.array(codes)
            self._amounts = domain.encode(np.fromiter(action.to, dtype=object))
        elif domain.has_words:
            raise FairPoolError(
                f"{name!r} has labels, which cannot be shifted. Give to=, with some of "
                f"{listing(map(repr, domain.labels or ()))}."
            )
        else:
            # Of shifts that cost the same, the smallest comes first.
            self._amounts = np.array(sorted(set(action.by) - {0}, key=lambda x: (abs(x), x)))
        self.n_steps = len(self._amounts)
        if (
            domain.size
            and self.is_shift
            and np.isinf(self._units(np.arange(domain.size) * 1.0)).all()
        ):
            raise FairPoolError(
                f"No shift takes one value of {name!r} to another. Give to=, with some of "
                f"{listing(map(repr, domain.labels or ()))}."
            )
        #: The least and the greatest value that the experts' own people have.
        self.known_range = (-math.inf, math.inf)
        spread = 1.0
        if self.is_number:
            people = np.concatenate([self._simulated(experts[n]) for n in by_name(experts)])
            self.known_range = people.min(), people.max()
            spread = float(people.std())
        if action.cost is None and not spread:
            raise FairPoolError(f"{name!r} never varies, so it has no default cost. Give cost=.")
        self._unit_cost = 1 / spread if action.cost is None else action.cost

    def _simulated(self, expert: Expert) -> Array:
        codes = expert.simulate(0, _N_SIMULATED, [self.name])[self.name]
        return expert.domain(self.name).as_numbers(codes)

    def numbers(self, codes: Array) -> Array:
        """Return encoded values as numbers, with NaN for a missing one."""
        return _as_numbers(self.domain, codes)

    def new_codes(self, own: Array, steps: Array) -> Array:
        """Return where steps take people's values, if nothing else changes."""
        if not self.is_shift:
            return np.asarray(self._amounts[steps] + np.zeros(own.shape))
        return self._shifted(self.domain, own, self._amounts[steps])

    def shifts(self, own: Array, steps: Array) -> Array:
        """Return how far steps move people's numbers."""
        return np.asarray(self.numbers(self.new_codes(own, steps)) - self.numbers(own))

    def costs(self, own: Array) -> Array:
        """Return the cost by person and step. It is infinite where a step is not open to them."""
        units = self._units(own)
        return np.asarray(np.multiply(self._unit_cost, units, out=units, where=np.isfinite(units)))

    def changes(self, own: Array) -> Array:
        """Return, by person and step, whether it gives another value than their own."""
        return np.asarray(self.new_codes(own[:, None], np.arange(self.n_steps)) != own[:, None])

    def _units(self, own: Array) -> Array:
        steps = np.arange(self.n_steps)
        new = self.new_codes(own[:, None], steps)  # (n_people, n_steps)
        units = np.abs(self.shifts(own[:, None], steps)) if self.is_number else np.ones(new.shape)
        is_change = self.changes(own)
        # A value can be kept for nothing, against what another action would do to it.
        units = np.where(is_change, units, 0)
        is_open = (is_change | (not self.is_shift)) & ~np.isnan(units)
        # Steps that stop at the same limit are one step.
        for step in steps[1:]:
            is_open[:, step] &= (new[:, :step] != new[:, [step]]).all(axis=1)
        return np.where(is_open, units, np.inf)

    def applied(self, expert: Expert, natural: Array, own: Array, steps: Array) -> Array:
        """Return an expert's encoded values once people take some steps, or none at -1.

        `natural` has the values that they would otherwise have, by person and draw.
        """
        if self.is_shift:
            shifts = np.where(steps >= 0, self.shifts(own, steps), 0)[:, None]
            new = self._shifted(expert.domain(self.name), natural, shifts)
        else:
            new = self._codes[expert.name][steps, None]
        return np.where(steps[:, None] >= 0, new, natural)

    def _shifted(self, domain: Domain, codes: Array, shifts: Array) -> Array:
        """Shift encoded values. One that would become none of the labels stays as it is."""
        numbers = _as_numbers(domain, codes)
        # A limit stops a shift, and never pulls back one who is beyond it.
        limits = np.minimum(self._lowest, numbers), np.maximum(self._highest, numbers)
        shifted = np.clip(numbers + shifts, *limits)
        new = domain.encode(shifted.ravel()).reshape(shifted.shape)
        return np.where(domain.lacking(new), codes, new)


def _as_numbers(domain: Domain, codes: Array) -> Array:
    return np.where(np.isnan(codes), np.nan, domain.as_numbers(np.nan_to_num(codes)))


def read_actions(actions: Any, state: PoolState) -> list[Actionable]:
    """Return the variables of some actions in order of name, or refuse them."""
    if not isinstance(actions, Mapping) or not actions:
        raise FairPoolError(
            "actions is not usable. Give a dict of variables and what may be done about each, "
            "such as {'Debt': Action(by=[-5, -10], lowest=0)}."
        )
    panel = state.panel
    allowed = by_name(set(panel.variables) - {panel.target, *panel.protected})
    observed = [name for name in allowed if name not in panel.latent]
    for name, action in actions.items():
        if name in panel.protected:
            raise FairPoolError(
                f"{name!r} is protected, and nobody may be advised to change it. Leave it out."
            )
        if name == panel.target:
            raise FairPoolError(f"{name!r} is the target. Give actions on its causes instead.")
        if name not in allowed:
            raise FairPoolError(
                f"An action is on {name!r}, which is not a known variable."
                f"{did_you_mean(name, observed)} Choose from {listing(observed)}."
            )
        if not isinstance(action, Action):
            raise FairPoolError(
                f"{name!r} has {action!r}, which is no action. Give Action(by=) or Action(to=)."
            )
    return [Actionable(name, actions[name], state) for name in by_name(actions)]
