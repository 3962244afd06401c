"""A function split into what it computes and the numbers that it captured.

A cache keyed on a function returns a stale answer once the function's data is edited. So functions are traced on
every call. The compiled code is keyed on the `Program` that came out, and the numbers go in as arguments, which also
lets new data of the same shape reuse that code.
"""

import hashlib
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..support.pickling import pickled_by_value
from ..support.types import PyTree
from . import switch
from .description import describe, is_hoisted
from .jaxprs import copied_constants, evaluate, trace
from .meshes import is_on_mesh, rule_for_current_mesh
from .placement import without_mesh
from .versions import Equation, Jaxpr, with_constants


class Program:
    """A traced function without its numbers. Equal programs give equal results from equal numbers.

    Attributes:
        source: if set, a function without arguments that captures it again. A jaxpr cannot be pickled, but that can.
    """

    def __init__(self, jaxpr: Jaxpr, outputs: PyTree) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        self.was_on_mesh = is_on_mesh()
        self.source: Callable[[], Captured] | None = None
        description = describe(jaxpr)
        structure = jax.tree.structure(outputs)
        # Unlike the key, this is the same in another process. It says nothing of derivative rules or callbacks.
        self.fingerprint = hashlib.sha256(f"{description.text} {structure}".encode()).hexdigest()
        self.key = (description, structure) if switch.is_on() else object()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    def __repr__(self) -> str:
        return f"Program({self.fingerprint[:8]})"

    def __deepcopy__(self, _: dict[int, Any]) -> "Program":
        return self

    def __reduce__(self) -> tuple[Callable[..., "Program"], tuple[bytes, str]]:
        if self.source is None:
            raise pickle.PicklingError("A function that read traced values cannot be pickled. Build the model again.")
        arguments = (pickled_by_value(self.source), self.fingerprint)
        _captured_again(*arguments)  # Fail now, and not when the pickle is all that is left.
        return _captured_again, arguments


def _captured_again(source: bytes, fingerprint: str) -> Program:
    program = pickle.loads(source)().program
    if program.fingerprint != fingerprint:
        raise pickle.PickleError(
            "A function no longer computes what it did when its model was built: what it reads has been edited, or "
            "JAX's version or precision is another. Build the model again."
        )
    return program


class Captured(eqx.Module):
    """A function as a pytree, whose leaves are the numbers that it captured."""

    program: Program = eqx.field(static=True)
    numbers: tuple[Any, ...]

    def __call__(
        self, *args: PyTree, after: Callable[[Equation, Sequence[Array]], Sequence[Array]] | None = None
    ) -> PyTree:
        """`after` may replace the results of each equation."""
        jaxpr = self.program.jaxpr
        literals = iter(self.numbers[len(jaxpr.constvars) :])
        rule = rule_for_current_mesh(self.program.was_on_mesh)

        def with_literals(equation: Equation, operands: list[Any]) -> Sequence[Array]:
            pairs = zip(equation.invars, operands, strict=True)
            results = rule(equation, [next(literals) if is_hoisted(atom) else value for atom, value in pairs])
            return after(equation, results) if after else results

        closed = with_constants(jaxpr, self.numbers[: len(jaxpr.constvars)])
        results = evaluate(closed, jax.tree.leaves(args), with_literals)
        return jax.tree.structure(self.program.outputs).unflatten(results)


def capture(fn: Callable[..., Any], *args: PyTree) -> Captured:
    """Trace `fn` on arguments shaped like `args`, as it is now."""
    with without_mesh():
        jaxpr, outputs = trace(fn, *args)
        # The program must not keep the originals: while they live, JAX gives them to later traces at this precision.
        program = Program(with_constants(jaxpr, [None] * len(jaxpr.consts)), outputs)
    atoms = (atom for equation in jaxpr.eqns for atom in equation.invars)
    literals = [np.asarray(atom.val, atom.aval.dtype) for atom in atoms if is_hoisted(atom)]
    return Captured(program, (*copied_constants(jaxpr), *literals))
