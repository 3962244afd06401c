"""Where a search of a likelihood starts: a design over the bounds, however wide, and the losses at its points."""

from typing import NamedTuple

import numpy as np

from ....optimization.priors import draw_from
from ....optimization.search import richtmyer
from .objective import Objective
from .programs import Programs

_DECADES = 2  # A positive range of so many is searched on the log scale alone.
_WIDE_EVERY = 8  # One point in so many is drawn from far wider than the priors, since a mode may lie in their tails.
_SHARE_FOR_A_RETRY = 0.01  # Of what a search may afford.
_FEWEST_RETRIED = 8
_FEWEST_SOLVED = 0.25  # Of the design.
_SHRINKINGS = (0.85, 0.7, 0.5, 0.25)


class Screened(NamedTuple):
    """Points, with their best sds of normal noise, their losses, and the losses of the logarithms."""

    x: np.ndarray
    values: np.ndarray
    log_values: np.ndarray


def design(objective: Objective, count: int, seed: int) -> np.ndarray:
    """Draws from the priors, and quasi-random points within bounds, half of which favour small values."""
    space = objective.space
    halves = [richtmyer(count, space.lower.size, 2 * seed + half) for half in range(2)]
    unit = np.stack(halves, axis=1).reshape(2 * count, -1)[:count]  # In turn, so that any first part is a fair sample.
    with np.errstate(all="ignore"):  # Infinite bounds belong to priors, whose draws replace these.
        uniform = space.lower + unit * (space.upper - space.lower)
        x = np.where(np.arange(count)[:, None] % 2, space.values(unit * np.pi / 2), uniform)
        is_wide = (space.lower > 0) & (space.upper >= 10**_DECADES * space.lower)
        x = np.where(is_wide, space.lower * (space.upper / space.lower) ** unit, x)
    draws = space.names.pack(draw_from(objective.parameters, count, seed), (count,))
    rows = slice(_WIDE_EVERY - 1, None, _WIDE_EVERY)
    _, is_free, _ = space.kinds(np)
    draws[rows] = space.values(np.where(is_free, 2 * space.coordinates(draws[rows]), unit[rows] ** 2 * np.pi / 2))
    return np.where(space.has_prior, draws, x)


@np.errstate(all="ignore")
def screen(programs: Programs, x: np.ndarray, dt: float) -> Screened:
    """Where the step fails, ever fewer points are tried with ever finer ones, so that each costs about the same.

    If that leaves most unsolved, those are drawn towards each corner and the middle of the design in turn.
    """
    solves = programs.solves
    space = programs.objective.space
    x = x.copy()
    solved = solves(x, dt)
    means, is_pending = solved.means, solved.needs_finer_step

    def retry(points: np.ndarray, dt: float, fewest: int) -> None:
        count = max(int(_SHARE_FOR_A_RETRY / solves.cost(dt)), fewest)
        if (rows := np.flatnonzero(is_pending)[:count]).size:
            again = solves(points[rows], dt)
            is_solved = ~again.needs_finer_step
            rows = rows[is_solved]
            x[rows], means[rows], is_pending[rows] = points[rows], again.means[is_solved], False

    finer = dt / 2
    retry(x, finer, fewest=len(x))
    while solves.can_halve(finer / 2):
        finer /= 4
        if not is_pending.all() and _FEWEST_RETRIED * solves.cost(finer) >= _SHARE_FOR_A_RETRY:
            break
        retry(x, finer, _FEWEST_RETRIED)
    v = space.stretched(x)
    for share in _SHRINKINGS:
        for anchor in np.quantile(v, [0, 1, 0.5], axis=0):
            if 1 - is_pending.mean() < _FEWEST_SOLVED:
                shrunk = space.unstretched(anchor + share * (v - anchor))
                retry(np.where(programs.objective.in_model, shrunk, x), dt / 4, fewest=2)
    x = programs.loss.with_best_sds(means, x, np.ones(x.shape, bool))
    values = programs.loss.values(means, x)
    return Screened(x, programs.loss.as_stated(values), programs.log_loss.values(means, x))
