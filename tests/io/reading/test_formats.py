"""xls, xlsb, ods, Parquet, Stata and SPSS files. `files/README.md` says who wrote the samples."""

import decimal
import io
import struct
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
from reading_cases import (
    CASES,
    CLINICS,
    DISTRICTS,
    assert_districts,
    edited,
    read_with_notes,
    save_and_read,
)

from bayescount import InputError
from bayescount.io.reading import sizes
from bayescount.io.reading.formats import spss_process

FILES = Path(__file__).parent / "files"
WORKBOOKS = ["office.xls", "office.ods", "office.xlsx"]
SURVEYS = ["survey.dta", "survey_stata10.dta", "survey.sav", "survey.zsav"]
TABLE = pd.DataFrame({"District": DISTRICTS, "cases": CASES, "clinics": CLINICS})


def record(kind, body=b""):
    """A record of an xlsb file, shorter than 128 bytes."""
    number = bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7])
    return number + bytes([len(body)]) + body


def wide(text):
    return struct.pack("<I", len(text)) + text.encode("utf-16-le")


def xlsb(rows):
    """A binary workbook from a mapping of row numbers to cells. None is a division by zero."""
    texts = []
    cells = b""
    for number, row in rows.items():
        cells += record(0, struct.pack("<I", number) + bytes(13))
        for column, value in enumerate(row):
            place = struct.pack("<II", column, 0)
            if isinstance(value, str):
                cells += record(7, place + struct.pack("<I", len(texts)))
                texts.append(record(19, b"\0" + wide(value)))
            elif value is None:
                cells += record(3, place + b"\x07")
            else:
                cells += record(5, place + struct.pack("<d", value))
    extent = record(148, struct.pack("<4I", 0, max(rows), 0, 2))
    sheet = record(156, struct.pack("<II", 0, 1) + wide("rId1") + wide("Cases"))
    schemas = "http://schemas.openxmlformats.org"
    links = (
        f'<Relationships xmlns="{schemas}/package/2006/relationships"><Relationship Id="rId1" '
        f'Type="{schemas}/officeDocument/2006/relationships/%s" Target="%s"/></Relationships>'
    )
    strings = record(159, struct.pack("<II", len(texts), len(texts))) + b"".join(texts)
    parts = {
        "_rels/.rels": links % ("officeDocument", "xl/workbook.bin"),
        "xl/workbook.bin": record(131) + record(143) + sheet + record(144) + record(132),
        "xl/_rels/workbook.bin.rels": links % ("worksheet", "worksheets/sheet1.bin"),
        "xl/sharedStrings.bin": strings + record(160),
        "xl/worksheets/sheet1.bin": record(129) + extent + record(145) + cells + record(146),
    }
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return saved.getvalue()


def stata(table, **options):
    table.to_stata(saved := io.BytesIO(), write_index=False, version=118, **options)
    return saved.getvalue()


def parquet(**columns):
    pyarrow.parquet.write_table(pyarrow.table(columns), saved := io.BytesIO())
    return saved.getvalue()


XLSB_ROWS = dict(enumerate([list(TABLE), *TABLE.to_numpy().tolist()]))
SAMPLES = {
    **{name: (FILES / name).read_bytes() for name in WORKBOOKS + SURVEYS},
    "xlsb": xlsb(XLSB_ROWS),
    "parquet": TABLE.to_parquet(),
}


@pytest.mark.parametrize("name", WORKBOOKS)
def test_every_kind_of_workbook_reads_alike(tmp_path, name):
    table, notes = read_with_notes(tmp_path, SAMPLES[name])
    assert_districts(table[["District", "cases", "clinics"]])
    assert table["Region"].tolist() == ["North"] * 3 + ["South"] * 3
    np.testing.assert_array_equal(table["rate"], [0.3, np.nan, 0.25, 0.5, 0.2, np.nan])
    assert "'#DIV/0!', '#N/A'" in notes and "row 12" in notes
    assert read_with_notes(tmp_path, SAMPLES[name], sheet=1)[0].equals(table)
    with pytest.raises(InputError, match="'Empty' is empty"):
        save_and_read(tmp_path, SAMPLES[name], sheet="Empty")


def test_a_binary_workbook(tmp_path):
    assert_districts(save_and_read(tmp_path, SAMPLES["xlsb"]))
    table, notes = read_with_notes(tmp_path, xlsb({**XLSB_ROWS, 7: ["Gap", 2, None]}))
    np.testing.assert_array_equal(table["clinics"], [*CLINICS, np.nan])
    assert "'#DIV/0!'" in notes and "row 8" in notes


def test_far_and_repeated_cells_are_refused_before_loading(tmp_path):
    repeated = (
        b'<table:table-row table:number-rows-repeated="1000000"><table:table-cell '
        b'table:number-columns-repeated="1000" office:value-type="float" office:value="1"/>'
        b"</table:table-row></table:table>"
    )
    ods = edited(
        SAMPLES["office.ods"], "content.xml", lambda xml: xml.replace(b"</table:table>", repeated)
    )
    for raw in (ods, xlsb({**XLSB_ROWS, 1_000_000: [1] * 100})):
        with pytest.raises(InputError, match="limit is 50,000,000"):
            save_and_read(tmp_path, raw)


