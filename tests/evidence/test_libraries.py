"""Other libraries' models are audited on the score that they really give."""

from functools import partial

import lightgbm
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from catboost import CatBoost, CatBoostClassifier, CatBoostRegressor
from optbinning import BinningProcess, Scorecard
from sklearn.cluster import KMeans
from sklearn.ensemble import IsolationForest
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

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


# The sources of a probability of 1, each fitted on a column of 0 and 1.
def _booster(rows, flags):
    settings = {"objective": "binary", "verbose": -1, "num_threads": 1, "num_leaves": 4}
    model = lightgbm.train(settings, lightgbm.Dataset(rows[["X"]], flags), 20)
    return model, model.predict(rows[["X"]])


def _logit(rows, flags):
    model = smf.logit("I(Flag - 1) ~ X", rows.assign(Flag=flags + 1)).fit(disp=0)
    return model, model.predict(rows)


def _glm_of_a_condition(rows, flags):
    family = sm.families.Binomial()
    model = smf.glm("I(Flag == 0) ~ X", rows.assign(Flag=flags), family=family).fit()
    return model, model.predict(rows)


def _scorecard(rows, flags):
    model = Scorecard(BinningProcess(["X"]), LogisticRegression()).fit(rows[["X"]], flags)
    return model, model.predict_proba(rows)[:, 1]


class Wrapper:
    """A team's own class, with probabilities and no `classes_`."""

    def __init__(self, inner):
        self.inner = inner

    def predict_proba(self, table):
        return self.inner.predict_proba(table[["X"]])


class WrapperWithLabels(Wrapper):
    def predict(self, table):
        return self.inner.predict(table[["X"]])


def _wrapper(rows, flags, kind=Wrapper):
    model = kind(LogisticRegression().fit(rows[["X"]], flags))
    return model, model.predict_proba(rows)[:, 1]


OF_ONE = [
    *(_booster, _logit, _glm_of_a_condition, _scorecard, _wrapper),
    partial(_wrapper, kind=WrapperWithLabels),
]


@pytest.mark.parametrize("fit", OF_ONE)
@pytest.mark.parametrize(("bad", "good"), [(1, 2), (2, 1), ("refused", "approved")])
@pytest.mark.parametrize("one_is_good", [True, False])
def test_a_probability_of_one_is_read_for_the_label_that_it_is_of(
    rows, fit, bad, good, one_is_good
):
    model, of_one = fit(rows, rows.Paid if one_is_good else 1 - rows.Paid)
    of_good = of_one if one_is_good else 1 - of_one
    rows = rows.assign(Grade=np.where(rows.Paid, good, bad))
    for label, favours, scores in ((good, 1, of_good), (bad, 0, 1 - of_good)):
        found = audited(model, rows, "Grade", label=label)
        assert found.summary["favours"].item() == favours
        assert "fitted on a recoded outcome" in found.summary["note"].item()
        rates = pd.Series(scores >= 0.6).groupby(rows.A).mean()
        ratios = found.flips(threshold=0.6, by_group=True)["impact_ratio"]
        np.testing.assert_allclose(ratios, rates / rates.max())


def test_every_route_reads_a_recoded_model_alike(rows, tmp_path):
    model, _ = _logit(rows, rows.Paid)
    rows = rows.assign(Y=rows.Paid + 1)
    expert = fp.from_graph("A -> X -> Y", rows, categorical=["Y"])
    pool = fp.FairPool([expert], target="Y", protected="A", descendants="adjust")
    assert pool.compare({"logit": model}, rows, label=2).loc["logit", "accuracy"] > 0.8
    options = {"predictor": model, "label": 2}
    assert fp.trace_disparity(pool, group=1, reference=0, **options)["pooled"]["total"] > 0.2
    more = fp.Policy(change={"X": lambda x: x + 1})
    assert fp.policy_effects(pool, more, rows[["A", "X"]][:1], **options)["pooled"].item() > 0
    page = fp.write_report(pool, rows, tmp_path / "page.html", **options).read_text("utf-8")
    assert "runs against the outcome" not in page


def test_a_number_that_follows_neither_label_is_refused_with_a_function_that_works(rows):
    model, _ = _logit(rows, rows.Paid)
    rows = rows.assign(Grade=np.random.default_rng(1).integers(1, 3, len(rows)))
    assert audited(model, rows, "Grade").summary["label"].item() is None
    with pytest.raises(fp.FairPoolError, match=r"recoded outcome.*lambda df: model.predict\(df\)"):
        audited(model, rows, "Grade", label=2)
    found = audited(lambda df: model.predict(df), rows, "Grade", label=2)
    assert found.summary["favours"].item() == 1


