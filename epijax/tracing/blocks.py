"""Giving users' own `vmap` the speed of a sweep: small blocks in turn, each with the batch in its SIMD lanes.

Under `jax.vmap` a while loop holds the whole batch, which leaves the cache and waits for its slowest member.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import eval_jaxpr
from jax.custom_batching import custom_vmap

from . import placement
from .fusion import as_one_kernel
from .jaxprs import LOOPS, Equation, array_sizes, inner_equations, scan_counts, trace, walk
from .lanes import can_look_inside, map_lanes
from .primitives import ROW_PRODUCTS

_FEWEST_LANES = 32
_MOST_LANES = 256
_CACHED_VALUES = 2**13  # A loop's largest array, over all lanes, should stay in the first-level cache.
_LARGEST_TABLE_IN_MANY_LANES = 150
_ONE_VECTOR = 4
_MANY_ROWS = 12
_WIDE_ROW = 16  # Rows of so many values fill the SIMD lanes by themselves.

Flat = Callable[..., list[Array]]


def lanes_for(equations: Sequence[Equation], most: int = _MOST_LANES) -> int:
    """How many calls of a program a CPU should run side by side. `equations` are all its own, at any depth."""
    loops = [equation for equation in equations if equation.primitive.name in LOOPS]
    if not all(map(can_look_inside, loops)):  # They are not compiled whole, so each operation's cost needs spreading.
        return _MOST_LANES
    largest = max(size for loop in loops for inner in inner_equations(loop) for size in array_sizes(inner))
    rows = [math.prod(each.params["shape"][1:]) for each in equations if each.primitive.name == ROW_PRODUCTS]
    if rows and largest > _LARGEST_TABLE_IN_MANY_LANES:
        return 1 if max(rows) >= _WIDE_ROW else _ONE_VECTOR
    if any(_carries_many_wide_rows(loop) for loop in loops if loop.primitive.name == "scan"):
        return 1
    return max(1, min(_MOST_LANES, most, _CACHED_VALUES // largest) // _FEWEST_LANES) * _FEWEST_LANES


def _carries_many_wide_rows(scan: Equation) -> bool:
    """So many that a block of them would leave the cache."""
    sizes = [getattr(variable.aval, "size", 1) for variable in scan.outvars[: scan_counts(scan)[1]]]
    wide = [size for size in sizes if size >= _WIDE_ROW]
    return len(wide) > _MANY_ROWS and sum(wide) * _FEWEST_LANES > 4 * _CACHED_VALUES


def batched_in_blocks(fn: Callable[[Any], Any], argument: Any) -> Any:
    """`fn(argument)`, which `jax.vmap` will run in blocks. It must hold a loop, and has no reverse mode."""
    if not placement.takes_hints():
        return fn(argument)
    arrays, others = eqx.partition(argument, eqx.is_array)
    jaxpr, outputs = trace(lambda arrays: fn(eqx.combine(arrays, others)), arrays)
    count = len(jaxpr.consts)

    def flat(*args: Array) -> list[Array]:
        return eval_jaxpr(jaxpr.jaxpr, args[:count], *args[count:])

    def lanes() -> int:
        return lanes_for([inner for equation in jaxpr.jaxpr.eqns for inner in walk(equation)])

    results = _with_rule(flat, lanes)(*jaxpr.consts, *jax.tree.leaves(arrays))
    return jax.tree.structure(outputs).unflatten(results)


def _with_rule(fn: Flat, lanes: Callable[[], int], is_outer: bool = False) -> Flat:
    """A second `vmap` takes the blocks in turn. There the rules must end, as JAX's derivative of one calls the next."""

    def rule(size: int, is_batched: list[bool], *args: Array) -> tuple[list[Array], list[bool]]:
        if not size or any(jax.typeof(arg).sharding.mesh.size > 1 for arg in args):  # Each device takes its share.
            results = jax.vmap(fn, [0 if flag else None for flag in is_batched])(*args)
        else:
            in_blocks = functools.partial(as_one_kernel, functools.partial(_in_blocks, fn, is_batched, size, lanes()))
            results = (in_blocks if is_outer else _with_rule(in_blocks, lambda: 1, is_outer=True))(*args)
        return results, [True] * len(results)

    wrapped = custom_vmap(lambda *args: fn(*args))
    wrapped.def_vmap(rule)
    return wrapped


def _in_blocks(fn: Flat, is_batched: list[bool], size: int, lanes: int, *args: Array) -> list[Array]:
    blocks = -(-size // lanes)
    lanes = -(-size // blocks) if blocks == 1 else lanes
    members = jnp.minimum(jnp.arange(blocks * lanes), size - 1).reshape(blocks, lanes)

    def block(members: Array) -> list[Array]:
        own = [jnp.moveaxis(arg[members], 0, -1) if flag else arg for arg, flag in zip(args, is_batched, strict=True)]
        results = map_lanes(fn, (tuple(is_batched), lanes))(*own)
        return [jnp.moveaxis(result, -1, 0) for result in results]

    return [lax.collapse(result, 0, 2)[:size] for result in lax.map(block, members)]
