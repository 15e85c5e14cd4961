"""When two labels are the same, whatever their types.

A table is read from one file and its neighbours from another, so a district is 1 here and "01"
there. Labels are compared in three rounds, each looser than the one before:

1. as they are, so that 1 is 1.0;
2. by `spelling`, so that 1 is "1", and a date is its ISO text;
3. by `meaning`, so that 1 is "01", unless one side has both.
"""

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from bayescount.support.compilation import Array

_WHOLE = re.compile(r"([-+]?)0*([0-9]{1,40})(\.0*)?")
_FRACTION = re.compile(r"[-+]?[0-9]{0,40}\.[0-9]{1,40}")
_ISO_DATE = re.compile(
    r"[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9]{2}:[0-9]{2}[0-9:.]*(Z|[-+][0-9:]{4,5})?)?"
)
_TRUTHS = {"true": "True", "false": "False"}


def _date_spelling(date: Any) -> str:
    stamp = pd.Timestamp(date)
    if stamp.tz is not None:
        return str(stamp.tz_convert("UTC").isoformat())
    return str(stamp.isoformat()).removesuffix("T00:00:00")


def spelling(label: Any) -> str:
    """A label as a person would type it: "1" for 1.0, and "2021-03-02" for that date."""
    if isinstance(label, str):
        return label
    if isinstance(label, bool | np.bool_):
        return str(bool(label))
    if isinstance(label, Integral):
        return str(int(label))
    if isinstance(label, Real | Decimal):
        is_whole = float(label).is_integer()
        return str(int(label)) if is_whole else repr(float(str(label)))  # type: ignore[arg-type]
    if isinstance(label, datetime.date | np.datetime64) and not pd.isna(label):
        return _date_spelling(label)
    if isinstance(label, tuple):
        return f"({', '.join(map(spelling, label))})"
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def meaning(label: Any) -> str:
    """A label's spelling, without what a person would overlook, such as spaces and zeros.

    The digits of a fraction all count, because the codes "1.1" and "1.10" are two labels.
    """
    if isinstance(label, tuple):
        return f"({', '.join(map(meaning, label))})"
    text = unicodedata.normalize("NFC", spelling(label)).strip()
    if whole := _WHOLE.fullmatch(text):
        return str(int(whole[1] + whole[2]))
    if _ISO_DATE.fullmatch(text):
        stamp = pd.to_datetime(text, format="ISO8601", errors="coerce")
        return text if pd.isna(stamp) else _date_spelling(stamp)
    return _TRUTHS.get(text.lower(), text)


def whole_numbers(labels: Any) -> Array | None:
    """The labels as integers if all of them mean one, as 3, 3.0 and "03" do. Otherwise None."""
    index = as_index(labels)
    if index.dtype == object and pd.api.types.infer_dtype(index, skipna=False) == "integer":
        index = index.infer_objects()
    if index.dtype.kind in "iu" and not index.hasnans:
        return np.asarray(index, np.int64)
    numbers = []
    for text in map(meaning, index):
        if len(text) > 18 or not _WHOLE.fullmatch(text):
            return None
        numbers.append(int(text))
    return np.array(numbers, np.int64)


def as_index(labels: Any) -> pd.Index:
    """Any collection of labels as a flat index. Those of a MultiIndex become tuples."""
    if isinstance(labels, pd.MultiIndex):
        return labels.to_flat_index()
    if isinstance(labels, pd.Index):
        return labels
    if isinstance(labels, list | tuple):  # pandas would make 2**60 a float beside 0.5
        return pd.Index(labels, dtype=object, tupleize_cols=False)
    return pd.Index(labels, tupleize_cols=False)


def _objects(labels: pd.Index) -> pd.Index:
    """The labels as Python's own objects, which compare exactly across types."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    return labels.astype(object)


def _as_decimals(labels: pd.Index) -> list[Any]:
    """The labels, with a float32 as the 0.1 that it prints as, and not 0.10000000149."""
    return list(labels.to_numpy() if labels.dtype == np.float32 else _objects(labels))


def _keys_of_one_spelling(labels: list[Any], key: Callable[[Any], Hashable]) -> list[Any]:
    """Each label's key, or None where labels with other spellings share it."""
    keys, spellings = list(map(key, labels)), defaultdict(set)
    for own, label in zip(keys, labels, strict=True):
        spellings[own].add(spelling(label))
    return [own if len(spellings[own]) == 1 else None for own in keys]


