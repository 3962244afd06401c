"""Compiling for the CPU so that a small loop runs as one kernel.

XLA's CPU runtime dispatches each operation of a loop body on its own, which costs far more than the arithmetic of
a small ODE. It does compile the very smallest loops whole. Marking a call as it marks those extends that to ours.
"""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from .jaxprs import LOOPS, Equation, array_sizes, bind, callee, evaluate, pruned, sharding_on, trace, walk
from .primitives import ELEMENTWISE, LAPACK, REDUCTIONS

# What the whole-loop emitter is known to handle. It has no scatter, sort or custom call.
_FUSABLE = (
    ELEMENTWISE
    | LOOPS
    | set(REDUCTIONS)
    | {"broadcast_in_dim", "concatenate", "iota", "pad", "reshape", "rev", "split", "squeeze", "transpose"}
    | {"dynamic_slice", "dynamic_update_slice", "gather", "slice", "stack", "unstack"}
    | {"argmax", "argmin", "cond", "xla_metadata_value"}
)
_LARGEST_FUSED_DOT = 1024  # Larger products go to a library, which a fused loop cannot call.
_CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_experimental_ynn_fusion_type": ""}
if jax.__version_info__ < (0, 11):
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False  # The older emitters compile a third faster.
_using_lapack = threading.Lock()


def compiled(fn: Callable[..., Any], *args: Any, device: Any = None) -> Callable[..., Any]:
    """`fn` compiled for arguments like `args`, from a cache. It can be called, but not differentiated or batched.

    As with `jax.jit`, `fn` must get all that may change through its arguments.
    """
    leaves, structure = jax.tree.flatten(args)
    device = device or jax.local_devices()[0]
    placement = sharding_on(device)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=placement) for leaf in leaves)
    return _compile(fn, structure, shapes, device, jnp.result_type(float))


@functools.lru_cache(maxsize=64)
def _compile(fn: Callable[..., Any], structure: Any, shapes: Any, device: Any, precision: Any) -> Callable[..., Any]:
    args = structure.unflatten(shapes)
    with jax.default_device(device):
        if device.platform == "cpu":
            try:
                return _executable(jax.jit(_with_fused_loops(fn), compiler_options=_CPU_OPTIONS).trace(*args), device)
            except jax.errors.JaxRuntimeError as error:
                warnings.warn(f"XLA refused the CPU tuning, so this runs more slowly: {error}", stacklevel=2)
        return _executable(jax.jit(fn).trace(*args), device)


def _executable(traced: Any, device: Any) -> Callable[..., Any]:
    executable = traced.lower().compile()
    equations: Any = (inner for equation in traced.jaxpr.eqns for inner in walk(equation))
    if device.platform != "cpu" or not any(e.primitive.name in LAPACK and e.invars[0].aval.ndim > 2 for e in equations):
        return executable

    # A batched LAPACK call holds a thread of XLA's pool while it waits for others, so several at once can deadlock.
    def one_at_a_time(*args: Any) -> Any:
        with _using_lapack:
            return jax.block_until_ready(executable(*args))

    return one_at_a_time


def run_compiled(fn: Callable[..., Any], *args: Any) -> Any:
    """Call `fn` through `compiled`, and fetch its results as NumPy arrays."""
    return jax.tree.map(np.asarray, compiled(fn, *args)(*args))


def stored(tree: Any) -> Any:
    """The same arrays, written to memory once.

    XLA otherwise repeats cheap arithmetic in each reader, and for each element of a broadcast. On the CPU it drops
    `lax.optimization_barrier` too early to stop that.
    """
    if jax.default_backend() != "cpu":
        return lax.optimization_barrier(tree)
    return set_xla_metadata(jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))(tree), inlineable="false")


def _with_fused_loops(fn: Callable[..., Any]) -> Callable[..., Any]:
    def fused(*args: Any) -> Any:
        jaxpr, outputs = trace(fn, *args)
        return jax.tree.structure(outputs).unflatten(evaluate(pruned(jaxpr), jax.tree.leaves(args), _fuse))

    return fused


def _fuse(equation: Equation, operands: list[Any]) -> Any:
    if not any(inner.primitive.name in LOOPS and _is_fusable(inner) for inner in walk(equation)):
        return bind(equation, operands)
    if equation.primitive.name in LOOPS and _is_fusable(equation):
        results = jax.jit(lambda *operands: bind(equation, operands))(*operands)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    if (jaxpr := callee(equation)) is not None:
        return evaluate(jaxpr, operands, _fuse)
    params = {key: _fuse_within(value) for key, value in equation.params.items()}
    return bind(equation.replace(params=params), operands)


def _fuse_within(param: Any) -> Any:
    """The body of a loop or branch that cannot be fused itself, with the loops inside it fused."""
    if type(param) is tuple:
        return tuple(map(_fuse_within, param))
    if not hasattr(param, "in_avals"):
        return param
    return trace(lambda *args: evaluate(param, args, _fuse), *param.in_avals)[0]


def _is_fusable(loop: Equation) -> bool:
    return all(
        inner.primitive.name in _FUSABLE
        or callee(inner) is not None
        or (inner.primitive.name == "dot_general" and max(array_sizes(inner)) <= _LARGEST_FUSED_DOT)
        for inner in walk(loop)
    )
