"""The fixed step with which a search begins."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....optimization.priors import draw_from
from ....simulation.system import System
from ....tracing import Captured, capture, run_compiled
from .effort import is_costly
from .objective import Objective

_DRAWS = 32
_TIMES = 8
_FEWEST_STEPS = 256


def first_step(objective: Objective) -> float:
    """A guess that seldom needs refining. Short series tend to come from fast epidemics.

    Where a solve is costly, the step suits the model's rates instead: it is a power of two of a day, in which no
    stage is left at more than about once its content.
    """
    usual = 0.25 if objective.last_day <= 21 else 0.5 if objective.last_day <= 200 else 1.0
    if objective.dt or not is_costly(objective.with_step(usual)):
        return objective.dt or usual
    with np.errstate(divide="ignore"):
        at_start, in_epidemic = 2 ** np.floor(-np.log2(np.nanquantile(_fastest_rates(objective), 0.9, axis=0)))
    longest = max(usual, min(in_epidemic, 2 ** np.floor(np.log2(objective.last_day / _FEWEST_STEPS))))
    return float(longest if objective.is_implicit else np.fmin(longest, at_start))


def _fastest_rates(objective: Objective) -> np.ndarray:
    """For draws of the parameters, the highest rate of leaving a stage: at the start, and with all stages level."""
    names = objective.space.names
    dtype = jnp.result_type(float)

    def fastest(x: Array, t: Array, is_even: Array) -> Array:
        model = objective.model(names.unpack(x))
        dynamics = System(model).dynamics
        state = dynamics.start(model)
        even = sum(state[key] for key in dynamics.stages.keys) / len(dynamics.stages.keys)
        state |= {key: jnp.where(is_even, even, state[key]) for key in dynamics.stages.keys}
        exits = dynamics.exit_rates(dynamics.transitions(dynamics.at(model, t, state), state))
        return jnp.max(jnp.array([jnp.max(rate) for rate in exits]), initial=0.0)

    draws = names.pack(draw_from(objective.parameters, _DRAWS, seed=0), (_DRAWS,)).astype(dtype)
    times = np.linspace(0, objective.last_day, _TIMES, dtype=dtype)
    rows, columns, kinds = np.indices((_DRAWS, _TIMES, 2)).reshape(3, -1)
    cases = (draws[rows], times[columns], kinds > 0)
    rates = run_compiled(_mapped, capture(fastest, *(each[0] for each in cases)), cases)
    return np.nan_to_num(rates).reshape(_DRAWS, _TIMES, 2).max(axis=1)


def _mapped(function: Captured, cases: tuple[jax.Array, ...]) -> Array:
    return lax.map(lambda case: function(*case), cases)
