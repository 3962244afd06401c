"""Learning the law of growth from the forecasts that it would have made of the data so far.

From each past week of each place, a few draws run four weeks ahead through the linearised renewal equation. The law
minimises their continuous ranked probability score (CRPS), under a prior. The likelihood of one step would choose a law
that is right for one step and wrong for several.

Gneiting and Raftery (2007). Strictly proper scoring rules, prediction, and estimation. Journal of the American
Statistical Association 102(477), 359-378.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ....optimization.lbfgs import Point, lbfgs
from ....support.types import AnyArray
from ....support.warning import warn
from ....tracing import run_compiled
from ..place import PlaceEstimate, Setting
from ..smoothing import LAGS, LASTING, PASSING
from ..variances import WEEK
from .growth import Growth
from .law import PRIOR_MEAN, Law, Origins, Shocks, growth_rates, prior_spread
from .origins import Past, log_expected_of

_WEEKS_AHEAD = 4
_DRAWS = 6
_MOST_TRIALS = 4096
_FEWEST_REPORTS = 3
_POWER = 0.6  # Of the counts that are scored: between their logarithm, which stresses the smallest, and themselves.
_EVIDENCE = 0.3  # What a week of one place counts for, as its forecasts overlap the next one's.
_HINDSIGHT = 0.05  # A gain of this share may come only from the trials' seeing revised and cleaned data, so is ignored.
_BUDGET = 200
_TOLERANCE = 0.03  # Of the log-posterior.


class Trials(NamedTuple):
    """Past forecasts. The last axis of each is over them, and targets are weeks, or steps if those are longer.

    Attributes:
        log_means: (target, ...), of the reports if Rt were 1 from then on. `errors` is (target, draw, ...).
        noise: standard normal draws for the reports.
        scales: each place's mean of the scored power of its counts.
        weights: (target, ...), zero where nothing was observed.
    """

    origins: Origins
    shocks: Shocks
    log_means: AnyArray
    errors: AnyArray
    noise: AnyArray
    dispersion: AnyArray
    clumping: AnyArray
    observed: AnyArray
    scales: AnyArray
    weights: AnyArray


def learnt_law(setting: Setting, estimates: Mapping[str, PlaceEstimate], pasts: Mapping[str, Past]) -> Law:
    maker = TrialMaker(setting)
    rng = np.random.default_rng(0)
    chosen = {place: maker.steps_of(each) for place, each in estimates.items()}
    total = sum(map(len, chosen.values()))
    if not total:
        return PRIOR_MEAN
    thinned = {place: steps[rng.random(steps.size) < _MOST_TRIALS / total * 0.95] for place, steps in chosen.items()}
    parts = [maker.trials(estimates[place], pasts[place], steps, rng) for place, steps in thinned.items()]
    trials = _padded(jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *parts))
    # Places meet the same waves, so their number says less than that of the weeks.
    evidence = np.asarray(_EVIDENCE * total / len(estimates) ** 0.5)
    spread = prior_spread(len(estimates))
    step = np.asarray(float(setting.grid.step))
    law, has_converged = run_compiled(
        _minimised, *jax.device_put((trials, maker.response, step, PRIOR_MEAN, spread, evidence))
    )
    if not has_converged:
        warn("Learning how growth goes on did not converge. The forecast uses the best law that was found.")
    return law


def score(law: Law, trials: Trials, response: Array, step: Array) -> Array:
    """The mean CRPS. `response` is (target, step), from growth rates to log reports."""
    rates = growth_rates(law, trials.origins, trials.shocks, step)
    widening = jnp.exp(law.widening)
    log_means = trials.log_means[:, None] + widening[0] * trials.errors + jnp.tensordot(response, rates, 1)
    means = jnp.exp(jnp.clip(log_means, -30, 30))
    # The power of a report is nearly normal about that of its mean.
    dispersion, clumping, scales = (each[None, None] for each in (trials.dispersion, trials.clumping, trials.scales))
    relative_variance = (widening[1] * dispersion * means**2 + clumping * means) / (means + 1) ** 2
    drawn = (means + 1) ** _POWER * (1 + _POWER * jnp.sqrt(relative_variance) * trials.noise) / scales
    observed = (trials.observed[:, None] + 1) ** _POWER / scales
    terms = _distance(drawn - observed) - _distance(drawn - jnp.roll(drawn, 1, axis=1)) / 2
    return jnp.sum(trials.weights * terms.mean(axis=1)) / jnp.sum(trials.weights)


def _distance(difference: Array) -> Array:
    """The absolute value, smoothed at zero, and growing only as a logarithm once a forecast is wild."""
    return 3 * jnp.arcsinh(jnp.sqrt(difference**2 + 1e-5) / 3)


def _minimised(
    trials: Trials, response: Array, step: Array, mean: Law, spread: Law, evidence: Array
) -> tuple[Law, Array]:
    centre, as_law = ravel_pytree(mean)
    widths, _ = ravel_pytree(spread)

    def log_score(u: Array) -> Array:
        return jnp.log(score(as_law(centre + widths * u), trials, response, step))

    def loss(u: Array) -> Array:
        return evidence * log_score(u) + u @ u / 2

    def at(u: Array) -> Point:
        return Point.checked(u, *jax.value_and_grad(loss)(u))

    best, has_converged, _ = lbfgs(at, jnp.zeros_like(centre), _BUDGET, _TOLERANCE)
    before, after = jax.vmap(log_score)(jnp.stack([0 * best.u, best.u]))
    credible = 1 - _HINDSIGHT / jnp.maximum(before - after, _HINDSIGHT)
    return as_law(centre + credible * widths * best.u), has_converged


class TrialMaker:
    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._growth = Growth(setting)
        self._block = max(WEEK // setting.grid.step, 1)
        self._targets = max(_WEEKS_AHEAD * WEEK // (self._block * setting.grid.step), 1)
        self._steps = self._block * self._targets
        self._to_state, self.response = map(self._by_target, self._growth.responses(self._steps))

    def steps_of(self, estimate: PlaceEstimate) -> np.ndarray:
        """Those from which to forecast: one a week, where there was a report and there is something to score."""
        is_seen = ~np.isnan(estimate.own_rates(self._setting))
        steps = np.arange(is_seen.size - 1 - self._block, 0, -self._block)
        return steps[is_seen[steps] & is_seen[steps + 1] & (np.cumsum(is_seen)[steps] >= _FEWEST_REPORTS)]

    def trials(self, estimate: PlaceEstimate, past: Past, steps: np.ndarray, rng: np.random.Generator) -> Trials:
        setting = self._setting
        solution = estimate.solution
        states = np.asarray(solution.filtered)[steps]
        errors = self._errors(estimate, steps, rng)
        log_rt = states[:, LASTING] + states[:, PASSING] + errors[..., LASTING] + errors[..., PASSING]
        origins = past.at(steps, setting.grid.step, self._steps)
        origins = origins._replace(rate_errors=self._growth.rate(log_rt) - origins.rate)

        later = steps + 1 + np.arange(self._steps)[:, None]
        baseline = np.log(estimate.history.baseline[:: -setting.grid.step][: len(solution.logs)][::-1])
        change = (baseline[np.minimum(later, baseline.size - 1)] - baseline[steps]) / setting.generation_days
        log_means = log_expected_of(estimate)[steps] + self._to_state @ states[:, LAGS:].T + self.response @ change
        now = np.sum(np.asarray(solution.readouts)[steps, -1] * errors, axis=2)
        own = estimate.own_rates(setting)
        rates = np.append(own, np.full(self._steps, np.nan))
        observed = self._block * self._by_target(rates[later])
        variances = solution.guess.variances
        constant = np.ones(steps.size)
        return Trials(
            origins,
            Shocks.drawn(rng, self._steps, _DRAWS, steps.size),
            log_means + np.log(self._block),
            now + np.einsum("tl,dol->tdo", self._to_state, errors[..., LAGS:]),
            rng.normal(size=(self._targets, _DRAWS, steps.size)),
            constant * np.exp(variances.dispersion) / self._block,
            constant * np.exp(variances.clumping),
            np.nan_to_num(observed),
            constant * np.nanmean((self._block * own + 1) ** _POWER),
            1.0 * ~np.isnan(observed),
        )

    def _errors(self, estimate: PlaceEstimate, steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws (draw, step, state) of the filter's error, in so far as the readouts show it."""
        crossed = np.asarray(estimate.solution.crossed)[steps]
        variances, axes = np.linalg.eigh(crossed @ np.asarray(estimate.solution.readouts)[steps].mT)
        is_distinct = variances > 1e-8 * variances[:, -1:]
        roots = axes * (is_distinct / np.sqrt(np.where(is_distinct, variances, 1)))[:, None]
        return np.einsum("ors,orq,doq->dos", crossed, roots, rng.normal(size=(_DRAWS, *variances.shape)), optimize=True)

    def _by_target(self, by_step: np.ndarray) -> np.ndarray:
        return by_step.reshape(self._targets, self._block, -1).mean(axis=1)


def _padded(trials: Trials) -> Trials:
    """To a size that is seldom new, with copies that have no weight."""
    count = trials.weights.shape[-1]
    size = 2 ** max(6, int(np.ceil(np.log2(count))))
    padded = jax.tree.map(lambda each: each[..., np.arange(size) % count], trials)
    return padded._replace(weights=padded.weights * (np.arange(size) < count))
