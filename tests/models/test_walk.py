"""One function walks the graph, whatever is held and wherever the noise comes from."""

import numpy as np
import pytest

from dowhy_fairpool.models.expert import Expert
from dowhy_fairpool.models.formulas import Input, substitute
from dowhy_fairpool.models.walk import Drawn, Rule, walk

from ..illustrative import equations

NOISE = np.array([[-1.0, 0.0, 2.0]])


@pytest.fixture(scope="module")
def chain():
    return Expert("a", equations("A = normal(0, 1); M = 2 * A + normal(0, 1); Y = 3 * M + A"))


def drawn_steps(expert):
    return [Drawn(expert, node, lambda _: [NOISE]) for node in expert.order]


def test_what_is_held_stays_and_reaches_its_effects(chain):
    held = {"M": np.array([[10.0], [20.0]])}
    known = walk(drawn_steps(chain), held)
    np.testing.assert_allclose(known["Y"], 3 * held["M"] + NOISE)
    assert known["M"] is held["M"]
    assert list(held) == ["M"]


def test_a_walk_on_formulas_equals_one_on_arrays(chain):
    rows = np.array([[1.0], [5.0]])
    formula = walk(drawn_steps(chain), {"A": Input("A")})["Y"]
    np.testing.assert_allclose(substitute(formula, {"A": rows}), 7 * rows + 3 * NOISE)
    np.testing.assert_allclose(walk(drawn_steps(chain), {"A": rows})["Y"], 7 * rows + 3 * NOISE)


def test_simulated_people_keep_their_noise_when_a_cause_is_replaced(chain):
    people = chain.simulate(3, 50)
    raised = Rule("A", lambda _: people["A"] + 1)
    known = walk([raised, *chain.simulated_steps(["M", "Y"], 3, 50)], held={})
    np.testing.assert_allclose(known["Y"] - people["Y"], 7)
