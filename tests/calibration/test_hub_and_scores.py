import json

import numpy as np
import pandas as pd
import pytest

import epijax as ej


def forecast_of(dates, ahead, places=("all",), targets=("cases",), mean=70.0):
    """Normal draws on the last `ahead` of the dates."""

    def index(days):
        return pd.MultiIndex.from_product([targets, places, days], names=["target", "group", "date"])

    future = index(dates[-ahead:])
    draws = np.random.default_rng(0).normal(mean, 5, (len(future), 200))
    return ej.Forecast(pd.DataFrame(draws, future), pd.Series(mean, index(dates[:-ahead])))


SATURDAYS = pd.date_range("2024-11-30", periods=8, freq="7D")  # The data end on 21 December.


def test_a_submission_meets_the_rules_of_flusight(data_dir):
    tasks = json.loads((data_dir / "flusight/tasks.json").read_text())["rounds"][0]["model_tasks"]
    (task,) = (task for task in tasks if task["task_ids"]["target"]["optional"] == ["wk inc flu hosp"])
    ahead = forecast_of(SATURDAYS, 4, places=("01", "02", "all"), mean=3)
    table = ahead.to_hubverse(reference_date="2024-12-28", target="wk inc flu hosp", location="US")
    assert set(table) == {*task["task_ids"], "output_type", "output_type_id", "value"}
    for column, allowed in task["task_ids"].items():
        assert set(table[column]) <= set(allowed["optional"])
    rules = task["output_type"]["quantile"]
    for _, rows in table.groupby(["location", "horizon"]):
        assert list(rows["output_type_id"]) == rules["output_type_id"]["required"]
        assert rows["value"].is_monotonic_increasing
    assert table["value"].min() == rules["value"]["minimum"]
    assert len(table) == 3 * 4 * 23


@pytest.mark.parametrize(
    ("dates", "ahead", "options", "horizons"),
    [
        (SATURDAYS, 4, {"reference_date": "2024-12-28"}, [0, 1, 2, 3]),
        (SATURDAYS, 4, {"reference_date": "2025-01-04"}, [-1, 0, 1, 2]),
        (SATURDAYS, 4, {}, [7, 14, 21, 28]),
        (SATURDAYS, 4, {"horizon_unit": 7}, [1, 2, 3, 4]),
        (pd.date_range("2023-10-31", periods=6, freq="ME"), 3, {"reference_date": "2024-01-31"}, [0, 1, 2]),
        (pd.date_range("2023-10-01", periods=6, freq="MS"), 2, {"reference_date": "2024-01-01"}, [1, 2]),
    ],
)
def test_horizons(dates, ahead, options, horizons):
    assert list(forecast_of(dates, ahead).to_hubverse(q=[0.5], **options)["horizon"]) == horizons


@pytest.mark.parametrize(
    ("dates", "ahead", "reference", "horizons"),
    [(SATURDAYS, 1, "2025-01-04", [2]), (pd.date_range("2024-01-01", periods=6), 2, "2024-01-03", [2, 3])],
)
def test_horizons_from_before_the_end_of_the_data_are_warned_of(dates, ahead, reference, horizons):
    with pytest.warns(UserWarning, match="before the data end"):
        table = forecast_of(dates, ahead).to_hubverse(q=[0.5], reference_date=reference)
    assert list(table["horizon"]) == horizons


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference_date": "2024-12-29"}, r"\(Sunday\).*every 7 day.*\(Saturday\)"),
        ({"reference_date": 20241228}, "must be a date"),
        ({"target": "flu"}, "several targets"),
        ({"target": {"case": "flu"}}, "cases"),
        ({"target": {"cases": "deaths"}}, "the same name"),
    ],
)
def test_what_a_hub_would_reject_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        forecast_of(SATURDAYS, 4, targets=("cases", "deaths")).to_hubverse(**options)


def test_a_forecast_that_ends_before_its_reference_date_warns():
    with pytest.warns(UserWarning, match="ends on 2025-01-18, lies before reference_date=2025-12-27"):
        forecast_of(SATURDAYS, 4).to_hubverse(reference_date="2025-12-27")


def test_a_submission_has_no_blank():
    with pytest.raises(ValueError, match="not a finite number"):
        forecast_of(SATURDAYS, 4, mean=np.nan).to_hubverse(reference_date="2024-12-28")


def test_daily_truth_is_summed_to_whole_weeks():
    daily = pd.Series(np.arange(28.0), pd.date_range("2024-12-22", periods=28))
    ahead = forecast_of(SATURDAYS, 4)
    assert list(ahead.score(daily)["observed"]) == [21, 70, 119, 168]
    assert list(ahead.score(daily.iloc[6:].drop("2025-01-07"))["observed"]) == [70, 168]
    assert list(ahead.score(daily.where(daily != 8))["observed"]) == [21, 119, 168]
    with pytest.raises(ValueError, match="only part of each interval"):
        ahead.score(daily.iloc[3:9])


def test_daily_truth_is_summed_to_calendar_months():
    ahead = forecast_of(pd.date_range("2023-10-31", periods=7, freq="ME"), 3)
    assert list(ahead.score(pd.Series(1, pd.date_range("2024-01-01", "2024-05-09")))["observed"]) == [29, 31, 30]


def test_a_week_absent_from_weekly_truth_loses_no_other():
    weekly = pd.Series(np.arange(8.0), SATURDAYS).drop("2025-01-04")
    assert list(forecast_of(SATURDAYS, 4).score(weekly)["observed"]) == [4, 6, 7]


def test_weekly_truth_is_not_taken_for_one_days():
    ahead = forecast_of(pd.date_range("2024-12-01", "2025-01-18"), 28)
    weekly = pd.Series(70.0, SATURDAYS[-4:])
    with pytest.raises(ValueError, match="7 days apart or more, but each forecast report covers 1"):
        ahead.score(weekly)
    assert len(ahead.score(weekly.asfreq("D"))) == 4
