"""Ask several samplers about one table, a block of rows at a time, so memory stays bounded."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ...errors import (
    Caveat,
    FairPoolError,
    did_you_mean,
    listing,
    rows_at,
    warn_of,
)
from ...models.expert import Expert
from ...models.formulas import weighted_sum
from ...runtime.arrays import Array, distinct_rows, groups_of, take_rows
from ...runtime.parallel import over_slices
from ...runtime.progress import progress
from ...runtime.randomness import replicate_bounds
from ...tables.columns import check_table, match_columns, naming_rows
from ...tables.domains import NUMERIC, UNSEEN, Domain, plain, unite
from .draws import Draws
from .holding import read_rows
from .sampler import Rows, Sampler

# How many numbers to hold for a block of rows, and for a chunk of draws.
_BLOCK_SIZE = 6_000_000
_CHUNK_SIZE = 1_000_000
_MAX_BLOCK_ROWS = 500_000
_PROBED_ROWS = 200
_MIN_EMPTY = 20


def shared_labels(experts: Sequence[Expert], target: str) -> Domain:
    """Return the target's labels over all experts, matched by label, or the numeric domain."""
    domains = {expert.name: expert.domain(target) for expert in experts}
    labelled = {name: domains[name] for name in sorted(domains, key=str) if domains[name].size}
    if not labelled:
        return NUMERIC
    labels = unite(labelled.values())
    places = [set(map(labels.position, domain.labels or ())) for domain in labelled.values()]
    if (labels.has_words and len(labelled) < len(domains)) or not set.intersection(*places):
        raise FairPoolError(
            f"The experts disagree on what values the target {target!r} takes: "
            f"{_labels_by_expert(experts, target)}. Give it one kind, and the same labels, in all "
            "models."
        )
    return labels


def differing_labels(experts: Collection[Expert], target: str, labels: Domain) -> list[Caveat]:
    """Return a caveat if some expert lacks one of the target's shared labels."""
    own = (expert.domain(target).labels for expert in experts)
    if all(len(set(map(labels.position, each))) == labels.size for each in own if each):
        return []
    return [
        Caveat(
            "differing labels",
            "the experts know different labels of {}, and a label that one lacks has probability 0",
            "If that is not meant, give it the same labels in all models.",
            [target],
            detail=f"It has {_labels_by_expert(experts, target)}.",
        )
    ]


def _labels_by_expert(experts: Collection[Expert], target: str) -> str:
    labels = {expert.name: expert.domain(target).labels for expert in experts}
    return "; ".join(
        f"{listing(map(repr, own)) if own else 'numbers'} for {name!r}"
        for name, own in labels.items()
    )


