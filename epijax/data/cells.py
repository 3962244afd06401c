"""What a single cell looks like, and a column of cells stored once per distinct text."""

import datetime
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .dates import is_date
from .numbers import is_number

# The layout of a file is judged from this many rows.
HEAD_ROWS = 200
_SAMPLE_CELLS = 50_000
_NEVER_UNTIDY = bytes(range(ord("!"), ord("~") + 1))


def tidy(text: str) -> str:
    """`text` without stray or invisible spaces, and with its accents composed."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.split())


def spell(cell: object) -> str:
    """A typed cell as text, so that one set of rules serves every kind of file."""
    if isinstance(cell, datetime.date):
        return cell.isoformat()[:10]
    if isinstance(cell, float):
        text = str(int(cell)) if cell.is_integer() else repr(cell)
        # A fourth decimal keeps the number 1.234 from looking like a thousand.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    return tidy(str(cell))


def is_value(text: str) -> bool:
    return is_number(text) or is_date(text)


@dataclass(frozen=True)
class Column:
    """Cell `i` holds `texts[codes[i]]`. A million rows have few distinct texts, and only those are parsed."""

    texts: list[str]
    codes: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray) -> "Column":
        sample = cells[:_SAMPLE_CELLS]
        seldom_repeats = len(set(sample)) > 0.99 * _SAMPLE_CELLS  # true of rates, where hashing gains nothing
        codes, texts = (np.arange(len(cells)), cells) if seldom_repeats else pd.factorize(cells)
        texts = texts.tolist()
        # A million distinct numbers are worth one look to see that they need no tidying.
        is_tidy = not "".join(texts).encode().translate(None, _NEVER_UNTIDY)
        return cls(texts if is_tidy else list(map(tidy, texts)), codes)

    def __getitem__(self, cell: int | np.integer) -> str:
        return self.texts[self.codes[cell]]

    def take(self, cells: np.ndarray) -> "Column":
        return Column(self.texts, self.codes[cells])

    def test(self, predicate: Callable[[str], object]) -> np.ndarray:
        """Whether each cell satisfies `predicate`."""
        codes, used = pd.factorize(self.codes)
        return np.array([bool(predicate(self.texts[code])) for code in used], dtype=bool)[codes]

    def join(self, other: "Column") -> "Column":
        """Each cell followed by a hyphen and the other's, as a year is by its week."""
        size = len(other.texts)
        codes, pairs = pd.factorize(self.codes * size + other.codes)
        parts = ((self.texts[pair // size], other.texts[pair % size]) for pair in pairs)
        return Column(["-".join(filter(None, part)) for part in parts], codes)
