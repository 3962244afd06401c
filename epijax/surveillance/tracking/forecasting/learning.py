"""Learning the law of growth from the forecasts that it would have made of the data so far.

From each past week of each place, a few draws run twelve weeks ahead through the linearised renewal equation. The law
minimises their continuous ranked probability score (CRPS), under a prior. The likelihood of one step would choose a law
that is right for one step and wrong for several.

Gneiting and Raftery (2007). Strictly proper scoring rules, prediction, and estimation. Journal of the American
Statistical Association 102(477), 359-378.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ....optimization.lbfgs import Point, lbfgs
from ....support.warning import warn
from ....tracing import run_compiled
from ..place import PlaceEstimate, Setting
from .hindcasts import Hindcasts
from .law import PRIOR_MEAN, Law, prior_spread
from .origins import Past
from .trials import TrialMaker, Trials, log_means_of, log_reports_of

_DRAWS = 6
_MOST_TRIALS = 4096
_LEAST_SHARE = 0.02  # Of the weeks, however many places there are.
_POWER = 0.6  # Of the counts that are scored: between their logarithm, which stresses the smallest, and themselves.
_EVIDENCE = 0.6  # What a week of one place counts for, as its forecasts overlap the next one's.
_HINDSIGHT = 0.02  # A gain of this share may come only from the trials' seeing revised and cleaned data, so is ignored.
_BUDGET = 200
_TOLERANCE = 0.03  # Of the log-posterior.


def learnt_law(
    setting: Setting, estimates: Mapping[str, PlaceEstimate], pasts: Mapping[str, Past]
) -> tuple[Law, Hindcasts]:
    """With its forecasts from past weeks, and from the last step of each place."""
    maker = TrialMaker(setting, _DRAWS)
    rng = np.random.default_rng(0)
    eligible = {place: maker.steps_of(each) for place, each in estimates.items()}
    total = sum(map(len, eligible.values()))
    share = 0.95 * (_MOST_TRIALS - len(estimates)) / max(total, 1)
    chosen = {
        place: np.append(steps[rng.random(steps.size) < max(share, _LEAST_SHARE)], pasts[place].days.size - 1)
        for place, steps in eligible.items()
    }
    parts = [maker.trials(estimates[place], pasts[place], steps, rng) for place, steps in chosen.items()]
    trials = jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *parts)
    # Places meet the same waves, so their number says less than that of the weeks.
    evidence = np.asarray(_EVIDENCE * total / len(estimates) ** 0.5)
    spread = jax.tree.map(np.asarray, prior_spread(setting.grid.days))
    arguments = (_padded(trials), maker.response, maker.step, PRIOR_MEAN, spread, evidence)
    law, central, has_converged = run_compiled(_minimised, *jax.device_put(arguments))
    if not has_converged:
        warn("Learning how growth goes on did not converge. The forecast uses the best law that was found.")
    return law, Hindcasts(
        places=np.repeat(np.arange(len(chosen)), [steps.size for steps in chosen.values()]),
        steps=np.concatenate([*chosen.values()]),
        days=np.concatenate([pasts[place].days[steps] for place, steps in chosen.items()]),
        central=central[: maker.near, : trials.usual.size],
        observed=np.where(trials.weights > 0, np.log1p(trials.observed), np.nan)[: maker.near],
    )


def _score(law: Law, trials: Trials, response: Array, step: Array) -> Array:
    """The mean CRPS."""
    scales = jnp.log1p(trials.usual)[None, None]
    drawn = jnp.exp(_POWER * (log_reports_of(law, trials, response, step) - scales))
    observed = jnp.exp(_POWER * (jnp.log1p(trials.observed[:, None]) - scales))
    terms = _distance(drawn - observed) - _distance(drawn - jnp.roll(drawn, 1, axis=1)) / 2
    return (jnp.sum(trials.weights * terms.mean(axis=1)) + 1e-3) / (jnp.sum(trials.weights) + 1)


def _distance(difference: Array) -> Array:
    """The absolute value, smoothed at zero, and growing only as a logarithm once a forecast is wild."""
    return 3 * jnp.arcsinh(jnp.sqrt(difference**2 + 1e-5) / 3)


def _minimised(
    trials: Trials, response: Array, step: Array, mean: Law, spread: Law, evidence: Array
) -> tuple[Law, Array, Array]:
    centre, as_law = ravel_pytree(mean)
    widths, _ = ravel_pytree(spread)

    def log_score(u: Array) -> Array:
        return jnp.log(_score(as_law(centre + widths * u), trials, response, step))

    def loss(u: Array) -> Array:
        return evidence * log_score(u) + u @ u / 2

    def at(u: Array) -> Point:
        return Point.checked(u, *jax.value_and_grad(loss)(u))

    best, has_converged, _ = lbfgs(at, jnp.zeros_like(centre), _BUDGET, _TOLERANCE)
    before, after = jax.vmap(log_score)(jnp.stack([0 * best.u, best.u]))
    credible = 1 - _HINDSIGHT / jnp.maximum(before - after, _HINDSIGHT)
    law = as_law(centre + credible * widths * best.u)
    calm = trials._replace(
        origins=trials.origins._replace(rate_errors=0 * trials.origins.rate_errors[:1]),
        shocks=jax.tree.map(lambda each: 0 * each[..., :1, :], trials.shocks),
        errors=0 * trials.errors[:, :1],
    )
    return law, jax.nn.softplus(log_means_of(law, calm, response, step)[:, 0]), has_converged


def _padded(trials: Trials) -> Trials:
    """To a size that is seldom new, with copies that have no weight."""
    count = trials.weights.shape[-1]
    size = 2 ** max(6, int(np.ceil(np.log2(count))))
    padded = jax.tree.map(lambda each: each[..., np.arange(size) % count], trials)
    return padded._replace(weights=padded.weights * (np.arange(size) < count))