def test_a_regression_on_two_numbers_rises_with_the_greater(rows):
    rows = rows.assign(Grade=rows.Paid + 1)
    for model in (
        smf.ols("Grade ~ X", rows).fit(),
        LinearRegression().fit(rows[["X"]], rows.Grade),
    ):
        favours = [audited(model, rows, "Grade", label=x).summary["favours"].item() for x in (1, 2)]
        assert favours == [0, 1]


def test_a_price_is_not_turned_round_by_a_target_of_words(rows):
    price = LinearRegression().fit(rows[["X"]], -rows.Pay)
    found = audited(price, rows, "Loan", label="approved", higher_is_better=False)
    assert found.summary["favours"].item() == 1


@pytest.mark.filterwarnings("ignore:.*The predictor has the label 0")
@pytest.mark.parametrize("label", [1, 2])
def test_columns_numbered_from_0_are_not_taken_for_the_labels_1_and_2(rows, label):
    model = LogisticRegression().fit(rows[["X"]], rows.Paid)
    with pytest.raises(fp.FairPoolError, match=r"numbered from 0.*columns=\[the labels"):
        audited(model, rows.assign(Grade=rows.Paid + 1), "Grade", label=label)


def test_a_detector_of_outliers_is_audited_on_its_decision_function(rows):
    model = IsolationForest(n_estimators=20, random_state=0).fit(rows[["X"]])
    by_hand = audited(lambda t: model.decision_function(t[["X"]]), rows, "Pay")
    assert_alike(audited(model, rows, "Pay"), by_hand)


def test_a_scorecard_of_a_number_is_audited_on_its_predictions(rows):
    model = Scorecard(BinningProcess(["X"]), LinearRegression()).fit(rows[["X"]], rows.Pay)
    assert_alike(audited(model, rows, "Pay"), audited(lambda t: model.predict(t), rows, "Pay"))


def _with_constant(table):
    return table[["X"]].assign(ones=1.0)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("kind", [sm.NegativeBinomial, sm.ZeroInflatedPoisson, sm.RLM, BetaModel])
def test_a_models_other_parameters_are_no_columns(rows, kind):
    counts = np.random.default_rng(0).geometric(1 / (1 + np.exp(rows.X / 2))) - 1
    outcomes = 1 - 0.9 / (1 + counts) if kind is BetaModel else counts
    model = kind(outcomes, _with_constant(rows)).fit(**({} if kind is sm.RLM else {"disp": 0}))
    by_hand = audited(lambda t: model.predict(_with_constant(t)), rows, "Pay")
    assert_alike(audited(model, rows, "Pay"), by_hand)


@pytest.mark.parametrize("return_type", ["dataframe", "matrix"])
@pytest.mark.parametrize("terms", ["X", "center(X) + I(X > 1) + C(A)"])
def test_patsys_matrices_give_what_the_formula_does(rows, terms, return_type):
    matrices = patsy.dmatrices(f"Paid ~ {terms}", rows, return_type=return_type)
    by_formula = smf.logit(f"Paid ~ {terms}", rows).fit(disp=0)
    found = audited(sm.Logit(*matrices).fit(disp=0), rows, "Paid")
    assert_alike(found, audited(by_formula, rows, "Paid"))


@pytest.mark.parametrize(
    ("fit", "words"),
    [
        (
            lambda rows: sm.BinomialBayesMixedGLM.from_formula(
                "Paid ~ 1", {"job": "0 + C(Grade)"}, rows
            ).fit_vb(),
            "without each group's own effect",
        ),
        (lambda rows: sm.PHReg(np.exp(rows.Pay), rows[["X"]]).fit(), "is of no kind"),
        (
            lambda rows: sm.ZeroInflatedPoisson(
                rows.Grade - 1, _with_constant(rows), exog_infl=rows[["A"]]
            ).fit(disp=0),
            "exog_infl=",
        ),
        (lambda rows: KMeans(3, n_init=1).fit(rows[["X"]]), "cluster's number is no score"),
        (
            lambda rows: DecisionTreeClassifier().fit(rows[["X"]], rows[["Paid", "Grade"]]),
            "several outcomes",
        ),
        (lambda rows: LinearRegression().fit(rows[["X"]].to_numpy(), rows.Pay), "which columns"),
        (lambda rows: BinningProcess(["X"]).fit(rows[["X"]], rows.Paid), "cannot predict"),
    ],
)
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_what_does_not_fit_the_table_is_refused_with_a_function(rows, fit, words):
    with pytest.raises(fp.FairPoolError, match=words) as refusal:
        audited(fit(rows), rows, "Pay")
    assert "lambda df: " in str(refusal.value)


