"""Repeatable noise that leaves the caller's random state alone."""

from __future__ import annotations

import hashlib
import random
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..errors import check_count
from .arrays import Array

Generators: TypeAlias = Sequence[np.random.Generator | np.random.RandomState]

REPLICATES = 20
EDGE = 2.0**-53
_GLOBAL_STATE = threading.RLock()


def fix_seed(random_state: int | None) -> int:
    """Return the seed, or a fresh one for None, so that it can be reported and used again."""
    if random_state is None:
        return random.SystemRandom().getrandbits(32)
    check_count("random_state", random_state, least=0)
    return int(random_state)


def derive_seed(seed: int, *names: object) -> int:
    """Return a seed that depends on the names alone, in any process."""
    text = "\0".join(map(str, (seed, *names)))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


@contextmanager
def seeded(seed: int, generators: Generators = ()) -> Iterator[None]:
    """Seed the global state, which gcm samples from, and put it back afterwards."""
    with _GLOBAL_STATE:
        numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
        np.random.seed(seed % 2**32)
        random.seed(seed)
        for place, generator in enumerate(generators):
            own_seed = derive_seed(seed, place) % 2**32
            if isinstance(generator, np.random.RandomState):
                generator.seed(own_seed)
            else:
                generator.bit_generator.state = type(generator.bit_generator)(own_seed).state
        try:
            yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)


def replicate_bounds(n_samples: int) -> Array:
    """Return the bounds that cut the draws into independent replicates."""
    return np.linspace(0, n_samples, min(REPLICATES, n_samples) + 1).astype(np.intp)


@dataclass(frozen=True)
class Stream:
    """The noise of one variable. It depends on the variable's name, not on whose it is."""

    seed: int
    node: str
    size: int
    generators: Generators = ()

    def uniform(self, slot: object = 0) -> Array:
        """Return ``(1, size)`` uniform draws, stratified within each replicate.

        Slots and variables are shuffled apart, which makes each replicate a Latin hypercube.
        The replicates are independent, so their spread gives an honest standard error.
        """
        generator = np.random.default_rng(derive_seed(self.seed, self.node, slot))
        sizes = np.diff(replicate_bounds(self.size))
        draws = [(generator.permutation(size) + generator.random(size)) / size for size in sizes]
        return np.asarray(np.clip(np.concatenate(draws), EDGE, 1 - EDGE))[None, :]

    def sample(self, draw: Callable[[int], Array]) -> Array:
        """Return what a gcm sampler draws, shuffled, since some return their draws grouped."""
        with seeded(derive_seed(self.seed, self.node), self.generators):
            draws = np.asarray(draw(self.size))
            return draws[np.random.permutation(len(draws))]
