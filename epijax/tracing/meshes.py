"""Running a function that knows nothing of devices under `shard_map` or `jax.set_mesh`.

There JAX writes into each array's type how it is spread over the devices, and wants a loop's carry to keep its type.
Neither diffrax's loops nor ours do. So the function sees plain types, and its results get theirs back.
This is no tuning, so the switch leaves it on.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jax import Array, lax
from jax.sharding import PartitionSpec

from ..support.types import PyTree
from .interpreter import Interpreter
from .jaxprs import CUSTOM_RULES, Rule, bind
from .versions import Equation, ShapedArray, ad, identity_primitive


def on_any_mesh(fn: Callable[..., Any], *args: PyTree) -> PyTree:
    """`fn(*args)`. It must not communicate between devices, and must get all its arrays as arguments."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.manual_axes and not mesh.explicit_axes:
        return fn(*args)
    arrays, static = eqx.partition(args, eqx.is_array)
    others = []

    def of_arrays(arrays: PyTree) -> PyTree:
        results, rest = eqx.partition(fn(*eqx.combine(arrays, static)), eqx.is_array)
        others.append(rest)
        return results

    call = _left_to_the_compiler(of_arrays) if mesh.explicit_axes else of_arrays
    results = _on_each_shard(call, arrays) if mesh.manual_axes else call(arrays)
    return eqx.combine(results, others[-1])


class _OnCurrentMesh(Interpreter):
    """Runs a jaxpr that was traced on another mesh, or on none, as the types of its operands now demand."""

    def enters(self, equation: Equation, operands: list[Any]) -> bool:
        return equation.primitive.name not in CUSTOM_RULES

    def primitive(self, equation: Equation, operands: list[Any]) -> Sequence[Any]:
        if equation.primitive.name in ("pvary", "reshard"):
            return operands
        params = equation.params | {key: None for key in ("sharding", "out_sharding") if key in equation.params}
        return bind(equation.replace(params=params, ctx=type(equation.ctx)()), _varying_alike(operands))


def rule_for_current_mesh(was_on_mesh: bool) -> Rule:
    """How to run the equations of a jaxpr that was traced earlier."""
    return _OnCurrentMesh().equation if was_on_mesh or is_on_mesh() else bind


def is_on_mesh() -> bool:
    return not jax.sharding.get_abstract_mesh().empty


def _left_to_the_compiler(fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
    whole = PartitionSpec()
    return lambda arrays: jax.sharding.auto_axes(fn, out_sharding=whole)(jax.sharding.reshard(arrays, whole))


def _on_each_shard(fn: Callable[[Any], Any], arrays: PyTree) -> PyTree:
    # JAX's own cast comes first, as the derivative of what the shards do share is a sum over them.
    arrays = _varying_alike(arrays)
    axes = _varying_axes(arrays)
    results = fn(jax.tree.map(lambda array: _retype.bind(array, axes=frozenset()), arrays))
    return jax.tree.map(lambda array: _retype.bind(array, axes=axes), results)


def _varying_alike(arrays: PyTree) -> PyTree:
    axes = _varying_axes(arrays)
    if not axes:
        return arrays
    return jax.tree.map(lambda array: lax.pcast(array, tuple(axes - _varying_axes(array)), to="varying"), arrays)


def _varying_axes(arrays: PyTree) -> frozenset[str]:
    """The axes of `shard_map` along which any of the arrays differs."""
    kinds: list[Any] = [jax.typeof(array) for array in jax.tree.leaves(arrays)]
    return frozenset().union(*(kind.manual_axis_type.varying for kind in kinds))


def _retyped(kind: ShapedArray, axes: frozenset[str]) -> ShapedArray:
    sharding = kind.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return kind.update(sharding=sharding, manual_axis_type=kind.manual_axis_type.update(varying=axes))


def _transposed(cotangent: Array, operand: ad.UndefinedPrimal, axes: frozenset[str]) -> list[Any]:
    return [_retype.bind(cotangent, axes=operand.aval.manual_axis_type.varying)]


_retype = identity_primitive("epijax_retype")
_retype.def_abstract_eval(_retyped)
ad.deflinear2(_retype, _transposed)
