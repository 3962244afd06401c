"""What a jaxpr computes, in a form that can be compared. Whatever cannot be described makes it equal to no other."""

import hashlib
import io
import pickle
import re
import weakref
from collections.abc import Callable, Hashable
from types import FunctionType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..support.types import PyTree
from .jaxprs import CUSTOM_RULES, Atom, bind, callee, has_loop, is_traced, trace
from .versions import Equation, Jaxpr, Literal, Tracer, as_jaxpr

_ADDRESS = re.compile(r"0x[0-9a-f]+")
_HIGHEST_ORDER = 4  # Of the derivative rules that are followed.
_PLAIN = (bool, int, float, str, type(None), np.dtype)


class Description(NamedTuple):
    """Equal descriptions mean equal values and equal derivatives.

    Attributes:
        text: a hash of what can be written down, which is the same in another process.
        objects: what cannot, such as callbacks. They are compared as JAX's own caches compare them.
    """

    text: str
    objects: tuple[Hashable, ...]


class UnreadRules:
    """The derivative rules within one trace of a jitted function. It is equal only to itself."""

    def __init__(self, equations: list[Equation]) -> None:
        self._equations = equations
        self._rules: list[Hashable] | None = None

    def read(self) -> list[Hashable]:
        """What they are in another process too. That of a loop takes too long to trace, and stays unknown."""
        if self._rules is None:
            is_known = not any(map(has_loop, self._equations))
            self._rules = [_rule_of(equation, ()) for equation in self._equations] if is_known else [object()]
        return self._rules


_of_jits: weakref.WeakKeyDictionary[Any, Description] = weakref.WeakKeyDictionary()


def describe(jaxpr: Jaxpr, hoisting: bool = True) -> Description:
    """A traced function. With `hoisting`, its constants and its float literals are left out."""
    writer = _Writer(rules_open=())
    writer.write(jaxpr, hoisting)
    return writer.description()


def signature_of(fn: Callable[..., Any], *args: PyTree) -> Hashable | None:
    """What is equal for two functions only if they return the same, whatever objects that is made of.

    It is None if `fn` reads a traced value that is not among its arguments.
    """
    pickler = _ResultPickler()
    jaxpr, _ = trace(lambda *args: pickler.tracers_in(fn(*args)), *args)
    digest = hashlib.sha256(pickler.file.getvalue()).digest()
    return None if is_traced(jaxpr.consts) else (describe(jaxpr, hoisting=False), digest, *pickler.code)


class _ResultPickler(pickle.Pickler):
    """Writes a result down, but sets its tracers and its classes and functions aside."""

    def __init__(self) -> None:
        self.file = io.BytesIO()
        self.tracers: list[Array] = []
        self.code: list[Hashable] = []
        super().__init__(self.file)
        self.fast = True  # Its memo would tell equal strings apart by their identity.

    def tracers_in(self, result: object) -> list[Array]:
        try:
            self.dump(result)
        except (TypeError, ValueError, AttributeError, pickle.PicklingError):
            self.code.append(object())
        return self.tracers

    def persistent_id(self, obj: Any) -> int | None:
        if not isinstance(obj, Tracer | type | FunctionType):
            return None
        kept: list[Any] = self.tracers if isinstance(obj, Tracer) else self.code
        kept.append(obj)
        return len(kept)


def is_hoisted(atom: Atom) -> bool:
    # Integers stay in the program: they are mostly indices, which XLA should see.
    return isinstance(atom, Literal) and jnp.issubdtype(getattr(atom.aval, "dtype", int), jnp.floating)


