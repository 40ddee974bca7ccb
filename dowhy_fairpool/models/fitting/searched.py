"""The result of a search for terms, which can be fitted again without the search."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from ...runtime.arrays import Array

Model = TypeVar("Model")
Other = TypeVar("Other")


@dataclass(frozen=True, eq=False)
class Searched(Generic[Model]):
    """A fitted model. It holds the training rows, so only `model` should outlive a job."""

    model: Model
    #: Fits the same terms under other weights of the rows, starting from the model.
    refit: Callable[[Array], Model]

    def then(self, convert: Callable[[Model], Other]) -> Searched[Other]:
        """Return the same in another form."""
        return Searched(convert(self.model), lambda weights: convert(self.refit(weights)))
