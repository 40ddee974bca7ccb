"""Run a rule's SQL in SQLite and DuckDB, and compare it with `decide`."""

import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd

DIALECTS = ("sqlite", "duckdb")


def run(rule, people, dialect, table="applicants", **options):
    """Return what the SELECT gives for some people, in their order."""
    text = rule.sql(table=table, dialect=dialect, **options)
    rows = people.assign(row_number=range(len(people)))
    if dialect == "sqlite":
        with closing(sqlite3.connect(":memory:")) as database:
            rows.to_sql(table, database, index=False)
            result = pd.read_sql(text, database)
    else:
        with duckdb.connect(config={"threads": 1}) as database:
            database.register(table, rows)
            result = database.sql(text).df()
    return result.sort_values("row_number").drop(columns="row_number").set_axis(people.index)


def differences(result, decided):
    """Return the names of the columns in which a SELECT's result is not that of `decide`."""
    found = []
    if not np.allclose(result["points"].astype(float), decided["points"], rtol=0, atol=1e-9):
        found.append("points")
    for name in ["selected", *decided.filter(like="reason_")]:
        own, expected = (each[name].astype(object) for each in (result, decided))
        if own.where(own.notna(), None).tolist() != expected.where(expected.notna(), None).tolist():
            found.append(name)
    return found
