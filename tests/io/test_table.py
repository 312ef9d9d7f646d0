import gzip
import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from compopt.io import Layout, _grid, read, read_dataset

CLEAN = "age,größe,label\n34,1.75,yes\n5100,-0.5,né\n"
SEMICOLONS = CLEAN.replace(",", ";")
X_CLEAN = [[34, 1.75], [5100, -0.5]]
LAYOUT = Layout(2, ("age", "größe"), "label", 2)


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def write(content, name="data.csv"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return write


FORMS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "gzip": gzip.compress(CLEAN.encode()),
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r").rstrip(),
    "semicolons": SEMICOLONS,
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("5100", "5.100"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("5100", "5\u00a0100"),
    "thousands commas": CLEAN.replace("5100", '"5,100"'),
    "quoted decimal commas": CLEAN.replace("1.75", '"1,75"').replace("-0.5", '"−0,5"'),
    "title": "Survey, spring\n\n" + CLEAN,
    "padded title": "Survey,,\nrows,2,\n,,\n" + CLEAN,
    "sep line": "sep=;\n" + SEMICOLONS,
    "empty rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "one trailing separator": CLEAN.replace("né", "né,,"),
    "first trailing separator": CLEAN.replace("yes", "yes,,"),
    "spacer column": CLEAN.replace(",", ",,"),
    "row labels": '"","age","größe","label"\n"a",34,1.75,"yes"\n"b",5100,-0.5,"né"\n',
    "numpy header": "# " + CLEAN,
    "lined up with spaces": " " + CLEAN.replace(",", "   "),
    "spaces, a tab and quotes": CLEAN.replace(",yes", '\t"yes"').replace(",", " "),
    "spaces under a title": "A survey made in spring\n" + CLEAN.replace(",", " ").replace(".", ","),
    "spaces with a numpy header": "# " + CLEAN.replace(",", " "),
    "lined up with tabs": CLEAN.replace("34,", "34,,").replace(",", "\t"),
    "R's row names": '"age","größe","label"\n"7",34,1.75,"yes"\n"2",5100,-0.5,"né"\n',
    "R's row names, unquoted": "age größe label\n1 34 1.75 yes\n2 5100 -0.5 né\n",
    "padding with NUL": CLEAN.replace("yes", "yes\0\0"),
}


@pytest.mark.parametrize("name", ["data.csv", "export"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_data(write, form, name):
    data = read_dataset(write(FORMS[form], name))
    assert (data.X.tolist(), data.y.tolist(), data.layout) == (X_CLEAN, ["yes", "né"], LAYOUT)
    assert data.X.flags.c_contiguous and data.X.flags.writeable


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ("größe", "année", "né")),
        ("cp1252", ("name", "city", "Köln")),
        ("cp1251", ("возраст", "рост человека", "здоров")),
        ("cp932", ("ねんれい", "身長センチ", "はい")),
    ],
)
def test_a_code_page_is_guessed_aloud(write, encoding, names):
    path = write("{},{},y\n1,2,{}\n".format(*names).encode(encoding))
    with pytest.warns(UserWarning, match=f"read as {encoding}"):
        data = read_dataset(path)
    assert (*data.layout.columns, *data.y) == names
    assert read_dataset(path, encoding=encoding).layout == data.layout


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\na,b,y\n1,2,0\n\n3,,1\n", r"line 6, column 2 \('b'\): a feature is missing"),
        ('a,b,y\n1,2,"two\nlines"\n3,abc,x\n', r"line 4, column 2 \('b'\): 'abc' is not a number"),
        ("a,b,y\n1,nan,0\n1,2,3\n", "line 2, column 2.*is missing"),
        ("a,b,y\n1,inf,0\n", "line 2, column 2.*'inf' is not a number"),
        ("a,b,y\n1,1e999,0\n", "line 2, column 2.*too large"),
        ("a,b,y\n1,1_0,0\n1,2,3\n", "line 2, column 2.*not a number"),
        ("a,b,y\n1,1\x002,0\n1,2,3\n", "line 2, column 2.*not a number"),
        ("a,b,y\nkg,m,kind\n1,2,x\n", "line 2, column 1.*'kg'"),
        ("a,y\n1,2\n1,oops\n2,3\n", "line 3, column 2.*'oops' is not a number"),
        ("a,y\n1,yes\n1,#N/A\n", "line 3, column 2.*target is missing"),
        ("a,y\n1,yes\n1,\n2,no\n", "line 3, column 2.*target is missing"),
        ("a,b,y\n1,2,0\n3,1\n", "line 3 has 2 cells, but the header on line 1 has 3"),
        ("a,b,y\n1,2,0\n3,4,5,1\n", "line 3 has 4 cells"),
        ("a,y\n1,5,0\n3,5,1\n", "line 1 has 2 cells, but line 2 has 3"),
        ("1,2\n1,2,3\n4,5,6\n", "line 1 has 2 cells"),
        ("NA,2,3\n4,5,6\n", "line 1, column 1: a feature is missing"),
        ("a;y\n1.234;0\n800;1\n", "line 2, column 1.*'1.234' could have decimals or thousands"),
        ('a,y\n1,"1,234"\n', "line 2, column 2.*could have decimals or thousands"),
        ("a;y\n1.5;0\n2,5;1\n", "line 3.*decimal comma, but line 2.*decimal point"),
        ("x,2020,2021\n1,2,3\n", "could be the header or data"),
        ("0,1,2\n0.5,1.5,1\n", "could be the header or data"),
        ("400,410,class\n1,2,a\n", "could be the header or data"),
        ('a,y\n1,no\n1,"yes\n2,no\n', "line 3 has a misplaced quote"),
        ("a,a,a (1),y\n1,2,3,4\n", r"columns 1 and 3 are both named 'a \(1\)'"),
        ("a,,y\n1,2,3\n", "line 2, column 2 has no name"),
        ("a,b,y\n", "header but no rows"),
        ("\n\n", "no rows"),
        ("a\n1\n2\n", "needs a target and a feature"),
        ("é,ü,y\n1,2,n".encode() + b"\xe9\n", "line 2 is not valid utf-8"),
    ],
)
def test_a_fault_is_reported_with_its_place(write, content, message):
    with pytest.raises(ValueError, match=message):
        read(write(content), missing="error")


