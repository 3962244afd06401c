"""Which values in a jaxpr depend on which of its inputs, and roughly what the jaxpr costs."""

import itertools
from collections.abc import Sequence
from typing import Any

from .jaxprs import (
    LOOPS,
    Equation,
    Jaxpr,
    array_sizes,
    callee,
    evaluate,
    inner_equations,
    split_scan,
    split_while,
    walk,
)

_GUESSED_TRIPS = 30


def dependent_outputs(jaxpr: Jaxpr, marked: Sequence[bool]) -> list[bool]:
    """For each output, whether it depends on a marked input."""
    return evaluate(jaxpr, marked, _propagate, constant=lambda _: False)


def dependent_carry(loop: Equation, marked: Sequence[bool]) -> list[bool]:
    """For each value that a loop carries, whether it ever comes to depend on a marked operand."""
    if loop.primitive.name == "scan":
        (constants, carry, scanned), body, test = split_scan(loop, marked), loop.params["jaxpr"], None
    else:
        (test, constants, carry), body, scanned = split_while(loop, marked), loop.params["body_jaxpr"], []
    while True:
        after = dependent_outputs(body, [*constants, *carry, *scanned])
        stops_apart = test is not None and dependent_outputs(loop.params["cond_jaxpr"], [*test, *carry])[0]
        grown = [was or now or stops_apart for was, now in zip(carry, after, strict=False)]
        if grown == carry:
            return carry
        carry = grown


def loop_inputs(jaxpr: Jaxpr, marked: Sequence[bool]) -> list[tuple[int, ...]]:
    """The shapes of the values that depend on a marked input and feed a loop, such as an integration."""
    shapes: list[tuple[int, ...]] = []

    def watch(equation: Equation, operands: list[bool]) -> Sequence[bool]:
        if (called := callee(equation)) is not None:
            return evaluate(called, operands, watch, constant=lambda _: False)
        if any(operands) and any(inner.primitive.name in LOOPS for inner in walk(equation)):
            shapes.extend(getattr(atom.aval, "shape", ()) for atom in itertools.compress(equation.invars, operands))
        return _propagate(equation, operands)

    evaluate(jaxpr, marked, watch, constant=lambda _: False)
    return shapes


def operation_count(equations: Sequence[Any]) -> int:
    """A rough count of arithmetic operations, good to a factor of ten."""
    total = 0
    for equation in equations:
        trips = _GUESSED_TRIPS if equation.primitive.name == "while" else equation.params.get("length", 1)
        inner = inner_equations(equation)
        total += trips * operation_count(inner) if inner else array_sizes(equation)[-1]
    return total


def _propagate(equation: Equation, operands: list[bool]) -> Sequence[bool]:
    if any(operands):
        if (called := callee(equation)) is not None:
            return dependent_outputs(called, operands)
        if equation.primitive.name == "while":
            return dependent_carry(equation, operands)
        if equation.primitive.name == "scan":
            constants, _, scanned = split_scan(equation, operands)
            carry = dependent_carry(equation, operands)
            return [*carry, *dependent_outputs(equation.params["jaxpr"], [*constants, *carry, *scanned])[len(carry) :]]
    return [any(operands)] * len(equation.outvars)
