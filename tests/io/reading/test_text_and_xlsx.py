"""`read_table` on files as people save them. Expected values are typed out, never read back."""

import datetime
import functools
import gzip
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from reading_cases import edited, save_and_read, sheets

from bayescount import DataWarning, InputError, read_table
from bayescount.io.reading import sizes

CLEAN = pd.DataFrame(
    {
        "région": ["Panggul", "Müller", "NA", "None"],
        "cases": [1, 0, 12, 1250],
        "age": [6.028, 6.318, 5.711, 7.125],
        "insured": [51.23, -0.5, 1031.25, 40.0],
    }
)
ROWS = [list(CLEAN), *CLEAN.to_numpy().tolist()]
POINTS = (
    "région,cases,age,insured\nPanggul,1,6.028,51.23\nMüller,0,6.318,-0.5\n"
    "NA,12,5.711,1031.25\nNone,1250,7.125,40\n"
)
COMMAS = POINTS.replace(",", ";").replace(".", ",")
SHEET = "xl/worksheets/sheet1.xml"
SHARED_CELL = b't="s"><v>0</v></c>'
LONG = b"a" * 5000
TWELVE = b"<v>12</v>"


@pytest.fixture
def read(tmp_path):
    return functools.partial(save_and_read, tmp_path)


def workbook(rows=ROWS, **options):
    return sheets(rows, **options)


def without_addresses(raw):
    return edited(raw, SHEET, lambda xml: re.sub(rb' r="\w+"', b"", xml))


def assert_clean(table):
    pd.testing.assert_frame_equal(table, CLEAN, check_exact=True)


