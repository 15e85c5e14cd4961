"""Times as people have them become the right steps, and steps become times again."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import bayescount as bc
from bayescount.design.data.time import TimeAxis
from bayescount.results.base import fit_of

N = 30
MONDAYS = pd.date_range("2020-10-05", periods=N, freq="W-MON")  # 2020 has a 53rd week


def dates(start, freq, tz=None):
    return pd.date_range(start, periods=N, freq=freq, tz=tz)


def periods(start, freq):
    return pd.period_range(start, periods=N, freq=freq)


def ordered(values):
    return pd.Categorical(values, values, ordered=True)


def on_day(day):
    return pd.DatetimeIndex([first + pd.DateOffset(day=day) for first in dates("2019-03", "MS")])


#: Regular calendars, each with its step in words.
CALENDARS = {
    "years": (np.arange(1990, 1990 + N), "1"),
    "censuses": (np.arange(1800.0, 1800 + 5 * N, 5), "5"),
    "nullable": (pd.array(range(-9, N - 9), "Int16"), "1"),
    "numbers as text": ([str(n) for n in range(N)], "1"),
    "days over 29 February": (dates("2020-02-15", "D"), "a day"),
    "weeks": (MONDAYS, "a week"),
    "four weeks": (dates("2020-01-06", "28D"), "4 weeks"),
    "ISO weeks": (MONDAYS.strftime("%G-W%V"), "a week"),
    "ISO weeks, joined": (MONDAYS.strftime("%GW%V"), "a week"),
    "month starts": (dates("1968-06", "MS"), "a month"),
    "month ends": (dates("2019-03", "ME"), "a month"),
    "the 28th": (on_day(28), "a month"),
    "the 30th": (on_day(30), "a month"),
    "last business days": (dates("2019-03", "BME"), "a month"),
    "first business days": (dates("2019-03", "BMS"), "a month"),
    "quarter ends": (dates("2015-01", "QE"), "a quarter"),
    "year ends": (dates("1950", "YE"), "a year"),
    "date objects": (dates("2019-03", "ME").date, "a month"),
    "datetime objects": (pd.Index(list(dates("2020-01-01 09:30", "D")), object), "a day"),
    "days over a change of clocks": (dates("2021-03-08", "D", "Europe/London"), "a day"),
    "hours over a change of clocks": (dates("2021-10-30 05:00", "h", "Europe/Berlin"), "an hour"),
    "shifts": (dates("2021-03-22 06:00", "12h").tz_localize("Europe/Berlin"), "12 hours"),
    "a day with no midnight": (dates("2018-10-25 12:00", "D", "America/Sao_Paulo"), "a day"),
    "days with offsets, as text": (dates("2021-03-20", "D", "Europe/London").astype(str), "a day"),
    "hours with offsets, as text": (dates("2021-10-31", "h", "CET").astype(str), "an hour"),
    "dates as text": (dates("2019-03", "ME").strftime("%Y/%m/%d"), "a month"),
    "minutes as text": (dates("2020-01-01", "15min").strftime("%Y-%m-%dT%H:%MZ"), "15 minutes"),
    "months as text": (dates("2019-03", "MS").strftime("%Y-%m"), "a month"),
    "quarters as text": (periods("2019Q2", "Q").astype(str), "a quarter"),
    "weekly periods as text": (periods("2020-10-05", "W-SAT").astype(str), "a week"),
    "monthly periods": (periods("2019-03", "M"), "a month"),
    "periods of two months": (periods("2019-03", "2M"), "2 months"),
    "fiscal quarters": (periods("2019Q2", "Q-MAR"), "a quarter"),
    "yearly periods": (periods("1990", "Y"), "a year"),
    "ordered names": (ordered([f"wave {n}" for n in range(N)]), "one category"),
    "ordered weeks": (ordered(MONDAYS.strftime("%G-W%V")), "a week"),
    "unordered dates": (pd.Categorical(MONDAYS), "a week"),
}
#: One calendar for each type of column.
SAVED = ["censuses", "ISO weeks", "last business days", "date objects", "shifts", "fiscal quarters"]
SAVED += ["hours over a change of clocks", "ordered names", "unordered dates"]
#: The rows that are fitted: shuffled, with gaps, and ending before the calendar does.
KEPT = np.random.default_rng(0).permutation(np.setdiff1d(np.arange(24), [3, 9, 10]))
COUNTS = np.random.default_rng(1).poisson(6, N)


def timeline_of(data, **options):
    return bc.Model("y ~ 1", data, "poisson", time="t", **options)._design.timeline


@pytest.mark.parametrize("name", CALENDARS)
def test_steps_keep_the_gaps_and_labels_continue_the_calendar(name):
    column, step = pd.Series(CALENDARS[name][0]), CALENDARS[name][1]
    axis = TimeAxis.of("t", column.iloc[KEPT])
    assert axis.step == step
    assert_array_equal(axis.steps(column), np.arange(N))
    assert list(axis.labels(np.arange(24, N))) == list(column[24:])
    assert_array_equal(axis.steps(axis.labels(np.arange(N))), np.arange(N))
    assert axis.cautions(KEPT) == []


@pytest.mark.parametrize("name", SAVED)
def test_a_loaded_fit_keeps_its_timeline(name, tmp_path):
    data = pd.DataFrame({"t": CALENDARS[name][0], "y": COUNTS})
    fit = bc.Model("y ~ 1", data.iloc[KEPT], "poisson", time="t").fit_mle()
    fit.save(tmp_path / "fit.nc")
    loaded = bc.load(tmp_path / "fit.nc")
    assert_array_equal(fit_of(loaded).design.timeline.steps, KEPT)
    assert str(loaded) == str(fit)
    assert list(loaded.forecast(3, draws=5).index) == list(data["t"][24:27])


@pytest.mark.parametrize("name", [name for name in CALENDARS if name != "ordered names"])
def test_times_survive_a_csv_file(name, tmp_path):
    data = pd.DataFrame({"t": CALENDARS[name][0], "y": COUNTS}).iloc[KEPT]
    data.to_csv(tmp_path / "a.csv", index=False)
    assert_array_equal(timeline_of(bc.read_table(tmp_path / "a.csv")).steps, KEPT)


@pytest.mark.parametrize(
    "name", ["date objects", "weeks", "ISO weeks", "hours over a change of clocks", "ordered names"]
)
def test_polars_and_arrow_columns(name):
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    data = pd.DataFrame({"t": CALENDARS[name][0], "y": COUNTS}).iloc[KEPT]
    arrow = pa.Table.from_pandas(data, preserve_index=False).replace_schema_metadata()
    tables = [pl.from_arrow(arrow), arrow.to_pandas(types_mapper=pd.ArrowDtype)]
    if name == "ordered names":
        tables = [tables[0].with_columns(pl.col("t").cast(pl.Enum(list(CALENDARS[name][0]))))]
    for table in (arrow, *tables):
        assert_array_equal(timeline_of(table).steps, KEPT)


def test_a_missing_53rd_week_is_a_gap_only_in_a_year_that_has_one():
    weeks = pd.Series(["2020-W51", "2020-W52", "2021-W01", "2021-W52", "2022-W01"])
    assert TimeAxis.of("t", weeks).steps(weeks).tolist() == [0, 1, 3, 54, 55]


def test_weekly_reports_may_come_a_day_late():
    reported = pd.Series(MONDAYS + pd.to_timedelta(np.isin(np.arange(N), [11, N - 1]) * 1, "D"))
    axis = TimeAxis.of("t", reported)
    assert_array_equal(axis.steps(reported), np.arange(N))
    assert axis.labels(np.array([N]))[0] == MONDAYS[-1] + dt.timedelta(7)


def test_the_weekends_between_business_days_are_gaps_and_the_summary_says_so():
    data = pd.DataFrame({"t": pd.bdate_range("2021-03-01", periods=N), "y": COUNTS})
    assert_array_equal(timeline_of(data).steps, np.arange(N) + 2 * (np.arange(N) // 5))
    summary = " ".join(str(bc.Model("y ~ 1", data, "poisson", time="t").fit_mle()).split())
    assert "in steps of a day, with 10 missing (weekends are gaps)" in summary


@pytest.mark.parametrize("name", ["days over a change of clocks", "hours over a change of clocks"])
def test_new_times_in_another_zone_are_the_same_moments(name):
    times = CALENDARS[name][0]
    axis = TimeAxis.of("t", pd.Series(times))
    assert_array_equal(axis.steps(times.tz_convert("America/Chicago")), np.arange(N))
    assert_array_equal(axis.steps(times[:9].tz_localize(None)), np.arange(9))


def test_pairs_stay_within_series_of_unequal_length():
    rng = np.random.default_rng(2)
    rows = [(g, t) for g, n in zip("cab", (1, 9, 25), strict=True) for t in rng.permutation(30)[:n]]
    data = pd.DataFrame(rows, columns=["g", "t"]).sample(frac=1, random_state=0)
    timeline = timeline_of(data.assign(y=rng.poisson(4, len(data))), series="g")
    g, t = data["g"].to_numpy(object), data["t"].to_numpy()
    for lag in (1, 2, 7, 40):
        expected = np.argwhere((g[:, None] == g) & (t[:, None] + lag == t))
        assert sorted(np.transpose(timeline.pairs(lag)).tolist()) == expected.tolist()


def test_the_way_that_times_are_written_changes_no_estimate():
    fits = [
        bc.Model("y ~ lag(y)", {"t": t[KEPT], "y": COUNTS[KEPT]}, "poisson", time="t").fit_mle()
        for t in (CALENDARS[name][0] for name in ("years", "ISO weeks", "month ends", "shifts"))
    ]
    later = np.setdiff1d(KEPT, [0, 4, 11])
    plain = bc.Model("y ~ x", {"x": COUNTS[later - 1], "y": COUNTS[later]}, "poisson").fit_mle()
    assert_allclose([fit.params for fit in fits], [plain.params] * 4, rtol=1e-6)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2021-W51", "2021-W52", "2021-W53"], "no such ISO week"),
        (["01/02/2020", "02/02/2020", "03/02/2020"], "pandas.to_datetime"),
        (["2020-02-28", "2020-02-29", "2020-02-30"], "'2020-02-30', which is no time"),
        (pd.Categorical(["Jan", "Feb", "Mar"]), "which is no time"),
        (["2020-01", "2020-Q2", "2020-07-01"], "not all times of one kind"),
        ([True, False, True], "not all times of one kind"),
        ([1969.0, 1969.25, 1969.5], "1969.25, which is no whole number"),
        (pd.to_datetime(["2020-01-06", "2020-01-13", "2020-01-06"]), "2020-01-06 twice"),
        (["2020-W01", "2020-W02", "2020-W2"], "twice"),
    ],
)
def test_bad_times_are_refused(times, message):
    with pytest.raises(bc.InputError, match=message):
        timeline_of({"t": times, "y": [1, 2, 3]})


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["2020-10-08"], "between two steps of a week"),
        ([7], "unlike the fitted times"),
        ([MONDAYS[0], None], "missing value"),
    ],
)
def test_new_times_must_lie_on_the_axis(times, message):
    with pytest.raises(bc.InputError, match=message):
        TimeAxis.of("t", pd.Series(MONDAYS)).steps(pd.Series(times))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (MONDAYS.strftime("%G%V").astype(int), "looks like a year followed by"),
        (dates("2020-01-20", "D").strftime("%Y%m%d").astype(int), "looks like a year followed by"),
        (MONDAYS[:15].append(MONDAYS[:15] - dt.timedelta(1)), "typically 6 steps apart"),
    ],
)
def test_steps_that_are_probably_not_meant_give_a_warning(times, message):
    with pytest.warns(bc.DataWarning, match=message):
        bc.Model("y ~ 1", {"t": times, "y": COUNTS}, "poisson", time="t")
