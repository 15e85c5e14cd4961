"""Headings of several rows, notes and legends, short rows, dashes and thousands."""

import doctest
import re
import warnings

import numpy as np
import pytest
from reading_cases import (
    BODY,
    CASES,
    CLINICS,
    HEADER,
    LINES,
    SLOPE,
    as_csv,
    as_xlsx,
    assert_districts,
    read_with_notes,
    save_and_read,
    sheets,
)

import bayescount as bc
from bayescount.io.reading import reader as table_module

both_formats = pytest.mark.parametrize("save", [as_csv, as_xlsx])
TALL = "District,,\n,Counts,\n,cases,clinics\n,2021,2021\n"
PERIODS = [
    *("2021,2021", "1999,2003", "2020/2021,2020/21", "2019-2021,2019–2021", "2021*,2021**"),
    *("2021 Q1,Q2 2021", "March 2021,2021 (p)", "2021,", ",2021", "(2021),(2021)"),
]
HEADINGS = [
    *(f"{HEADER},{periods}\n" for periods in PERIODS),
    TALL,
    "Table 4.2\n\n" + TALL,
    TALL.replace("\n", "\n,,\n"),
    TALL.replace("2021,2021", "2020,2021"),
    TALL + "(1),(2),(3)\n",
    "District,Health,\n,cases,clinics\n,2021,2021\n",
    "District,Health,Health\n,cases,clinics\n",
    "District,,\n,Counts,\n,cases,clinics\n",
    "District,2021,\n,cases,clinics\n",
    ",cases,clinics\nDistrict,2021,2021\n",
    HEADER + "Year,2021,2021\n",
    HEADER + "2021,2021,2021\n",
    HEADER + ",2021.0,2021.0\n",
    HEADER + "District,2021,2021\n",
    HEADER + "(1),(2),(3)\n",
    HEADER + "[1],[4],[5]\n",
    HEADER + "1,2,3\n",
    HEADER + "-1,-2,-3\n",
    HEADER + ",2021,2021\n(1),(2),(3)\n",
    HEADER + ",(persons),(units)\n",
    HEADER + ",2021,2021\n,n,n\n",
]


def assert_confirmed(folder, content, table, notes):
    """The option that the note names gives the same table, in silence."""
    lines = re.search(r"header option.*\((\d+), (\d+)\)", notes).groups()
    assert save_and_read(folder, content, header=tuple(map(int, lines))).equals(table)


@both_formats
@pytest.mark.parametrize("heading", HEADINGS)
def test_a_heading_of_several_rows(tmp_path, heading, save):
    table, notes = read_with_notes(tmp_path, save(heading + BODY))
    assert_districts(table)
    assert_confirmed(tmp_path, save(heading + BODY), table, notes)


@pytest.mark.parametrize(
    ("heading", "options"), [(HEADER + ",2021,2021\n", {}), (TALL, {}), (TALL, {"header": 3})]
)
def test_years_do_not_enter_the_fit(tmp_path, heading, options):
    table, _ = read_with_notes(tmp_path, heading + BODY, **options)
    assert_districts(table)
    fit = bc.Model("cases ~ log(clinics)", table, "poisson").fit_mle()
    assert fit.params.iloc[1] == pytest.approx(SLOPE, abs=1e-6)


BY_YEAR = "District cases_2020 cases_2021 clinics_2020 clinics_2021"


@both_formats
@pytest.mark.parametrize(
    ("heading", "names"),
    [
        ("District,cases,,clinics,\n,2020,2021,2020,2021\n", BY_YEAR),
        ("District,cases,cases,clinics,clinics\n,2020,2021,2020,2021\n", BY_YEAR),
        (",cases,,clinics,\nDistrict,2020,2021,2020,2021\n", BY_YEAR),
        (",cases,cases,clinics,clinics\nDistrict,2020,2021,2020,2021\n", BY_YEAR),
        ("District,,,,\n,Health,,,\n,cases,,clinics,\n,2020,2021,2020,2021\n", BY_YEAR),
        ("District,cases,,clinics,\n,2020,2021,2020,2021\n(1),(2),(3),(4),(5)\n", BY_YEAR),
        ("District,cases,,,\n,2018,2019,2020,2021\n", "District 2018 2019 2020 2021"),
        ("District,a,,,b\n,2018,2019,2020,2021\n", "District a_2018 a_2019 a_2020 b_2021"),
        ("District,2020,,2021,\n,m,f,m,f\n", "District m_2020 f_2020 m_2021 f_2021"),
        ("District,a,,b,\n,m,f,m,f\n,2021,2021,2021,2021\n", "District a_m a_f b_m b_f"),
        ("Disease,a,a,b,b\nDistrict,m,f,m,f\n", "District a_m a_f b_m b_f"),
        ("District,a,,b,c\n,m,f,,\n", "District m f b c"),
        ("District,a,b,c,d\nKecamatan,e,f,g,h\n(1),(2),(3),(4),(5)\n", "Kecamatan a_e b_f c_g d_h"),
    ],
)
def test_group_names_tell_columns_apart(tmp_path, heading, names, save):
    body = "A,3,1987,10,11\nB,5,6,14,15\nC,4,2,22,20\n"
    table, notes = read_with_notes(tmp_path, save(heading + body))
    assert_confirmed(tmp_path, save(heading + body), table, notes)
    assert list(table) == names.split()
    assert table.iloc[:, 2].tolist() == [1987, 6, 2]


