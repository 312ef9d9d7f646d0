"""Text, blanks, money and dates in a table, and tables that are not text."""

import bz2
import gzip
import io
import lzma
import re
import subprocess
import sys
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import sparse

from compopt.io import Layout, read, read_dataset


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def column(cells, separator=","):
    return f"a{separator}y\n" + "".join(f'"{cell}"{separator}{i}\n' for i, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$182,500", "$5", "-$7", "($1,200)", "$-3", "12"], [182500, 5, -7, -1200, -3, 12]),
        (["1.234,50 €", "3 €"], [1234.5, 3]),
        (["£1,234.50", "£ 2"], [1234.5, 2]),
        (["R$ 1.500,00", "R$ 0,5"], [1500, 0.5]),
        (["₹1,82,500", "₹12"], [182500, 12]),
        (["CHF 1'200.5", "CHF 3"], [1200.5, 3]),
        (["1 200 kr", "30 kr"], [1200, 30]),
        (["12%", "-0.5 %", "0"], [0.12, -0.005, 0]),
        (["12,5%", "50%"], [0.125, 0.5]),
        (["1970-01-02", "1971/1/1"], [1, 365]),
        (["1970-01-02T12:00:00Z", "1970-01-02 12:00+06:00", "1970-01-01 06:00:00.0"], [1.5, 1.25, 0.25]),
        (["13/01/1970", "1/2/70"], [12, 31]),
        (["1/13/1970", "1/2/1970 6:00 PM"], [12, 1.75]),
        (["2 Jan 1970", "03-Feb-70", "March 1st, 1970", "Thu, 1 Jan 1970"], [1, 33, 59, 0]),
        (["1970-02", "Mar 1970"], [31, 59]),
    ],
)
def test_usual_spellings_are_numbers(write, cells, values):
    assert read(write(column(cells)))[0].ravel().tolist() == pytest.approx(values, abs=1e-12)


def test_a_doubtful_date_is_read_aloud_and_then_always_alike(write):
    path = write(column(["01/02/1970", "01/03/1970"]))
    with pytest.warns(UserWarning, match="month first"):
        assert read(path)[0].ravel().tolist() == [1, 2]
    assert read(path, day_first=True)[0].ravel().tolist() == [31, 59]
    first = read_dataset(write(column(["25/01/1970", "01/03/1970"]), "first.csv"))
    assert read(path, like=first.layout)[0].ravel().tolist() == [31, 59]
    with pytest.raises(ValueError, match=r"line 2.*other way round"):
        read(write(column(["01/25/1970"])), like=first.layout)


def test_a_doubtful_number_is_read_as_in_the_first_table(write):
    first = read_dataset(write("a;y\n1,5;0\n"))
    assert read(write("a;y\n1.234;0\n"), like=first.layout)[0].tolist() == [[1234]]


@pytest.mark.parametrize(("levels", "is_sparse"), [(2, False), (3, True)])
def test_text_is_coded_as_pandas_codes_it(write, levels, is_sparse):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"size": rng.random(50), "colour": rng.choice(["red", "blue", "=1"][:levels], 50)})
    data = read_dataset(write(frame.assign(y=1.5).to_csv(index=False)))
    expected = pd.get_dummies(frame, prefix_sep="=", dtype=float)
    assert sparse.issparse(data.X) == is_sparse and data.layout.columns == tuple(expected)
    np.testing.assert_array_equal(data.X.toarray() if is_sparse else data.X, expected)


def test_a_new_level_counts_as_none(write):
    first = read_dataset(write("c,n,y\nred,1,0\nblue,2,1\nred,1,1\n"), categorical="n")
    assert first.layout.columns == ("c=blue", "c=red", "n=1", "n=2")
    with pytest.warns(UserWarning, match="'pink' in 'c'"):
        X, _ = read(write("n,c\n2.0,pink\n1,RED\n"), like=first.layout)
    assert X.toarray().tolist() == [[0, 0, 0, 1], [0, 1, 1, 0]]


def test_a_table_that_is_all_text_needs_no_header(write):
    assert read(write("x,s,p\nx,y,e\nb,s,e\nb,y,p\n"))[1].tolist() == list("peep")
    assert read(write("cap,skin,kind\nx,s,p\nx,y,e\nb,s,e\n"))[1].tolist() == list("pee")


