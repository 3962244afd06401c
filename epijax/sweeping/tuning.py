"""Choosing how to tile a grid, from what the function computes and where it runs."""

import dataclasses
import functools
import math
from itertools import chain
from typing import Any

import jax

from ..tracing.blocks import holds_large_matrix, lanes_for
from ..tracing.capture import Captured
from ..tracing.dependence import loop_inputs, operation_count
from ..tracing.flags import with_success
from ..tracing.jaxprs import LOOPS, array_sizes, trace, walk
from ..tracing.versions import Equation, pruned
from .grid import ParameterGrid, Tiling

_CPU_POINTS = 2048  # In a block, if the function has no loop.
_ACCELERATOR_POINTS = 2**17
_MOST_SHARED = 2**14
_MOST_BLOCK_VALUES = {"cpu": 2**22, "accelerator": 2**27}
_OPERATIONS_PER_CHUNK = {"cpu": 2**28, "accelerator": 2**35}
_OPERATIONS_PER_POINT = 50  # Building it and reducing its outputs.
_FEWEST_CHUNKS = 32
_MOST_UNREDUCED_VALUES = 2**19


def choose_tiling(fn: Captured, grid: ParameterGrid, block_size: int | None, platform: str, is_reduced: bool) -> Tiling:
    leaves, structure = jax.tree.flatten((fn, grid))
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return _choose_tiling(structure, shapes, block_size, "cpu" if platform == "cpu" else "accelerator", is_reduced)


@functools.lru_cache(maxsize=64)
def _choose_tiling(
    structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...], block_size: int | None, kind: str, is_reduced: bool
) -> Tiling:
    fn, grid = structure.unflatten(shapes)
    point = grid.point_shapes()
    jaxpr = pruned(trace(functools.partial(with_success, Captured.__call__), fn, point)[0])
    equations = [inner for equation in jaxpr.eqns for inner in walk(equation)]

    def fed_to_loops(dimension: int) -> list[tuple[int, ...]]:
        marked = {name: grid.dimension_of(name) == dimension for name in point}
        return loop_inputs(jaxpr, [False] * len(fn.numbers) + jax.tree.leaves(marked))

    fed = list(map(fed_to_loops, range(len(grid.shape))))
    free = [dimension for dimension, inputs in enumerate(fed) if not inputs]
    shared: list[int] = []
    for dimension in sorted(free if len(free) < len(grid.shape) else [], key=lambda d: -grid.shape[d]):
        if math.prod(grid.shape[d] for d in (*shared, dimension)) <= _MOST_SHARED:
            shared.append(dimension)
    tiling = Tiling(grid.shape, tuple(sorted(shared)), lanes=1, blocks_per_chunk=1)

    if block_size is not None:
        lanes = block_size // tiling.width
    elif kind == "cpu" and holds_large_matrix(chain(*fed)):
        lanes = 1
    else:
        lanes = _default_lanes(equations, tiling.width, kind)
    tiling = dataclasses.replace(tiling, lanes=max(1, min(lanes, tiling.rows)))

    operations = tiling.lanes * (operation_count(jaxpr.eqns) + _OPERATIONS_PER_POINT * tiling.width)
    blocks = min(_OPERATIONS_PER_CHUNK[kind] // operations, -(-tiling.blocks // _FEWEST_CHUNKS))
    if not is_reduced:
        values = tiling.lanes * tiling.width * sum(output.size for output in fn.program.outputs.values())
        blocks = min(blocks, _MOST_UNREDUCED_VALUES // max(1, values))
    return dataclasses.replace(tiling, blocks_per_chunk=max(1, blocks))


def _default_lanes(equations: list[Equation], width: int, kind: str) -> int:
    if kind != "cpu":
        lanes = _ACCELERATOR_POINTS // width
    elif any(equation.primitive.name in LOOPS for equation in equations):
        lanes = lanes_for(equations, most=_MOST_SHARED // width)
    else:
        lanes = _CPU_POINTS
    return min(lanes, _MOST_BLOCK_VALUES[kind] // _largest_array(equations))


def _largest_array(equations: list[Equation]) -> int:
    return max([1, *(size for equation in equations for size in array_sizes(equation))])
