"""`minimize`: a global minimum within bounds."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from ..support.display import Tabulated
from ..support.errors import check_keywords
from .descent import Landscape
from .priors import is_prior
from .search import Outcome, Search
from .space import Names, Space


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Minimum(Tabulated):
    """The lowest point found.

    Attributes:
        params: its parameters by name.
        value: the loss there.
        converged: whether restarts near it could no longer lower the loss.
        agreed: how many starts reached that loss, to 1e-5 relative. If few did, a lower minimum may exist.
        starts: how many starts there were.
    """

    params: dict[str, Any]
    value: float
    converged: bool
    agreed: int
    starts: int

    def _headline(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"{type(self).__name__}: loss {self.value:.9g}, {state}, {self.agreed} of {self.starts} starts agree"

    def _table(self) -> pd.DataFrame:
        names = Names.of(self.params)
        return pd.DataFrame({"estimate": names.pack(self.params)}, index=names.labels)


def minimize(
    fn: Callable[..., Any],
    bounds: Mapping[str, tuple[Any, Any]],
    *,
    seed: int = 0,
    samples: int = Search.samples,
    starts: int = Search.starts,
    max_steps: int = Search.max_steps,
    optimizer: Any = None,
    progress: bool = True,
) -> Minimum:
    """Minimise a differentiable JAX function within bounds, with no initial guess, learning rate or scaling.

    It screens a quasi-random design, runs L-BFGS from the best points and polishes the winner. The loss may have kinks
    and regions of NaN, and its minimum may lie on a bound. `fn` is traced at each call, so edits to the data that it
    captures are seen, and data of the same shape reuse the compiled code. It warns if it does not converge.

    Example:
        `ej.minimize(lambda a, b: (a - 2e-8) ** 2 * 1e16 + abs(b - 300), {"a": (0, 1e-6), "b": (1, 1e4)}).params`

    Args:
        fn: takes the parameters by keyword and returns one number.
        bounds: (lower, upper) by name. Array bounds make an array parameter.
        seed: the same seed gives the same answer.
        samples: the points screened.
        starts: the descents.
        max_steps: the most gradients for each descent.
        optimizer: an optax optimiser for the descents, in place of L-BFGS. It works in coordinates of order 1.
        progress: whether to show a bar for each stage that runs long.
    """
    space = Space.of(bounds, "bounds")
    if priors := [name for name, spec in bounds.items() if is_prior(spec)]:
        raise ValueError(
            f"bounds[{priors[0]!r}] is a distribution. minimize takes (lower, upper); ej.fit takes priors."
        )
    check_keywords(fn, list(bounds), "bound")
    landscape = Landscape.of(lambda params: fn(**params), space)
    outcome = Search(seed, samples, starts, max_steps, optimizer, progress)(landscape, bounds)
    return Minimum(*described(outcome, space))


def described(outcome: Outcome, space: Space) -> tuple[dict[str, Any], float, bool, int, int]:
    """The fields of a `Minimum`, with a warning if the search did not converge."""
    if not outcome.converged:
        warnings.warn(
            "The search did not converge: the loss was still falling. Raise max_steps, or narrow the bounds.",
            stacklevel=3,
        )
    return (
        space.names.plain(space.values(outcome.u)),
        outcome.value,
        outcome.converged,
        outcome.agreed,
        len(outcome.ends),
    )
