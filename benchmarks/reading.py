"""How `read_counts` compares with `pandas.read_csv` on a million rows, and how its memory grows."""

import functools
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from common import heading, race, table, target

from epijax import read_counts

ROWS = 1_000_000
REGIONS = 1_000
READS = {
    "one region": lambda path: read_counts(path, "cases", where={"region": "Region 7"}),
    "every region": lambda path: read_counts(path, "cases", by="region"),
    "sum of regions": lambda path: read_counts(path, "cases", aggregate="sum"),
    "all values distinct": lambda path: read_counts(path, "rate", by="region"),
}


def write_counts(path, rows):
    rng = np.random.default_rng(0)
    dates = pd.date_range("2020-01-01", periods=rows // REGIONS).strftime("%d/%m/%Y")
    index = pd.MultiIndex.from_product([dates, [f"Region {n}" for n in range(REGIONS)]], names=["date", "region"])
    columns = {"cases": rng.integers(0, 5000, rows), "deaths": rng.poisson(3, rows), "rate": 100 * rng.random(rows)}
    pd.DataFrame(columns, index).to_csv(path, float_format="%.6f")
    return path


def peak_megabytes(read, path):
    tracemalloc.start()
    read(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def main():
    heading(f"Reading {ROWS:,} rows")
    with tempfile.TemporaryDirectory() as folder:
        full, quarter = (write_counts(Path(folder) / f"{rows}.csv", rows) for rows in (ROWS, ROWS // 4))
        reads = {"pandas.read_csv": pd.read_csv} | READS
        results = race({name: functools.partial(read, full) for name, read in reads.items()}, rounds=3)
        small, large = (peak_megabytes(READS["every region"], path) for path in (quarter, full))
    baseline = results["pandas.read_csv"][1]
    table(
        ["read", "seconds", "times pandas"], [(name, warm, warm / baseline) for name, (_, warm, _) in results.items()]
    )
    for name in READS:
        target(f"seconds for {name}", results[name][1], most=round(3 * baseline + 1, 2))
    print(f"Peak traced memory grows {large / small:.1f} times for 4 times the rows: {small:.0f} to {large:.0f} MB")


if __name__ == "__main__":
    main()
