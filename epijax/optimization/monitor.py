"""What a search has found so far: for its progress bar, and for when it is interrupted."""

import contextlib
from collections.abc import Iterator

import numpy as np
from tqdm import tqdm

from ..support.running import progress_bar


class Monitor:
    """The lowest loss seen, the parameters there, and how many times the function has been evaluated."""

    def __init__(self, is_shown: bool = False) -> None:
        self.point: np.ndarray | None = None
        self.value = np.inf
        self.evaluations = 0
        self._is_shown = is_shown
        self._bar: tqdm | None = None

    @contextlib.contextmanager
    def stage(self, total: int, unit: str) -> Iterator[None]:
        """A bar, with the time left, for so many units of work."""
        with progress_bar(total, unit, self._is_shown) as self._bar:
            try:
                yield
                self.advance(max(total - self._bar.n, 0), 0)
            finally:
                self._bar = None

    def note(self, points: np.ndarray, values: np.ndarray) -> None:
        """Rows of parameters, and their losses."""
        if np.any(values < self.value):
            best = np.nanargmin(values)
            self.point = points[best].copy()
            self.value = float(values[best])

    def advance(self, units: float, evaluations: int) -> None:
        self.evaluations += evaluations
        if self._bar is not None:
            self._bar.set_postfix_str(f"best loss {self.value:.7g}", refresh=False)
            self._bar.update(min(units, self._bar.total - self._bar.n) if self._bar.total else units)

    def interruption(self) -> str:
        return (
            f"The search was interrupted. The result is the best point so far, with a loss of {self.value:.9g}. It "
            "has not converged, and nothing about it has been checked."
        )
