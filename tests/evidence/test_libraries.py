"""Other libraries' models are audited on the score that they really give."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from catboost import CatBoostClassifier, CatBoostRegressor
from sklearn.svm import LinearSVC
from statsmodels.miscmodels.ordinal_model import OrderedModel

import dowhy_fairpool as fp

FIGURES = ["rank_gap", "mean_gap", "rank_bias", "favours"]


@pytest.fixture(scope="module")
def rows():
    generator = np.random.default_rng(0)
    rows = pd.DataFrame({"A": generator.integers(0, 2, 800)})
    rows["X"] = rows.A + generator.normal(size=800)
    rows["Pay"] = rows.X + generator.normal(size=800)
    rows["Grade"] = np.digitize(rows.Pay, [0, 1.2]) + 1
    rows["Loan"] = np.where(rows.Pay > 0.5, "approved", "denied")
    rows["Paid"] = (rows.Pay > 0.5) * 1
    return rows


def audited(predictor, rows, target, **options):
    expert = fp.from_graph(f"A -> X -> {target}", rows, categorical=["Grade"])
    return fp.audit_fairness(predictor, [expert], rows, target=target, protected="A", **options)


def assert_alike(first, second):
    pd.testing.assert_frame_equal(first.summary[FIGURES], second.summary[FIGURES])


def test_catboost(rows):
    options = {"iterations": 30, "verbose": False, "allow_writing_files": False, "thread_count": 1}
    model = CatBoostRegressor(**options).fit(rows[["X"]], rows.Pay)
    found = audited(model, rows, "Pay")
    assert_alike(found, audited(lambda t: model.predict(t[["X"]]), rows, "Pay"))
    assert found.summary["rank_gap"].item() == pytest.approx(0.26, abs=0.03)
    model = CatBoostClassifier(**options).fit(rows[["X"]], rows.Loan)
    assert_alike(
        audited(model, rows, "Loan", label="approved"),
        audited(lambda t: model.predict_proba(t[["X"]])[:, 0], rows, "Loan", label="approved"),
    )


@pytest.mark.parametrize(("label", "sign"), [("denied", 1), ("approved", -1)])
def test_a_support_vector_machine_is_audited_on_its_margin(rows, label, sign):
    model = LinearSVC().fit(rows[["X"]], rows.Loan)
    found = audited(model, rows, "Loan", label=label)
    margin = audited(lambda t: sign * model.decision_function(t[["X"]]), rows, "Loan", label=label)
    assert_alike(found, margin)
    assert found.flips(threshold=0)["selected"].item() == pytest.approx(
        np.mean(model.predict(rows[["X"]]) == label)
    )


def test_hard_labels_get_a_note(rows):
    found = audited(LinearSVC().fit(rows[["X"]], rows.Grade), rows, "Grade", label=3)
    assert "gives only labels" in found.summary["note"].item()


@pytest.mark.parametrize(
    "fit",
    [
        lambda rows: smf.mnlogit("Grade ~ X", rows).fit(disp=0),
        lambda rows: sm.MNLogit(rows.Grade, sm.add_constant(rows[["X"]])).fit(disp=0),
        lambda rows: OrderedModel(rows.Grade, rows[["X"]]).fit(disp=0),
    ],
)
def test_statsmodels_columns_get_their_own_labels(rows, fit):
    model = fit(rows)
    favours = [audited(model, rows, "Grade", label=x).summary["favours"].item() for x in (1, 3)]
    assert favours == [0, 1]


@pytest.mark.parametrize(
    ("target", "good", "bad"), [("Loan", "approved", "denied"), ("Paid", 1, 0)]
)
def test_a_binomial_models_number_is_read_for_either_label(rows, target, good, bad):
    model = smf.glm(f"{target} ~ X", rows, family=sm.families.Binomial()).fit()
    for label, favours, share in (
        (good, 1, model.predict(rows)),
        (bad, 0, 1 - model.predict(rows)),
    ):
        found = audited(model, rows, target, label=label)
        assert found.summary["favours"].item() == favours
        assert found.flips(threshold=0.7)["selected"].item() == pytest.approx(share.ge(0.7).mean())


@pytest.mark.parametrize("part", ["exposure", "offset"])
def test_a_predict_that_drops_a_part_is_refused_with_a_function_that_works(rows, part):
    rows = rows.assign(X=np.exp(rows.X / 3))
    model = smf.glm("Grade ~ 1", rows, family=sm.families.Poisson(), **{part: rows.X}).fit()
    with pytest.raises(fp.FairPoolError, match=rf"lambda df: result.predict\(df, {part}="):
        audited(model, rows, "Pay")
    found = audited(lambda df: model.predict(df, **{part: df["X"]}), rows, "Pay")
    assert found.summary["rank_gap"].item() == pytest.approx(0.26, abs=0.03)


def test_a_mixed_model_is_refused_with_a_function_that_works(rows):
    rows = rows.assign(X=rows.X.round().clip(-1, 2).map("job {:.0f}".format))
    model = smf.mixedlm("Pay ~ 1", rows, groups="X").fit()
    with pytest.raises(fp.FairPoolError, match="random_effects"):
        audited(model, rows, "Pay")
    effects = {group: x.iloc[0] for group, x in model.random_effects.items()}
    found = audited(lambda df: model.predict(df) + df["X"].map(effects), rows, "Pay")
    assert found.summary["rank_gap"].item() > 0.15