ORDINARY = {
    "plain": POINTS,
    "tabs": POINTS.replace(",", "\t"),
    "pipes": POINTS.replace(",", "|"),
    "decimal commas": COMMAS,
    "tabs and decimal commas": COMMAS.replace(";", "\t"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', COMMAS).replace(";", ","),
    "points group thousands": COMMAS.replace("1250", "1.250").replace("1031", "1.031"),
    "spaces group thousands": COMMAS.replace("1250", "1\u202f250").replace("1031", "1 031"),
    "commas group thousands": POINTS.replace("1250", '"1,250"').replace("1031.25", '"1,031.25"'),
    "apostrophes group thousands": POINTS.replace("1250", "1’250"),
    "sep line": "sep=;\r\n" + COMMAS,
    "typographic": POINTS.replace("-", "−").replace("51.23", "５１．２３"),
    "exponents": COMMAS.replace("51,23", "5,123E+01").replace(";12;", ";12,0;"),
    "title": "Cases in East Java\n\n" + POINTS,
    "padded title": "Kasus, 2012;;;\nTabel 1, lanjutan;;;\n;;;\n" + COMMAS,
    "export details": "Exported,2024-01-31\nRows,4\n\n" + POINTS,
    "empty rows": POINTS.replace("\n", "\n\n , ,,\n   \n"),
    "empty columns": "".join(f";{line};;\n" for line in COMMAS.splitlines()),
    "padding": POINTS.replace(",", " \xa0, ").replace("cases", '"cases\u200b"'),
    "decomposed accents": unicodedata.normalize("NFD", POINTS),
    "windows line ends": POINTS.replace("\n", "\r\n") + "\x1a",
    "old mac line ends": POINTS.replace("\n", "\r").rstrip(),
    "nul padding": POINTS.replace("Panggul", "Panggul\0\0"),
    **{
        encoding: COMMAS.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "xlsx": workbook(),
    "xlsx with a title": workbook([["Cases"], [], *([None, *row] for row in ROWS)], Empty=[]),
    "xlsx of text": workbook([line.split(";") for line in COMMAS.splitlines()]),
    "xlsx with some text": workbook(cells={"D2": " 51,23", "B5": "1.250"}),
    "xlsx without addresses": without_addresses(workbook()),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_files_give_the_clean_table(read, name):
    assert_clean(read(ORDINARY[name]))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x,y\n1.250,1\n6.028,2\n", {"x": [1.25, 6.028], "y": [1, 2]}),
        ('x,y\n1.250,"6,028"\n', {"x": [1.25], "y": [6028]}),
        ("x;y\n6,028;0,728\n", {"x": [6.028], "y": [0.728]}),
        ("x;y\n1.250;1.234.567\n", {"x": [1250], "y": [1234567]}),
        ("x\n1.250\n6.028\n", {"x": [1.25, 6.028]}),
        ("x\n1,5\n2,25\n", {"x": [1.5, 2.25]}),
        ('x\n1,5\n""\n2,25\n', {"x": [1.5, 2.25]}),
        ("x,y\nKep.\xa0Selayar,1\n", {"x": ["Kep. Selayar"], "y": [1]}),
        ("mass, kg;n\n1,5;2\n2,5;3\n", {"mass, kg": [1.5, 2.5], "n": [2, 3]}),
        ("id,tags\na,1|2\nb,3|4\n", {"id": ["a", "b"], "tags": ["1|2", "3|4"]}),
        ('"a\n b",lambda\n"x\ny, z",1\n', {"a b": ["x\ny, z"], "lambda": [1]}),
        ("area,2019,2020\nA,1,2\n", {"area": ["A"], "2019": [1], "2020": [2]}),
        ("x,y\n-,1\nn/a,2\nb,3\n", {"x": ["-", "n/a", "b"], "y": [1, 2, 3]}),
        ("x,y,z\n1,,a\n,,\n,,b\n2,,\n", {"x": [1, None, 2], "y": np.nan, "z": ["a", "b", None]}),
        ("x,y\na,1\nb,\n", {"x": ["a", "b"], "y": [1, None]}),
        ("x,y\n9007199254740993,inf\n1,2\n", {"x": [2**53 + 1, 1], "y": [np.inf, 2]}),
        ("day;y\n01.02.2024;1,5\n", {"day": ["01.02.2024"], "y": [1.5]}),
        ("x,y\ngood,1\npoor,8\naverage,2\n", {"x": ["good", "poor", "average"], "y": [1, 8, 2]}),
    ],
)
def test_values_and_types(read, text, expected):
    pd.testing.assert_frame_equal(read(text), pd.DataFrame(expected), check_exact=True)


def test_floats_keep_every_digit(read):
    values = np.random.default_rng(1).normal(size=200) * np.logspace(-30, 30, 200)
    text = "x\n" + "\n".join(map(repr, values.tolist()))
    assert read(text)["x"].tolist() == values.tolist()


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        ("n;x\n1;1.250\n", 1.25, 1250),
        ("n\tx\n1\t6,028\n", 6028, 6.028),
        ('n,x\n1,"6,028"\n', 6028, 6.028),
        (workbook([["n", "x"], [1.5, "1.250"]]), 1.25, 1250),
    ],
    ids=["semicolons", "tabs", "quoted", "xlsx"],
)
def test_an_ambiguous_mark_needs_the_option(read, content, point, comma):
    with pytest.raises(InputError, match=r"'\d[.,]\d+' in column 'x', \w+ 2.*decimal option"):
        read(content)
    assert read(content, decimal=".")["x"].tolist() == [point]
    assert read(content, decimal=",")["x"].tolist() == [comma]


def test_the_last_line_of_a_long_file_can_decide_the_mark(read):
    assert read("n;x\n" + "1;6,028\n" * 5000 + "2;51,23\n")["x"][0] == 6.028


def test_codes_with_points_beside_decimal_commas(read):
    text = "code;x\n35.03;1,5\n35.10;2,5\n"
    with pytest.raises(InputError, match=r"'35.03'.*'1,5'.*decimal option"):
        read(text)
    with pytest.warns(DataWarning, match="'code'.*whole column is text"):
        assert read(text, decimal=",").to_numpy().tolist() == [["35.03", 1.5], ["35.10", 2.5]]


