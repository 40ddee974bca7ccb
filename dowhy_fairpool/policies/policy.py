"""A policy, as the user states it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pandas.api.types import is_list_like

from ..errors import FairPoolError
from ..structure.graphs import by_name


@dataclass(frozen=True, kw_only=True)
class Policy:
    """A change to how some variables come about.

    A policy names variables and values, and belongs to no model. `apply_policy` repairs a model
    with it, and `compare_policies` says what it would do to two groups.

    Parameters
    ----------
    treat_as : dict, optional
        ``{variable: {parent: value}}``. The variable's mechanism gets that value in place of the
        parent's own, as in blind marking. The parent's other effects stay.
    change : dict, optional
        ``{variable: value or function}``. The variable is set to the value, or its natural value
        goes through the function. A function takes one value and returns one, and must not be
        random. It comes after `treat_as`.
    where : dict, optional
        ``{variable: value, list of values or function}``. The policy covers only the people who
        meet every condition. A function takes one value and returns True or False. These
        variables may not be, or descend from, one that the policy touches.

    Examples
    --------
    >>> import dowhy_fairpool as fp
    >>> blind_hiring = fp.Policy(treat_as={"Job": {"Gnd": "M"}})
    >>> tutoring = fp.Policy(change={"Mrk": lambda mark: mark + 0.1}, where={"Gnd": "F"})
    >>> tutoring.touched, tutoring.variables
    (['Mrk'], ['Gnd', 'Mrk'])
    """

    treat_as: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    change: Mapping[str, Any] = field(default_factory=dict)
    where: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # Copies, so that later edits to the user's dicts and lists do not reach the policy.
        treat_as = _as_dict("treat_as", self.treat_as).items()
        where = _as_dict("where", self.where).items()
        object.__setattr__(self, "treat_as", {n: _treatment(n, each) for n, each in treat_as})
        object.__setattr__(self, "change", _as_dict("change", self.change))
        object.__setattr__(self, "where", {n: _condition(n, each) for n, each in where})
        for name, change in self.change.items():
            if change is None or is_list_like(change):
                raise FairPoolError(
                    f"change= has {change!r} for {name!r}. Give one value, or a function of one."
                )
        if not self.touched:
            raise FairPoolError("The policy does nothing. Give treat_as= or change=.")

    @property
    def touched(self) -> list[str]:
        """The variables whose mechanisms it changes."""
        return by_name({*self.treat_as, *self.change})

    @property
    def variables(self) -> list[str]:
        """All the variables that it names."""
        parents = (parent for treatment in self.treat_as.values() for parent in treatment)
        return by_name({*self.touched, *parents, *self.where})


def _as_dict(option: str, given: object) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise FairPoolError(f"{option}={given!r} is not usable. Give a dict, keyed by variable.")
    return dict(given)


def _treatment(name: str, given: object) -> dict[str, Any]:
    if (
        not isinstance(given, Mapping)
        or not given
        or any(callable(value) or is_list_like(value) for value in given.values())
    ):
        raise FairPoolError(
            f"treat_as= has {given!r} for {name!r}. Give one value for each parent to replace, "
            f"as in treat_as={{{name!r}: {{'sex': 'Male'}}}}."
        )
    return dict(given)


def _condition(name: str, given: Any) -> Any:
    if not is_list_like(given):
        return given
    if isinstance(given, Mapping) or not (values := list(given)):
        raise FairPoolError(
            f"where= has {given!r} for {name!r}. Give a value, a list of values, or a function."
        )
    return values
