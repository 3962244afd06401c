"""Choosing rows by the contents of a column."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from ..support.messages import fold
from .cells import Column, tidy
from .names import suggest
from .numbers import parse_numbers


@dataclass(frozen=True)
class AllBut:
    """Any value but the `unwanted`. If some are `wanted`, only those."""

    unwanted: list[str]
    wanted: list[str]

    def __iter__(self) -> Iterator[str]:
        return iter([*self.unwanted, *self.wanted])


def alternatives(wanted: object) -> list[object]:
    """One value or several, as a list."""
    return list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]


def select(column: Column, wanted: object, title: str) -> np.ndarray:
    """Which cells hold `wanted`, or one of its values. Each value must occur, so that a typo cannot lose a group."""
    if isinstance(wanted, AllBut):
        is_wanted = select(column, wanted.wanted, title) if wanted.wanted else True
        return is_wanted & ~select(column, wanted.unwanted, title)
    texts = {text for value in alternatives(wanted) for text in _spellings(value, column.texts, title)}
    return column.test(texts.__contains__)


def _spellings(value: object, texts: list[str], title: str) -> list[str]:
    wanted = "" if pd.isna(value) is True else tidy(str(value))  # pyright: ignore[reportArgumentType, reportCallIssue]
    # "NORTH" and "North" are one region typed twice. A number also matches "02" and "2.0".
    found = [text for text in texts if fold(text) == fold(wanted)]
    if isinstance(value, Real):
        found += [text for text, number in zip(texts, parse_numbers(texts, "."), strict=True) if number == value]
    if not found:
        raise ValueError(f"where= asks for {value!r}, which is not in {title!r}. {suggest(wanted, texts)}")
    return found
