import csv
import datetime
import tracemalloc

import numpy as np
import openpyxl
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from dcr_lightning._io import Dialect, TableWriter, iter_table, read_table, write_table
from dcr_lightning._io.atomic import atomic_path
from dcr_lightning._io.names import positions
from tests.io.styles import STYLES

NODES = ("Zürich", "007", "NA")
READINGS = "time,Zürich,007,NA\n08:00,1.5,,3\n08:05,NA,-2.25,1.125\n08:10,4,NaN,1e3\n"


@pytest.mark.parametrize("style", STYLES)
def test_tables_as_people_save_them(saved, style):
    table = read_table(saved(STYLES[style](READINGS)), expected=NODES)
    values = table.values[:, positions(NODES, table.columns)]
    assert_array_equal(values, [[1.5, nan, 3], [nan, -2.25, 1.125], [4, nan, 1000]])
    assert table.labels == ("08:00", "08:05", "08:10")
    assert table.label_header.lower() == "time"


@pytest.mark.parametrize(
    ("text", "nodes", "columns", "labels", "values"),
    [
        ("3,0", "01", None, None, [[3, 0]]),
        ("3 0\n1 2", "01", None, None, [[3, 0], [1, 2]]),
        (",5\n1,", "01", None, None, [[nan, 5], [1, nan]]),
        ("1,2,\n3,4,\n", "ab", None, None, [[1, 2], [3, 4]]),
        ("mon,4,5\ntue,6,7", "01", None, ("mon", "tue"), [[4, 5], [6, 7]]),
        ("mon,,\ntue,6,7", "ab", None, ("mon", "tue"), [[nan, nan], [6, 7]]),
        ("20,10\n1.5,2", ["10", "20"], ("20", "10"), None, [[1.5, 2]]),
        ("time,1,0\n5,6,7", "01", ("1", "0"), ("5",), [[6, 7]]),
        ("Zeit,1,0\n08:00,6,7", "01", ("1", "0"), ("08:00",), [[6, 7]]),
        ("t,a,b\n0,1,2\n1,3,4", "ab", ("a", "b"), ("0", "1"), [[1, 2], [3, 4]]),
        ("time (s),a,b\n0,1,2", "ab", ("a", "b"), ("0",), [[1, 2]]),
        ("New York\n3", ["New York"], ("New York",), None, [[3]]),
        ("z,a,b\n0,1,2", "ab", ("z", "a", "b"), None, [[0, 1, 2]]),
        (",a,b\n0,1,2", "ab", ("a", "b"), ("0",), [[1, 2]]),
        (",0,1\n0,5,6", "01", ("0", "1"), ("0",), [[5, 6]]),
        ("time,b\n1,2", ["time", "b"], ("time", "b"), None, [[1, 2]]),
        ("a,5\n1,2", ["a", "5"], ("a", "5"), None, [[1, 2]]),
        ('"a" "b"\n"r" 1 2', "ab", ("a", "b"), ("r",), [[1, 2]]),
        ("Readings\nb\n1\n2", "xy", ("b",), None, [[1], [2]]),
        ("a;b\n1.234,5;2.000\n", "ab", ("a", "b"), None, [[1234.5, 2000]]),
        ('a,b\n"1,234.5",−2\n', "ab", ("a", "b"), None, [[1234.5, -2]]),
        ("a,b\n#N/A,2\n", "ab", ("a", "b"), None, [[nan, 2]]),
    ],
)
def test_layouts(saved, text, nodes, columns, labels, values):
    table = read_table(saved(text), expected=list(nodes))
    assert (table.columns, table.labels) == (columns, labels)
    assert_array_equal(table.values, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n\n3,four\n", "line 4, column 2: 'four' is not a number"),
        ("a,b\none,2\n", "line 2, column 1: 'one' is not a number"),
        ("1.5,2x,3.5\n1,2,3\n", "line 1, column 2"),
        ("a,b\n1,inf\n", "line 2, column 2.*finite"),
        ("a,b\n1,1e999\n", "line 2, column 2.*finite"),
        ("a,b\n1,1_0\n", "line 2, column 2"),
        ("a,b\n1,2\n3\n", "line 3, column 2: expected 2 cells"),
        ("a,b\n1,2\n3,4,5\n", "line 3, column 3: expected 2 cells"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 2, column 3: expected 2 cells"),
        ("a,b,a\n1,2,3\n", "line 1, column 3: 'a' names two columns"),
        ("a,,b\n1,2,3\n", "line 1, column 2.*no name"),
        ("a;b\n1.234;2\n", "line 2, column 1.*--decimal"),
        ("a;b\n1,5;2.5\n", "line 2, column 2.*decimal mark"),
        ("a,b\n", "no numbers"),
        ("2,1\n3,4\n", "line 1.*--header"),
    ],
)
def test_refusals_give_the_place(saved, text, message):
    with pytest.raises(ValueError, match=rf"file\.csv.*{message}"):
        read_table(saved(text), expected=["a", "b", "1", "2"])


