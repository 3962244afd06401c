"""Pickling a request, so that workers see the user's code as it is now and need not import it."""

import contextlib
import functools
import inspect
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import jax

from ..support.pickling import pickled_by_value
from ..support.types import PyTree
from .job import Request


def pickled(request: Request) -> bytes:
    filters = [reducer.where for reducer in (request.reduce or {}).values()]
    parts = _callables_in([request.fn, filters], seen={})
    with contextlib.suppress(TypeError, pickle.PicklingError):
        return pickled_by_value(request, {getattr(part, "__module__", None) for part in parts})
    try:  # Workers may be able to import what cannot be sent.
        return pickled_by_value(request, {getattr(request.fn, "__module__", None)})
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(
            f"fn cannot be sent to the workers ({error}). Let it capture only plain data, and "
            "build its model inside it."
        ) from error


def unpickled(request: bytes) -> Request:
    try:
        with jax.enable_x64(True):  # Or captured JAX arrays would be cut to 32 bits as they load.
            return pickle.loads(request)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"fn uses the module {error.name!r}, which a worker cannot import. Install it there, or send it with "
            "client.upload_file."
        ) from error


def _callables_in(tree: PyTree, seen: dict[int, Any]) -> Iterator[Any]:
    """The callables in a pytree, and those that they wrap, bind or hold."""
    for part in jax.tree.leaves(tree, is_leaf=lambda node: callable(node) or isinstance(node, dict)):
        if id(part) in seen:
            continue
        seen[id(part)] = part
        if isinstance(part, dict):  # JAX would need its keys to be sortable.
            yield from _callables_in(list(part.values()), seen)
        elif callable(part):
            yield part
            yield from _callables_in(_held_by(part), seen)


def _held_by(fn: Callable[..., object]) -> list[Any]:
    if isinstance(fn, type):
        return list(fn.__bases__)
    if inspect.ismethod(fn):
        return [fn.__func__, fn.__self__, type(fn.__self__)]
    if isinstance(fn, functools.partial):
        return [fn.func, fn.args, fn.keywords]
    held = [type(fn), getattr(fn, "__wrapped__", None), getattr(fn, "__dict__", None)]
    if inspect.isfunction(fn):
        for cell in fn.__closure__ or ():
            with contextlib.suppress(ValueError):  # An empty cell.
                held.append(cell.cell_contents)
    return [*held, type(getattr(fn, "__self__", None))]
