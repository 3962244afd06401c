"""Forecasts of diseases that no prior was fitted to, and of simulated first outbreaks, with one set of defaults.

These data have no earlier versions, so each origin sees the final counts up to its date.
Usage: diseases.py [outbreaks] [ebola] [measles] [weekly] [monthly]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import data_file, heading, table, target
from hub_data import interval_scores
from simulated_series import AHEAD, first_outbreaks

import epijax as ej

LEVELS = [0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99]
ORIGINS = 20
YEAR = 365.25
DENGUE = {"population": 1e9, "generation": ej.Delay(18, 6)}


def dengue(resolution, fewest_rows):
    """The countries with a long record and a median of 30 cases or more. Absent rows are blank."""
    rows = pd.read_csv(data_file("diseases/dengue.csv"), parse_dates=["calendar_end_date"])
    rows = rows[rows["T_res"] == resolution]
    counts = rows.pivot_table(index="calendar_end_date", columns="adm_0_name", values="dengue_total")
    counts = counts.loc[:, (counts.count() >= fewest_rows) & (counts.median() >= 30)]
    return counts.asfreq("W-SAT" if resolution == "Week" else "ME")


def baselines(known, lag):
    """Quantiles so many rows ahead, each with the spread of its own past errors.

    The last value is taken with changes in the counts, as the hubs do, and in their logarithm. The seasonal one is
    the last value times the mean growth on that date in earlier years.
    """
    logs = np.log1p(known)
    growth = (logs.shift(-lag) - logs).to_numpy()
    rows_a_year = YEAR / np.diff(known.index).mean().astype("timedelta64[h]").astype(float) * 24
    shifts = np.round(rows_a_year * np.arange(1, max(len(known) / rows_a_year, 2))).astype(int)
    usual = pd.concat([pd.Series(growth).shift(each) for each in shifts], axis=1).mean(axis=1).to_numpy()

    def spread(errors):
        errors = errors[~np.isnan(errors)]
        return np.quantile(np.append(errors, -errors), LEVELS) if errors.size else np.full(len(LEVELS), np.nan)

    quantiles = {
        "last value": known.iloc[-1] + spread(known.diff(lag).to_numpy()),
        "last value, in logarithms": np.expm1(logs.iloc[-1] + spread(growth)),
        "seasonal": np.expm1(logs.iloc[-1] + usual[-1] + spread(growth - usual)),
    }
    return {name: np.maximum(each, 0) for name, each in quantiles.items()}


def replayed(counts, origins, lags, **options):
    """Each model's quantiles by lag, origin and place, and what was observed."""
    quantiles = {}
    observed = {}
    for origin in origins:
        known = counts[:origin].loc[:, lambda own: own.iloc[-1].notna() & (own.count() >= 6)]
        dates = counts.index[len(known) - 1 + np.array(lags)]
        ahead = ej.forecast(ej.track(known, **options), (dates[-1] - origin).days).quantile(LEVELS).droplevel("target")
        for lag, date in zip(lags, dates, strict=True):
            for place in ahead.index.unique("group"):
                models = baselines(known[place], lag) | {"epijax": ahead.loc[place, date].to_numpy()}
                quantiles |= {(model, lag, origin, place): each for model, each in models.items()}
                observed[lag, origin, place] = counts.loc[date, place]
    quantiles = pd.DataFrame(quantiles, LEVELS).T.rename_axis(["model", "lag", "origin", "place"])
    return quantiles, pd.Series(observed).rename_axis(quantiles.index.names[1:]).dropna()


