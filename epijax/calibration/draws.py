"""Evaluating a function at many draws of the parameters, on the sweep's engine."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..optimization.space import Names
from ..sweeping import sweep
from .problems.reports import Reports


def over_draws(fn: Callable[[dict[str, Any]], Any], names: Names, draws: np.ndarray) -> Any:
    """`fn`'s number, array or dict of them at each draw. The draws' leading axes stay in front."""
    is_named = []

    def at(_draw: Any) -> Any:
        result = fn(names.unpack(_draw))
        is_named.append(isinstance(result, Mapping))
        return result

    swept = sweep(at, {"_draw": draws.reshape(-1, draws.shape[-1])})
    results = {name: values.to_numpy().reshape(*draws.shape[:-1], *values.shape[1:]) for name, values in swept.items()}
    return results if is_named[0] else results["value"]


def over_reports(fn: Callable[[dict[str, Any]], list[Any]], names: Names, draws: np.ndarray) -> list[np.ndarray]:
    """`over_draws` for a function that gives an array for each set of reports."""
    results = over_draws(lambda params: {str(number): array for number, array in enumerate(fn(params))}, names, draws)
    return [results[str(number)] for number in range(len(results))]


def noisy(reports: Reports, means: np.ndarray, names: Names, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Reports drawn about each row of `means`. A draw whose solve failed stays NaN."""
    rows = np.full(means.shape, np.nan)
    for row in np.flatnonzero(np.isfinite(means).all(axis=1)):
        rows[row] = reports.source.noise.sample(rng, means[row], reports.own(names.unpack(draws[row])))
    return rows
