"""Where a computation is to run.

An accelerator takes microseconds to launch each kernel, so it loses to a CPU unless each has many values to work on.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from ..support.types import PyTree
from . import switch
from .versions import Tracer, eval_context, is_tracing

Device = Any
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_NO_MESH = jax.sharding.AbstractMesh((), ())
_WIDE = 2**16  # Values side by side. A CPU takes about as long over them as a GPU takes to launch a few kernels.
_is_moved = contextvars.ContextVar("epijax_moved_to_the_host", default=False)


def default_device() -> Device:
    """The device that `jax.default_device` has chosen, or else JAX's first. Kernels are traced under their own."""
    config: Any = jax.config
    chosen = config.jax_default_device
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


@functools.cache
def host_device() -> Device | None:
    """The CPU, unless `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


@contextlib.contextmanager
def placed_for(width: float | None, inputs: PyTree = None) -> Iterator[None]:
    """Make the default device the one that suits work on so many values at once, unless the user has chosen one.

    By default the width is that of the largest of `inputs`.
    """
    config: Any = jax.config
    host = host_device()
    is_chosen = config.jax_default_device is not None and not _is_moved.get()
    is_only_device = host is None or host == jax.local_devices()[0]
    if (
        is_only_device
        or is_chosen
        or is_tracing()
        or devices_holding(inputs)
        or not jax.sharding.get_abstract_mesh().empty
    ):
        yield
        return
    sizes = [getattr(leaf, "size", 1) for leaf in jax.tree.leaves(inputs)] if width is None else [width]
    is_narrow = max(sizes, default=1) < _WIDE
    token = _is_moved.set(is_narrow)
    try:
        with jax.default_device(host if is_narrow else None):
            yield
    finally:
        _is_moved.reset(token)


def serial(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`fn`, whose steps are small and come one after another, placed as suits that."""

    @functools.wraps(fn)
    def placed(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with placed_for(1):
            return fn(*args, **kwargs)

    return placed


def is_accelerator(device: Device | None = None) -> bool:
    """Whether to write code for a GPU's thousands of threads, and not for a CPU's cores. By default, ours."""
    return (device or default_device()).platform != "cpu" or switch.setting() == "accelerator"


def takes_hints(device: Device | None = None) -> bool:
    """Whether to give XLA's CPU backend our hints, and code that is only quick with them."""
    return not is_accelerator(device) and switch.may_use_internals()


def device_of(tree: PyTree) -> Device:
    """The device that the user has put some of these arrays on, or else the default."""
    placed = devices_holding(tree)
    return min(placed, key=lambda device: device.id) if placed else default_device()


def devices_holding(tree: PyTree) -> set[Device]:
    """The devices that arrays are committed to. JAX moves any other array to wherever it is needed."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if not isinstance(leaf, np.ndarray | Tracer))
    return {device for array in arrays if getattr(array, "committed", False) for device in array.devices()}


def constant(array: np.ndarray) -> jax.Array:
    """A JAX array whose values can be looked at, even under `jit` or `shard_map`."""
    with eval_context(), jax.sharding.use_abstract_mesh(_NO_MESH):
        return jax.device_put(array)


def without_mesh() -> contextlib.AbstractContextManager[Any]:
    """Sets aside the mesh of `jax.set_mesh`, for a program that runs on one device. Under `jit` it must stay."""
    if jax.sharding.get_abstract_mesh().empty or is_tracing():
        return contextlib.nullcontext()
    return jax.set_mesh(None)
