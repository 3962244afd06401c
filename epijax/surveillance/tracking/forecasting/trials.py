"""Forecasts from past weeks, through the linearised renewal equation, as a differentiable function of the law."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ....support.types import AnyArray
from ..place import PlaceEstimate, Setting
from ..smoothing import LAGS, LASTING, PASSING
from .growth import Growth
from .law import NEAR_DAYS, Law, Origins, growth_rates, log_level
from .origins import Past, log_expected_of
from .shocks import Shocks

_FEWEST_REPORTS = 3
_TRIAL_DAYS = 84
_FAR_WEIGHT = 0.08  # Of a target beyond four weeks. Those are twice as many, and their errors are far larger.


class Trials(NamedTuple):
    """Past forecasts. The last axis of each is over them, and targets are weeks, or steps if those are longer.

    Attributes:
        log_means: (target, ...), of the reports if Rt were 1 from then on. `errors` is (target, draw, ...).
        noise: standard normal draws for the reports.
        usual: each place's mean report.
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
    usual: AnyArray
    weights: AnyArray


def log_means_of(law: Law, trials: Trials, response: Array, step: Array) -> Array:
    """An array (target, draw, trial). `response` is (target, step), from growth rates to log reports."""
    rates = growth_rates(law, trials.origins, trials.shocks, step)
    from_state = trials.errors + log_level(law, trials.origins)[None, None]
    return jnp.clip(trials.log_means[:, None] + from_state + jnp.tensordot(response, rates, 1), -30, 30)


def log_reports_of(law: Law, trials: Trials, response: Array, step: Array) -> Array:
    """The same for 1 + a report, which is taken to be log-normal."""
    means = jnp.exp(log_means_of(law, trials, response, step))
    variances = jnp.exp(law.widening) * means**2 * trials.dispersion[None, None] + means * trials.clumping[None, None]
    log_variances = jnp.log1p(variances / (means + 1) ** 2)
    return jnp.log1p(means) + jnp.sqrt(log_variances) * trials.noise - log_variances / 2


class TrialMaker:
    """`response` is (target, target), from the law's rates to log reports. The first `near` are within four weeks."""

    def __init__(self, setting: Setting, draws: int) -> None:
        self._draws = draws
        self._setting = setting
        self._growth = Growth(setting)
        self._block = self._growth.block
        self._targets = _TRIAL_DAYS // self._growth.days
        self._steps = self._block * self._targets
        self._to_state, self._to_rates = map(self._by_target, self._growth.responses(self._steps))
        # The growth rate is linear between the present one and the law's.
        blocks = np.arange(1, self._steps + 1)[:, None] / self._block
        responses = self._to_rates @ np.maximum(1 - np.abs(blocks - np.arange(self._targets + 1)), 0)
        self._to_present, self.response = responses[:, :1], responses[:, 1:]
        self.step = np.asarray(float(self._growth.days))
        self.near = NEAR_DAYS // self._growth.days
        self._weights = np.where(np.arange(self._targets) < self.near, 1, _FAR_WEIGHT)[:, None]

    def steps_of(self, estimate: PlaceEstimate) -> np.ndarray:
        """Those from which to forecast: at most one a week, where a report ends and there is something to score."""
        is_seen = ~np.isnan(estimate.own_rates(self._setting))
        (ends,) = np.nonzero(estimate.own_spans(self._setting))
        weekly = np.arange(is_seen.size - 1 - self._block, ends[0] - 1, -self._block)
        # Within a row, the filter knows nothing new.
        steps = np.unique(ends[np.searchsorted(ends, weekly, "right") - 1])
        return steps[is_seen[steps] & is_seen[steps + 1] & (np.cumsum(is_seen)[steps] >= _FEWEST_REPORTS)]

    def trials(self, estimate: PlaceEstimate, past: Past, steps: np.ndarray, rng: np.random.Generator) -> Trials:
        setting = self._setting
        solution = estimate.solution
        states = np.asarray(solution.filtered)[steps]
        errors = self._errors(estimate, steps, rng)
        log_rt = states[:, LASTING] + states[:, PASSING] + errors[..., LASTING] + errors[..., PASSING]
        origins = past.at(steps, self._growth.days, self._targets)
        rates = self._growth.rate(log_rt, estimate.import_rt(setting)[steps])
        origins = origins._replace(rate_errors=rates - origins.rate)

        later = steps + 1 + np.arange(self._steps)[:, None]
        baseline = np.log(estimate.history.baseline[:: -setting.grid.step][: len(solution.logs)][::-1])
        change = (baseline[np.minimum(later, baseline.size - 1)] - baseline[steps]) / setting.generation_days
        log_means = log_expected_of(estimate)[steps] + self._to_state @ states[:, LAGS:].T + self._to_rates @ change
        log_means += self._to_present * origins.rate
        now = np.sum(np.asarray(solution.readouts)[steps, -1] * errors, axis=2)
        now = now + self._to_present[..., None] * origins.rate_errors
        own = estimate.own_rates(setting)
        rates = np.append(own, np.full(self._steps, np.nan))
        observed = self._block * self._by_target(rates[later])
        variances = solution.guess.variances
        constant = np.ones(steps.size)
        return Trials(
            origins,
            Shocks.drawn(rng, self._targets, self._draws, steps.size),
            log_means + np.log(self._block),
            now + np.einsum("tl,dol->tdo", self._to_state, errors[..., LAGS:]),
            rng.normal(size=(self._targets, self._draws, steps.size)),
            constant * np.exp(variances.dispersion) / self._block,
            constant * np.exp(variances.clumping),
            np.nan_to_num(observed),
            constant * self._block * np.nansum(own) / max(np.count_nonzero(own >= 0), 1),
            self._weights * ~np.isnan(observed),
        )

    def _errors(self, estimate: PlaceEstimate, steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws (draw, step, state) of the filter's error, in so far as the readouts show it."""
        crossed = np.asarray(estimate.solution.crossed)[steps]
        variances, axes = np.linalg.eigh(crossed @ np.asarray(estimate.solution.readouts)[steps].mT)
        is_distinct = variances > 1e-8 * variances[:, -1:]
        roots = axes * (is_distinct / np.sqrt(np.where(is_distinct, variances, 1)))[:, None]
        return np.einsum(
            "ors,orq,doq->dos", crossed, roots, rng.normal(size=(self._draws, *variances.shape)), optimize=True
        )

    def _by_target(self, by_step: np.ndarray) -> np.ndarray:
        return by_step.reshape(self._targets, self._block, -1).mean(axis=1)
