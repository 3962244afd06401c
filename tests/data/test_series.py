import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from epijax.data import moving_average, new_york_counts, to_cumulative, to_increments, to_weekly


def daily(values, start="2020-03-02"):  # a Monday
    return pd.Series(values, pd.date_range(start, periods=len(values)), dtype=float)


def test_a_change_across_a_blank_is_not_one_days():
    assert_array_equal(to_increments(daily([2, 5, nan, 11, 18])), [nan, 3, nan, nan, 7])


def test_a_change_across_skipped_dates_warns():
    with pytest.warns(UserWarning, match="2 days to 2020-03-05"):
        assert_array_equal(to_increments(daily([2, 5, nan, 11]).dropna()), [nan, 3, 6])


def test_corrections_are_kept_and_named():
    counts = pd.DataFrame({"North": daily([5, 3, 4]), "South": daily([9, nan, 8])})
    with pytest.warns(UserWarning, match="-2 on 2020-03-03 in North, -1 on 2020-03-04 in South"):
        assert_array_equal(to_increments(counts)["North"], [nan, -2, 1])


def test_weekly_increments_cover_whole_weeks():
    weekly = to_increments(daily(np.arange(24) ** 2), weekly=True)
    assert list(weekly.index.day) == [8, 15, 22]
    assert_array_equal(weekly, [nan, 13**2 - 6**2, 20**2 - 13**2])
    assert list(to_increments(daily(range(24)), weekly="Saturday").index.day) == [7, 14, 21]


def test_weekly_reports_keep_their_weekday():
    reports = daily(range(15)).iloc[::7]
    assert_array_equal(to_increments(reports, weekly=True), [nan, 7, 7])
    assert_array_equal(to_increments(reports), [nan, 7, 7])


def test_partial_weeks_are_missing():
    counts = daily([1] * 26, start="2020-03-04").drop(pd.Timestamp("2020-03-18"))
    assert_array_equal(to_weekly(counts), [nan, 7, nan, 7])
    assert to_weekly(counts, ending="saturday").index[0] == pd.Timestamp("2020-03-07")


def test_cumulating_undoes_increments():
    counts = new_york_counts()
    assert_array_equal(to_cumulative(to_increments(counts)).iloc[1:], (counts - counts.iloc[0]).iloc[1:])


def test_a_total_is_unknown_after_a_blank():
    with pytest.warns(UserWarning, match="blank on 2020-03-05"):
        assert_array_equal(to_cumulative(daily([nan, 2, 3, nan, 5])), [nan, 2, 5, nan, nan])


def test_moving_average_goes_by_the_calendar():
    counts = daily([1, 2, 6, 7, nan, 3, 4, 8]).dropna()
    assert_array_equal(moving_average(counts.iloc[::-1], 3), [nan, 3, 5, nan, nan, 5, nan])


def test_new_york_table():
    counts = new_york_counts()
    assert counts.shape == (36, 4)
    assert counts["deaths"]["Manhattan"]["2020-04-03"] == 215
    assert counts["cases"].loc["2020-03-05"].to_dict() == {"neighbours": 2, "Manhattan": 3}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: moving_average(daily([1]), 4), "window=4"),
        (lambda: to_weekly(daily([1]), ending="Sun"), "ending='Sun'"),
        (lambda: to_increments(daily([1]), weekly="yes"), "weekly='yes'"),
        (lambda: to_increments([1, 2]), "cumulative is a list"),
        (lambda: to_increments(pd.Series([1, 2])), "Index it by date"),
        (lambda: to_cumulative(daily([])), "increments has no dates"),
        (lambda: to_cumulative(pd.concat([daily([1])] * 2)), "several rows for 2020-03-02"),
    ],
)
def test_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
