"""What tracing and comparing share: the question, independent runs, and pooling."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import FairPoolError, listing, no_warnings, warn
from ..evidence.checks.hidden_causes import remedy_for_pair
from ..models.expert import Expert
from ..models.mechanisms.gcm_bridge import is_given
from ..models.refitting import Refitter
from ..runtime.arrays import Array
from ..runtime.progress import progress
from ..runtime.randomness import REPLICATES, derive_seed
from ..structure.graphs import SMALL_GROUPS, by_name, search
from ..structure.hidden_causes import Pair, open_pairs
from .figures import FITTING_IN_PART, FITTING_TOO, MONTE_CARLO_ONLY, clear_sign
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
#: How many refits an interval rests on.
N_REFITS = 20
# A refit's effect on a figure is measured on so many people, the same in each.
_PEOPLE_IN_A_REFIT = 3_000
# Refits whose mean is this many of their own spreads from the fit had other rows or weights.
_CLEAR_SHIFT = 3
_ROUNDING = 1e-3


class Fitting(NamedTuple):
    """The rows that the experts were fitted on, and each one's weight."""

    rows: pd.DataFrame
    weights: Array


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
    fitting: Fitting | None = None
    confidence: float = 0.9
    n_jobs: int | None = 1

    def __post_init__(self) -> None:
        check_expert_names(self.experts)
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

    def figures(self, expert: Expert, of_runs: Callable[[Expert, Sequence[Run]], Array]) -> Array:
        """Return what `of_runs` gives for the runs, and then how far each refit moves that.

        `policies.figures` reads the result. Every refit has the same simulated noise.
        """
        by_run = of_runs(expert, self.runs)
        if self.fitting is None:
            return by_run
        nodes = expert.upstream([*self.measure.reads(expert), *self.groups.variables])
        refitter = Refitter(
            expert, nodes, self.fitting.rows, self.seed, self.fitting.weights, n_jobs=self.n_jobs
        )
        moves = np.zeros((N_REFITS, *by_run.shape[1:]))
        runs = [Run(derive_seed(self.seed, "refits"), min(self.n_people, _PEOPLE_IN_A_REFIT))]
        with no_warnings(), progress("Refitting", N_REFITS) as advance:
            fitted = of_runs(expert, runs)[0] if refitter.nodes else 0.0
            for number in range(N_REFITS if refitter.nodes else 0):
                moves[number] = of_runs(refitter.refit(number), runs)[0] - fitted
                advance(1)
        # Refits lie on both sides of the fit, if they have its rows.
        scale = _ROUNDING * np.abs(by_run).max()
        if (np.abs(moves.mean(axis=0)) > _CLEAR_SHIFT * moves.std(axis=0) + scale).any():
            warn(
                f"Refits on fitted_on do not reproduce the model of {expert.name!r}, so its "
                "intervals are too wide. Give the rows that it was fitted on, and its "
                "sample_weight= as population_weight=."
            )
        return np.concatenate([by_run, moves])

    def fitted_nodes(self, expert: Expert) -> list[str]:
        """Return the variables behind the figures whose mechanisms were fitted to rows."""
        return [n for n in self._modelled_nodes(expert) if not is_given(expert.mechanisms[n])]

    def _modelled_nodes(self, expert: Expert) -> list[str]:
        nodes = expert.upstream([*self.measure.reads(expert), *self.groups.variables])
        # A copy of a latent, and that latent's standard normal noise, have nothing to fit.
        return [
            n for n in nodes if n not in expert.latent and not expert.kernels[n].copies_noise_parent
        ]

    def given_note(self, expert: Expert) -> str:
        """Say which mechanisms an interval takes to be exact, as they were not fitted here."""
        given = [n for n in self._modelled_nodes(expert) if is_given(expert.mechanisms[n])]
        if self.fitting is None or not given:
            return ""
        return f"the model of {listing(given)} was given, so no error of fitting it is counted"

    def sign(self, figure: Array, scale: float) -> int:
        """Return a figure's sign, or 0 if it is not clear."""
        return clear_sign(figure, scale, self.confidence)

    def pooled(self, figures: Mapping[str, Array]) -> Array | None:
        """Return the weighted mean over the experts who gave figures, if they have any weight."""
        names = by_name(figures)
        weights = [self.weights[name] for name in names]
        if not any(weights):
            return None
        return np.asarray(np.average([figures[name] for name in names], axis=0, weights=weights))

    def open_pairs(self, expert: Expert, touched: Collection[str] = ()) -> list[Pair]:
        """Return the hidden causes that an expert drew, left out, and that can bias a figure."""
        return open_pairs_behind(expert, self.measure.reads(expert), touched, self.groups.variables)

    def confounding_note(self, expert: Expert, touched: Collection[str] = ()) -> str:
        """Name those hidden causes, and warn of them."""
        return hidden_cause_note(expert, self.open_pairs(expert, touched))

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

    def record(self, *, lacks_an_interval: bool) -> dict[str, Any]:
        """Return what a result says about itself in its ``attrs``."""
        counted = FITTING_IN_PART if lacks_an_interval else FITTING_TOO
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
            "groups": (dict(self.groups.group), dict(self.groups.reference)),
            "label": self.measure.label,
            "confidence": None if self.fitting is None else self.confidence,
            "error_counts": MONTE_CARLO_ONLY if self.fitting is None else counted,
        }


def check_expert_names(names: Collection[str]) -> None:
    """Refuse an expert whose column could not be told from the pooled one."""
    if POOLED in names:
        raise FairPoolError(f"An expert is named {POOLED!r}, as the result is. Rename them.")


def open_pairs_behind(
    expert: Expert, reads: Collection[str], touched: Collection[str], groups: Collection[str] = ()
) -> list[Pair]:
    """Return the open pairs that bias the effect of some variables on an outcome."""
    return [
        pair
        for pair in open_pairs(expert.graph)
        if any(
            opens_back_door(expert, set(pair), name, set(reads), name in groups)
            or confounds_mediator(expert, set(pair), name, set(reads))
            for name in {*groups, *touched}
        )
    ]


def hidden_cause_note(expert: Expert, pairs: Sequence[Pair]) -> str:
    """Name some hidden causes that are left out, and warn of them."""
    for pair in pairs:
        warn(
            f"{expert.name!r} drew a hidden cause of {pair.first!r} and {pair.second!r}, which "
            "the model leaves out. So its effects may be far off, and have no interval. "
            f"{remedy_for_pair(expert, pair)}"
        )
    names = "; and of ".join(f"{first} and {second}" for first, second in pairs)
    text = f"a hidden cause of {names} was drawn but is left out, so the figures may be biased"
    return text if pairs else ""


def without_interval(figure: Array) -> Array:
    """Return a figure whose error of fitting counts as not measured."""
    return np.concatenate([figure[:REPLICATES], np.full_like(figure[REPLICATES:], np.nan)])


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
