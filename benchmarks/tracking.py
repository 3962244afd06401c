"""ej.track with its defaults: backtests on COVID-19 deaths, Rt beside EpiEstim, and how its time grows."""

import io
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import data_file, heading, race, table, target

import epijax as ej

REGIONS = {"Lombardia": 10.06e6, "Emilia-Romagna": 4.46e6, "Piemonte": 4.36e6, "Veneto": 4.91e6}
MILLIONS = {
    "US": 331, "Brazil": 213, "India": 1380, "Mexico": 129, "Russia": 146, "United Kingdom": 68, "Italy": 60,
    "France": 65, "Colombia": 51, "Argentina": 45, "Germany": 84, "Iran": 84, "Spain": 47, "Poland": 38,
    "South Africa": 59, "Indonesia": 274, "Ukraine": 44, "Turkey": 84, "Romania": 19, "Chile": 19,
}  # fmt: skip
DAYS, DELAY, EPIDEMICS, PEOPLE = 120, 6, 20, 2e7


def backtested(name, counts, population, origins, horizons):
    result = ej.backtest(
        lambda known: ej.forecast(ej.track(known, population=population), max(horizons)), counts, origins
    )
    summary = result.summary().loc[list(map(str, horizons))]
    table([f"{name}: days ahead", *summary], [(days, *row.tolist()) for days, row in summary.iterrows()])
    target(f"{name}, worst WIS over the last value's", summary["relative_wis"].max(), most=1)


def backtests():
    italy = ej.read_counts(data_file("wild/italy_dpc-covid19-ita-regioni.csv"), "deceduti", by="denominazione_regione")
    origins = pd.date_range("2020-03-24", "2020-05-05", freq="14D")
    backtested("Italy", ej.to_increments(italy[list(REGIONS)]).iloc[1:], REGIONS, origins, (7, 14))
    world = ej.read_counts(
        data_file("wild/jhu_time_series_covid19_deaths_global.csv"), by="Country/Region", aggregate="sum"
    )
    weekly = ej.to_increments(world[list(MILLIONS)], weekly=True).dropna()
    backtested("20 countries", weekly, pd.Series(MILLIONS) * 1e6, weekly.index[10:-4:3], (7, 14, 21, 28))


def simulated(rng):
    """Reports after a log-normal delay, with negative binomial noise, and each day's true Rt."""
    changes = [rng.uniform(30, 45), rng.uniform(70, 90)]
    beta = ej.Step(changes, np.array([rng.uniform(1.5, 2.2), rng.uniform(0.6, 0.85), rng.uniform(1.1, 1.4)]) / 4)
    model = ej.SEIR(population=PEOPLE, beta=beta, sigma=0.25, gamma=0.25, initial={"E": 150, "I": 100})
    new = np.diff(ej.simulate(model, DAYS)["cases"])
    lags = np.rint(rng.lognormal(np.log(DELAY) - np.log(1.25) / 2, np.log(1.25) ** 0.5, 100_000)).astype(int)
    means = np.convolve(new, np.bincount(lags) / lags.size)[:DAYS]
    return rng.poisson(means * rng.gamma(50, 1 / 50, DAYS)), ej.rt(model, ej.simulate(model, np.arange(DAYS) + 0.5))


def with_epiestim(counts, window):
    """Given the true generation time, and moved back by the latent period, the delay and half of its window."""
    command = ["Rscript", Path(__file__).with_name("epiestim.R"), str(window), "8", str(32**0.5)]
    run = subprocess.run(command, input=counts.to_csv(index=False), capture_output=True, text=True, check=False)
    if run.returncode:
        return None
    estimates = pd.read_csv(io.StringIO(run.stdout))
    return estimates.assign(day=estimates["day"] - 4 - DELAY - (window - 1) // 2).set_index(["place", "day"])


def reproduction_numbers():
    rng, names = np.random.default_rng(0), [f"e{number}" for number in range(EPIDEMICS)]
    counts, truth = (
        pd.DataFrame(np.transpose(each), columns=names) for each in zip(*(simulated(rng) for _ in names), strict=True)
    )
    dated = counts.set_axis(pd.date_range("2020-03-01", periods=DAYS))
    ours = {name: ej.track(dated[name], population=PEOPLE, delay=DELAY).to_pandas().reset_index() for name in names}
    estimates = {"ej.track": pd.concat(ours)}
    for window in (3, 7) if shutil.which("Rscript") else ():
        estimates[f"EpiEstim, {window} days"] = with_epiestim(counts, window)
    truth, rows = truth.iloc[14:-14].unstack(), []
    for name, own in estimates.items():
        if own is not None:
            own = own.reindex(truth.index)
            error = own["Rt"] - truth
            covered = truth.between(own["Rt_lower"], own["Rt_upper"]).mean()
            rows.append((name, float(error.abs().mean()), float((error**2).mean() ** 0.5), float(covered)))
    table(["Rt by", "mean absolute error", "root mean square", "95% coverage"], rows)
    if len(rows) == 1:
        print("EpiEstim skipped: it needs R (Debian: r-cran-epiestim).")
        return
    target("error over EpiEstim's best", rows[0][1] / min(row[1] for row in rows[1:]), most=1)


def growth():
    def tracking(places, weeks):
        waves = 300 * np.exp(1.5 * np.sin(np.arange(weeks) / 6))[:, None] * np.ones(places)
        counts = pd.DataFrame(
            np.random.default_rng(0).poisson(waves), pd.date_range("2000-01-01", periods=weeks, freq="7D")
        )
        return lambda: ej.forecast(ej.track(counts, population=5e6), 28).draws.shape

    sizes = [(50, 128), (200, 128), (50, 512)]
    results = race({size: tracking(*size) for size in sizes}, rounds=1)
    table(["places", "weeks", "cold s", "warm s"], [(*size, *results[size][:2]) for size in sizes])
    target("time for four times the data", max(results[size][1] for size in sizes) / results[sizes[0]][1], most=6)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # Every forecast counts, whatever was said of its data.
    heading("Tracking")
    backtests()
    reproduction_numbers()
    growth()
