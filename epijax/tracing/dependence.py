"""Which values in a jaxpr depend on which of its inputs, and roughly what the jaxpr costs."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from jax.typing import ArrayLike

from ..support.types import PyTree
from .interpreter import Interpreter, Scan, While
from .jaxprs import LOOPS, array_sizes, callee, inner_equations, trace, walk
from .primitives import ELEMENTWISE, LAPACK
from .versions import Equation, Jaxpr, pruned

_GUESSED_TRIPS = 30


class Dependence(Interpreter):
    """Its values are flags: whether each array depends on a marked input."""

    def constant(self, array: ArrayLike) -> bool:
        return False

    def enters(self, equation: Equation, operands: list[bool]) -> bool:
        return any(operands)

    def primitive(self, equation: Equation, operands: list[bool]) -> list[bool]:
        return [any(operands)] * len(equation.outvars)

    def scan(self, loop: Scan) -> list[bool]:
        def step(carry: list[bool]) -> list[bool]:
            return self.run(loop.body, [*loop.constants, *carry, *loop.scanned])

        carry = _settled(step, loop.carry)
        return [*carry, *step(carry)[len(carry) :]]

    def while_loop(self, loop: While) -> list[bool]:
        def step(carry: list[bool]) -> list[bool]:
            (stops_apart,) = self.run(loop.test, [*loop.test_constants, *carry])
            return [stops_apart or flag for flag in self.run(loop.body, [*loop.constants, *carry])]

        return _settled(step, loop.carry)

    def switch(self, index: bool, branches: Sequence[Jaxpr], operands: list[bool]) -> list[bool]:
        by_branch = [self.run(branch, operands) for branch in branches]
        return [index or any(flags) for flags in zip(*by_branch, strict=True)]


def dependent_outputs(jaxpr: Jaxpr, marked: Sequence[bool]) -> list[bool]:
    """For each output, whether it depends on a marked input."""
    return Dependence().run(jaxpr, marked)


def mixes_elements(fn: Callable[..., Any], *args: PyTree) -> bool:
    """Whether an element of `fn`'s results may depend on other elements of its arguments than those in its place."""
    jaxpr = pruned(trace(fn, *args)[0])
    watcher = _Mixing()
    watcher.run(jaxpr, [True] * len(jaxpr.in_avals))
    return watcher.has_mixed


def loop_inputs(jaxpr: Jaxpr, marked: Sequence[bool]) -> list[tuple[int, ...]]:
    """The shapes of the values that depend on a marked input and feed a loop, such as an integration."""
    watcher = _LoopInputs()
    watcher.run(jaxpr, marked)
    return watcher.shapes


def operation_count(equations: Sequence[Any]) -> int:
    """A rough count of arithmetic operations, good to a factor of ten."""
    total = 0
    for equation in equations:
        trips = _GUESSED_TRIPS if equation.primitive.name == "while" else equation.params.get("length", 1)
        inner = inner_equations(equation)
        if equation.primitive.name in LAPACK:  # A factorisation is cubic in the side of its matrix.
            total += array_sizes(equation)[0] * equation.invars[0].aval.shape[-1]
        else:
            total += trips * operation_count(inner) if inner else array_sizes(equation)[-1]
    return total


class _Mixing(Dependence):
    has_mixed = False

    def primitive(self, equation: Equation, operands: list[bool]) -> list[bool]:
        self.has_mixed |= any(operands) and equation.primitive.name not in ELEMENTWISE
        return super().primitive(equation, operands)


class _LoopInputs(Dependence):
    def __init__(self) -> None:
        self.shapes: list[tuple[int, ...]] = []

    def equation(self, equation: Equation, operands: list[bool]) -> Sequence[bool]:
        if callee(equation) is not None:
            return super().equation(equation, operands)
        if any(operands) and any(inner.primitive.name in LOOPS for inner in walk(equation)):
            self.shapes += [getattr(atom.aval, "shape", ()) for atom in itertools.compress(equation.invars, operands)]
        return Dependence().equation(equation, operands)


def _settled(step: Callable[[list[bool]], list[bool]], carry: list[bool]) -> list[bool]:
    """The flags of a loop's carry, once further steps mark no more of it."""
    while True:
        grown = [was or now for was, now in zip(carry, step(carry), strict=False)]
        if grown == carry:
            return carry
        carry = grown
