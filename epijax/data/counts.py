"""`read_counts`: a surveillance file, as downloaded, to counts by date."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

import numpy as np
import pandas as pd

from ..support.files import PathLike
from ..support.messages import listed
from .aggregation import refuse_repeats, spread, sum_records
from .files import open_grid
from .layout import Layout
from .names import find_column, natural_order
from .records import Body, Conventions
from .selection import alternatives
from .weeks import WEEK_SYSTEMS

# The default differs between versions of pandas. Following it lets results compare equal to users' own indexes.
_DATE_UNIT = pd.DatetimeIndex(["2020-01-01"]).unit


@overload
def read_counts(path: PathLike, value: str | None = None, *, by: None = None, **options: Any) -> pd.Series: ...
@overload
def read_counts(path: PathLike, value: str | None = None, *, by: str, **options: Any) -> pd.DataFrame: ...
def read_counts(  # pyright: ignore[reportInconsistentOverload]
    path: PathLike,
    value: str | None = None,
    *,
    where: Mapping[str, object] | None = None,
    by: str | None = None,
    date: str | Sequence[str] | None = None,
    aggregate: Literal["sum"] | None = None,
    dayfirst: bool | None = None,
    weeks: Literal["mmwr", "iso"] | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: str | Sequence[str] = (),
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.Series | pd.DataFrame:
    """Read counts by date from a CSV, TSV or xlsx file, with a date on each row or dates as columns.

    Blank cells are NaN, never zero, and dates absent from the file stay absent. Where the file can be read in two
    ways, the error names the keyword that settles it. What was detected is in the result's `.attrs`.

    Example:
        `ej.read_counts("deaths.csv", "Fallecidos", where={"CCAA": "MD"})`

    Args:
        path: the file.
        value: the column of counts. Not needed if there is only one, or if the dates are columns.
        where: keeps the rows where each column holds the given value, or one of a list. None selects blank cells.
        by: the column that names the groups.
        date: the column of dates, or a list: year and week, or year, month and day.
        aggregate: "sum" adds the rows that share a date and group. It leaves out blanks, with a warning, and is
            NaN where all are blank.
        dayfirst: whether 01/02/2020 is 1 February.
        weeks: the system of numbered weeks. Each week is dated by its last day: Saturday for MMWR, Sunday for ISO.
        decimal: the decimal mark.
        missing: further texts that mean no value, such as "<5".
        encoding: a text file's encoding.
        sheet: a workbook's sheet, by name or by position from 0.

    Returns:
        A float Series by date, or with `by` a DataFrame with a column for each group.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file or an argument is wrong or ambiguous. A bad cell is reported with its row.
    """
    _check_choice("aggregate", aggregate, ["sum"])
    _check_choice("dayfirst", dayfirst, [True, False])
    _check_choice("weeks", weeks, WEEK_SYSTEMS)
    where = {} if where is None else where
    if not isinstance(where, Mapping):
        raise ValueError(f'where={where!r} must map columns to values, as in where={{"region": "North"}}.')
    conventions = Conventions(dayfirst, weeks, decimal, set(map(str, alternatives(missing))))
    names = [name for name in [value, by, *alternatives(date), *where] if isinstance(name, str)]
    words = names + [str(word) for wanted in where.values() for word in alternatives(wanted)]

    with open_grid(path, encoding, sheet, words) as grid:
        layout = Layout.of(grid.head, names)
        filters = {find_column(layout.header, name, "where"): wanted for name, wanted in where.items()}
        grouping = [] if by is None else [find_column(layout.header, by, "by")]
        if date is None and (used := layout.date_headers()):
            if value is not None:
                raise ValueError(f"value={value!r} has no use where dates are columns. Choose rows with where= or by=.")
            name = "count"
            body = Body(grid, layout, used + grouping, filters, conventions)
            records = body.read_wide(used)
        else:
            date_columns = layout.date_columns(date)
            count_column = layout.count_column(value, date_columns + grouping + ([] if value else [*filters]))
            name, used = layout.header[count_column], [*date_columns, count_column]
            body = Body(grid, layout, used + grouping, filters, conventions)
            records = body.read_long(date_columns, count_column)
        labels, codes = _groups(body, grouping)
        records["group"] = codes.repeat(len(records) // len(codes))  # a wide row holds many records
        if (table := spread(sum_records(records) if aggregate else records, len(labels))) is None:
            refuse_repeats(records, grid, layout, used)

    table.index = pd.DatetimeIndex(table.index, name="date").as_unit(_DATE_UNIT)
    table.columns = pd.Index(labels, name=layout.header[grouping[0]] if grouping else None)
    result = table if grouping else table.iloc[:, 0].rename(name)
    result.attrs = {**body.detected, "value_column": name}
    if encoding is None:
        _warn_of_guessed_spelling([label for label in labels if label not in words], body.detected.get("encoding"))
    return result


def _check_choice(argument: str, value: object, choices: Sequence[object]) -> None:
    if value is not None and value not in choices:
        remedy = " or ".join(f"{argument}={choice!r}".replace("'", '"') for choice in choices)
        raise ValueError(f"{argument}={value!r} is not known. Pass {remedy}, or leave it out.")


def _groups(body: Body, grouping: list[int]) -> tuple[list[str], np.ndarray]:
    """The groups' labels, sorted so that the order of rows does not matter, and each row's position in them."""
    if not grouping:
        return [""], np.zeros(len(body.row_numbers), dtype=int)
    column = body.column(grouping[0])
    labels = sorted(
        {column.texts[code] for code in pd.unique(column.codes)}, key=lambda label: (natural_order(label), label)
    )
    return labels, pd.Index(labels).get_indexer(column.texts)[column.codes]


def _warn_of_guessed_spelling(labels: list[str], encoding: str | None) -> None:
    """A legacy file does not state its code page. That matters only where it changes a label."""
    doubtful = [label for label in labels if not label.isascii()]
    if doubtful and encoding and not encoding.startswith("utf"):
        warnings.warn(
            f'encoding="{encoding}" is a guess, and gives {listed(doubtful, most=3)}. Pass encoding= to settle it.',
            stacklevel=3,
        )
