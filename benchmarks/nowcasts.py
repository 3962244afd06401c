"""Nowcasts of severe respiratory admissions in Germany, beside a chain ladder, from each week's triangle alone."""

import warnings

import numpy as np
import pandas as pd
from common import data_file, heading, table, target

import epijax as ej

WEEKS = 10  # The truth is a count as it stood so many weeks late.
FIRST = 20  # Weeks of history before the first nowcast.


def triangles():
    """For each age group, the counts by date and by how many weeks late they were read."""
    rows = pd.read_csv(data_file("hubs/germany_sari_triangle.csv"), parse_dates=["date"], index_col="date")
    columns = [f"value_{late}w" for late in range(WEEKS + 1)]
    return {group: own[columns].cumsum(axis=1, skipna=False) for group, own in rows.groupby("age_group")}


def as_it_stood(triangle, date):
    known = triangle[:date]
    late = np.minimum((date - known.index).days // 7, WEEKS)
    return pd.Series(known.to_numpy()[np.arange(len(known)), late], known.index)


def chain_ladder(triangle, date, window):
    """The last three counts, with development factors from so many rows."""
    known = triangle[:date].to_numpy()
    factors = [
        known[: -late - 1, late + 1][-window:].sum() / known[: -late - 1, late][-window:].sum() for late in range(WEEKS)
    ]
    return [known[-1 - late, late] * np.prod(factors[late:]) for late in (2, 1, 0)]


def nowcasts(triangle_of):
    dates = next(iter(triangle_of.values())).index
    versions = {date: pd.DataFrame({g: as_it_stood(own, date) for g, own in triangle_of.items()}) for date in dates}
    parts = {}
    for date in dates[FIRST:-WEEKS]:
        earlier = {day: each for day, each in versions.items() if day <= date}
        tracked = ej.track(versions[date], population=84e6, truncation=earlier).to_pandas()
        for group, own in triangle_of.items():
            rows = tracked.loc[group].iloc[-3:].filter(like="expected").set_axis(["epijax", "lower", "upper"], axis=1)
            rows["truth"] = own.iloc[:, -1]
            rows["as reported"] = versions[date][group]
            rows["chain ladder, 26 weeks"] = chain_ladder(own, date, 26)
            rows["chain ladder, all weeks"] = chain_ladder(own, date, len(own))
            parts[date, group] = rows.set_axis([2, 1, 0])
    return pd.concat(parts, names=["origin", "group", "late"]).dropna()


def report(name, rows):
    methods = ["epijax", "chain ladder, 26 weeks", "chain ladder, all weeks", "as reported"]
    errors = rows[methods].sub(rows["truth"], axis=0).abs()
    logs = np.log1p(rows[methods]).sub(np.log1p(rows["truth"]), axis=0).abs()
    covered = rows["truth"].between(rows["lower"], rows["upper"])
    is_blank = (rows["as reported"] == 0).groupby("origin").transform("any")
    kinds = {"all weeks": errors, "log scale": logs, "but for weeks without a report": errors[~is_blank]}
    heading(f"{name}: mean absolute error of the last three weeks, over that of the counts as reported")
    table(["", *methods[:-1]], [(kind, *(own.mean()[:-1] / own.mean().iloc[-1])) for kind, own in kinds.items()])
    table(["weeks late", "95% coverage"], list(covered.groupby("late").mean().items()))
    by_origin = errors.groupby("origin").sum().to_numpy()
    resampled = by_origin[np.random.default_rng(0).integers(len(by_origin), size=(2000, len(by_origin)))].sum(axis=1)
    low, high = np.quantile(resampled[:, 0] / resampled[:, 1:3].min(axis=1), [0.05, 0.95])
    ratio = errors["epijax"].mean() / errors[methods[1:3]].mean().min()
    target(f"Error over the better chain ladder's (90%: {low:.2f} to {high:.2f})", ratio, most=1)
    target("95% coverage", covered.mean(), least=0.9, most=0.98)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    by_age = triangles()
    report("All ages", nowcasts({"00+": by_age.pop("00+")}))
    report("Six age groups", nowcasts(by_age))
