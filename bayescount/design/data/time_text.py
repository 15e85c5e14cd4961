"""Times that are written as text, as in a file: reading one, and writing another like it."""

import re
from datetime import date
from typing import Any

import pandas as pd

_NUMBER = re.compile(r"[-+]?\d{1,15}")
_ISO_WEEK = re.compile(r"(\d{4})[-_ ]?W(\d{1,2})", re.IGNORECASE)
_QUARTER = re.compile(r"(\d{4})[-_ ]?Q([1-4])", re.IGNORECASE)
_MONTH = re.compile(r"(\d{4})(?:[-/]|-?M)(\d{2})")
#: A week as pandas writes its period, from the first day to the last.
_WEEK = re.compile(r"\d{4}-\d{2}-\d{2}/(\d{4}-\d{2}-\d{2})")
_DATE = re.compile(
    r"\d{4}(?P<dash>[-/])\d{2}(?P=dash)\d{2}"
    r"(?:(?P<before_clock>[T ])(?P<clock>\d{2}:\d{2}(?::\d{2})?)"
    r"(?P<rest>(?:\.\d{1,9})?(?:Z|[-+]\d{2}(?::?\d{2})?)?))?"
)


def is_iso_week(label: Any) -> bool:
    """Whether a label is text such as 2020-W14."""
    return isinstance(label, str) and bool(_ISO_WEEK.fullmatch(label.strip()))


def read_time(text: str) -> Any:
    """The number, date or period that some text stands for. An ISO week is its Monday.

    Other text raises `ValueError`.
    """
    text = text.strip()
    if _NUMBER.fullmatch(text):
        return int(text)
    if found := _ISO_WEEK.fullmatch(text):
        return pd.Timestamp(date.fromisocalendar(int(found[1]), int(found[2]), 1))
    if found := _QUARTER.fullmatch(text):
        return pd.Period(year=int(found[1]), quarter=int(found[2]), freq="Q")
    if found := _MONTH.fullmatch(text):
        return pd.Period(date(int(found[1]), int(found[2]), 1), freq="M")
    if found := _WEEK.fullmatch(text):
        last_day = pd.Timestamp(found[1])
        if str(week := last_day.to_period(f"W-{last_day.day_name()[:3].upper()}")) == text:
            return week
    if _DATE.fullmatch(text):
        return pd.Timestamp(text.replace("/", "-"))
    raise ValueError(text)


def written_like(example: str, time: Any) -> str:
    """A time as text, in the form of an example that `read_time` reads."""
    example = example.strip()
    if found := _DATE.fullmatch(example):
        day = time.date().isoformat().replace("-", found["dash"])
        if not found["clock"]:
            return str(day)
        clock = time.strftime("%H:%M:%S")[: len(found["clock"])]
        return f"{day}{found['before_clock']}{clock}{found['rest']}"
    if found := _ISO_WEEK.fullmatch(example):
        year, part = time.isocalendar()[:2]
    elif found := _QUARTER.fullmatch(example):
        year, part = time.year, time.quarter
    elif found := _MONTH.fullmatch(example):
        year, part = time.year, time.month
    else:
        return str(time)
    return f"{year}{example[found.end(1) : found.start(2)]}{part:0{len(found[2])}}"
