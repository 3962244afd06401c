"""Compiling programs with the options that suit their device, and keeping them."""

import functools
import math
import threading
import warnings
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..support.garbage import uncollected
from ..support.running import in_background
from ..support.types import PyTree
from . import switch
from .fusion import with_fused_loops
from .jaxprs import walk
from .meshes import is_on_mesh, on_any_mesh
from .placement import Device, device_of, devices_holding, is_accelerator, takes_hints, without_mesh
from .primitives import LAPACK
from .unrolling import with_unrolled_loops
from .versions import QUICK_OPTIONS, Equation, is_tracing, sharding_on

Kernel = Callable[..., Any]

_CPU_OPTIONS = QUICK_OPTIONS | {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_copy_insertion_use_region_analysis": True,  # A loop's state is then updated in place more often.
}
_using_lapack = threading.Lock()


class Compiling:
    """A program that has been traced, and that XLA is compiling on another thread."""

    def __init__(self, executable: Future[Kernel], device: Device, must_gather: bool) -> None:
        self._executable = executable
        self._device = device
        self._must_gather = must_gather

    def result(self) -> Kernel:
        """The function, once it is ready."""
        executable = self._executable.result()
        if not self._must_gather:
            return executable

        def gathering(*args: PyTree) -> PyTree:
            with without_mesh():
                return executable(*jax.device_put(args, self._device))

        return gathering


def compiled(fn: Kernel, *args: PyTree, device: Device | None = None) -> Kernel:
    """`fn` compiled for arguments like `args`, from a cache. It can be called, but not differentiated or batched.

    As with `jax.jit`, `fn` must get all that may change through its arguments, and it runs where they are.
    """
    return compiling(fn, *args, device=device).result()


def compiling(fn: Kernel, *args: PyTree, device: Device | None = None) -> Compiling:
    """`compiled`, without the wait. Python traces one thing at a time, but XLA compiles beside it."""
    leaves, structure = jax.tree.flatten(args)
    device = device or device_of(leaves)
    placement = sharding_on(device)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=placement) for leaf in leaves)
    settings = (jnp.result_type(float), switch.setting(), takes_hints(device))
    with without_mesh():
        executable = _compile(fn, structure, shapes, device, settings)
    return Compiling(executable, device, must_gather=not devices_holding(leaves) <= {device} or is_on_mesh())


@functools.lru_cache(maxsize=64)
def _compile(
    fn: Kernel, structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...], device: Device, settings: Hashable
) -> Future[Kernel]:
    """`settings` are what else the trace depends on. They only keep the cache's entries apart."""
    args = structure.unflatten(shapes)
    plain = jax.jit(lambda *args: fn(*args))
    if not takes_hints(device):
        is_unrolled = is_accelerator(device) and switch.is_on()
        return in_background(_lowered(jax.jit(with_unrolled_loops(fn)) if is_unrolled else plain, args, device))
    tuned = _lowered(jax.jit(with_fused_loops(fn), compiler_options=_CPU_OPTIONS), args, device)

    def tuned_or_plain() -> Kernel:
        try:
            return tuned()
        except jax.errors.JaxRuntimeError as error:
            warnings.warn(f"XLA refused the CPU tuning, so this runs more slowly: {error}", stacklevel=2)
            return _lowered(plain, args, device)()

    return in_background(tuned_or_plain)


def _lowered(jitted: jax.stages.Wrapped, args: PyTree, device: Device) -> Callable[[], Kernel]:
    """Do Python's part of a compilation, and return XLA's."""
    with jax.default_device(device), uncollected():
        traced = jitted.trace(*args)
        lowered = traced.lower()
    equations = (inner for equation in traced.jaxpr.eqns for inner in walk(equation))
    if device.platform == "cpu" and any(map(_is_batched_lapack, equations)):
        return lambda: _one_at_a_time(lowered.compile())
    return lowered.compile


def _one_at_a_time(executable: Kernel) -> Kernel:
    """A batched LAPACK call holds a thread of XLA's pool while it waits for others, so several at once can deadlock."""

    def call(*args: PyTree) -> PyTree:
        with _using_lapack:
            return jax.block_until_ready(executable(*args))

    return call


def _is_batched_lapack(equation: Equation) -> bool:
    return equation.primitive.name in LAPACK and math.prod(getattr(equation.invars[0].aval, "shape", ())[:-2]) > 1


def quick_jit(fn: Callable[..., Any], key: Callable[..., Hashable] = lambda *args: None) -> Callable[..., Any]:
    """`eqx.filter_jit`, with the CPU's compiler options if the call is not part of a larger program.

    `fn` is traced again whenever `key` of its arguments changes.
    """

    def keyed(_: Hashable, *args: PyTree) -> PyTree:
        return fn(*args)

    keyed.__name__ = fn.__name__
    options: Any = {"compiler_options": QUICK_OPTIONS}
    plain = eqx.filter_jit(keyed)
    tuned = eqx.filter_jit(keyed, **options)

    @functools.wraps(fn)
    def call(*args: PyTree) -> PyTree:
        is_tuned = not is_tracing() and takes_hints(device_of(args))
        settings = (switch.setting(), switch.may_use_internals(), key(*args))
        with uncollected():
            return on_any_mesh(tuned if is_tuned else plain, settings, *args)

    return call


def run_compiled(fn: Callable[..., Any], *args: PyTree) -> PyTree:
    """Call `fn` through `compiled`, and fetch its results as NumPy arrays."""
    return jax.tree.map(np.asarray, compiled(fn, *args)(*args))
