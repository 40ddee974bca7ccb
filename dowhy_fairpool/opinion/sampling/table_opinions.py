"""Ask several samplers about one table, a block of rows at a time, so memory stays bounded."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...errors import (
    Caveat,
    FairPoolError,
    did_you_mean,
    listing,
    no_warnings,
    rows_at,
    tell,
    warn,
    warning_once,
)
from ...models.expert import Expert
from ...models.mechanisms.formulas import weighted_sum
from ...runtime.arrays import Array, distinct_rows, groups_of, take_rows
from ...runtime.parallel import over_slices
from ...runtime.progress import progress
from ...runtime.randomness import replicate_bounds
from ...tables.columns import check_table, match_columns, naming_rows
from ...tables.domains import NUMERIC, Domain, plain, unite
from .draws import Draws
from .holding import read_rows
from .sampler import Rows, Sampler

# How many numbers to hold for a block of rows, and for a chunk of draws.
_BLOCK_SIZE = 6_000_000
_CHUNK_SIZE = 1_000_000
_MOST_BLOCK_ROWS = 500_000
_PROBED_ROWS = 200
_LEAST_EMPTY = 20


def shared_labels(experts: Sequence[Expert], target: str) -> Domain:
    """Return the target's labels over all experts, matched by label, or the numeric domain."""
    domains = {expert.name: expert.domain(target) for expert in experts}
    labelled = {name: domains[name] for name in sorted(domains, key=str) if domains[name].size}
    if not labelled:
        return NUMERIC
    labels = unite(labelled.values())
    places = [set(map(labels.position, domain.labels or ())) for domain in labelled.values()]
    views = "; ".join(
        f"{listing(map(repr, domain.labels)) if domain.labels else 'numbers'} for {name!r}"
        for name, domain in domains.items()
    )
    if (labels.has_words and len(labelled) < len(domains)) or not set.intersection(*places):
        raise FairPoolError(
            f"The experts disagree on what values the target {target!r} takes: {views}. Give it "
            "one kind, and the same labels, in all models."
        )
    if any(len(own) < labels.size for own in places):
        warn(f"The target {target!r} has the labels {views}. A lacking label has probability 0.")
    return labels