class TableOpinions:
    """The opinions that some samplers have of a table's rows. Nothing is computed until asked.

    `caveats` says what is wrong with the table. The user asks a `PooledDistribution` for its
    results one at a time, so its opinions are made with `warns`, and warn once as they go.
    """

    def __init__(
        self,
        samplers: Mapping[Any, Sampler],
        table: pd.DataFrame,
        keep: bool = False,
        multiplies: bool = False,
        *,
        warns: bool = False,
    ):
        self._samplers = samplers
        self._multiplies = multiplies
        self._warns = warns
        self._warned: set[Caveat] = set()
        #: The caveats that only sampling shows.
        self._of_sampling: list[Caveat] = []
        self._table = check_table(table)
        wanted = dict.fromkeys(name for s in samplers.values() for name in s.holding.variables)
        variables = set().union(*(sampler.expert.order for sampler in samplers.values()))
        self._columns = match_columns(table.columns, wanted, variables)
        self._unmatched = set(table.columns) - variables - set(self._columns.values())
        required = {name for sampler in samplers.values() for name in sampler.holding.required}
        self._required = [name for name in wanted if name in required]
        self._optional = [name for name in wanted if name not in required]
        if keep:
            # The caller may edit their table before they ask for a quantile. Where a column is
            # lacking, the names of the others serve the "did you mean".
            complete = required <= set(self._columns)
            self._table = table[list(self._columns.values())] if complete else table.copy()
        first = next(iter(samplers.values()))
        self.index = table.index
        self.labels = first.outcome.labels
        self._settings = first.settings
        self.name: Hashable = first.outcome.node
        if warns:
            self._warn_once(self._of_columns)

    @property
    def caveats(self) -> list[Caveat]:
        """The caveats of the table, and of what has been computed from it so far."""
        return [*self._of_columns, *self._of_cells, *self._of_sampling]

    def at(self, position: int) -> TableOpinions:
        """Return the opinions of one row."""
        one = TableOpinions(self._samplers, self._table.iloc[[position]])
        one._warns = self._warns
        one._warned = self._warned
        one._of_columns = one._of_cells = []  # They are the whole table's to report.
        return one

    def means(
        self, keys: Sequence[Any], combine: Callable[[Array], Array], replicates: bool = False
    ) -> Array:
        """Return `combine` of means of shape ``(n_keys, n_rows, n_labels or 1, n_runs)``."""
        n_samples = self._settings.n_samples
        samplers = [self._samplers[key] for key in keys]
        bounds = replicate_bounds(n_samples) if replicates else np.array([0, n_samples])
        width = (self.labels.size or 1) * (len(bounds) - 1)

        def block(table: pd.DataFrame, advance: Callable[[float], Any]) -> Array:
            means = np.empty((len(keys), len(table), self.labels.size or 1, len(bounds) - 1))
            unsampled = np.empty((len(keys), len(table), self.labels.size), dtype=bool)
            for place, sampler in enumerate(samplers):
                rows = self._read(sampler, table)
                with sampler.expert.named_in_errors():
                    means[place], unsampled[place] = sampler.means(
                        rows, len(table), bounds, advance
                    )
            # A 0 overrules where another opinion, in any run, gives the label some probability.
            if self._multiplies and (overrules := unsampled & means.any(axis=(0, 3))).any():
                place, _, label = np.argwhere(overrules)[0]
                label = plain(self.labels.decode(label))
                self._of_sampling.append(_overruled_label(samplers[place].expert.name, label))
            return combine(means)

        reads = max(len(sampler.holding.variables) for sampler in samplers)
        return self._by_blocks(block, samplers, width * (len(keys) + 2) + 3 * reads)

    def replicate_error(self, keys: Sequence[Any], weights: Array) -> Array:
        """Return the standard error of a weighted mean, from the spread of its replicates."""

        def error(means: Array) -> Array:
            pooled = weighted_sum(weights, means)  # (n_rows, n_labels or 1, n_runs)
            # error = sd(runs) / sqrt(n_runs). Less the first run, equal runs give exactly 0.
            spread = np.std(pooled - pooled[..., :1], axis=-1, ddof=1)
            return np.asarray(spread.max(axis=1) / np.sqrt(means.shape[-1]))

        errors = self.means(keys, error, replicates=True)
        for sampler in (self._samplers[key] for key in keys if not self.labels.size):
            head = self._table.iloc[:_PROBED_ROWS]
            node = sampler.variable_with_rare_tail(self._read(sampler, head), len(head))
            if node is not None:
                self._of_sampling.append(_rare_tail(sampler.expert.name, node))
        self._warn_once(self._of_sampling)
        return errors

    def from_draws(
        self, keys: Sequence[Any], summarise: Callable[[list[Draws]], Array], width: int, slow: bool
    ) -> Array:
        """Return `summarise` of the draws: `width` numbers a row. If `slow`, it loops over rows."""
        samplers = [self._samplers[key] for key in keys]
        safe = (
            self._settings.engine == "auto"
            and not slow
            and not any(s.is_external for s in samplers)
        )
        jobs = self._settings.n_jobs if safe else 1

        def chunk(opinions: list[Rows], rows: Array, part: slice) -> Array:
            draws = []
            for sampler, known in zip(samplers, opinions, strict=True):
                with sampler.expert.named_in_errors():
                    draws.append(sampler.draws(take_rows(known, rows[part]), len(rows[part])))
            return summarise(draws)

        def block(table: pd.DataFrame, advance: Callable[[float], Any]) -> Array:
            opinions = [self._read(sampler, table) for sampler in samplers]
            columns = [column for known in opinions for column in known.values()]
            index, inverse = distinct_rows(columns, len(table))
            result = np.empty((len(index), width))
            for group in groups_of([np.isnan(column[index]) for column in columns], len(index)):
                rows = index[group]
                with rows_at(rows.__getitem__):
                    size = self._chunk_rows(samplers, opinions, rows, width, slow)
                    task = partial(chunk, opinions, rows)
                    for part, summary in over_slices(task, len(rows), size, jobs):
                        result[group[part]] = summary
                        advance(len(summary) / len(index) * len(table) * len(samplers))
            return np.asarray(result[inverse])

        reads = sum(len(sampler.holding.variables) for sampler in samplers)
        return self._by_blocks(block, samplers, 2 * width + 2 * reads)

    def _chunk_rows(
        self, samplers: list[Sampler], opinions: list[Rows], rows: Array, width: int, slow: bool
    ) -> int:
        """Return how many rows' draws fit in a chunk. Rows that share noise take little room."""
        size = 20 * width
        for sampler, known in zip(samplers, opinions, strict=True):
            with sampler.expert.named_in_errors():
                light = not slow and sampler.shares_noise(take_rows(known, rows), len(rows))
            size += 4 * width if light else self._settings.n_samples
        return max(1, _CHUNK_SIZE // size)

    def _read(self, sampler: Sampler, table: pd.DataFrame) -> Rows:
        with sampler.expert.named_in_errors():
            return read_rows(
                sampler.expert, sampler.holding, table, self._columns, self._settings.missing
            )

    def _warn_once(self, caveats: list[Caveat]) -> None:
        if self._warns:
            new = [caveat for caveat in caveats if caveat not in self._warned]
            self._warned.update(new)
            warn_of(new)

    @cached_property
    def _of_columns(self) -> list[Caveat]:
        """The features that no row has. That is more often a broken table than a choice."""
        latent = set().union(*(sampler.expert.latent for sampler in self._samplers.values()))
        caveats = [
            _absent_columns([name], hint)
            for name in self._optional
            if name not in latent and name not in self._columns
            if (hint := did_you_mean(name, self._unmatched, 0.8))
        ]
        if self._settings.missing != "integrate":
            return caveats
        if absent := [name for name in self._required if not self._is_known(name)]:
            hints = (did_you_mean(name, self._unmatched) for name in absent)
            caveats.append(_absent_columns(absent, next(filter(None, hints), "")))
        present = (name for name in self._required if name in self._columns)
        if empty := [name for name in present if _is_empty(self._table[self._columns[name]])]:
            statement = "every cell of {} is empty, so scores vary less and gaps look smaller"
            remedy = "Check where the table comes from."
            caveats.append(Caveat("empty column", statement, remedy, empty))
        return caveats

    def _is_known(self, name: str) -> bool:
        """Return whether a variable has a column, or the table gives its latent noise instead."""
        experts = (
            each.expert for each in self._samplers.values() if name in each.expert.mechanisms
        )
        return name in self._columns or all(
            not expert.mechanisms[name].random
            and expert.latent.intersection(expert.parents[name], self._columns)
            for expert in experts
        )

    @cached_property
    def _of_cells(self) -> list[Caveat]:
        """The unknown labels, and the numbers far outside the training data."""
        domains: dict[str, list[Domain]] = {name: [] for name in self._columns}
        for sampler in self._samplers.values():
            for name in (name for name in sampler.holding.variables if name in domains):
                domains[name].append(sampler.expert.domain(name))
        caveats = []
        for name, column in self._columns.items():
            caveats += _far_values(name, self._table[column], domains[name][-1])
            if self._settings.missing == "integrate":  # Otherwise they are refused.
                caveats += _unknown_labels(name, self._table[column], domains[name])
        return caveats

    def _by_blocks(
        self,
        block: Callable[[pd.DataFrame, Callable[[float], Any]], Array],
        samplers: Sequence[Sampler],
        numbers_a_row: int,
    ) -> Array:
        result = self._all_blocks(block, samplers, numbers_a_row)
        if self._warns:
            self._warn_once(self.caveats)
        return result

    def _all_blocks(
        self,
        block: Callable[[pd.DataFrame, Callable[[float], Any]], Array],
        samplers: Sequence[Sampler],
        numbers_a_row: int,
    ) -> Array:
        n_rows = len(self.index)
        step = min(_MAX_BLOCK_ROWS, max(1, _BLOCK_SIZE // numbers_a_row))
        with (
            naming_rows(self.index),
            progress("Scoring", n_rows * len(samplers)) as advance,
        ):
            if n_rows <= step:
                return block(self._table, advance)
            blocks = over_slices(lambda rows: block(self._table.iloc[rows], advance), n_rows, step)
            for rows, part in blocks:
                if not rows.start:
                    result = np.empty((n_rows, *part.shape[1:]), dtype=part.dtype)
                result[rows] = part
            if any(sampler.is_external for sampler in samplers):
                _equalise(result, partial(self._encoded, samplers), step)
            return result

    def _encoded(self, samplers: Sequence[Sampler], rows: Array) -> list[Array]:
        reads = {(n, s.expert.domain(n)): None for s in samplers for n in s.holding.variables}
        return [
            domain.encode(self._table[self._columns[name]].iloc[rows])
            for name, domain in reads
            if name in self._columns
        ]


def _absent_columns(names: list[str], hint: str) -> Caveat:
    statement = (
        f"the table has no column for {{}}, so {'it is' if len(names) == 1 else 'they are'} drawn, "
        "scores vary less and gaps look smaller"
    )
    remedy = "Add or rename the columns."
    return Caveat("absent column", statement, remedy, names, detail=hint.strip())


def _unknown_labels(name: str, cells: pd.Series[Any], domains: list[Domain]) -> list[Caveat]:
    for domain in dict.fromkeys(domains):
        if domain.labels is not None and (unseen := domain.encode(cells) == UNSEEN).any():
            complaint = domain.complaint(cells.iloc[int(unseen.argmax())])
            caveat = Caveat(
                "unknown label",
                "some labels of {} are unknown to the models, and count as missing",
                "Correct the cells, or fit on data that has them.",
                [name],
                detail=f"In {name!r}, {complaint}",
                is_private=True,
            )
            return [caveat]
    return []


def _far_values(name: str, cells: pd.Series[Any], domain: Domain) -> list[Caveat]:
    if domain.training is None or domain.training.limits is None:
        return []
    low, high = domain.training.limits
    is_numeric = cells.dtype.kind in "biuf"
    numbers = cells if is_numeric else pd.to_numeric(cells.astype(str), errors="coerce")
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    if not len(rows := np.flatnonzero((values < low) | (values > high))):
        return []
    first = f"{values[rows[0]]:g} (row {plain(cells.index[rows[0]])!r})"
    caveat = Caveat(
        "far value",
        "some values of {} are far outside the data that the models were fitted on, so their "
        "scores are extrapolations",
        "Check them, or fit on data that covers them.",
        [name],
        detail=f"The first of {len(rows):,} is {first}." if len(rows) > 1 else f"One is {first}.",
        is_private=True,
    )
    return [caveat]


def _overruled_label(expert: str, label: Any) -> Caveat:
    statement = (
        f"no draw gave the label {label!r} for some rows, and in a product that 0 overrules the "
        "other experts"
    )
    remedy = "If the label is only rare, raise n_samples or use pooling='linear'."
    return Caveat("overruled label", statement, remedy, experts=[expert])


def _rare_tail(expert: str, node: str) -> Caveat:
    statement = (
        "values of {} that are too rare to be drawn sway the mean, so the standard error is "
        "unreliable"
    )
    remedy = "Raise n_samples, give a rare event a line of its own, or use quantiles."
    return Caveat("rare tail", statement, remedy, [node], [expert])


def _is_empty(cells: pd.Series[Any]) -> bool:
    """Return whether a column has no value, in more rows than chance would leave empty."""

    def are_blank(some: pd.Series[Any]) -> bool:
        return all(isinstance(cell, str) and not cell.strip() for cell in some.dropna())

    # The first rows nearly always settle it.
    return len(cells) >= _MIN_EMPTY and are_blank(cells.iloc[:_MIN_EMPTY]) and are_blank(cells)


def means_of_one(key: tuple[str, str], sampler: Sampler, table: pd.DataFrame) -> Array:
    """Return one opinion of a table's rows: a column of means, or each label's probability."""
    return TableOpinions({key: sampler}, table).means([key], lambda means: means[0, ..., 0])


def _equalise(result: Array, read: Callable[[Array], list[Array]], step: int) -> None:
    """Copy each row's result from the first equal row, looking at about `step` rows at a time.

    Equal rows in one block are computed once. Across blocks this package's own mechanisms give the
    same bits anyway, but another library's matrix products round by a row's position.

    `read` gives the encoded columns at some positions.
    """
    n_rows = len(result)
    # Equal rows have equal digests, so they meet in one bucket.
    n_buckets = n_rows // step + 1
    buckets = np.empty(n_rows, dtype=np.min_scalar_type(n_buckets))
    for start in range(0, n_rows, step):
        rows = np.arange(start, min(start + step, n_rows))
        digest = np.zeros(len(rows), dtype=np.uint64)
        for column in read(rows):
            # Every NaN, and both zeros, must hash alike.
            digest = digest * np.uint64(31) + pd.util.hash_array(np.nan_to_num(column) + 0.0)
        buckets[rows] = digest % np.uint64(n_buckets)
    for bucket in range(n_buckets):
        members = np.flatnonzero(buckets == bucket)
        firsts = members[:0]
        for start in range(0, len(members), step):
            rows = np.concatenate([firsts, members[start : start + step]])
            index, inverse = distinct_rows(read(rows), len(rows))
            firsts = rows[index]
            result[rows] = result[firsts[inverse]]
