"""pandas, scikit-learn, fairlearn and Dask."""

import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, Event, LocalCluster, get_worker, wait
from fairlearn.metrics import MetricFrame, selection_rate
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

import dowhy_fairpool as fp

from ..illustrative import hiring, hiring_graphs, hiring_pool

DATA = hiring(600)
X = DATA.drop(columns=["pay", "hired"])


def regressor(**options):
    return fp.FairPoolRegressor(hiring_graphs("pay"), protected="sex", n_samples=200, **options)


def classifier(**options):
    return fp.FairPoolClassifier(hiring_graphs("hired"), protected="sex", n_samples=200, **options)


def test_the_accessor_returns_a_scored_copy():
    pool, rows = hiring_pool(), DATA[:4].set_axis([7, 7, 1, 0])
    scored, dist = rows.fairpool.score(pool), pool.predict_distribution(rows)
    pd.testing.assert_frame_equal(scored[DATA.columns], rows)
    np.testing.assert_array_equal(scored.iloc[:, -3:], np.c_[dist.mean(), dist.interval(0.9)])
    with pytest.raises(fp.FairPoolError, match="already has 'score'"):
        scored.fairpool.score(pool)
    labelled = rows.fairpool.score(hiring_pool("hired"), name="offer")
    assert list(labelled.columns[-3:]) == ["offer", "offer_no", "offer_yes"]


def test_estimators_equal_the_pool_and_pair_y_by_position():
    expected = hiring_pool(data=DATA, n_samples=200).predict(X)
    for y in (DATA["pay"], DATA["pay"].to_numpy(), DATA[["pay"]]):
        np.testing.assert_allclose(clone(regressor()).fit(X, y).predict(X), expected)
    with pytest.warns(fp.FairnessWarning, match="'y' has the table's index in another order"):
        fitted = regressor().fit(X, DATA["pay"].set_axis(DATA.index[::-1]))
    np.testing.assert_allclose(fitted.predict(X), expected)


@pytest.mark.parametrize("labels", [["no", "yes"], [False, True], [7, 3]])
def test_a_classifier_keeps_ys_labels(labels):
    spelling = dict(zip(["no", "yes"], labels, strict=True))
    y = DATA["hired"].map(spelling)
    model = classifier().fit(X, y)
    assert model.classes_.tolist() == sorted(labels)
    others = hiring(5000, seed=1)
    assert (model.predict(others) == others["hired"].map(spelling)).mean() > 0.7
    assert model.predict_proba(X).mean(axis=0) == pytest.approx(
        [(y == c).mean() for c in model.classes_], abs=0.03
    )


