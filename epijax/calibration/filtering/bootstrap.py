"""The bootstrap filter (Gordon et al. 1993): move the particles by the model, weigh them by a report, and resample.

The particles are the last axis of every array.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models import Model
from ...models.declaration import model_jit
from ...simulation import Ensemble
from ...simulation.stochastic.generator import Draws, Key
from ...simulation.stochastic.process import Process, Run, Timetable
from ...simulation.trajectory import structure_of
from ...tracing import is_accelerator, map_lanes, stored
from ..problems.objective import Objective
from ..problems.settings import Params
from .sensors import Sensor

_FOR_RESAMPLING = 1


class Sizes(eqx.Module):
    """How much a filter runs and keeps.

    Attributes:
        particles: how many it moves.
        kept: how many of them it hands back.
        trail: for how many times each one remembers the series in `trailed`.
    """

    particles: int = eqx.field(static=True)
    kept: int = eqx.field(static=True, default=1)
    trail: int = eqx.field(static=True, default=0)
    trailed: tuple[str, ...] = eqx.field(static=True, default=())


class Particle(NamedTuple):
    """`memories` has one for each sensor. `trail` holds recent series, the oldest first."""

    state: Any
    memories: list[Array]
    trail: dict[str, Array]


class Verdict(NamedTuple):
    """What one time's reports say, with an element for each sensor.

    Attributes:
        shares: each report's log-likelihood, given all before it.
        ess: the effective sample size once it is weighed.
        expected: its mean over the particles, before the reports of this time.
        highest: the largest mean of any particle.
    """

    shares: Array
    ess: Array
    expected: Array
    highest: Array


class Pass(NamedTuple):
    """A filter's verdict and its kept particles at each time, and those particles at the end."""

    verdicts: Verdict
    states: Ensemble
    last: Particle


def filter_at(objective: Objective, params: Params, key: Key, sizes: Sizes, times: np.ndarray | None = None) -> Pass:
    """One pass through the data. It may stop at more `times` than the reports need."""
    times = objective.times if times is None else times
    model = objective.model(params)
    sensors = [Sensor.of(reports, times, params) for reports in objective.reports]
    return _filter(model, Timetable.plan(model, times, objective.dt), sensors, dict(params), key, sizes)


