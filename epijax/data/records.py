"""From the rows below a header to records of date, count and group, whichever way the dates run."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .cells import Column
from .dates import WEEK_DATE, is_date, parse_dates
from .files import Grid
from .layout import WEEK_TITLE, Layout
from .names import fold, quoted
from .numbers import decimal_mark, is_missing, is_number, parse_numbers
from .selection import select
from .weeks import is_week, parse_weeks

_NOTE = re.compile(r"[#*†]|[^\W\d][^:]{0,30}:")  # "* provisional", "Source: ..."
_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|insgesamt):?", re.IGNORECASE)


@dataclass(frozen=True)
class Conventions:
    """What the caller has said about how dates and numbers are written. None leaves it to the file."""

    dayfirst: bool | None
    weeks: str | None
    decimal: str | None
    missing: Collection[str]


class Body:
    """The rows below the header that `where` selects. Reading them adds to `detected`."""

    def __init__(
        self, grid: Grid, layout: Layout, columns: Collection[int], where: Mapping[int, object], given: Conventions
    ) -> None:
        self._layout, self._given = layout, given
        self._cells = grid.read({0, *columns, *where}).iloc[layout.header_row :]
        self.detected = dict(grid.detected)
        selected = np.ones(len(self._cells), dtype=bool)
        for position, wanted in where.items():
            selected &= select(self._whole_column(position), wanted, layout.header[position])
        self._kept = np.flatnonzero(selected)

    @property
    def row_numbers(self) -> np.ndarray:
        return self._kept + self._layout.header_row + 1

    def column(self, position: int) -> Column:
        """The selected cells. Its `texts` are the whole column's, so all rows help to settle how it is written."""
        return self._whole_column(position).take(self._kept)

    def read_long(self, date_columns: Sequence[int], count_column: int) -> pd.DataFrame:
        """The row, date and count of each record in a file with a date on each row."""
        header = self._layout.header
        written, counts = self.column(date_columns[0]), self.column(count_column)
        for position in date_columns[1:]:
            written = written.join(self.column(position))
        title = ", ".join(header[position] for position in date_columns)
        dates = self._dates(written, title, weekly=len(date_columns) == 2)
        is_data = ~np.isnat(dates)
        undated = np.flatnonzero(~is_data)
        # An undated row is a note unless it has a count or the shape of a date.
        last_dated = np.flatnonzero(is_data).max(initial=-1)
        count = counts.take(undated)
        counted = count.test(is_number) | (
            count.test(lambda text: text != header[count_column]) & count.test(bool) & (undated < last_dated)
        )
        suspect = counted | written.take(undated).test(lambda text: is_date(text) or is_week(text))
        if np.any(suspect):
            for column in (self.column(0), written):
                suspect &= ~column.take(undated).test(lambda text: _NOTE.match(text) or _TOTAL.fullmatch(text))
        if np.any(suspect):
            bad = undated[suspect][0]
            raise ValueError(
                f"Row {self.row_numbers[bad]} has {quoted(written[bad])} in {title!r}, which is not a date"
                f"{self._order_hint()}. Correct it, or name another column with date=."
            )
        self._keep(is_data)
        values = self._numbers(counts.take(is_data), [count_column])
        self.detected |= {"layout": "long", "date_column": title}
        return pd.DataFrame({"row": self.row_numbers, "date": dates[is_data], "count": values})

    def read_wide(self, date_headers: Sequence[int]) -> pd.DataFrame:
        """The row, date and count of each record in a file with a column for each date."""
        written = Column.of(np.array(self._layout.header, dtype=object)[date_headers])
        dates = self._dates(written, "the header", weekly=False)
        for bad in np.flatnonzero(np.isnat(dates)):
            raise ValueError(
                f"Row {self._layout.header_row} has {quoted(written[bad])} among its dates, which is not a date"
                f"{self._order_hint()}. Correct it, or remove that column."
            )
        counts = Column.of(self._cells.iloc[:, date_headers].to_numpy().ravel())
        cells = np.arange(len(counts.codes)).reshape(-1, len(dates))[self._kept]
        counted = counts.take(cells.ravel()).test(lambda text: re.search(r"\d", text)).reshape(cells.shape).any(axis=1)
        # A named row without counts is a group if data follows it, and a footnote otherwise.
        first = self.column(0)
        above_data = np.arange(len(cells)) < np.flatnonzero(counted).max(initial=-1)
        filled = counts.take(cells.ravel()).test(is_number).reshape(cells.shape).mean(axis=1) > 0.5
        is_data = (counted | (above_data & first.test(bool))) & (filled | ~first.test(_NOTE.match))
        self._keep(is_data)
        values = self._numbers(counts.take(cells[is_data].ravel()), date_headers)
        self.detected |= {"layout": "wide"}
        rows = self.row_numbers
        return pd.DataFrame({"row": rows.repeat(len(dates)), "date": np.tile(dates, len(rows)), "count": values})

    def _whole_column(self, position: int) -> Column:
        return Column.of(self._cells[position].to_numpy())

    def _keep(self, is_data: np.ndarray) -> None:
        """Drop the notes, and check that the remaining rows are no wider than the header."""
        self._kept = self._kept[is_data]
        if not len(self._kept):
            raise ValueError("No rows of data are left. Check the file, and any filters in where=.")
        for position in range(len(self._layout.header), self._cells.shape[1]):
            cells = self._cells[position].to_numpy()[self._kept]
            for bad in np.flatnonzero(cells.astype(bool)):
                if cells[bad].strip():
                    raise ValueError(
                        f"Row {self.row_numbers[bad]} has more cells than the header. "
                        "Quote any cell that contains the separator, or name the extra column."
                    )

    def _dates(self, written: Column, title: str, *, weekly: bool) -> np.ndarray:
        texts = written.texts[:100]
        said_weekly = self._given.weeks or WEEK_TITLE.fullmatch(fold(title))
        if weekly or any(map(WEEK_DATE.fullmatch, texts)) or (said_weekly and any(map(is_week, texts))):
            days, order = parse_weeks(written.texts, self._given.weeks, title)
        else:
            days, order = parse_dates(written.texts, self._given.dayfirst)
        self.detected["date_order"] = order
        return days[written.codes]

    def _order_hint(self) -> str:
        order = self.detected["date_order"]
        return f" ({order})" if order.endswith(("day first", "month first", "weeks")) else ""

    def _numbers(self, counts: Column, columns: Sequence[int]) -> np.ndarray:
        """The values of `counts`, which runs through `columns` row by row."""
        elsewhere = (cell for row in self._layout.sample for cell in row)
        mark = self.detected["decimal"] = decimal_mark(counts.texts, self._given.decimal, elsewhere)
        values = parse_numbers(counts.texts, mark)[counts.codes]
        if self._given.missing:
            values[counts.test(self._given.missing.__contains__)] = np.nan
        blank = np.flatnonzero(np.isnan(values))
        for bad in blank[~counts.take(blank).test(lambda text: is_missing(text, self._given.missing))]:
            row, column = divmod(bad, len(columns))
            raise ValueError(
                f"Row {self.row_numbers[row]} has {quoted(counts[bad])} in {self._layout.header[columns[column]]!r}, "
                f'which is not a number with decimal="{mark}". Correct it, or list it in missing= if it means no value.'
            )
        return values
