"""Tables as governments, survey tools and spreadsheets save them."""

import csv
import io
import re
import warnings
import zipfile
from dataclasses import replace

import pytest
from scipy import sparse

from compopt.io import read_dataset


def heard(source, **options):
    """The rows of X as lists, the dataset, and all the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = read_dataset(source, **options)
    X = data.X.toarray() if sparse.issparse(data.X) else data.X
    return X.tolist(), data, "\n".join(str(one.message) for one in caught)


def as_version_2(layout):
    return replace(layout, recipe=replace(layout.recipe, version=2))


@pytest.fixture
def load(tmp_path):
    def load(text, **options):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        return heard(tmp_path / "data.csv", **options)

    return load


@pytest.fixture(params=["commas", "semicolons under a title", "utf-16 with tabs", "workbook"])
def load_any(request, tmp_path):
    """Reads the table after saving it in another way."""

    def load(text, **options):
        rows, path = list(csv.reader(io.StringIO(text))), tmp_path / "export"
        if request.param == "workbook":
            book = pytest.importorskip("openpyxl").Workbook()
            for row in rows:
                book.active.append([float(c) if re.fullmatch(r"[1-9][\d.]*", c) else c for c in row])
            book.save(path)
        else:
            rows = [["A report"], [], *rows] if "title" in request.param else rows
            with open(path, "w", newline="", encoding="utf-16" if "16" in request.param else "utf-8") as file:
                csv.writer(file, delimiter={"c": ",", "s": ";", "u": "\t"}[request.param[0]]).writerows(rows)
        return heard(path, **options)

    return load


def column(*cells):
    return "a,y\n" + "".join(f'"{cell}",{i % 2}\n' for i, cell in enumerate(cells))


SHOPS = "shop,staff,area,sales\nQuay,3,40,110\nMill,5,65,180\nQuay,2,30,90\nMill,7,80,240\nQuay,4,55,150\n"
SALES = [110, 180, 90, 240, 150]


@pytest.mark.parametrize(
    "footer",
    [
        "Total,21,270,770\n",
        "GRAND TOTAL:,,,770\n",
        "Gesamt,21,270,770\nAverage,4.2,54,154\n",
        "All shops,21,54,770\n",
        ",21,270,770\n",
        "Total (5 shops),4.2,54,770\n",
        "\nSource: an invented office of statistics\n",
        "Figures are provisional,,,\n",
        "Total,21,270,770\n,,,\nNotes,,,\n1,Provisional,,\n2,Revised,,\n",
        "Source: an office, 2020\n",
        "Note: Quay, Mill, Gate, Park and Lane, are shops\n",
        "\nPrinted,2024-01-31\n",
        "(5 rows)\n",
    ],
)
def test_totals_and_notes_are_left_out_aloud(load_any, footer):
    _, data, said = load_any(SHOPS + footer)
    assert data.y.tolist() == SALES and data.layout.columns == ("shop=Mill", "shop=Quay", "staff", "area")
    assert "left out as totals or notes" in said


def test_notes_may_outnumber_the_rows(load):
    assert load(SHOPS + "\n" + "".join(f"Footnote number {i}\n" for i in range(30)))[1].y.tolist() == SALES


def test_a_total_may_come_first(load):
    assert load(SHOPS.replace("sales\n", "sales\nEngland,21,270,770\n"))[1].y.tolist() == SALES


def test_the_footer_can_be_set(load_any):
    text = SHOPS + "Total,21,270,770\n"
    assert load_any(text, skip_footer=0)[1].y.tolist() == [*SALES, 770]
    _, data, said = load_any(text + "\n1,2\n\n", skip_footer=3)
    assert (data.y.tolist(), said) == (SALES, "")
    assert load_any(SHOPS, like=data.layout)[1].y.tolist() == SALES
    assert load_any(text, like=data.layout)[1].y.tolist() == SALES


@pytest.mark.parametrize("row", ["Old Gate,1,20,", "Old Gate,,,5", "Quay,,,", "Total Care,1,20,30"])
def test_an_odd_last_row_is_still_data(load, row):
    assert len(load(SHOPS + row, like=load(SHOPS)[1].layout, labelled="some")[0]) == 6


def test_an_empty_line_amid_the_data_starts_no_footer(load):
    with pytest.raises(ValueError, match="'lots' is not a number"):
        load(SHOPS + "\nMill,1,2,3\nGate,lots,2,3\n")


def test_a_title_beside_an_empty_column_is_no_heading(load_any):
    _, data, said = load_any(",A title,,,\n" + "".join(f",{line}\n" for line in SHOPS.splitlines()))
    assert (data.layout.target, said) == ("sales", "")


def test_a_row_that_is_cut_short_is_no_note(load):
    with pytest.raises(ValueError, match=r"line 7 has 2 cells.*`skip_footer`"):
        load(SHOPS + "Old Gate,1\n")


YEARS = "Region,2018,2019,2020\nAlder,4.5,4.9,5.2\nBirch,7.1,7.0,7.7\nCedar,2.2,2.6,2.4\n"


@pytest.mark.parametrize("names", ["Region,2018,2019,2020", ",2020,2010,1995"])
def test_years_are_a_header(load_any, names):
    text = YEARS.replace("Region,2018,2019,2020", names)
    X, data, said = load_any(text)
    assert data.layout.columns == tuple(names.split(",")[1:3]) and "header of years" in said
    assert load_any(text, like=data.layout)[0] == X == [[4.5, 4.9], [7.1, 7], [2.2, 2.6]]


def test_other_years_are_not_taken_for_data(load):
    with pytest.raises(ValueError, match="no column '2018'"):
        load("Region,2019,2020,2021\nAlder,1,2,3\n", like=load(YEARS)[1].layout)


def test_other_numbers_in_steps_may_be_a_header(load):
    text = YEARS.replace("2018,2019,2020", "10,20,30")
    with pytest.raises(ValueError, match="line 1 could be the header or data"):
        load(text)
    assert [len(load(text, header=one)[0]) for one in (True, False)] == [3, 4]
    assert len(load("u,2018,2019\nv,2001,2005\nu,1999,2003\n")[0]) == 3


ANSWERS = "9041,Yes,No,Yes\n9017,No,No,No\n9088,Yes,Yes,Yes\n9023,No,Yes,No\n9065,Yes,No,No\n"
CHOICES = "9041,Cat,,Yes\n9017,,Dog,No\n9088,Cat,Dog,Yes\n9023,,,No\n9065,Cat,,No\n"
NUMBERS = "1,9,20,4.5\n2,7,22,5.5\n0,8,19,3.5\n3,12,25,6.5\n5,6,21,2.5\n"


@pytest.mark.parametrize(
    ("header", "rows", "names"),
    [
        ("ID,Bike,Pet,Tea\n,Response,Response,Response\n", ANSWERS, "ID|Bike|Pet|Tea"),
        ("ID,Q1,Q2,Q3\nYour number,A bike?,A pet?,Tea?\n{id},{q1},{q2},{q3}\n", ANSWERS, "ID|Q1|Q2|Q3"),
        ("ID,Pets,,Tea\n,Cat,Dog,Response\n", CHOICES, "ID|Pets Cat|Pets Dog|Tea"),
        ("ID,Owns,,Tea\n,Bike,Pet,Response\n", ANSWERS, "ID|Owns Bike|Owns Pet|Tea"),
        ("Rain,,Heat,\nMin,Max,Min,Max\n", NUMBERS, "Rain Min|Rain Max|Heat Min|Heat Max"),
        ("a,b,c,y\nkg,m,,t\n", NUMBERS, "a|b|c|y"),
        ("2019,,2020,\nH1,H2,H1,H2\n", NUMBERS, "2019 H1|2019 H2|2020 H1|2020 H2"),
    ],
)
def test_a_header_may_have_several_rows(load_any, header, rows, names):
    X, data, said = load_any(header + rows)
    recipe = data.layout.recipe
    assert "|".join(one.name for one in (*recipe.features, recipe.target)) == names
    assert len(X) == 5 and "`header_rows`" in said
    assert load_any(header + rows.split("\n")[0], like=data.layout)[0] == X[:1]
    assert load_any(header + rows, header_rows=header.count("\n"))[0] == X


def test_a_doubtful_second_row_names_its_option(load):
    text = "shop,y\n,kg\nu,1\nv,2\nu,3\nv,4\n"
    with pytest.raises(ValueError, match=r"'kg' is not a number.*`header_rows`"):
        load(text)
    assert load(text, header_rows=2)[1].y.tolist() == [1, 2, 3, 4]


def test_a_second_row_can_be_kept_as_data(load):
    assert len(load("ID,Bike,Pet,Tea\n,Maybe,Maybe,Maybe\n" + ANSWERS, header_rows=1)[0]) == 6


def test_repeated_names_are_told_apart(load_any):
    X, data, _ = load_any("Min,Max,Min,y\n" + NUMBERS, ignore="Min (1)")
    assert data.layout.columns == ("Max", "Min (2)") and X[0] == [9, 20]
    assert load_any("Max,Min,Min\n9,1,20\n", like=data.layout)[0] == X[:1]


@pytest.mark.parametrize("separator", ",;\t")
def test_a_stray_quote_is_named(load, separator):
    text = 'Item name,size,price\nSmall box,1,2.5\n"Jumbo" box,6,9.5\n' + "Large box,4,7.5\n" * 5
    with pytest.raises(ValueError, match="line 3 has a misplaced quote"):
        load(text.replace(",", separator))


def test_a_long_cell_is_read(load):
    limit = csv.field_size_limit()
    assert load(f"note,a,y\n{'w' * 140_000},1,2\nv,3,4\n", ignore="note")[0] == [[1], [3]]
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(
    ("cells", "values", "warning"),
    [
        (["12 kg", "27.5kg", "0", "3 KG"], [12, 27.5, 0, 3], "'a' in kg"),
        (["1 year", "2 years", "10 years"], [1, 2, 10], "'a' in year"),
        (["-3 °C", "21 °C"], [-3, 21], "'a' in °c"),
        (["850 €", "1.200 €"], [850, 1200], "1.200 is read as 1200"),
        (["$3.459", "$3.199"], [3.459, 3.199], "1.200 is read as 1.2"),
        ([" $12.00 ", " $-   ", "$8.25"], [12, 0, 8.25], "^$"),
        (["- €", "5 €"], [0, 5], "^$"),
        (["1", "...", "3", "…", ":"], [1, 2, 3, 2, 2], "filled"),
        (["19700102T000000", "19700102T120000Z", "19700103T0600"], [1, 1.5, 2.25], "^$"),
        (["00:01", "1:00:30", "1:00 PM"], [60, 3630, 46800], "'a' in seconds"),
        (["00410", "73000"], [410, 73000], "leading zeros.*`categorical`"),
        (["73000"] * 150 + ["00410"], [73000] * 150 + [410], "leading zeros"),
        (["3/14/55", "11/30/74"], [31118, 1794], "1969 to 2068.*2055 in 'a'"),
        (["1", "", "1", ""], [1, 0, 1, 0], "ticks"),
    ],
)
def test_spellings_of_numbers(load, cells, values, warning):
    X, data, said = load(column(*cells))
    assert [row[0] for row in X] == values and re.search(warning, said)
    assert load(column(*cells), like=data.layout)[0] == X


def test_points_between_thousands(load):
    text = "rooms\trent\tarea\ty\n1\t850 €\t640\t12\n3\t1.200 €\t1.125\t30\n"
    X, data, _ = load(text)
    assert X == [[1, 850, 640], [3, 1200, 1125]] and load(text, decimal=".")[0][1] == [3, 1.2, 1.125]
    X, _, said = load("rooms,rent,area\n1,2.125,5\n", like=data.layout)
    assert X == [[1, 2125, 5]] and "`decimal`" in said
    with pytest.raises(ValueError, match="could have decimals or thousands"):
        load("a\ty\n850\t0\n1.255\t1\n")
    assert "1.200 is read as 1.2" in load(column("850", "1.200"))[2]


def test_a_unit_belongs_to_its_column(load):
    _, data, _ = load("a,y\n1 m,12 kg\n2 m,15 kg\n4 m,12 kg\n")
    assert data.y.tolist() == [12, 15, 12] and load("3 m\n", like=data.layout)[0] == [[3]]
    with pytest.raises(ValueError, match="'3 ft' is not a number"):
        load("a,b\n3 ft,0\n", like=data.layout)
    for cells in (["1 kg", "500 g"], ["5k", "7k", "500"], ["1st", "21st"]):
        assert len(load(column(*cells * 2))[0][0]) == len(cells)


def test_codes_can_keep_their_zeros(load):
    _, data, said = load(column("00410", "73000"), categorical="a")
    assert (data.layout.columns, said) == (("a=00410", "a=73000"), "")


def test_a_blank_among_ticks_is_a_level(load_any):
    X, data, _ = load_any(column("x", "", "x", ""))
    assert data.layout.columns == ("a=(blank)", "a=x") and X == [[0, 1], [1, 0]] * 2
    assert load_any(column("", ""), like=data.layout)[::2] == ([[1, 0]] * 2, "")


def test_other_formats_are_named(load, tmp_path):
    arff = "% made up\n@relation pots\n@attribute width numeric\n@attribute class {a,b}\n@data\n1,a\n2,b\n"
    with pytest.raises(ValueError, match=r"ARFF.*`skip_lines` to 5"):
        load(arff)
    assert load(arff, skip_lines=5)[0] == [[1], [2]]
    for text, name in (('[{"a": 1, "y": 2}]', "JSON"), ("<html><table>", "HTML")):
        with pytest.raises(ValueError, match=f"this is {name}"):
            load(text)
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("shops.csv", SHOPS)
    with pytest.raises(ValueError, match=r"zip archive of 'shops\.csv': unpack it"):
        read_dataset(tmp_path / "data.zip")


@pytest.mark.parametrize(
    "options", [{"skip_footer": -1}, {"header_rows": 0}, {"header_rows": 2, "header": False}]
)
def test_bad_options_are_refused(load, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        load(SHOPS, **options)


def test_an_older_model_keeps_its_rules(load):
    old = as_version_2(load(SHOPS)[1].layout)
    assert len(load(SHOPS + "Total,21,270,770\n", like=old)[0]) == 6
    assert len(load(SHOPS + "Total,21,270,770\n", like=old, skip_footer=1)[0]) == 5
    old = as_version_2(load(column("850 €", "990 €"))[1].layout)
    assert load(column("850 €", "1.200 €"), like=old)[::2] == ([[850], [1.2]], "")


MORE = "Mill,6,75,210\nQuay,8,85,210\n"


def test_what_follows_a_total_is_left_out(load_any):
    _, data, said = load_any(SHOPS + "All shops,21,270,770\nPer shop,4.2,54,154\nLargest,7,80,240\n")
    assert data.y.tolist() == SALES and "what follows" in said


def test_a_count_is_a_summary(load_any):
    assert load_any(SHOPS + "Count,5,5,5\n")[1].y.tolist() == SALES


def test_a_mean_by_any_name_is_pointed_out(load_any):
    _, data, said = load_any(SHOPS + MORE + "Moyenne,5,61.4,170\n")
    assert len(data.y) == 8 and re.search(r"sum or mean.*`skip_footer`.*: line \d+$", said)
    assert load_any(SHOPS + MORE + "Moyenne,5,61.4,170\n", skip_footer=1)[::2] == (
        load_any(SHOPS + MORE)[0],
        "",
    )
    assert load_any(SHOPS + MORE + "Mill,5,61.4,100\n")[2] == ""


def test_a_total_among_rows_to_predict_is_pointed_out(load_any):
    like = load_any(SHOPS, ignore="shop")[1].layout
    X, _, said = load_any(SHOPS + "England,21,270,770\n", like=like)
    assert len(X) == 6 and "sum or mean" in said
    assert load_any(SHOPS + "England,21,270,770\n", like=as_version_2(like))[2] == ""


@pytest.mark.parametrize("numbers", ["1,2,3,4", "(1),(2),(3),(4)", "A,1,2,3"])
def test_a_row_that_numbers_the_columns_is_part_of_the_header(load_any, numbers):
    text = SHOPS.replace("sales\n", f"sales\n{numbers}\n")
    X, data, said = load_any(text)
    assert data.y.tolist() == SALES and data.layout.target == "sales" and "`header_rows`" in said
    assert load_any(text, like=data.layout)[0] == load_any(SHOPS, like=data.layout)[0] == X
    assert len(load_any(text, header_rows=1)[0]) == 6


def test_numbers_that_count_up_among_numbers_are_data(load):
    assert load("a,b,y\n1,2,3\n7,5,6\n4,9,1\n")[::2] == ([[1, 2], [7, 5], [4, 9]], "")
