"""A rolling backtest on daily deaths in Italian regions, beside a last-value baseline.

The baseline's median is the last value, and its spread that of past changes over the same horizon, made symmetric.
"""

import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from common import data_file, heading, table

import epijax as ej

REGIONS = {"Lombardia": 10.06e6, "Emilia-Romagna": 4.46e6, "Piemonte": 4.36e6, "Veneto": 4.91e6}
ORIGINS, HORIZONS = pd.date_range("2020-03-24", "2020-05-05", freq="14D"), (7, 14)
DATES = pd.date_range("2020-02-25", ORIGINS[-1] + pd.Timedelta(days=14))
PRIORS = {
    "R0": dist.LogNormal(1, 0.4),
    "seeds": dist.LogNormal(5, 2),
    "drift": dist.Normal(0, 0.4).expand([10]),
    "k": dist.Exponential(5),
}


def model_forecast(known, population):
    def build(R0, seeds, drift):
        beta = ej.random_walk(R0 / 4, drift, every=9)
        return ej.SEIRD(population=population, beta=beta, sigma=0.25, gamma=0.2475, mu=0.0025, initial={"E": seeds})

    # The future is NaN, so that all origins share one compiled program and their forecast is the predictive.
    masked = known.reindex(DATES)
    observation = ej.Observation(
        "deaths", masked, increments=True, delay=ej.Delay(7, longest=30), noise=ej.NegativeBinomial("k")
    )
    problem = ej.Problem(build, PRIORS, [observation], start="2020-02-10", dt=1)
    return ej.predictive(ej.infer(problem, chains=2, warmup=300, draws=300, progress=False))


def baseline_forecast(like, known, horizon):
    changes = known.diff(horizon).dropna().to_numpy()
    draws = np.maximum(known.dropna().iloc[-1] + np.append(changes, -changes), 0)
    return ej.Forecast(pd.DataFrame(np.tile(draws, (len(like.draws), 1)), like.draws.index), like.observed)


def main():
    file = data_file("wild/italy_dpc-covid19-ita-regioni.csv")
    daily = ej.to_increments(ej.read_counts(file, "deceduti", by="denominazione_regione")[list(REGIONS)])
    scores = {}
    for region, population in REGIONS.items():
        deaths = daily[region].where(daily[region] >= 0)
        for origin in ORIGINS:
            ours = model_forecast(deaths[:origin], population)
            for horizon in HORIZONS:
                truth = deaths[[origin + pd.Timedelta(days=horizon)]]
                for name, each in {
                    "epijax": ours,
                    "last value": baseline_forecast(ours, deaths[:origin], horizon),
                }.items():
                    scores.setdefault((horizon, name), []).append(each.score(truth))
    heading(f"Backtest: {len(REGIONS)} regions, {len(ORIGINS)} origins")
    tables = {key: pd.concat(parts) for key, parts in scores.items()}
    rows = [
        (*key, t["wis"].mean(), t["wis"].median(), t["covered_50"].mean(), t["covered_95"].mean())
        for key, t in tables.items()
    ]
    table(["days ahead", "forecast", "mean WIS", "median WIS", "50% coverage", "95% coverage"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # Every forecast counts, however it is diagnosed.
    main()
