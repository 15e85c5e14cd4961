"""A column of times as whole steps: numbers, dates, periods or ordered categories.

The length of a step is found from the training rows. A time that no row has is a gap, and is
never closed up.
"""

from dataclasses import dataclass
from datetime import date, datetime
from string import digits
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayescount.design.data.labels import positions
from bayescount.design.data.time_text import is_iso_week, read_time, written_like
from bayescount.errors import InputError, printable
from bayescount.support.compilation import Array

#: Months, days and clock seconds are those of the local calendar, whatever daylight saving does.
#: Plain seconds are those that have elapsed.
Unit = Literal["number", "category", "period", "month", "day", "clock second", "second"]

_ACCEPTED = (
    "Times are whole numbers, dates, periods or ordered categories. Text is read if it is like "
    "2020-03-31, 2020-03, 2020-W14 or 2020-Q1. Convert other dates with pandas.to_datetime."
)
#: Whole numbers beyond this are not exact as floats.
_LARGEST = 2**53
#: Monthly dates may lie this many days apart within their months, as business days do.
_DAYS_ADRIFT = 3
#: The days of a month, other than a fixed one, on which monthly dates commonly fall.
_MONTHLY_RULES = (pd.offsets.MonthEnd(0), pd.offsets.BMonthEnd(0), pd.offsets.BMonthBegin(0))
#: NumPy's types for dates that are counted in months and in days.
_RESOLUTIONS = {"month": "M8[M]", "day": "M8[D]"}
#: pandas' letters for the common periods, each as a unit and a number of them.
_PERIODS = {
    "D": ("day", 1),
    "W": ("day", 7),
    "M": ("month", 1),
    "Q": ("month", 3),
    "Y": ("month", 12),
    "h": ("second", 3600),
}
#: The units in which the length of a step is stated, longest first.
_WORDS = {
    "month": (("year", 12), ("quarter", 3), ("month", 1)),
    "day": (("week", 7), ("day", 1)),
    "second": (("hour", 3600), ("minute", 60), ("second", 1)),
}


def time_label(time: Any) -> str:
    """A time as text that is safe to print. A date has no clock time if it is at midnight."""
    is_midnight = isinstance(time, datetime) and time.time() == datetime.min.time()
    return printable(time.date() if is_midnight else time)


def _one_typed(name: str, value: Any) -> Any:
    """One value as a number, a timestamp or a period."""
    if not isinstance(value, str):
        return pd.Timestamp(value) if isinstance(value, date | np.datetime64) else value
    try:
        return read_time(value)
    except ValueError:
        advice = _ACCEPTED
        if is_iso_week(value):
            advice = (
                "That year has no such ISO week. If the weeks follow another calendar, such as the "
                "MMWR's, give the date on which each begins."
            )
        raise InputError(f"{name} has {value[:80]!r}, which is no time. {advice}") from None


def _are_dates(times: pd.Index) -> bool:
    """Whether all are timestamps. Those with different offsets from UTC are held as objects."""
    return isinstance(times, pd.DatetimeIndex) or (
        times.dtype == object and all(isinstance(t, pd.Timestamp) and t.tz for t in times)
    )


def _typed(name: str, values: pd.Index) -> pd.Index:
    """Distinct values as an index of numbers, of dates or of periods."""
    if not isinstance(values, pd.DatetimeIndex | pd.PeriodIndex) and values.dtype.kind not in "iuf":
        values = pd.Index([_one_typed(name, value) for value in values], tupleize_cols=False)
    if isinstance(values, pd.PeriodIndex) or _are_dates(values):
        return values
    if values.dtype.kind not in "iuf":
        raise InputError(f"The values of {name} are not all times of one kind. {_ACCEPTED}")
    numbers = values.to_numpy(float)
    if (is_bad := (numbers != np.rint(numbers)) | ~(np.abs(numbers) < _LARGEST)).any():
        raise InputError(
            f"{name} has {numbers[is_bad][0]:.10g}, which is no whole number of steps. {_ACCEPTED} "
            "For months that are written as fractions of a year, use round(12 * time)."
        )
    return pd.Index(numbers.astype(np.int64))


def _are_names(categories: pd.Index) -> bool:
    """Whether ordered categories say no more than their order. Years and dates say their gaps."""
    try:
        return not _typed("", categories).is_monotonic_increasing
    except InputError:
        return True


def on_the_clock(dates: pd.Index) -> pd.DatetimeIndex:
    """Dates as the local clock shows them, with no time zone."""
    if isinstance(dates, pd.DatetimeIndex):
        return dates.tz_localize(None)
    return pd.DatetimeIndex([each.tz_localize(None) for each in dates])


def _counted(times: pd.Index, unit: Unit) -> Array:
    """Times as whole numbers of a unit. Dates are counted from the start of 1970."""
    if unit in ("number", "period"):
        return np.asarray(times.asi8 if unit == "period" else times, np.int64)
    dates = pd.to_datetime(times, utc=True) if unit == "second" else times
    resolution = _RESOLUTIONS.get(unit, "M8[s]")
    return np.asarray(on_the_clock(dates).to_numpy().astype(resolution).astype(np.int64))


