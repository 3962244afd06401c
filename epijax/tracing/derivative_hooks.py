"""Noticing that a value is being differentiated, to refuse or warn where its derivative would be wrong.

This is a primitive and no `custom_jvp`, whose rule `sweep` would run to tell whether it has compiled a program.
"""

from collections.abc import Callable, Sequence

import jax
from jax import Array

from ..support.types import PyTree
from .jaxprs import is_traced
from .versions import ad, identity_primitive


def on_derivative(tree: PyTree, hook: Callable[[], None]) -> PyTree:
    """The same values. `hook` is called when a derivative through any of them is traced."""
    return jax.tree.map(lambda leaf: _identity.bind(leaf, hook=hook) if is_traced(leaf) else leaf, tree)


def _jvp(primals: Sequence[Array], tangents: Sequence[Array], *, hook: Callable[[], None]) -> tuple[Array, Array]:
    hook()
    return primals[0], tangents[0]


_identity = identity_primitive("epijax_on_derivative")
ad.primitive_jvps[_identity] = _jvp
