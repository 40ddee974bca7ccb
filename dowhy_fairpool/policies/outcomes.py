"""What a disparity is a disparity of: the target, or a predictor's score."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..counterfactuals.worlds import Worlds
from ..errors import Caveat, FairPoolError
from ..evidence.goal import choose_label
from ..evidence.orientation import Orientation
from ..evidence.predictors import Predictor
from ..evidence.thresholds import CHECKING
from ..models.expert import Expert
from ..models.formulas import Input, Value
from ..models.mechanism import Mechanism
from ..opinion.sampling.engine import Outcome
from ..runtime.arrays import Array, distinct_rows
from ..tables.columns import naming_rows, read_columns
from ..tables.domains import Domain
from .people import SimulatedPeople, Switched, Switches
from .variants import evaluate

# About how many rows, before equal ones are merged, a predictor is given at a time.
_BLOCK_ROWS = 200_000
# About how many people's outcomes, over all sets of switches, are worked out at a time.
_BLOCK_CELLS = 1_000_000


def outcome_in_words(target: str, label: Any) -> str:
    """Say what a group's mean outcome is."""
    return f"average {target}" if label is None else f"share whose {target} is {label}"


class Measure(ABC):
    """A number for each person, whose mean is compared between groups."""

    def __init__(self, target: str) -> None:
        self.target = target
        #: The label whose probability it is, if one was chosen.
        self.label: Any = None
        #: The pool whose scores it is; an empty text for another predictor, and None for none.
        self.scored_by: str | None = None

    @abstractmethod
    def reads(self, expert: Expert) -> list[str]:
        """Return the expert's variables that it is worked out from."""

    @abstractmethod
    def means(self, people: SimulatedPeople, switches: Switches) -> Array:
        """Return the people's mean under each set of switches."""

    @abstractmethod
    def of_people(self, people: SimulatedPeople, switched: Switched) -> Array:
        """Return what that mean averages under one set, where no label is chosen."""

    @abstractmethod
    def of_rows(self, table: pd.DataFrame) -> Array:
        """Return it for real rows, with NaN where it is not known."""

    @abstractmethod
    def describe(self) -> str:
        """Say what the number is."""

    def caveats(self, expert: Expert) -> list[Caveat]:
        """Return the caveats of measuring it in an expert's world."""
        return []


