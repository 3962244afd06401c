"""Families of JAX primitives, by name. One that is missing here still works, only without the tuning."""

import math
from collections.abc import Sequence

from jax import lax

MARK = "epijax_loop_mark"
ROW_PRODUCTS = "epijax_row_products"
PRODUCT_ALONG = "epijax_product_along"
IN_BLOCKS = "epijax_in_blocks"
LONGEST_WRITTEN_SUM = 32
NOT_INLINED = {"inlineable": "false"}
# What XLA writes on a call that it compiles whole. XLA aborts the process if such a call leaves an argument unread,
# as it may once it has simplified the code or copied constants in. So the arguments must come through a barrier,
# and the call must do nothing but pass them all on to another that is not inlined.
ONE_KERNEL = NOT_INLINED | {"xla_cpu_small_call": "true"}
# Larger reductions and products of two matrices go to a library, which such a loop cannot call.
LARGEST_FUSED_PRODUCT = 1024
LARGEST_FUSED_REDUCTION = 4000
_LONGEST_SIDE = 7
LARGEST_FUSED_MATRIX = 2**16  # Times a vector. XLA's threads are worth more on a larger one.

ELEMENTWISE = frozenset(
    {"abs", "add", "add_any", "div", "integer_pow", "max", "min", "mul", "neg", "pow", "rem", "square", "sub"}
    | {"cos", "exp", "expm1", "log", "log1p", "logistic", "rsqrt", "sin", "sqrt", "tanh"}
    | {"and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "xor"}
    | {"shift_left", "shift_right_logical"}
    | {"ceil", "clamp", "floor", "round", "select_n", "sign"}
    | {"bitcast_convert_type", "convert_element_type", "copy", "name", "stop_gradient", MARK}
)

REARRANGING = frozenset(
    {"broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "split", "squeeze", "transpose"}
    | {"dynamic_slice", "dynamic_update_slice", "gather", "slice", "stack", "unstack"}
)

# What the whole-loop emitter is known to handle, beside loops, reductions and small products.
FUSABLE = (
    ELEMENTWISE
    | REARRANGING
    | {"argmax", "argmin", "cond", "cumsum", "iota", "xla_metadata_value", PRODUCT_ALONG, ROW_PRODUCTS}
)
# StableHLO's names for those, where they differ.
STABLEHLO_NAMES = (
    {"div": "divide", "max": "maximum", "min": "minimum", "mul": "multiply", "neg": "negate", "pow": "power"}
    | {"rem": "remainder", "sub": "subtract", "cos": "cosine", "sin": "sine", "exp": "exponential"}
    | {"expm1": "exponential_minus_one", "log1p": "log_plus_one", "eq": "compare", "select_n": "select"}
    | {
        "bitcast_convert_type": "bitcast_convert",
        "convert_element_type": "convert",
        "rev": "reverse",
        "cond": "case",
        "cumsum": "reduce_window",
    }
)

REDUCTIONS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}

LAPACK = frozenset(
    {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr", "schur"}
    | {"svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
)


def is_fusable_product(
    left: Sequence[int], right: Sequence[int], contracted: Sequence[int], batched: Sequence[int]
) -> bool:
    """Whether XLA emits code of its own for a `dot_general`, from the operands' shapes and the left one's axes."""
    batch = math.prod(left[axis] for axis in batched)
    inner = math.prod(left[axis] for axis in contracted)
    rows, columns = (math.prod(shape) // max(1, batch * inner) for shape in (left, right))
    largest = batch * max(rows * inner, inner * columns, rows * columns)
    if batch == 1 and (min(rows, columns) == 1 or not contracted):
        return largest <= LARGEST_FUSED_MATRIX
    is_simple = not contracted or min(rows, columns) == 1 or max(rows, inner, columns) <= _LONGEST_SIDE
    return is_simple and largest <= LARGEST_FUSED_PRODUCT
