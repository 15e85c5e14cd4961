"""Columns of codes and labels: kept as text, and filled down their blocks."""

import io

import numpy as np
import pandas as pd
import pytest
from reading_cases import save_and_read, sheets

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