@pytest.mark.slow
def test_pipeline_cross_validation_and_search():
    scale = make_column_transformer(
        (StandardScaler(), ["age"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scale.set_output(transform="pandas"), classifier())
    options = {"y": DATA["hired"], "cv": 3, "scoring": "roc_auc", "error_score": "raise"}
    fair = pd.get_dummies(X[["age", "city", "degree"]])
    plain = cross_val_score(LogisticRegression(max_iter=1000), fair, **options)
    assert cross_val_score(pipeline, X, **options) == pytest.approx(plain, abs=0.03)
    search = GridSearchCV(regressor(), {"max_gap": [None, 0.5]}, cv=2, error_score="raise").fit(
        X, DATA["pay"]
    )
    assert search.best_params_ == {"max_gap": 0.5}
    assert search.best_estimator_.pool_.calibration.gap <= 0.5


def test_fairlearn_sees_selection_rates_close():
    def spread(chosen):
        frame = MetricFrame(
            metrics=selection_rate,
            y_true=DATA["hired"] == "yes",
            y_pred=chosen,
            sensitive_features=X["sex"],
        )
        return frame.difference()

    assert (
        spread(classifier().fit(X, DATA["hired"]).predict(X) == "yes")
        < 0.1
        < spread(DATA["hired"] == "yes")
    )


def test_estimator_refusals():
    with pytest.raises(NotFittedError):
        regressor().predict(X)
    with pytest.raises(fp.FairPoolError, match="set_output"):
        regressor().fit(X.to_numpy(), DATA["pay"])
    with pytest.raises(fp.FairPoolError, match="continuous"):
        classifier().fit(X, DATA["pay"])


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(processes=True, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("target", ["pay", "hired"])
@pytest.mark.parametrize("partitions", [1, 7])
def test_dask_gives_pandas_scores_from_parquet_to_parquet(client, tmp_path, target, partitions):
    pool = hiring_pool(target)
    dd.from_pandas(X, npartitions=partitions).to_parquet(tmp_path / "in")
    table = dd.read_parquet(tmp_path / "in")
    fp.score_dask(pool, table[table["age"] > 25]).to_parquet(tmp_path / "out")
    scored = pd.read_parquet(tmp_path / "out").sort_index()
    expected = X[X["age"] > 25].fairpool.score(pool)
    pd.testing.assert_frame_equal(
        scored, expected, check_dtype=False, check_names=False, rtol=1e-12, atol=1e-12
    )


def held_up(partition, victim):
    """Keep the victim inside a task until it is killed."""
    if get_worker().address == victim:
        Event("busy").set()
        Event("never").wait(timeout=120)
    return partition


def test_dask_survives_a_worker_that_is_stopped_mid_run(client):
    pool, victim = hiring_pool(), next(iter(client.scheduler_info()["workers"]))
    table = dd.from_pandas(X, npartitions=8).map_partitions(held_up, victim, meta=X[:0])
    running = fp.score_dask(pool, table).persist()
    assert Event("busy").wait(timeout=120)
    client.restart_workers([victim])
    wait(running, timeout=240)
    assert victim not in client.scheduler_info()["workers"]
    pd.testing.assert_frame_equal(
        running.compute(), X.fairpool.score(pool), check_dtype=False, rtol=1e-12
    )


def test_dask_refuses_a_lacking_column_at_once_and_reads_nothing():
    table = dd.from_map(lambda _: 1 / 0, [0], meta=X[:0])
    assert "score" in fp.score_dask(hiring_pool(), table).columns
    with pytest.raises(fp.FairPoolError, match="no column for 'age'"):
        fp.score_dask(hiring_pool(), table.drop(columns="age"))


def test_without_dask_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.dataframe", None)
    with pytest.raises(ImportError, match=r"\[dask\]"):
        fp.score_dask(hiring_pool(), X)


@pytest.mark.parametrize(("good", "bad"), [(1, 2), (2, 1), ("hired", "not"), ("yes", "no")])
def test_cross_val_predict_is_right_or_names_its_recoding(good, bad):
    data = hiring(900)
    X = data.drop(columns=["pay", "hired"])
    y = pd.Series(np.where(data["hired"] == "yes", good, bad), name="hired")
    model = fp.FairPoolClassifier(
        hiring_graphs("hired"), protected="sex", monotone={"degree": 1, "age": 1}, label=good
    )
    with pytest.raises(fp.FairPoolError, match=r"cross_val_predict .* recode y.*counted from 0"):
        cross_val_predict(model, X, y, cv=2, method="predict_proba")
    place = sorted([good, bad]).index(good)
    found = cross_val_predict(model.set_params(label=place), X, y, cv=2, method="predict_proba")
    assert roc_auc_score(y == good, found[:, place]) > 0.7


@pytest.mark.parametrize("kind", [fp.FairPoolClassifier, fp.FairPoolRegressor])
def test_the_tags_say_that_text_and_missing_cells_are_taken(kind):
    tags = get_tags(kind(["A -> Y"], protected="A"))
    assert (tags.input_tags.string, tags.input_tags.allow_nan) == (True, True)
    assert tags.estimator_type == kind.__name__.removeprefix("FairPool").lower()
