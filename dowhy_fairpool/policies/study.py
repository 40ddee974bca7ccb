"""What tracing and comparing share: the question, independent runs, and pooling."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import Caveat, FairPoolError, listing
from ..evidence.bootstrap import Bootstrap, given_mechanisms
from ..evidence.checks.known_limits import hidden_cause_caveats
from ..evidence.thresholds import CHECKING
from ..models.expert import Expert
from ..models.wrappers.revealing import Copy
from ..runtime.arrays import Array
from ..runtime.progress import progress
from ..runtime.randomness import REPLICATES, derive_seed
from ..structure.graphs import SMALL_GROUPS, by_name, search
from ..structure.hidden_causes import Pair, open_pairs
from .figures import FITTING_IN_PART, FITTING_TOO, MONTE_CARLO_ONLY, clear_sign
from .groups import Groups, group_name
from .outcomes import Measure
from .people import SimulatedPeople

POOLED = "pooled"
TODAY = "today"
SHARED_CAUSES = "shared causes"
TOTAL = "total"
#: Simulated people for each expert. On Adult they give a Monte Carlo error under 0.002.
DEFAULT_PEOPLE = 20_000
#: Five people a run; fewer would not tell an error from a figure.
MIN_PEOPLE = 5 * REPLICATES
# A refit's effect on a figure is measured on so many people, the same in each.
_PEOPLE_IN_REFIT = 3_000
_ROUNDING = 1e-3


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
    bootstrap: Bootstrap | None = None
    confidence: float = 0.9
    n_jobs: int | None = 1
    #: The caveats of reading the arguments, which hold for every figure.
    of_arguments: Sequence[Caveat] = ()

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

    def figures(
        self, expert: Expert, of_runs: Callable[[Expert, Sequence[Run]], Array]
    ) -> tuple[Array, list[Caveat]]:
        """Return what `of_runs` gives for the runs, and then how far each refit moves that.

        `policies.figures` reads the result. Every refit has the same simulated noise.
        """
        by_run = of_runs(expert, self.runs)
        if self.bootstrap is None:
            return by_run, []
        nodes = expert.upstream([*self.measure.reads(expert), *self.groups.variables])
        refitter = self.bootstrap.refitter(expert, nodes, self.seed, self.n_jobs)
        moves = np.zeros((CHECKING.refits_for_interval, *by_run.shape[1:]))
        runs = [Run(derive_seed(self.seed, "refits"), min(self.n_people, _PEOPLE_IN_REFIT))]
        with progress("Refitting", CHECKING.refits_for_interval) as advance:
            fitted = of_runs(expert, runs)[0] if refitter.nodes else 0.0
            for number in range(CHECKING.refits_for_interval if refitter.nodes else 0):
                moves[number] = of_runs(refitter.refit(number), runs)[0] - fitted
                advance(1)
        caveats = [*self.bootstrap.caveats]
        # A stated mechanism is the expert's belief here, so it is only noted.
        given = given_mechanisms(expert, self._modelled_nodes(expert))
        caveats += [replace(caveat, remedy="") for caveat in given]
        # Refits lie on both sides of the fit, if they have its rows.
        scale = _ROUNDING * np.abs(by_run).max()
        if (np.abs(moves.mean(axis=0)) > CHECKING.clear_errors * moves.std(axis=0) + scale).any():
            caveats.append(
                Caveat(
                    "refit mismatch",
                    "refits on the training rows do not reproduce the model, so its intervals are "
                    "too wide",
                    "Give the rows that it was fitted on as fitted_on=, and its sample_weight= as "
                    "population_weight=.",
                    experts=[expert.name],
                )
            )
        return np.concatenate([by_run, moves]), caveats

    def switchable_people(self, expert: Expert, seed: int) -> SimulatedPeople:
        """Return people with the reference's values, whom a switch shows the group's."""
        group, reference = self.groups.members(expert, self.measure.reads(expert))
        fixed = reference.fixed(DEFAULT_PEOPLE)
        return SimulatedPeople(expert, seed, DEFAULT_PEOPLE, fixed, group.codes)

    def fitted_nodes(self, expert: Expert) -> list[str]:
        """Return the variables behind the figures whose mechanisms were fitted to rows."""
        return [n for n in self._modelled_nodes(expert) if not expert.mechanisms[n].is_given]

    def _modelled_nodes(self, expert: Expert) -> list[str]:
        nodes = expert.upstream([*self.measure.reads(expert), *self.groups.variables])
        # A copy of a latent, and that latent's standard normal noise, have nothing to fit.
        return [
            n
            for n in nodes
            if n not in expert.latent and not isinstance(expert.mechanisms[n], Copy)
        ]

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

    def caveats(self, expert: Expert, touched: Collection[str] = ()) -> list[Caveat]:
        """Return what puts an expert's figures in doubt, and with them the pooled ones."""
        return [
            *self.measure.caveats(expert),
            *biasing_causes(expert, self.open_pairs(expert, touched)),
            *self._small_groups(expert),
            *self.of_arguments,
        ]

    def _small_groups(self, expert: Expert) -> Iterator[Caveat]:
        """Say where a group had so few training rows that the fit pulls it towards the others."""
        record = expert.graph.graph.get(SMALL_GROUPS, {})
        few = {}
        for values in (self.groups.group, self.groups.reference):
            for name, value in values.items():
                code = expert.domain(name).encode(np.array([value], dtype=object))[0]
                if (n_rows := dict(record.get(name, ())).get(code)) is not None:
                    few[f"{name} = {value} ({n_rows})"] = True
        if few:
            text = f"too few training rows have {listing(few)}, so the disparity may be far larger"
            yield Caveat("small group", text, experts=[expert.name])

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
            "confidence": None if self.bootstrap is None else self.confidence,
            "error_counts": MONTE_CARLO_ONLY if self.bootstrap is None else counted,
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


def biasing_causes(expert: Expert, pairs: Sequence[Pair]) -> list[Caveat]:
    """Return the caveats of some such pairs."""
    return hidden_cause_caveats(expert, pairs, "the figures may be biased, and have no interval")


def not_measured_without(variables: Sequence[str]) -> Caveat:
    """Return the caveat of an expert who lacks some variables that a figure needs."""
    return Caveat("not measured", "not measured: the model has no {}", variables=variables)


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


def disagreement(what: str, signs: Mapping[str, int]) -> list[Caveat]:
    """Say which experts give a figure which sign, if they give it both."""
    positive, negative = ([n for n in signs if signs[n] == sign] for sign in (1, -1))
    statement = (
        f"the experts disagree on the sign of {what}: positive for {listing(positive)}, and "
        f"negative for {listing(negative)}"
    )
    return [Caveat("experts disagree", statement)] if positive and negative else []
