"""Every round of three seasons of the CDC's FluSight hub, for 50 states, each from that week's data alone."""

import warnings

import numpy as np
import pandas as pd
from common import data_file, heading, table, target, timed

import epijax as ej


def read(name):
    return pd.read_csv(data_file(f"flusight/{name}"), dtype={"location": str})


POPULATION = read("locations.csv").set_index("location")["population_202324"].drop(["US", "11", "72"])


def by_state(rows):
    return rows.assign(date=pd.to_datetime(rows["date"])).pivot(index="date", columns="location", values="value")[
        POPULATION.index
    ]


def forecaster(known):
    return ej.forecast(ej.track(known, population=POPULATION, latency=2, infectious_days=3), 28)


def hub_scores(name, truth):
    """The weighted interval score of a hub's model: twice the mean pinball loss of its quantiles."""
    rows = read(f"{name}.csv.gz")
    keys = [pd.to_datetime(rows["reference_date"]), rows["location"], pd.to_datetime(rows["target_end_date"])]
    quantiles = rows.filter(regex=r"^q0").set_index(pd.MultiIndex.from_arrays(keys, names=["origin", "group", "date"]))
    levels = np.array([float(column[1:]) for column in quantiles])
    observed = truth.unstack().reindex(quantiles.index.droplevel("origin")).to_numpy()
    misses = observed[:, None] - quantiles
    return 2 * np.maximum(levels * misses, (levels - 1) * misses).mean(axis=1, skipna=False)


def main():
    heading("FluSight: 50 states, horizons 0 to 3")
    truth = by_state(read("truth.csv"))
    vintages = {date: by_state(rows) for date, rows in read("vintages.csv.gz").groupby("reference_date")}
    latest = vintages[max(vintages)]
    cold, warm = (timed(lambda: forecaster(latest).draws.shape)[0] for _ in range(2))

    scores = ej.backtest(forecaster, truth, vintages).scores.droplevel("target")
    scores = scores.assign(
        baseline=hub_scores("FluSight-baseline", truth), ensemble=hub_scores("FluSight-ensemble", truth)
    )
    scores = scores.dropna(subset=["baseline", "ensemble"])
    seasons = scores.groupby((scores.index.get_level_values("origin") - pd.DateOffset(months=7)).year)
    means = seasons[["wis", "baseline", "ensemble", "covered_50", "covered_95"]].mean()
    relative = means[["wis", "ensemble"]].div(means["baseline"], axis=0)
    rows = [
        (
            f"{year}/{year - 1999}",
            seasons.size()[year],
            *relative.loc[year].tolist(),
            *means.loc[year].iloc[3:].tolist(),
        )
        for year in means.index
    ]
    table(["season", "forecasts", "epijax / baseline", "ensemble / baseline", "50% coverage", "95% coverage"], rows)
    is_tuned_on = scores.index.get_level_values("origin").isin(pd.to_datetime(list(vintages)[::2]))
    halves = scores.groupby(np.where(is_tuned_on, "chose the priors", "held out"))[
        ["wis", "ensemble", "baseline"]
    ].mean()
    table(
        ["rounds that", "epijax / baseline", "ensemble / baseline"],
        [(name, *(row[:2] / row["baseline"])) for name, row in halves.iterrows()],
    )
    target("mean of the seasons' relative WIS", relative["wis"].mean(), most=0.66)
    target("worst season", relative["wis"].max(), most=0.8)
    target("95% coverage", scores["covered_95"].mean(), least=0.9, most=0.98)
    target("50% coverage", scores["covered_50"].mean(), least=0.42, most=0.6)
    target(f"seconds for the last round, with compilation ({warm:.1f} without)", cold, most=20)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # Every forecast counts, whatever was said of its data.
    main()
