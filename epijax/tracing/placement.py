"""Where a computation is to run."""

import contextlib
from typing import Any

import jax
import numpy as np

from ..support.types import PyTree
from . import switch
from .versions import Tracer, eval_context, is_tracing

Device = Any
_NO_MESH = jax.sharding.AbstractMesh((), ())


def default_device() -> Device:
    """The device that `jax.default_device` has chosen, or else JAX's first. Kernels are traced under their own."""
    config: Any = jax.config
    chosen = config.jax_default_device
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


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
