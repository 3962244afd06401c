"""Seeds that code leaves marked in its jaxpr, so that a caller can give each of many calls its own chance."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from ..support.types import PyTree
from .interpreter import Interpreter
from .jaxprs import bind, walk
from .versions import Equation

_NAME = "epijax_seed"


def marked_seed(word: ArrayLike) -> Array:
    """The same word of a key, marked."""
    return checkpoint_name(jnp.asarray(word), _NAME)


def with_shifted_seeds(fn: Callable[..., Any], shift: Array, *args: PyTree) -> PyTree:
    """`fn(*args)` with a whole number added to each marked word."""
    return _Shifter(shift)(fn, *args)


class _Shifter(Interpreter):
    def __init__(self, shift: Array) -> None:
        self.shift = shift

    def enters(self, equation: Equation, operands: list[Any]) -> bool:
        return any(map(_is_seed, walk(equation)))

    def primitive(self, equation: Equation, operands: list[Any]) -> Sequence[Any]:
        if _is_seed(equation):
            return [operands[0] + self.shift.astype(jnp.uint32)]
        return bind(equation, operands)


def _is_seed(equation: Equation) -> bool:
    return equation.primitive.name == "name" and equation.params["name"] == _NAME
