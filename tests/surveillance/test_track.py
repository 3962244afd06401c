"""Tracking simulated epidemics whose Rt is known. Most share one shape of data, and so one compilation."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import epijax as ej
from epijax.cli import main

DATES = pd.date_range("2024-01-02", periods=120)
PEOPLE = pd.Series({"north": 5e7, "south": 2e7})
WEEKDAYS = np.array([0.6, 1.3, 1.2, 1.1, 1.1, 1, 0.7])
MODEL = ej.SEIR(
    population=5e7, beta=ej.Step([45, 85], [0.45, 0.19, 0.3]), sigma=0.25, gamma=0.25, initial={"E": 150, "I": 100}
)


@pytest.fixture(scope="module")
def truth():
    run = ej.simulate(MODEL, 148, dt=0.25)
    columns = {"cases": np.diff(run["cases"]), "infections": np.diff(run["infections"]), "Rt": ej.rt(MODEL, run)[:-1]}
    return pd.DataFrame(columns, pd.date_range(DATES[0], periods=148))


@pytest.fixture(scope="module")
def counts(truth):
    rng, means = np.random.default_rng(0), np.outer(truth["cases"][:120] * WEEKDAYS[DATES.day_of_week], PEOPLE / 5e7)
    return pd.DataFrame(rng.poisson(means * rng.gamma(200, 1 / 200, means.shape)), DATES, PEOPLE.index, dtype=float)


@pytest.fixture(scope="module")
def tracked(counts):
    return ej.track(counts, population=PEOPLE)


@pytest.mark.slow
class TestDaily:
    def test_rt_and_infections_are_recovered_with_intervals(self, tracked, truth):
        own, truth = tracked.to_pandas().loc["north"].iloc[7:], truth.iloc[7:120]
        assert (own["Rt"] - truth["Rt"]).abs().mean() < 0.08
        assert np.log(own["infections"] / truth["infections"]).abs().mean() < 0.08
        for name in ("Rt", "infections"):
            assert truth[name].between(own[f"{name}_lower"], own[f"{name}_upper"]).mean() > 0.85
        assert (own["Rt_upper"] - own["Rt_lower"]).median() < 0.6

    def test_the_forecast_has_the_weekdays_and_covers_what_came(self, tracked, truth):
        ahead, came = ej.forecast(tracked, 14), truth["cases"].iloc[120:134]
        came = came * WEEKDAYS[came.index.day_of_week]
        assert ahead.score(pd.DataFrame({"north": came, "south": 0.4 * came}))["covered_95"].all()
        np.testing.assert_allclose(ahead.quantile([0.5]).loc["cases", "north"][0.5][:7], came[:7], rtol=0.2)
        assert ahead.draws.equals(ej.forecast(tracked, 14).draws)

    def test_a_scenario_changes_what_follows_it(self, tracked):
        def stop(model):
            return model.replace(beta=model.beta * ej.Step([tracked.today + 3], [1, 0]))

        plain, stopped = (
            ej.forecast(tracked, 14, scenario=each, noise=False).draws.loc["cases", "north"] for each in (None, stop)
        )
        np.testing.assert_allclose(stopped.iloc[:3], plain.iloc[:3])
        # With no new infection, onsets fall as the exposed are used up.
        assert (stopped.iloc[11] / stopped.iloc[4]).median() == pytest.approx(np.exp(-7 / 4), rel=0.01)

    def test_messy_counts_give_nearly_the_same(self, tracked, counts):
        messy = counts.copy()
        messy.iloc[20:27, 0], messy.iloc[60, 0], messy.iloc[70, 0] = np.nan, 20 * counts.iloc[60, 0], -5
        for day in range(5, 110, 7):
            messy.iloc[day : day + 3, 1] = [0, 0, counts.iloc[day : day + 3, 1].sum()]
        messy.iloc[-1, 0] /= 8
        with pytest.warns(UserWarning, match="corrections|incomplete") as said:
            table = ej.track(messy, population=PEOPLE).to_pandas()
        assert [str(each.message)[:22] for each in said] == ["north: Downward correc", "north: The last report"]
        assert (table["Rt"] - tracked.to_pandas()["Rt"]).abs().mean() < 0.06
        assert np.log(table["expected"] / tracked.to_pandas()["expected"]).abs().max() < 0.3

    def test_very_noisy_counts_keep_their_mean(self):
        noisy = pd.DataFrame(np.random.default_rng(0).negative_binomial(2, 2 / 102, (120, 2)), DATES, PEOPLE.index)
        assert ej.track(noisy, population=PEOPLE).to_pandas()["expected"].mean() == pytest.approx(100, rel=0.1)

    def test_years_of_nothing_do_not_lose_an_epidemic(self, counts):
        odd = counts.copy()
        odd["south"] = 0.0
        odd.iloc[10:100, 0] = np.nan
        latest = ej.track(odd, population=PEOPLE).summary()
        assert latest.loc["south", "expected"] < 0.5
        assert latest.loc["north", "expected"] == pytest.approx(counts["north"].iloc[-7:].mean(), rel=0.25)

    def test_a_scenario_that_cannot_act_is_refused_or_warned_of(self, tracked):
        for change in ({"initial": {"R": 0.5}}, {"population": 2}):
            with pytest.raises(ValueError, match="changes initial or population"):
                ej.forecast(tracked, 14, scenario=lambda model, change=change: model.replace(**change))
        with pytest.raises(ValueError, match="must return the model"):
            ej.forecast(tracked, 14, scenario=lambda model: MODEL)
        with pytest.warns(UserWarning, match=r"on day 7, which is past.*tracked\.today"):
            ej.forecast(
                tracked, 14, scenario=lambda model: model.replace(beta=model.beta * ej.Step([7, 21], [1, 0.5, 1]))
            )

    def test_a_forecast_of_one_step_is_the_start_of_a_longer_one_and_prints_nothing(self, tracked, capfd):
        short, long = (ej.forecast(tracked, days, noise=False).draws.loc["cases", "south"] for days in (1, 14))
        np.testing.assert_allclose(short.iloc[0], long.iloc[0])
        assert capfd.readouterr() == ("", "")

    def test_a_bad_place_neither_stops_nor_changes_the_others(self, tracked, counts):
        bad = counts.assign(empty=np.nan, crowded=1e6, infinite=np.inf, wild=np.tile([0, 9e4, 0, 1, 0], 24))
        with pytest.warns(UserWarning, match="empty|crowded|infinite|wild"):
            result = ej.track(bad, population=PEOPLE.reindex(bad.columns).fillna(5e6))
        assert [place for place, notes in result.notes.items() if "Not tracked" in notes[0]] == [
            "empty",
            "crowded",
            "infinite",
        ]
        pd.testing.assert_frame_equal(result.to_pandas().loc[PEOPLE.index], tracked.to_pandas())
        assert result.summary().loc["empty"].isna().all()
        ahead, alone = (ej.forecast(each, 14).quantile([0.5]).loc["cases"] for each in (result, tracked))
        assert list(ahead.index.unique("group")) == ["north", "south", "wild"]
        np.testing.assert_allclose(ahead.loc["north"][:7], alone.loc["north"][:7], rtol=0.15)
        assert len(ej.plot(result, ["empty", "wild"]).axes) == 4
        plt.close("all")

    def test_results_are_saved_and_loaded_whole(self, tracked, tmp_path):
        ahead = ej.forecast(tracked, 14)
        tracked.save(tmp_path / "tracked.nc")
        ahead.save(tmp_path / "ahead.nc")
        again = ej.load(tmp_path / "tracked.nc")
        pd.testing.assert_frame_equal(again.to_pandas(0.5), tracked.to_pandas(0.5))
        assert (repr(again), again.today, again.start) == (repr(tracked), tracked.today, tracked.start)
        for other in (ej.load(tmp_path / "ahead.nc"), ej.forecast(again, 14)):
            np.testing.assert_array_equal(other.draws, ahead.draws)
            pd.testing.assert_frame_equal(other.to_hubverse(), ahead.to_hubverse())
            assert other.observed.to_dict() == ahead.observed.to_dict()
        with pytest.raises(ValueError, match="default model, so leave out model="):
            ej.load(tmp_path / "tracked.nc", model=MODEL)

    def test_the_command_takes_a_generation_time_a_truncation_and_measurements(self, counts, tmp_path, capsys):
        shares = counts["north"] * np.minimum(np.arange(120, 0, -1), 4) / 4 / 7e6
        shares.rename_axis("date").to_csv(tmp_path / "shares.csv")
        options = ["--generation", "8,5", "--truncation", "0.25,0.25,0.25,0.25", "--out", str(tmp_path / "out")]
        assert main(["track", str(tmp_path / "shares.csv"), "--population", "1", "--cases", *options]) == 0
        printed = capsys.readouterr().out
        assert "read as measurements" in printed
        assert "8 ± 5 days a generation" in printed
        latest = pd.read_csv(tmp_path / "out/track.csv").iloc[-1]
        assert latest["expected"] == pytest.approx(counts["north"].iloc[-1] / 7e6, rel=0.15)
        assert latest["Rt"] == pytest.approx(1.2, abs=0.15)

    def test_a_backtest_shows_each_forecast_only_its_past(self, counts):
        seen = []

        def forecaster(known):
            seen.append(known.index[-1])
            return ej.forecast(ej.track(known, population=PEOPLE), 14)

        result = ej.backtest(forecaster, counts, {DATES[65]: counts, DATES[70]: counts.iloc[:69]})
        assert seen == [DATES[65], DATES[68]]
        assert result.summary().loc["all", "relative_wis"] < 0.7
        changes = counts["north"][:66].diff(3).dropna()
        levels = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
        misses = counts["north"].iloc[68] - np.maximum(
            counts["north"].iloc[65] + np.quantile([*changes, *-changes], levels), 0
        )
        expected = 2 * np.maximum(levels * misses, (levels - 1) * misses).mean()
        assert result.scores.loc[(DATES[65], "cases", "north", DATES[68]), "baseline_wis"] == pytest.approx(
            expected, rel=0.02
        )
        assert len(ej.plot(result).axes) == 3
        plt.close("all")

    def test_the_command_writes_rt_and_a_hub_file(self, counts, tracked, tmp_path, capsys):
        counts.cumsum().rename_axis(index="date", columns="area").stack().rename("total").to_csv(
            tmp_path / "counts.csv"
        )
        (tmp_path / "people.csv").write_text("code;name;population\n1;south;20000000\n2;north;5e7\n")
        files = [str(tmp_path / name) for name in ("counts.csv", "people.csv", "out")]
        options = ["--cases", "total", "--by", "area", "--forecast", "14", "--target", "inc case"]
        assert main(["track", files[0], "--population", files[1], "--out", files[2], *options]) == 0
        assert "running totals" in capsys.readouterr().out
        latest = json.loads((tmp_path / "out/result.json").read_text())["latest"]
        assert latest["north"]["Rt"] == pytest.approx(tracked.summary().loc["north", "Rt"], abs=0.03)
        hub = pd.read_csv(tmp_path / "out/forecast.csv")
        assert (set(hub["target"]), set(hub["location"]), set(hub["horizon"])) == (
            {"inc case"},
            {*PEOPLE.index},
            {*range(1, 15)},
        )


@pytest.mark.slow
def test_a_users_model_is_tracked_weekly_through_its_own_flow_and_a_delay():
    model = ej.SIRD(population=1, beta=0.36, gamma=0.196, mu=0.004, initial={"I": 1e-5})
    run = ej.simulate(model, np.arange(0, 141, 7), dt=0.25)
    deaths = 1e7 * np.diff(ej.simulate(model, np.maximum(np.arange(0, 141, 7) - 3, 0), dt=0.25)["deaths"])
    counts = pd.Series(np.random.default_rng(0).poisson(deaths / 2), pd.date_range("2024-01-07", periods=20, freq="7D"))
    tracked = ej.track(counts, population=1e7, model=model, series="deaths", reported=0.5, delay=3)
    own = tracked.to_pandas().loc["all"]
    assert own["infections"].sum() == pytest.approx(1e7 * float(run["infections"][-1]), rel=0.05)
    assert (
        np.abs(own["Rt"] - np.asarray(ej.rt(model, ej.simulate(model, np.arange(3.5, 140, 7), dt=0.25))))[3:15].mean()
        < 0.1
    )
    assert list(ej.forecast(tracked, 15).draws.index.get_level_values("date").day) == [26, 2]


SHORT = pd.Series([4.0, 5, 9, 7], DATES[:4])


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (SHORT.to_numpy(), {}, "Series by date"),
        (SHORT.reset_index(drop=True), {}, "indexed by dates"),
        (SHORT.iloc[[0, 0, 1, 2]], {}, "several rows"),
        (SHORT.iloc[:2], {}, "needs 3 reports"),
        (SHORT * np.inf, {}, "infinite"),
        (SHORT, {"population": 10}, "more than its population"),
        (SHORT, {"population": -1}, "population must be a positive"),
        (SHORT.to_frame("east"), {"population": PEOPLE}, "no value for east"),
        (SHORT, {"reported": 2}, "at most 1"),
        (SHORT, {"delay": -1}, "delay must be a positive"),
        (SHORT, {"series": "I"}, "Unknown series 'I'"),
        (SHORT, {"model": MODEL, "latency": 2}, "for the default model"),
        (SHORT, {"model": MODEL, "generation": 5}, "generation is for the default model"),
        (SHORT, {"generation": 5, "infectious_days": 2}, "takes the place of infectious_days"),
        (SHORT, {"generation": [0, 0.5, 0.2]}, "generation must be.*sum to 1"),
        (SHORT, {"generation": [0.6, 0.4]}, "put a 0 first"),
        (SHORT, {"generation": ej.Delay("mean")}, "one number for the mean"),
        (SHORT, {"truncation": [1.2, -0.2]}, "truncation must be"),
        (SHORT, {"truncation": "5 days"}, "truncation must be"),
        (SHORT.iloc[:0].to_frame(), {}, "has no rows"),
        (SHORT, {"model": ej.SIR(population=[1, 1], beta=np.eye(2), gamma=1, initial={})}, "no groups"),
    ],
)
def test_bad_input_is_refused(counts, options, message):
    with pytest.raises(ValueError, match=message):
        ej.track(counts, **{"population": 1e6} | options)
