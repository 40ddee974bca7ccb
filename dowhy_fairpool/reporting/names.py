"""What the page calls variables and labels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from ..errors import FairPoolError, did_you_mean, listing
from ..models.adapters.discovery import GRAPH_NAME
from ..tables.domains import Domain, loose_key, plain
from .wording import in_words, shown


class Names:
    """The user's readable names, checked against the variables and their labels."""

    def __init__(self, given: Any, domains: Mapping[str, Domain], columns: Iterable[Any]) -> None:
        if not isinstance(given, Mapping | None):
            raise FairPoolError(
                f"names={given!r} is not usable. Give a dict such as {{'obrat': 'debt ratio'}}."
            )
        self.domains = domains
        self.of_variables: dict[Any, str] = {}
        self._of_labels: dict[tuple[str, Any], str] = {}
        known = {*domains, *columns}
        for key, name in (given or {}).items():
            if key in known and isinstance(name, Mapping):
                for label, each in name.items():
                    self._name_label(key, label, each)
            elif key in known:
                self.of_variables[key] = str(name)
            elif isinstance(key, tuple) and len(key) == 2 and key[0] in known:
                self._name_label(*key, name)
            else:
                self._name_label(self._owner_of(key), key, name)
        shown_names = pd.Series([self.variable(name) for name in domains])
        if len(twice := shown_names[shown_names.duplicated()]):
            raise FairPoolError(
                f"With names=, two variables are called {twice.iloc[0]!r}. Give each its own name."
            )

    def variable(self, name: Any) -> str:
        """Return what to call a variable."""
        return self.of_variables.get(name, str(name))

    def variables(self, names: Iterable[Any], conjunction: str = "and") -> str:
        """Return some variables, as a sentence lists them."""
        return in_words(map(self.variable, names), conjunction)

    def expert(self, name: Any) -> str:
        """Return what to call an expert. The graphs of `possible_graphs` are no people."""
        found = GRAPH_NAME.fullmatch(str(name))
        return f"possible graph {found['number']}" if found else str(name)

    def value(self, variable: Any, value: Any, digits: int = 4) -> str:
        """Return what to call a variable's label or number."""
        if pd.isna(value):
            return "missing"
        return self._of_labels.get((variable, loose_key(value)), shown(plain(value), digits))

    def setting(self, values: Mapping[Any, Any]) -> str:
        """Return a group of people, from the value of each variable."""
        return in_words(
            f"{self.variable(name)} “{self.value(name, value)}”" for name, value in values.items()
        )

    def _has_label(self, variable: str, label: Any) -> bool:
        domain = self.domains.get(variable, Domain())
        return bool(domain.size and domain.position(label) >= 0)

    def _owner_of(self, label: Any) -> str:
        """Return the one variable that has a label."""
        owners = [name for name in self.domains if self._has_label(name, label)]
        if not owners:
            raise FairPoolError(
                f"names= has {label!r}, which is no variable and no label."
                f"{did_you_mean(label, self.domains)} Choose from {listing(self.domains)}."
            )
        if len(owners) > 1:
            raise FairPoolError(
                f"names= has {label!r}, which is a label of {listing(owners)}. Say whose it is, "
                f"with a key such as {(owners[0], label)!r}."
            )
        return owners[0]

    def _name_label(self, variable: str, label: Any, name: Any) -> None:
        if not self._has_label(variable, label):
            labels = self.domains.get(variable, Domain()).labels
            choices = f"Choose from {listing(map(repr, labels))}" if labels else "It has none"
            raise FairPoolError(
                f"names= has {label!r}, which is no label of {variable!r}. {choices}."
            )
        self._of_labels[variable, loose_key(label)] = str(name)
