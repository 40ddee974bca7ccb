"""What changes when an expert is left out."""

import pytest

import dowhy_fairpool as fp

from ..illustrative import simulate


def test_influence_reruns_the_whole_method(paper):
    people = simulate(paper["bob"], 30).filter(regex="^[^U]")
    pool = fp.FairPool(paper, target="Y", protected="Gnd")
    bob_alone = fp.FairPool({"bob": paper["bob"]}, target="Y", protected="Gnd")
    line = pool.influence(people).loc["alice"]
    assert line["features_gained"] == ["Age", "Dpt", "Mrk"]
    assert line["mean_change"] == pytest.approx(
        (pool.predict(people) - bob_alone.predict(people)).abs().mean()
    )
    assert "no column for 'Age'" in pool.influence(people[["Cvr"]]).loc["alice", "note"]
