"""Read a Parquet file."""

from typing import Any

import pandas as pd

from bayescount.errors import InputError
from bayescount.io.reading.formats.damage import damage_reported, optional_library
from bayescount.io.reading.sizes import require_table_size

_MAGIC = b"PAR1"
_WHAT = "The Parquet file"


def is_parquet(raw: bytes) -> bool:
    """Whether a file starts as Parquet does, and is not text whose first name is ``PAR1``."""
    return raw.startswith(_MAGIC) and (raw[4:5] == b"\x15" or raw.endswith(b"\0" + _MAGIC))


def read_parquet(raw: bytes) -> pd.DataFrame:
    """The table, with its categories. An index that has names or labels becomes columns."""
    parquet = optional_library("pyarrow.parquet", "a Parquet file", "parquet")
    arrow = optional_library("pyarrow", "a Parquet file", "parquet")
    with damage_reported("Parquet file", "Write or download it again."):
        file = parquet.ParquetFile(arrow.BufferReader(raw))
        about = file.metadata
        unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        require_table_size(_WHAT, about.num_rows, about.num_columns, unpacked)
        for field in file.schema_arrow:
            if arrow.types.is_nested(field.type):
                raise InputError(
                    f"Column {field.name!r} holds lists or records, not single values. "
                    "Write the file without it."
                )
        _require_text_size(arrow, parquet, raw, file)
        stored = file.read()
        table = stored.to_pandas(date_as_object=False)
        for field in stored.schema:
            if arrow.types.is_decimal(field.type) and field.name in table:
                table[field.name] = table[field.name].astype(float)
    only_row_numbers = table.index.names == [None] and table.index.dtype.kind in "iu"
    return table.reset_index(drop=only_row_numbers, allow_duplicates=True)


def _require_text_size(arrow: Any, parquet: Any, raw: bytes, file: Any) -> None:
    """Refuse a file with too much text. A text is stored once, but is unpacked for each row."""
    compute = optional_library("pyarrow.compute", "a Parquet file", "parquet")
    names = [column.name for column in file.schema if column.physical_type == "BYTE_ARRAY"]
    coded = parquet.ParquetFile(arrow.BufferReader(raw), read_dictionary=names).read(names)
    size = 0
    for column in coded.columns:
        for chunk in column.chunks if arrow.types.is_dictionary(column.type) else []:
            lengths = compute.binary_length(chunk.dictionary).take(chunk.indices)
            size += compute.sum(lengths).as_py() or 0
    require_table_size(_WHAT, 0, 0, size)
