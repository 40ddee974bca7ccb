"""Published graphs of COMPAS and German credit, whose tables are not shipped here."""

import os
from functools import cache
from pathlib import Path

import pandas as pd

import dowhy_fairpool as fp
import law_school

COMPAS = {
    # Plecko and Meinshausen; dplecko/fairadapt, the script of their JMLR paper
    "plecko": """
        race, sex, age -> juv_fel_count, juv_misd_count, juv_other_count
        race, sex, age -> priors_count, c_charge_degree, two_year_recid
        juv_fel_count, juv_misd_count, juv_other_count -> priors_count, c_charge_degree
        juv_fel_count, juv_misd_count, juv_other_count -> two_year_recid
        priors_count -> c_charge_degree, two_year_recid
        c_charge_degree -> two_year_recid
    """,
    # Model-labelled, after the variables' roles in raziehna/fair-inference-on-outcomes
    "nabi": """
        sex, age -> race, priors_count, two_year_recid
        race -> priors_count, two_year_recid
        priors_count -> two_year_recid
    """,
}
# After psanch21/VACA and psanch21/causal-flows. The edges into credit are model-labelled.
_GERMAN = """
    sex, age -> amount, duration, checking, savings, housing
    sex, age, amount, duration, checking, savings, housing -> credit
"""
GERMAN = {
    "vaca": _GERMAN,
    "flows": _GERMAN + "amount -> duration; checking -> savings, housing; savings -> housing",
}
# The file, the graphs, the categorical columns, the target and the protected variables.
SETS = {
    "compas": ("compas.csv", COMPAS, [], "two_year_recid", ["race"]),
    "german": ("german.csv", GERMAN, ["credit"], "credit", ["sex", "age"]),
    "law": ("law_data.csv", law_school.GRAPHS, ["sex"], "ZFYA", ["race", "sex"]),
}


def data_folder():
    return Path(os.environ.get("FAIRPOOL_DATA", Path(__file__).parents[2] / "shared" / "data"))


@cache
def fitted(name):
    """Return the experts, their roles, and the training and test rows (every fifth)."""
    file, graphs, categorical, target, protected = SETS[name]
    rows = pd.read_csv(data_folder() / file)
    if name == "compas":
        rows = rows[rows["race"].isin(["African-American", "Caucasian"])].reset_index(drop=True)
    train, test = rows[rows.index % 5 != 0], rows[rows.index % 5 == 0]
    experts = {
        n: fp.from_graph(graph, train, protected=protected, categorical=categorical)
        for n, graph in graphs.items()
    }
    return experts, {"target": target, "protected": protected}, train, test


def census():
    """Return government employees' pay, and a graph from a model-labelled order of its columns."""
    causes = ["sex", "age", "race", "hispanic_origin", "citizenship", "nativity", "economic_region"]
    later = "marital family_size children education_level english_level hours_worked weeks_worked"
    edges = []
    for name in [*later.split(), "occupation", "industry", "salary"]:
        edges += [(cause, name) for cause in causes]
        causes.append(name)
    return pd.read_csv(data_folder() / "census.csv"), edges
