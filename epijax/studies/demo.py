"""A tour that needs no file: a grid search, a gradient fit, R0 and the final size, on New York's first wave."""

import math
import time

import pandas as pd

import epijax as ej

from ..plotting.charts import Sheet
from ..support.report import Report
from . import new_york
from .aleja import DAYS, HORIZON, Region


def run() -> Report:
    # Day 0 is 10 March 2020, and the state's stay-at-home order began on 22 March.
    deaths = ej.new_york_counts()["deaths"].sum(axis=1)[-DAYS:]
    region, seconds = Region(sum(new_york.POPULATION), deaths, most_infectious=1000, containment=12), []
    for _ in ("with compilation", "without"):
        started = time.perf_counter()
        grid = region.search(thresholds=(0.5, 0.4, 0.3))
        seconds.append(time.perf_counter() - started)
    points = math.prod(map(len, region.grid().values()))

    fit = new_york.refit().fit
    final = ej.final_size(fit.model).to_pandas()[["S", "infections", "D"]]
    r0 = float(ej.r0(fit.model))
    return Report(
        text=[
            f"Swept {points:,} SEIR models against New York's deaths in {seconds[1]:.2f} s: "
            f"{points / seconds[1]:,.0f} points per second ({seconds[0]:.1f} s with compilation). The best fit:",
            pd.DataFrame(grid["best"], index=[""]),
            f"The range of deaths by day {HORIZON}, among the models within each error:",
            pd.DataFrame(grid["within"]).set_index("error"),
            f"A two-group SEIRD model, fitted by gradients: WRMSE {fit.value:.3f}, R0 {r0:.2f}.",
            fit.summary(),
            "Its final size, had nothing changed:",
            final,
        ],
        result={
            "points": points,
            "seconds": seconds[1],
            "seconds_with_compilation": seconds[0],
            "points_per_second": points / seconds[1],
            **grid,
            "fit": {"params": fit.params, "wrmse": fit.value, "r0": r0, "final_size": final},
        },
        figures={"demo": Sheet(region.charts("New York", grid["best"])), "fit": fit},
    )
