"""Drawing the reports to come, by running the model on from the filtered state with new drift."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...tracing import run_compiled
from .filtering import Belief
from .law import Law
from .motion import Motion
from .steps import Places

_WIDER = 1.2  # The law was chosen to fit the past, so its errors there understate those to come.
_REACTION_SPREAD = 0.6  # Of the logarithm of the damping, from one wave to the next.


def expected_reports(
    motion: Motion,
    law: Law,
    places: Places,
    end: Belief,
    clock: tuple[np.ndarray, np.ndarray],
    draws: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """An array (step, draw, place), for the steps at the times of `clock`."""
    (size, count), steps = end.mean.shape, len(clock[0])
    variances, axes = np.linalg.eigh(np.moveaxis(np.asarray(end.covariance), -1, 0))
    roots = axes * np.sqrt(np.maximum(variances, 0))[:, None, :]
    is_sudden = rng.random((1 + steps, 1, draws, count)) < 1 / (1 + np.exp(-law.surprise))
    scales = _WIDER * np.where(is_sudden, np.sqrt(1 + np.exp(law.surprise_size)), 1)
    errors = np.einsum("pij,jdp->idp", roots, rng.normal(size=(size, draws, count)))
    first = np.asarray(end.mean)[:, None] + errors * scales[0]
    noise = rng.normal(size=(steps, 3, draws, count)) * scales[1:]
    reaction = rng.lognormal(-(_REACTION_SPREAD**2) / 2, _REACTION_SPREAD, (draws, count))
    return run_compiled(_run, motion, law, *jax.device_put((places, first, clock, noise, reaction)))


def _run(
    motion: Motion, law: Law, places: Places, first: Array, clock: tuple[Array, Array], noise: Array, reaction: Array
) -> Array:
    days, shape = motion.plan.days, first.shape[1:]
    people, log_usual = (jnp.broadcast_to(each, shape).ravel() for each in (places.people, places.log_usual))
    kept, spread = law.kept(days), jnp.sqrt(law.drift_variance(days))

    def advance(state: list[Array], row: tuple[Array, Array, Array]) -> tuple[list[Array], Array]:
        *logs, fast, slow = state
        t, day, noise = row
        shock, to_fast, to_slow = noise.reshape(3, -1)
        logs, readings = jax.vmap(motion.step, (0, 0, 0, None))(logs, law.trend(day) + fast + slow, people, t)
        reports = people * jnp.exp(readings.reports)
        shock *= jnp.sqrt(law.shock_variance(days, reports))
        logs = [
            log + shock if is_infected else log for log, is_infected in zip(logs, motion.plan.infected, strict=True)
        ]
        fall, _ = law.damped(days, readings.reports, log_usual)
        fast = kept[0] * fast + spread[0] * to_fast
        slow = kept[1] * slow + spread[1] * to_slow - reaction.ravel() * fall
        return [*logs, fast, slow], reports.reshape(shape)

    return lax.scan(advance, list(first.reshape(len(first), -1)), (*clock, noise))[1]
