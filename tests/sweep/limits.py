"""Worlds with columns that have no effect, under rising budgets and a limit on the impact ratio."""

import re
from itertools import accumulate

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit
from sklearn.metrics import roc_auc_score

import dowhy_fairpool as fp

from . import tolerances

_N_NEW = 20_000
_IDLE = ["Age", "Region"]
_BUDGETS = [0.02, 0.04, 0.07, 0.11, 0.16]
_GRAPH = "A -> X, W; Z -> A; C, Z, X, W, Age, Region -> Y"


def table_maker(generator):
    """Return what draws rows. Age and Region are drawn as causes, and have no effect."""
    shifts = generator.uniform([0.5, -0.8], [1.3, 1.0])
    slopes = generator.uniform([0.0, 0.0, 0.7, 0.0], [0.8, 0.5, 1.3, 0.7])
    # Where no fair column has an effect, only noise can dilute the gap.
    slopes[:2] *= generator.random() < 0.6
    is_graded = generator.random(4) < 0.35
    has_labels = generator.random() < 0.5

    def draw(size):
        features = generator.normal(size=(size, 4))
        a = (generator.random(size) < expit(0.5 * features[:, 1])) * 1
        features[:, 2:] += np.outer(a, shifts)
        features = np.where(is_graded, np.digitize(features, [-0.7, 0.3, 1.2]), features)
        rows = pd.DataFrame(features, columns=[*"CZXW"]).assign(A=a)
        rows["Age"] = generator.integers(20, 70, size)
        rows["Region"] = generator.choice([*"pqrs"], size)
        y = (features - features.mean(axis=0)) @ slopes + generator.logistic(size=size)
        return rows.assign(Y=(y > 0.5) * 1 if has_labels else y)

    return draw


def faults(seed, result):
    generator = np.random.default_rng([seed, 40])
    draw = table_maker(generator)
    train, new = draw(int(generator.integers(1500, 6000))), draw(_N_NEW)
    pool = fp.FairPool([fp.from_graph(_GRAPH, train)], target="Y", protected="A", n_jobs=1)
    options = {
        "additive": bool(generator.random() < 0.6),
        "monotone": "auto" if generator.random() < 0.3 else None,
    }
    accuracies = {}
    for budget in np.sort(generator.choice(_BUDGETS, 3, replace=False)):
        try:
            learned = pool.learn(train, max_rank_gap=budget, **options)
        except fp.FairPoolError as error:
            if "within the budget" not in str(error):
                raise
            accuracies[budget] = 0.0
            continue
        accuracies[budget] = accuracy_of(_scores(learned, new), new["Y"])
        yield from names_what_counts(learned, new[:4000], options)
    yield from never_clearly_worse(accuracies, len(train))
    yield from _ratio_faults(generator, pool, train, new, options | {"max_rank_gap": budget})


def _scores(learned, rows):
    return learned.predict_proba(rows)[1] if learned.classes_ else learned.predict(rows)


def accuracy_of(scores, outcomes):
    """Return a rank correlation: Somers' D for two labels, and Spearman's for a number."""
    if outcomes.nunique() == 2:
        return 2 * roc_auc_score(outcomes, scores) - 1
    return stats.spearmanr(scores, outcomes)[0] if scores.nunique() > 1 else 0.0


def never_clearly_worse(accuracies, n_rows):
    allowed = tolerances.WORSE_UNDER_LARGER_BUDGET / np.sqrt(n_rows)
    for budget, best in zip(accuracies, accumulate(accuracies.values(), max), strict=True):
        if accuracies[budget] < best - allowed:
            yield f"within {budget} it reaches {accuracies[budget]:.3f}, and within less {best:.3f}"


def names_what_counts(learned, rows, options):
    """An idle column that decides much of the ranking is named; and a scorecard does not zigzag."""
    learning = learned.learning
    statuses = learning.effects["status"]
    if list(statuses.index) != learned.features:
        yield "the table of effects has other features than the score reads"
    warned = {name for each in learning.caveats if each.remedy for name in each.variables}
    if unnamed := set(statuses.index[statuses != "kept"]) - warned:
        yield f"{unnamed} is turned or inflated, and no warning names it"
    if options["monotone"] and (statuses != "kept").any():
        yield f"monotone='auto' leaves {statuses[statuses != 'kept'].to_dict()}"
    scores = _scores(learned, rows)
    for name in set(_IDLE) & set(learned.features):
        shuffled = _scores(learned, rows.assign(**{name: np.roll(rows[name], 1)}))
        share = np.sqrt((scores - shuffled).var() / 2 / scores.var())
        own, error = learning.effects.loc[name, ["own_effect", "own_effect_error"]]
        # Once in some hundred tables, chance gives an idle column a clear effect.
        is_by_chance = abs(own) > tolerances.CHANCE_EFFECT * error
        if share > tolerances.IDLE_SHARE and statuses[name] == "kept" and not is_by_chance:
            yield f"{name} has no effect and {share:.0%} of the score's spread, and is not named"
    if options["additive"] and "Age" in learned.features:
        steps = np.diff(learned.scorecard().query("feature == 'Age'")["points"])
        if np.count_nonzero(np.diff(np.sign(steps[np.abs(steps) > 1]))) > 1:
            yield f"the points of Age zigzag, by {steps.round()}"


def _ratio_faults(generator, pool, train, new, options):
    least = float(generator.choice([0.7, 0.8, 0.9]))
    top = float(generator.choice([0.15, 0.3, 0.6]))
    sign = int(generator.choice([1, -1]))
    options |= {"min_impact_ratio": least, "top": top, "higher_is_better": sign > 0}
    try:
        learned = pool.learn(train, **options)
    except fp.FairPoolError as error:
        if best := re.search(r"best impact ratio found is (\d\.\d+)", str(error)):
            if float(best[1]) >= least:
                yield f"a ratio of {least} is refused, though {best[1]} was found"
        elif "within the budget" not in str(error):
            raise
        return
    rule = fp.DecisionRule(learned, train)
    for name, rows in (("training", train), ("new", new)):
        selected = rule.decide(rows, n_reasons=0)["selected"]
        rates = selected.groupby(rows["A"]).mean()
        # The variance of a log ratio, on the held-out third.
        variance = ((1 - rates) / rates / (train["A"].value_counts() / 3)).sum()
        allowed = 0 if rows is train else tolerances.CLEAR_ERRORS * np.sqrt(variance)
        if np.log(rates.min() / rates.max() / least) < -allowed - tolerances.ROUNDING:
            yield f"the {name} rows have a ratio of {rates.min() / rates.max():.3f}, for {least}"
    if learned.learning.gaps["rank_gap"].max() > options["max_rank_gap"]:
        yield "with an impact ratio, the rank gap is over its budget"
    limits = rule.audit(train, n_draws=1).limits()
    if limits.loc["min_impact_ratio", "verdict"] == "not met":
        yield "the rule's audit says that its own training rows do not meet the ratio"
