"""An observed quantity that is the user's own function of a run."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...models.levels import group_shape
from ...simulation import Status, Trajectory
from ...tracing import trace
from ...tracing.jaxprs import array_sizes, walk
from ...tracing.versions import Jaxpr, read_inputs
from .outline import Outline

_TESTED_TIMES = 8


class SeriesInTime(Protocol):
    """A run, or a dict of series whose first axis is time."""

    def __getitem__(self, name: str, /) -> Array: ...


@dataclasses.dataclass(frozen=True, eq=False)
class RunFunction:
    """`function`, and the times of the run that it is given.

    Attributes:
        inputs: the series that it reads.
        shape: that of its result at one time.
        is_ratio: whether it divides by something that differs between groups.
    """

    function: Callable[[Trajectory], Array]
    label: str
    outline: Outline
    times: np.ndarray
    inputs: tuple[str, ...]
    shape: tuple[int, ...]
    is_ratio: bool

    @classmethod
    def of(
        cls, function: Callable[[Trajectory], Array], label: str, outline: Outline, times: np.ndarray
    ) -> "RunFunction":
        names = sorted(outline.shapes)
        dtype = jnp.result_type(float)
        series = {name: jax.ShapeDtypeStruct((times.size, *outline.shapes[name]), dtype) for name in names}
        try:
            jaxpr, result = trace(lambda series: _called(function, outline, times, series), series)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise ValueError(
                f"The function observed as {label!r} must be JAX code: use jax.numpy, not NumPy, pandas or float()."
            ) from error
        if result.shape[:1] != times.shape:
            raise ValueError(
                f"The function observed as {label!r} returns shape {result.shape}, but needs a value for each of the "
                f"{times.size} times in run.times, along its first axis. For a difference or a window, which gives "
                "fewer, put rows of NaN before the data and pad the result to match; or use increments=True."
            )
        inputs = tuple(itertools.compress(names, read_inputs(jaxpr)))
        if not inputs:
            raise ValueError(f"The function observed as {label!r} reads none of the run's series.")
        return cls(function, label, outline, times, inputs, result.shape[1:], _divides_by_group(jaxpr, times.size))

    @property
    def is_by_group(self) -> bool:
        return self.shape == group_shape(self.outline.groups) != ()

    def extended(self, times: np.ndarray) -> "RunFunction":
        """The same for a run with further times. It keeps the earlier ones, which a window may need."""
        try:
            return self.of(self.function, self.label, self.outline, np.union1d(self.times, times))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The function observed as {self.label!r} fails on a run with more times than the data, so it cannot "
                "be forecast. Compute what varies by row from run.times, as jnp.interp(run.times, days, values) does."
            ) from error

    def __call__(self, run: SeriesInTime, run_times: np.ndarray) -> Array:
        """Its values at its own times, from a run at times that include those."""
        places = np.searchsorted(run_times, self.times)
        return self._of_inputs({name: run[name][places] for name in self.inputs})

    def if_constant(self, series: Mapping[str, Array]) -> Array:
        """Its values if the run were always as it is at one time. For that time, a pointwise function's is right."""
        return self._of_inputs({name: jnp.repeat(series[name][None], self.times.size, axis=0) for name in self.inputs})

    def is_pointwise(self) -> bool:
        """Whether its value at each time depends only on the series then, as far as a random run shows."""
        rng = np.random.default_rng(0)
        run = {name: rng.uniform(1, 100, (self.times.size, *self.outline.shapes[name])) for name in self.inputs}
        places = np.linspace(0, self.times.size - 1, _TESTED_TIMES).astype(int)

        @jax.jit
        def both(run: dict[str, Array]) -> tuple[Array, Array]:
            alone = jax.vmap(self.if_constant)({name: values[places] for name, values in run.items()})
            return self._of_inputs(run)[places], alone[np.arange(places.size), places]

        return bool(np.allclose(*both(run), rtol=1e-5, atol=0, equal_nan=True))

    def counts_rows(self, times: np.ndarray) -> bool:
        """Whether, on a straight line, its last value would differ with only these of its times, as a window's does."""

        def on_a_line(times: np.ndarray) -> np.ndarray:
            shapes = self.outline.shapes
            lines = {name: np.multiply.outer(1 + times, np.ones(shapes[name])) for name in shapes}
            offsets = {name: (1 + number) * self.times[-1] for number, name in enumerate(shapes)}
            series = {name: jnp.asarray(line + offsets[name]) for name, line in lines.items()}
            return np.asarray(_called(self.function, self.outline, times, series))

        try:
            sparse = on_a_line(times)
        except (TypeError, ValueError, IndexError):  # It was written for its own times.
            return False
        dense = on_a_line(self.times)[np.searchsorted(self.times, times[-1])]
        return bool(np.any(np.abs(dense - sparse[-1]) > 0.1 * np.abs(sparse[-1] - sparse[-2]) + 1e-5 * np.abs(dense)))

    def _of_inputs(self, inputs: Mapping[str, Array]) -> Array:
        unread = {name: jnp.zeros((self.times.size, *shape)) for name, shape in self.outline.shapes.items()}
        return _called(self.function, self.outline, self.times, {**unread, **inputs})


def _divides_by_group(jaxpr: Jaxpr, rows: int) -> bool:
    equations = (inner for equation in jaxpr.eqns for inner in walk(equation))
    return any(each.primitive.name == "div" and array_sizes(each)[1] not in (1, rows) for each in equations)


def _called(
    function: Callable[[Trajectory], Array], outline: Outline, times: np.ndarray, series: dict[str, Array]
) -> Array:
    status = jnp.int32(Status.OK.value)
    if "alive" not in series:
        series = {**series, "alive": functools.reduce(jnp.add, (series[name] for name in outline.living))}
    run = Trajectory(status, series, tuple(series), times=jnp.asarray(times), **outline.structure)
    result = function(run)
    if not isinstance(result, Array | np.ndarray):
        raise ValueError(f"An observed function must return one array, not {type(result).__name__}.")
    return jnp.asarray(result, dtype=float)
