"""How `read_counts` compares with `pandas.read_csv` on a million rows, and how its memory grows.

Run with `python benchmarks/reading.py`.
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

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


def seconds(read, path):
    start = time.perf_counter()
    read(path)
    return time.perf_counter() - start


def peak_megabytes(read, path):
    tracemalloc.start()
    read(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def main():
    with tempfile.TemporaryDirectory() as folder:
        full, quarter = (write_counts(Path(folder) / f"{rows}.csv", rows) for rows in (ROWS, ROWS // 4))
        baseline = seconds(pd.read_csv, full)
        allowed = 3 * baseline + 1
        print(f"{ROWS:,} rows, {full.stat().st_size / 1e6:.0f} MB")
        print(f"{'pandas.read_csv':<22}{baseline:5.2f} s, so the target is {allowed:.2f} s (3 times that, plus 1 s)")
        for name, read in READS.items():
            taken = seconds(read, full)
            print(f"{name:<22}{taken:5.2f} s, {taken / baseline:4.1f} times, {'met' if taken <= allowed else 'MISSED'}")
        small, large = (peak_megabytes(READS["every region"], path) for path in (quarter, full))
        print(f"Peak traced memory grows {large / small:.1f} times for 4 times the rows: {small:.0f} to {large:.0f} MB")


if __name__ == "__main__":
    main()
