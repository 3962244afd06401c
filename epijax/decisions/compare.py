"""`compare`: scenarios set against each other draw by draw."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..calibration import Posterior, over_draws
from ..optimization.draws import Draws
from ..support.display import Tabulated
from ..support.errors import SolveError, require_level


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabulated):
    """Scenarios' outcomes in the same draws.

    Attributes:
        outcomes: for each scenario, an array with a value for each draw. The first is the baseline.
    """

    outcomes: dict[str, np.ndarray]

    @property
    def averted(self) -> dict[str, np.ndarray]:
        """For each other scenario, the baseline's outcome less its own, in each draw."""
        (_, baseline), *others = self.outcomes.items()
        return {name: baseline - outcome for name, outcome in others}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The mean and interval of each outcome and of what it averts, and the share of draws where it is "better".

        Args:
            level: the share of the draws that each interval holds.
        """
        tails = require_level(level)
        outcomes = self.to_pandas()
        averted = pd.DataFrame(self.averted)
        columns = {
            "mean": outcomes.mean(skipna=False),
            "lower": outcomes.quantile(tails[0]),
            "upper": outcomes.quantile(tails[1]),
            "averted": averted.mean(skipna=False),
            "averted_lower": averted.quantile(tails[0]),
            "averted_upper": averted.quantile(tails[1]),
            "better": (averted > 0).mean(),
        }
        return pd.DataFrame(columns, index=outcomes.columns)

    def to_pandas(self) -> pd.DataFrame:
        """A column for each scenario and a row for each draw."""
        return pd.DataFrame(self.outcomes).rename_axis("draw")

    def _headline(self) -> str:
        baseline, draws = next(iter(self.outcomes.items()))
        return f"Comparison with {baseline!r} in {len(draws)} draws; 95% intervals"

    def _table(self) -> pd.DataFrame:
        return self.summary()


def compare(
    over: Posterior | Mapping[str, ArrayLike] | pd.DataFrame, scenarios: Mapping[str, Callable[..., Any]]
) -> Comparison:
    """Each scenario's outcome in every draw, and what it averts beside the first.

    The differences are taken within each draw, so their interval is far narrower than the outcomes' own.

    Example:
        `ej.compare(posterior, {"nothing": deaths, "masks": lambda model: deaths(with_masks(model))})`

    Args:
        over: a posterior, or a dict or DataFrame of draws.
        scenarios: functions that return one number, of which less is better. They may take any drawn parameter by
            name, and from a posterior also `model`.

    Returns:
        A `Comparison`, with the `outcomes` and what is `averted`.
    """
    draws = Draws.of(over)
    if not isinstance(scenarios, Mapping) or len(scenarios) < 2:
        raise ValueError("scenarios must be a dict of two or more functions by name. The first is the baseline.")
    draws.check(list(scenarios.values()), ())
    names = list(scenarios)

    def outcomes_at(drawn: Mapping[str, Any]) -> jnp.ndarray:
        outcomes = [draws.call(scenario, drawn, {}) for scenario in scenarios.values()]
        for name, outcome in zip(names, outcomes, strict=True):
            if not isinstance(outcome, jnp.ndarray | np.ndarray | float | int) or np.ndim(outcome):
                raise ValueError(f"The scenario {name!r} must return one number, such as a sum, not {outcome!r}.")
        return jnp.array(outcomes, dtype=float)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* points failed")  # The error below says it in the user's own names.
        outcomes = over_draws(outcomes_at, draws.names, draws.rows)
    if failed := np.sum(~np.isfinite(outcomes).all(axis=1)):
        example = draws.names.plain(draws.rows[np.argmin(np.isfinite(outcomes).all(axis=1))])
        raise SolveError(
            f"An outcome is NaN or infinite in {failed} of {len(outcomes)} draws. "
            f"Call the scenarios at one, such as {example}, to see why."
        )
    return Comparison(dict(zip(names, outcomes.T, strict=True)))
