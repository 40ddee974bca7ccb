"""Proxies and shared causes, which no audit counts."""

import pytest
from sklearn.metrics import roc_auc_score

import dowhy_fairpool as fp

from ..illustrative import equations, pool_of, simulate, table


def test_whatever_a_score_reads_is_checked_for_being_a_proxy():
    text = (
        "Zip = bernoulli(0.5); A = bernoulli(0.02 + 0.96 * Zip); X = A + normal(0, 1); "
        "C = normal(0, 1); Y = 10 * A + X + C"
    )
    assert not pool_of(text).structure.proxies
    with pytest.warns(fp.FairnessWarning, match="read 'Zip', a proxy that explains 9"):
        pool = pool_of(text, descendants="adjust")
    variables = pool.structure.variables
    assert variables.loc["Zip", ["status", "proxy", "read"]].tolist() == ["read", True, True]
    assert variables.loc["X", "status"] == "adjusted"
    assert "Zip" in repr(pool)


def test_a_latent_proxy_warns_where_the_table_has_it():
    pool = pool_of("latent U = bernoulli(0.5); A = U; C = normal(0, 1); Y = 10 * A + 0.01 * U + C")
    assert pool.predict(table(C=[0.0])).item() == pytest.approx(5.005)
    assert "U" in pool.structure.proxies
    assert "if given: U" in repr(pool)
    with pytest.warns(fp.FairnessWarning, match="read 'U', a proxy") as caught:
        pool.audit(table(C=0.0, U=[0, 1], A=[0, 1]))
    assert len(caught) == 1


def test_a_feature_that_shares_an_unheld_cause_with_the_target_is_said():
    text = (
        "A = bernoulli(0.5); latent S = normal(0, 1); T = S + normal(0, 0.5); "
        "Y = bernoulli(sigmoid(3 * S - 1.5 * T + 0.3 * A))"
    )
    with pytest.warns(fp.FairnessWarning, match="'T' shares the cause S with Y"):
        pool = pool_of(text)
    people = simulate(equations(text), 20_000).drop(columns="S")
    with pytest.warns(fp.FairnessWarning, match="less accurate .* than one score for everyone"):
        pool.calibrate(people[:1000])
    assert roc_auc_score(people["Y"], pool.learn().predict_proba(people)[1]) >= 0.65
