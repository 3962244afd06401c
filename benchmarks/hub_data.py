"""The forecast hubs' data as they stood in each round, and their own forecasts."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import data_file

import epijax as ej

INFLUENZA = {"latency": 2, "infectious_days": 3}
FOLDERS = {
    "FluSight": "flusight",
    "European cases": "hubs/europe_cases",
    "European deaths": "hubs/europe_deaths",
    "European ILI": "hubs/europe_ili",
}


# The last season of each hub, or the last winter and the summer before it.
HELD_OUT_FROM = {
    "FluSight": "2025-08-01",
    "European cases": "2022-05-01",
    "European deaths": "2022-05-01",
    "European ILI": "2025-08-01",
}


class Hub(NamedTuple):
    name: str
    population: pd.Series
    truth: pd.DataFrame
    versions: dict

    @property
    def before_held_out(self):
        """The rounds whose four weeks ahead lie before those `held_out`."""
        return [origin for origin in self.versions if origin + pd.Timedelta(weeks=4) < self.held_out[0]]

    @property
    def held_out(self):
        return [origin for origin in self.versions if origin >= pd.Timestamp(HELD_OUT_FROM[self.name])]

    def quantiles(self, model):
        """Those of the hub's "baseline" or "ensemble", by origin, group and date."""
        rows = _read(self.name, f"{'FluSight-' * (self.name == 'FluSight')}{model}.csv.gz")
        keys = [pd.to_datetime(rows["reference_date"]), rows["location"], pd.to_datetime(rows["target_end_date"])]
        table = rows.filter(regex=r"^q0").rename(columns=lambda name: float(name[1:]))
        return table.set_index(pd.MultiIndex.from_arrays(keys, names=["origin", "group", "date"]))

    def tracked(self, origin, weeks=None, **changes):
        """From what was known at an origin, or from its last so many weeks."""
        since = None if weeks is None else origin - pd.Timedelta(weeks=weeks)
        versions = {date: each[since:] for date, each in self.versions.items() if date <= origin and len(each[since:])}
        options = {"truncation": versions, **(INFLUENZA if self.name in ("FluSight", "European ILI") else {})}
        if self.name == "European deaths":
            options["signals"] = {"cases": hub("European cases").versions[origin][since:]}
        return ej.track(versions[origin], population=self.population, **options | changes)


@functools.cache
def hub(name):
    population = _read(name, "locations.csv").set_index("location")["population"]
    population = population.drop(["US", "11", "72"], errors="ignore")  # The scores are of the 50 states.

    def by_place(rows):
        table = rows.pivot(index="date", columns="location", values="value")
        return table.set_axis(pd.to_datetime(table.index)).filter(population.index)

    rounds = _read(name, "vintages.csv.gz").groupby("reference_date")
    versions = {pd.Timestamp(date): by_place(rows) for date, rows in rounds}
    return Hub(name, population, by_place(_read(name, "truth.csv")), versions)


def emergency_visits():
    """There are no earlier versions of these."""
    return ej.read_counts(data_file("flusight/ed_visits.csv"), "value", by="location")


def interval_scores(quantiles, observed):
    """The weighted interval score, as twice the mean pinball loss."""
    levels = quantiles.columns.to_numpy(float)
    misses = observed.to_numpy()[:, None] - quantiles
    return 2 * np.maximum(levels * misses, (levels - 1) * misses).mean(axis=1, skipna=False)


def _read(name, file):
    return pd.read_csv(data_file(f"{FOLDERS[name]}/{file}"), dtype={"location": str})
