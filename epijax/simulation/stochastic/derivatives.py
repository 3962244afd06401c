"""Making a derivative through a draw an error, where it would be a silent zero.

This is a primitive and no `custom_jvp`, whose rule `sweep` would run to tell whether it has compiled a program.
"""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ...tracing import is_traced


def without_derivative(tree: Any) -> Any:
    """The same values, which cannot be differentiated."""
    return jax.tree.map(lambda leaf: _identity.bind(leaf) if is_traced(leaf) else leaf, tree)


def _refuse(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "A random draw of whole people has no derivative. Differentiate ej.simulate or ej.outbreak_probability, or "
        "compare runs at two values with the same seed. To fit, give ej.fit an ej.Problem(..., stochastic=True)."
    )


_identity = Primitive("epijax_without_derivative")
_identity.def_impl(lambda array: array)
_identity.def_abstract_eval(lambda array: array)
mlir.register_lowering(_identity, lambda _, array: [array])
batching.defvectorized(_identity)
ad.primitive_jvps[_identity] = _refuse
