"""Illustrative models whose disparities are known exactly."""

import numpy as np
import pandas as pd
from pgmpy.factors.discrete import TabularCPD
from pgmpy.inference import VariableElimination
from pgmpy.models import DiscreteBayesianNetwork

import dowhy_fairpool as fp

ONE_AND_ZERO = {"group": 1, "reference": 0}
WOMEN_HIRED = {"group": "F", "reference": "M", "label": "yes"}
STATES = {
    "Town": ["east", "west"],
    "Gnd": ["F", "M"],
    "Job": ["none", "part", "full"],
    "Hired": ["no", "yes"],
}
# By variable, its parents and its table: its own labels first, and then each parent's.
_YES = np.array([[[0.1, 0.2], [0.3, 0.5], [0.5, 0.8]], [[0.2, 0.3], [0.3, 0.6], [0.7, 0.9]]])
TABLES = {
    "Town": ([], np.array([0.6, 0.4])),
    "Gnd": (["Town"], np.array([[0.7, 0.2], [0.3, 0.8]])),
    "Job": (["Gnd"], np.array([[0.5, 0.2], [0.3, 0.2], [0.2, 0.6]])),
    "Hired": (["Gnd", "Job", "Town"], np.array([1 - _YES, _YES])),
}


def network(**edited):
    """Return the hiring network, with other parents and tables for some variables."""
    net = DiscreteBayesianNetwork()
    net.add_nodes_from(STATES)
    for node, (parents, table) in (TABLES | edited).items():
        net.add_edges_from((parent, node) for parent in parents)
        names = {name: STATES[name] for name in (node, *parents)}
        flat, sizes = np.reshape(table, (len(table), -1)), np.shape(table)[1:]
        net.add_cpds(TabularCPD(node, len(table), flat, parents or None, sizes or None, names))
    return net


def hired(net, **evidence):
    answer = VariableElimination(net).query(["Hired"], evidence, show_progress=False)
    return answer.get_value(Hired="yes")


def network_pool():
    return fp.FairPool({"a": fp.from_pgmpy(network())}, target="Hired", protected="Gnd")


def errors_of(parts):
    return pd.DataFrame(parts.attrs["error"])
