"""How a solve says that it failed, in compiled code too."""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from ..support.errors import SolveError
from ..tracing.jaxprs import is_traced

SUCCESS_FLAG = "epijax_solve_succeeded"


class Status(enum.IntEnum):
    """Why a solve failed. A result's `status` is an integer array of these codes."""

    OK = 0
    INVALID_INPUT = 1
    STEP_TOO_LARGE = 2
    TOO_MANY_STEPS = 3
    NOT_FINITE = 4
    NOT_CONVERGED = 5


_MESSAGES = {
    Status.OK: "The solve succeeded.",
    Status.INVALID_INPUT: (
        "The input is invalid: a negative or NaN rate or count, more infected than people, mobility rows that do not "
        "sum to 1, or unsorted times. Build the model outside jit with the same values to learn which."
    ),
    Status.STEP_TOO_LARGE: (
        "The step dt is too large for the rates: it would empty a compartment. Use a smaller dt, or leave dt out."
    ),
    Status.TOO_MANY_STEPS: (
        "The solver ran out of steps. Check for a rate that is far too large (density mixing wants beta per person). "
        "If the model is stiff, pass solver=diffrax.Kvaerno5(); if the run is very long, raise max_steps."
    ),
    Status.NOT_FINITE: "The solution is not finite. Check the rates, and for a final size that every infection ends.",
    Status.NOT_CONVERGED: "The iteration did not converge.",
}


class Solved(eqx.Module):
    """A result with a status. Where the solve failed, every value and every derivative is NaN."""

    status: Array

    @property
    def ok(self) -> Array:
        """Whether the solve succeeded."""
        return self.status == Status.OK.value

    @property
    def message(self) -> str:
        """The status in words. A batch gives each of its causes of failure."""
        codes = [Status(code) for code in np.unique(self.status) if code] or [Status.OK]
        return " ".join(_MESSAGES[code] for code in codes)


def first_failure(*checks: tuple[Any, Any]) -> Array:
    """The code of the first (passed, code) pair that did not pass."""
    status = jnp.int32(Status.OK.value)
    for passed, code in reversed(checks):
        status = jnp.where(passed, status, jnp.int32(int(code) if isinstance(code, Status) else code))
    return status


def poison(tree: Any, status: Array) -> Any:
    """NaN in place of a failed solve. A product, as `where` would leave a derivative of zero."""
    factor = jnp.where(status == Status.OK.value, 1.0, jnp.nan)
    return jax.tree.map(lambda leaf: leaf * factor, tree)


def report(result: Solved, throw: bool) -> None:
    """Raise for a failure that can be seen. Under a trace, leave a flag that `sweep` looks for.

    The flag catches what NaN cannot, such as the argmax of a failed run.
    """
    if is_traced(result.status):
        checkpoint_name(result.ok, SUCCESS_FLAG)
    elif throw and np.any(np.asarray(result.status)):
        raise SolveError(result.message)