def test_columns_of_dashes_under_group_names(tmp_path):
    text = (
        "3 Provinces,,,,\n,Share of poor people,,,\n,Town,,Village,\n,2023,,2023,\n"
        ",March,Year,March,Year\nA,9.79,-,16.92,-\nB,8.23,-,8.03,-\nC,6.73,-,6.65,-\n"
    )
    table, _ = read_with_notes(tmp_path, text)
    assert list(table) == [
        "3 Provinces",
        "Town_March",
        "Town_Year",
        "Village_March",
        "Village_Year",
    ]


def test_years_over_counts_that_look_like_years_are_reported(tmp_path):
    text = HEADER + ",2021,2021\nA,1950,2010\nB,2005,1814\nC,1888,1922\n"
    assert "may give the years of the heading" in read_with_notes(tmp_path, text)[1]


def test_merged_cells_in_a_heading(tmp_path):
    rows = [["No", "District", "cases", None, "all"], [None, None, 2020, 2021], [1, "A", 3, 4, 7]]
    raw = sheets([*rows, [2, "B", 5, 1, 6]], merge=["A1:A2", "B1:B2", "C1:D1", "E1:E2"])
    table, _ = read_with_notes(tmp_path, raw)
    assert list(table) == ["No", "District", "2020", "2021", "all"]
    assert table["2021"].tolist() == [4, 1]


def test_group_names_over_the_middle_of_their_columns_are_refused(tmp_path):
    text = "District,,a,,,b,\n,2019,2020,2021,2019,2020,2021\nA,1,2,3,4,5,6\nB,2,2,2,2,2,2\n"
    with pytest.raises(bc.InputError, match="which group '2019' in column 2"):
        save_and_read(tmp_path, text)


@both_formats
@pytest.mark.parametrize(
    "text",
    [
        HEADER + "Big,2021,12\n" + BODY,
        HEADER + ",2021,12\n" + BODY,
        HEADER + "A,2021,1999\nB,1500,2300\nC,2600,1800\nD,900,3000\n",
        HEADER + BODY + "Big,2021,2021\n",
        "District,year\n,2019\nB,2020\nC,2021\n",
        "District,from,to\n,2019,2020\nB,2020,2021\nC,2001,2021\n",
        "x,n\n,2021\n3,15\n4,12\n",
        "a,b,c\n1,2,3\n4,1,9\n2,2,2\n",
        "id,sex,n\n1,f,\n2,m,4\n3,f,5\n",
        "month,n\nMarch 2021,\nApril 2021,4\nMay 2021,5\n",
        HEADER + "North,,\n" + BODY,
        HEADER + BODY + "Gap,,\n",
        HEADER + BODY + "Legend,4,12\n",
        "id,sex,n\n1,f,3\n2,m,4\n3,f,\n",
        "age,sex,n\n<5,f,3\n5-9,m,4\n10+,f,\n",
        "word,meaning\ncat,a small animal\nnote,a short letter\n",
    ],
)
def test_ordinary_rows_are_kept_in_silence(tmp_path, text, save):
    table, notes = read_with_notes(tmp_path, save(text))
    assert list(table) == text.split("\n")[0].split(",")
    assert (len(table), notes) == (text.count("\n") - 1, "")


def test_the_header_option_settles_a_doubtful_row_of_years(tmp_path):
    text = HEADER + "Vuosi,2021,2021\n" + BODY
    table, notes = read_with_notes(tmp_path, text)
    assert len(table) == 7
    assert "line 2" in notes and "(1, 2)" in notes and "(1, 1)" in notes
    assert_districts(save_and_read(tmp_path, text, header=(1, 2)))
    assert len(save_and_read(tmp_path, text, header=(1, 1))) == 7
    assert len(save_and_read(tmp_path, HEADER + ",2021,2021\n" + BODY, header=(1, 1))) == 7