@pytest.mark.parametrize("mark", ["-", "–", "n/a", "N/A", "NA", "NaN", ".", "#DIV/0!", "#N/A"])
@pytest.mark.parametrize("save", [lambda rows: "\n".join(map(",".join, rows)), workbook])
def test_marks_in_a_numeric_column_are_reported_as_missing(read, mark, save):
    with pytest.warns(DataWarning, match=rf"'y': '{re.escape(mark)}'.*missing.* 3\)"):
        table = read(save([["x", "y"], ["a", "1"], ["b", mark], ["c", "3"]]))
    np.testing.assert_array_equal(table["y"], [1, np.nan, 3])


def test_an_error_cell_is_missing_in_a_text_column_too(read):
    with pytest.warns(DataWarning, match="'région': '#REF!'.*row 3"):
        table = read(without_addresses(workbook(cells={"A3": "#REF!"})))
    assert table["région"].isna().tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    ("cells", "message", "expected"),
    [
        (["0", "1", "2", "3+"] * 4, r"'3\+'.*line 5.*is text", None),
        (["4", "6", "8"] * 10 + ["rotary"], "'rotary'.*line 32.*is text", None),
        (["Tugu"] * 3 + ["TUGU."], r"both 'Tugu' and 'TUGU.' \(line 5\)", None),
        ([f"{mass} kg" for mass in range(50, 70)], "'50 kg'.*is text", None),
        (["12,5%", "7 %"], "'%' was dropped", [12.5, 7]),
        (["Rp 1.250.000", "Rp2.500"], "'Rp' was dropped", [1250000, 2500]),
        (["1" + "0" * 20, "1"], "rounded", [1e20, 1]),
    ],
)
def test_columns_that_are_not_plain_numbers_are_reported(read, cells, message, expected):
    with pytest.warns(DataWarning, match=message):
        table = read("n;x\n" + "".join(f"1;{cell}\n" for cell in cells))
    assert table["x"].tolist() == (expected or cells)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (POINTS + "Total,1263,,\n", r"Left out.*line 6 \('Total, 1263'\)"),
        (COMMAS + "Jumlah;1.263;;\nRata-rata;315,75;;\n\nSumber: BPS\n", "line 6.*line 7.*line 9"),
        (POINTS + "Source: BPS, 2012\n", "Left out.*line 6"),
        (POINTS + "\nprovisional figures,,,\n", "Left out.*line 7"),
        (workbook([*ROWS, ["TOTAL", 1263]]), "Left out.*row 6"),
        (",Outcome,Predictors,\n" + POINTS, "header was taken from line 2.*Outcome"),
        (POINTS.replace("51.23", "51.23,"), "line 2.*shifted"),
    ],
    ids=range(7),
)
def test_what_is_left_out_is_reported(read, content, message):
    with pytest.warns(DataWarning, match=message):
        assert_clean(read(content))


@pytest.mark.parametrize(
    ("text", "message", "rows"),
    [
        (POINTS + "East Java,1263,25.182,1\nx,1,1,1\nSubtotal,5,5,5\nx,1,1,1\n", "line 8", 8),
        ("x,y\n" + "a,2\n" * 10 + "East Java,20\n", "line 12.*sums the rows above", 11),
        ('x,y\na,1\n",b\n",3\n', "join lines 3 to 4", 2),
        (",x,y\n0,1,2\n1,3,4\n", "Column 1 .* 'column_1'", 2),
    ],
)
def test_what_is_kept_in_doubt_is_reported(read, text, message, rows):
    with pytest.warns(DataWarning) as caught:
        assert len(read(text)) == rows
    assert any(re.search(message, str(warning.message)) for warning in caught)


def test_code_pages(read):
    with pytest.warns(DataWarning, match="cp1252.*'Plzeò'.*encoding option"):
        read("x,y\nPlzeň,1\n".encode("cp1250"))
    for label, encoding in [("Plzeň", "cp1250"), ("Уфа", "cp1251"), ("東京", "cp932")]:
        assert read(f"x,y\n{label},1\n".encode(encoding), encoding=encoding)["x"][0] == label
    labels = [
        "Новосибирская область",
        "Краснодарский край",
        "Республика Татарстан",
        "Ненецкий автономный округ",
    ]
    with pytest.warns(DataWarning, match="cp1251"):
        assert read("\n".join(["x", *labels]).encode("cp1251"))["x"].tolist() == labels


