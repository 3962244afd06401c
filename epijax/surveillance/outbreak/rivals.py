"""Looking for rival explanations of the same counts.

A wave ends because transmission falls, or because the susceptible run out. The second needs many infections for each
one reported, so the search holds that share at values across its range, and descends from each.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...optimization.descent import Landscape, Point
from ...optimization.search import Outcome, Search

_HELD_SHARES = 10
_HELD_STEPS = 400


@dataclasses.dataclass(frozen=True)
class Share:
    """The parameter that says how many infections lie behind the counts, and the range that they allow it."""

    name: str
    least: float
    most: float

    def grid(self) -> np.ndarray:
        """Values that are even in their logit."""
        ends = np.array([self.least, self.most])
        lowest, highest = np.log(ends / (1 - ends))
        return 1 / (1 + np.exp(-np.linspace(lowest, highest, _HELD_SHARES)))

    def of(self, landscape: Landscape, u: np.ndarray) -> np.ndarray:
        return landscape.space.names.unpack(landscape.space.values(u))[self.name]

    def implausibility(self, landscape: Landscape, points: Point) -> np.ndarray:
        """The loss on the logit scale. On the share's own, a sliver near zero would count for as much as a half."""
        share = self.of(landscape, points.u)
        with np.errstate(divide="ignore"):
            return points.value - np.log(share * (1 - share))


def held_at(landscape: Landscape, u: np.ndarray, label: str, values: np.ndarray) -> Point:
    """The best points near `u` that have one parameter at each of `values`."""
    space = landscape.space
    is_held = np.array(space.names.labels) == label
    starts = space.coordinates(np.where(is_held, values[:, None], space.values(u)))
    return landscape.descend(starts, _HELD_STEPS, free=~is_held)[0]


@dataclasses.dataclass(frozen=True)
class RivalSearch(Search):
    """The usual search, and then descents from across the range of `share`."""

    share: Share = dataclasses.field(kw_only=True)

    def __call__(self, landscape: Landscape, parameters: Mapping[str, Any]) -> Outcome:
        found = super().__call__(landscape, parameters)
        held = held_at(landscape, found.u, self.share.name, self.share.grid())
        starts = np.vstack([found.u, found.ends, held.u])
        ends, _ = landscape.descend(starts, self.max_steps, counted=self._counted("rival explanations"))
        order = np.argsort(self.share.implausibility(landscape, ends), kind="stable")
        u, value, converged = self._polish(landscape, ends.u[order[0]], ends.value[order[0]], floor=0.0)
        agreed = int(np.isclose(ends.value, value, rtol=1e-5).sum())
        return Outcome(u, float(value), converged, agreed, ends.u[order], ends.value[order])