@pytest.mark.parametrize("name", SURVEYS)
def test_value_labels(tmp_path, name):
    table, notes = read_with_notes(tmp_path, SAMPLES[name])
    assert table["cases"].tolist() == CASES
    assert table["cases"].dtype == np.int64
    assert table["health"].tolist() == ["good", "poor", "fair"] * 2
    assert table["health"].cat.categories.tolist() == ["poor", "fair", "good"]
    assert table["visits"].tolist() == [0, 2, 99, 1, 0, 4]
    assert "'visits'" in notes and "99 = 'refused'" in notes
    np.testing.assert_array_equal(table["stays"], [1, 0, np.nan, 2, 0, 1])


def test_what_an_spss_file_declares_missing_is_reported(tmp_path):
    table, notes = read_with_notes(tmp_path, SAMPLES["survey.sav"])
    assert "'stays': 98 = 'refused' was read as a missing value" in notes
    assert table["sex"].isna().tolist() == [False] * 4 + [True, False]
    assert table["sex"][0] == "male"


def test_labels_that_repeat_or_only_spell_their_codes(tmp_path):
    labels = {"g": {1: "other", 2: "town", 3: "other"}, "n": {0: "0", 1: "1", 2: "2"}}
    raw = stata(pd.DataFrame({"g": [3, 2, 1], "n": [0, 2, 1]}), value_labels=labels)
    table = save_and_read(tmp_path, raw)
    assert table["g"].tolist() == ["other (3)", "town", "other (1)"]
    assert table["n"].tolist() == [0, 2, 1]


def test_parquet_keeps_categories_and_a_labelled_index(tmp_path):
    assert_districts(save_and_read(tmp_path, TABLE.set_index("District").to_parquet()))
    written = pd.DataFrame(
        {
            "g": pd.Categorical(["low", "high"], ["low", "high"], ordered=True),
            "n": pd.array([1, None], "Int8"),
            "price": [decimal.Decimal("1.25"), decimal.Decimal("2.50")],
        },
        index=[7, 3],
    )
    written.attrs["bayescount_notes"] = ["of another file"]
    table, _ = read_with_notes(tmp_path, written.to_parquet())
    expected = pd.DataFrame({"g": written["g"].array, "n": [1, np.nan], "price": [1.25, 2.5]})
    pd.testing.assert_frame_equal(table, expected)


@pytest.mark.parametrize("save", [stata, pd.DataFrame.to_parquet])
def test_totals_in_a_typed_file(tmp_path, save):
    total = pd.DataFrame([["Province", 44, 172]], columns=list(TABLE))
    raw = save(pd.concat([total, TABLE], ignore_index=True))
    assert "row 1 ('Province, 44, 172')" in read_with_notes(tmp_path, raw)[1]
    assert_districts(read_with_notes(tmp_path, raw, totals="drop")[0])


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("share", [0.2, 0.6, 0.9])
def test_a_file_cut_short_is_refused(tmp_path, name, share):
    with pytest.raises(InputError, match="damaged"):
        save_and_read(tmp_path, SAMPLES[name][: int(share * len(SAMPLES[name]))])


def test_a_crash_of_the_spss_parser_is_reported_as_damage(tmp_path, monkeypatch):
    script = tmp_path / "crash.py"
    script.write_text("import os; os._exit(139)")
    monkeypatch.setattr(spss_process, "__file__", str(script))
    with pytest.raises(InputError, match=r"damaged.*stopped the parser"):
        save_and_read(tmp_path, SAMPLES["survey.sav"])


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS"])
def test_limits_hold_in_every_format(tmp_path, monkeypatch, name, limit):
    monkeypatch.setattr(sizes, limit, 2)
    with pytest.raises(InputError, match="limit is 2"):
        save_and_read(tmp_path, SAMPLES[name])


@pytest.mark.parametrize(
    ("raw", "size"),
    [
        (parquet(x=["a" * 1000] * 1000), 100_000),
        (SAMPLES["office.xls"], 50),
        (SAMPLES["survey.zsav"], 50),
    ],
    ids=["parquet", "xls", "zsav"],
)
def test_unpacked_text_counts_towards_the_limit(tmp_path, monkeypatch, raw, size):
    monkeypatch.setattr(sizes, "MAX_UNPACKED_BYTES", size)
    with pytest.raises(InputError, match="unpacks to"):
        save_and_read(tmp_path, raw)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("survey.sav", "pyreadstat", "spss"), ("parquet", "pyarrow.parquet", "parquet")],
)
def test_an_absent_library_is_named(tmp_path, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"bayescount\[{extra}\]"):
        save_and_read(tmp_path, SAMPLES[name])


@pytest.mark.parametrize(
    ("raw", "options", "message"),
    [
        (parquet(x=[[1, 2]]), {}, "'x' holds lists"),
        (TABLE[:0].to_parquet(), {}, "no rows"),
        (SAMPLES["survey.dta"], {"header": 2}, "header option is not for"),
    ],
    ids=range(3),
)
def test_refusals_of_typed_files(tmp_path, raw, options, message):
    with pytest.raises(InputError, match=message):
        save_and_read(tmp_path, raw, **options)


def test_text_that_starts_like_another_format(tmp_path):
    for name in ("PAR1", "$FL2"):
        assert list(save_and_read(tmp_path, f"{name},y\n1,2\n")) == [name, "y"]