def report(name, quantiles, observed, most):
    """On the natural scale, a ratio is the geometric mean of the places', or the largest would be all of it."""
    heading(name)
    lines = []
    for lag, truth in observed.groupby("lag"):
        models = {model: quantiles.loc[model].loc[truth.index] for model in quantiles.index.unique("model")}
        models = {model: each for model, each in models.items() if each.notna().all(axis=1).mean() > 1 / 2}
        natural = pd.DataFrame({model: interval_scores(each, truth) for model, each in models.items()}).dropna()
        logs = {model: interval_scores(np.log1p(each), np.log1p(truth)) for model, each in models.items()}
        scores = {
            "natural": np.exp(np.log(natural.groupby("place").mean()).mean()),
            "log": pd.DataFrame(logs).dropna().mean(),
        }
        covered = truth.between(models["epijax"][0.025], models["epijax"][0.975]).mean()
        for scale, own in scores.items():
            last = own["epijax"] / own.filter(like="last").min()
            lines.append((lag, scale, len(natural), last, own["epijax"] / own.get("seasonal", np.nan), covered))
    table(["rows ahead", "scale", "tasks", "over the last value", "over the seasonal", "95% coverage"], lines)
    target("The worst, over the better baseline", np.nanmax([line[3:5] for line in lines]), most=most)


def spaced(counts, first, last):
    """Origins between two dates, which fall in all seasons."""
    dates = counts[first:last].index
    return dates[np.linspace(0, len(dates) - 1, ORIGINS).round().astype(int)]


def measles():
    rows = pd.read_csv(data_file("diseases/measles_towns.csv"), parse_dates=["date"])
    counts = rows.pivot(index="date", columns="town", values="cases")
    options = {"population": rows.groupby("town")["population"].mean(), "latency": 8, "infectious_days": 5}
    report("Measles in 20 towns", *replayed(counts, spaced(counts, "1948", "1963-04"), (2, 6), **options), 0.95)


def weekly():
    counts = dengue("Week", 400)["2011":]
    report("Dengue by week", *replayed(counts, spaced(counts, "2017", "2023-09"), (4, 13), **DENGUE), 0.95)


def monthly():
    counts = dengue("Month", 140)
    report("Dengue by month", *replayed(counts, spaced(counts, "2014", "2024-06"), (1, 3), **DENGUE), 0.95)


def ebola():
    """Sierra Leone's weekly onsets, from every second week of the epidemic."""
    rows = pd.read_csv(data_file("diseases/ebola_sierra_leone.csv"), parse_dates=["date_of_onset"])
    counts = rows.resample("W", on="date_of_onset")["cases"].sum().to_frame("Sierra Leone")
    origins = counts["2014-07":"2015-07"].index[::2]
    report("Ebola", *replayed(counts, origins, (2, 4), population=7e6, generation=ej.Delay(15, 9)), 1)


def outbreaks():
    rng = np.random.default_rng(1)  # The priors were fitted to others.
    rows = []
    for days, step, generation in [(42, 1, 5), (84, 1, 15), (119, 1, 5), (56, 7, 15), (119, 7, 5)]:
        counts, checks = first_outbreaks(rng, days, 40)
        counts = counts.rolling(step).sum()[step - 1 :: step]
        for place, own in counts.items():
            known = own[: days // step]
            tracked = ej.track(known, population=1e10, generation=ej.Delay(generation, 0.6 * generation))
            lower, median, upper = ej.forecast(tracked, AHEAD).quantile([0.025, 0.5, 0.975]).to_numpy().T
            rises = bool(np.all(np.diff(median.reshape(4, -1).sum(axis=1)) > 0))
            rows.append((checks[place], lower[-1] <= own.iloc[-1] <= upper[-1], own.iloc[-1] > upper[-1], rises))
    results = pd.DataFrame(rows, columns=["check", "covered", "above", "rises"])
    kinds = pd.cut(results["check"], [-np.inf, 0, AHEAD, np.inf], labels=["checked before", "checked after", "go on"])
    heading("Simulated first outbreaks, at four weeks")
    means = results.groupby(kinds, observed=True).agg(
        {"check": "size", "covered": "mean", "above": "mean", "rises": "mean"}
    )
    table(
        ["", "outbreaks", "95% coverage", "above the upper limit", "median rises from week to week"], means.itertuples()
    )
    target("95% coverage", results["covered"].mean(), least=0.88)
    target("Medians that rise, where growth has been steady", results["rises"][results["check"] > 0].mean(), least=0.95)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # Every forecast counts, whatever was said of its data.
    for part in (outbreaks, ebola, measles, weekly, monthly):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
