"""Repeatable noise that leaves the caller's random state alone."""

from __future__ import annotations

import hashlib
import random
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from ..errors import check_count
from .arrays import Array

Generators: TypeAlias = Sequence[np.random.Generator | np.random.RandomState]

REPLICATES = 20
#: The most draws or simulated people. One variable's then take 0.8 GB.
MAX_DRAWS = 100_000_000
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
        numpy_state = np.random.get_state(legacy=False)
        python_state = random.getstate()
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
    #: Uniform draws by variable and slot, as a saved pool holds them. They win over the seed.
    stored: Mapping[tuple[str, str], Array] = field(default_factory=dict)

    def uniform(self, slot: object = 0) -> Array:
        """Return ``(1, size)`` uniform draws, stratified within each replicate.

        Slots and variables are shuffled apart, which makes each replicate a Latin hypercube.
        The replicates are independent, so their spread gives an honest standard error.
        """
        if (self.node, str(slot)) in self.stored:
            return self.stored[self.node, str(slot)]
        generator = np.random.default_rng(derive_seed(self.seed, self.node, slot))
        sizes = np.diff(replicate_bounds(self.size))
        draws = [(generator.permutation(size) + generator.random(size)) / size for size in sizes]
        return np.asarray(np.clip(np.concatenate(draws), EDGE, 1 - EDGE))[None, :]

    def sample(self, draw: Callable[[int], Array]) -> Array:
        """Return what a gcm sampler draws, shuffled, since some return their draws grouped."""
        with seeded(derive_seed(self.seed, self.node), self.generators):
            draws = np.asarray(draw(self.size))
            return draws[np.random.permutation(len(draws))]


class PortableStream(Stream):
    """One Latin hypercube that is the same under every version of NumPy, for simulated people."""

    def uniform(self, slot: object = 0) -> Array:
        seed = derive_seed(self.seed, self.node, slot)
        jitter = hashed_uniform(np.arange(self.size, dtype=np.uint64), seed + 1)
        draws = (portable_permutation(self.size, seed) + jitter) / self.size
        return np.asarray(np.clip(draws, EDGE, 1 - EDGE))[None, :]


def mix_bits(bits: Array, salt: int = 0) -> Array:
    """Scramble 64-bit integers with the SplitMix64 mixing function."""
    bits = bits + np.uint64(salt * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits


def hashed_uniform(bits: Array, salt: int) -> Array:
    """Return a uniform number for each 64-bit integer. Each salt gives independent ones."""
    return np.asarray(((mix_bits(bits, salt) >> np.uint64(12)) + 0.5) / 2**52)


def portable_permutation(size: int, seed: int) -> Array:
    """Return the numbers below `size` in an order that depends on the seed alone."""
    return np.argsort(mix_bits(np.arange(size, dtype=np.uint64), seed), kind="stable")


def hash_rows(columns: Sequence[Array], n_rows: int) -> Array:
    """Return 64 bits for each row, from its values alone, to the precision of a float32."""
    digest = np.zeros(n_rows, dtype=np.uint64)
    for column in columns:
        with np.errstate(over="ignore"):
            rounded = np.nan_to_num(column, nan=np.pi).astype(np.float32) + np.float32(0)
        digest = mix_bits(digest ^ rounded.view(np.uint32).astype(np.uint64), 1)
    return digest


def shuffled_by_content(columns: Sequence[Array], n_rows: int) -> Array:
    """Return the rows' positions in a random order that their order in the table cannot change."""
    digests = hash_rows(columns, n_rows)
    order = np.argsort(digests, kind="stable")
    # Equal rows are told apart by their number, so that a sample may take some and leave others.
    numbers = np.arange(n_rows) - np.searchsorted(digests[order], digests[order])
    return np.asarray(order[np.argsort(mix_bits(digests[order] + numbers.astype(np.uint64), 2))])


def shuffled_by_ranks(columns: Sequence[Array], n_rows: int, seed: int = 0) -> Array:
    """Return the same for an order that the columns' units cannot change either."""
    ranks = [np.unique(np.nan_to_num(x, nan=np.inf), return_inverse=True)[1] for x in columns]
    return shuffled_by_content([np.full(n_rows, seed % 2**24), *ranks], n_rows)


def uniform_by_row(digests: Array, n_draws: int, seed: int) -> Array:
    """Return ``(rows, n_draws)`` draws: stratified within a row, independent between rows."""
    strata = portable_permutation(n_draws, seed) / n_draws
    draws = strata + hashed_uniform(digests, seed)[:, None]
    draws -= draws >= 1
    return np.asarray(np.clip(draws, EDGE, 1 - EDGE, out=draws))
