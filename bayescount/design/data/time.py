"""A column of times as whole steps: numbers, dates, periods or ordered categories.

The length of a step is found from the training rows. A time that no row has is a gap, and is
never closed up.
"""

import re
from dataclasses import dataclass
from datetime import date
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayescount.errors import InputError, printable
from bayescount.support.compilation import Array

Unit = Literal["number", "category", "period", "month", "day", "second"]

_ISO_WEEK = re.compile(r"(\d{4})[-_ ]?W(\d{1,2})", re.IGNORECASE)
_QUARTER = re.compile(r"(\d{4})[-_ ]?Q([1-4])", re.IGNORECASE)
_MONTH = re.compile(r"(\d{4})(?:-|-?M)(\d{2})")
_DATE = re.compile(r"\d{4}-\d{2}-\d{2}([T ]\d{2}:\d{2}(:\d{2})?)?")
_ACCEPTED = (
    "Times are whole numbers, dates, periods or ordered categories. Text is read if it is like "
    "2020-03-31, 2020-03, 2020-W14 or 2020-Q1."
)
#: Whole numbers beyond this are not exact as floats.
_LARGEST = 2**53
#: Monthly dates may lie this many days apart within their months, as business days do.
_DAYS_ADRIFT = 3
_NAMES = {
    ("month", 1): "a month",
    ("month", 3): "a quarter",
    ("month", 12): "a year",
    ("day", 1): "a day",
    ("day", 7): "a week",
    ("second", 60): "a minute",
    ("second", 3600): "an hour",
}


def _from_text(text: str) -> Any:
    """The number, date or period that some text stands for. An ISO week is its Monday."""
    text = text.strip()
    if re.fullmatch(r"[-+]?\d{1,15}", text):
        return int(text)
    if found := _ISO_WEEK.fullmatch(text):
        return pd.Timestamp(date.fromisocalendar(int(found[1]), int(found[2]), 1))
    if found := _QUARTER.fullmatch(text):
        return pd.Period(year=int(found[1]), quarter=int(found[2]), freq="Q")
    if found := _MONTH.fullmatch(text):
        return pd.Period(f"{found[1]}-{found[2]}", freq="M")
    if _DATE.fullmatch(text):
        return pd.Timestamp(text)
    raise ValueError(text)


def _typed(name: str, values: pd.Index) -> pd.Index:
    """Distinct values as an index of numbers, of dates or of periods."""
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    if values.dtype.kind == "O" and not isinstance(values, pd.PeriodIndex):
        read = []
        for value in values:
            try:
                own = _from_text(value) if isinstance(value, str) else value
            except ValueError:
                raise InputError(f"{name} has {value!r}, which is no time. {_ACCEPTED}") from None
            read.append(pd.Timestamp(own) if isinstance(own, date) else own)
        values = pd.Index(read)
    if isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
        return values
    if values.dtype.kind not in "iuf":
        raise InputError(f"The values of {name} are not all times of one kind. {_ACCEPTED}")
    numbers = values.to_numpy(float)
    if (is_bad := (numbers != np.rint(numbers)) | ~(np.abs(numbers) < _LARGEST)).any():
        raise InputError(
            f"{name} has {numbers[is_bad][0]:g}, which is no whole number of steps. {_ACCEPTED} For "
            "months that are written as fractions of a year, use round(12 * time)."
        )
    return pd.Index(numbers.astype(np.int64))


def _are_names(categories: pd.Index) -> bool:
    """Whether ordered categories say no more than their order. Years and dates say their gaps."""
    try:
        return not _typed("", categories).is_monotonic_increasing
    except InputError:
        return True


def _is_monthly(dates: pd.DatetimeIndex) -> bool:
    """Whether each date has a month to itself, and about the same place in it."""
    is_alone = (12 * dates.year + dates.month).is_unique
    from_start, from_end = dates.day.to_numpy(), (dates.days_in_month - dates.day).to_numpy()
    return is_alone and min(np.ptp(from_start), np.ptp(from_end)) <= _DAYS_ADRIFT


def _unit_of(times: pd.Index) -> Unit:
    if not isinstance(times, pd.DatetimeIndex):
        return "period" if isinstance(times, pd.PeriodIndex) else "number"
    if not times.normalize().is_unique:
        return "second"
    # A few dates that are whole weeks apart can fall on similar days of their months by chance.
    is_weekly = times.dayofweek.nunique() == 1 and times.day.nunique() > 1 and len(times) > 2
    return "month" if _is_monthly(times) and not is_weekly else "day"


def _counted(times: pd.Index, unit: Unit) -> Array:
    """Times as whole numbers of a unit. Days and months are those of the local calendar."""
    if unit == "month":
        return np.asarray(12 * times.year + times.month - 1, np.int64)
    if unit == "day":
        return np.asarray(times.tz_localize(None).to_numpy().astype("M8[D]").astype(np.int64))
    if unit == "second":
        return np.asarray(times.as_unit("s").asi8)
    return np.asarray(times.asi8 if unit == "period" else times, np.int64)