@both_formats
@pytest.mark.parametrize(
    "footer",
    [
        "-,nil,\n...,not available,\n",
        "\nKeterangan,,\n-,,\n",
        "Legend:,,\ncases,new cases,\nclinics,clinics open,\n",
        "cases,new cases,\nclinics,open,\n",
        "\nX1,density,\nX2,housing,\n",
        "X1,:,density\n",
        "X1 = density,,\nX2 = housing,,\n",
        "- nil,,\n",
        "1) Preliminary,,\n",
        "(a),Revised,\n",
        "*,provisional,\n",
        "p,provisional,\ne,estimated,\n",
        "X1,Population density,\n",
        "\nSpecial value\n:,not available\n\nAvailable flags:\np,provisional\n",
        "Key:,,\n0,less than half,\n",
        "Figures for the last year are provisional,,\n",
        "Source:,Ministry of Health,2021 edition\n",
        "\nFigures are provisional, rounded, and may change, or not\n",
        '"---"\n' + '"Query Parameters: all"\n' * 70,
    ],
)
def test_a_legend_is_left_out(tmp_path, footer, save):
    table, notes = read_with_notes(tmp_path, save("Cases\n\n" + HEADER + BODY + footer))
    assert_districts(table)
    assert notes.startswith("Left out")


def test_an_export_with_a_column_of_notes_and_a_rule(tmp_path):
    text = (
        '"Notes"\t"County"\t"County Code"\tDeaths\tCrude Rate\r\n'
        '\t"Aral County, AL"\t"01001"\t120\t20.5\r\n\t"Bay County, AL"\t"01003"\t12\tUnreliable\r\n'
        '\t"Cole County, AL"\t"01005"\t40\t9.1\r\n"Total"\t\t\t172\t14.0\r\n"---"\r\n'
        '"Dataset: Deaths, 1999-2020"\r\n"---"\r\nCaveats:\r\n"1. Rates are, at times,"\r\n'
        '"2020"\r\n"unreliable."\r\n'
    )
    table, notes = read_with_notes(tmp_path, text)
    assert table["Deaths"].tolist() == [120, 12, 40]
    np.testing.assert_array_equal(table["Crude Rate"], [20.5, np.nan, 9.1])
    assert "line 5" in notes and "'---'" in notes


@pytest.mark.parametrize(
    ("row", "risk"), [(0, "no earlier cell"), (2, "no earlier cell"), (5, "not cut short")]
)
def test_a_short_row_ends_in_missing_values(tmp_path, row, risk):
    lines = list(LINES)
    lines[row] = lines[row].rpartition(",")[0] + "\n"
    table, notes = read_with_notes(tmp_path, HEADER + "".join(lines))
    assert table["cases"].tolist() == CASES
    np.testing.assert_array_equal(table["clinics"], [*CLINICS[:row], np.nan, *CLINICS[row + 1 :]])
    assert f"line {row + 2}" in notes and risk in notes


@both_formats
@pytest.mark.parametrize("dash", ["-", "--", "–", "—", "−", "‐", "‒", "―", "－"])
def test_dashes(tmp_path, dash, save):
    text = "area,y,none,sign\nA,-,-,-\nB,5,-,up\nC,-,-,up\nD,9,-,-\nE,-,-,up\nF,4,-,up\n"
    content = save(text.replace("-", dash))
    table, notes = read_with_notes(tmp_path, content)
    assert table["y"].isna().sum() == 3
    assert 'dash="zero"' in notes
    table = save_and_read(tmp_path, content, dash="zero")
    assert table["y"].tolist() == [0, 5, 0, 9, 0, 4]
    assert table["none"].tolist() == [0] * 6
    assert table["sign"][0] == dash


def test_dashes_as_zeros_give_the_mean_of_all_rows(tmp_path):
    table = save_and_read(tmp_path, "y\n-\n5\n-\n9\n-\n4\n", dash="zero")
    fit = bc.Model("y ~ 1", table, "poisson").fit_mle()
    assert fit.params.iloc[0] == pytest.approx(1.098612, abs=1e-6)


