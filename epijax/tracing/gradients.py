"""The gradient of a loss in a few parameters, by forward mode with a SIMD lane for each.

Reverse mode stores every step of a loop and runs a second loop back over them. On a small model that takes longer to
trace, to compile and to run.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from . import switch
from .capture import Captured
from .compilation import quick_jit
from .jaxprs import LOOPS, array_sizes, evaluate, inner_equations, trace, walk
from .lanes import can_look_inside, map_lanes
from .versions import pruned

_MOST_LANES = 8
_LARGEST_STATE = 9  # Beyond so many values in a loop's arrays, reverse mode fills the lanes by itself.


def quickly_differentiable(loss: Captured, x: Array) -> Array:
    """`loss(x)`, for a vector `x`. Only its first derivative in `x` may be taken."""
    return _by_lanes(loss, x) if switch.is_on() and _suits_lanes(loss, x) else loss(x)


def _suits_lanes(loss: Captured, x: Array) -> bool:
    equations = [inner for equation in loss.program.jaxpr.eqns for inner in walk(equation)]
    loops = [equation for equation in equations if equation.primitive.name in LOOPS]
    sizes = [size for loop in loops for inner in inner_equations(loop) for size in array_sizes(inner)]
    return (
        x.size <= _MOST_LANES
        and 0 < max(sizes, default=0) <= _LARGEST_STATE
        and all(map(can_look_inside, loops))
        and not any(equation.primitive.name == "custom_vjp_call" for equation in equations)  # It has no forward mode.
    )


def _by_lanes(loss: Captured, x: Array) -> Array:
    @jax.custom_jvp
    def value(loss: Captured, x: Array) -> Array:
        return loss(x)

    @value.defjvp
    def _(primals: tuple[Captured, Array], tangents: tuple[Captured, Array]) -> tuple[Array, Array]:
        result, gradient = _with_gradient(*primals)
        return result, jnp.sum(gradient * tangents[1])

    return value(loss, x)


@quick_jit  # So that a fit and a sampler share one trace.
def _with_gradient(loss: Captured, x: Array) -> tuple[Array, Array]:
    needed = pruned(trace(loss, x)[0])
    lanes = 2 ** (x.size - 1).bit_length()

    def along(x: Array, direction: Array) -> tuple[list[Array], list[Array]]:
        return jax.jvp(functools.partial(evaluate, needed), ([x],), ([direction],))

    directions = jnp.eye(x.size, lanes, dtype=x.dtype)
    (values,), (slopes,) = map_lanes(along, ((False, True), lanes))(x, directions)
    return values[0], slopes[: x.size]
