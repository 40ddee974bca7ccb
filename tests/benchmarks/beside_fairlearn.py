"""Fairlearn's methods, dropping the column, and `learn`, on Adult at one share selected.

Run ``python tests/benchmarks/beside_fairlearn.py``. It needs the ``benchmarks`` extra.
"""

import sys
import time
import warnings
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))

import numpy as np
from dowhy import gcm
from fairlearn.preprocessing import CorrelationRemover
from fairlearn.reductions import DemographicParity, ExponentiatedGradient
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.preprocessing import OneHotEncoder, SplineTransformer
from threadpoolctl import threadpool_limits

import adult_income
import dowhy_fairpool as fp

LABEL = ">50K"
NUMBERS = ["age", "education-num", "hours-per-week"]
LABELS = ["marital-status", "native-country", "occupation", "race", "relationship", "workclass"]


def rivals(train):
    """Return, by name, what fits a score on the columns that `learn` reads."""
    encoder = make_column_transformer(
        (SplineTransformer(), NUMBERS),
        (OneHotEncoder(handle_unknown="ignore"), LABELS),
        sparse_threshold=0,
    ).fit(train)
    X, y = encoder.transform(train), train["income"] == LABEL
    regression = partial(LogisticRegression, solver="newton-cholesky")

    def reduction():
        model = ExponentiatedGradient(regression(), DemographicParity())
        model.fit(X, y * 1, sensitive_features=train["sex"])

        def majority(rows):
            # Its own predict draws one member for each row, which would count as flips.
            columns = encoder.transform(rows)
            members = model.weights_[model.weights_ > 0].items()
            votes = sum(share * model.predictors_[at].predict(columns) for at, share in members)
            return (votes >= 0.5) * 1.0

        return majority

    def with_sex(rows):
        return np.column_stack([rows["sex"] == "Male", encoder.transform(rows)])

    def decorrelated():
        remover = CorrelationRemover(sensitive_feature_ids=[0]).fit(with_sex(train))
        model = regression().fit(remover.transform(with_sex(train)), y)
        return lambda rows: model.predict_proba(remover.transform(with_sex(rows)))[:, 1]

    def dropped():
        model = regression().fit(X, y)
        return lambda rows: model.predict_proba(encoder.transform(rows))[:, 1]

    return {
        "ExponentiatedGradient": reduction,
        "CorrelationRemover": decorrelated,
        "dropping the column": dropped,
    }


def timed(job):
    start = time.process_time()
    return job(), time.process_time() - start


def main():
    train, test = adult_income.load_adult()
    test = test[test["native-country"].isin(train["native-country"])]
    experts, seconds = timed(partial(adult_income.fit_experts, train))
    print(f"Fitting the experts took {seconds:.1f} s")
    pool = fp.FairPool(experts, protected="sex", n_jobs=1, **adult_income.OPTIONS)
    truth = test["income"] == LABEL

    def line(name, score, seconds, share):
        scores = score.predict_proba(test)[LABEL] if isinstance(score, fp.FairPool) else score(test)
        audit = pool.audit(test.drop(columns="income"), predictor=score, label=LABEL)
        flips = audit.flips(top=share)
        groups = audit.flips(top=share, by_group=True)
        least = groups.loc[groups["impact_ratio"].idxmin()]
        accuracy = np.mean((scores >= flips["cut_off"].iloc[0]) == truth)
        ends = f"{least['impact_ratio_low']:.2f} to {least['impact_ratio_high']:.2f}"
        print(
            f"| {name} | {flips['selected'].iloc[0]:.1%} | {accuracy:.3f} "
            f"| {roc_auc_score(truth, scores):.3f} | {flips['flip_rate'].max():.1%} "
            f"| {least['impact_ratio']:.2f} ({ends}) | {seconds:.1f} s |",
            flush=True,
        )

    print("| score | selected | right decisions | AUC | flips | impact ratio | time |")
    fitted = {name: timed(fit) for name, fit in rivals(train).items()}
    # The reduction chooses its own share, so the others are cut at that.
    share = float(fitted["ExponentiatedGradient"][0](test).mean())
    for name, (score, seconds) in fitted.items():
        line(name, score, seconds, share)
    for least, top in ((None, share), (0.8, share), (0.9, share), (0.8, 0.25)):
        options = {"max_rank_gap": 0.05, "min_impact_ratio": least, "top": top, "label": LABEL}
        line(f"learn, ratio {least}", *timed(partial(pool.learn, train, **options)), top)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FairnessWarning)
    gcm.config.disable_progress_bars()
    with threadpool_limits(1):
        main()
