"""The examples, and the accuracy and fairness that they must reach on real data."""

import pytest

import adult_income
import dowhy_fairpool as fp
import four_kinds
import law_school
import phd_admissions
from adult_income import OPTIONS, auc

from .models import table

pytestmark = pytest.mark.filterwarnings("ignore:.*(Holand-Netherlands|1 of 6,033 rows)")


def test_the_main_example(capsys):
    phd_admissions.main()
    assert "female   3.03  2.31    2.67\nmale     3.03  2.31    2.67" in capsys.readouterr().out


def test_four_kinds_of_expert_roughly_agree(capsys):
    views = four_kinds.build_pool().predict_experts(table(Degree=["none", "master"]))
    for degree, expected in enumerate([0.35, 0.675]):
        assert views.xs("yes", axis=1, level="label").loc[degree].tolist() == pytest.approx(
            [expected] * 4, abs=0.03
        )
    four_kinds.main()
    assert "score_yes" in capsys.readouterr().out


def test_adult_example(adult, monkeypatch, capsys):
    experts, train, test = adult
    assert (len(train), len(test)) == (24_129, 6_033)
    monkeypatch.setattr(adult_income, "fit_experts", lambda _: experts)
    adult_income.main([])
    _, sex, both = capsys.readouterr().out.split("== Protecting")
    assert "Fair features: age, native-country, race\n" in sex
    assert "descends from sex for vaca: sex → relationship" in sex
    assert float(sex.split()[-1]) >= 0.72
    assert "Fair features: age, native-country\n" in both
    assert "possible proxy" in both


def test_adult_adjusted_and_within_a_budget(adult):
    experts, train, test = adult
    pool = fp.FairPool(experts, protected="sex", descendants="adjust", **OPTIONS)
    assert auc(pool, test) >= 0.86
    calibrated = pool.calibrate(train, max_gap=0.025)
    assert auc(calibrated, test) >= 0.81
    assert calibrated.audit(test, unrecoverable="skip").summary["mean_gap"].max() <= 0.03


def test_law_school(outside_data):
    results = law_school.compare(outside_data / "law_data.csv")
    assert results.loc["adjust", "RMSE"] <= 0.910
    assert results.loc["adjust", "worst mean gap"] <= 0.02
    assert results.loc["drop", "worst mean gap"] == 0
    assert results.loc["unconstrained", "worst mean gap"] > 0.5
