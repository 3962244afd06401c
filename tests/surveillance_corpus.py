"""Public surveillance series as they come, and what must hold of any estimate and forecast made from them."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import epijax as ej

HORIZON = 28


class Source(NamedTuple):
    """A table with a column for each place, the dates at which to cut it, and the options of `track`."""

    table: pd.DataFrame
    cuts: list
    options: dict


def sources(folder):
    def read(file, value=None, **options):
        with warnings.catch_warnings(action="ignore"):
            return ej.read_counts(folder / "wild" / file, value, **options)

    totals = {"cumulative": True}
    found = {}
    for kind in ("cases", "deaths"):
        who = read("who_daily_2020.csv", f"New_{kind}", by="Country")
        found[f"WHO {kind}"] = Source(who, ["2020-03-25", "2020-06-01", None], {})
        ecdc = read("ecdc_2020-07-06_bom.csv", kind, by="countriesAndTerritories")
        found[f"ECDC {kind}"] = Source(ecdc, ["2020-04-10", None], {})
    jhu = read("jhu_time_series_covid19_deaths_global.csv", by="Country/Region", aggregate="sum")
    found["JHU deaths"] = Source(jhu, ["2020-11-01", None], totals)
    found["JHU deaths by week"] = Source(jhu.iloc[::7], ["2020-05-01", "2020-11-01", None], totals)
    for column in ("totale_casi", "deceduti"):
        italy = read("italy_dpc-covid19-ita-regioni.csv", column, by="denominazione_regione")
        found[f"Italy {column}"] = Source(italy, ["2020-03-10", "2020-04-01", None], totals)
    influenza = {"latency": 2, "infectious_days": 3}
    for column in ("ILITOTAL", "% WEIGHTED ILI"):
        regions = read("cdc_ILINet_hhs_regions.csv", column, by="REGION")
        found[f"ILINet {column}"] = Source(regions, ["2001-02-01", "2009-10-15", None], influenza)
    names = [
        f"{kind}_{country}"
        for kind in ("Cases", "Deaths")
        for country in ("Guinea", "Liberia", "SierraLeone", "Nigeria")
    ]
    ebola = pd.DataFrame({name: read("ebola_2014_country_timeseries.csv", name) for name in names})
    found["Ebola"] = Source(ebola, ["2014-07-01", "2014-10-01", None], totals | {"latency": 10, "infectious_days": 6})
    return found


def without_leading_zeros(series, is_cumulative):
    """A running total keeps its last zero."""
    first = np.argmax(np.append(series > 0, False))
    return series.iloc[max(first - is_cumulative, 0) :]


def tracked_and_forecast(counts, options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        tracked = ej.track(counts, population=1e9, **options)
        return tracked, ej.forecast(tracked, HORIZON, draws=400)


def faults(tracked, ahead, options):
    """For each place that was tracked, how far each check is from failing: above 1, it fails."""
    table = tracked.to_pandas()
    upper = ahead.quantile([0.975])[0.975].droplevel("target")
    generation = generation_shares(options.get("latency", 4), options.get("infectious_days", 4))
    rows = {
        place: _faults(table.loc[place], tracked.counts[place], upper[place], generation, options.get("latency", 4))
        for place in upper.index.unique("group")
    }
    return pd.DataFrame(rows).T


def generation_shares(latency, infectious_days):
    """Of the sum of two exponential times, rounded to days."""
    days = np.arange(-0.5, 150).clip(0)
    if latency == infectious_days:
        return np.diff(stats.gamma.cdf(days, 2, scale=latency))
    survival = latency * np.exp(-days / latency) - infectious_days * np.exp(-days / infectious_days)
    return -np.diff(survival) / (latency - infectious_days)


def cori(daily, generation, window=7):
    """Cori's estimator over the window that ends on each day, and the events in it."""
    infectiousness = pd.Series(np.convolve(daily, generation)[: len(daily)], daily.index)
    events = daily.rolling(window).sum()
    return events / infectiousness.rolling(window).sum(), events


