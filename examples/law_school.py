"""Law school admissions, where every feature descends from race or sex.

Dropping descendants leaves one score for everyone. Adjusting them wins some accuracy back. The
table (Wightman 1998, LSAC) is not shipped: pass the path of law_data.csv, as
nikikilbertus/cf-fairness-sensitivity has it.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd
from sklearn.metrics import root_mean_squared_error

import dowhy_fairpool as fp

GRAPHS = {
    # DoWhy's counterfactual fairness notebook, after Kusner et al. 2017
    "dowhy": "race, sex -> UGPA, LSAT, ZFYA; UGPA, LSAT -> ZFYA",
    # Kilbertus et al. 2019
    "kilbertus": "race -> UGPA, LSAT, ZFYA; UGPA -> LSAT, ZFYA; LSAT -> ZFYA",
}
ROLES = {"target": "ZFYA", "protected": ["race", "sex"]}


def compare(path):
    """Return the RMSE and the worst world's gaps of each setting, on the test rows."""
    table = pd.read_csv(path)
    train, test = table[table.index % 5 != 0], table[table.index % 5 == 0]
    experts = {
        name: fp.from_graph(g, train, protected=ROLES["protected"], categorical=["sex"])
        for name, g in GRAPHS.items()
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No fair feature", fp.FairnessWarning)
        dropping = fp.FairPool(experts, **ROLES)

    def unconstrained(people):
        return fp.predict_unconstrained(experts, people, target="ZFYA").mean(axis=1)

    predictors = {
        "drop": dropping.predict,
        "adjust": fp.FairPool(experts, descendants="adjust", **ROLES).predict,
        "unconstrained": unconstrained,
    }
    results = {}
    for setting, predict in predictors.items():
        gaps = fp.audit_fairness(predict, experts, test, **ROLES).summary
        results[setting] = {
            "RMSE": root_mean_squared_error(test["ZFYA"], predict(test)),
            "worst mean gap": gaps["mean_gap"].max(),
            "worst rank gap": gaps["rank_gap"].max(),
        }
    return pd.DataFrame(results).T


def main(arguments=None):
    """Print accuracy and fairness for each setting."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help="the path of law_data.csv")
    path = parser.parse_args(arguments).table
    if not path.is_file():
        parser.error(f"there is no file {path}")
    print(compare(path).round(3))


if __name__ == "__main__":
    main()
