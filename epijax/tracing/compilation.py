"""Compiling programs with the options that suit their device, and keeping them."""

import functools
import math
import threading
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .fusion import with_fused_loops
from .jaxprs import is_tracing, sharding_on, walk
from .primitives import LAPACK

# The older emitters, which later versions drop, compile a third faster.
_QUICK_OPTIONS: Any = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_CPU_OPTIONS = _QUICK_OPTIONS | {"xla_cpu_prefer_vector_width": 512, "xla_cpu_experimental_ynn_fusion_type": ""}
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
                return _executable(jax.jit(with_fused_loops(fn), compiler_options=_CPU_OPTIONS).trace(*args), device)
            except jax.errors.JaxRuntimeError as error:
                warnings.warn(f"XLA refused the CPU tuning, so this runs more slowly: {error}", stacklevel=2)
        return _executable(jax.jit(fn).trace(*args), device)


def _executable(traced: Any, device: Any) -> Callable[..., Any]:
    executable = traced.lower().compile()
    equations = (inner for equation in traced.jaxpr.eqns for inner in walk(equation))
    if device.platform != "cpu" or not any(map(_is_batched_lapack, equations)):
        return executable

    # A batched LAPACK call holds a thread of XLA's pool while it waits for others, so several at once can deadlock.
    def one_at_a_time(*args: Any) -> Any:
        with _using_lapack:
            return jax.block_until_ready(executable(*args))

    return one_at_a_time


def _is_batched_lapack(equation: Any) -> bool:
    return equation.primitive.name in LAPACK and math.prod(equation.invars[0].aval.shape[:-2]) > 1


def quick_jit(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit`, with the CPU's compiler options if the call is not part of a larger program."""
    options: Any = {"compiler_options": _QUICK_OPTIONS}
    nested, alone = eqx.filter_jit(fn), eqx.filter_jit(fn, **options)
    return functools.wraps(fn)(lambda *args: (nested if is_tracing() else alone)(*args))


def run_compiled(fn: Callable[..., Any], *args: Any) -> Any:
    """Call `fn` through `compiled`, and fetch its results as NumPy arrays."""
    return jax.tree.map(np.asarray, compiled(fn, *args)(*args))
