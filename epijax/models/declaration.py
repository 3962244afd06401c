"""Compiling functions of a model, so that a user's own model is never stale.

JAX keeps what it traced for a class. But the class's methods may read a global, which its owner then edits.
"""

import dataclasses
import inspect
from collections.abc import Callable, Hashable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import equinox as eqx
import jax

from ..tracing import quick_jit, signature_of
from .model import Model

_LIBRARIES = frozenset({"builtins", "epijax", "equinox", "jax", "jaxlib", "math", "numpy"})
_PLAIN = (bool, int, float, str, type(None))


def model_jit(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` compiled, and traced again if a model among its arguments has come to declare something else."""
    return quick_jit(fn, key=lambda *args: tuple(_key(arg) for arg in args if isinstance(arg, Model)))


def _key(model: Model) -> Hashable:
    fields = {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
    members = [
        member
        for owner in type(model).__mro__
        if not _is_from_library(owner)
        for name, member in vars(owner).items()
        if not name.startswith(("__", "_abc")) and name not in fields
    ]
    if not members:
        return None
    settings = [leaf for leaf in jax.tree.leaves(fields) if not eqx.is_array(leaf)]
    if all(map(_is_self_contained, (*members, *settings))):  # The usual case, and far quicker than tracing.
        return tuple(members)
    arrays, rest = eqx.partition(model, eqx.is_array)
    return signature_of(lambda arrays: _declared(eqx.combine(arrays, rest)), arrays)


def _declared(model: Model) -> Any:
    """All that a user's methods give, with the names as the keys of dicts."""
    now, state = model.at(0.0), model.initial_state()
    flows = [vars(flow) if dataclasses.is_dataclass(flow) else {} for flow in now.flows(state)]
    declared = (flows, dict(now.infectiousness()), dict(now.derived(state)))
    return jax.tree.map(lambda leaf: leaf if eqx.is_array_like(leaf) else {repr(leaf): None}, declared)


def _is_self_contained(member: Any) -> bool:
    """Whether it is a constant, or a function that reads only its arguments and the libraries."""
    if isinstance(member, tuple):
        return all(map(_is_self_contained, member))
    if isinstance(member, _PLAIN):
        return True
    function = getattr(member, "method", member)  # equinox wraps methods.
    if not isinstance(function, FunctionType) or function.__defaults__ or function.__kwdefaults__:
        return False
    outside = [function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__]
    return not function.__closure__ and all(map(_is_from_library, outside))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for nested in filter(inspect.iscode, code.co_consts):
        yield from _names(nested)


def _is_from_library(value: Any) -> bool:
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0] in _LIBRARIES
    is_code = isinstance(value, type | FunctionType)
    return is_code and value.__module__.partition(".")[0] in _LIBRARIES
