"""The short cuts of fitting give what the long way gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import LinearRegression, LogisticRegression

import dowhy_fairpool as fp
from dowhy_fairpool.models import select
from dowhy_fairpool.models.candidates import TrainingData
from dowhy_fairpool.models.expert import Expert
from dowhy_fairpool.models.gcm_adapter import to_gcm
from dowhy_fairpool.models.refitting import Refitter
from dowhy_fairpool.models.regression.solver import gram
from dowhy_fairpool.tables.domains import NUMERIC, Domain

SIZE = 5000
X, NOISE, OTHER = np.random.default_rng(0).normal(size=(3, SIZE))
WEIGHTS = np.random.default_rng(1).exponential(size=SIZE)


def test_the_sparse_loop_gives_the_dense_product():
    design = sparse.random(SIZE, 100, density=0.05, format="csr", random_state=0)
    expected = design.toarray().T * WEIGHTS @ design.toarray()
    np.testing.assert_allclose(gram(design, WEIGHTS), expected)
    limited = gram(design, WEIGHTS, limits=np.repeat([100, 60, 100], [20, 40, 40]))
    for rows, columns in (np.s_[:20, :], np.s_[20:60, 20:60], np.s_[60:, 60:]):
        np.testing.assert_allclose(limited[rows, columns], expected[rows, columns])


def test_experts_share_a_fit_only_on_the_same_rows(monkeypatch):
    searches = []
    search = select.select
    monkeypatch.setattr(select, "select", lambda *x, **y: searches.append(0) or search(*x, **y))
    rows = pd.DataFrame({"X": X, "Z": OTHER, "Y": X + NOISE})[:500]
    models = [fp.from_graph(graph, rows) for graph in ("X -> Y", "X -> Y; Z")]
    assert len(searches) == 1
    models.append(fp.from_graph("X -> Y", rows, sample_weight=WEIGHTS[:500]))
    models.append(fp.from_graph("X -> Y", rows.assign(X=rows.Z)))
    assert len(searches) == 3

    # Fitting one model again leaves the other as it was.
    first, second = (model.causal_mechanism("Y") for model in models[:2])
    first.fit(rows[["X"]].to_numpy(), -rows.Y.to_numpy())
    assert second.prediction_model.predict(np.ones((1, 1))).item() == pytest.approx(1, abs=0.15)


def test_a_refit_of_a_line_is_weighted_least_squares():
    data = TrainingData([X], [NUMERIC], 2 * X + NOISE, NUMERIC, np.ones(SIZE))
    refit = to_gcm(select.default_refitter(data)(WEIGHTS))
    expected = LinearRegression().fit(X[:, None], data.values, WEIGHTS)
    at = np.array([[-1.0], [2.0]])
    found = refit.prediction_model.predict(at).ravel()
    np.testing.assert_allclose(found, expected.predict(at), atol=0.002)


def test_a_refit_of_labels_is_weighted_logistic_regression():
    data = TrainingData([X], [NUMERIC], (X + NOISE > 0) * 1.0, Domain((0, 1)), np.ones(SIZE))
    refit = to_gcm(select.default_refitter(data)(WEIGHTS))
    expected = LogisticRegression(C=100).fit(X[:, None], data.values, WEIGHTS)
    at = np.array([[-1.0], [0.0], [0.5]])
    np.testing.assert_allclose(
        refit.estimate_probabilities(at), expected.predict_proba(at), atol=0.002
    )


@pytest.mark.parametrize("kind", ["count", "spread"])
def test_refits_that_keep_their_terms_vary_as_the_mean_of_the_rows_does(kind):
    group = (X > 0) * 1
    values = {
        "count": np.random.default_rng(2).poisson(1 + 2 * group),
        "spread": group + NOISE * (1 + 2 * group),
    }[kind]
    rows = pd.DataFrame({"A": group, "Y": values})
    refitter = Refitter(Expert("e", fp.from_graph("A -> Y", rows)), ["Y"], rows, seed=0)
    ones = {"A": np.ones(20_000)}
    means = [each.follow("Y", ones, 0, 20_000).mean() for each in map(refitter.refit, range(60))]
    assert np.std(means) == pytest.approx(rows.Y[group == 1].sem(), rel=0.25)


def test_threads_change_no_refit():
    rows = pd.DataFrame({"A": X > 0, "M": X + OTHER, "Y": NOISE + OTHER > 0})
    expert = Expert("e", fp.from_graph("A -> M -> Y", rows))
    refits = (Refitter(expert, expert.order, rows, 0, n_jobs=n).refit(1) for n in (1, 2))
    assert len({refit.digest for refit in refits} - {expert.digest}) == 1


def test_the_order_of_rows_changes_no_shape_of_a_rounded_number():
    rows = pd.DataFrame({"X": X, "Y": np.rint(30 * X + 4 * np.exp(NOISE))})
    models = (fp.from_graph("X -> Y", each) for each in (rows, rows[::-1]))
    first, second = (Expert("e", model).simulate(0, 5000)["Y"] for model in models)
    np.testing.assert_array_equal(first, second)
