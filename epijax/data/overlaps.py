"""Signs that a sum would count the same events more than once."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from ..support.messages import listed, quoted
from .cells import Column

# A total matches its parts this closely, on this share of dates.
_TOTAL_TOLERANCE = 0.01
_TOTAL_SHARE = 0.5
# Small counts match by chance, as in 2 = 1 + 1, so the matching rows must add up to this much.
_TOTAL_EVIDENCE = 20
_LEAST_NESTED_TOTAL = 5
_MOST_TIERS = 6
_LOG_ODDS = 4.0  # Against two series' being the same by chance.
_MOST_CELLS = 5_000_000
_MOST_PARTS = 300


def overlap(records: pd.DataFrame, sums: pd.DataFrame, labels: Sequence[Column]) -> str | None:
    """What overlaps, in words. `sums` describes each date and group. `labels` have a cell for each record."""
    if found := _grand_total(records, sums):
        return found
    if sums["size"].max() < 2:
        return None
    for names, table in _tables(records, labels):
        if found := _twins(names, table) or _subtotal(names, table):
            return found
    return None


def _grand_total(records: pd.DataFrame, sums: pd.DataFrame) -> str | None:
    """With a total and k - 1 tiers below it, the sum is k times the largest row."""
    testable = sums.loc[(sums["count"] > 2) & (sums["max"] > 0)]
    ratios = testable["sum"] / testable["max"]
    for tiers in range(2, _MOST_TIERS + 1):
        totals = testable.loc[(ratios - tiers).abs() <= _TOTAL_TOLERANCE]
        evidence = totals["max"].sum()
        if tiers > 2:  # Rows that are all much the same are no tiers.
            totals = totals.loc[(totals["count"] >= 2 * tiers - 1) & (totals["max"] >= _LEAST_NESTED_TOTAL)]
            evidence = totals["sum"].sum()
        if len(totals) <= _TOTAL_SHARE * len(testable) or evidence < _TOTAL_EVIDENCE:
            continue
        date, group = totals["max"].idxmax()
        rows = records.loc[(records["date"] == date) & (records["group"] == group)]
        row = int(rows.loc[rows["count"].idxmax(), "row"])
        if tiers == 2:
            return f"row {row} equals the sum of the others for its date, as one row does on most dates"
        return f"on most dates the rows add up to {tiers} times one of them, such as row {row}, as nested totals do"
    return None


def _tables(records: pd.DataFrame, labels: Sequence[Column]) -> Iterator[tuple[list[str], np.ndarray]]:
    """The counts with a column for each label: of one column of labels at a time, and then of all together."""
    rows = records.groupby(["date", "group"]).ngroup().to_numpy()
    counts = records["count"].fillna(0).to_numpy()
    columns = [column for column in labels if np.ptp(column.codes)]
    if len(columns) > 1:
        columns.append(functools.reduce(Column.join, columns))
    for column in columns:
        places, codes = pd.factorize(column.codes)
        shape = (rows.max() + 1, len(codes))
        if math.prod(shape) <= _MOST_CELLS:
            table = np.bincount(rows * len(codes) + places, counts, math.prod(shape)).reshape(shape)
            yield [column.texts[code] for code in codes], table


def _twins(names: list[str], table: np.ndarray) -> str | None:
    """One area under two tiers, or two tiers that each cover the whole."""
    seen: dict[bytes, str] = {}
    for name, series in zip(names, table.T, strict=True):
        twin = seen.setdefault(series.tobytes(), name)
        if twin != name and _is_no_chance(series, math.comb(len(names), 2)):
            return f"the rows of {quoted(twin)} and those of {quoted(name)} give the same counts on every date"
    return None


def _subtotal(names: list[str], table: np.ndarray) -> str | None:
    """A series that is the sum of some smaller ones. It shows only where there are more dates than series."""
    order = [column for column in np.argsort(table.sum(axis=0), kind="stable") if table[:, column].any()]
    if not 2 < len(order) <= _MOST_PARTS:
        return None
    triangle = np.asarray(np.linalg.qr(table[:, order], mode="r"))
    is_dependent = np.abs(np.diag(triangle)) < 1e-9 * np.abs(triangle).max()
    for place in np.flatnonzero(is_dependent):
        weights = np.linalg.lstsq(triangle[:, :place], triangle[:, place], rcond=None)[0]
        parts = [order[earlier] for earlier in np.flatnonzero(weights > 0.5)]
        whole = table[:, order[place]]
        if np.allclose(table[:, parts].sum(axis=1), whole) and _is_no_chance(whole, len(order) ** len(parts)):
            return f"{quoted(names[order[place]])} is the sum of {listed(names[part] for part in parts)} on every date"
    return None


def _is_no_chance(series: np.ndarray, tries: int) -> bool:
    """Whether a match of `series` is beyond luck. A count n is matched about once in n + 1 tries."""
    return bool(np.log1p(np.unique(np.abs(series))).sum() > math.log(tries) + _LOG_ODDS)