def digest_of_arrays(tree: PyTree) -> str:
    """A hash of the shapes, types and values of a pytree's leaves."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


class _Writer:
    """Writes a line for each equation, which is far quicker than printing a jaxpr.

    `rules_open` are the derivative rules that are being described, the outermost first. None says to follow no rule.
    """

    def __init__(self, rules_open: tuple[Description, ...] | None) -> None:
        self.rules_open = rules_open
        self.words: list[str] = []
        self.objects: list[Hashable] = []
        self.unread_rules: list[Equation] = []

    def description(self) -> Description:
        return Description(hashlib.sha256(" ".join(self.words).encode()).hexdigest(), tuple(self.objects))

    def write(self, jaxpr: Jaxpr, hoisting: bool = False) -> None:
        numbering: dict[Any, int] = {}

        def name(atom: Atom, hoisting: bool = False) -> str:
            if not isinstance(atom, Literal):
                return f"{numbering.setdefault(atom, len(numbering))}:{atom.aval}"
            return str(atom.aval) if hoisting and is_hoisted(atom) else digest_of_arrays(atom.val)

        self.words += ["{", *map(name, (*jaxpr.constvars, *jaxpr.invars))]
        if not hoisting:
            self._param(list(jaxpr.consts))
        for equation in jaxpr.eqns:
            self._primitive(equation)
            self.words += [*(name(atom, hoisting) for atom in equation.invars), *map(name, equation.outvars)]
        self.words += [*map(name, jaxpr.outvars), "}"]

    def _primitive(self, equation: Equation) -> None:
        self.words.append(equation.primitive.name)
        if equation.primitive.name in CUSTOM_RULES:
            self.write(callee(equation))
            if self.rules_open is None:
                self.unread_rules.append(equation)
            else:
                self.objects.append(_rule_of(equation, self.rules_open))
            return
        for key, value in sorted(equation.params.items()):
            self.words.append(key)
            if equation.primitive.name == "jit" and key == "jaxpr":
                text, objects = _of_jit(value)
                self.words.append(text)
                self.objects.append(objects)
            else:
                self._param(value)

    def _param(self, value: object) -> None:
        if isinstance(value, _PLAIN):
            self.words.append(repr(value))
        elif (jaxpr := as_jaxpr(value)) is not None:
            self.write(jaxpr)
        elif isinstance(value, tuple | list):
            self.words.append(f"{type(value).__name__}{len(value)}")
            for item in value:
                self._param(item)
        elif is_traced(value):
            self.objects.append(object())
        elif hasattr(value, "__array__") and not isinstance(value, type):
            self.words.append(digest_of_arrays(value))
        else:
            self.words.append(type(value).__name__ if callable(value) else _ADDRESS.sub("", repr(value)))
            self.objects.append(_comparable(value))


def _of_jit(jaxpr: Jaxpr) -> Description:
    """JAX keeps a jitted function's trace, rules and all. So the trace itself can stand for its rules, unread."""
    if jaxpr not in _of_jits:
        writer = _Writer(rules_open=None)
        writer.write(jaxpr)
        if writer.unread_rules:
            writer.objects.append(UnreadRules(writer.unread_rules))
        _of_jits[jaxpr] = writer.description()
    return _of_jits[jaxpr]


def _rule_of(equation: Equation, rules_open: tuple[Description, ...]) -> Hashable:
    """A custom derivative, by what it traces to. Its name and source say nothing of the numbers that it closes over."""
    try:
        derivative = _derivative_of(equation)
    except Exception:  # Whoever asks for this derivative will see the error.
        return object()
    writer = _Writer(rules_open=None)
    writer.write(derivative)
    first_order = writer.description()
    if first_order in rules_open:  # Most rules call their own function.
        return rules_open.index(first_order)
    if len(rules_open) == _HIGHEST_ORDER:
        return object()
    return first_order, *(_rule_of(inner, (*rules_open, first_order)) for inner in writer.unread_rules)


def _derivative_of(equation: Equation) -> Jaxpr:
    closed_over = equation.params["num_consts"]

    def pulled_back(operands: list[Any]) -> PyTree:
        def results(*arguments: Array) -> list[Array | None]:
            return eqx.filter(list(bind(equation, [*operands[:closed_over], *arguments])), eqx.is_inexact_array)

        values, pull_back = jax.vjp(results, *operands[closed_over:])
        # The barrier keeps the cotangents apart from the values, as variables of their own.
        return values, eqx.filter(pull_back(jax.lax.optimization_barrier(values)), eqx.is_inexact_array)

    return trace(pulled_back, [atom.aval for atom in equation.invars])[0]


def _comparable(value: object) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return object()
    return value
