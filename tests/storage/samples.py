"""Illustrative pools of each kind, which between them use every part of the saved format.

``PYTHONPATH=examples python -m tests.storage.samples FOLDER [KIND ...]`` saves them with their
results, or rules if the folder's name starts with "rules". A release gets new folders under
tests/released; an old one is never written again.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats
from dowhy import gcm
from pgmpy.factors.continuous import LinearGaussianCPD
from pgmpy.models import LinearGaussianBayesianNetwork

import dowhy_fairpool as fp
import four_kinds

from ..illustrative import by_hand, table

ROWS = table(
    A=["f", "m", "m"],
    C=[-0.5, 0.0, 1.0],
    N=[0, 3, 1],
    L=["p", "q", "r"],
    O=["low", "high", "mid"],
    X=[0.0, 2.5, 0.7],
).assign(Y=[0.0, 4.0, 2.0], Z=["no", "yes", "no"])
BLIND = fp.Policy(treat_as={"X": {"A": "m"}})


def training_rows(size=1500):
    generator = np.random.default_rng(0)
    a, c, noise = (
        generator.integers(0, 2, size),
        generator.normal(size=size),
        generator.normal(size=(4, size)),
    )
    rows = table(
        A=np.where(a, "m", "f"),
        C=c,
        N=generator.poisson(1 + a),
        X=np.maximum(0, a + a * c + noise[0]),
    )
    rows["L"] = np.array([*"pqr"])[
        (np.outer(a, [0, 1, 2]) + generator.gumbel(size=(size, 3))).argmax(axis=1)
    ]
    rows["O"] = pd.cut(a + noise[1], [-9, 0, 1, 9], labels=["low", "mid", "high"])
    rows["Y"] = rows["X"] + rows["N"] / 2 + np.sin(2 * c) + (rows["L"] == "r") + noise[2]
    return rows.assign(Z=np.where(rows["Y"] + noise[3] > 2, "yes", "no"))


def sample_pools():
    """Return, by name, a pool and rows that it can score."""
    data, options = training_rows(), {"protected": "A", "n_samples": 100}
    graphs = {
        "one": "A, C -> X; A -> N, L, O; C, X, N, L, O -> Y, Z",
        "two": "A -> X, N; C, X, N -> Y, Z",
    }
    experts = {name: fp.from_graph(graph, data) for name, graph in graphs.items()}
    number, label = (fp.FairPool(experts, target=target, **options) for target in "YZ")
    gaussian = LinearGaussianBayesianNetwork([("A", "X"), ("X", "Y"), ("C", "Y")])
    gaussian.add_cpds(
        *(LinearGaussianCPD(n, [0], 1) for n in "AC"),
        LinearGaussianCPD("X", [0, 2], 1, ["A"]),
        LinearGaussianCPD("Y", [1, 1, 3], 1, ["X", "C"]),
    )
    given = {
        "equations": fp.from_equations(four_kinds.EQUATIONS),
        "network": fp.from_pgmpy(four_kinds.network()),
    }
    return {
        "dropping": (
            fp.FairPool(
                given, target="Hired", protected="Sex", pooling="logarithmic", n_samples=100
            ),
            table(Sex=["F", "M"], Degree=["none", "master"], Hours=[30.0, 45.0]),
        ),
        "gaussian": (
            fp.FairPool([fp.from_pgmpy(gaussian)], target="Y", descendants="adjust", **options),
            ROWS[["C", "X"]].assign(A=[0.0, 1.0, -1.0]),
        ),
        "adjusting": (fp.FairPool(experts, target="Y", descendants="adjust", **options), ROWS),
        "calibrated": (label.calibrate(data[:200], max_gap=0.02), ROWS),
        "learned": (label.learn(data, max_rank_gap=0.05), ROWS),
        "guaranteed": (number.learn(data), ROWS),
        "learned_number": (number.learn(data, max_rank_gap=0.05, read_protected=True), ROWS),
        "learned_within_a_mean_gap": (number.learn(data, max_gap=0.1), ROWS),
        "learned_labels": (
            fp.FairPool([fp.from_graph("A -> X; C, X -> L", data)], target="L", **options).learn(
                data, max_rank_gap=0.1
            ),
            ROWS,
        ),
        "learned_from_no_data": (label.learn(max_rank_gap=0.05), ROWS),
        "integrating": (
            fp.FairPool(experts, target="Z", missing="integrate", resolving="N", **options),
            ROWS,
        ),
        "scorecard": (
            fp.FairPool(experts, target="Z", missing="integrate", exclude="L", **options).learn(
                data.assign(X=data["X"].mask(data.index % 10 == 0)),
                max_rank_gap=0.05,
                monotone={"X": 1},
                additive=True,
            ),
            ROWS.assign(X=[0.0, None, 0.7]),
        ),
        "repaired": (
            fp.FairPool([fp.apply_policy(experts["two"], BLIND)], target="Y", **options),
            ROWS,
        ),
        "foreign": (fp.FairPool(experts | foreign_experts(), target="Y", **options), ROWS),
    }


def further_pools():
    """Return pools whose scores rest on one path of the engine, or of the learner, each."""
    data, options = training_rows(), {"protected": "A", "n_samples": 100}
    data["S"] = np.exp(10 + data["Y"] / 3)
    expert = fp.from_graph("A, C -> X; A -> N, L, O; C, X, N, L, O -> Y, Z, S", data)
    gappy = data.assign(C=data["C"].mask(data.index % 8 == 0), X=data["X"].mask(data.index < 9))
    gappy_rows = ROWS.assign(C=[None, 0.0, 1.0], X=[0.0, None, 0.7])
    # With the number C protected, adjusting sums over a few points that stand for all its values.
    by_number = fp.from_graph("C -> X; C, X, L -> Z", data)
    adjusting = {"descendants": "adjust", "n_samples": 1000}
    repaired = fp.apply_policy(expert, fp.Policy(treat_as={"N": {"A": "m"}}, where={"A": "f"}))
    return {
        "adjusting_for_a_number": (
            fp.FairPool([by_number], target="Z", protected="C", **adjusting),
            ROWS,
        ),
        "adjusting_for_two": (
            fp.FairPool([expert], target="Z", protected=["A", "C"], **adjusting),
            ROWS,
        ),
        "learned_amount": (
            fp.FairPool([expert], target="S", missing="integrate", **options).learn(
                gappy, max_rank_gap=0.08, confidence=0.8
            ),
            gappy_rows,
        ),
        "learned_from_few_values": (
            fp.FairPool([fp.from_graph("A -> O; O, L -> Z", data)], target="Z", **options).learn(
                data, max_rank_gap=0.2, max_rank_bias=0.2, label="no"
            ),
            ROWS,
        ),
        "repaired_for_some": (fp.FairPool([repaired], target="Y", exclude="L", **options), ROWS),
    }


def hidden_cause_pools():
    """Return pools whose experts have a fitted or a stated hidden cause."""
    data, options = training_rows(), {"protected": "A", "n_samples": 100}
    fitted = fp.from_graph("A, C -> X; A -> N; X <-> N; C, X, N -> Y, Z", data, latents="fit")
    of_a_root = fp.from_graph("A -> X; A <-> C; C, X -> Y", data, latents="fit")
    stated = fp.confound(fp.from_graph("A -> X, O; C, X, O -> Y, Z", data), ("A", "X"), 0.3)
    stated_twice = fp.confound(fp.from_graph("A -> N; A, N -> X -> Y", data), ("N", "X"), -0.2)
    stated_twice = fp.confound(stated_twice, ("A", "N"), 0.2)
    both = {"fitted": fitted, "stated": stated}
    return {
        "fitted_cause": (fp.FairPool([fitted], target="Y", descendants="adjust", **options), ROWS),
        "fitted_cause_of_a_root": (
            fp.FairPool([of_a_root], target="Y", descendants="adjust", **options),
            ROWS,
        ),
        "stated_cause": (fp.FairPool([stated], target="Z", **options), ROWS),
        "two_stated_causes": (
            fp.FairPool([stated_twice], target="Y", descendants="adjust", **options),
            ROWS,
        ),
        "learned_under_hidden_causes": (
            fp.FairPool(both, target="Z", **options).learn(data, max_rank_gap=0.08, label="yes"),
            ROWS,
        ),
    }


def closely_fitted_pools():
    """Return pools with a number in two parts, and with trees."""
    data, options = training_rows(3000), {"protected": "A", "n_samples": 100}
    generator = np.random.default_rng(1)
    coded = data.assign(X=(data["X"] + 5).mask(generator.random(3000) < 0.1, -99))
    in_two_parts = fp.from_graph("A, C -> X; C, X -> Y", coded)
    signs = (data["A"] == "m") * np.sign(data["C"]) * (data["N"] % 2 - 0.5)
    crossed = data.assign(X=4 * signs + generator.normal(size=3000))
    with_trees = fp.from_graph("A, C, N -> X; C, X -> Y", crossed, protected="A")
    return {
        name: (fp.FairPool([model], target="Y", descendants="adjust", **options), ROWS)
        for name, model in (("two_parts", in_two_parts), ("trees", with_trees))
    }


def sample_rules():
    """Return, by name, a rule and a batch for it."""
    data, options = training_rows(), {"protected": "A", "n_samples": 100}
    reference, batch = data[:400], data[400:430].round(3)
    pools = {name: pool for name, (pool, _) in (sample_pools() | hidden_cause_pools()).items()}
    expert = fp.from_graph("A -> X; C, X, N, L, O -> Z", data)
    guaranteed = fp.FairPool([expert], target="Z", missing="integrate", **options)
    gappy = batch.assign(X=batch["X"].mask(batch.index % 4 == 0), N=batch["N"].mask(batch["C"] > 1))

    # Over ten features, Shapley values come from a sample of orders.
    names = [f"X{number}" for number in range(11)]
    lines = [f"{name} = normal(0, 1)" for name in names]
    outcome = f"Y = A + tanh(X0 * X1 * X2) + {' + '.join(names)}"
    wide = fp.from_equations("\n".join(["A = bernoulli(0.5)", *lines, outcome]))
    wide_rows = pd.DataFrame(np.random.default_rng(1).normal(size=(210, 11)), columns=names)
    wide_pool = fp.FairPool([wide], target="Y", **options)

    def rule(name, **terms):
        return fp.DecisionRule(pools[name], reference, **terms)

    return {
        "scorecard": (rule("scorecard", top=0.3, label="yes"), gappy),
        "scorecard_of_a_risk": (
            rule("scorecard", threshold=0.4, label="no", higher_is_better=False),
            gappy,
        ),
        "shapley": (fp.DecisionRule(guaranteed, reference, top=0.3, label="yes"), gappy),
        "shapley_learned": (rule("learned", top=100, label="yes"), batch),
        "shapley_adjusting": (rule("fitted_cause", threshold=2.0), batch),
        "shapley_sampled": (fp.DecisionRule(wide_pool, wide_rows[:200], top=0.2), wide_rows[200:]),
        "hidden_causes": (rule("learned_under_hidden_causes", top=0.5), batch),
        "foreign": (rule("foreign", threshold=0.0, higher_is_better=False), batch),
    }


def foreign_experts():
    """Return an expert whom a file cannot hold, made of nothing that a later fit could change."""
    line = gcm.ml.create_linear_regressor_with_given_parameters(np.array([2.0, 1.0]))
    noise = gcm.ScipyDistribution(scipy.stats.norm, loc=0, scale=1)
    mechanisms = {"C": noise, "X": noise, "Y": gcm.AdditiveNoiseModel(line, noise)}
    return {"stock": by_hand([("C", "Y"), ("X", "Y")], **mechanisms)}


def results_of(pool, rows):
    """Return all that a loaded pool must repeat, as plain numbers."""
    label, dist = pool.classes_[-1] if pool.classes_ else None, pool.predict_distribution(rows)
    tables = {
        "scores": dist.probabilities() if label else np.c_[dist.mean(), dist.interval()],
        "errors": dist.standard_error(),
        "audit": pool.audit(rows).summary[["mean_gap", "rank_gap"]],
        "simulated audit": pool.audit(n_people=20).summary[["mean_gap", "rank_gap"]],
        "reasons": pool.explain(rows[:1], label=label),
    }
    return {name: np.asarray(each).tolist() for name, each in tables.items()}


def decisions_of(rule, rows):
    """Return all that a loaded rule must repeat, as plain values."""
    decided = rule.decide(rows)
    reasons = decided.filter(like="reason_").astype(object).fillna("")
    return {
        "exact": {
            "selected": decided["selected"].tolist(),
            "n_missing": decided["n_missing"].tolist(),
            "reasons": reasons.to_numpy().tolist(),
            "terms": [rule.features, rule.label, rule.higher_is_better, rule.cut_off, repr(rule)],
        },
        "numbers": {
            "scores": decided.filter(["score", "points"]).to_numpy().tolist(),
            "drift": rule.monitor(rows).to_numpy(float).tolist(),
        },
    }


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    folder.mkdir()
    if folder.name.startswith("rules"):
        samples, results = sample_rules(), decisions_of
    else:
        samples = sample_pools() | further_pools() | hidden_cause_pools() | closely_fitted_pools()
        results = results_of
    for name, (sample, rows) in samples.items():
        if name not in (sys.argv[2:] or [name]):
            continue
        sample.save(folder / f"{name}.fairpool")
        expected[name] = {
            "fingerprint": sample.fingerprint,
            "rows": rows.to_dict("list"),
            "results": results(sample, rows),
        }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
