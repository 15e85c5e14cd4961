"""Read tables as spreadsheets, statistics offices and statistical programs save them."""

from bayescount.io.reading.reader import read_table

__all__ = ["read_table"]