class TableOpinions:
    """The opinions that some samplers have of a table's rows. Nothing is computed until asked."""

    def __init__(
        self,
        samplers: Mapping[Any, Sampler],
        table: pd.DataFrame,
        keep: bool = False,
        multiplies: bool = False,
    ):
        self._samplers = samplers
        self._multiplies = multiplies
        self._table = check_table(table)
        wanted = dict.fromkeys(name for s in samplers.values() for name in s.holding.variables)
        variables = set().union(*(sampler.expert.order for sampler in samplers.values()))
        self._columns = match_columns(table.columns, wanted, variables)
        required = {name for sampler in samplers.values() for name in sampler.holding.required}
        first = next(iter(samplers.values()))
        if first.settings.missing == "integrate":
            self._warn_of_lacking_columns([name for name in wanted if name in required], variables)
        unmatched = set(table.columns) - variables - set(self._columns.values())
        latent = set().union(*(sampler.expert.latent for sampler in samplers.values()))
        for name in (name for name in wanted if name not in {*latent, *required, *self._columns}):
            if hint := did_you_mean(name, unmatched, 0.8):
                warn(f"The table has no column for {name!r}, so it is drawn.{hint}")
        self._far_values_checked = False
        if keep:
            # The caller may edit their table before they ask for a quantile. Where a column is
            # lacking, the names of the others serve the "did you mean".
            complete = required <= set(self._columns)
            self._table = table[list(self._columns.values())] if complete else table.copy()
        self.index = table.index
        self.labels = first.outcome.labels
        self._settings = first.settings
        self.name: Hashable = first.outcome.node

    def at(self, position: int) -> TableOpinions:
        """Return the opinions of one row."""
        with no_warnings():
            one = TableOpinions(self._samplers, self._table.iloc[[position]])
        one._far_values_checked = True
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
                warn(
                    f"No draw of expert {samplers[place].expert.name!r} gave the label "
                    f"{plain(self.labels.decode(label))!r} for some rows, and in a product that 0 "
                    "overrules the other experts. If it is only rare, raise n_samples or use "
                    "pooling='linear'."
                )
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
            with no_warnings():
                node = sampler.variable_with_rare_tail(self._read(sampler, head), len(head))
            if node is not None:
                warn(
                    f"Expert {sampler.expert.name!r}: values of {node!r} that are too rare to be "
                    "drawn sway the mean, so the standard error is unreliable. Raise n_samples, "
                    "give a rare event a line of its own, or use quantiles."
                )
        return errors

    def from_draws(
        self, keys: Sequence[Any], summarise: Callable[[list[Draws]], Array], width: int, slow: bool
    ) -> Array:
        """Return `summarise` of the draws: `width` numbers a row. If `slow`, it loops over rows."""
        samplers = [self._samplers[key] for key in keys]
        safe = self._settings.engine == "auto" and not slow and not any(s.foreign for s in samplers)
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

    def _warn_of_lacking_columns(self, features: list[str], variables: set[str]) -> None:
        """Warn of features that nobody has. That is more often a broken table than a choice."""
        table = self._table
        unmatched = set(table.columns) - variables - set(self._columns.values())
        if absent := [name for name in features if not self._is_known(name)]:
            hint = next(filter(None, (did_you_mean(name, unmatched) for name in absent)), "")
            warning = (
                f"The table has no column for {listing(map(repr, absent))}, so "
                f"{'it is' if len(absent) == 1 else 'they are'} drawn.{hint} Scores then tell "
                "people apart less, and gaps are smaller. Add or rename the columns."
            )
            text = "the table has no column for {}, which the score should read"
            tell(Caveat("score", text, absent, warning=warning))
        present = (name for name in features if name in self._columns)
        if empty := [name for name in present if _is_empty(table[self._columns[name]])]:
            warning = (
                f"Every cell of {listing(map(repr, empty))} is empty. Scores then tell people "
                "apart less, and gaps are smaller. Check where the table comes from."
            )
            tell(Caveat("score", "every cell of {} is empty", empty, warning=warning))

    def _is_known(self, name: str) -> bool:
        """Return whether a variable has a column, or the table gives its latent noise instead."""
        experts = (each.expert for each in self._samplers.values() if name in each.expert.kernels)
        return name in self._columns or all(
            not expert.kernels[name].random
            and expert.latent.intersection(expert.parents[name], self._columns)
            for expert in experts
        )

    def _warn_of_far_values(self) -> None:
        trained = {
            name: s.expert.domain(name).training
            for s in self._samplers.values()
            for name in s.holding.variables
        }
        for name, training in trained.items():
            if training is None or training.limits is None or name not in self._columns:
                continue
            cells = self._table[self._columns[name]]
            numbers = (
                cells
                if cells.dtype.kind in "biuf"
                else pd.to_numeric(cells.astype(str), errors="coerce")
            )
            far = (numbers < training.limits[0]) | (numbers > training.limits[1])
            far_rows = np.flatnonzero(far.fillna(False))
            if len(far_rows):
                row = far_rows[0]
                warning = (
                    f"In {name!r}, the value {numbers.iloc[row]:g} (row "
                    f"{plain(cells.index[row])!r}) is far outside the data that the model was "
                    "fitted on, so its score is an extrapolation. Check the value, or fit on "
                    "data that covers it."
                )
                text = "some values of {} are far outside the data that the models were fitted on"
                tell(Caveat("score", text, [name], warning=warning))

    def _by_blocks(
        self,
        block: Callable[[pd.DataFrame, Callable[[float], Any]], Array],
        samplers: Sequence[Sampler],
        numbers_a_row: int,
    ) -> Array:
        result = self._all_blocks(block, samplers, numbers_a_row)
        if not self._far_values_checked:
            self._far_values_checked = True
            self._warn_of_far_values()
        return result

    def _all_blocks(
        self,
        block: Callable[[pd.DataFrame, Callable[[float], Any]], Array],
        samplers: Sequence[Sampler],
        numbers_a_row: int,
    ) -> Array:
        n_rows = len(self.index)
        step = min(_MOST_BLOCK_ROWS, max(1, _BLOCK_SIZE // numbers_a_row))
        with (
            warning_once(),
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
            if any(sampler.foreign for sampler in samplers):
                _equalise(result, partial(self._encoded, samplers), step)
            return result

    def _encoded(self, samplers: Sequence[Sampler], rows: Array) -> list[Array]:
        reads = {(n, s.expert.domain(n)): None for s in samplers for n in s.holding.variables}
        return [
            domain.encode(self._table[self._columns[name]].iloc[rows])
            for name, domain in reads
            if name in self._columns
        ]


def _is_empty(cells: pd.Series[Any]) -> bool:
    """Return whether a column has no value, in more rows than chance would leave empty."""

    def are_blank(some: pd.Series[Any]) -> bool:
        return all(isinstance(cell, str) and not cell.strip() for cell in some.dropna())

    # The first rows nearly always settle it.
    return len(cells) >= _LEAST_EMPTY and are_blank(cells.iloc[:_LEAST_EMPTY]) and are_blank(cells)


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
