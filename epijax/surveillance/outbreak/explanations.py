"""Each explanation that the counts allow, with draws of the parameters that show its own uncertainty."""

import dataclasses

import numpy as np

from ...calibration import Fit
from ...calibration.fitting.curvature import ON_BOUND
from ...calibration.problems.problem import objective_of
from ...optimization.descent import Landscape
from .curvature import bounded, factor_of, hessian_at, unbounded
from .problem import Setup
from .rivals import held_at

_RIVAL_DROP = 7.0  # An explanation a thousand times less likely than the best is dismissed.
_RIDGE_DROP = 2.5  # A little over that of a 95% interval, as the ridge is tried only at some points.
_DRAWS = 400
_SAME_PLACE = 0.05  # On the scale of logits and logarithms.
_STRAIGHT = 0.2  # The sd of the share's logit up to which the ridge along it is nearly straight.
_SDS_ALONG_RIDGE = np.array([-2.5, -2, -1.5, -1, 1, 1.5, 2, 2.5])
_DISPERSIONS = np.geomspace(1e-4, 1, 13)


@dataclasses.dataclass(frozen=True)
class Explanation:
    """Parameters, how far their log posterior is below the best, and a row for each draw about them."""

    point: np.ndarray
    drop: float
    draws: np.ndarray


class Surroundings:
    """The parameters that explain the counts about as well as a fit's."""

    def __init__(self, fit: Fit, setup: Setup, seed: int) -> None:
        objective = objective_of(fit.problem)
        self._fit = fit
        self._setup = setup
        self._space = objective.space
        self._landscape = Landscape.of(objective.loss, objective.space)
        self._share = objective.space.names.labels.index(setup.share.name)
        noise = np.random.default_rng(seed).normal(size=(_DRAWS // 2, objective.space.lower.size))
        self._noise = np.vstack([noise, -noise])

    def peaks(self) -> list[Explanation]:
        """The posterior's distinct peaks, the fit's own first."""
        points = self._fit._rivals
        drops = self._landscape.evaluate(self._space.coordinates(points)).value - self._fit.value
        places = unbounded(self._space, points)
        distinct: list[int] = []
        for row in np.flatnonzero(drops < _RIVAL_DROP):
            if all(np.abs(places[row] - places[other]).max() > _SAME_PLACE for other in distinct):
                distinct.append(int(row))
        return [self._explanation(points[row], drops[row], _RIVAL_DROP, is_peak=True) for row in distinct]

    def weighty(self, peaks: list[Explanation]) -> np.ndarray:
        """The points of those `peaks` that may hold much of the posterior, the first among them."""
        points = np.array([each.point for each in peaks])
        found = self._landscape.evaluate(self._space.coordinates(points))
        implausibility = self._setup.share.implausibility(self._landscape, found)
        return points[implausibility <= implausibility[0] + _RIDGE_DROP]

    def ridge(self) -> list[Explanation]:
        """Where the fit's curvature says least: along the share, and away from a dispersion of zero."""
        share = self._setup.share
        u = self._space.coordinates(self._fit._flat)
        best = share.implausibility(self._landscape, self._landscape.evaluate(u[None]))
        scans = {share.name: np.append(share.grid(), self._shares_nearby())}
        for label, note in zip(self._space.names.labels, self._fit._notes, strict=True):
            if note == ON_BOUND and label.endswith("dispersion"):
                scans[label] = _DISPERSIONS
        found = []
        for label, values in scans.items():
            points = held_at(self._landscape, u, label, values)
            drops = share.implausibility(self._landscape, points) - best
            for row in np.flatnonzero(drops < _RIDGE_DROP):
                point = self._space.values(points.u[row])
                found.append(self._explanation(point, drops[row], _RIDGE_DROP, is_peak=False))
        return found

    def _shares_nearby(self) -> np.ndarray:
        centre = unbounded(self._space, self._fit._flat)
        factor = factor_of(hessian_at(self._landscape, centre, self._setup.drift))
        logits = centre[self._share] + np.linalg.norm(factor[self._share]) * _SDS_ALONG_RIDGE
        return 1 / (1 + np.exp(-logits))

    def _explanation(self, point: np.ndarray, drop: float, most: float, is_peak: bool) -> Explanation:
        drop = max(float(drop), 0.0)
        centre = unbounded(self._space, point)
        hessian = hessian_at(self._landscape, centre, self._setup.drift)
        factor = factor_of(hessian)
        # Draws along a curved ridge would leave it, and no longer fit the counts.
        if not is_peak or np.linalg.norm(factor[self._share]) > _STRAIGHT:
            factor = factor_of(hessian, held=self._share)
        # The less likely a point is, the less of its surroundings is worth covering.
        reach = np.sqrt(1 - drop / most)
        return Explanation(point, drop, bounded(self._space, centre + reach * self._noise @ factor.T))
