"""The SELECT that gives each row's points, decision and reasons, as `DecisionRule.decide` does."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sqlglot import exp

from ...errors import FairPoolError, listing
from ...scores.learning.scorecard import Scorecard
from ..intake import Intake
from ..reasons import PRECISION, reason_names
from ..terms import POINTS_ROUNDING, RuleTerms
from .cells import Cells, Step
from .syntax import Sql, check_dialect, filled, first_of, leaf, sum_of, written

_ROW = "fairpool_row"
_TOTAL = exp.column("fairpool_total")
_PASSES = exp.column("fairpool_passes")
# These can leave the steps' columns out of a star. The others work each result out in a subquery.
_WITH_STAR_EXCEPT = ("bigquery", "clickhouse", "databricks", "duckdb", "snowflake")
# These would work a step out again wherever it is named, unless it has a LIMIT.
_THAT_INLINE_STEPS = ("postgres", "sqlite")


def statement_of(
    intake: Intake, terms: RuleTerms, table: Any, dialect: Any, n_reasons: int, prefix: Any
) -> str:
    """Return the text of `DecisionRule.sql`."""
    dialect = check_dialect(dialect)
    parts = _parts_of(table)
    card = intake.scorecard
    assert card is not None
    features = [
        Cells(exp.column(name, _ROW, quoted=True), f"fairpool_{number}", dialect)
        for number, name in enumerate(terms.features, 1)
    ]
    to_decide = [*_points(intake, card.table(), features), *_decision(card, terms, features)]
    to_explain = [*to_decide, *_ranks(terms, features)]
    results = {
        "points": (to_decide, _points_shown(terms)),
        "selected": (to_decide, filled("$passes = 1", passes=_PASSES)),
    }
    for place in range(1, n_reasons + 1):
        results[f"reason_{place}"] = to_explain, _reason(terms, features, place)
    _check_names(terms.features, prefix, results)
    results = {prefix + name: each for name, each in results.items()}

    names = [exp.to_identifier(part, quoted=True) for part in parts]
    source = exp.Table(**dict(zip(("this", "db", "catalog"), names[::-1], strict=False)))
    source.set("alias", exp.TableAlias(this=exp.to_identifier(_ROW, quoted=True)))
    if dialect in _WITH_STAR_EXCEPT:
        steps = to_explain if n_reasons else to_decide
        own = exp.Star(except_=[exp.column(name) for step in steps for name in step])
        columns = [exp.alias_(result, name) for name, (_, result) in results.items()]
        select = _after(steps, [own, *columns], source)
    else:
        limit = dialect in _THAT_INLINE_STEPS
        columns = [
            _after(steps, [result], None, limit=limit).subquery(name, copy=False)
            for name, (steps, result) in results.items()
        ]
        select = exp.select(exp.Star(), *columns).from_(source, copy=False)
    labels = [str(x) for domain in intake.domains.values() for x in domain.labels or ()]
    return written(select, dialect, [*parts, *terms.features, *labels])


def _parts_of(table: Any) -> Sequence[str]:
    parts = table if isinstance(table, tuple | list) else [table]
    if not (1 <= len(parts) <= 3 and all(isinstance(part, str) and part for part in parts)):
        raise FairPoolError(f"table={table!r} is not usable. Give a name, or (schema, table).")
    return parts


def _check_names(features: Sequence[str], prefix: Any, results: Iterable[str]) -> None:
    if not (isinstance(prefix, str) and re.fullmatch(r"([A-Za-z_][A-Za-z0-9_]*)?", prefix)):
        raise FairPoolError(f"prefix={prefix!r} is not usable. Give a plain one, such as 'rule_'.")
    counts = Counter(name.lower() for name in features)
    if taken := [prefix + name for name in results if (prefix + name).lower() in counts]:
        raise FairPoolError(
            f"{listing(map(repr, taken))} is both a feature and a result. Give prefix='rule_'."
        )
    if alike := [name for name in features if counts[name.lower()] > 1]:
        raise FairPoolError(
            f"The features {listing(map(repr, alike))} differ only in case, so most databases "
            "would read one column for both. Rename one, and learn again."
        )


def _after(
    steps: Sequence[Step], columns: list[Any], source: Sql | None, *, limit: bool = False
) -> exp.Select:
    """Return a SELECT after some steps. Without a `source`, the first reads the outer row."""
    named = {}
    for number, step in enumerate(filter(None, steps), 1):
        earlier = [] if source is None else [exp.Star()]
        select = exp.select(*earlier, *(exp.alias_(x, name) for name, x in step.items()))
        select = select if source is None else select.from_(source, copy=False)
        named[f"fairpool_step_{number}"] = select.limit(1, copy=False) if limit else select
        source = exp.table_(f"fairpool_step_{number}")
    assert source is not None
    result = exp.select(*columns).from_(source, copy=False)
    for name, select in named.items():
        result.with_(name, select, copy=False)
    return result


def _points(intake: Intake, lines: pd.DataFrame, features: Sequence[Cells]) -> list[Step]:
    """Return the steps to each feature's ``points``, which are NULL if its cell is refused.

    On the way, ``known`` has those of a cell that is not missing.
    """
    steps: list[Step] = [{}, {}, {}, {}]
    for (name, domain), cells in zip(intake.domains.items(), features, strict=True):
        own = lines[lines["feature"] == name]
        is_blank = own["value"].isna()
        values, points = own["value"][~is_blank].tolist(), own["points"][~is_blank].tolist()
        for step, columns in zip(steps, cells.steps(has_labels=bool(domain.size)), strict=False):
            step.update(columns)
        read = cells.looked_up if domain.size else cells.interpolated
        steps[2][cells.name("known")] = read(values, points)
        result = cells.column("known")
        if is_blank.any() and intake.state.sampling.missing != "raise":
            of_blank = leaf(own["points"][is_blank].item())
            of_others = of_blank if domain.size else first_of([(cells.is_blank, of_blank)])
            result = filled("COALESCE($known, $others)", known=result, others=of_others)
        steps[3][cells.name("points")] = result
    return steps


def _decision(card: Scorecard, terms: RuleTerms, features: Sequence[Cells]) -> Iterator[Step]:
    """Yield the steps to the total, and to whether it passes: 1, 0 or NULL."""
    addends = sum_of([cells.column("points") for cells in features])
    yield {_TOTAL.name: filled("CAST($total AS DOUBLE)", total=addends)}
    limit = terms.cut_off_points
    assert limit is not None
    # A score within rounding of the cut-off reaches it. Beyond 0 and 100, nobody is that near.
    if -0.5 < limit < 100.5:
        worst = terms.cut_off - terms.sign * terms.slack
        limit = card.points_at(worst, np.array([terms.cut_off]), np.array([limit]))
    passes, fails = (">=", "<") if terms.higher_is_better else ("<=", ">")
    template = f"CASE WHEN $total {passes} $limit THEN 1 WHEN $total {fails} $limit THEN 0 END"
    yield {_PASSES.name: filled(template, total=_TOTAL, limit=limit)}


def _points_shown(terms: RuleTerms) -> Sql:
    """Return the total, with the cut-off's own for those who reach it but for rounding."""
    assert terms.cut_off_points is not None
    short = "<" if terms.higher_is_better else ">"
    return filled(
        f"CASE WHEN $passes = 1 AND $total {short} $cut_off AND ABS($total - $cut_off) < $near "
        "THEN $cut_off ELSE $total END",
        passes=_PASSES,
        total=_TOTAL,
        cut_off=terms.cut_off_points,
        near=POINTS_ROUNDING,
    )


