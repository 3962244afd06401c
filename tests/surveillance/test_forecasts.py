"""Forecasts of tracked places: their signals, their totals, holidays and steady trends."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from simulated_epidemics import dated

import epijax as ej

WEEKS = 100
PEOPLE = 1e9


def waves(rng, places, shared=0.0):
    """Weekly log levels, whose growth is autoregressive. That share of its variance is common to all places."""
    shocks = shared**0.5 * rng.normal(size=(WEEKS + 30, 1)) + (1 - shared) ** 0.5 * rng.normal(
        size=(WEEKS + 30, places)
    )
    levels = lfilter([0.1], [1, -1.6, 0.68], shocks, axis=0)[30:]
    return pd.DataFrame(levels, dated(np.ones(WEEKS), "7D").index).add_prefix("p")


def reported(rng, levels, usual):
    return (usual * np.exp(levels)).transform(rng.poisson)


@pytest.fixture(scope="module")
def series():
    """Deaths follow cases by two weeks."""
    rng = np.random.default_rng(0)
    levels = waves(rng, 8)
    return {
        "cases": reported(rng, levels, 2e4),
        "deaths": reported(rng, levels.shift(2).bfill(), 500),
        "other": reported(rng, waves(rng, 8), 2e4),
    }


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        (lambda cases: cases, "must be a dict by name"),
        (lambda cases: {"cases": cases.add_prefix("x")}, r"signals\['cases'\] has the places xp0.*but counts has p0"),
        (lambda cases: {"cases": cases.sum(axis=1)}, "is one series, but counts has"),
        (lambda cases: {"cases": cases[:2]}, "needs three finite values"),
        (lambda cases: {"cases": -cases}, "not negative"),
        (lambda cases: {"cases": cases.reset_index(drop=True)}, "indexed by dates"),
    ],
)
def test_a_signal_that_cannot_serve_is_refused(series, signals, message):
    with pytest.raises(ValueError, match=message):
        ej.track(series["deaths"], population=PEOPLE, signals=signals(series["cases"]))


def test_a_total_is_not_counted_in_another():
    index = pd.MultiIndex.from_product([["cases"], ["a", "b"], [pd.Timestamp("2024-01-06")]])
    draws = pd.DataFrame([[1.0, 2], [5, 3]], index.set_names(["target", "group", "date"]))
    with_total = ej.Forecast(draws, draws[0]).with_total("north")
    with pytest.raises(ValueError, match="'north' is the total of the other groups already"):
        with_total.with_total("all places")


@pytest.mark.slow
def test_holidays_that_are_all_to_come_teach_nothing():
    with pytest.warns(UserWarning, match="their effect cannot be learnt"):
        ej.track(dated(np.full(30, 100), "7D"), population=PEOPLE, holidays=["2040-12-25"])


@pytest.mark.parametrize("holidays", ["2024-12-25", ["Christmas"], [3]])
def test_holidays_must_be_dates(series, holidays):
    with pytest.raises(ValueError, match="holidays"):
        ej.track(series["deaths"], population=PEOPLE, holidays=holidays)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(outlier|looks incomplete)")
class TestSignals:
    def score(self, series, *names):
        def forecaster(known):
            signals = {name: series[name][: known.index[-1]] for name in names}
            return ej.forecast(ej.track(known, population=PEOPLE, signals=signals), 21, draws=400)

        return ej.backtest(forecaster, series["deaths"], series["deaths"].index[70:-3:7]).scores["wis"].mean()

    def test_a_leading_one_helps_and_a_useless_one_does_no_harm(self, series):
        alone = self.score(series)
        assert self.score(series, "cases") < 0.7 * alone
        assert self.score(series, "other") < 1.01 * alone

    def test_the_lead_is_learnt_and_stored(self, series, tmp_path):
        tracked = ej.track(
            series["deaths"], population=PEOPLE, signals={name: series[name] for name in ("other", "cases")}
        )
        assert tracked.signals.loc["cases", "lead"] == pytest.approx(14, abs=3)
        assert tracked.signals.loc["cases", "weight"] > 0.7
        assert tracked.signals.loc["other", "weight"] == 0
        tracked.save(tmp_path / "tracked.nc")
        pd.testing.assert_frame_equal(
            ej.forecast(ej.load(tmp_path / "tracked.nc"), 14).draws, ej.forecast(tracked, 14).draws
        )

    def test_rows_after_the_origin_change_nothing(self, series):
        deaths = series["deaths"][:80]
        with pytest.warns(UserWarning, match="runs past the last count"):
            ahead = ej.track(deaths, population=PEOPLE, signals={"cases": series["cases"]})
        cut = ej.track(deaths, population=PEOPLE, signals={"cases": series["cases"][:80]})
        pd.testing.assert_frame_equal(ej.forecast(ahead, 14).draws, ej.forecast(cut, 14).draws)

    def test_a_place_without_the_signal_does_without(self, series):
        with pytest.warns(UserWarning, match="too few values for p0"):
            tracked = ej.track(
                series["deaths"], population=PEOPLE, signals={"cases": series["cases"].drop(columns="p0")}
            )
        led, alone = (
            ej.forecast(each, 14).quantile([0.5]) for each in (tracked, ej.track(series["deaths"], population=PEOPLE))
        )
        changes = np.log(led / alone)[0.5].abs().groupby("group").max()
        assert changes["p0"] < 0.02 < changes.drop("p0").median()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(outlier|looks incomplete)")
class TestJointForecasts:
    @pytest.mark.parametrize(("shared", "least", "most"), [(0.0, -0.1, 0.2), (0.8, 0.5, 0.95)])
    def test_places_share_as_much_as_their_past_errors_did(self, shared, least, most):
        rng = np.random.default_rng(1)
        counts = reported(rng, waves(rng, 12, shared), 5000)
        draws = ej.forecast(ej.track(counts, population=PEOPLE), 21).draws.groupby("group").last()
        assert least < np.median(draws.T.corr("spearman")) < most

    def test_a_total_covers(self):
        covered = []
        for seed in range(4):
            rng = np.random.default_rng(seed)
            counts = reported(rng, waves(rng, 12, 0.7), 5000)
            for weeks in (50, 65, 80, 95):
                ahead = ej.forecast(ej.track(counts[:weeks], population=PEOPLE), 28, draws=400).with_total()
                scores = ahead.score(counts.assign(total=counts.sum(axis=1)))
                covered += list(scores["covered_95"].xs("total", level="group"))
        assert np.mean(covered) >= 0.85


@pytest.mark.slow
@pytest.mark.parametrize("weeks", [12, 26, 52])
@pytest.mark.parametrize("places", [1, 8])
def test_a_steady_decline_goes_on(weeks, places):
    means = 2000 * 0.9 ** np.arange(1 - weeks, 5)
    counts = pd.concat([dated(np.random.default_rng(seed).poisson(means[:-4]), "7D") for seed in range(places)], axis=1)
    median = ej.forecast(ej.track(counts, population=1e11), 28).quantile([0.5])[0.5].groupby("date").median()
    assert median.is_monotonic_decreasing
    np.testing.assert_allclose(median, means[-4:], rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 7])
def test_a_holiday_is_learnt_left_out_of_rt_and_forecast(step):
    days = dated(np.ones(36 * step * 3 + 2 * step)).index
    holidays = days[18 * step :: 18 * step]
    means = pd.Series(np.where(days.isin(holidays), 200, 1000), days).rolling(step).sum()[step - 1 :: step]
    counts = means[:-2].transform(np.random.default_rng(0).poisson)
    tracked = ej.track(counts, population=PEOPLE, holidays=holidays)
    np.testing.assert_allclose(tracked.to_pandas()["Rt"][10:], 1, atol=0.05)
    np.testing.assert_allclose(ej.forecast(tracked, 2 * step).quantile([0.5])[0.5], means[-2:], rtol=0.06)
