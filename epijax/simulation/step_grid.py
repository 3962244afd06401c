"""The plan of fixed steps that the ODE solver and the Euler-multinomial scheme share."""

from typing import NamedTuple

import numpy as np

from ..support.limits import MOST_STEPS


class StepGrid(NamedTuple):
    """The distinct times that steps must end on, from the start, and the number of equal steps between each pair."""

    ends: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, start: float, dt: float, slack: float) -> "StepGrid":
        """A step may exceed `dt` by the share `slack`, so that rounding adds none."""
        ends = np.unique(np.append(times, start))
        steps = np.ceil(np.diff(ends) / dt * (1 - slack))
        if steps.sum() > MOST_STEPS:
            raise ValueError(
                f"dt={dt} takes {steps.sum():.3g} steps to reach day {ends[-1]:g}, and the limit is {MOST_STEPS:,}. "
                "Use a larger dt."
            )
        return cls(ends, steps.astype(int))

    def knots(self, times: np.ndarray, substeps: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The ends of intervals of `substeps` steps each, and the place of each of `times` among them."""
        places = np.append(0, np.cumsum(self.steps // substeps))
        return np.interp(np.arange(places[-1] + 1), places, self.ends), places[np.searchsorted(self.ends, times)]
