"""What changes a fingerprint, and what does not."""

import dowhy_fairpool as fp

from ..models import equations, lenient, pool_of, simulate
from .archives import TEXT


@lenient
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
