"""What can be proved of a jaxpr's outputs from its operations alone. What is not known here counts against it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .dependence import Dependence
from .jaxprs import is_traced, name_of
from .primitives import MARK, PRODUCT_ALONG, REARRANGING
from .versions import Equation, Jaxpr, pruned

_SUMS_AND_PRODUCTS = REARRANGING | {"add", "add_any", "cumsum", "dot_general", "mul", "reduce_sum", "scatter-add"}
_SUMS_AND_PRODUCTS |= {"convert_element_type", "stop_gradient", MARK, PRODUCT_ALONG}
_KEEPING_SIGN = _SUMS_AND_PRODUCTS | {"div", "expm1", "integer_pow", "log1p", "min", "reduce_max", "reduce_min", "tanh"}
_NEVER_NEGATIVE = frozenset(
    {"abs", "exp", "logistic", "softplus", "sqrt", "square"} | {"and", "eq", "ge", "gt", "le", "lt", "ne", "or"}
)


def possibly_negative_outputs(jaxpr: Jaxpr, inputs: Sequence[bool]) -> list[bool]:
    """For each output whether it may be negative, given the same for each input."""
    return _Signs().run(jaxpr, inputs)


def is_polynomial(jaxpr: Jaxpr, marked: Sequence[bool]) -> bool:
    """Whether the marked inputs enter only through sums and products, so that the outputs are as smooth as they are."""
    watcher = _Polynomials()
    watcher.run(pruned(jaxpr), marked)
    return watcher.holds


class _Signs(Dependence):
    """Its flags say whether an array may be negative."""

    def constant(self, array: ArrayLike) -> bool:
        if array is None or is_traced(array) or jnp.issubdtype(jnp.result_type(array), jax.dtypes.prng_key):
            return True
        return not np.all(np.asarray(array) >= 0)

    def enters(self, equation: Equation, operands: list[bool]) -> bool:
        return name_of(equation) not in _NEVER_NEGATIVE

    def primitive(self, equation: Equation, operands: list[bool]) -> list[bool]:
        name = name_of(equation)
        if name in _NEVER_NEGATIVE or (name == "integer_pow" and equation.params["y"] % 2 == 0):
            flag = False
        elif name == "max":
            flag = all(operands)
        elif name == "pow":
            flag = operands[0]
        elif name == "select_n":
            flag = any(operands[1:])
        else:
            flag = name not in _KEEPING_SIGN or any(operands)
        return [flag] * len(equation.outvars)


class _Polynomials(Dependence):
    holds = True

    def primitive(self, equation: Equation, operands: list[bool]) -> list[bool]:
        name = equation.primitive.name
        if name in ("div", "select_n"):  # By the divisor, or by the choice.
            self.holds &= not operands[name == "div"]
        elif name == "convert_element_type":
            self.holds &= not any(operands) or np.issubdtype(equation.params["new_dtype"], np.floating)
        else:
            self.holds &= not any(operands) or name in (*_SUMS_AND_PRODUCTS, "neg", "sub")
        return super().primitive(equation, operands)