@model_jit
def _filter(model: Model, timetable: Timetable, sensors: list[Sensor], params: Params, key: Key, sizes: Sizes) -> Pass:
    process = Process(model, timetable, sizes.particles)
    each = functools.partial(over_particles, sizes.particles)
    keys = each(key.child)(jnp.arange(sizes.particles, dtype=jnp.uint32))
    resampling = key.child(0, _FOR_RESAMPLING)
    kept = (np.arange(sizes.kept) * sizes.particles + sizes.particles // 2) // sizes.kept
    first = process.start()
    names = tuple(at_start := process.series(first, 0))

    def move(output: Array, particle: Particle, key: Key) -> tuple[Particle, list[Array], Array]:
        run = process.advanced(Run(particle.state, process.status), key, output)
        series = process.series(run, output)
        memories = [
            sensor.remembered(memory, series) for sensor, memory in zip(sensors, particle.memories, strict=True)
        ]
        trail = {name: jnp.concatenate([past[1:], series[name][None]]) for name, past in particle.trail.items()}
        return (
            Particle(run.state, memories, trail),
            [sensor.sampled(series) for sensor in sensors],
            process.status_of(run),
        )

    def update(output: Array, particles: Particle, wholes: list[Array]) -> tuple[Particle, Verdict]:
        weights, verdict = _weighed(sensors, params, output, particles, wholes)
        ancestors = systematic(weights, Draws(resampling, output).uniform())
        return _picked(particles, ancestors), verdict

    def leave(output: Array, particles: Particle, wholes: list[Array]) -> tuple[Particle, Verdict]:
        return particles, Verdict(*[jnp.zeros(len(sensors))] * 4)

    def to_output(particles: Particle, output: Array) -> tuple[Particle, Any]:
        particles, wholes, status = each(functools.partial(move, output))(particles, keys)
        is_due = jnp.any(jnp.array([jnp.asarray(sensor.rows)[output] >= 0 for sensor in sensors]))
        particles, verdict = lax.cond(is_due, update, leave, output, particles, wholes)
        shown = over_particles(sizes.kept, lambda state: process.series(Run(state, process.status), output))
        return particles, (verdict, shown(_picked(particles.state, kept)), status.max())

    trail = {name: jnp.zeros((sizes.trail, *at_start[name].shape)) for name in sizes.trailed}
    start = Particle(first.state, [jnp.zeros(sensor.depth) for sensor in sensors], trail)
    start = jax.tree.map(lambda array: jnp.repeat(array[..., None], sizes.particles, axis=-1), start)
    last, (verdicts, series, statuses) = lax.scan(to_output, start, jnp.arange(process.times.size))
    status = statuses[jnp.argmax(statuses > 0)]
    states = Ensemble(status, series, names, times=process.times, **structure_of(model, process.dynamics))
    return Pass(verdicts, states, _picked(last, kept))


def over_particles(count: int, fn: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one particle, made to take and give `count` of them."""
    return lambda *args: map_lanes(fn, (jax.tree.map(lambda _: True, args), count))(*args)


def systematic(weights: Array, offset: Array) -> Array:
    """Each new particle's ancestor, from evenly spaced points on the summed weights. It counts, and does not search."""
    size = weights.size
    summed = _running_sum(weights)
    ends = jnp.where(summed < summed[-1], jnp.ceil(summed * (size / summed[-1]) - offset), size).astype(jnp.int32)
    passed = jnp.zeros(size + 1, jnp.int32).at[ends].add(1, indices_are_sorted=True, mode="clip")
    return _running_sum(passed[:size])


def _running_sum(values: Array) -> Array:
    if is_accelerator():
        return jnp.cumsum(values, dtype=values.dtype)
    # On a CPU a plain loop is faster, and its sums cannot fall by rounding.
    return lax.scan(lambda total, value: (total + value, total + value), jnp.zeros((), values.dtype), values)[1]


def _picked(tree: Any, numbers: Any) -> Any:
    return jax.tree.map(lambda array: jnp.take(array, numbers, axis=-1, mode="clip"), tree)


def _weighed(
    sensors: list[Sensor], params: Params, output: Array, particles: Particle, wholes: list[Array]
) -> tuple[Array, Verdict]:
    """The particles' weights after a time's reports. If no particle can explain one, it leaves them as they were."""
    count = wholes[0].size
    log_weights = jnp.zeros(count)  # Their mean weight is kept at 1.
    verdicts = []
    for sensor, memory, whole in zip(sensors, particles.memories, wholes, strict=True):
        row = jnp.asarray(sensor.rows)[output]
        judge = functools.partial(_judge, sensor, jnp.maximum(row, 0), params)
        means, terms = stored(over_particles(count, judge)(memory, whole))
        proposed = log_weights + jnp.where(row >= 0, terms, 0.0)
        top = proposed.max()
        weights = jnp.exp(proposed - top)
        is_usable = jnp.isfinite(top)
        share = jnp.where(is_usable, top + jnp.log(weights.mean()), top)
        ess = jnp.where(is_usable, weights.sum() ** 2 / jnp.sum(weights**2), 0.0)
        log_weights = jnp.where(is_usable, proposed - share, log_weights)
        verdicts.append(Verdict(share, ess, means.mean(), means.max()))
    return jnp.exp(log_weights), jax.tree.map(lambda *parts: jnp.stack(parts), *verdicts)


def _judge(sensor: Sensor, row: Array, params: Params, memory: Array, whole: Array) -> tuple[Array, Array]:
    return sensor.judge(memory, whole, row, params)
