"""Read a Stata dta file."""

import re
from io import BytesIO
from struct import unpack_from

import pandas as pd

from bayescount.io.reading.formats.damage import damage_reported
from bayescount.io.reading.formats.labels import with_labels
from bayescount.io.reading.notes import Notes
from bayescount.io.reading.sizes import require_table_size

_TAGGED = b"<stata_dta>"
# Before Stata 13: the version, the byte order, the file type 1 and a spare byte.
_UNTAGGED = re.compile(rb"[\x66-\x73][\x01\x02]\x01[\x00-\x20]")


def is_stata(raw: bytes) -> bool:
    """Whether a file starts as Stata's do."""
    return raw.startswith(_TAGGED) or bool(_UNTAGGED.match(raw))


def read_stata(raw: bytes, notes: Notes) -> pd.DataFrame:
    """The table with its value labels. The codes ``.`` and ``.a`` to ``.z`` are missing."""
    with damage_reported("Stata file", "Save it again from Stata."):
        rows, columns = _declared_size(raw)
        require_table_size("The Stata file", rows, columns)
        if rows * columns > len(raw) or (raw[:1] == b"<" and b"</stata_dta>" not in raw[-100:]):
            raise ValueError("it is cut short")
        with pd.read_stata(BytesIO(raw), iterator=True, convert_categoricals=False) as reader:
            table = reader.read()
            label_sets = reader.value_labels()
            # pandas has no public way to ask which set of labels a variable uses.
            used_sets = reader._lbllist  # noqa: SLF001
            set_of_column = dict(zip(table.columns, used_sets, strict=True))
    for name, label_set in set_of_column.items():
        if label_set in label_sets:
            table[name] = with_labels(table[name], label_sets[label_set], notes)
    return table


def _declared_size(raw: bytes) -> tuple[int, int]:
    if not raw.startswith(_TAGGED):
        columns, rows = unpack_from(">HI" if raw[1] == 1 else "<HI", raw, 4)
        return rows, columns
    sizes = re.search(rb"(MSF|LSF)</byteorder><K>(.{2,4})</K><N>(.{4,8})</N>", raw[:200], re.DOTALL)
    if not sizes:
        raise ValueError("its header does not give its size")
    if sizes[1] == b"MSF":
        return int.from_bytes(sizes[3], "big"), int.from_bytes(sizes[2], "big")
    return int.from_bytes(sizes[3], "little"), int.from_bytes(sizes[2], "little")
