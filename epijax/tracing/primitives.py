"""Families of JAX primitives, by name. One that is missing here still works, only without the tuning."""

from jax import lax

ELEMENTWISE = frozenset(
    {"abs", "add", "add_any", "div", "integer_pow", "max", "min", "mul", "neg", "pow", "rem", "square", "sub"}
    | {"cos", "exp", "expm1", "log", "log1p", "logistic", "rsqrt", "sin", "sqrt", "tanh"}
    | {"and", "eq", "ge", "gt", "is_finite", "le", "lt", "ne", "not", "or", "xor"}
    | {"ceil", "clamp", "floor", "round", "select_n", "sign"}
    | {"convert_element_type", "copy", "name", "stop_gradient"}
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
