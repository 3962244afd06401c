"""Rates that change in time."""

import abc
import dataclasses
import operator
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..tracing import Captured, capture, is_traced
from .arrays import Condition, as_array, ascending, describe, enforce
from .labels import Labels, group_order, in_group_order, labels_of, unlabelled

Rate: TypeAlias = Any
"""A number, an array with a value for each group, a schedule, or a function of time. It is an array inside `flows`."""

_FEW_PIECES = 4


class Schedule(eqx.Module):
    """A value that depends on time. It can be added to, or multiplied by, a number, an array or another schedule."""

    __array_ufunc__, __pandas_priority__ = None, 5000  # These make `array * schedule` come here.

    @abc.abstractmethod
    def __call__(self, t: Any) -> Array: ...

    def __mul__(self, factor: Any) -> "Schedule":
        return Combination(operator.mul, (self, _as_part("A schedule's factor", factor)))

    def __add__(self, term: Any) -> "Schedule":
        return Combination(operator.add, (self, _as_part("What is added to a schedule", term)))

    __rmul__, __radd__ = __mul__, __add__

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if field.repr]
        parts = (f"{name}={describe(getattr(self, name))}" for name in names)
        return f"{type(self).__name__}({', '.join(parts)})"

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of its value at one time."""


class Piecewise(Schedule):
    """A schedule that goes through `values`, changing at `times`."""

    times: Any
    values: Any
    _labels: tuple[Labels, ...] = eqx.field(default=(), static=True, init=False, repr=False)  # Those of each value.

    def __post_init__(self) -> None:
        kind, times = type(self).__name__, [self.times] if _is_scalar(self.times) else self.times
        self.times = as_array(f"{kind} times (days since t = 0)", times)
        if hasattr(self.values, "iterrows"):
            self.values = [row for _, row in self.values.iterrows()]
        if isinstance(self.values, list | tuple):
            labels = tuple(labels_of(value) for value in self.values)
            self._labels = labels if any(labels) else ()
            values = [as_array(f"{kind} values", unlabelled(value)) for value in self.values]
            shape = max((value.shape for value in values), key=len, default=())
            # A number among matrices stands for a matrix of it.
            self.values = [value if value.ndim or not shape else _filled(shape, value) for value in values]
        self.values = as_array(f"{kind} values", self.values)
        if self.times.ndim != 1 or self.values.shape[:1] != (self.times.size + 1,):
            raise ValueError(
                f"{kind} needs a list of times and one more value than times (the first holds until the first time), "
                f"but times has shape {self.times.shape} and values has shape {self.values.shape}."
            )

    def __check_init__(self) -> None:
        enforce(self.conditions())

    def conditions(self) -> Iterator[Condition]:
        kind = type(self).__name__
        yield Condition(f"Each of a {kind}'s times must be finite", (self.times,), lambda t: abs(t) < np.inf)
        yield ascending(f"{kind} times", self.times)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]


class Step(Piecewise):
    """Takes its next value at each time.

    The times are declared to the solver, so they cost no accuracy and can be differentiated.

    Example:
        `Step([30, 60], [0.4, 0.1, 0.3])` is 0.4 before day 30, 0.1 from day 30, and 0.3 from day 60.
    """

    def __call__(self, t: Any) -> Array:
        if len(self.values) > _FEW_PIECES:
            return jax.lax.dynamic_index_in_dim(self.values, jnp.sum(t >= self.times), keepdims=False)
        value = self.values[0]
        for piece in range(1, len(self.values)):
            value = jnp.where(t >= self.times[piece - 1], self.values[piece], value)
        return value


class Smooth(Piecewise):
    """Like `Step`, but each change takes `width` days, centred on its time, and has two continuous derivatives.

    Example:
        `Smooth([30], [0.4, 0.1], width=10)` is 0.4 until day 25 and 0.1 from day 35.
    """

    width: Any = eqx.field(default=7.0, converter=lambda width: as_array("Smooth width", width))

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        if self.width.ndim:
            raise ValueError(f"Smooth width must be one number, but has shape {self.width.shape}.")
        yield Condition("Smooth width must be positive (use Step for a jump)", (self.width,), lambda width: width > 0)

    def __call__(self, t: Any) -> Array:
        x = jnp.clip((t - self.times) / self.width + 0.5, 0, 1)
        done = jnp.concatenate([jnp.ones(1), x**3 * (10 + x * (6 * x - 15)), jnp.zeros(1)])
        # Weights, not summed differences: these cannot round a zero rate to a negative one.
        weights = jnp.abs(done[:-1] - done[1:])
        return jnp.sum(weights.reshape(-1, *[1] * len(self.shape)) * self.values, axis=0)


class Function(Schedule):
    """A function of time, traced once so that the numbers it captures become leaves of the model."""

    captured: Captured

    def __call__(self, t: Any) -> Array:
        return self.captured(jnp.asarray(t, dtype=float))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.captured.program.outputs.shape

    def __repr__(self) -> str:
        return "<function of time>"


class Combination(Schedule):
    """A product or sum of two parts, each an array or a schedule. The jumps of either stay declared."""

    combine: Callable[[Array, Array], Array] = eqx.field(static=True)
    parts: tuple[Any, ...]

    def __call__(self, t: Any) -> Array:
        left, right = jnp.broadcast_arrays(*(part(t) if is_schedule(part) else part for part in self.parts))
        return self.combine(left, right)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(part.shape for part in self.parts))

    def __repr__(self) -> str:
        return f"({(' * ' if self.combine is operator.mul else ' + ').join(map(describe, self.parts))})"


def random_walk(first: Any, steps: Any, *, every: float = 7.0) -> Schedule:
    """A smooth schedule that starts at `first`, and whose logarithm moves by one of `steps` every `every` days.

    It keeps its last value afterwards. Give `steps` a normal prior to let transmission drift in a fit.

    Example:
        `random_walk(beta, 0.2 * z)`, with the parameter `"z": dist.Normal(0, 1).expand([10])`.
    """
    if labels_of(first):
        return random_walk(1.0, steps, every=every) * first
    first, steps = as_array("first", first), as_array("steps", steps)
    if steps.ndim != 1:
        raise ValueError(f"steps must be a list with one number for each change, but has shape {steps.shape}.")
    factors = jnp.exp(jnp.cumsum(steps, axis=0))
    values = jnp.concatenate([first[None], jax.vmap(lambda factor: factor * first)(factors)])
    return Smooth(every * np.arange(1, steps.size + 1), values, width=2 * every)


def as_rate(name: str, value: Any, groups: tuple[str, ...] | None = None) -> Array | Schedule:
    """What a model stores for one of its rates, with labelled values in the order of its groups."""
    if not isinstance(value, Schedule):
        value = in_group_order(name, value, groups)
        return Function(_capture_schedule(name, value)) if callable(value) else as_array(name, value)
    if isinstance(value, Combination):
        return Combination(value.combine, tuple(as_rate(name, part, groups) for part in value.parts))
    if not (isinstance(value, Piecewise) and value._labels):
        return value
    groups = groups or next(filter(None, value._labels))[0]  # Without names, the pieces must at least agree.
    pieces = zip(value.values if is_traced(value.values) else np.asarray(value.values), value._labels, strict=True)
    return dataclasses.replace(value, values=[piece[group_order(name, labels, groups)] for piece, labels in pieces])


def is_schedule(node: Any) -> bool:
    return isinstance(node, Schedule)


def schedules_in(tree: Any) -> list[Schedule]:
    """The schedules in a model, with combinations taken apart."""
    return list(filter(is_schedule, jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Piecewise | Function))))


def _as_part(name: str, value: Any) -> Array | Schedule:
    if is_schedule(value):
        return value
    # A step that never changes keeps the labels until a model says what its groups are.
    return Step([], [value]) if labels_of(value) else as_rate(name, value)


def _capture_schedule(name: str, fn: Callable[[Any], Any]) -> Captured:
    try:
        return capture(lambda t: as_array(f"{name}(t)", fn(t)), jax.ShapeDtypeStruct((), jnp.result_type(float)))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ValueError(
            f"{name} is a function that JAX cannot trace. Use jax.numpy in place of numpy or math, "
            "and ej.Step in place of `if t < ...`."
        ) from error


def _filled(shape: tuple[int, ...], value: Array) -> Any:
    return jnp.full(shape, value) if is_traced(value) else np.full(shape, value)


def _is_scalar(value: Any) -> bool:
    return not isinstance(value, list | tuple) and np.ndim(value) == 0