@pytest.mark.parametrize("marker", ["", " ", "NA", "?", "n/a", "NaN", "NULL", ".", "-", "#DIV/0!"])
def test_blanks_are_filled_from_the_training_rows(write, marker):
    with pytest.warns(UserWarning, match=r"filled.*1 in 'a'"):
        first = read_dataset(write(f"a,y\n1.5,0\n{marker},1\n4.5,0\n"))
    assert first.X.ravel().tolist() == [1.5, 3, 4.5]
    with pytest.warns(UserWarning, match="filled"):
        assert read(write(f"a,z\n100,0\n{marker},0\n"), like=first.layout)[0].ravel().tolist() == [100, 3]


def test_the_rules_for_blanks(write):
    path = write("a,c,y\n1,u,0\n,v,1\n9,,\n3,,1\n5,v,0\n-999,v,1\n")
    with pytest.warns(UserWarning, match="dropped: 1 without the target"), pytest.warns(match="filled"):
        data = read_dataset(path, na="-999")
    assert data.X.tolist() == [[1, 1, 0], [3, 0, 1], [3, 0, 1], [5, 0, 1], [3, 0, 1]] and data.n_dropped == 1
    with pytest.warns(UserWarning, match="1 without the target, 2 without a feature"):
        assert read(path, missing="drop")[1].tolist() == [0, 0, 1]
    with pytest.warns(UserWarning, match="filled"):
        assert read(path, like=data.layout, labelled="some")[1].tolist() == [0, 1, None, 1, 0, 1]
    with pytest.raises(ValueError, match=r"line 3, column 1.*missing"):
        read(write("a,y\n1,0\n,1\n"), like=Layout(1, ("a",), "y", 1))


def test_identifiers_and_empty_columns_are_left_out(write):
    path = write("id,none,a,y\n" + "".join(f"k{i // 2 if i < 10 else i},,{i % 3},1\n" for i in range(40)))
    with pytest.warns(UserWarning, match=r"free text.*'id'"), pytest.warns(match="empty: 'none'"):
        assert read_dataset(path).layout.columns == ("a",)
    assert read(path, categorical="id", ignore="none")[0].shape == (40, 36)
    with pytest.raises(ValueError, match=r"35 levels.*`max_levels`"):
        read(path, categorical="id", ignore="none", max_levels=34)


@pytest.mark.parametrize("rows", [5, 3000])
def test_one_typo_is_an_error_and_not_a_category(write, rows):
    cells = [f"{i}.5" for i in range(rows)] + ["1O.5"]
    with pytest.raises(ValueError, match=f"line {rows + 2}, column 1.*'1O.5' is not a number"):
        read(write(column(cells)))


def test_a_word_that_recurs_among_a_few_numbers_is_a_level(write):
    assert read_dataset(write(column(["0", "1", "2", "3+"] * 3))).layout.columns[-1] == "a=3+"


def test_one_message_lists_every_fault_and_its_advice_works(write):
    rows = "a,b,d,m,y\n1,2,2020-01-01,$1,0\n2,x,2020-01-02,$2,1\nz,4,2020-13-45,€3,0\n4,5,2020-01-04,$4,1\n"
    with pytest.raises(ValueError, match="line 6 has 2 cells") as caught:
        read(write(rows + "1,2\n"))
    assert all(part in str(caught.value) for part in ("'x'", "'z'", "not a date", "different units"))
    assert read(write(rows), categorical=["a", "b"], ignore=["d", "m"])[0].shape == (4, 8)
    with pytest.warns(UserWarning, match="filled"):
        assert read(write(rows), na=["x", "z", "2020-13-45", "€3"])[0].shape == (4, 4)


def test_the_offset_and_the_weights_are_no_features(write):
    data = read_dataset(write("a,y,years,w\n1,2,1,3\n4,5,4,6\n"), offset="log(years)", weight="w")
    assert (data.X.tolist(), data.y.tolist(), data.weights.tolist()) == ([[1], [4]], [2, 5], [3, 6])
    assert read_dataset(write("years,a\n2,7\n"), like=data.layout).offset == pytest.approx(np.log(2))
    with pytest.raises(ValueError, match="no column 'years'"):
        read(write("a,b\n1,2\n"), like=data.layout)


