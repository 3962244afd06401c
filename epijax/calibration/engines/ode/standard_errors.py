"""Standard errors from the observed information, which is the Hessian of the loss; and what the data leave open."""

import numpy as np

from ....optimization.priors import PRIOR_SAMPLE, draw_from
from ...estimates import NOT_IDENTIFIED, ON_BOUND
from ...parameters import hessian_by_differences, symmetrised
from .levenberg_marquardt import LevenbergMarquardt
from .objective import Objective
from .programs import LocalSolver

_DIFFERENCE = 1e-5
_FLAT = 1e-7  # An eigenvalue of the unit-diagonal Hessian that differencing cannot tell from zero.


def standard_errors_at(
    objective: Objective, landscape: LocalSolver, u: np.ndarray, value: float
) -> tuple[np.ndarray, list[str]]:
    """The covariance, which is NaN for parameters on a bound and infinite along flat directions, and a note on each."""
    space = landscape.space
    on_bound = _on_bound(landscape, u, value)
    covariance = np.full((u.size, u.size), np.nan)
    vague = np.zeros(u.size, bool)
    unit = 1e-6 * max(abs(value), 1e-100)

    def gradients(rows: np.ndarray) -> np.ndarray:
        nearby = landscape.evaluate(rows)
        on_bound[np.isinf(nearby.value).reshape(2, -1).any(axis=0)] = True  # The edge of what the model allows.
        return nearby.gradient

    # The relative error has kinks, so its curvature says nothing.
    if objective.loss_name != "relative" and not on_bound.all():
        if isinstance(landscape, LevenbergMarquardt) and not landscape.has_second_differences:
            information = landscape.information(u)
        else:
            hessian = hessian_by_differences(gradients, u, _DIFFERENCE)
            information = symmetrised(hessian * objective.log_likelihood_drop(value + unit, value) / unit)
        slopes = (space.values(u + _DIFFERENCE) - space.values(u - _DIFFERENCE)) / (2 * _DIFFERENCE)
        inside = np.ix_(~on_bound, ~on_bound)
        covariance[inside] = _inverse(information[inside]) * np.outer(slopes, slopes)[inside]
        vague = np.sqrt(np.diag(covariance)) > _vague_above(objective, space.values(u), slopes)
    return covariance, np.where(on_bound, ON_BOUND, np.where(vague, NOT_IDENTIFIED, "")).tolist()


def identifiability_warning(labels: list[str], notes: list[str]) -> str | None:
    """What to tell the user about the notes, if anything."""
    vague, bound = (", ".join(np.array(labels)[np.array(notes) == kind]) for kind in (NOT_IDENTIFIED, ON_BOUND))
    sentences = [
        vague and f"Not identified by the data: {vague}. Fix some parameters, tie them, or add priors or data.",
        bound and f"On a bound, and so not identified within it: {bound}. The other intervals hold these fixed.",
    ]
    return " ".join(filter(None, sentences)) or None


def _on_bound(landscape: LocalSolver, u: np.ndarray, value: float) -> np.ndarray:
    """Parameters next to a bound that lose nothing by moving onto it."""
    space = landscape.space
    x = space.values(u)
    nearest = np.where(x - space.lower < space.upper - x, space.lower, space.upper)
    is_near = np.abs(x - nearest) < 1e-4 * np.abs(space.scale)
    # Not quite onto it, where a model may be invalid.
    closer = np.where(is_near, np.where(is_near, nearest, 0) * (1 - 1e-3) + x * 1e-3, x)
    moved = np.full(u.size, np.inf)
    if is_near.any():
        moved[is_near] = landscape.losses(np.where(np.eye(u.size, dtype=bool)[is_near], space.coordinates(closer), u))
    return is_near & ((moved <= value + 1e-8 * abs(value)) | (np.abs(x - nearest) < 1e-12 * np.abs(space.scale)))


def _inverse(hessian: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-100))
    eigenvalues, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    is_flat = eigenvalues < _FLAT
    inverse = (vectors[:, ~is_flat] / eigenvalues[~is_flat]) @ vectors[:, ~is_flat].T / np.outer(scale, scale)
    involved = np.flatnonzero(np.linalg.norm(vectors[:, is_flat], axis=1) > 0.01)
    inverse[involved, involved] = np.inf
    return inverse


def _vague_above(objective: Objective, x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The standard error beyond which the data have said little.

    That is nearly the prior's own spread, or within bounds an eighth of the range or all of a positive estimate.
    """
    space = objective.space
    draws = space.coordinates(space.names.pack(draw_from(objective.parameters, PRIOR_SAMPLE, seed=0), (PRIOR_SAMPLE,)))
    spread = np.ptp(np.quantile(draws, [0.16, 0.84], axis=0), axis=0) / 2 * np.abs(slopes)
    within_bounds = np.fmin((space.upper - space.lower) / 8, np.where(space.lower >= 0, x, np.inf))
    return np.where(space.has_prior, 0.85 * spread, within_bounds)