def effects_of(predictor, rows, target, **options):
    expert = fp.from_graph(f"A -> X -> {target}", rows)
    policy = fp.Policy(change={"X": lambda x: x + 1})
    roles = {"target": target, "protected": "A", "predictor": predictor}
    return fp.policy_effects([expert], policy, rows[:5], **roles, **options)["pooled"]


def test_a_plain_catboost_model_is_scored_on_its_probabilities(rows):
    options = {"iterations": 30, "verbose": 0, "allow_writing_files": False, "thread_count": 1}
    model = CatBoost(options | {"loss_function": "Logloss"}).fit(rows[["X"]], rows.Paid)
    after, before = (1 / (1 + np.exp(-model.predict(rows[["X"]][:5] + x))) for x in (1, 0))
    np.testing.assert_allclose(effects_of(model, rows, "Paid"), after - before, atol=1e-9)


def test_an_output_that_is_none_of_the_labels_is_refused(rows):
    class LogOdds:
        classes_ = (0, 1)

        def predict(self, table):
            return table["X"]

    with pytest.raises(fp.FairPoolError, match="neither those nor a probability"):
        effects_of(LogOdds(), rows, "Paid")
    with pytest.raises(fp.FairPoolError, match="but the target's labels are 'approved'"):
        effects_of(lambda t: np.where(t.X > 0, "yes", "no"), rows, "Loan", label="approved")


def test_an_outcome_of_1_and_2_that_was_fitted_as_a_number(rows):
    rows = rows.assign(Y=2 - rows.Paid)
    logit = smf.logit("I(Y - 1) ~ X", rows).fit(disp=0)
    assert audited(logit, rows, "Y", label=1).summary["favours"].item() == 1
    assert audited(logit, rows, "Y", label=2).summary["favours"].item() == 0

    numbered = LogisticRegression().fit(rows[["X"]], rows.Y - 1)
    pool = fp.FairPool(
        [fp.from_graph("A -> X -> Y", rows)], target="Y", protected="A", descendants="adjust"
    )
    with pytest.warns(fp.FairnessWarning, match="has the label 0"):
        line = pool.compare({"numbered": numbered}, rows).loc["numbered"]
    assert line[["accuracy", "accuracy_difference"]].isna().all()
    assert "accuracy is not measured" in line["note"]
    for job in (audited, effects_of):
        with pytest.raises(fp.FairPoolError, match="numbered from 0"):
            job(numbered, rows, "Y", label=1)


@pytest.mark.filterwarnings("ignore:The score runs against the outcome")
@pytest.mark.parametrize("outcome", ["I(Paid == 0)", "I(1 - Paid)", "Unpaid"])
def test_another_outcome_with_the_targets_labels_the_other_way_round_is_refused(rows, outcome):
    family = sm.families.Binomial()
    model = smf.glm(f"{outcome} ~ X", rows.assign(Unpaid=1 - rows.Paid), family=family).fit()
    with pytest.raises(fp.FairPoolError, match="recoded outcome"):
        audited(model, rows, "Paid", label=1)


@pytest.mark.parametrize("outcome", ["I(Paid == 1)", "C(Paid)", "Settled"])
def test_another_outcome_that_agrees_with_the_target_is_read(rows, outcome):
    family = sm.families.Binomial()
    model = smf.glm(f"{outcome} ~ X", rows.assign(Settled=rows.Paid), family=family).fit()
    assert audited(model, rows, "Paid", label=1).summary["favours"].item() == 1


def test_a_classifier_that_runs_against_the_outcome_is_warned_of_on_every_route(rows):
    model = LogisticRegression().fit(rows[["X"]], 1 - rows.Paid)
    with pytest.warns(fp.FairnessWarning, match="runs against the outcome"):
        assert "runs against" in audited(model, rows, "Paid").summary["note"].item()
    with pytest.warns(fp.FairnessWarning, match="runs against the outcome"):
        effects_of(model, rows, "Paid")