def _faults(own, counts, upper, generation, latency):
    own = own.loc[own["Rt"].first_valid_index() :]
    step = (own.index[1] - own.index[0]).days
    unit = 1 if (counts.dropna() % 1 == 0).all() else counts.mean() / 100
    reported = counts.clip(lower=0).dropna().loc[own.index[0] :] / unit
    expected = own["expected"] / unit
    weeks = reported.rolling("7D").sum()
    return {
        "finite": 2.0 * (not np.isfinite(own).all(axis=None) or not np.isfinite(upper).all()),
        "history": max(own["expected_upper"].max() / unit / (30 * reported.max() + 30), own["Rt"].max() / 30),
        "follows": _misfit(reported, expected) / np.log(2),
        "tail": upper.rolling("7D").sum().max() / unit / _plausible_week(weeks),
        "renewal": _renewal_error(own, step, generation, unit) / np.log(1.25),
        "cori": _cori_error(own, reported, generation, latency) / np.log(1.5) if step == 1 else 0.0,
    }


def _misfit(reported, expected):
    """The worst log ratio of four weeks' totals, where either is large. Rows far from the one before are left out."""
    gaps = reported.index.to_series().diff().dt.days
    between = expected.cumsum().reindex(reported.index).diff()
    is_compared = gaps <= 21
    sums = [each[is_compared].rolling("28D").sum() for each in (reported, between)]
    is_large = np.maximum(*sums) > max(50, 0.05 * sums[0].max())
    return np.nan_to_num(np.abs(np.log((sums[0] + 1) / (sums[1] + 1)))[is_large].max())


def _plausible_week(weeks):
    """30 times the highest week so far, or the week that two more fortnights like the last would lead to."""
    before = weeks.loc[: weeks.index[-1] - pd.Timedelta(days=14)]
    growth = (weeks.iloc[-1] + 1) / ((before.iloc[-1] if len(before) else 0) + 1)
    return 30 * max(weeks.max() + 10, weeks.iloc[-1] * min(growth, 30) ** 2)


def _renewal_error(own, step, generation, unit):
    """Over each week with 100 infections, once those before the data no longer matter."""
    days = np.arange(len(own) * step)
    middles = step * np.arange(len(own)) + (step - 1) / 2
    infections = np.exp(np.interp(days, middles, np.log(own["infections"] / unit / step + 1e-9)))
    caused = np.repeat(own["Rt"].to_numpy(), step) * np.convolve(infections, generation)[: days.size]
    sums = pd.DataFrame({"infections": infections, "caused": caused}).rolling(max(7, 3 * step)).sum()
    sums = sums.iloc[np.searchsorted(generation.cumsum(), 0.99) + 3 * step : days.size - step]
    sums = sums[sums["infections"] > 100]
    return np.nan_to_num(np.abs(np.log(sums["infections"] / sums["caused"])).quantile(0.95))


def _cori_error(own, reported, generation, latency):
    """The 90th centile of the log ratio, where Cori's estimator has 200 events and agrees over 7 and 13 days."""
    daily = reported.reindex(own.index)
    if daily.isna().mean() > 0.1:
        return 0.0
    short, events = cori(daily.interpolate(), generation)
    long = cori(daily.interpolate(), generation, 13)[0].shift(-3)
    # On onsets, that estimates the mean Rt at the infections behind them, weighted by the infectiousness then.
    to_onset = np.diff(stats.expon.cdf(np.arange(-0.5, 100), scale=latency))
    infectiousness = np.convolve(own["infections"], generation)[: len(own)]
    caused, exposure = (
        pd.Series(np.convolve(each * infectiousness, to_onset)[: len(own)], own.index).rolling(7).sum()
        for each in (own["Rt"].to_numpy(), 1)
    )
    with np.errstate(all="ignore"):
        is_precise = (events > 200) & (np.abs(np.log(short / long)) < 0.1) & (np.arange(len(daily)) > 20)
        errors = np.abs(np.log(caused / exposure / short))[is_precise]
    return errors.quantile(0.9) if len(errors) >= 10 else 0.0


def over_windows(rt, daily, generation, window=7):
    """The mean of a daily Rt over each of Cori's windows, weighted by the infectiousness as that estimator is."""
    infectiousness = pd.Series(np.convolve(daily, generation)[: len(daily)], daily.index)
    return (rt * infectiousness).rolling(window).sum() / infectiousness.rolling(window).sum()


def are_doubted(tracked, places):
    """Whether each has a warning, other than on negative counts or on the days that its rows cover."""
    routine = ("Downward corrections", "Reports after a gap", "Absent rows")
    return [any(not note.startswith(routine) for note in tracked.notes.get(place, ())) for place in places]
