"""Finding out whether the solves inside a swept function succeeded."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..simulation.status import SUCCESS_FLAG
from ..tracing.capture import Captured
from ..tracing.jaxprs import Equation, bind, callee, evaluate, trace, walk
from ..tracing.lanes import can_look_inside


def with_success(fn: Captured, point: dict[str, Array]) -> tuple[dict[str, Array], Array]:
    """The outputs at one point, and whether every solve behind them succeeded."""
    jaxpr, outputs = trace(lambda fn, point: fn(point), fn, point)
    flags = [jnp.array(True)]

    def collect(equation: Equation, operands: list[Any]) -> Sequence[Any]:
        if equation.primitive.name == "name" and equation.params["name"] == SUCCESS_FLAG:
            flags.append(jnp.all(operands[0]))
        called = callee(equation)
        if called is not None and can_look_inside(equation) and any(e.primitive.name == "name" for e in walk(equation)):
            return evaluate(called, operands, collect)
        return bind(equation, operands)

    results = evaluate(jaxpr, jax.tree.leaves((fn, point)), collect)
    return jax.tree.structure(outputs).unflatten(results), functools.reduce(jnp.logical_and, flags)