def _stride(counts: Array) -> int:
    """The greatest length that divides the distance between every two of some whole numbers."""
    return int(np.gcd.reduce(counts - counts.min())) or 1


def _is_monthly(dates: pd.DatetimeIndex) -> bool:
    """Whether each date has a month to itself, and about the same place in it."""
    is_alone = (12 * dates.year + dates.month).is_unique
    from_start, from_end = dates.day.to_numpy(), (dates.days_in_month - dates.day).to_numpy()
    return is_alone and min(np.ptp(from_start), np.ptp(from_end)) <= _DAYS_ADRIFT


def _unit_of(times: pd.Index) -> Unit:
    """The unit in which some distinct times are counted."""
    if not _are_dates(times):
        return "period" if isinstance(times, pd.PeriodIndex) else "number"
    dates = on_the_clock(times)
    if not dates.normalize().is_unique:
        # Shifts that begin at 06:00 and 18:00 stay regular on the clock when it is put forward.
        by_clock, elapsed = (_stride(_counted(times, unit)) for unit in ("clock second", "second"))
        return "clock second" if dates.is_unique and by_clock > elapsed else "second"
    # A few dates that are whole weeks apart can fall on similar days of their months by chance.
    is_weekly = dates.day_of_week.nunique() == 1 and dates.day.nunique() > 1 and len(dates) > 2
    return "month" if _is_monthly(dates) and not is_weekly else "day"


def _grid_of(counts: Array, unit: Unit) -> tuple[int, int]:
    """The origin and the stride of the coarsest grid that some times lie on.

    Weekly reports that come a day early or late, as around holidays, are still weekly.
    """
    origin, stride = int(counts.min()), _stride(counts)
    if unit == "day" and stride == 1:
        usual = int(np.bincount(counts % 7).argmax())
        weeks, drift = np.divmod(counts - usual + 1, 7)
        if drift.max() <= 2 and np.mean(drift == 1) >= 0.75 and len(set(weeks)) == len(weeks):
            return int(7 * weeks.min() + usual), 7
    return origin, stride


def _day_of_month(dates: pd.DatetimeIndex) -> Any:
    """The offset from the first of a month to the day on which some monthly dates fall."""
    if dates.day.nunique() > 1 or dates.is_month_end.all():
        for rule in _MONTHLY_RULES:
            if all(map(rule.is_on_offset, dates)):
                return rule
    return pd.DateOffset(day=int(np.bincount(dates.day).argmax()))