def test_a_numbered_header_can_be_confirmed_or_denied(saved):
    path = saved("0,1\n3,4\n")
    with pytest.warns(UserWarning, match="line 1.*--no-header"):
        assert read_table(path, expected=["0", "1"]).columns == ("0", "1")
    assert read_table(path, dialect=Dialect(header=True)).values.tolist() == [[3, 4]]
    assert read_table(path, dialect=Dialect(header=False)).values.tolist() == [[0, 1], [3, 4]]


def test_remarks_are_labels_and_totals_are_pointed_out(saved):
    table = read_table(saved("day,a,remark\nmon,1,wet\n"), expected=["a"])
    assert (table.columns, table.labels[0].cells) == (("a",), ("mon", "wet"))
    with pytest.warns(UserWarning, match="line 3.*'Total'"):
        read_table(saved("day,a\nmon,1\nTotal,1\n"))


def test_workbooks(tmp_path):
    path, book = tmp_path / "book.xlsx", openpyxl.Workbook()
    for row in ["Survey"], [], ["day", 7, "007", "b"], [datetime.date(2024, 1, 31), 0.1, "NA"]:
        book.active.append(row)
    book.save(path)
    table = read_table(path)
    assert (table.columns, table.labels) == (("7", "007", "b"), ("2024-01-31",))
    assert_array_equal(table.values, [[0.1, nan, nan]])
    book.create_sheet("Sums").append([1, "=1+1"])
    book.save(path)
    with pytest.raises(ValueError, match=r"more than one sheet.*book\.xlsx:Sheet"):
        read_table(path)
    assert read_table(f"{path}:Sheet").columns == table.columns
    with pytest.raises(ValueError, match="line 1, column 2: this formula has no stored result"):
        read_table(f"{path}:Sums")


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet", ".npz", ".npy"])
def test_random_tables_survive_a_round_trip_in_batches(tmp_path, suffix):
    path, rng = tmp_path / f"x{suffix}", np.random.default_rng(0)
    pool = ["007", "NA", "=1+1", "'=2", "-3", "@a", "a,b", "c;d", 'e"f', "# g", "Łódź", "h i", "7"]
    for _ in range(40):
        rows, width = rng.integers(1, 7), rng.integers(2, 7)
        values = rng.normal(size=(rows, width)) * 10.0 ** rng.integers(-30, 30, (rows, width))
        values[rng.random(values.shape) < 0.2] = nan
        columns = tuple(rng.choice(pool, width, replace=False).tolist())
        labels = tuple(rng.choice(pool, rows).tolist())
        with TableWriter(path, columns, "time") as writer:
            for i in range(0, rows, 2):
                writer.write(values[i : i + 2], labels[i : i + 2])
        batches = list(iter_table(path, 3, expected=columns))
        assert len(batches) == -(-rows // 3)
        assert_array_equal(np.concatenate([batch.values for batch in batches]), values)
        if suffix != ".npy":
            assert (batches[0].columns, batches[0].label_header) == (columns, "time")
            assert sum((batch.labels for batch in batches), ()) == labels


def test_formulas_are_written_as_text(tmp_path):
    write_table(tmp_path / "x.csv", [[1, 2, 3, 4]], ["=A1", "+b", "-3", "é"], ["@c"], "-d")
    rows = list(csv.reader((tmp_path / "x.csv").read_text("utf-8").splitlines()))
    assert rows == [["'-d", "'=A1", "'+b", "-3", "é"], ["'@c", "1.0", "2.0", "3.0", "4.0"]]


@pytest.mark.parametrize("name", ["x.csv", "x.npy", "x.npz"])
def test_a_failed_write_leaves_the_old_file(saved, tmp_path, name):
    path = saved("old", name)

    def fail():
        with TableWriter(path, ["a"]) as writer:
            writer.write([[1]])
            writer.write([[1, 2]])

    with pytest.raises(ValueError, match="shape"):
        fail()
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_replacing_keeps_links_and_permissions(saved, tmp_path):
    path, link = saved("old"), tmp_path / "link.csv"
    path.chmod(0o600)
    link.symlink_to(path)
    with atomic_path(link) as temporary:
        assert temporary.suffix == ".csv"
        temporary.write_text("new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


def test_streaming_memory_does_not_grow_with_the_file(saved):
    peaks = []
    for rows in 2_000, 6_000:
        path = saved("a,b\n" + f"1.5,{' ' * 1100}2\n" * rows)
        tracemalloc.start()
        assert sum(len(batch.values) for batch in iter_table(path, 100)) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
@pytest.mark.parametrize("extra", ["", "\n", "# note\n", "day,a,b\n", ",,\n"])
def test_rows_far_down_a_long_file(saved, delimiter, extra):
    """Plain stretches take a faster route, which must give the same rows and line numbers."""
    rows = [f"r{i},{i},0.5\n" for i in range(6000)]
    text = "".join(["day,a,b\n", *rows[:5900], extra, *rows[5900:]]).replace(",", delimiter)
    batches = list(iter_table(saved(text), 700))
    assert [len(batch.values) for batch in batches] == [700] * 8 + [400]
    assert_array_equal(np.concatenate([batch.values[:, 0] for batch in batches]), range(6000))
    with pytest.raises(ValueError, match=f"line {6001 + bool(extra)}, column 2: 'x'"):
        read_table(saved(text.replace(f"{delimiter}5999", f"{delimiter}x")))
