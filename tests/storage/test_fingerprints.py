"""What changes a fingerprint, and what does not."""

import dowhy_fairpool as fp

from ..expected_warnings import NO_FAIR_FEATURE, expects
from ..illustrative import equations, hiring, pool_of, simulate
from .archives import TEXT


@expects(NO_FAIR_FEATURE)
def test_the_fingerprint_follows_all_that_can_change_a_score():
    other, rows = TEXT.replace("tanh", "sin"), simulate(equations(TEXT), 100)
    pool = pool_of(TEXT, other)
    options = [
        *(
            {"n_samples": 99},
            {"random_state": 1},
            {"descendants": "adjust"},
            {"missing": "integrate"},
            {"engine": "gcm"},
        ),
        *(
            {"weights": {"a": 1, "b": 2}},
            {"pooling": "quantile"},
            {"resolving": "W"},
            {"protected": ["A", "X"]},
        ),
        *(
            {"rule": lambda votes: False},
            {"pooling": lambda p, w: w @ p},
            {"pooling": lambda p, w: p[0]},
        ),
    ]
    changed = [
        pool,
        pool_of(TEXT, TEXT),
        pool.calibrate(rows),
        pool.learn(rows),
        pool.learn(rows[1:]),
    ]
    changed += [pool_of(TEXT, other, **each) for each in options]
    assert len({each.fingerprint for each in changed}) == len(changed)
    same = fp.FairPool(
        {"b": equations(f"# A comment;{other}"), "a": equations(TEXT)},
        target="Y",
        protected="A",
        n_jobs=1,
    )
    assert same.fingerprint == pool.fingerprint


def test_the_names_that_a_list_gives_its_experts_count():
    first, second = equations(TEXT), equations(TEXT.replace("tanh", "sin"))

    def fingerprint(experts):
        return fp.FairPool(experts, target="Y", protected="A").fingerprint

    assert fingerprint([first, second]) == fingerprint({"expert_1": second, "expert_0": first})
    assert fingerprint([first, second]) != fingerprint([second, first])


def test_a_training_columns_type_counts_though_no_score_changes():
    data = hiring(100).astype({"age": "int64"})
    wide, narrow = (
        fp.FairPool([fp.from_graph("sex, age -> pay", rows)], target="pay", protected="sex")
        for rows in (data, data.astype({"age": "int32"}))
    )
    assert wide.predict(data).equals(narrow.predict(data))
    assert wide.fingerprint != narrow.fingerprint
