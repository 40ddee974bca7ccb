"""Tables, files and settings as they come from other tools."""

import datetime
import io
import multiprocessing
import re
import struct
import warnings
import zipfile

import dowhy
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from dowhy import gcm

import dowhy_fairpool as fp
from dowhy_fairpool.codes import CODES
from dowhy_fairpool.runtime import progress

from ..expected_warnings import CONTRADICTED, NO_FAIR_FEATURE, expects
from ..illustrative import equations

ROLES = {"target": "Y", "protected": "A"}
GRAPH = "A -> X -> Y"
GRADES = ["low", "mid", "high"]
MONTHS = pd.period_range("2013-01", periods=100, freq="M")
TIMES = [datetime.time(hour % 24, hour // 24) for hour in range(100)]


def rows_with(values):
    values = pd.Series(values)
    return pd.DataFrame({"A": np.arange(len(values)) % 2, "X": values, "Y": np.sin(values.index)})


def jobs(logits, size=3000):
    """Return three labels, whose logits A changes by so much."""
    generator = np.random.default_rng(0)
    noise = generator.gumbel(size=(size, 3))
    codes = (np.outer(np.arange(size) % 2, logits) + noise).argmax(axis=1)
    return rows_with(pd.Categorical.from_codes(codes, ["clerk", "driver", "nurse"], ordered=True))


def through_stata(rows, **options):
    rows.to_stata(file := io.BytesIO(), write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize("logits", [(-0.7, 0.7, 0), (0, 0.7, -0.7), (0, 1, 0)])
def test_an_order_that_the_rows_contradict_is_warned_of(logits):
    rows = through_stata(jobs(logits))
    with pytest.warns(fp.FairnessWarning, match="order_categoricals=False"):
        fp.audit_fairness(
            lambda x: 1.0 * (x.X == "driver"), fp.from_graph(GRAPH, rows), rows, **ROLES
        )
    rows = through_stata(jobs(logits), order_categoricals=False)
    assert fp.check_experts(fp.from_graph(GRAPH, rows), rows, **ROLES).empty


@expects(CONTRADICTED, NO_FAIR_FEATURE)
def test_the_report_shows_a_doubtful_order(tmp_path):
    rows = jobs((0, 1, 0))
    pool = fp.FairPool(fp.from_graph(GRAPH, rows), **ROLES)
    page = fp.write_report(pool, rows, tmp_path / "page.html").read_text("utf-8")
    assert "The labels of X do not behave as a scale" in page


def test_every_documented_check_has_a_code():
    checks = re.findall(r"``([a-z]+ [a-z]+)``", fp.check_experts.__doc__)
    assert len(checks) == 8
    assert set(checks) <= set(CODES)


@pytest.mark.parametrize("size", [300, 20_000])
@pytest.mark.parametrize(("shift", "spread"), [(0, 1), (1, 1), (0.5, 1.3)])
def test_a_true_scale_draws_no_doubt(size, shift, spread):
    group = np.arange(size) % 2
    level = shift * group + np.random.default_rng(0).logistic(size=size) * spread**group
    rows = rows_with(pd.cut(level, [-np.inf, -2, -0.5, 0, 1, 3, np.inf], labels=list("abcdef")))
    assert fp.check_experts(fp.from_graph(GRAPH, rows), rows, **ROLES).empty


@pytest.mark.parametrize(
    "values",
    [
        MONTHS,
        MONTHS.astype(str),
        *(MONTHS.strftime(x) for x in ("%b-%Y", "%m/%Y", "%b-%y", "%b%y", "%B %Y", "%Ym%m")),
        *(MONTHS.strftime(x) for x in ("%m/%y", "%y-%b", "Q%q %Y")),
        MONTHS.asfreq("Q"),
        TIMES,
        [each.strftime("%I:%M %p") for each in TIMES],
    ],
)
def test_months_and_times_are_refused_with_a_line_that_works(values):
    rows = rows_with(values)
    with pytest.raises(fp.FairPoolError, match="Make them numbers") as refusal:
        fp.from_graph(GRAPH, rows)
    *steps, last = re.search(r"numbers: (.*)\. Or", str(refusal.value))[1].split("; ")
    exec("\n".join([*steps, f"result = {last}"]), names := {"pd": pd, "column": rows.X})
    assert pd.api.types.is_numeric_dtype(names["result"])
    assert names["result"].nunique() == rows.X.nunique()
    if not re.search(r"\d:\d", str(values[0])):
        assert names["result"].is_monotonic_increasing


def test_a_few_shifts_are_labels():
    rows = rows_with(["06:00", "14:00", "22:00"] * 40)
    assert fp.describe_model(fp.from_graph(GRAPH, rows)).loc["X", "kind"] == "unordered labels"


@pytest.mark.parametrize("convert", [polars.from_pandas, pyarrow.table])
def test_another_librarys_table_is_told_how_to_convert(convert):
    table = convert(rows_with(range(40)))
    with pytest.raises(fp.FairPoolError, match=r"one of (polars|pyarrow). Call \.to_pandas"):
        fp.from_graph(GRAPH, table)
    with pytest.raises(fp.FairPoolError, match="to_pandas"):
        fp.FairPoolRegressor([GRAPH], protected="A").fit(table, np.zeros(40))


def test_an_ordered_arrow_dictionary_keeps_its_order():
    array = pyarrow.DictionaryArray.from_arrays([2, 0, 1] * 40, GRADES, ordered=True)
    model = fp.from_graph(GRAPH, rows_with(pd.arrays.ArrowExtensionArray(array)))
    assert model.causal_mechanism("X").domain.labels == tuple(GRADES)
    assert not model.causal_mechanism("X").domain.is_unordered


@pytest.mark.parametrize("way", ["dtype", "option", None])
def test_the_classifier_keeps_the_users_order_or_none(way):
    X = rows_with(np.cos(range(120)))[["A", "X"]]
    y = pd.Categorical(GRADES * 40, GRADES, ordered=way == "dtype")
    categorical = {"Y": GRADES} if way == "option" else None
    fitted = fp.FairPoolClassifier(["A, X -> Y"], protected="A", categorical=categorical).fit(X, y)
    domain = fitted.pool_.experts["expert_0"].causal_mechanism("Y").domain
    assert domain.is_unordered if way is None else domain.labels == tuple(GRADES)
    assert list(fitted.classes_) == sorted(GRADES)


def test_industry_codes_are_labels():
    codes = [*map(str, range(6110, 6140)), "92MP", "522M"] * 4
    model = fp.from_graph(GRAPH, rows_with(pd.Categorical(codes)))
    assert model.causal_mechanism("X").domain.size == 32


def test_statas_missing_values_are_named():
    rows = through_stata(rows_with([np.nan, *range(40)]), convert_missing=True)
    with pytest.raises(fp.FairPoolError, match="convert_missing=False"):
        fp.from_graph(GRAPH, rows)


@pytest.mark.parametrize("as_given", [str, lambda path: path])
def test_a_workbook_is_named(tmp_path, as_given):
    with zipfile.ZipFile(path := tmp_path / "graph.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(fp.FairPoolError, match=r"workbook.*read_excel"):
        fp.read_graph(as_given(path))


def test_a_header_that_names_no_direction_is_warned_of():
    with pytest.warns(fp.FairnessWarning, match="Node1,Node2 names no direction"):
        assert list(fp.read_graph("Node1,Node2\na,b\nb,c").edges) == [("a", "b"), ("b", "c")]


@pytest.mark.parametrize(
    ("call", "mean"), [("binom(5, 0.4)", 2), ("hypergeom(20, 5, 12)", 3), ("betabinom(6, 1, 2)", 2)]
)
def test_stock_gcm_draws_counts(call, mean):
    np.random.seed(0)
    drawn = gcm.draw_samples(fp.from_equations(f"X = {call}"), 5000)
    assert drawn["X"].mean() == pytest.approx(mean, abs=0.1)


MODEL = equations("A = bernoulli(0.5); X = normal(0, 1); Y = tanh(X + A + normal(0, 1))")
PEOPLE = pd.DataFrame({"X": np.linspace(-2, 2, 3000)})


def test_one_model_needs_no_list():
    alone, listed = (fp.FairPool(experts, **ROLES) for experts in (MODEL, [MODEL]))
    assert alone.fingerprint == listed.fingerprint
    assert fp.pool_graphs(MODEL.graph, **ROLES).fair_features == ["X"]


def test_a_zip_that_spans_disks_is_refused(tmp_path):
    fp.FairPool(MODEL, **ROLES).save(path := tmp_path / "saved.fairpool")
    content = path.read_bytes()
    end = content.rindex(b"PK\x05\x06")
    path.write_bytes(content[:end] + struct.pack("<4sLQL", b"PK\x06\x07", 1, 0, 2) + content[end:])
    with pytest.raises(fp.FairPoolError):
        fp.load_pool(path)


def test_scoring_in_a_worker_is_quiet(monkeypatch):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        fp.FairPool(MODEL, n_jobs=2, **ROLES).predict(PEOPLE)
    assert told == []


def test_a_log_file_gets_few_updates_of_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(gcm.config, "show_progress_bars", True)
    clock = iter(np.arange(1, 1000) / 2)
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    with progress.progress("Working", 200) as advance:
        for _ in range(200):
            advance(1)
    assert 1 <= capsys.readouterr().err.count("Working") <= 4


def test_dowhy_may_drop_its_older_model(monkeypatch):
    monkeypatch.delattr(dowhy, "CausalModel")
    assert set(fp.read_graph(MODEL).edges) == {("A", "Y"), ("X", "Y")}
