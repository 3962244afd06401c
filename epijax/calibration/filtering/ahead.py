"""Expected reports along random runs: onwards from the filtered particles, or from t = 0."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models import Model
from ...models.declaration import model_jit
from ...models.dynamics import Dynamics
from ...simulation.jumps import repeated
from ...simulation.stochastic.generator import Key
from ...simulation.stochastic.process import Process, Run, Timetable
from ..problems.objective import Objective
from ..problems.reports import Reports
from ..problems.settings import Params
from .bootstrap import Sizes, filter_at, over_particles
from .collapse import collapse_in, report_table
from .kernel import Kernel
from .run import require_success

_PARTICLES = 2000
_RUNS_PER_FILTER = 10
_FOR_FUTURE = 2


def means_from_start(objective: Objective, flat: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """For each set of reports, its means along one run for each row of parameters. A run that fails is NaN."""
    times = objective.times

    def means(params: Params, key: Key) -> tuple[list[Array], Array]:
        model = objective.model(params)
        series, status = _onwards(model, Timetable.plan(model, times, objective.dt), {}, (), key, 0)
        return _expected(objective.reports, series, times, params), status

    results = Kernel(means, objective.space.names).over(flat, rng)
    statuses = np.array([status for _, status in results])
    require_success(statuses.min())
    by_reports = zip(*(means for means, _ in results), strict=True)
    return [np.where(statuses[:, None] == 0, np.stack(rows), np.nan) for rows in by_reports]


def means_ahead(
    objective: Objective,
    future: Sequence[Reports],
    build: Callable[..., Model],
    flat: np.ndarray,
    draws: int,
    particles: int | None,
    rng: np.random.Generator,
) -> tuple[list[np.ndarray], np.ndarray]:
    """The future reports' means along `draws` runs, and each run's parameters. `build` makes the future's model."""
    filters = -(-draws // _RUNS_PER_FILTER)
    flat = flat[np.linspace(0, len(flat) - 1, filters).astype(int)]
    example = objective.space.names.unpack(flat[0])
    fitted = objective.model(example)
    _check_scenario(fitted, build(**example), objective.last_day)
    past_keys = Dynamics(fitted).keys

    needed = np.unique(np.concatenate([reports.needed_times() for reports in future]))
    times = np.union1d(objective.times, needed)
    known = int(np.searchsorted(times, objective.times[-1], side="right"))
    oldest = min(int(np.searchsorted(times, needed[0])), known - 1)
    names = tuple(sorted({name for reports in future for name in (reports.source.series, *reports.whole)}))
    sizes = Sizes(particles or _PARTICLES, _RUNS_PER_FILTER, known - oldest, names)

    def means(params: Params, key: Key) -> tuple[list[Array], Array, Any]:
        past = filter_at(objective, params, key, sizes, times[:known])
        model = build(**params)
        timetable = Timetable.plan(model, times, objective.dt)

        def continued(particle: Any, number: Array) -> tuple[list[Array], Array]:
            state = particle.state
            series, status = _onwards(model, timetable, state, past_keys, key.child(number, _FOR_FUTURE), known)
            joined = {name: jnp.concatenate([particle.trail[name], series[name]]) for name in names}
            return _expected(future, joined, times[oldest:], params), status

        means, statuses = over_particles(sizes.kept, continued)(past.last, jnp.arange(sizes.kept))
        return means, jnp.maximum(past.states.status, statuses.max()), past.verdicts

    results = Kernel(means, objective.space.names).over(flat, rng)
    require_success(max(status for _, status, _ in results))
    verdicts = jax.tree.map(lambda *parts: np.stack(parts), *(verdicts for _, _, verdicts in results))
    if message := collapse_in(report_table(objective, verdicts, times[:known]), sizes.particles):
        warnings.warn(message, stacklevel=4)
    by_reports = zip(*(means for means, _, _ in results), strict=True)
    return [np.hstack(parts).T[:draws] for parts in by_reports], np.repeat(flat, sizes.kept, axis=0)[:draws]


@model_jit
def _onwards(
    model: Model, timetable: Timetable, state: Any, keys: tuple[str, ...], key: Key, first: int
) -> tuple[dict[str, Array], Array]:
    """One run's series from the output time `first` on, given its state at the time before, and its status.

    `keys` name the state's rows. A scenario may count other running totals.
    """
    process = Process(model, timetable, 1)
    start = process.start()

    def to_output(run: Run, output: Array) -> tuple[Run, dict[str, Array]]:
        run = process.advanced(run, key, output)
        return run, process.series(run, output)

    if keys != process.dynamics.keys:
        known = state if isinstance(state, dict) else dict(zip(keys, process.layout.as_rows(state), strict=True))
        fresh = process.layout.unpacked(start.state)
        state = process.layout.packed({name: known.get(name, value) for name, value in fresh.items()})
    start = start._replace(state=state)
    last, series = lax.scan(to_output, start, jnp.arange(first, process.times.size))
    return series, process.status_of(last)


def _expected(every: Sequence[Reports], series: Any, times: np.ndarray, params: Params) -> list[Array]:
    return [reports.expected(series, times, params) for reports in every]


def _check_scenario(fitted: Model, changed: Model, last_day: float) -> None:
    """A scenario takes over from the filtered particles, so it cannot change what they are or have been through."""

    def start(model: Model) -> list[Any]:
        counts = {name: np.asarray(count).tolist() for name, count in model.initial_state().items()}
        days = [day for pulse in model._pulses or () for day in repeated(pulse, last_day) if day <= last_day]
        return [counts, model._stages, sorted(days)]

    if start(fitted) != start(changed):
        raise ValueError(
            f"A stochastic forecast continues from the state on day {last_day:g}, so its scenario cannot change the "
            "compartments, stages, population or initial state, or add a pulse up to that day. Use a later ej.Pulse."
        )
