"""Guards on derivatives: noticing that one is taken, and keeping NaN out of one that has no part in a result."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..support.types import PyTree
from .jaxprs import is_traced
from .versions import ad, identity_primitive


def on_derivative(tree: PyTree, hook: Callable[[], None]) -> PyTree:
    """The same values. `hook` is called when a derivative through any of them is traced.

    This is a primitive and no `custom_jvp`, whose rule `sweep` would run to tell whether it has compiled a program.
    """
    return jax.tree.map(lambda leaf: _identity.bind(leaf, hook=hook) if is_traced(leaf) else leaf, tree)


def _jvp(primals: Sequence[Array], tangents: Sequence[Array], *, hook: Callable[[], None]) -> tuple[Array, Array]:
    hook()
    return primals[0], tangents[0]


_identity = identity_primitive("epijax_on_derivative")
ad.primitive_jvps[_identity] = _jvp


def discardable(fn: Callable[..., Any], *args: PyTree) -> PyTree:
    """`fn(*args)`, for a caller that discards a result that is not finite. Reverse mode would still give 0 × NaN."""
    return _discardable(args, fn=fn)


@eqx.filter_custom_vjp
def _discardable(args: PyTree, *, fn: Callable[..., Any]) -> PyTree:
    return fn(*args)


_discardable.def_fwd(lambda perturbed, args, *, fn: (fn(*args), None))


@_discardable.def_bwd
def _backward_pass(_: None, cotangents: PyTree, perturbed: PyTree, args: PyTree, *, fn: Callable[..., Any]) -> PyTree:
    moved, still = eqx.partition(args, perturbed)
    results, pull_back = jax.vjp(lambda moved: fn(*eqx.combine(moved, still)), moved)
    is_finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(results)))
    (pulled,) = pull_back(eqx.combine(cotangents, jax.tree.map(jnp.zeros_like, results)))
    return jax.tree.map(lambda leaf: jnp.where(is_finite, leaf, 0), pulled)
