"""The arrays that the filter reads."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .grid import WEEK, Grid
from .motion import Motion

_EPOCH = pd.Timestamp("2000-01-01")
_BLOCK = 64  # Steps are padded to a multiple of this, so that next week's data need no new compilation.
_DAYS_AHEAD = 28
_TAKEOFF = 0.01  # As a share of all events.


class Steps(NamedTuple):
    """Each has a row for each step. Rows of padding come first.

    Attributes:
        t: the model's time at the step's start.
        day: its middle, on the calendar.
        has_begun: false before a place's first report. It waits in its first state until then.
        is_origin: the steps from whose end the learning looks several steps ahead.
    """

    t: Any
    day: Any
    counts: Any
    spans: Any
    has_begun: Any
    is_origin: Any


class Places(NamedTuple):
    """`log_usual` is the logarithm of each place's mean count a head in a step, and `start` its first coordinates."""

    people: Any
    log_usual: Any
    start: Any


def clock_of(grid: Grid, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`t` and `day` for steps by their numbers, which may run past the data."""
    t = numbers * float(grid.step)
    return t, t + (grid.start - _EPOCH).days + grid.step / 2


def steps_of(grid: Grid) -> Steps:
    numbers, seen = np.arange(len(grid.dates)), grid.spans > 0
    is_early = np.cumsum(seen, axis=0) <= max(2, WEEK // grid.step)
    is_origin = (numbers[::-1, None] % max(1, _DAYS_AHEAD // grid.step) == 0) | is_early
    steps = Steps(*clock_of(grid, numbers), grid.counts, grid.spans, np.maximum.accumulate(seen), is_origin)
    padding = -numbers.size % _BLOCK
    return Steps(*(np.concatenate([np.zeros((padding, *part.shape[1:]), part.dtype), part]) for part in steps))


def places_of(grid: Grid, people: np.ndarray, motion: Motion) -> Places:
    seen = grid.spans > 0
    so_far = np.cumsum(grid.counts * grid.spans, axis=0)
    spans = grid.spans * (so_far >= _TAKEOFF * so_far[-1])  # The quiet before an epidemic is not what is usual in it.
    usual = ((grid.counts * spans).sum(axis=0) + 1) / np.maximum(spans.sum(axis=0), 1)
    is_first = seen & (np.cumsum(seen, axis=0) <= max(1, 3 // grid.step))
    first = ((grid.counts * is_first).sum(axis=0) + 0.5) / np.maximum(is_first.sum(axis=0), 1)
    return Places(people, np.log(usual / people), motion.start(first / grid.step / people))