def _is_year_and_more(numbers: Array) -> bool:
    """Whether increasing numbers look like 202014 or 20200331, and jump at a year or month."""
    heads, parts = np.divmod(numbers, 100)
    if heads[0] == heads[-1] or parts.min() < 1:
        return False
    if heads[0] > 1500 and heads[-1] < 2200:
        return bool(parts.max() <= 53)
    years, months = np.divmod(heads, 100)
    is_date = (years > 1500) & (years < 2200) & (months >= 1) & (months <= 12) & (parts <= 31)
    return bool(is_date.all())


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
    #: For monthly dates: the offset from the first of a month to their day in it.
    day_of_month: Any = None
    #: The time zone, if the column's type has one. New dates are converted to it.
    zone: Any = None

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
        distinct, last = times.unique(), int(times.argmax())
        unit = _unit_of(distinct)
        return cls(
            name,
            unit,
            *_grid_of(_counted(distinct, unit), unit),
            times[last],
            labels[last],
            day_of_month=_day_of_month(on_the_clock(distinct)) if unit == "month" else None,
            zone=None if isinstance(labels[last], str) else getattr(times, "tz", None),
        )

    def steps(self, column: pd.Series | pd.Index) -> Array:
        """The step of each of some times. They must lie on the axis."""
        codes, labels = pd.factorize(column)
        labels = pd.Index(labels)
        if (codes < 0).any():
            raise InputError(f"{self.name} has a missing value. Every row needs its time.")
        if not len(labels):
            return np.zeros(0, np.int64)
        if self.categories is not None:
            found = positions(self.categories, labels.to_series())
            self._refuse(labels, found < 0, "is none of its categories")
            return np.asarray(found[codes], np.int64)
        counts = _counted(self._comparable(labels), self.unit)
        leeway = int((self.unit, self.stride) == ("day", 7))
        steps, drift = np.divmod(counts - self.origin + leeway, self.stride)
        self._refuse(labels, drift > 2 * leeway, f"lies between two steps of {self.step}")
        return np.asarray(steps[codes])

    def _comparable(self, labels: pd.Index) -> pd.Index:
        """Distinct times, in the type and the time zone of the training rows."""
        times = _typed(self.name, labels)
        if self.unit == "number":
            is_alike = times.dtype.kind == "i"
        elif self.unit == "period":
            times = on_the_clock(times).to_period(self.latest.freq) if _are_dates(times) else times
            is_alike = isinstance(times, pd.PeriodIndex) and times.freq == self.latest.freq
        else:
            is_alike = _are_dates(times)
        cause = f"is unlike the fitted times, such as {time_label(self.latest_label)}"
        self._refuse(labels, np.full(len(labels), not is_alike), cause)
        if not _are_dates(times):
            return times
        if times[0].tz is None:
            return self._localized(times) if self.unit == "second" else times
        if self.zone is not None:
            return pd.to_datetime(times, utc=True).tz_convert(self.zone)
        return on_the_clock(times) if self.latest.tz is None else times

    def _localized(self, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Clock times in the training rows' zone. One that comes twice is taken as the first."""
        is_summer = np.ones(len(dates), bool)
        return dates.tz_localize(self.latest.tz, ambiguous=is_summer, nonexistent="shift_forward")

    def _refuse(self, labels: pd.Index, is_bad: Array, cause: str) -> None:
        if is_bad.any():
            raise InputError(f"{self.name} has {time_label(labels[is_bad][0])}, which {cause}.")

    @property
    def step(self) -> str:
        """The length of a step in words, such as "a week"."""
        if self.unit in ("number", "category"):
            return "one category" if self.unit == "category" else f"{self.stride:,}"
        unit, length = self.unit.removeprefix("clock "), 1
        if self.unit == "period":
            letters = self.latest.freqstr.split("-")[0].lstrip(digits)
            if letters not in _PERIODS:
                return f"{self.stride:,} period{'s' * (self.stride > 1)} ({letters})"
            unit, length = _PERIODS[letters]
        length *= self.stride
        word, count = next((w, length // size) for w, size in _WORDS[unit] if length % size == 0)
        return f"{count:,} {word}s" if count > 1 else f"{'an' if word == 'hour' else 'a'} {word}"

    def times(self, steps: Array) -> pd.Index:
        """The times at some steps, as numbers, dates, periods or categories."""
        counts = self.origin + self.stride * np.asarray(steps, np.int64)
        if self.categories is not None:
            if counts.max(initial=0) >= len(self.categories):
                raise InputError(
                    f"The categories of {self.name} end at {printable(self.categories[-1])}. Add "
                    "the later ones to its type, or use numbers or dates."
                )
            return pd.CategoricalIndex(self.categories[counts], self.categories, ordered=True)
        if self.unit == "number":
            return pd.Index(counts)
        if self.unit == "period":
            return pd.PeriodIndex(pd.arrays.PeriodArray(counts, pd.PeriodDtype(self.latest.freq)))
        resolution = _RESOLUTIONS.get(self.unit, "M8[s]")
        dates = pd.DatetimeIndex(counts.astype(resolution).astype("M8[s]"))
        if self.unit == "month":
            dates = pd.DatetimeIndex([first + self.day_of_month for first in dates])
        if self.unit in ("month", "day"):
            clock = self.latest.tz_localize(None)
            dates += clock - clock.normalize()
        if self.unit == "second":
            return dates.tz_localize("UTC").tz_convert(self.latest.tz).as_unit(self.latest.unit)
        return self._localized(dates).as_unit(self.latest.unit)

    def labels(self, steps: Array) -> pd.Index:
        """The times at some steps, written as the training rows write theirs."""
        times, example = self.times(steps), self.latest_label
        if self.categories is None and isinstance(example, str):
            return pd.Index([written_like(example, time) for time in times])
        return pd.Index(times.date) if self.categories is None and type(example) is date else times

    def skips_weekends(self, steps: Array) -> bool:
        """Whether daily times cover more than two weeks, and none is a Saturday or a Sunday."""
        if (self.unit, self.stride) != ("day", 1) or np.ptp(steps) <= 14:
            return False
        return bool(np.is_busday((self.origin + steps).astype("M8[D]")).all())

    def cautions(self, steps: Array) -> list[str]:
        """Statements that deserve a warning, given the steps of the training rows."""
        distinct = np.unique(steps)
        gaps = np.diff(distinct)
        if self.unit == "number" and _is_year_and_more(self.origin + self.stride * distinct):
            return [
                f"{self.name} looks like a year followed by a month, a week or a day, as in "
                f"{self.latest}. As a number, it jumps at the end of each year or month. Give "
                "dates, or text such as 2020-03 or 2020-W14."
            ]
        # Weekly series, some dated Sunday and some Monday, never have three days running.
        is_next = gaps == 1
        has_no_run = len(gaps) >= 10 and not (is_next[1:] & is_next[:-1]).any()
        if len(gaps) and (is_next.mean() < 0.25 or has_no_run):
            return [
                f"A step of {self.name} is {self.step}, but its times are typically "
                f"{np.median(gaps[~is_next]):,.0f} steps apart. If they stand for longer "
                "periods, such as weeks or months, give those."
            ]
        return []
