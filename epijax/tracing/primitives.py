"""Families of JAX primitives, by name. One that is missing here still works, only without the tuning."""

from jax import lax

MARK = "epijax_loop_mark"
NOT_INLINED = {"inlineable": "false"}
# What XLA writes on a call that it compiles whole. XLA aborts the process if such a call leaves an argument unread,
# as it may once it has simplified the code or copied constants in. So the arguments must come through a barrier,
# and the call must do nothing but pass them all on to another that is not inlined.
ONE_KERNEL = NOT_INLINED | {"xla_cpu_small_call": "true"}
LARGEST_FUSED_PRODUCT = 1024  # Larger ones go to a library, which such a loop cannot call.

ELEMENTWISE = frozenset(
    {"abs", "add", "add_any", "div", "integer_pow", "max", "min", "mul", "neg", "pow", "rem", "square", "sub"}
    | {"cos", "exp", "expm1", "log", "log1p", "logistic", "rsqrt", "sin", "sqrt", "tanh"}
    | {"and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "xor"}
    | {"shift_left", "shift_right_logical"}
    | {"ceil", "clamp", "floor", "round", "select_n", "sign"}
    | {"convert_element_type", "copy", "name", "stop_gradient", MARK}
)

# What the whole-loop emitter is known to handle, beside loops, reductions and small products.
FUSABLE = (
    ELEMENTWISE
    | {"broadcast_in_dim", "concatenate", "iota", "pad", "reshape", "rev", "split", "squeeze", "transpose"}
    | {"dynamic_slice", "dynamic_update_slice", "gather", "slice", "stack", "unstack"}
    | {"argmax", "argmin", "cond", "xla_metadata_value"}
)
# StableHLO's names for those, where they differ.
STABLEHLO_NAMES = (
    {"div": "divide", "max": "maximum", "min": "minimum", "mul": "multiply", "neg": "negate", "pow": "power"}
    | {"rem": "remainder", "sub": "subtract", "cos": "cosine", "sin": "sine", "exp": "exponential"}
    | {"expm1": "exponential_minus_one", "log1p": "log_plus_one", "eq": "compare", "select_n": "select"}
    | {"convert_element_type": "convert", "rev": "reverse", "cond": "case"}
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
