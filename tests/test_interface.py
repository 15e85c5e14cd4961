"""A program written against any release keeps working. The records are never regenerated."""

import json

import interface
import pytest
from cases import ROOT


@pytest.fixture(scope="module")
def today():
    return interface.describe()


def positional(arguments):
    return [argument for argument in arguments if argument[1].startswith("POSITIONAL")]


@pytest.mark.parametrize(
    "record", sorted((ROOT / "tests/reference/interface").glob("*.json")), ids=lambda p: p.stem
)
def test_the_released_interface_is_kept(record, today):
    released = json.loads(record.read_text())
    for owner, names in released["names"].items():
        assert set(names) <= set(today["names"][owner]), owner
    for table, columns in released["columns"].items():
        assert today["columns"][table][: len(columns)] == columns, table
    for function, old in released["signatures"].items():
        new = today["signatures"][function]
        assert positional(new) == positional(old), function
        assert [argument for argument in new if argument in old] == old, function
        added = [argument for argument in new if argument not in old]
        assert all(default != "required" for _, _, default in added), function
    for section, entries in released["fixed"].items():
        assert {key: today["fixed"][section][key] for key in entries} == entries