def test_other_marks_stay_missing_beside_dashes(tmp_path):
    table, notes = read_with_notes(tmp_path, "x,y\na,-\nb,...\nc,-2\nd,:\ne,[c]\n", dash="zero")
    np.testing.assert_array_equal(table["y"], [0, np.nan, -2, np.nan, np.nan])
    assert "'...'" in notes and "dash" not in notes


GROUPED = [412, 655, 870, 1.204, 2.318, 9.057]


@pytest.mark.parametrize(
    "content",
    [
        sheets([["id", "n"], *(["a", value] for value in GROUPED)]),
        "id,n\n" + "".join(f"a,{value}\n" for value in GROUPED),
    ],
    ids=["xlsx", "csv"],
)
def test_points_that_may_mark_thousands(tmp_path, content):
    table, notes = read_with_notes(tmp_path, content)
    assert table["n"].tolist() == GROUPED
    assert "points may mark thousands" in notes and 'decimal=","' in notes
    assert save_and_read(tmp_path, content, decimal=".")["n"].tolist() == GROUPED
    table, _ = read_with_notes(tmp_path, content, decimal=",")
    assert table["n"].tolist() == [412, 655, 870, 1204, 2318, 9057]


@pytest.mark.parametrize(
    "values", [[6.028, 5.711, 7], [412, 655.5, 870.25], [412, 0.125, 1.204], [412, 1.2041, 2.318]]
)
def test_ordinary_decimals_are_not_thousands(tmp_path, values):
    raw = sheets([["x"], *([value] for value in values)])
    assert save_and_read(tmp_path, raw)["x"].tolist() == values
    assert save_and_read(tmp_path, raw, decimal=",")["x"].tolist() == values


def test_notes_travel_with_the_table_even_if_warnings_are_off(tmp_path):
    content = (HEADER + ",2021,2021\nPlzeň,-,3\n" + BODY + "Source: us\n").encode("cp1250")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        filters = list(warnings.filters)
        notes = save_and_read(tmp_path, content).attrs["bayescount_notes"]
        assert warnings.filters == filters
    assert [note[:8] for note in notes] == ["The file", "The head", "Left out", "Column '"]


def test_the_docstring_example():
    outcome = doctest.testmod(table_module)
    assert outcome.attempted > 0 == outcome.failed


@pytest.mark.parametrize("flags", ["p", "none in their columns", "no columns"])
@pytest.mark.parametrize("codes", [False, True])
def test_a_eurostat_workbook(tmp_path, flags, codes):
    table = [
        ["TIME", "2012", None, "2013", None],
        ["GEO (Labels)"],
        ["Belgium", 109034, None, 109334, "p"],
        ["Bulgaria", 109281, "b", 104345, None],
        ["Czechia", 108189, "e", 109160, "p"],
    ]
    if flags != "p":
        table = [[None if cell in ("p", "b", "e") else cell for cell in row] for row in table]
    if flags == "no columns":
        table = [row[:1] + row[1::2] for row in table]
    if codes:
        stub = ["TIME", "GEO (Codes)", "BE", "BG", "CZ"]
        table = [[code, *row] for code, row in zip(stub, table, strict=True)]
    titles = [["Data extracted on 1 May"], ["Dataset:", "Deaths"], ["Last updated:", "2 April"], []]
    content = sheets([*titles, *table, [], ["Special value"], [":", "not available"]])
    found, notes = read_with_notes(tmp_path, content)
    assert found["2013"].tolist() == [109334, 104345, 109160]
    assert "(5, 6)" in notes
    assert found.equals(read_with_notes(tmp_path, content, header=(5, 6))[0])


def test_each_kind_of_warning_is_given_once(tmp_path):
    cells = [
        ["", "1", ":", "3", "4"],
        ["a{}", "5%", "7%", "1%", "2%"],
        ["b{}", "1", "85+", "2", "7"],
    ]
    columns = [
        ["area", *"ABCD"],
        *([c.format(n) for c in each] for n in range(40) for each in cells),
    ]
    text = "".join(",".join(row) + "\n" for row in zip(*columns, strict=True))
    notes = read_with_notes(tmp_path, text, header=(1, 1), totals="keep")[1].split("\n")
    assert len(notes) == 4
    assert all("40 columns" in note and len(note) < 600 for note in notes)


@pytest.mark.parametrize("dash", ["missing", "zero"])
def test_a_row_of_dashes_for_units_is_no_observation(tmp_path, dash):
    table, notes = read_with_notes(tmp_path, HEADER + ",-,-\n" + BODY, dash=dash)
    assert_districts(table)
    assert "(1, 2)" in notes
