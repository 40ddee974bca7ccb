"""What a learned pool promises of its columns, its rules, its file and its report."""

import html
import re
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import dowhy_fairpool as fp

from . import tolerances
from .public_path import scores_of

_N_ROWS = 40
_SEEDS_A_RENDERING = 4


def reads_what_it_lists(problem, learned):
    """Every listed feature can move the score, and no other column can."""
    people = problem.new.table[:300]
    scores = scores_of(learned, people, problem.labels)
    if not np.array_equal(scores, scores_of(learned, people[learned.features], problem.labels)):
        yield "a column that is not listed moves the score"
    if learned.features != learned.learning.features:
        yield "the pool and its learning list other features"
    for name in learned.features:
        # A cut-off in a tail can lie between two of the usual values, so then all are tried.
        tries = (_values_of(problem, name), problem.train[name].dropna().unique())
        if not any(_moves_the_score(problem, learned, name, values) for values in tries):
            yield f"{name} is listed, but cannot move the score"
    barred = set(problem.pool_options.get("exclude", ()))
    if not problem.learn_options.get("read_protected"):
        barred |= set(problem.world.protected)
    if barred & set(learned.features):
        yield f"it reads {barred & set(learned.features)}, which it may not"


def _moves_the_score(problem, learned, name, values):
    people = problem.new.table[:_N_ROWS]
    changed = pd.concat([people.assign(**{name: x}) for x in values])
    by_value = scores_of(learned, changed, problem.labels).reshape(len(values), _N_ROWS, -1)
    return np.ptp(by_value, axis=0).any()


def _values_of(problem, name, with_missing=True):
    """Return a column's labels, or numbers from all over its range, from low to high."""
    column = problem.train[name].dropna()
    labels = problem.world.variables[name].labels
    if labels is None:
        values = np.unique(np.quantile(column, np.linspace(0, 1, 21), method="lower")).tolist()
    else:
        values = [label for label in labels if (column == label).any()]
    return values + [None] * (with_missing and problem.pool_options["missing"] == "integrate")


def keeps_its_budget(problem, learned):
    gaps = learned.learning.gaps
    options = problem.learn_options
    counted = {
        "max_rank_gap": "rank_gap_upper" if "confidence" in options else "rank_gap",
        "max_gap": "mean_gap",
        "max_rank_bias": "rank_bias",
    }
    for option, column in counted.items():
        # A bound is raised to the floor, which the search does not see.
        own = gaps[column].mask(gaps[column] == gaps["rank_gap_floor"])
        if option in options and own.max() > options[option]:
            yield f"its own {column} of {gaps[column].max():.3g} is over {option}"
    if not problem.has_budget and not learned.learning.guaranteed:
        yield "with no budget, it is not exactly fair"


def obeys_its_rules(problem, learned):
    labels = problem.labels and [learned.learning.label]
    people = problem.new.table[:_N_ROWS]
    for name, direction in problem.learn_options.get("monotone", {}).items():
        values = _values_of(problem, name, with_missing=False)
        grid = pd.concat([people.assign(**{name: value}) for value in values])
        scores = scores_of(learned, grid, labels).reshape(len(values), -1)
        if (direction * np.diff(scores, axis=0)).min() < -tolerances.LAST_DIGITS * np.abs(
            scores
        ).max():
            yield f"the score moves against the direction of {name}"
    if problem.learn_options.get("additive"):
        people = problem.new.table[:500]
        points = points_of(learned.scorecard(), people)
        order = np.argsort(points)
        scores = scores_of(learned, people, labels)[order, 0]
        if (np.diff(scores)[np.diff(points[order]) > tolerances.POINTS] <= 0).any():
            yield "the scorecard's points rank people otherwise than the score"


def points_of(card, people):
    """Add up a scorecard by hand."""
    total = np.zeros(len(people))
    for feature, lines in card.groupby("feature"):
        known = lines[lines["value"].notna()]
        cells = people[feature]
        if cells.dtype.kind in "if":
            points = np.interp(cells, known["value"].astype(float), known["points"])
        else:
            by_label = dict(zip(known["value"], known["points"], strict=True))
            points = cells.astype(object).map(by_label).to_numpy(float)
        # With a single line, np.interp gives that line's points to an empty cell too.
        is_missing = cells.isna() | np.isnan(points)
        total += np.where(is_missing, lines["points"][lines["value"].isna()].sum(), points)
    return total


def explains_its_scores(problem, learned):
    people = problem.new.table[:3]
    label = problem.labels and problem.labels[-1]
    scores = scores_of(learned, people, problem.labels)[:, -1]
    explained = learned.explain(people, background=problem.new.table[3:23], label=label)
    if list(explained.columns) != [*learned.features, "baseline"]:
        yield "the explanation has other columns than the score reads"
    if not np.allclose(
        explained.sum(axis=1),
        scores,
        rtol=tolerances.SUM_OF_CONTRIBUTIONS,
        atol=tolerances.LAST_DIGITS * explained.abs().max(axis=None),
    ):
        yield "the contributions do not add up to the score"


def loads_as_it_was(problem, learned, folder):
    loaded = fp.load_pool(learned.save(folder / "pool.fairpool"))
    people = problem.new.table[:300]
    before, after = (scores_of(pool, people, problem.labels) for pool in (learned, loaded))
    if not np.array_equal(before, after):
        yield "a loaded pool gives other scores"
    if (loaded.fingerprint, repr(loaded)) != (learned.fingerprint, repr(learned)):
        yield "a loaded pool has another fingerprint or description"


def reports_its_audit(problem, learned, people, audit, folder):
    """The page's table of gaps has the audit's figures, to the digits that it shows."""
    label = problem.labels and problem.labels[-1]
    # Rendering the pictures takes a fifth of a seed's time, so most seeds only build them.
    is_rendered = problem.seed % _SEEDS_A_RENDERING == 0
    with nullcontext() if is_rendered else mock.patch.object(Figure, "savefig"):
        path = fp.write_report(learned, people, folder / "report.html", audit=audit, label=label)
    page = path.read_text("utf-8")
    (table,) = [each for each in page.split("<table>") if "<th>Rank gap</th>" in each]
    lines = re.findall("<tr>(.*?)</tr>", table.split("</table>")[0], re.DOTALL)
    header, *lines = [re.findall("<t[hd]>(.*?)</t[hd]>", line, re.DOTALL) for line in lines]
    shown = pd.DataFrame(lines, columns=header).set_index(header[0])
    figures = {
        "Rank gap": audit.summary["rank_gap"],
        "Average gap": audit.summary["mean_gap"],
        "Other decision, in 100": 100 * audit.flips(label=label)["flip_rate"],
    }
    for heading, by_expert in figures.items():
        for expert, figure in by_expert.items():
            if not _is_rounded(figure, shown.loc[expert, heading]):
                yield f"the report gives {shown.loc[expert, heading]} for a {heading} of {figure}"
    if learned.learning.note not in html.unescape(page):
        yield "the report leaves out the note on learning"


def _is_rounded(figure, text):
    number = re.search(r"[\d,]+(?:\.(\d+))?(?:e([+-]\d+))?", text)
    if number is None:
        return np.isnan(figure)
    digits = number[0].replace(",", "")
    if "under" in text or "&lt;" in text:
        return figure < float(digits)
    zeros = 0 if number[1] or number[2] else len(digits) - len(digits.rstrip("0") or "0")
    last_place = 10.0 ** (int(number[2] or 0) - len(number[1] or "") + zeros)
    is_near = abs(figure - float(digits)) <= tolerances.HALF_A_DIGIT * last_place
    return is_near and (float(digits) > 0) == (figure > 0)
