import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from simstudy.errors import InputError
from simstudy.files import layout
from simstudy.files.columns import categorical_column, is_numeric, numeric_column
from simstudy.files.tables import read_table

CLEAN = "site,y,treated\nBern,0.25,1\nZürich,,0\nBern,-1234.5,1\n"
FRAME = pd.DataFrame(
    {"site": ["Bern", "Zürich", "Bern"], "y": [0.25, np.nan, -1234.5], "treated": [1, 0, 1]}
)
SPELLINGS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'site,y,treated\nBern,"0,25",1\nZürich,,0\nBern,"-1234,5",1\n',
    "thousands points": "site;y;treated\nBern;0,25;1\nZürich;;0\nBern;-1.234,5;1\n",
    "thousands spaces": "site;y;treated\nBern;0,25;1\nZürich;;0\nBern;−1\u00a0234,5;1\n",
    "thousands commas": CLEAN.replace("-1234.5", '"-1,234.5"'),
    "title": "Trial of 2024\n\n" + CLEAN,
    "padded title": "Trial of 2024,,\n,,\n" + CLEAN,
    "title with a comma": "Trial, second wave\n" + CLEAN,
    "comments": "# Exported: today\n# By: a, b, c\n" + CLEAN,
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "empty rows": CLEAN.replace("\n", "\n,,\n  \n"),
    "spaces": CLEAN.replace(",", " , "),
    "capitals": CLEAN.replace("site,y,treated", "SITE,Y,Treated"),
    "NA": CLEAN.replace(",,", ",NA,"),
    "full stop": CLEAN.replace(",,", ",.,"),
    "yes and no": CLEAN.replace(",1\n", ",Yes\n").replace(",0\n", ",no\n"),
    "logical": CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ",FALSE\n"),
    "final separator": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("Zürich", "site,y,treated\nZürich"),
    "write.csv": '"","site","y","treated"\n"1","Bern",0.25,1\n"2","Zürich",NA,0\n'
    '"3","Bern",-1234.5,1\n',
    "write.table": '"site" "y" "treated"\n"1" "Bern" 0.25 1\n"2" "Zürich" NA 0\n'
    '"3" "Bern" -1234.5 1\n',
}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "data.csv"
        path.write_text(text, encoding="utf-8")
        return read_table(path, **options)

    return read


def assert_is_the_clean_table(frame):
    np.testing.assert_array_equal(numeric_column(frame, "y"), FRAME["y"])
    np.testing.assert_array_equal(numeric_column(frame, "treated"), FRAME["treated"])
    codes, labels = categorical_column(frame, "site")
    assert (codes.tolist(), labels) == ([0, 1, 0], ["Bern", "Zürich"])
    assert [is_numeric(frame, name) for name in FRAME] == [False, True, True]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_gives_the_clean_table(read, spelling):
    assert_is_the_clean_table(read(SPELLINGS[spelling]))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.xlsx", lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=1)),
        ("a.dta", lambda path: FRAME.to_stata(path, write_index=False, version=118)),
        ("old.dta", lambda path: FRAME.to_stata(path, write_index=False, version=114)),
        ("a.parquet", FRAME.to_parquet),
        ("a.csv.gz", lambda path: path.write_bytes(gzip.compress(CLEAN.encode()))),
    ],
)
def test_each_format_gives_the_clean_table_and_names_damage(tmp_path, name, write):
    path = tmp_path / name
    write(path)
    assert_is_the_clean_table(read_table(path))
    path.write_bytes(path.read_bytes()[:40])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


@settings(max_examples=20, deadline=None)
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=8), st.sampled_from(".,"))
def test_floats_are_read_exactly(tmp_path_factory, values, mark):
    path = tmp_path_factory.mktemp("floats") / "data.csv"
    rows = (f"{value!r};0.5".replace(".", mark) for value in values)
    path.write_text("\n".join(["x;half", *rows]))
    assert numeric_column(read_table(path), "x").tolist() == values


def test_a_single_column_may_have_decimal_commas(read):
    assert read("x\n1,5\n2,25\n3\n")["x"].tolist() == [1.5, 2.25, 3]


def test_a_stray_word_is_an_error_with_its_row_only_when_the_column_is_used(read):
    frame = read("Title\n\nx,y\n1,1\n\n2,oops\n3,3\n")
    assert numeric_column(frame, "x").tolist() == [1, 2, 3]
    assert is_numeric(frame, "y")
    with pytest.raises(InputError, match=r"data.csv, row 6: column 'y' holds 'oops'"):
        numeric_column(frame, "y")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x;y\n1,234;1\n5,678;2\n", r"row 2.*could be 1.234 or 1234"),
        ("x;y\n1.5;1\n2,5;2\n", r"row 3.*decimal comma"),
        ("x,y\n1.5,1\nyes,2\n3,1\n", r"row 3.*'yes'"),
        ("x,y\n1.5,1\n2,5,2\n3,1\n", r":3: this row has 3 cells"),
        ('x,y\n1,"a\n2,b\n', r":2: a quotation mark"),
        ("x,x\n1,2\n", "rename one"),
        ("1,2\n3,4\n", "needs a header"),
        ("x,y\n", "no rows"),
        ("", "empty"),
        ("id,x\na,1\nb,2\nTotal,3\n", r":4: the last row"),
        ("xx,y\n1,2\n", "did you mean 'xx'"),
    ],
)
def test_what_is_ambiguous_or_broken_names_its_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        numeric_column(read(text), "x")


@pytest.mark.parametrize("slip", ["bern", "Bern.", "Ｂern"])
def test_a_label_spelled_otherwise_once_is_not_a_new_category(read, slip):
    with pytest.raises(InputError, match=f"row 5: column 'site' holds '{slip}' here and 'Bern'"):
        categorical_column(read(f"{CLEAN}{slip},1,1\n"), "site")


def test_as_text_keeps_printed_digits(read):
    frame = read("n;bias\n100;0,050\n200;\n", as_text=True)
    assert frame.to_dict("list") == {"n": ["100", "200"], "bias": ["0.050", ""]}


def test_stata_value_labels_name_the_levels(tmp_path):
    frame = pd.DataFrame({"method": [2, 1], "rho": np.float32([0.1, 0.3])})
    frame.to_stata(tmp_path / "a.dta", value_labels={"method": {1: "MI", 2: "CC"}})
    frame = read_table(tmp_path / "a.dta")
    assert categorical_column(frame, "method")[1] == ["MI", "CC"]
    assert categorical_column(frame, "rho")[1] == [0.1, 0.3]


def test_two_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        FRAME.assign(y=1).to_excel(book, sheet_name="pilot")
        FRAME.to_excel(book, sheet_name="main")
    with pytest.raises(InputError, match="pilot, main"):
        read_table(tmp_path / "a.xlsx")
    assert_is_the_clean_table(read_table(tmp_path / "a.xlsx#main"))


def test_an_uncalculated_formula_is_not_a_missing_value(tmp_path):
    book = openpyxl.Workbook()
    for row in [("x", "y"), (1, 2), (2, "=A3*2")]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="B3"):
        read_table(tmp_path / "a.xlsx")


def test_files_past_the_limits_are_refused(tmp_path, read):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(layout.MOST_BYTES + 1)
    with pytest.raises(InputError, match="256 MB"):
        read_table(tmp_path / "big.csv")
    with pytest.raises(InputError, match="5,000 allowed"):
        read("x," * 6000 + "\n" + "1," * 6000)