def _ranks(terms: RuleTerms, features: Sequence[Cells]) -> Iterator[Step]:
    """Yield the steps to each feature's ``rank`` among a refused row's reasons, from 0."""
    assert terms.benchmarks is not None
    yield {
        cells.name("shortfall"): filled(
            "ROUND(($benchmark - $points) * $scale)",
            benchmark=benchmark,
            points=cells.column("points"),
            scale=terms.sign / (PRECISION * terms.spread),
        )
        for cells, benchmark in zip(features, terms.benchmarks, strict=True)
    }
    shortfalls = [cells.column("shortfall") for cells in features]
    ranks = {}
    for place, (cells, own) in enumerate(zip(features, shortfalls, strict=True)):
        # Of equal shortfalls, the earlier feature comes first.
        are_ahead = [
            *(filled("$other >= $own", other=x, own=own) for x in shortfalls[:place]),
            *(filled("$other > $own", other=x, own=own) for x in shortfalls[place + 1 :]),
        ]
        is_reason = filled("$passes = 0 AND $own > 0", passes=_PASSES, own=own)
        n_ahead = sum_of([first_of([(is_ahead, 1)], 0) for is_ahead in are_ahead])
        ranks[cells.name("rank")] = first_of([(is_reason, n_ahead)])
    yield ranks


def _reason(terms: RuleTerms, features: Sequence[Cells], place: int) -> Sql:
    names = reason_names(terms.features).categories
    cases = []
    for cells, name, as_missing in zip(features, names, names[len(features) :], strict=False):
        is_missing = filled("$known IS NULL", known=cells.column("known"))
        has_place = filled("$rank = $place", rank=cells.column("rank"), place=place - 1)
        cases.append((has_place, first_of([(is_missing, as_missing)], name)))
    return first_of(cases)
