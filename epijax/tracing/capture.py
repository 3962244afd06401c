"""A function split into what it computes and the numbers that it captured.

A cache keyed on a function returns a stale answer once the function's data is edited. So functions are traced on
every call. The compiled code is keyed on the `Program` that came out, and the numbers go in as arguments, which also
lets new data of the same shape reuse that code.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..support.types import PyTree
from . import switch
from .description import describe, digest_of_arrays, is_hoisted
from .jaxprs import bind, evaluate, is_traced, trace
from .meshes import OnCurrentMesh, is_on_mesh
from .placement import without_mesh
from .versions import Equation, Jaxpr, with_constants


class Program:
    """A traced function without its numbers. Equal programs give equal results from equal numbers."""

    def __init__(self, jaxpr: Jaxpr, outputs: PyTree) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        self.was_on_mesh = is_on_mesh()
        description = describe(jaxpr)
        structure = jax.tree.structure(outputs)
        # Unlike the key, this is the same in another process. It says nothing of derivative rules or callbacks.
        self.fingerprint = hashlib.sha256(f"{description.text} {structure}".encode()).hexdigest()
        self.description = (description, structure)
        self._key = self.description if switch.is_on() else object()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __repr__(self) -> str:
        return f"Program({self.fingerprint[:8]})"


class Captured(eqx.Module):
    """A function as a pytree, whose leaves are the numbers that it captured."""

    program: Program = eqx.field(static=True)
    numbers: tuple[Any, ...]

    def __call__(self, *args: PyTree) -> PyTree:
        jaxpr = self.program.jaxpr
        literals = iter(self.numbers[len(jaxpr.consts) :])
        rule = OnCurrentMesh().equation if is_on_mesh() or self.program.was_on_mesh else bind

        def with_literals(equation: Equation, operands: list[Any]) -> Sequence[Array]:
            pairs = zip(equation.invars, operands, strict=True)
            return rule(equation, [next(literals) if is_hoisted(atom) else value for atom, value in pairs])

        closed = with_constants(jaxpr, self.numbers[: len(jaxpr.consts)])
        return jax.tree.structure(self.program.outputs).unflatten(
            evaluate(closed, jax.tree.leaves(args), with_literals)
        )


def capture(fn: Callable[..., Any], *args: PyTree) -> Captured:
    """Trace `fn` on arguments shaped like `args`, as it is now."""
    with without_mesh():
        return _capture(fn, *args)


def _capture(fn: Callable[..., Any], *args: PyTree) -> Captured:
    jaxpr, outputs = trace(fn, *args)
    literals = [
        np.asarray(atom.val, atom.aval.dtype) for equation in jaxpr.eqns for atom in equation.invars if is_hoisted(atom)
    ]
    # NumPy arrays are copied, as their owner may edit them. Nor may the program keep the traced originals: while they
    # live, JAX gives them to later traces at this trace's precision.
    constants = [
        value if isinstance(value, jax.Array) else np.array(value, jax.dtypes.canonicalize_dtype(value.dtype))
        for value in jaxpr.consts
    ]
    return Captured(Program(with_constants(jaxpr, constants), outputs), (*constants, *literals))


def signature_of(fn: Callable[..., Any], *args: PyTree) -> Hashable:
    """Something that is equal for two functions only if they compute the same, numbers included."""
    captured = capture(fn, *args)
    numbers = object() if is_traced(captured.numbers) else digest_of_arrays(captured.numbers)
    return _Signature(captured.program.description, numbers)


@dataclasses.dataclass(frozen=True)
class _Signature:
    """No pytree, so that JAX's caches take it whole."""

    description: Hashable
    numbers: Hashable