def test_a_second_table_needs_none_of_the_options_again(write):
    text = "150,4\n2020,2021,größe\n1,2,-9\n3,4,5\n"
    options = {"skip_lines": 1, "header": True, "encoding": "cp437", "na": "-9", "target": "2020"}
    with pytest.warns(UserWarning, match="filled"):
        first = read_dataset(write(text.encode("cp437")), **options)
    with pytest.warns(UserWarning, match="filled"):
        assert read(write(text.encode("cp437")), like=first.layout)[0].tolist() == [[2, 5], [4, 5]]


def test_a_width_that_two_readings_fit_is_read_aloud(write):
    layout = read_dataset(write("101,1,9,0.5\n"), ignore=1).layout
    assert read(write("201,2,8,0.7\n"), like=layout)[0].tolist() == [[2, 8]]
    assert read(write("2,8\n"), like=layout)[0].tolist() == [[2, 8]]
    with pytest.warns(UserWarning, match="target is taken to be absent"):
        assert read(write("201,2,8\n"), like=layout)[0].tolist() == [[2, 8]]
    assert read(write("2,8,0.7\n"), like=layout, target=3)[0].tolist() == [[2, 8]]


FRAME = pd.DataFrame(
    {
        "size": [1.5, np.nan, 4.5],
        "colour": ["red", "blue", "red"],
        "day": [datetime(1970, 1, day) for day in (2, 3, 5)],
        "new": [True, False, True],
        "price": ["$1,200", "$5", "$7"],
        "sold": ["no", "yes", "no"],
    }
)


@pytest.mark.parametrize("form", ["frame", "nullable", "parquet", "xlsx", "csv"])
def test_every_kind_of_table_gives_the_same(tmp_path, form):
    source = {"frame": FRAME, "nullable": FRAME.convert_dtypes()}.get(form, tmp_path / f"table.{form}")
    before = FRAME.copy()
    if form == "xlsx":
        FRAME.to_excel(source, index=False, startrow=2, startcol=1)
    elif form in ("parquet", "csv"):
        getattr(FRAME, f"to_{form}")(source)
    with pytest.warns(UserWarning, match="1 in 'size'"):
        data = read_dataset(source)
    assert data.X.tolist() == [[1.5, 0, 1, 1, 1, 1200], [3, 1, 0, 2, 0, 5], [4.5, 0, 1, 4, 1, 7]]
    assert data.y.tolist() == ["no", "yes", "no"] and data.layout.columns[1] == "colour=blue"
    pd.testing.assert_frame_equal(FRAME, before)


def test_a_number_names_a_frames_column_by_its_label():
    assert read(pd.DataFrame([[1, 2, 3]]), target=1)[1].tolist() == [2]


def test_a_sheet_is_chosen_by_name(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name, value in (("first", 1), ("second", 2)):
            pd.DataFrame({"a": [value], "y": [0]}).to_excel(book, sheet_name=name, index=False)
    assert read(tmp_path / "book.xlsx", sheet="second")[0].tolist() == [[2]]
    with pytest.raises(ValueError, match="Did you mean 'second'"):
        read(tmp_path / "book.xlsx", sheet="secnd")


def test_a_damaged_parquet_file_or_workbook_is_refused(write):
    with pytest.raises(ValueError, match="Parquet file is damaged"):
        read(write(FRAME.to_parquet()[:-20]))
    book = io.BytesIO()
    with zipfile.ZipFile(book, "w") as archive:
        archive.writestr("xl/workbook.xml", "<")
    with pytest.raises(ValueError, match="workbook cannot be read"):
        read(write(book.getvalue()))


def test_a_small_file_that_would_need_gigabytes_is_refused(write, tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    for path in (tmp_path / "far.xlsx", write(gzip.compress(b"1,0\n" * 8_000_000, 1))):
        with pytest.raises(ValueError, match=r"gigabytes.*`max_bytes`"):
            read(path)


def test_without_a_decompressor_only_its_files_fail(write):
    paths = [
        write(pack(b"1 1:2\n"), pack.__module__) for pack in (bz2.compress, lzma.compress, gzip.compress)
    ]
    script = """
import sys
for name in ("bz2", "lzma"):
    sys.modules.pop(name, None)
    sys.modules["_" + name] = None
import compopt, compopt.cli
for path in sys.argv[1:]:
    try:
        print(compopt.io.read(path)[0].sum())
    except ValueError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True, check=True)
    assert re.fullmatch(r".*built without bz2.*\n.*built without lzma.*\n2.0\n", done.stdout)