def _grid_of(counts: Array, unit: Unit) -> tuple[int, int]:
    """The origin and the stride of the coarsest grid that some times lie on.

    Weekly reports that come a day early or late, as around holidays, are still weekly.
    """
    origin, stride = int(counts.min()), int(np.gcd.reduce(counts - counts.min())) or 1
    if unit == "day" and stride == 1:
        usual = int(np.bincount(counts % 7).argmax())
        weeks, drift = np.divmod(counts - usual + 1, 7)
        if drift.max() <= 2 and np.mean(drift == 1) >= 0.75 and len(set(weeks)) == len(weeks):
            return int(7 * weeks.min() + usual), 7
    return origin, stride


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Step s is at `origin` + s · `stride`, counted in the `unit`."""

    name: str
    unit: Unit
    origin: int
    stride: int
    #: The latest training time, typed, and as it is written. New times take their form from these.
    latest: Any
    latest_label: Any
    #: All the categories, in order, if the times are ordered categories.
    categories: pd.Index | None = None

    @classmethod
    def of(cls, name: str, column: pd.Series) -> "TimeAxis":
        """The axis of a column with no missing value."""
        name, labels = printable(name), pd.Index(column.unique())
        if (
            isinstance(column.dtype, pd.CategoricalDtype)
            and column.dtype.ordered
            and _are_names(column.dtype.categories)
        ):
            return cls(name, "category", 0, 1, column.max(), column.max(), column.dtype.categories)
        times = _typed(name, labels)
        unit, last = _unit_of(times.unique()), int(times.argmax())
        origin, stride = _grid_of(_counted(times.unique(), unit), unit)
        return cls(name, unit, origin, stride, times[last], labels[last])

    def steps(self, column: pd.Series | pd.Index) -> Array:
        """The step of each of some times. They must lie on the axis."""
        codes, labels = pd.factorize(column)
        labels = pd.Index(labels)
        if self.categories is not None:
            found = self.categories.get_indexer(labels)
            self._refuse(labels, found < 0, "is none of its categories")
            return np.asarray(found[codes], np.int64)
        times = _typed(self.name, labels)
        if pd.Index([self.latest]).dtype.kind != times.dtype.kind or (
            self.unit == "period" and times.freq != self.latest.freq
        ):
            self._refuse(labels, np.ones(len(labels), bool), f"is unlike {self.latest_label}")
        leeway = int((self.unit, self.stride) == ("day", 7))
        steps, drift = np.divmod(_counted(times, self.unit) - self.origin + leeway, self.stride)
        self._refuse(labels, drift > 2 * leeway, f"lies between two steps of {self.step}")
        return np.asarray(steps[codes])

    def _refuse(self, labels: pd.Index, is_bad: Array, cause: str) -> None:
        if is_bad.any():
            raise InputError(f"{self.name} has {printable(labels[is_bad][0])}, which {cause}.")

    @property
    def step(self) -> str:
        """The length of a step in words, such as "a week"."""
        if self.unit == "period":
            return f"{self.stride} period{'s' * (self.stride > 1)} ({self.latest.freqstr})"
        if self.unit in ("number", "category"):
            return "one category" if self.unit == "category" else f"{self.stride:,}"
        return _NAMES.get((self.unit, self.stride), f"{self.stride:,} {self.unit}s")

    def labels(self, steps: Array) -> pd.Index:
        """The times at some steps, written as the training rows write theirs."""
        if self.categories is not None:
            if steps.max() >= len(self.categories):
                raise InputError(
                    f"The categories of {self.name} end at {printable(self.categories[-1])}. Add "
                    "the later ones to its type, or use numbers or dates."
                )
            return pd.CategoricalIndex(self.categories[steps], self.categories, ordered=True)
        latest = _counted(pd.Index([self.latest]), self.unit)[0]
        shifts = (self.origin + self.stride * steps - latest).tolist()
        return pd.Index([self._written(self._shifted(shift)) for shift in shifts])

    def _shifted(self, count: int) -> Any:
        if self.unit in ("number", "period"):
            return self.latest + count
        if self.unit == "second":
            return self.latest + pd.Timedelta(seconds=count)
        moved = self.latest + pd.DateOffset(**{f"{self.unit}s": count})
        is_month_end = self.unit == "month" and self.latest.is_month_end
        return moved + pd.offsets.MonthEnd(0) if is_month_end else moved

    def _written(self, time: Any) -> Any:
        like = self.latest_label
        if not isinstance(like, str):
            return time.date() if type(like) is date else time
        for pattern in (_ISO_WEEK, _QUARTER, _MONTH):
            if found := pattern.fullmatch(like.strip()):
                year, part = time.year, time.quarter if pattern is _QUARTER else time.month
                year, part = time.isocalendar()[:2] if pattern is _ISO_WEEK else (year, part)
                between = found.string[found.end(1) : found.start(2)]
                return f"{year}{between}{part:0{len(found[2])}}"
        return str(time)[: len(like.strip())] if isinstance(time, date) else str(time)

    def cautions(self, steps: Array) -> list[str]:
        """Statements that deserve a warning, given the steps of the training rows."""
        distinct = np.unique(steps)
        gaps = np.diff(distinct)
        if self.unit == "number":
            years, parts = np.divmod(self.origin + self.stride * distinct, 100)
            is_coded = 1500 < years[0] < years[-1] < 2200 and 1 <= parts.min() <= parts.max() <= 53
            if is_coded:
                return [
                    f"{self.name} looks like a year followed by a month or a week, as in "
                    f"{self.latest}. As a number, it has a long gap at each new year. Give dates, "
                    "or text such as 2020-03 or 2020-W14."
                ]
        if len(gaps) and np.mean(gaps == 1) < 0.25:
            return [
                f"A step of {self.name} is {self.step}, but its times are typically "
                f"{np.median(gaps):,.0f} steps apart. If they stand for longer periods, such as weeks "
                "or months, give those."
            ]
        return []
