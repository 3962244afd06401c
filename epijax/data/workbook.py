"""One sheet of an xlsx workbook as a grid of cells."""

import inspect
import io
import re
import zipfile
import zlib
from collections.abc import Collection
from functools import lru_cache, partial

import pandas as pd

from ..support.messages import listed
from . import limits
from .cells import HEAD_ROWS, is_value, spell


class Worksheet:
    """A sheet's cells, as text."""

    def __init__(self, data: bytes, sheet: str | int | None) -> None:
        from python_calamine import CalamineError, CalamineWorkbook

        try:
            _check_size(data)
            workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
            names = workbook.sheet_names if sheet is None else [_find_sheet(workbook.sheet_names, sheet)]
            # Newer versions warn unless they are told, and older ones cannot be.
            has_option = "load_merged_cells" in inspect.signature(workbook.get_sheet_by_name).parameters
            read = partial(workbook.get_sheet_by_name, **({"load_merged_cells": False} if has_option else {}))
            sheets = {name: read(name).to_python(skip_empty_area=False) for name in names}
        except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError) as error:
            raise ValueError(f"This is not a readable xlsx workbook ({error}). Save it again, or as CSV.") from None
        tables = [name for name, rows in sheets.items() if _holds_table(rows)] or names[:1]
        if len(tables) != 1:
            raise ValueError(f"The workbook has tables in the sheets {listed(tables)}. Choose one with sheet=.")
        spelt = lru_cache(maxsize=100_000, typed=True)(spell)
        self._cells = pd.DataFrame([list(map(spelt, row)) for row in sheets[tables[0]]], dtype=object)
        self.head: list[list[str]] = self._cells.head(HEAD_ROWS).to_numpy().tolist()
        self.detected = {"sheet": tables[0]}

    def read(self, columns: Collection[int] | None = None) -> pd.DataFrame:
        """All rows, with every column: they are in memory already."""
        return self._cells


def _check_size(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError("This is a zip archive, not an xlsx workbook. Unpack it, or save it as xlsx or CSV.")
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.check_bytes(unpacked, limits.MAX_UNPACKED_BYTES, "The unpacked workbook")
        for member in archive.infolist():
            # Reading verifies the stated size. And a sheet is loaded as a full rectangle, however few its cells.
            content = archive.read(member)
            if "worksheets/" in member.filename:
                rows = max(map(int, re.findall(rb'row r="(\d+)"', content)), default=0)
                columns = max(map(_column_number, set(re.findall(rb' r="([A-Z]+)\d', content))), default=0)
                limits.check_shape(rows, columns)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _find_sheet(names: list[str], sheet: str | int) -> str:
    for position, name in enumerate(names):
        if sheet == position or str(sheet).casefold() == name.casefold():
            return name
    raise ValueError(f"sheet={sheet!r} is not in the workbook. Choose from {listed(names)}.")


def _holds_table(rows: list[list]) -> bool:
    return sum(any(is_value(spell(cell)) for cell in row) for row in rows[:HEAD_ROWS]) > 1