def _looser_keys(known: pd.Index, given: pd.Index, any_case: bool) -> list[Callable[[Any], Any]]:
    """The ways to compare labels that are not equal as they are, the strictest first."""

    def as_fraction(label: Any) -> Any:
        text = meaning(label)
        return float(text) if _FRACTION.fullmatch(text) else text

    def by_the_clock(label: Any) -> str:
        is_zoned = isinstance(label, datetime.datetime) and label.tzinfo is not None
        return meaning(label.replace(tzinfo=None) if is_zoned else label)

    keys: list[Callable[[Any], Any]] = [spelling, meaning]
    if "f" in (known.infer_objects().dtype.kind, given.infer_objects().dtype.kind):
        keys.append(as_fraction)  # 1.5 is "1.50"
    if sum(getattr(side.infer_objects(), "tz", None) is not None for side in (known, given)) == 1:
        keys.append(by_the_clock)  # a time with no zone is in that of the other side
    return keys + [lambda label: meaning(label).casefold()] * any_case


def may_be_among(known: pd.Index, given: pd.Index) -> Array:
    """Which given labels could mean a known one. This rules out most of a long index at once."""
    if given.dtype != np.int64 or len(given) <= len(known):
        return np.ones(len(given), bool)
    numbers = [int(text) for text in map(meaning, known) if _WHOLE.fullmatch(text)]
    return np.isin(given, [number for number in numbers if abs(number) < 2**63])


def positions(known: Any, given: Any, any_case: bool = False) -> Array:
    """Where each given label is among the known ones, or -1 if it is absent or missing.

    The known labels must be distinct. With `any_case`, "ASHE" is also "Ashe".
    """
    known = as_index(known)
    rows, distinct = pd.factorize(as_index(given))
    found = _objects(known).get_indexer(_objects(distinct))
    are_numbers = {str(known.dtype), str(distinct.dtype)} <= {"int64", "float64"}
    if (found < 0).any() and not are_numbers:
        open_to_doubt = may_be_among(known, distinct)
        ours, theirs = _as_decimals(known), _as_decimals(distinct[open_to_doubt])
        for key in _looser_keys(known, distinct, any_case):
            places = {own: j for j, own in enumerate(_keys_of_one_spelling(ours, key))}
            places.pop(None, None)
            looser = [places.get(own, -1) for own in _keys_of_one_spelling(theirs, key)]
            found[open_to_doubt] = np.where(found[open_to_doubt] < 0, looser, found[open_to_doubt])
            if (found[open_to_doubt] >= 0).all():
                break
    return np.asarray(np.append(found, -1)[rows])


def _has_several_types(labels: Any) -> bool:
    return labels.dtype == object and pd.api.types.infer_dtype(labels).startswith("mixed")


def _preferred(labels: list[Any]) -> list[Any]:
    """Each label's representative among those that are the same: by preference, one not text."""
    typed = [label for label in labels if not isinstance(label, str)]
    keys = [meaning(label) if _is_as_printed(label) else label for label in labels]
    chosen = {meaning(label): label for label in reversed(typed)}
    return [chosen.get(key, label) for key, label in zip(keys, labels, strict=True)]


def _is_as_printed(label: Any) -> bool:
    """Whether a label is not text, or is text that Python would print for a number or a date."""
    if not isinstance(label, str):
        return True
    return label.removesuffix(".0") == meaning(label) or bool(_ISO_DATE.fullmatch(label))


def unified(column: pd.Series) -> pd.Series:
    """A column in which no label occurs in two types, as 1 and "1" do after `pandas.concat`.

    A column that has no such twins is returned itself.
    """
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not _has_several_types(column.cat.categories if is_categorical else column):
        return column
    try:
        coded = column.array if is_categorical else pd.Categorical(column)
    except TypeError:  # such as lists, which are refused where they are used
        return column
    merged, distinct = pd.factorize(as_index(_preferred(list(coded.categories))))
    if len(distinct) == len(merged):
        return column
    if all(isinstance(label, Real) or label == meaning(label) for label in distinct):
        numbers = whole_numbers(distinct)  # "10" sorts after 9, although it has no twin
        distinct = distinct if numbers is None else pd.Index(numbers)
    codes = np.append(merged, -1)[coded.codes]
    values = pd.Series(
        pd.Categorical.from_codes(codes, distinct, coded.ordered), column.index, name=column.name
    )
    return values if is_categorical else values.astype(object).infer_objects()


def label_codes(column: pd.Series) -> tuple[Array, pd.Index]:
    """Number a column's labels in order of appearance, with -1 for a missing one."""
    codes, distinct = pd.factorize(unified(column))
    return np.asarray(codes), distinct


def look_alikes(labels: pd.Index) -> list[tuple[Any, Any]]:
    """Pairs of distinct labels that have one meaning, such as "01" and "1", or "a" and "a "."""
    first: dict[str, Any] = {}
    pairs = [(first.setdefault(meaning(label), label), label) for label in labels]
    return [(one, other) for one, other in pairs if one is not other]
