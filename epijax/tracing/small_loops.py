"""Getting a small loop compiled as one kernel inside users' own `jit`, `grad` and `vmap`.

XLA does that itself only for the smallest loops, and dispatches each operation of any other, which is far slower. So
the loop is put in a call between two marks. A mark is a linear identity, so it follows the call through every
transformation. When the program is lowered and its final form is known, the mark gives XLA the hint if that is safe.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo

from ..support.types import PyTree
from .primitives import (
    FUSABLE,
    LARGEST_FUSED_REDUCTION,
    MARK,
    NOT_INLINED,
    ONE_KERNEL,
    STABLEHLO_NAMES,
    is_fusable_product,
)
from .versions import ad, identity_primitive, is_for_one_cpu, mlir

_ATTRIBUTES = "mhlo.frontend_attributes"
_LARGEST_PRODUCT = 2**18  # Past this many values, a loop's operations are large enough to gain from XLA's threads.
_hlo: Any = stablehlo  # Their members are generated, so a type checker cannot see them.
_func: Any = func
_STRUCTURE = {"call", "constant", "func", "next_after", "optimization_barrier", "return", "while"}
_SAFE = _STRUCTURE | {STABLEHLO_NAMES.get(name, name) for name in FUSABLE}


def marked_call(loop: Callable[..., Any], *args: PyTree) -> PyTree:
    arrays, others = eqx.partition(args, eqx.is_array)  # A module may hold functions.
    return _marked(jax.jit(lambda arrays: loop(*eqx.combine(arrays, others)))(_marked(arrays)))


def _marked(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: _mark.bind(leaf) if eqx.is_inexact_array(leaf) else leaf, tree)


def _hint_producer(context: mlir.LoweringRuleContext, value: ir.Value) -> list[Any]:
    call = getattr(value.owner, "operation", None)
    module = context.module_context
    if is_for_one_cpu(context) and call is not None and call.name == "func.call" and _ATTRIBUTES not in call.attributes:
        operations = list(_operations(call, module.symbol_table, set()))
        loops = [each for each in operations if each.name == "stablehlo.while"]
        if loops and all(map(_is_safe, operations)) and all(_is_small(each, module.symbol_table) for each in loops):
            _make_kernel(call, module)
        else:
            _annotate(call, {})  # So that its other results' marks need not look again.
    return [value]


def _make_kernel(call: ir.Operation, module: mlir.ModuleContext) -> None:
    """Rewrite a call in the form that `ONE_KERNEL` needs."""
    with ir.InsertionPoint(call):
        for place, operand in enumerate(_hlo.OptimizationBarrierOp(list(call.operands)).results):
            call.operands[place] = operand
    loop = module.symbol_table[_callee(call)]
    kernel = _func.FuncOp(
        "kernel", ir.TypeAttr(loop.attributes["function_type"]).value, visibility="private", ip=module.ip
    )
    name = module.symbol_table.insert(kernel)
    with ir.InsertionPoint(kernel.add_entry_block()):
        inner = _func.CallOp(loop, list(kernel.arguments))
        _func.ReturnOp(inner.results)
    call.attributes["callee"] = ir.FlatSymbolRefAttr.get(name.value)
    _annotate(inner, NOT_INLINED)
    _annotate(call, ONE_KERNEL)


def _callee(call: ir.Operation) -> str:
    return ir.FlatSymbolRefAttr(call.attributes["callee"]).value


def _annotate(call: ir.Operation, attributes: dict[str, str]) -> None:
    call.attributes[_ATTRIBUTES] = ir.DictAttr.get({name: ir.StringAttr.get(text) for name, text in attributes.items()})


def _operations(operation: ir.Operation, functions: ir.SymbolTable, seen: set[str]) -> Iterator[Any]:
    """An operation, and all that it holds or calls."""
    yield operation
    inner = [each for region in operation.regions for block in region for each in block]
    if operation.name == "func.call" and (name := _callee(operation)) not in seen:
        seen.add(name)
        inner = [functions[name]]
    for each in inner:
        yield from _operations(each.operation, functions, seen)


def _largest_array(operation: ir.Operation) -> int:
    arrays = (*operation.operands, *operation.results)
    return max(math.prod(getattr(each.type, "shape", ())) for each in arrays)


def _is_small(loop: ir.Operation, functions: ir.SymbolTable) -> bool:
    """Whether each turn does little. What it carries may still be large, as the steps that reverse mode stores."""
    if _largest_array(loop) <= _LARGEST_PRODUCT:
        return True
    products = (each for each in _operations(loop, functions, set()) if each.name == "stablehlo.multiply")
    return all(_largest_array(each) <= _LARGEST_PRODUCT for each in products)


def _is_safe(operation: ir.Operation) -> bool:
    """Whether XLA emits code of its own for an operation. A kernel cannot hold one that goes to a library."""
    kind = operation.name.partition(".")[2]
    if kind == "scatter":  # XLA makes a plain update of one that has a single index.
        layout = _hlo.ScatterDimensionNumbers(operation.attributes["scatter_dimension_numbers"])
        return operation.operands[1].type.rank == 1 and layout.index_vector_dim == 0
    if kind == "reduce":
        return _largest_array(operation) <= LARGEST_FUSED_REDUCTION
    if kind != "dot_general":
        return kind in _SAFE
    layout = _hlo.DotDimensionNumbers(operation.attributes["dot_dimension_numbers"])
    left, right = (operand.type.shape for operand in operation.operands)
    return is_fusable_product(left, right, layout.lhs_contracting_dimensions, layout.lhs_batching_dimensions)


_mark = identity_primitive(MARK)
ad.deflinear2(_mark, lambda cotangent, _: [_mark.bind(cotangent)])
mlir.register_lowering(_mark, _hint_producer, cacheable=False)  # With platform=, an export to several would crash.
