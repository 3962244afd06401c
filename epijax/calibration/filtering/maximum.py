"""Fitting a stochastic problem: a global search, and then quadratics fitted through the noise near the top."""

import warnings

import numpy as np
import pandas as pd

from ...optimization.search import Search
from ...optimization.space import Space
from ..fitting.curvature import NOT_IDENTIFIED, ON_BOUND
from ..fitting.result import Fit
from ..problems.problem import Problem, objective_of
from .collapse import log_mean_exp
from .population import explore, usual_drop
from .run import particle_filter
from .surface import Surface, scatter_of

_MOST_POLISHES = 8
_POINTS_PER_COEFFICIENT, _FEWEST_POINTS = 12, 96
_DESIGN_WIDTH, _LONGEST_STEP = 0.6, 1.5  # In standard deviations of the posterior.
_CHECKING_PARTICLES = 2000
_LEAST_GAIN = 0.05


def fit_by_filter(problem: Problem, search: Search, particles: int | None) -> Fit:
    objective = objective_of(problem)
    if search.optimizer is not None:
        raise ValueError("A stochastic problem has no gradient for an optimizer to follow. Leave optimizer= out.")
    rng = np.random.default_rng(search.seed)
    surface, cloud, heights, is_settled = explore(objective, particles, search, rng)
    top = _polished(surface, cloud, rng)
    trials = surface.trials(top, rng)
    height = float(log_mean_exp(trials))

    space = objective.space
    estimate, sample = surface.values(top), surface.values(cloud)
    covariance = np.atleast_2d(np.cov(sample.T))
    notes = _notes(space, estimate, np.sqrt(np.diag(covariance)))
    doubtful = ", ".join(f"{label} ({note})" for label, note in zip(space.names.labels, notes, strict=True) if note)
    messages = [
        not is_settled and "The search did not converge: it was still climbing. Raise max_steps, or narrow the bounds.",
        surface.complaint(trials),
        doubtful and f"The data do not settle {doubtful}. Widen a bound that is reached, or fix some, or add priors.",
    ]
    if message := " ".join(filter(None, messages)):
        warnings.warn(message, stacklevel=3)
    params = space.names.plain(estimate)
    particle_filter(problem, params, particles=max(surface.particles, _CHECKING_PARTICLES))  # It warns of a collapse.
    return Fit(
        params=params,
        value=-height,
        converged=is_settled,
        agreed=int(np.sum(heights > height - usual_drop(top.size))),
        starts=heights.size,
        covariance=pd.DataFrame(covariance, index=space.names.labels, columns=space.names.labels),
        dt=objective.dt or 0.0,
        problem=problem,
        _data=objective.fingerprint,
        _notes=notes,
        _bounds=np.array([space.lower, space.upper]),
        _rivals=sample,
        _is_stochastic=True,
    )


def spread_of(cloud: np.ndarray) -> np.ndarray:
    """A matrix that gives standard normal rows the cloud's covariance."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(cloud.T)))
    return (axes * np.sqrt(np.maximum(variances, 1e-12 * variances.max() + 1e-20))).T


def _polished(surface: Surface, cloud: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    size = cloud.shape[1]
    count = max(_FEWEST_POINTS, _POINTS_PER_COEFFICIENT * (size + 1) * (size + 2) // 2)
    spread = spread_of(cloud)
    # The mean of a curved ridge, or of two modes, may lie far below the members.
    candidates = np.vstack([cloud.mean(axis=0), rng.choice(cloud, 15)])
    top = candidates[np.argmax(log_mean_exp(surface.heights(np.tile(candidates, (4, 1)), rng).reshape(4, -1)))]
    trials = surface.trials(top, rng)
    reach = 1.0
    for _ in range(_MOST_POLISHES):
        offsets = reach * _DESIGN_WIDTH * rng.normal(size=(count, size))
        step, gain = _step_up(offsets, surface.heights(top + offsets @ spread, rng), reach * _LONGEST_STEP)
        there = surface.trials(top + step @ spread, rng)
        if np.median(there) < np.median(trials) - scatter_of(trials) / 2:
            reach /= 2
            continue
        top, trials = top + step @ spread, there
        if gain < _LEAST_GAIN:
            break
    return top


def _step_up(offsets: np.ndarray, heights: np.ndarray, longest: float) -> tuple[np.ndarray, float]:
    """The best step of at most that length on a quadratic through the heights, and what it promises."""
    size = offsets.shape[1]
    is_near = heights > np.quantile(heights, 0.75, method="higher") - usual_drop(size)
    offsets, heights = offsets[is_near], heights[is_near]
    products = (offsets[:, :, None] * offsets[:, None, :]).reshape(len(offsets), size**2)
    coefficients = np.linalg.lstsq(np.column_stack([np.ones(len(offsets)), offsets, products / 2]), heights)[0]
    slope = coefficients[1 : size + 1]
    curvature = -coefficients[size + 1 :].reshape(size, size)
    damping = max(0.0, -np.linalg.eigvalsh(curvature).min()) + 0.05
    while np.linalg.norm(step := np.linalg.solve(curvature + damping * np.eye(size), slope)) > longest:
        damping *= 1.3
    return step, float(slope @ step - step @ curvature @ step / 2)


def _notes(space: Space, estimate: np.ndarray, errors: np.ndarray) -> list[str]:
    is_vague = ~space.has_prior & (errors > (space.upper - space.lower) / 4)  # A flat likelihood gives 0.29.
    is_on_bound = np.minimum(estimate - space.lower, space.upper - estimate) < errors / 5
    return np.where(is_vague, NOT_IDENTIFIED, np.where(is_on_bound, ON_BOUND, "")).tolist()