def test_options(read):
    assert_clean(read("a;b;c;d\n\n" + COMMAS, header=3))
    assert_clean(read("a,b\n" * 300 + COMMAS, header=301))
    assert_clean(read("sep=;\n" + COMMAS, header=2))
    assert_clean(read(workbook([list("abcd"), [], *ROWS]), header=3))
    assert_clean(read(POINTS.replace(",", "   "), sep=" "))
    assert_clean(read(POINTS.replace(",", "\t"), sep="tab"))
    assert list(read("1,2\n3,4\n", header=1)) == ["1", "2"]


def test_sheets(read):
    raw = workbook([["Read me"]], Data=ROWS, Empty=[])
    with pytest.raises(InputError, match=r"2 sheets: 'Sheet', 'Data'.*sheet option"):
        read(raw)
    for sheet in ("Data", 2, "2"):
        assert_clean(read(raw, sheet=sheet))
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        read(raw, sheet="data")
    with pytest.raises(InputError, match="'Empty' is empty"):
        read(raw, sheet="Empty")


def test_dates_and_merged_cells_in_a_sheet(read):
    rows = [["area", "day", "n"], ["A", datetime.date(2024, 2, 1), 5], [None, True, None]]
    with pytest.warns(DataWarning, match="C2 are merged"):
        table = read(workbook(rows, merge=["A2:A3", "C2:C3"]))
    expected = {"area": ["A", "A"], "day": ["2024-02-01", "TRUE"], "n": [5, None]}
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected))


REFUSED = {
    "empty": ("", "is empty"),
    "blank": (" \n,,\n", "is empty"),
    "header only": ("x,y\n", "no rows of data"),
    "no header": ("a,1,2\nb,3,4\n", "line 1.*looks like data.*header option to 1"),
    "title but no header": ("Cases\na,1,2\nb,3,4\n", "line 2.*looks like data"),
    "no header above a gap": ("a,-\nb,1\n", "line 1.*looks like data"),
    "repeated name": ("x,y, x\n1,2,3\n", "line 1 repeats 'x'"),
    "row with another separator": ("x,y,z\n1,2,3\n4;5;6\n6,7,8\n", "has 3 fields.*line 3.*has 1"),
    "long row": ("x,y\n1,2\n3,4,5\n6,7\n", "has 2 fields.*line 3.*has 3"),
    "unquoted decimal commas": ("x,y\n1,5,2,5\n3,5,4,5\n", "line 2"),
    "open quote": ('x,y\n1,a\n2,"b\n3,c\n', "Line 3.*quotation mark"),
    "open quote at the end": ('x,y\n1,"2', "Line 2.*quotation mark"),
    "two stray quotes": ('x,y\n1,"a\n2,b\n3,"c\n', "Line 2.*quotation mark"),
    "typo": (POINTS.replace("6.318", "6.3l8"), "'6.3l8' in column 'age', line 3"),
    "two headers": ("a,b,c,d\n" + POINTS, "'cases' in column 'b', line 2.*header option to 2"),
    "both marks": ("n;x\n1;1,5\n2;2.5\n", "'2.5'.*line 3.*'1,5'.*line 2"),
    "one comma among points": ('x,y\n6.028,1\n"5,71",2\n', "'6.028'.*'5,71'"),
    "stray byte": (POINTS.encode() + b"\xe9,1,1,1\n", "Line 6 is not valid utf-8"),
    "unclear code page": ("x,y\n東京,1\n".encode("cp932"), "Line 2.*encoding option"),
    "cut utf-16": (POINTS.encode("utf-16")[:-1], "not valid utf-16"),
    "binary": (bytes(range(256)) * 4, "binary"),
    "gzip": (gzip.compress(POINTS.encode()), "binary"),
    "html": ("<html><table></table></html>", "not CSV"),
    "json": ('[\n {"x": 1, "y": 2}\n]', "not CSV"),
    "xls": (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600), "damaged"),
    "empty workbook": (workbook([]), "workbook is empty"),
    "cut workbook": (workbook()[:2000], "damaged"),
    "broken sheet": (edited(workbook(), SHEET, lambda xml: xml[:-300]), "damaged"),
    "broken index": (edited(workbook(), "xl/workbook.xml", lambda xml: xml[:50]), "damaged"),
    "uncalculated formula": (workbook(cells={"B3": "=1+1"}), "B3.*never calculated"),
    "far cell": (workbook(cells={"XFD1048576": 1}), "XFD1048576.*limit is 50,000,000"),
    "far row and far column": (workbook(cells={"XFD1": 1, "A9999": 1}), "XFD9999"),
    "very wide line": ("x,y\n1,2\n" + "1," * 20_000, "limit is 16,384"),
    "very long cell": ("x,y\n1," + "a" * 200_000, "Line 2.*limit"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_cause(read, name):
    content, message = REFUSED[name]
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";;"},
        {"decimal": ";"},
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"encoding": "ascii"},
        {"header": 0},
        {"header": 99},
        {"header": (2, 1)},
        {"header": (1, 2, 3)},
        {"dash": "0"},
        {"totals": True},
        {"sheet": 0},
        {"sheet": "Data"},
    ],
    ids=str,
)
def test_unusable_options_are_named(read, options):
    with pytest.raises(InputError, match=next(iter(options))):
        read(POINTS, **options)


