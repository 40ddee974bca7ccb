"""What tracing and comparing share: the question, independent runs, and pooling."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import FairPoolError, listing, warn
from ..evidence.checks.hidden_causes import remedy_for_pair
from ..models.expert import Expert
from ..runtime.arrays import Array
from ..runtime.randomness import REPLICATES, derive_seed
from ..structure.graphs import SMALL_GROUPS, by_name, search
from ..structure.hidden_causes import Pair, open_pairs
from .groups import Groups, group_name
from .outcomes import Measure

POOLED = "pooled"
TODAY = "today"
SHARED_CAUSES = "shared causes"
TOTAL = "total"
#: Simulated people for each expert. On Adult they give a Monte Carlo error under 0.002.
DEFAULT_PEOPLE = 20_000
#: Five people a run; fewer would not tell an error from a figure.
LEAST_PEOPLE = 5 * REPLICATES
# Over 20 runs, chance alone passes this many standard errors about once in a thousand times.
_CLEAR_ERRORS = 4
# Differences below this share of the figures are rounding.
_ROUNDING = 1e-11


class Run(NamedTuple):
    """One independent sample of people. The spread between runs is the Monte Carlo error."""

    seed: int
    size: int


@dataclass(frozen=True)
class Study:
    """The experts, and the disparity that they are asked about."""

    experts: Mapping[str, Expert]
    weights: Mapping[str, float]
    groups: Groups
    measure: Measure
    n_people: int
    seed: int

    def __post_init__(self) -> None:
        if POOLED in self.experts:
            raise FairPoolError(f"An expert is named {POOLED!r}, as the result is. Rename them.")
        if not any(self.weights[name] for name in self.able):
            raise FairPoolError(
                f"No expert with any weight models all of {listing(self.groups.variables)}. "
                "Compare groups by variables that an expert has, and that are not projected out."
            )

    @property
    def able(self) -> dict[str, Expert]:
        """The experts who can tell the groups apart."""
        return {n: each for n, each in self.experts.items() if not self.groups.lacked_by(each)}

    @property
    def runs(self) -> list[Run]:
        """The runs, which every expert and every policy shares."""
        size = math.ceil(self.n_people / REPLICATES)
        return [Run(derive_seed(self.seed, "disparity", run), size) for run in range(REPLICATES)]

    def pooled(self, figures: Mapping[str, Array]) -> Array | None:
        """Return the weighted mean over the experts who gave figures, if they have any weight."""
        names = by_name(figures)
        weights = [self.weights[name] for name in names]
        if not any(weights):
            return None
        return np.asarray(np.average([figures[name] for name in names], axis=0, weights=weights))

    def open_pairs(self, expert: Expert, touched: Collection[str] = ()) -> list[Pair]:
        """Return the hidden causes that an expert drew, left out, and that can bias a figure."""
        reads = set(self.measure.reads(expert))
        return [
            pair
            for pair in open_pairs(expert.graph)
            if any(
                opens_back_door(expert, set(pair), name, reads, name in self.groups.variables)
                or confounds_mediator(expert, set(pair), name, reads)
                for name in {*self.groups.variables, *touched}
            )
        ]

    def confounding_note(self, expert: Expert, touched: Collection[str] = ()) -> str:
        """Name those hidden causes, and warn of them."""
        pairs = self.open_pairs(expert, touched)
        for pair in pairs:
            warn(
                f"{expert.name!r} drew a hidden cause of {pair.first!r} and {pair.second!r}, which "
                "the model leaves out. So the disparity's figures may be far off, and have no "
                f"interval. {remedy_for_pair(expert, pair)}"
            )
        names = "; and of ".join(f"{first} and {second}" for first, second in pairs)
        text = f"a hidden cause of {names} was drawn but is left out, so the figures may be biased"
        return text if pairs else ""

    def small_group_note(self, expert: Expert) -> str:
        """Say where a group had so few training rows that the fit pulls it towards the others."""
        record = expert.graph.graph.get(SMALL_GROUPS, {})
        few = {}
        for values in (self.groups.group, self.groups.reference):
            for name, value in values.items():
                code = expert.domain(name).encode(np.array([value], dtype=object))[0]
                if (n_rows := dict(record.get(name, ())).get(code)) is not None:
                    few[f"{name} = {value} ({n_rows})"] = True
        if not few:
            return ""
        return f"too few training rows have {listing(few)}, so the disparity may be far larger"

    def record(self) -> dict[str, Any]:
        """Return what a result says about itself in its ``attrs``."""
        return {
            "target": self.measure.target,
            "measure": self.measure.describe(),
            "group": group_name(self.groups.group),
            "reference": group_name(self.groups.reference),
            "weights": dict(self.weights),
            "models": {name: expert.digest for name, expert in self.experts.items()},
            "scored_by": self.measure.scored_by,
            "n_samples": sum(run.size for run in self.runs),
            "random_state": self.seed,
        }


def opens_back_door(
    expert: Expert, children: set[str], name: str, reads: set[str], defines_groups: bool
) -> bool:
    """Return whether a latent with these children joins a variable to the outcome from behind.

    In ``A <- U -> Z -> Y``, the latent U does so for A. The outcome `reads` some variables.
    """
    causes = set(expert.upstream([name]))
    effects = set(search(expert.graph.succ, [name]))
    reach_outcome_otherwise = set(expert.upstream(reads - {name}, [name]))
    # Who is in a group tells of its causes. A policy's effect passes only downstream.
    matters = defines_groups or children & effects
    return bool(matters and children & causes and children & reach_outcome_otherwise)


def confounds_mediator(expert: Expert, children: set[str], name: str, reads: set[str]) -> bool:
    """Return whether a latent joins a variable's mediator to another way into the outcome.

    In ``A -> M -> Y`` with ``M <- U -> Y``, the latent U does so for A.
    """
    reach_outcome = set(expert.upstream(reads))
    effects = set(search(expert.graph.succ, [name]))
    mediators = (effects & reach_outcome) - reads - {name}
    return len(children & reach_outcome) > 1 and bool(children & mediators)


def standard_error(by_run: Array) -> Array:
    """Return the Monte Carlo error of the mean over runs, which are on the first axis."""
    # sd(runs) / sqrt(n_runs). Less the first run, equal runs give exactly 0.
    return np.asarray((by_run - by_run[0]).std(axis=0, ddof=1) / np.sqrt(len(by_run)))


def clear_sign(by_run: Array, scale: float) -> int:
    """Return a figure's sign, or 0 if chance, or rounding at some scale, could explain it."""
    mean = float(by_run.mean())
    doubt = max(_CLEAR_ERRORS * float(standard_error(by_run)), _ROUNDING * scale)
    return int(np.sign(mean)) if abs(mean) > doubt else 0


def disagreement(what: str, signs: Mapping[str, int]) -> str:
    """Say which experts give a figure which sign, if they give it both."""
    positive, negative = ([n for n in signs if signs[n] == sign] for sign in (1, -1))
    if not (positive and negative):
        return ""
    return (
        f"the experts disagree on the sign of {what}: positive for {listing(positive)}, and "
        f"negative for {listing(negative)}"
    )


def joined(*notes: str) -> str:
    """Join the notes that say something."""
    return "; ".join(note for note in notes if note)
