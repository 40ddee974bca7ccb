"""A saved pool holds no person."""

import io

import numpy as np

import dowhy_fairpool as fp

from ..models import hiring
from .archives import members


def test_the_file_holds_no_column_in_the_order_of_its_rows(tmp_path):
    model = fp.from_graph("sex, hours, age -> pay", hiring(300))
    path = fp.FairPool([model], target="pay", protected="sex", n_samples=20).save(tmp_path / "pool")
    arrays = [
        np.load(io.BytesIO(x))
        for name, x in members(path.read_bytes()).items()
        if name != "pool.json"
    ]
    as_long_as_the_table = [x for x in arrays if x.size >= 300]
    assert as_long_as_the_table
    assert all((np.diff(x) >= 0).all() for x in as_long_as_the_table)
