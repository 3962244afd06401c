"""A function split into what it computes and the numbers that it captured.

A cache keyed on a function returns a stale answer once the function's data is edited. So functions are traced on
every call. The compiled code is keyed on the `Program` that came out, and the numbers go in as arguments, which also
lets new data of the same shape reuse that code.
"""

import hashlib
import re
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .jaxprs import Jaxpr, bind, evaluate, trace

_ADDRESS = re.compile(r"0x[0-9a-f]+")
_nested_digests: weakref.WeakKeyDictionary[Any, tuple[str, str]] = weakref.WeakKeyDictionary()


class Program:
    """A traced function without its numbers. Equal programs give equal results from equal numbers."""

    def __init__(self, jaxpr: Jaxpr, outputs: Any) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        text = "\n".join([*_describe(jaxpr.jaxpr, hoisted=True), str(jax.tree.structure(outputs))])
        self._key = _sha(text)
        self.fingerprint = _sha(_ADDRESS.sub("", text))  # Unlike the key, it is the same in another process.

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __repr__(self) -> str:
        return f"Program({self.fingerprint[:8]})"


class Captured(eqx.Module):
    """A function as a pytree, whose leaves are the numbers that it captured."""

    program: Program = eqx.field(static=True)
    numbers: tuple[Any, ...]

    def __call__(self, *args: Any) -> Any:
        jaxpr = self.program.jaxpr
        literals = iter(self.numbers[len(jaxpr.consts) :])

        def with_literals(equation: core.JaxprEqn, operands: list[Any]) -> Any:
            pairs = zip(equation.invars, operands, strict=True)
            return bind(equation, [next(literals) if _is_hoisted(atom) else value for atom, value in pairs])

        closed = core.ClosedJaxpr(jaxpr.jaxpr, self.numbers[: len(jaxpr.consts)])
        return jax.tree.structure(self.program.outputs).unflatten(
            evaluate(closed, jax.tree.leaves(args), with_literals)
        )


def capture(fn: Callable[..., Any], *args: Any) -> Captured:
    """Trace `fn` on arguments shaped like `args`, as it is now."""
    jaxpr, outputs = trace(fn, *args)
    literals = [
        np.asarray(atom.val, atom.aval.dtype)
        for equation in jaxpr.jaxpr.eqns
        for atom in equation.invars
        if _is_hoisted(atom)
    ]
    # NumPy arrays are copied, as their owner may edit them. Nor may the program keep the traced originals: while they
    # live, JAX gives them to later traces at this trace's precision.
    constants = [
        value if isinstance(value, jax.Array) else np.array(value, jax.dtypes.canonicalize_dtype(value.dtype))
        for value in jaxpr.consts
    ]
    return Captured(Program(core.ClosedJaxpr(jaxpr.jaxpr, constants), outputs), (*constants, *literals))


def digest_of_arrays(tree: Any) -> str:
    """A hash of the shapes, types and values of a pytree's leaves."""
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _is_hoisted(atom: Any) -> bool:
    # Integers stay in the program: they are mostly indices, which XLA should see.
    return isinstance(atom, core.Literal) and jnp.issubdtype(getattr(atom.aval, "dtype", int), jnp.floating)


def _sha(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _describe(jaxpr: Jaxpr, hoisted: bool) -> Iterator[str]:
    """A line for each equation. It is far quicker than printing, since nested jaxprs are described only once."""
    numbering: dict[Any, int] = {}

    def name(atom: Any, hoisted: bool = False) -> str:
        if not isinstance(atom, core.Literal):
            return f"{numbering.setdefault(atom, len(numbering))}:{atom.aval}"
        return str(atom.aval) if hoisted and _is_hoisted(atom) else digest_of_arrays(atom.val)

    yield " ".join(map(name, (*jaxpr.constvars, *jaxpr.invars)))
    for equation in jaxpr.eqns:
        # Derivative rules are wrapped anew in each trace, so they are known by name and by where they were written.
        by_name = equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
        params = [f"{key}={_describe_param(value, by_name)}" for key, value in sorted(equation.params.items())]
        operands = [name(atom, hoisted) for atom in equation.invars]
        yield " ".join([equation.primitive.name, *params, *operands, *map(name, equation.outvars)])
    yield " ".join(map(name, jaxpr.outvars))


def _describe_param(value: Any, by_name: bool) -> str:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        if value not in _nested_digests:
            lines = _describe(getattr(value, "jaxpr", value), hoisted=False)
            text = "\n".join([*lines, digest_of_arrays(getattr(value, "consts", ()))])
            _nested_digests[value] = _sha(_ADDRESS.sub("", text)), _sha(text)
        portable, exact = _nested_digests[value]
        return f"{portable}@0x{exact}"  # Written as an address, so that the fingerprint drops it.
    if isinstance(value, tuple | list):
        return f"({','.join(_describe_param(item, by_name) for item in value)})"
    if isinstance(value, np.ndarray):
        return digest_of_arrays(value)
    if by_name:
        source = getattr(getattr(value, "debug_info", None), "func_src_info", "")
        return f"{_ADDRESS.sub('', repr(value))}@0x{_sha(str(source))}"
    return f"{type(value).__name__}@{id(value):#x}" if callable(value) else repr(value)
