"""Scores side by side, against brute force and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import r2_score, roc_auc_score

import dowhy_fairpool as fp
from dowhy_fairpool.evidence.accuracy import auc, r_squared

from ..illustrative import equations, pool_of, simulate
from ..populations import percentiles

CAUSES = "A = bernoulli(0.5); C = normal(0, 1); X = A + normal(0, 1); "
NUMBER = CAUSES + "Y = X + C + normal(0, 1)"
LABELS = CAUSES + "Y = bernoulli(sigmoid(X + C))"


def today(people):
    return people.X + people.C


@pytest.mark.parametrize("sign", [1, -1])
def test_each_figure_is_that_of_the_true_twins(sign):
    pool = pool_of(NUMBER)
    people = simulate(pool.experts["a"], 600)
    table = pool.compare({"today": today}, people, top=0.3, higher_is_better=sign > 0)
    own, scores = sign * pool.predict(people), sign * today(people)
    twins = scores + sign * (1 - 2 * people.A)
    cut = scores.nlargest(180).min()
    selected = scores >= cut
    flipped = selected != (twins >= cut)
    rates = selected.groupby(people.A).mean()
    ranks = [percentiles(x.to_numpy(), scores.to_numpy(), np.ones(600)) for x in (scores, twins)]
    expected = {
        "accuracy": r2_score(people.Y, today(people)),
        "rank_gap": np.abs(ranks[0] - ranks[1]).mean(),
        "flip_rate": flipped.mean(),
        "selected_flip_rate": flipped[selected].mean(),
        "least_impact_ratio": rates.min() / rates.max(),
        "changed": (selected != (own >= own.nlargest(180).min())).mean(),
        "selected": 0.3,
    }
    assert list(table.index) == ["this pool", "today"]
    assert table.loc["today", list(expected)].to_dict() == pytest.approx(expected)
    assert table.loc["this pool", ["rank_gap", "flip_rate", "changed"]].tolist() == [0, 0, 0]
    assert table["reads"].tolist() == [["C"], ["C", "X"]]
    assert table["note"].tolist() == ["", ""]


def test_models_and_functions_share_a_label_and_weights():
    pool = pool_of(LABELS)
    people = simulate(pool.experts["a"], 500)
    weights = np.random.default_rng(0).exponential(size=500)
    model = LogisticRegression().fit(people[["X", "C"]], people.Y)
    scores = {"model": model, "function": lambda t: model.predict_proba(t[["X", "C"]])[:, 0]}
    table = pool.compare(scores, people, threshold=0.4, label=0, population_weight=weights)
    expected = roc_auc_score(people.Y == 0, scores["function"](people), sample_weight=weights)
    assert table["accuracy"].iloc[1:].tolist() == pytest.approx([expected] * 2)
    figures = table.select_dtypes(float)
    np.testing.assert_allclose(figures.loc["model"], figures.loc["function"])


@pytest.mark.parametrize("measure", [auc, r_squared])
def test_the_paired_error_is_the_spread_over_samples(measure):
    generator = np.random.default_rng(0)
    differences = []
    for _ in range(400):
        x, c, noise = generator.normal(size=(3, 400))
        outcomes = (x + c + noise > 0) * 1.0 if measure is auc else x + c + noise
        weights = generator.gamma(3, size=400)
        differences.append(
            measure(outcomes, x + c, weights).minus(measure(outcomes, x + c / 2, weights))
        )
    errors = [each.error for each in differences]
    assert np.mean(errors) == pytest.approx(np.std([each.value for each in differences]), rel=0.12)


def test_a_score_that_is_not_what_it_seems_says_so():
    pool = pool_of(LABELS)
    people = simulate(pool.experts["a"], 500).assign(old=lambda t: t.C)
    scores = {
        "backwards": lambda t: -today(t),
        "ties": lambda t: t.C.gt(0) * 1,
        "stored": lambda t: t.old,
    }
    with pytest.warns(fp.FairnessWarning, match="runs against the outcome"):
        notes = pool.compare(scores, people, top=0.2)["note"]
    assert "runs against the outcome" in notes["backwards"]
    assert "because of ties it selects" in notes["ties"]
    assert "twins keep old" in notes["stored"]


def test_without_outcomes_accuracy_is_not_measured():
    pool = pool_of(NUMBER)
    table = pool.compare({"today": today}, simulate(pool.experts["a"], 200).drop(columns="Y"))
    assert table[["accuracy", "accuracy_difference_error"]].isna().all(axis=None)
    texts = [text.get_text() for text in fp.plot_comparison(table).axes[0].texts]
    assert texts == ["not measured"] * 2


@pytest.mark.parametrize(
    ("scores", "message"),
    [
        ({"today": lambda t: t["salary"]}, "The score 'today': The predictor failed.*salary"),
        ({"today": np.zeros(50)}, "The score 'today': A ndarray cannot predict"),
        ({"this pool": today}, "first line"),
        (today, "Give a dict"),
    ],
)
def test_refusals(scores, message):
    pool = pool_of(NUMBER)
    with pytest.raises(fp.FairPoolError, match=message):
        pool.compare(scores, simulate(pool.experts["a"], 50))


def test_ties_in_the_pool_move_the_other_scores_to_its_share():
    model = equations("A = bernoulli(0.5); C = bernoulli(0.7); X = normal(A, 1); Y = C + X")
    pool = fp.FairPool([model], target="Y", protected="A")
    table = pool.compare({"today": lambda t: t.C + t.X}, simulate(model, 1000), top=0.25)
    assert table["selected"].tolist() == pytest.approx([0.7, 0.7], abs=0.04)
    assert table["selected"].nunique() == 1
    assert ["because of ties" in note for note in table["note"]] == [True, False]


def test_a_model_of_recoded_labels_is_warned_of():
    rows = simulate(equations("A = bernoulli(0.5); C = normal(0, 1); Y = C + normal(0, 1)"), 500)
    rows["Y"] = np.where(rows.Y > 0, 1, 2)
    pool = fp.FairPool(
        [fp.from_graph("A, C -> Y", rows, categorical="Y")], target="Y", protected="A"
    )
    today = LogisticRegression().fit(rows[["C"]], (rows.Y == 2) * 1)
    with pytest.warns(
        fp.FairnessWarning, match="has the label 0, but the target's labels are 1, 2"
    ):
        assert "other labels" in pool.audit(rows, predictor=today).summary["note"].item()


@pytest.mark.parametrize(("text", "wrong"), [(LABELS, 7), (NUMBER, "n/a")])
def test_outcomes_that_cannot_be_read_are_not_left_out_in_silence(text, wrong):
    pool = pool_of(text)
    people = simulate(pool.experts["a"], 300).astype({"Y": object})
    people.loc[:9, "Y"] = wrong
    people.loc[10:19, "Y"] = None
    with pytest.warns(fp.FairnessWarning, match="In 10 of the rows, 'Y' cannot be read") as caught:
        table = pool.compare({"today": today}, people, top=0.3)
    assert len(caught) == 1
    assert table["note"].str.contains("in 10 of the rows, Y cannot be read").all()


def test_rank_gaps_are_those_of_the_label_that_decides():
    pool = pool_of(CAUSES + "Y = 'a' if X + C < 0 else 'b' if X + C < 1 else 'c'")
    people = simulate(pool.experts["a"], 300)

    def with_three_labels(rows):
        first = 1 / (2 + np.exp(rows.X))
        last = 1 / (2 + np.exp(-rows.C))
        return pd.DataFrame({"a": first, "b": 1 - first - last, "c": last})

    scores = {"all": with_three_labels, "one": lambda rows: with_three_labels(rows)["b"]}
    table = pool.compare(scores, people, label="b")
    for column in ("rank_gap", "rank_gap_all_paths", "flip_rate"):
        assert table.loc["all", column] == table.loc["one", column]
    summary = pool.audit(people, predictor=with_three_labels, label="b").summary
    assert "the rank gap and its floor are those of the label a" in summary["note"].item()
    largest = summary["rank_gap"].item()
    assert largest > table.loc["all", "rank_gap"]
    assert f"another label has a larger rank gap, of {largest:.2g}" in table.loc["all", "note"]


@pytest.mark.parametrize("text", [LABELS, NUMBER])
def test_a_constant_score_raises_no_alarm(text):
    pool = pool_of(text)
    for size in range(100, 112):
        people = simulate(pool.experts["a"], size)
        constant = {"constant": lambda rows, mean=people.Y.mean(): np.full(len(rows), mean)}  # noqa: B008
        note = pool.compare(constant, people).loc["constant", "note"]
        assert "against the outcome" not in note
        assert "than a constant" not in note
