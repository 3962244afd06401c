"""Variance-based global sensitivity analysis: Sobol indices from a sweep over Saltelli's design.

A and B are two samples, and ABᵢ is A with its column i taken from B. With V the variance of f, the first-order index is
mean(f(B) (f(ABᵢ) − f(A))) / V, and the total index is mean((f(ABᵢ) − f(A))²) / 2V.

References:
    The SciPy community, "scipy.stats.sobol_indices", SciPy 1.16 manual, whose method "saltelli_2010" this is.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jax import Array

from ..support.display import Tabulated
from ..support.errors import SolveError, require_count, require_level, require_seed, warn_if_unused
from ..support.inputs import refuse_masked
from ..support.limits import MOST_DRAWS, require_memory
from ..support.types import Seed
from .sweep import sweep

_RESAMPLES = 500


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SobolIndices(Tabulated):
    """Shares of each output's variance: "first" is due to a parameter alone, "total" to it and its interactions."""

    _indices: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """A row for each (output, parameter), with "first", "total" and their "_lower" and "_upper" limits."""
        return self._indices.copy()

    def _headline(self) -> str:
        return "Sobol indices: shares of each output's variance"

    def _table(self) -> pd.DataFrame:
        return self._indices.round(3)


def sobol_indices(
    fn: Callable[..., Any],
    bounds: Mapping[str, tuple[float, float]],
    *,
    samples: int = 4096,
    level: float = 0.95,
    seed: Seed = 0,
    **options: Any,
) -> SobolIndices:
    """First-order and total Sobol indices, for parameters that are independent and uniform within `bounds`.

    The intervals are bootstrap percentiles. They treat the quasi-random design as random, so they err on the wide side.

    Example:
        `ej.sobol_indices(peak, {"beta": (0.2, 1), "gamma": (0.1, 0.3)}).summary()`

    Args:
        fn: a function as `sweep` takes it. Each element of an array output gets its own indices.
        bounds: (lower, upper) by name.
        samples: the base sample, rounded up to a power of two. `fn` is evaluated `samples * (len(bounds) + 2)` times.
        level: the intervals' confidence.
        seed: for the design and the bootstrap.
        options: passed to `sweep`, such as `client=` or `checkpoint=`.

    Returns:
        The indices with their confidence intervals. `summary()` gives them as a table.
    """
    from scipy.stats import qmc

    if options.get("reduce") is not None:
        raise ValueError("Sobol indices need every output, and reduce= keeps none. Leave it out.")
    is_unlabelled = options.get("dims") is not None and options.get("store") is None
    warn_if_unused("on Sobol indices, which number an array's elements", dims=is_unlabelled)
    names = list(bounds)
    lower, upper = _limits(bounds)
    tails = require_level(level)
    rng = np.random.default_rng(require_seed(seed) if isinstance(seed, Array) else seed)
    power = (require_count("samples", samples, 2, MOST_DRAWS) - 1).bit_length()
    require_memory("The design", 2**power * (len(names) + 2) * len(names), "Use fewer samples.")
    unit = qmc.Sobol(2 * len(names), rng=rng).random_base2(power)
    a, b = np.split(unit, 2, axis=1)
    design = np.concatenate([a, b, *(np.where(swapped, b, a) for swapped in np.eye(len(names), dtype=bool))])
    swept = sweep(fn, pd.DataFrame(lower + (upper - lower) * design, columns=names), **options)
    if swept.attrs["failed"]:
        raise SolveError(f"{swept.attrs['failed']:,} points failed, which would bias the indices. Narrow the bounds.")

    tables = {}
    for name, output in swept.data_vars.items():
        for element in np.ndindex(output.shape[1:]):
            values = output.to_numpy()[(slice(None), *element)].astype(float).reshape(len(names) + 2, -1)
            resampled = [_indices(values[:, rng.integers(len(a), size=len(a))]) for _ in range(_RESAMPLES)]
            first, total = _indices(values)
            low, high = np.quantile(resampled, tails, axis=0)
            columns = {"first": first, "first_lower": low[0], "first_upper": high[0]}
            columns |= {"total": total, "total_lower": low[1], "total_upper": high[1]}
            tables[f"{name}{list(element) or ''}"] = pd.DataFrame(columns, index=names)
    return SobolIndices(pd.concat(tables, names=["output", "parameter"]))


def _indices(values: np.ndarray) -> np.ndarray:
    """Saltelli's first-order and Jansen's total estimators. An output that never varies has no indices: NaN."""
    values = values - values[:2].mean()
    a = values[0]
    b = values[1]
    swapped = values[2:]
    variance = values[:2].var()
    shares = np.array([np.mean(b * (swapped - a), axis=1), np.mean((swapped - a) ** 2, axis=1) / 2])
    return shares / (variance if np.ptp(values[:2]) else np.nan)


def _limits(bounds: Mapping[str, tuple[float, float]]) -> np.ndarray:
    if not bounds:
        raise ValueError("bounds is empty. Give (lower, upper) for each parameter.")
    for name, pair in bounds.items():
        refuse_masked(f"bounds[{name!r}]", pair)
        if np.shape(pair) != (2,) or not -np.inf < pair[0] < pair[1] < np.inf:
            raise ValueError(f"bounds[{name!r}] must be two finite numbers, the lower first, not {pair!r}.")
    return np.array(list(bounds.values()), dtype=float).T
