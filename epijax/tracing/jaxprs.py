"""Reading and running jaxprs. How they differ between JAX versions is known only here."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.core import Tracer, eval_context
from jax.extend import core
from jax.interpreters import partial_eval

Equation = core.JaxprEqn
Jaxpr = Any  # A ClosedJaxpr, which later versions of JAX merge with Jaxpr.
Rule = Callable[[Equation, list[Any]], Sequence[Any]]

LOOPS = frozenset({"scan", "while"})
_ADVICE = "epijax traces this code. Use jax.numpy for numpy, jnp.where for `if`, and .to_numpy() on pandas objects."
_CALLS = frozenset({"jit", "closed_call", "custom_jvp_call", "custom_vjp_call"})


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be looked at."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_tracing() -> bool:
    """Whether this call is under `jit` or another transformation, whatever its arguments."""
    state = core.get_opaque_trace_state()
    with eval_context():
        return state != core.get_opaque_trace_state()


@contextlib.contextmanager
def tracing_advice() -> Iterator[None]:
    """Add the usual remedies to the errors that JAX raises when users' code looks at a traced value."""
    try:
        yield
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        if _ADVICE not in getattr(error, "__notes__", ()):
            error.add_note(_ADVICE)
        raise


def trace(fn: Callable[..., Any], *args: Any) -> tuple[Jaxpr, Any]:
    """The jaxpr of `fn` and the shapes of its outputs."""
    # JAX caches traces by function identity, and would miss a change in what `fn` captures.
    with tracing_advice():
        return jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*args)


def sharding_on(device: Any) -> Any:
    """The sharding of an array that lies whole on one device."""
    name = "make_single_device_sharding"
    return getattr(jax.sharding, name if hasattr(jax.sharding, name) else "SingleDeviceSharding")(device)


def pruned(jaxpr: Jaxpr) -> Jaxpr:
    """The same function without the work that no output needs, such as the series of a run that nobody reads."""
    kept, _ = partial_eval.dce_jaxpr(jaxpr.jaxpr, [True] * len(jaxpr.jaxpr.outvars), instantiate=True)
    return core.ClosedJaxpr(kept, jaxpr.consts)


def bind(equation: Equation, operands: Sequence[Any]) -> Sequence[Any]:
    """Run one equation as it stands."""
    with equation.ctx.manager:
        result = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return result if equation.primitive.multiple_results else [result]


def evaluate(
    jaxpr: Jaxpr, args: Sequence[Any], rule: Rule = bind, constant: Callable[[Any], Any] = lambda value: value
) -> list[Any]:
    """Run a jaxpr with `rule` for each equation. Constants and literals pass through `constant`."""
    values = dict(zip(jaxpr.jaxpr.invars, args, strict=True))
    values.update(zip(jaxpr.jaxpr.constvars, map(constant, jaxpr.consts), strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val) if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.jaxpr.eqns:
        values.update(zip(equation.outvars, rule(equation, [read(atom) for atom in equation.invars]), strict=True))
    return [read(atom) for atom in jaxpr.jaxpr.outvars]


def callee(equation: Equation) -> Jaxpr | None:
    """The jaxpr that an equation merely calls, if that is all it does."""
    if equation.primitive.name not in _CALLS:
        return None
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


def inner_equations(equation: Equation) -> list[Equation]:
    """The equations one level inside a call, loop or branch."""
    return [inner for jaxpr in core.jaxprs_in_params(equation.params) for inner in jaxpr.eqns]


def walk(equation: Equation) -> Iterator[Equation]:
    """An equation and all that is nested in it."""
    yield equation
    for inner in inner_equations(equation):
        yield from walk(inner)


def array_sizes(equation: Equation) -> list[int]:
    """The number of elements in each operand and result."""
    return [getattr(atom.aval, "size", 1) for atom in (*equation.invars, *equation.outvars)]


def split_scan(equation: Equation, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """A scan's operands as its constants, its carry and what it scans over."""
    params = equation.params
    if "num_consts" in params:
        constants, carried = params["num_consts"], params["num_carry"]
    else:
        constants, carried, _ = map(len, params["ft_in"].unpack())
    operands = list(operands)
    return operands[:constants], operands[constants : constants + carried], operands[constants + carried :]


def split_while(equation: Equation, operands: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """A while loop's operands as the constants of its test, those of its body, and its carry."""
    test = equation.params["cond_nconsts"]
    body = test + equation.params["body_nconsts"]
    operands = list(operands)
    return operands[:test], operands[test:body], operands[body:]
