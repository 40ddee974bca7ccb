"""What is warned of is in the note, and a figure says which way is good."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from pgmpy.models import DiscreteBayesianNetwork

import dowhy_fairpool as fp

from ..illustrative import audit, equations, hiring, hiring_pool, simulate, x_itself
from ..populations import percentiles

ROLES = {"target": "Y", "protected": "A"}
TEXT = "A = bernoulli(0.5); R = A + normal(0, 1); X = R + A / 4 + normal(0, 1); Y = X"


def linear_rows(size, seed=0):
    a, c, first, second = np.random.default_rng(seed).normal(size=(4, size))
    rows = pd.DataFrame({"A": (a > 0) * 1, "C": c})
    rows["X"] = rows.A + first
    return rows.assign(Y=rows.X + rows.C + second)


def linear_pool(rows, **options):
    return fp.FairPool([fp.from_graph("A -> X; X, C -> Y", rows)], **ROLES, **options)


def test_the_gap_over_all_paths_counts_what_was_excused():
    people = simulate(equations(TEXT), 500)
    found = audit(x_itself, TEXT, people, resolving="R")
    for column, effect, all_paths in (
        ("rank_gap", 0.25, False),
        ("rank_gap_all_paths", 1.25, True),
    ):
        twins = people.X + effect * (1 - 2 * people.A)
        before, after = (
            percentiles(x.to_numpy(), people.X.to_numpy(), np.ones(500)) for x in (people.X, twins)
        )
        assert found.summary[column].item() == pytest.approx(np.abs(after - before).mean())
        flips = found.flips(threshold=1, all_paths=all_paths)["flip_rate"].item()
        assert flips == pytest.approx((people.X.ge(1) != twins.ge(1)).mean())
    plain = audit(x_itself, TEXT, people).summary
    assert plain["rank_gap_all_paths"].equals(plain["rank_gap"])


def test_a_gap_over_all_paths_that_cannot_be_measured_is_not_0():
    text = TEXT.replace("R = A + normal(0, 1)", "R = normal(A, 1) * normal(A, 2)")
    found = audit(x_itself, text, simulate(equations(text), 200), resolving="R")
    assert np.isnan(found.summary["rank_gap_all_paths"].item())
    assert np.isnan(found.flips(all_paths=True)["flip_rate"].item())
    assert "over all paths was not measured" in found.summary["note"].item()


def test_where_a_high_score_is_a_harm_the_lowest_are_favoured_and_selected():
    people = simulate(equations(TEXT), 400)
    harm = audit(x_itself, TEXT, people, higher_is_better=False)
    mirrored = audit(lambda t: -t.X, TEXT, people)
    assert harm.summary["favours"].item() == mirrored.summary["favours"].item() == 0
    for own, other in (({"top": 0.3}, {"top": 0.3}), ({"threshold": 0.5}, {"threshold": -0.5})):
        for table in ({"by_row": True}, {"by_group": True}):
            pd.testing.assert_frame_equal(
                harm.flips(**own, **table), mirrored.flips(**other, **table)
            )
    assert harm.flips(top=120)["cut_off"].item() == people.X.nsmallest(120).max()
    assert pickle.loads(pickle.dumps(harm)).flips().equals(harm.flips())
    with pytest.raises(fp.FairPoolError, match="Give True or False"):
        audit(x_itself, TEXT, people, higher_is_better="no")


def test_a_pool_remembers_its_label(tmp_path):
    rows = linear_rows(1500).assign(Y=lambda t: np.where(t.Y > 0, "approved", "denied"))
    pool = linear_pool(rows)
    learned = pool.learn(rows, max_rank_gap=0.1, additive=True, label="approved")
    for each in (learned, fp.load_pool(learned.save(tmp_path / "pool"))):
        found = each.audit(rows)
        assert found.summary[["favours", "label"]].iloc[0].tolist() == [1, "approved"]
        assert found.flips().equals(found.flips(label="approved"))
        assert each.explain(rows[:2]).equals(each.explain(rows[:2], label="approved"))
    with pytest.raises(fp.FairPoolError, match="Say which label"):
        pool.learn(rows).audit(rows).flips()


@pytest.mark.parametrize(
    ("broken", "warning", "note"),
    [
        (
            lambda t: t.rename(columns={"hours": "h"}),
            "no column for 'hours'",
            "no column for hours",
        ),
        (
            lambda t: t[["sex"]],
            "no column for 'age', 'city', 'degree', 'hours'",
            "no column for age",
        ),
        (
            lambda t: t.assign(hours=np.nan, city=" "),
            "of 'city', 'hours' is empty",
            "city, hours is",
        ),
    ],
)
def test_a_lacking_feature_is_warned_of_and_noted(broken, warning, note):
    learned = hiring_pool(missing="integrate").learn(hiring(), max_rank_gap=0.1)
    rows = broken(hiring(30, seed=1))
    with pytest.warns(fp.FairnessWarning, match=warning):
        learned.predict(rows)
    with pytest.warns(fp.FairnessWarning, match=warning):
        assert learned.audit(rows).summary["note"].str.contains(note).all()


def test_a_few_rows_that_lack_a_cell_are_no_broken_table():
    assert hiring_pool(missing="integrate").predict(hiring(3).assign(age=np.nan)).notna().all()


def test_a_confidence_without_training_rows_is_warned_of():
    for confidence in (0.9, 0.95):
        with pytest.warns(fp.FairnessWarning, match="none is measured.*fitted_on="):
            hiring_pool().audit(hiring(30), confidence=confidence)


def test_a_network_that_cannot_be_refitted_says_so():
    rows = (linear_rows(200) > 0.5).astype(int)
    network = DiscreteBayesianNetwork([("A", "X"), ("X", "Y"), ("C", "Y")])
    network.fit(rows)
    pool = fp.FairPool([fp.from_pgmpy(network)], **ROLES)
    said = "the error of fitting it is not counted"
    with pytest.warns(fp.FairnessWarning, match=r"from_graph\(network, rows\)"):
        assert said in pool.audit(rows, predictor=x_itself, fitted_on=rows).summary["note"].item()
    with pytest.warns(fp.FairnessWarning, match="not refitted"):
        assert said in pool.learn(rows, max_rank_gap=0.3, confidence=0.9).learning.note


def repeats_warned_of(rows):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = linear_pool(rows).audit(rows, predictor=x_itself, fitted_on=rows)
    is_warned = any("repeat people" in str(each.message) for each in caught)
    assert is_warned == ("repeat people" in found.summary["note"].item())
    return is_warned


@pytest.mark.slow
def test_repeated_people_are_warned_of():
    people = linear_rows(200)
    panel = people.loc[people.index.repeat(8)]
    drift = np.random.default_rng(1).normal(0, 0.1, (3, 1600))
    drifting = panel.assign(X=panel.X + drift[0], C=panel.C + drift[1], Y=panel.Y + drift[2])
    assert repeats_warned_of(panel.reset_index(drop=True))
    assert repeats_warned_of(drifting)
    assert repeats_warned_of(drifting.reset_index(names="id").sort_values("X"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        learned = linear_pool(panel).learn(panel, max_rank_gap=0.2, confidence=0.9)
    assert "repeat people" in learned.learning.note


@pytest.mark.slow
def test_rows_that_are_only_alike_are_not():
    rows = linear_rows(1600)
    assert not repeats_warned_of(rows.round(1).sort_values("A"))
    assert not repeats_warned_of(rows.assign(height=(6 * rows.A + rows.C).round(2), male=rows.A))
    assert not repeats_warned_of(pd.concat([rows, linear_rows(1600, seed=1)]))


@pytest.mark.filterwarnings("ignore::dowhy_fairpool.FairnessWarning")
@pytest.mark.parametrize("seed", range(6))
def test_a_column_that_is_nearly_empty_has_a_floor(seed):
    rows = linear_rows(2600, seed).assign(bonus=np.nan)
    rows.loc[:5, "bonus"] = np.arange(6.0) + 1
    found = linear_pool(rows).audit(rows, predictor=lambda t: t.X + t.bonus.fillna(0))
    assert found.summary["rank_gap_floor"].item() == pytest.approx(0.26, abs=0.04)


def test_one_fraction_among_counts_is_named():
    rows = linear_rows(2400)
    rows["X"] = np.random.default_rng(0).poisson(1 + rows.A).astype(float)
    rows.loc[17, "X"] = 0.1
    with pytest.warns(fp.FairnessWarning, match=r"'X' is a fraction.* 0.1 \(row 17\)"):
        pool = linear_pool(rows[:1200])
    for people in (rows[:1200], rows[1200:]):
        twins = pool.audit(people, predictor=x_itself).twins.query("row != 17")
        assert (twins["X_twin"] % 1 == 0).all()
