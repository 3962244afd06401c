"""A running total is forecast from what has been reported, not from the fitted curve."""

import dataclasses

import numpy as np

from ...optimization.space import Names
from ..draws import noisy
from ..problems.reports import Reports


def with_last_report(future: Reports, past: Reports) -> Reports:
    """The reports to come, after the last one that is known."""
    last = np.flatnonzero(past.present)[-1]
    return dataclasses.replace(
        future,
        times=np.append(past.times[last], future.times),
        values=np.append(past.values[last], future.values),
        weights=np.append(1.0, future.weights),
    )


def continued_totals(
    reports: Reports, means: np.ndarray, names: Names, draws: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """The known first total of `reports`, plus the events since. Without `rng` there is no noise."""
    reported = reports.values[0]
    new = np.maximum(np.diff(means, axis=1), 0)
    expected = reported + new.cumsum(axis=1)
    if rng is None:
        return expected
    if reports.source.noise.is_count:
        return reported + noisy(reports, new, names, draws, rng).cumsum(axis=1)
    # Such noise was measured on the totals, and may be far too wide for the change between two of them.
    scattered = noisy(reports, expected, names, draws, rng)
    return np.sort(np.maximum(scattered, reported), axis=1)
