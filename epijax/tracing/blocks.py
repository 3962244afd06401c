"""Giving users' own `vmap` the speed of a sweep: small blocks in turn, each with the batch in its SIMD lanes.

Under `jax.vmap` a while loop holds the whole batch, which leaves the cache and waits for its slowest member.
"""

import functools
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
from .jaxprs import LOOPS, Equation, array_sizes, inner_equations, pruned, trace, walk
from .lanes import can_look_inside, map_lanes

_FEWEST_LANES = 32
_MOST_LANES = 256
_CACHED_VALUES = 2**13  # A loop's largest array, over all lanes, should stay in the first-level cache.
_LARGEST_IN_LANES = 2**10  # A larger array fills the SIMD lanes by itself.

Flat = Callable[..., list[Array]]


def lanes_for(equations: Sequence[Equation]) -> int:
    """How many calls of a program with loops a CPU should run side by side."""
    loops = [inner for equation in equations for inner in walk(equation) if inner.primitive.name in LOOPS]
    largest = max([1, *(size for loop in loops for inner in inner_equations(loop) for size in array_sizes(inner))])
    if not all(map(can_look_inside, loops)):  # They are not compiled whole, so each operation's cost needs spreading.
        return _MOST_LANES
    if max(map(_largest_carried, loops)) > _LARGEST_IN_LANES:
        return 1
    return max(_FEWEST_LANES, min(_MOST_LANES, _CACHED_VALUES // largest)) // _FEWEST_LANES * _FEWEST_LANES


def _largest_carried(loop: Equation) -> int:
    return max(array_sizes(loop))


def batched_in_blocks(fn: Callable[[Any], Any], argument: Any) -> Any:
    """`fn(argument)`, which `jax.vmap` will run in blocks. It must hold a loop, and has no reverse mode."""
    if not placement.takes_hints():
        return fn(argument)
    arrays, others = eqx.partition(argument, eqx.is_array)
    jaxpr, outputs = trace(lambda arrays: fn(eqx.combine(arrays, others)), arrays)
    count = len(jaxpr.consts)

    def flat(*args: Array) -> list[Array]:
        return eval_jaxpr(jaxpr.jaxpr, args[:count], *args[count:])

    results = _with_rule(flat, lambda: lanes_for(pruned(jaxpr).jaxpr.eqns))(*jaxpr.consts, *jax.tree.leaves(arrays))
    return jax.tree.structure(outputs).unflatten(results)


def _with_rule(fn: Flat, lanes: Callable[[], int]) -> Flat:
    def rule(size: int, is_batched: list[bool], *args: Array) -> tuple[list[Array], list[bool]]:
        if not size or any(jax.typeof(arg).sharding.mesh.size > 1 for arg in args):  # Each device takes its share.
            results = jax.vmap(fn, [0 if flag else None for flag in is_batched])(*args)
        else:
            in_blocks = functools.partial(as_one_kernel, functools.partial(_in_blocks, fn, is_batched, size, lanes()))
            results = _with_rule(in_blocks, lambda: 1)(*args)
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