class TargetMeasure(Measure):
    """The target's value, or the probability of one of its labels."""

    def __init__(self, target: str, labels: Domain, label: Any) -> None:
        super().__init__(target)
        self._labels = labels
        self.label = choose_label(labels.labels, label)

    def reads(self, expert: Expert) -> list[str]:
        return [self.target]

    def means(self, people: SimulatedPeople, switches: Switches) -> Array:
        means = self._means(people, switches)
        if not np.isfinite(means).all():
            raise FairPoolError(
                f"The mean of {self.target!r} is not finite. Check the model for overflow."
            )
        return means

    def of_people(self, people: SimulatedPeople, switched: Switched) -> Array:
        expert = people.expert
        mechanism = expert.mechanisms[self.target].closed_mean
        if self.target in people.settled or mechanism is None or not mechanism.mean_is_cheap:
            return people.value(self.target, switched)
        parents = people.seen_by(self.target, expert.parents[self.target], switched)
        means = mechanism.mean([column[:, None] for column in parents.values()])
        return np.broadcast_to(np.asarray(means), (people.size, 1))[:, 0]

    def of_rows(self, table: pd.DataFrame) -> Array:
        refusal = "The data has no column for {names}. Add it."
        with naming_rows(table.index):
            codes = read_columns(table, {self.target: self._labels}, refusal=refusal)[self.target]
        values = codes if self.label is None else codes == self._labels.position(self.label)
        return np.where(np.isnan(codes), np.nan, values)

    def describe(self) -> str:
        return outcome_in_words(self.target, self.label)

    def _means(self, people: SimulatedPeople, switches: Switches) -> Array:
        """Average each person's expected value where it is known, since that varies less."""
        expert = people.expert
        target = self.target
        mechanism = expert.mechanisms[target]
        names = expert.parents[target]
        formula = None if target in people.settled else self._expectation(mechanism, names)
        if formula is None:
            drawn = (people.value(target, switched) for switched in switches.sets)
            return np.array([self._of_values(each, mechanism.domain).mean() for each in drawn])

        parents = {name: people.variants(target, name, switches) for name in names}
        sums = np.zeros(len(switches.sets))
        step = max(1, _BLOCK_CELLS // (len(sums) * max(mechanism.domain.size, 1)))
        for start in range(0, people.size, step):
            block = {
                n: x._replace(values=x.values[start : start + step]) for n, x in parents.items()
            }
            values, of_set = evaluate(formula, block)
            values = values if self.label is None else self._of_label(values, mechanism.domain)
            means = np.atleast_2d(values).mean(axis=0)  # (n_variants,)
            n_people = min(step, people.size - start)
            sums += n_people * (means if of_set is None or len(means) == 1 else means[of_set])
        return sums / people.size

    def _expectation(self, mechanism: Mechanism, parents: Sequence[str]) -> Value | None:
        """Return the formula of the mean, or of the probabilities, if there is a cheap one."""
        inputs = [Input(name) for name in parents]
        if self.label is not None:
            has_probabilities = mechanism.outcomes is not None and mechanism.domain.size > 0
            return mechanism.probabilities(inputs) if has_probabilities else None
        closed = mechanism.closed_mean
        return closed.mean(inputs) if closed is not None and closed.mean_is_cheap else None

    def _of_values(self, values: Array, own: Domain) -> Array:
        if self.label is None:
            return values
        indicators = Outcome(self.target, own, self._labels).indicators(values[:, None])
        return self._of_label(indicators, own if own.size else self._labels)

    def _of_label(self, by_label: Array, domain: Domain) -> Array:
        place = domain.position(self.label)
        # The pool has warned that a label which an expert lacks has probability 0.
        return np.asarray(by_label[int(place)]) if place >= 0 else np.zeros(1)


class ScoreMeasure(Measure):
    """A predictor's score. It takes the target's place, and the target's copy of the group."""

    def __init__(self, predictor: Any, worlds: Worlds, label: Any) -> None:
        super().__init__(worlds.panel.target)
        self._predictor = Predictor(predictor)
        self._worlds = worlds
        self._orientation = Orientation(self._predictor, worlds, None)
        self.label = self._predictor.goal.label if label is None else label
        panel = worlds.panel
        named = self._predictor.reads
        observed = [n for n in panel.variables if n not in panel.latent or n in panel.protected]
        if self._predictor.is_pool and named is not None:
            self._columns = [name for name in observed if name in named]
        elif named is not None and set(named) <= set(panel.variables):
            self._columns = list(named)
        else:
            self._columns = [name for name in observed if name != self.target]
        self.scored_by = self._predictor.fingerprint or ""
        self._caveats = list(self._orientation.caveats)
        if not self._predictor.is_pool:
            people = worlds.people(next(iter(worlds.experts)), CHECKING.probe_rows, self._columns)
            for caveat in self._predictor.caveats(people[self._columns], self._orientation.target):
                if caveat.remedy:
                    raise FairPoolError(caveat.message())
                self._caveats.append(caveat)

    def of_rows(self, table: pd.DataFrame) -> Array:
        return self._scores(table)

    def reads(self, expert: Expert) -> list[str]:
        return [name for name in self._columns if name in expert.mechanisms]

    def means(self, people: SimulatedPeople, switches: Switches) -> Array:
        step = max(1, _BLOCK_ROWS // people.size)
        sets = switches.sets
        blocks = (sets[start : start + step] for start in range(0, len(sets), step))
        borrowed = self._borrowed(people)
        return np.concatenate(
            [self._block_scores(people, block, borrowed).mean(axis=1) for block in blocks]
        )

    def of_people(self, people: SimulatedPeople, switched: Switched) -> Array:
        return np.asarray(self._block_scores(people, [switched], self._borrowed(people))[0])

    def describe(self) -> str:
        return "average score" if self.label is None else f"average score for {self.label}"

    def caveats(self, expert: Expert) -> list[Caveat]:
        if not (lacking := self._lacked_by(expert)):
            return self._caveats
        statement = "has no {}, so any disparity that the score takes from there is left out"
        return [Caveat("unmodelled variable", statement, variables=lacking), *self._caveats]

    def _lacked_by(self, expert: Expert) -> list[str]:
        return [name for name in self._columns if name not in expert.mechanisms]

    def _borrowed(self, people: SimulatedPeople) -> pd.DataFrame:
        """Return the columns that only other experts model. They are the same in both groups."""
        if not (lacking := self._lacked_by(people.expert)):
            return pd.DataFrame(index=pd.RangeIndex(people.size))
        worlds = replace(self._worlds, seed=people.seed)
        return worlds.people(people.expert.name, people.size, lacking)[lacking]

    def _block_scores(
        self, people: SimulatedPeople, switches: Sequence[Switched], borrowed: pd.DataFrame
    ) -> Array:
        """Return the scores, with shape ``(n_sets, n_people)``."""
        expert = people.expert
        names = self.reads(people.expert)
        seen = [people.seen_by(self.target, names, switched) for switched in switches]
        codes = {name: np.concatenate([each[name] for each in seen]) for name in names}
        owners = np.tile(np.arange(people.size), len(switches))
        index, inverse = distinct_rows([owners, *codes.values()], len(owners))
        table = borrowed.iloc[owners[index]].reset_index(drop=True)
        for name, column in codes.items():
            table[name] = expert.write(name, column[index])
        scores = self._scores(table[self._columns])[inverse]
        return np.asarray(scores.reshape(len(switches), people.size))

    def _scores(self, table: pd.DataFrame) -> Array:
        return self._orientation.scores(self._predictor(table), self.label)
