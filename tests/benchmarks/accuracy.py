"""Accuracy against fairness on real data, twins against simulators, and the docs' pictures.

Run ``python tests/benchmarks/accuracy.py``, or name some cases: adult compas law german census
twins pictures. All real tables but Adult need FAIRPOOL_DATA.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

PROJECT = Path(__file__).parents[2]
sys.path[:0] = [str(PROJECT), str(PROJECT / "examples")]

import numpy as np
import pandas as pd
import statsmodels.api as sm
from dowhy import gcm
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score, root_mean_squared_error

import adult_income
import dowhy_fairpool as fp
import phd_admissions
from tests import real_data, simulators

# By table: the label that selects, the mean gap to mix within, and the rank gaps to learn within.
PLANS = {
    "adult": (">50K", 0.025, [0.01, 0.03, 0.05, 0.1]),
    "compas": (1, 0.01, [0.03]),
    "law": (None, 0.01, [0.03]),
    "german": (1, 0.05, [0.05]),
}
FIGURES = ["mean_gap", "rank_bias", "rank_gap_floor"]


def fitted(name):
    if name != "adult":
        return real_data.fitted(name)
    train, test = adult_income.load_adult()
    test = test[test["native-country"].isin(train["native-country"])]
    return adult_income.fit_experts(train), {"target": "income", "protected": "sex"}, train, test


def real_table(name):
    """Print each setting's accuracy, and its gaps and top-quarter flips in the worst world."""
    (experts, roles, train, test), (label, max_gap, budgets) = fitted(name), PLANS[name]
    truth, people = test[roles["target"]], test.drop(columns=roles["target"])

    def line(setting, score):
        # An audit of a pool knows which columns it reads, and so gives dropping a floor of 0.
        audit = fp.audit_fairness(score, experts, people, **roles)
        is_pool = isinstance(score, fp.FairPool)
        predict = score_of(score) if is_pool else score
        chosen = {"label": label} if label and is_pool else {}
        scores, worst = predict(people), audit.summary.loc[audit.summary["rank_gap"].idxmax()]
        accuracy = (
            roc_auc_score(truth == label, scores)
            if label
            else root_mean_squared_error(truth, scores)
        )
        flips, largest = (
            audit.flips(top=0.25, **chosen)["flip_rate"].max(),
            audit.summary[FIGURES].max(),
        )
        losing = audit.flips(top=0.1, **chosen)["selected_flip_rate"].max()
        rank_gap = f"{worst['rank_gap']:.3f} ± {worst['rank_gap_error']:.4f}"
        print(
            f"| {setting} | {accuracy:.3f} | {rank_gap} | {flips:.1%} | {losing:.0%} |",
            " | ".join(f"{figure:.3f}" for figure in largest),
            flush=True,
        )
        return worst["rank_gap"]

    def score_of(pool):
        return (lambda rows: pool.predict_proba(rows)[label]) if label else pool.predict

    def unconstrained(rows):
        views = fp.predict_unconstrained(experts, rows, target=roles["target"])
        return (views.xs(label, axis=1, level=1) if label else views).mean(axis=1)

    print(
        f"\n{name}: setting | {'AUC' if label else 'RMSE'} | rank gap | flips | top tenth |",
        *FIGURES,
    )
    pool = fp.FairPool(experts, **roles)
    line("drop", pool)
    reached = line(f"mix, `max_gap={max_gap}`", pool.calibrate(train, max_gap=max_gap))
    line("adjust", fp.FairPool(experts, descendants="adjust", **roles))
    for budget in sorted({*budgets, round(float(reached), 3)}):
        learned = pool.learn(train, max_rank_gap=budget, read_protected=name != "adult")
        line(f"learn, `max_rank_gap={budget}`", learned)
    if name == "adult":
        level = pool.learn(train, max_rank_gap=0.03, max_rank_bias=0.003)
        line("learn, 0.03, `max_rank_bias=0.003`", level)
        ruled = fp.FairPool(experts, exclude=adult_income.BARRED, **roles)
        line("scorecard, 0.03", ruled.learn(train, max_rank_gap=0.03, **adult_income.RULES))
    line("unconstrained", unconstrained)


def census():
    """Print the parts of women's disparity in pay, beside plain regressions' coefficients."""
    table, graph = real_data.census()
    model = fp.from_graph(graph, table)
    roles = {"target": "salary", "protected": "sex", "group": "female", "reference": "male"}
    parts = fp.trace_disparity(model, fitted_on=table, **roles)
    ends = {key: pd.Series(parts.attrs[key]["pooled"]) for key in ("low", "high")}
    print(pd.DataFrame({"part": parts["pooled"], **ends}).round(-1), parts.attrs["observed"])

    columns = pd.get_dummies(table.drop(columns=["salary", "sex"]), drop_first=True, dtype=float)
    columns = sm.add_constant(columns.assign(female=(table["sex"] == "female") * 1.0))
    pay = table["salary"]
    outcomes = {"dollars": pay, "capped": pay.clip(upper=pay.quantile(0.98)), "log": np.log(pay)}
    for name, outcome in outcomes.items():
        fit = sm.OLS(outcome, columns).fit()
        print(name, fit.params["female"], fit.conf_int(0.1).loc["female"].tolist())
    print(table.groupby("sex")["salary"].mean(), fp.describe_model(model).loc["salary"].to_dict())


def twins():
    """Print the audited gap of X + C over the true one, on 10,000 rows, for five seeds."""
    ratios = {}
    for kind in simulators.KINDS:
        for seed in range(5):
            people, true_twins = simulators.people_and_twins(kind, 10_000, seed)
            model = fp.from_graph(simulators.GRAPH, people)
            audit = fp.audit_fairness(lambda t: t.X + t.C, [model], people, **simulators.ROLES)
            ratios[kind, seed] = audit.gaps.mean().item() / (true_twins.X - people.X).abs().mean()
    print(pd.Series(ratios).groupby(level=0).agg(["min", "median", "max"]).round(2))


def pictures():
    """Rewrite docs/graphs.png and docs/frontier.png."""
    paper = fp.FairPool(phd_admissions.experts(), target="Y", protected="Gnd")
    fp.plot_graphs(paper, figure=Figure()).savefig(PROJECT / "docs" / "graphs.png", dpi=90)
    experts, roles, train, test = fitted("adult")
    frontier = fp.FairPool(experts, **roles).frontier(train, test)
    fp.plot_frontier(frontier, figure=Figure()).savefig(PROJECT / "docs" / "frontier.png", dpi=100)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FairnessWarning)
    gcm.config.disable_progress_bars()
    cases = {name: partial(real_table, name) for name in PLANS} | {
        "census": census,
        "twins": twins,
        "pictures": pictures,
    }
    for name in sys.argv[1:] or cases:
        cases[name]()
