"""The two groups that a disparity compares, and who is in them in one expert's model."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from ..errors import FairPoolError, did_you_mean, listing
from ..models.expert import Expert
from ..models.walk import walk
from ..models.wrappers.repaired import is_at
from ..runtime.arrays import Array, effective_size, repeats_for
from ..runtime.randomness import derive_seed
from ..structure.graphs import by_name
from ..tables.domains import plain
from .repairing import code_of

# A quick look, and then enough people to meet a value that one in ten thousand has.
_PROBE_SIZES = (1_000, 100_000)
# A number with more distinct values than this is taken to have all those in between.
_MAX_SEPARATE_VALUES = 500
# Members are looked for among this many people at a time, for at most so many rounds.
_ROUND_PEOPLE = 20_000
_MAX_ROUNDS = 10


@dataclass(frozen=True)
class Groups:
    """The group and the reference, as values of the same protected variables."""

    group: Mapping[str, Any]
    reference: Mapping[str, Any]

    @property
    def variables(self) -> list[str]:
        """The protected variables that tell the groups apart."""
        return by_name(self.group)

    def lacked_by(self, expert: Expert) -> list[str]:
        """Return those of the variables that an expert does not model."""
        return [name for name in self.variables if name not in expert.mechanisms]

    def members(self, expert: Expert, reads: Collection[str]) -> tuple[Members, Members]:
        """Return both groups in an expert's model, for an outcome that `reads` some variables."""
        group = Members(expert, self.group, reads, "group")
        reference = Members(expert, self.reference, reads, "reference")
        if group.codes == reference.codes:
            raise FairPoolError(
                f"group= and reference= are both {group_name(self.group)}. Give two groups."
            )
        return group, reference


def check_groups(protected: Sequence[str], group: Any, reference: Any) -> Groups:
    """Return the groups that two options name."""
    groups = Groups(_values("group", group, protected), _values("reference", reference, protected))
    if set(groups.group) != set(groups.reference):
        raise FairPoolError(
            f"group= names {listing(groups.group)}, and reference= {listing(groups.reference)}. "
            "Give values of the same variables in both."
        )
    return groups


def group_name(values: Mapping[str, Any]) -> str:
    """Write a group as its values."""
    return ", ".join(f"{name} = {values[name]}" for name in by_name(values))


def _values(option: str, given: Any, protected: Sequence[str]) -> dict[str, Any]:
    if not isinstance(given, Mapping) and len(protected) == 1:
        given = {protected[0]: given}
    if not isinstance(given, Mapping) or not given or any(map(is_list_like, given.values())):
        raise FairPoolError(
            f"{option}={given!r} is not usable. Give a dict with one value for each of "
            f"{listing(map(repr, protected))}, or for some of them."
        )
    for name in given:
        if name not in protected:
            raise FairPoolError(
                f"{option}= names {name!r}, which is not protected.{did_you_mean(name, protected)} "
                f"Choose from {listing(map(repr, protected))}."
            )
    return {name: plain(value) for name, value in given.items()}


class Members:
    """One group's people. Being in it says something of its causes, and of nothing else."""

    def __init__(
        self, expert: Expert, values: Mapping[str, Any], reads: Collection[str], option: str
    ) -> None:
        self._expert = expert
        self._name = group_name(values)
        #: The encoded protected values.
        self.codes = {name: code_of(expert, name, values[name], option) for name in by_name(values)}
        self._telling = [name for name in self.codes if self._shares_a_cause(name, reads)]
        for name in self.codes:
            if name not in self._telling and not self._occurs(name):
                raise self._nobody()

    @property
    def has_shared_causes(self) -> bool:
        """Whether being in the group can differ from being given its values."""
        return bool(self._telling)

    def fixed(self, size: int) -> dict[str, Array]:
        """Return the protected values as columns, for people who are simply given them."""
        return {name: np.full(size, code) for name, code in self.codes.items()}

    def settled(self, seed: int, size: int) -> dict[str, Array]:
        """Return members' protected values, and those of the causes that matter otherwise too."""
        fixed = self.fixed(size)
        if not self._telling:
            return fixed
        rounds: list[dict[str, Array]] = []
        weights = np.empty(0)
        while len(rounds) < _MAX_ROUNDS and effective_size(weights) < size:
            people, probabilities = self._candidates(derive_seed(seed, "members", len(rounds)))
            rounds.append(people)
            weights = np.concatenate([weights, probabilities])
        if not weights.any():
            raise self._nobody()
        rows = np.repeat(np.arange(len(weights)), repeats_for(weights * size / weights.sum()))
        causes = {name: np.concatenate([each[name] for each in rounds])[rows] for name in rounds[0]}
        return causes | fixed

    def _candidates(self, seed: int) -> tuple[dict[str, Array], Array]:
        """Return people with the group's values, and how likely their causes make those values."""
        nodes = self._expert.upstream(self._telling)
        held = {n: np.full(_ROUND_PEOPLE, self.codes[n]) for n in nodes if n in self.codes}
        people = walk(self._expert.simulated_steps(nodes, seed, _ROUND_PEOPLE), held)
        # Likelihood weighting: weight = product of P(the group's value | the person's parents).
        weights = np.ones(_ROUND_PEOPLE)
        for node in nodes:
            if node in self._telling:
                weights = weights * self._probability(node, people, seed, _ROUND_PEOPLE)
        return people, weights

    def _probability(self, node: str, people: Mapping[str, Array], seed: int, size: int) -> Array:
        """Return each person's probability of the group's value, or else whether they drew it."""
        expert = self._expert
        mechanism = self._expert.mechanisms[node]
        if mechanism.outcomes is None:
            return is_at(expert.follow(node, people, seed, size), self.codes[node]).astype(float)
        probabilities = mechanism.probabilities(
            [people[name][:, None] for name in expert.parents[node]]
        )
        return np.asarray(
            probabilities[is_at(mechanism.outcomes, self.codes[node])].sum(axis=0)[:, 0]
        )

    def _shares_a_cause(self, name: str, reads: Collection[str]) -> bool:
        """Return whether a cause of a variable matters by a path that avoids it."""
        causes = set(self._expert.upstream([name])) - {name}
        return bool(causes & set(self._expert.upstream({*reads, *self.codes} - {name}, [name])))

    def _occurs(self, name: str) -> bool:
        expert = self._expert
        code = self.codes[name]
        for size in _PROBE_SIZES:
            people = expert.simulate(0, size, [name])
            if self._probability(name, people, 0, size).any():
                return True
        drawn = np.unique(people[name])
        is_continuous = not expert.domain(name).size and len(drawn) > _MAX_SEPARATE_VALUES
        return is_continuous and bool(drawn[0] <= code <= drawn[-1])

    def _nobody(self) -> FairPoolError:
        return FairPoolError(
            f"Nobody is in the group {self._name}, or too few to simulate. Choose values that "
            "people have in this model; cut a continuous protected variable into bands."
        )
