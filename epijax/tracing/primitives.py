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