def test_paths_that_are_not_files(tmp_path):
    for path, message in [(tmp_path / "no.csv", "no.csv"), (tmp_path, "folder"), (3, "path")]:
        with pytest.raises(InputError, match=message):
            read_table(path)


@pytest.mark.parametrize(
    ("limit", "value", "content"),
    [
        ("MAX_FILE_BYTES", 50, POINTS),
        ("MAX_ROWS", 3, POINTS),
        ("MAX_CELLS", 10, POINTS),
        ("MAX_CELLS", 10, without_addresses(workbook())),
        ("MAX_UNPACKED_BYTES", 900, workbook()),
    ],
    ids=range(5),
)
def test_limits(read, monkeypatch, limit, value, content):
    monkeypatch.setattr(sizes, limit, value)
    with pytest.raises(InputError, match=f"limit (is|of) {value}"):
        read(content)


def test_a_shared_text_counts_once_for_each_cell(read, monkeypatch):
    raw = workbook([["x"], *[[0]] * 100])
    raw = edited(raw, SHEET, lambda xml: re.sub(rb't="\w+"><(v|is)>.*?</c>', SHARED_CELL, xml))
    raw = edited(raw, "xl/sharedStrings.xml", lambda _: b"<sst><si><t>%s</t></si></sst>" % LONG)
    assert read(raw).shape == (100, 1)
    monkeypatch.setattr(sizes, "MAX_UNPACKED_BYTES", 100_000)
    with pytest.raises(InputError, match="limit is 100,000"):
        read(raw)


def test_formatting_far_from_the_table_is_not_content(read):
    far = b'<row r="1048576"><c r="XFD1048576" s="0"/></row></sheetData>'
    assert_clean(read(edited(workbook(), SHEET, lambda xml: xml.replace(b"</sheetData>", far))))


def test_a_formula_that_refers_to_a_deleted_cell(read):
    raw = workbook(cells={"B4": "#REF!"})
    raw = edited(raw, SHEET, lambda xml: xml.replace(b"<v>#REF!", b"<f>#REF!+1</f><v>#REF!"))
    with pytest.warns(DataWarning, match="'cases': '#REF!'.*row 4"):
        np.testing.assert_array_equal(read(raw)["cases"], [1, 0, np.nan, 1250])


def test_formulas_give_their_saved_results(read):
    raw = workbook(cells={"B4": "=3*4"})
    assert_clean(read(edited(raw, SHEET, lambda xml: re.sub(rb"<v ?/>|<v></v>", TWELVE, xml))))
