"""Workbooks, Parquet and frames: their sheets, and cells that come with a type."""

from datetime import time, timedelta
from decimal import Decimal

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from openpyxl.chart import BarChart, Reference
from openpyxl.styles import PatternFill

from tests.io.test_offices import as_version_2, heard

PLAIN = [["a", "c", "y"], *([i * 1.5, i % 7, i % 2] for i in range(8))]
X_PLAIN = [row[:2] for row in PLAIN[1:]]


def book_of(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


@pytest.fixture
def load(tmp_path):
    def load(source, **options):
        (source.to_parquet if isinstance(source, pd.DataFrame) else source.save)(tmp_path / "table")
        return heard(tmp_path / "table", **options)

    return load


@pytest.mark.parametrize("options", [{}, {"decimal": ","}])
def test_typed_numbers_ignore_the_decimal_mark_of_text(load, options):
    rows = [[1.125, "0,5", 0], [2.125, 1.125, 1], [3.5, "1.125", 0]]
    expected = [[1.125, 0.5], [2.125, 1.125], [3.5, 1125]]
    assert load(book_of(Data=[["rate", "size", "y"], *rows]), **options)[0] == expected
    assert heard(pd.DataFrame(rows), **options)[0] == expected
    frame = pd.DataFrame({"rate": [Decimal("1.125"), Decimal("2.125")], "size": ["0,5", "1,5"], "y": [0, 1]})
    assert load(frame, **options)[0] == [[1.125, 0.5], [2.125, 1.5]]


def test_durations_and_times_of_day_are_seconds(load):
    rows = [[timedelta(minutes=15), time(1, 30), 0], [timedelta(hours=30), time(0, 0, 5), 1]]
    expected = [[900, 5400], [108_000, 5]]
    assert load(book_of(Data=[["wait", "at", "y"], *rows]))[0] == expected
    assert load(pd.DataFrame(rows, columns=["wait", "at", "y"]))[0] == expected


@pytest.mark.parametrize(("value", "form"), [(1e15, "[h]:mm"), (-1e15, "yyyy-mm-dd")])
def test_a_time_out_of_range_is_refused(load, value, form):
    book = book_of(Data=PLAIN)
    book["Data"]["B2"].value, book["Data"]["B2"].number_format = value, form
    with pytest.raises(ValueError, match="workbook cannot be read"):
        load(book)


def test_only_the_filled_cells_of_the_sheet_count_for_its_size(load):
    book = book_of(Data=PLAIN, Notes=[])
    book["Data"]["AZ1048576"].fill = PatternFill("solid", fgColor="FFFF00")
    book["Notes"]["AZ1048576"] = "x"
    assert load(book)[0] == X_PLAIN
    with pytest.raises(ValueError, match="gigabytes"):
        load(book, sheet="Notes")


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_hidden_sheets_and_charts_are_passed_over(load, state):
    book, chart = book_of(Lookup=[["code", "rate"], [1, 2]], Data=PLAIN), BarChart()
    chart.add_data(Reference(book["Data"], min_col=1, min_row=2, max_row=5))
    book.create_chartsheet("Chart1", 0).add_chart(chart)
    book["Lookup"].sheet_state, book.active = state, 2
    assert load(book)[::2] == (X_PLAIN, "")
    with pytest.raises(ValueError, match=r"no column 'rate'.*sheet 'Data'.*`sheet`.*'Lookup'$"):
        load(book, target="rate")


def test_the_sheet_is_remembered(load):
    book = book_of(Old=[PLAIN[0], [9, 9, 9]], Data=PLAIN)
    assert "the sheet 'Old' is read, unless `sheet` names another: 'Data'" in load(book)[2]
    layout = load(book, sheet="Data")[1].layout
    assert load(book, like=layout)[::2] == (X_PLAIN, "")
    assert load(book, like=layout, sheet="Old")[0] == [[9, 9]]
    assert load(book_of(Sheet1=PLAIN), like=layout)[::2] == (X_PLAIN, "")


def test_merged_cells_hold_their_value(load):
    rows = [
        [None, region, i, i % 2] for i, region in enumerate(["north", "north", "south", "south", "south"])
    ]
    book = book_of(Data=[[], [None, "A title"], [None, "region", "two\nlines", "y"], *rows])
    for cells in ("B2:D2", "B4:B5", "B6:B8"):
        book["Data"].merge_cells(cells)
    assert load(book)[::2] == ([[i < 2, i >= 2, i] for i in range(5)], "")


def test_an_older_model_reads_a_workbook_as_it_did(load):
    book = book_of(First=[["a", "c", "y"], [1.125, "0,5", 0]], Data=PLAIN)
    book["First"].sheet_state, book.active = "hidden", 1
    assert load(book, like=as_version_2(load(book)[1].layout))[0] == [[1125, 0.5]]


def test_parquet_keeps_categorical_numbers(load):
    frame = pd.DataFrame({"shop": pd.Categorical([1, 2, 7] * 2), "y": [0, 1] * 3})
    assert load(frame)[1].layout.columns == ("shop=1", "shop=2", "shop=7")


def test_a_named_index_can_be_the_target(load):
    frame = pd.DataFrame(PLAIN[1:], columns=PLAIN[0]).set_index("y")
    X, data, _ = load(frame, target="y")
    assert X == X_PLAIN and data.y.tolist() == load(frame, like=data.layout)[1].y.tolist() == [0, 1] * 4


def test_arrow_types(load):
    table = pa.table({"c": pa.array(["u", "v"] * 3).dictionary_encode(), "y": [0, 1] * 3})
    assert load(table.to_pandas(types_mapper=pd.ArrowDtype))[1].layout.columns == ("c=u", "c=v")
    table = pa.table({"tags": [["u"], ["v"]] * 3, "y": [0, 1] * 3})
    assert heard(table.to_pandas(types_mapper=pd.ArrowDtype))[0] == [[1, 0], [0, 1]] * 3


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_parquet_text_in_deltas(tmp_path, encoding):
    frame = pd.DataFrame({"kind": ["u" * 1000] * 99 + ["v"], "y": range(100)})
    frame.to_parquet(tmp_path / "table", use_dictionary=False, column_encoding={"kind": encoding})
    assert heard(tmp_path / "table")[0][-2:] == [[1, 0], [0, 1]]
    with pytest.raises(ValueError, match="`max_bytes`"):
        heard(tmp_path / "table", max_bytes=50_000)