@pytest.mark.parametrize(
    ("content", "options", "X", "y"),
    [
        ("a;y\n1.234;0\n", {"decimal": "."}, [[1.234]], [0]),
        ("a;y\n1.234;0\n", {"decimal": ","}, [[1234]], [0]),
        ("a;y\n1.234;2,5\n", {}, [[1234]], [2.5]),
        ("1,2,a\n3,4,b\n", {}, [[1, 2], [3, 4]], ["a", "b"]),
        ("# a note\n1,2\n", {}, [[1]], [2]),
        ("Title\n1,2\n", {"skip_lines": 1}, [[1]], [2]),
        ("x,2020,2021\n1,2,3\n", {"header": True}, [[1, 2]], [3]),
        ("x,2,3\nz,5,6\n", {"header": False, "target": 1}, [[2, 3], [5, 6]], ["x", "z"]),
        ("0,1,y\n5,6,7\n", {}, [[5, 6]], [7]),
        ("id,Y,a\nk,1,2\n", {"target": " y", "ignore": ["ID"]}, [[2]], [1]),
        ("x,X,y\n1,2,3\n", {"target": "X"}, [[1, 3]], [2]),
        ("a,y\nTrue,True\nFalse,False\n", {}, [[1], [0]], ["True", "False"]),
        ("a;y\nTRUE;01\n0,5;02\n", {}, [[1], [0.5]], ["01", "02"]),
    ],
)
def test_options_and_special_columns(write, content, options, X, y):
    assert [array.tolist() for array in read(write(content), **options)] == [X, y]


def test_a_blank_last_column_without_a_header_is_passed_over_aloud(write):
    with pytest.warns(UserWarning, match="the target is column 2"):
        assert read(write("1,2,\n3,4,\n"))[1].tolist() == [2, 4]


def test_a_misspelt_target_gets_the_nearest_name(write):
    with pytest.raises(ValueError, match="Did you mean 'label'"):
        read(write(CLEAN), target="lable")


def test_a_second_table_is_matched_by_name(write):
    X, y = read(write("note,GRÖSSE ,Age\nhello,1.75,34\n,-0.5,5100\n"), like=LAYOUT)
    assert (X.tolist(), y) == (X_CLEAN, None)
    assert read(write("label,age,größe\nno,1,2\n"), like=LAYOUT)[1].tolist() == ["no"]
    assert read(write("label,age,größe\n?,1,2\n"), like=LAYOUT, labelled=False)[0].tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="no column 'größe'"):
        read(write("age,weight,label\n1,2,no\n"), like=LAYOUT)


def test_a_second_table_without_names_is_matched_by_position(write):
    layout = read_dataset(write("9,1,2\n"), target=1).layout
    assert read(write("8,3,4\n"), like=layout)[0].tolist() == [[3, 4]]
    assert read(write("3,4\n"), like=layout)[0].tolist() == [[3, 4]]
    with pytest.raises(ValueError, match=r"2 features.*not 4 columns"):
        read(write("1,2,3,4\n"), like=layout)


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "index": False}])
def test_what_pandas_writes_comes_back_exactly(write, style):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(300, 4)) * 10.0 ** rng.integers(-30, 30, (300, 4))
    X, y = read(write(pd.DataFrame(values, columns=list("abcy")).to_csv(**style)))
    np.testing.assert_array_equal(np.column_stack([X, y]), values)


def test_a_table_longer_than_the_part_that_decides_its_form(write, monkeypatch):
    monkeypatch.setattr(_grid, "HEAD", 100)
    rows = "a,b,y\n" + "".join(f'{i},"w""{i % 40}",0.5\n' for i in range(50_000))
    data = read_dataset(write(rows))
    assert data.X[:, [0]].sum() == sum(range(50_000)) and (data.X[:, 1:].sum(axis=0) == 1250).all()
    assert data.layout.columns[1] == 'b=w"0'
    with pytest.raises(ValueError, match=r"line 50002 has 1 cell.*line 50003 has a misplaced quote"):
        read(write(rows + '1\n1,"a"b,2\n'))


@settings(max_examples=100)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.sampled_from(list(',;\t\n" .1e#\0\x1c\ufeff')))))
def test_a_mangled_table_is_read_or_refused(write, edits):
    text = CLEAN
    for at, character in edits:
        text = text[:at] + character + text[at:]
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            X, y = read(write(text))
    except ValueError as error:
        assert any(word in str(error) for word in ("line", "column", "table", "row", "no feature"))
    else:
        assert np.isfinite(X).all() and len(X) == len(y)
