"""The script that runs pyreadstat in a process of its own, which a damaged file can crash.

It takes a file on standard input and the limits as arguments, and writes a pickled pair: the
columns, or None if there are too many rows, and the file's description of itself.
"""

import pickle
import sys
from io import BytesIO


def main() -> None:
    """Read no further than just past the limits, since some programs do not declare the rows."""
    import pyreadstat

    most_rows, most_cells, most_bytes = map(int, sys.argv[1:])
    raw = sys.stdin.buffer.read()
    _, about = pyreadstat.read_sav(BytesIO(raw), metadataonly=True, output_format="dict")
    row_size = sum(about.variable_storage_width.values())
    most_rows = min(most_rows, most_cells // len(about.column_names), most_bytes // row_size)
    columns = None
    if (about.number_rows or 0) <= most_rows:
        columns, about = pyreadstat.read_sav(
            BytesIO(raw), user_missing=True, row_limit=most_rows + 1, output_format="dict"
        )
    pickle.dump((columns, about), sys.stdout.buffer)


if __name__ == "__main__":
    main()
