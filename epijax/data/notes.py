"""Telling notes from data. A row that might be data is never taken for a note."""

import re

import numpy as np

from .cells import Column
from .dates import is_date
from .numbers import is_number
from .weeks import is_week

_NOTE = re.compile(r"[#*†]|[^\W\d][^:]{0,30}:( |$)")  # "* provisional", "Source: ..."
_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|insgesamt)", re.IGNORECASE)


def is_note(text: str) -> bool:
    """Whether a row that begins with `text` is marked as a note."""
    return bool(_NOTE.match(text))


def misdated_rows(dated: np.ndarray, first: Column, dates: Column, counts: Column, count_title: str) -> np.ndarray:
    """The positions of the rows that are not `dated` and yet look like data. `first` is the first column."""
    undated = np.flatnonzero(~dated)
    among_data = (np.logical_or.accumulate(dated) & _any_from_here_on(dated))[undated]
    first, dates, counts = (column.take(undated) for column in (first, dates, counts))
    # Joined files repeat their header.
    counted = counts.test(is_number) | (among_data & counts.test(lambda text: text not in ("", count_title)))
    marked = first.test(_is_marked) | dates.test(_is_marked)
    return undated[dates.test(lambda text: is_date(text) or is_week(text)) | (counted & ~marked)]


def undated_cases(dated: np.ndarray, filled: np.ndarray, first: Column, dates: Column) -> np.ndarray:
    """Which rows of a line list are not `dated` and yet look like cases. `filled` counts each row's cells."""
    among_data = np.logical_or.accumulate(dated) & _any_from_here_on(dated)
    is_footnote = (filled == 1) & ~among_data & first.test(lambda text: " " in text)
    is_marked = first.test(lambda text: _is_marked(text) and not re.match(r"#\d", text))
    return ~dated & (filled > 0) & (dates.test(is_date) | ~(is_footnote | is_marked))


def wide_data_rows(labelled: np.ndarray, first: Column, counts: Column, dates: int) -> np.ndarray:
    """Which rows are data, where `counts` runs through the columns of `dates` row by row."""
    has_digits = counts.test(re.compile(r"\d").search).reshape(-1, dates).sum(axis=1) > 0
    mostly_numbers = counts.test(is_number).reshape(-1, dates).mean(axis=1) > 0.5
    # A labelled row without counts is a group if data follows it, and a footnote otherwise.
    plausible = has_digits | (labelled & _any_from_here_on(has_digits))
    return mostly_numbers | (plausible & ~first.test(is_note))


def _is_marked(text: str) -> bool:
    return is_note(text) or bool(_TOTAL.fullmatch(text))


def _any_from_here_on(flags: np.ndarray) -> np.ndarray:
    return np.logical_or.accumulate(flags[::-1])[::-1]
