"""Delimited text as a grid of cells."""

import csv
import io
import re
from collections.abc import Collection, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from . import limits
from .cells import HEAD_ROWS, is_value, tidy
from .decoding import decode

# A tie goes to the first: commas turn up inside cells far more often than the others do.
_SEPARATORS = "\t;|,"
_EXCEL_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\n')


class DelimitedText:
    """A CSV or TSV file. Python reads its head, to find the layout, and pandas' C parser reads the whole."""

    def __init__(self, data: bytes, encoding: str | None, expected: Sequence[str]) -> None:
        text, encoding = decode(data, encoding, expected)
        if "\r" in text:
            text = re.sub("\r+\n?", "\n", text) if "\r\r\n" in text else text.replace("\r\n", "\n").replace("\r", "\n")
        declared = _EXCEL_SEPARATOR_LINE.match(text)
        self._data = (text[declared.end() - 1 :] if declared else text).encode()
        self._separator = declared[1] if declared else self._detect_separator()
        self._lines = self._data.count(b"\n") + (not self._data.endswith(b"\n"))
        self.head = self._read_head(self._separator)
        self.detected = {"encoding": encoding, "separator": self._separator}

    def read(self, columns: Collection[int] | None = None) -> pd.DataFrame:
        """All rows. Columns not asked for are cut to one byte, which is fast and still shows which are empty."""
        # Footnotes can be wider than the table. A spare column shows the rows that overflow it.
        tail = self._data[-10_000:].decode(errors="ignore").split("\n")
        width = 1 + max([*map(len, self.head), *(line.count(self._separator) + 1 for line in tail)])
        while True:
            limits.check_shape(self._lines, width)
            try:
                cells = self._parse(width, range(width) if columns is None else columns)
                break
            except pd.errors.ParserError as error:
                if not (wider := re.search(r"saw (\d+)", str(error))):
                    self._check_quotes()
                    raise ValueError(f"The file is not a table ({str(error).strip()}). Save it as CSV.") from None
                width = max(int(wider[1]), 2 * width)
        if len(cells) < self._lines:
            self._check_quotes()
        return cells

    def _parse(self, width: int, columns: Collection[int]) -> pd.DataFrame:
        wanted = set(columns)
        # pandas takes the table's width from its first line, and trips on an empty one.
        ruler = self._separator.join(map(str, range(width))).encode() + b"\n"
        cells = pd.read_csv(
            io.BytesIO(ruler + self._data),
            sep=self._separator,
            dtype={column: np.dtype(object if column in wanted else "S1") for column in range(width)},
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
        return cells.set_axis(range(width), axis="columns")

    def _text(self) -> io.TextIOWrapper:
        return io.TextIOWrapper(io.BytesIO(self._data), encoding="utf-8", newline="\n")

    def _read_head(self, separator: str) -> list[list[str]]:
        limits.check_shape(1, max((line.count(separator) + 1 for line in islice(self._text(), HEAD_ROWS)), default=0))
        rows = csv.reader(self._text(), delimiter=separator, skipinitialspace=True)
        head = []
        try:
            head.extend([tidy(cell) for cell in row] for row in islice(rows, HEAD_ROWS))
        except csv.Error:
            raise ValueError(f"Row {len(head) + 1} has an unclosed quote or a huge cell. Correct it.") from None
        return head

    def _detect_separator(self) -> str:
        """The separator that cuts the most dates and numbers out of the head."""
        lines = [line[:2000] for line in islice(self._text(), HEAD_ROWS)]

        def values(separator: str) -> int:
            rows = (next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines)
            return sum(is_value(tidy(cell)) for row in rows if len(row) > 1 for cell in row)

        if scores := {separator: score for separator in _SEPARATORS if (score := values(separator))}:
            return max(scores, key=scores.__getitem__)
        return next((separator for separator in _SEPARATORS if separator in "".join(lines[-2:])), " ")

    def _check_quotes(self) -> None:
        """Tell a cell of several lines from a stray quote, which would swallow the rows below it."""
        rows_read = 0
        try:
            for _ in csv.reader(self._text(), delimiter=self._separator, skipinitialspace=True, strict=True):
                rows_read += 1
        except csv.Error:
            raise ValueError(f"Row {rows_read + 1} has an unclosed or stray quote. Correct it.") from None
