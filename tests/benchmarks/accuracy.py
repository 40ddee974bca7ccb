"""Accuracy against fairness on Adult, and the pictures in the docs.

Run ``python tests/benchmarks/accuracy.py``. It rewrites docs/budget.png and docs/graphs.png.
"""

import sys
import warnings
from pathlib import Path

PROJECT = Path(__file__).parents[2]
sys.path.insert(0, str(PROJECT / "examples"))

import pandas as pd
from dowhy import gcm
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score

import adult_income
import dowhy_fairpool as fp
import phd_admissions
from adult_income import OPTIONS

BUDGETS = (0.01, 0.025, 0.05, 0.075)


def measure():
    """Return the AUC and the worst world's mean gap of each setting, on the test rows."""
    train, test = adult_income.load_adult()
    experts = adult_income.fit_experts(train)
    dropping = fp.FairPool(experts, protected="sex", **OPTIONS)

    def unconstrained(people):
        views = fp.predict_unconstrained(experts, people, **OPTIONS)
        return views.T.groupby(level="label").mean().T

    predictors = {"drop": dropping.predict_proba}
    predictors |= {gap: dropping.calibrate(train, max_gap=gap).predict_proba for gap in BUDGETS}
    adjusting = fp.FairPool(experts, protected="sex", descendants="adjust", **OPTIONS)
    predictors |= {"adjust": adjusting.predict_proba, "unconstrained": unconstrained}
    results = {}
    for setting, predict in predictors.items():
        audit = fp.audit_fairness(
            predict, experts, test, target="income", protected="sex", unrecoverable="skip"
        )
        auc = roc_auc_score(test["income"] == ">50K", predict(test)[">50K"])
        results[setting] = {"AUC": auc, "gap": audit.summary["mean_gap"].max()}
    return pd.DataFrame(results).T


def plot_budget(results):
    figure = Figure(figsize=(6.5, 3.6), layout="constrained")
    axes, curve = figure.add_subplot(), results.loc[["drop", *BUDGETS]]
    axes.plot([0, *BUDGETS], curve["AUC"], "o-", color="#0072B2", label="calibrated to the budget")
    for setting, marker in (("adjust", "s"), ("unconstrained", "^")):
        label = f"{setting}, at its measured gap"
        axes.plot(*results.loc[setting, ["gap", "AUC"]], marker, color="#D55E00", label=label)
    axes.annotate("drop", (0, curve["AUC"].iloc[0]), (8, -3), textcoords="offset points")
    axes.set(
        xlabel="max_gap", ylabel="test AUC", title="Adult: accuracy against the fairness budget"
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    return figure


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FairnessWarning)
    gcm.config.disable_progress_bars()
    paper = fp.FairPool(phd_admissions.experts(), target="Y", protected="Gnd")
    fp.plot_graphs(paper, figure=Figure()).savefig(PROJECT / "docs" / "graphs.png", dpi=90)
    results = measure()
    print(results.round(3))
    plot_budget(results).savefig(PROJECT / "docs" / "budget.png", dpi=110)
