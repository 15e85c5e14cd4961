"""Columns of codes and labels: kept as text, and filled down their blocks."""

import io

import numpy as np
import pandas as pd
import pytest
from reading_cases import as_csv, as_xlsx, read_with_notes, save_and_read, sheets

import bayescount as bc


def as_parquet(table):
    pytest.importorskip("pyarrow")
    return table.to_parquet()


def as_stata(table):
    table.to_stata(saved := io.BytesIO(), write_index=False)
    return saved.getvalue()


def values(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.mark.parametrize("text", ["code", ["code"], ("code", "code")])
def test_text_keeps_a_column_as_it_is_written(tmp_path, text):
    content = "code;y\n007;1,5\n1.10;2,5\n;7\n1.1;3\nNA;9\n"
    table = save_and_read(tmp_path, content, text=text)
    assert values(table["code"]) == ["007", "1.10", None, "1.1", "NA"]
    assert table["y"].tolist() == [1.5, 2.5, 7, 3, 9]


def test_text_in_a_workbook(tmp_path):
    content = sheets([["code", "y"], [7, 1], ["007", 2], [1.5, 9]])
    assert save_and_read(tmp_path, content, text="code")["code"].tolist() == ["7", "007", "1.5"]


@pytest.mark.parametrize("save", [as_parquet, as_stata])
def test_text_and_fill_down_where_types_are_stored(tmp_path, save):
    stored = pd.DataFrame(
        {
            "code": [7, np.nan, 1.5],
            "word": ["1.0", "", "b"],
            "kind": pd.Categorical(["u", "v", "u"]),
            "day": pd.to_datetime(["2021-03-02", None, "2021-03-04"]),
            "block": ["a", "", "b"],
        }
    )
    table = save_and_read(tmp_path, save(stored), text=list(stored)[:4], fill_down="block")
    assert {name: values(column) for name, column in table.items()} == {
        "code": ["7", None, "1.5"],
        "word": ["1.0", None, "b"],
        "kind": ["u", "v", "u"],
        "day": ["2021-03-02", None, "2021-03-04"],
        "block": ["a", "a", "b"],
    }
    with pytest.raises(bc.InputError, match="Did you mean 'code'"):
        save_and_read(tmp_path, save(stored), text="Code")


@pytest.mark.parametrize("option", ["text", "fill_down"])
def test_options_must_name_columns(tmp_path, option):
    with pytest.raises(bc.InputError, match=f"Unknown {option} column 'cod'. Did you mean 'code'"):
        save_and_read(tmp_path, "code,y\na,1\n", **{option: ["y", "cod"]})
    with pytest.raises(bc.InputError, match=f"{option} must be a column's name"):
        save_and_read(tmp_path, "code,y\na,1\n", **{option: True})


def one_column(cells):
    return "x,y\n" + "".join(f"{cell},{(7 * row) % 5}\n" for row, cell in enumerate(cells))


@pytest.mark.parametrize(
    "cells",
    [
        [*range(85), "85+"],
        ["<1975", *range(1975, 2000)],
        [1, "2A", "2B", 3, 7, 11, 13],
        ["Under 1", *range(1, 90), "90 and over"],
        [0, 1, 2, 3, 4, "5-9", "10–14"],
        [*range(1, 23), "X"],
        ["unknown", *range(15, 50)] * 2,
        [*range(2010, 2020), "2020*"],
    ],
)
@pytest.mark.parametrize("save", [as_csv, as_xlsx])
def test_labels_among_numbers_make_a_text_column(tmp_path, cells, save):
    table, notes = read_with_notes(tmp_path, save(one_column(cells)))
    assert table["x"].tolist() == list(map(str, cells))
    assert notes.count("\n") == 0 and "whole column is text" in notes
    assert save_and_read(tmp_path, save(one_column(cells)), text="x").equals(table)


def test_such_a_column_is_categories_only_when_asked(tmp_path):
    table, _ = read_with_notes(tmp_path, one_column([*range(20), "20+"] * 4))
    for formula, options in [
        ("x ~ 1", {}),
        ("y ~ x", {}),
        ("y ~ log(x)", {}),
        ("y ~ 1", {"exposure": "x"}),
    ]:
        with pytest.raises(bc.InputError, match=r"'x' has '20\+'"):
            bc.Model(formula, table, "poisson", **options)
    assert bc.Model("y ~ C(x)", table, "poisson").nobs == 84


@pytest.mark.parametrize("cells", [[3, 17, "1O", 8, 41], [*range(9), "l0"], [3, 17, "many", 8]])
def test_a_typo_is_refused_and_the_text_option_is_named(tmp_path, cells):
    with pytest.raises(bc.InputError, match=r"is not a number.*text option"):
        save_and_read(tmp_path, one_column(cells))


@pytest.mark.parametrize("codes", [["1.1", "1.2", "1.10"], ["1", "01", "2"]])
@pytest.mark.parametrize("sep", [",", ";", "\t", " ", None])
def test_codes_that_the_file_marks_as_text_stay_text(tmp_path, codes, sep):
    rows = [["code", "y"], *zip(codes, [3, 5, 4], strict=True)]
    quoted = "".join(f'"{code}"{sep}{y}\n' for code, y in rows).replace("y", '"y"')
    table = save_and_read(tmp_path, quoted if sep else sheets(rows))
    assert table.to_dict("list") == {"code": codes, "y": [3, 5, 4]}


def test_quotation_marks_that_say_nothing(tmp_path):
    assert save_and_read(tmp_path, '"x","y"\n"01","2.50"\n"02","2.5"\n"03","2.05"\n').to_dict(
        "list"
    ) == {"x": [1, 2, 3], "y": [2.5, 2.5, 2.05]}
    assert save_and_read(tmp_path, 'month,y\n"01",1\n"02",2\n')["month"].tolist() == [1, 2]
    assert save_and_read(tmp_path, 'x,y\n"1.5",1\n"1.25",2\n')["x"].tolist() == [1.5, 1.25]
    assert save_and_read(tmp_path, 'x,y\n"1,1",1\n"1,10",2\n')["x"].tolist() == [1.1, 1.1]


def test_codes_that_would_become_one_number_are_reported(tmp_path):
    table, notes = read_with_notes(tmp_path, '"x","y"\n"1.1","3"\n"1.10","5"\n')
    assert table.to_dict("list") == {"x": ["1.1", "1.10"], "y": [3, 5]}
    assert "read as text" in notes
    table, notes = read_with_notes(tmp_path, "x,y\n1.1,3\n1.10,5\n")
    assert table["x"].tolist() == [1.1, 1.1]
    assert "'1.1' and '1.10'" in notes and "text option" in notes


BLOCKS = """Region,Year,Sex,Births
Bay of Plenty Region,2019,Male,301
,,Female,288
,2020,Male,295
,,Female,270
Otago,2019,Male,411
,,Female,380
,2020,Male,397
,,Female,365
"""


@pytest.mark.parametrize("save", [as_csv, as_xlsx])
@pytest.mark.parametrize(
    "footer",
    ["", "Table information:,,,\nUnits:,,,\n", "Published by Stats NZ,,,\n17 May 2021,,,\n"],
)
def test_labels_in_the_first_row_of_their_block(tmp_path, footer, save):
    table, notes = read_with_notes(tmp_path, save(BLOCKS + footer))
    assert table["Region"].isna().sum() == 6 and len(table) == 8
    assert "fill_down=['Region', 'Year']" in notes
    table, notes = read_with_notes(tmp_path, save(BLOCKS + footer), fill_down=["Year", "Region"])
    assert table["Region"].tolist() == ["Bay of Plenty Region"] * 4 + ["Otago"] * 4
    assert table["Year"].tolist() == [2019, 2019, 2020, 2020] * 2
    assert "fill_down" not in notes and ("Left out" in notes) == bool(footer)


def test_a_label_is_not_filled_into_the_next_block(tmp_path):
    content = "a,b,y\nN,u,1\n,,5\nS,,2\n,v,9\n"
    for saved in (content, as_parquet(pd.read_csv(io.StringIO(content)))):
        table = save_and_read(tmp_path, saved, fill_down=["a", "b"])
        assert values(table["b"]) == ["u", "u", None, "v"]


def test_missing_values_are_not_blocks(tmp_path):
    for content in ("dose,y\n1.5,3\n,4\n,9\n2.5,1\n,1\n", "y,note\n3,late\n4,\n9,\n1,ill\n1,\n"):
        assert not save_and_read(tmp_path, content).attrs
