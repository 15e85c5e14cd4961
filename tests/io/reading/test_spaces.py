"""Files separated by spaces or of fixed width, and R's row names."""

import numpy as np
import pytest
from reading_cases import read_with_notes, save_and_read

from bayescount import InputError

LABELS = ["North East", "Hill", "Old Mill 2"]
EXPECTED = [["North East", 3, 10.5], ["Hill", 5, 14], ["Old Mill 2", 14, 122]]
ALIGNED = "name        y     x\nNorth East  3  10.5\nHill        5    14\nOld Mill 2 14   122\n"
WRITE_TABLE = '"name" "y" "x"\n"1" "North East" 3 10.5\n"2" "Hill" 5 14\n"3" "Old Mill 2" 14 122\n'


@pytest.mark.parametrize(
    "text",
    [
        WRITE_TABLE,
        WRITE_TABLE.replace(".", ","),
        *(WRITE_TABLE.replace('" ', '"@').replace(" 1", "@1").replace("@", sep) for sep in "\t,;"),
        '"name" "y" "x"\n"North East" 3 10.5\n"Hill" 5 14\n"Old Mill 2" 14 122\n',
        'name y x\n"North East" 3 10.5\nHill 5 14\n"Old Mill 2" 14 122\n',
        ALIGNED,
        ALIGNED.replace(".", ",").replace("\n", "   \r\n"),
        "# Cases, by district\n# 2021\n" + ALIGNED,
        "Table 3 of the yearbook\n" + ALIGNED,
        "Cases by district\n\n" + ALIGNED.replace("x\n", "x\n---------- -- -----\n"),
        "      name  y    x\nNorth East  3 10.5\n      Hill  5   14\nOld Mill 2 14  122\n",
        "name  y  x\nNorth East  3  10.5\nHill  5  14\nOld Mill 2  14  122\n",
    ],
)
def test_read_with_no_option(tmp_path, text):
    table = save_and_read(tmp_path, text)
    assert list(table) == ["name", "y", "x"]
    assert table.to_numpy().tolist() == EXPECTED


@pytest.mark.parametrize(
    ("text", "names", "rows"),
    [
        ("x y\n1 2\n3 4\n", ["x", "y"], [[1, 2], [3, 4]]),
        ("x y\n1\t2\n3\t4\n", ["x", "y"], [[1, 2], [3, 4]]),
        ("  x    y\n  1  200\n 13  400\n", ["x", "y"], [[1, 200], [13, 400]]),
        ("g h   n\na u 100\nb v 200\n", ["g", "h", "n"], [["a", "u", 100], ["b", "v", 200]]),
        (
            "area name  new cases\nKab. Aral          3\nKab. Bay          15\n",
            ["area name", "new cases"],
            [["Kab. Aral", 3], ["Kab. Bay", 15]],
        ),
        ("area   n\nWard 1  3\nWard 2 15\n", ["area", "n"], [["Ward 1", 3], ["Ward 2", 15]]),
        ("area    n\nAral, N  3\nBay, S  15\n", ["area", "n"], [["Aral, N", 3], ["Bay, S", 15]]),
        ('"a" "b"\n"1" "u v" "say \\"w\\""\n', ["a", "b"], [["u v", 'say "w"']]),
        ('"y"\n"1" 3\n"2" 5\n', ["y"], [[3], [5]]),
        ("full name\nAnn Lee\nBo Chen\n", ["full name"], [["Ann Lee"], ["Bo Chen"]]),
        ("address\nMain 12\nHigh 5\n", ["address"], [["Main 12"], ["High 5"]]),
        ("Cases 2021\nx, 2020\n1, 2\n3, 4\n", ["x", "2020"], [[1, 2], [3, 4]]),
        ("Two words\nx\t2020\n1\t2\n3\t4\n", ["x", "2020"], [[1, 2], [3, 4]]),
        ("Title\nx,y\n1,2\n3,4\n", ["x", "y"], [[1, 2], [3, 4]]),
    ],
)
def test_where_cells_begin_and_end(tmp_path, text, names, rows):
    table = save_and_read(tmp_path, text)
    assert (list(table), table.to_numpy().tolist()) == (names, rows)


@pytest.mark.parametrize(
    "text",
    [ALIGNED.replace("  5  ", "     "), WRITE_TABLE.replace(" 5 ", "  ")],
    ids=["fixed width", 'write.table(na = "")'],
)
def test_an_empty_cell_stays_in_its_column(tmp_path, text):
    table = save_and_read(tmp_path, text)
    np.testing.assert_array_equal(table[["y", "x"]], [[3, 10.5], [np.nan, 14], [14, 122]])


def test_years_and_notes_in_a_file_of_fixed_width(tmp_path):
    text = (
        "name          y     x\n           2021  2021\n(1)         (2)   (3)\n"
        "North East    3  10.5\n"
        "Hill          5    14\nOld Mill 2   14   122\n\nSource: survey of 12 clinics\n- = nil\n"
    )
    table, notes = read_with_notes(tmp_path, text)
    assert table.to_numpy().tolist() == EXPECTED
    assert "line 3" in notes and "line 9" in notes


@pytest.mark.parametrize(
    "text",
    [
        '"y" "x"\n"North East" 3 10.5\n"Hill" 5 14\n"Old Mill 2" 14 122\n',
        '"y","x"\n"North East",3,10.5\n"Hill",5,14\n"Old Mill 2",14,122\n',
        "y\tx\nNorth East\t3\t10.5\nHill\t5\t14\nOld Mill 2\t14\t122\n",
        ALIGNED.replace("name", "    "),
    ],
)
def test_row_names_become_a_column(tmp_path, text):
    table, notes = read_with_notes(tmp_path, text)
    assert list(table) == ["column_1", "y", "x"]
    assert table.to_numpy().tolist() == EXPECTED
    assert "column_1" in notes


def test_a_first_table_does_not_pass_for_the_title_of_a_second(tmp_path):
    table, notes = read_with_notes(tmp_path, "x  y\n1  2\n3  4\n\nu  v\n5  6\n7  8\n")
    assert len(table) == 5
    assert "sep option" in notes


def test_a_decimal_comma_is_not_a_row_name(tmp_path):
    with pytest.raises(InputError, match=r"has 2 fields.*line 2.*has 3"):
        save_and_read(tmp_path, "name,rate\nA,1,5\nB,2,5\n")


def test_spaces_that_may_group_thousands(tmp_path):
    text = "new cases\n1 200\n3 400\n"
    table, notes = read_with_notes(tmp_path, text)
    assert table["new cases"].tolist() == [1200, 3400]
    assert "sep option" in notes
    assert save_and_read(tmp_path, text, sep=" ")["cases"].tolist() == [200, 400]


def test_spaces_do_not_show_which_cell_a_short_row_lacks(tmp_path):
    text = "x y z\n10 2 3\n4 50\n6 7 800\n"
    assert "sep option" in read_with_notes(tmp_path, text)[1]
    with pytest.raises(InputError, match=r"line 3.*has 2"):
        save_and_read(tmp_path, text, sep=" ")
