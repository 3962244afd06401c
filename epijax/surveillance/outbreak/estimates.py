"""The tables of a fit: its parameters, what follows from them, and its course."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...calibration import Fit, Posterior
from .explanations import Explanation
from .outcomes import Values, course_of, covering, outcomes_at
from .problem import Setup

_DERIVED = ("R0", "Rt at the end", "final infections", "final deaths")
_ANOTHER_STORY = 0.25  # Explanations whose susceptible differ by this share of the population.


@dataclasses.dataclass(frozen=True)
class Estimates:
    """Tables with intervals. `rival` describes the likeliest explanation that tells another story, if there is one."""

    parameters: pd.DataFrame
    derived: pd.DataFrame
    course: pd.DataFrame
    rival: dict[str, float] | None


def estimate(fit: Fit, explanations: Sequence[Explanation], sampled: Posterior | None, setup: Setup) -> Estimates:
    """The best fit's figures, or the posterior's. Their intervals also cover each explanation that those leave out."""
    sets = [np.array([each.point for each in explanations]), *(each.draws for each in explanations)]
    sets += [] if sampled is None else [np.concatenate(sampled._flat)]
    points, *drawn = outcomes_at(fit, sets, with_deaths="fatality" in setup.priors)
    parameters = fit.summary() if sampled is None else sampled.summary()
    shares = points["parameters"][:, list(parameters.index).index(setup.share.name)]

    if sampled is None:
        centre = _row(points, 0)
    else:
        last = drawn.pop()
        centre = {name: np.nanmedian(rows, axis=0) for name, rows in last.items()}
        lower, upper = parameters.loc[setup.share.name, ["lower", "upper"]]
        drawn = [last, *(each for each, share in zip(drawn, shares, strict=True) if not lower <= share <= upper)]

    rival = next(iter(np.flatnonzero(_tells_another_story(points, centre)).tolist()), None)
    described = None
    if rival is not None:
        described = {setup.share.name: float(shares[rival]), "susceptible": float(points["susceptible"][rival, -1])}
        drawn.append(_row(points, slice(rival, rival + 1)))  # The draws about a point need not straddle it.
    middle = "estimate" if sampled is None else "median"
    derived = {name: {middle: centre[name]} | covering(name, drawn) for name in _DERIVED if name in centre}
    return Estimates(
        parameters.assign(**covering("parameters", drawn)),
        pd.DataFrame(derived, dtype=float).T,
        course_of(setup.start, centre, drawn, None if rival is None else _row(points, rival)),
        described,
    )


def _row(values: Values, row: int | slice) -> Values:
    return {name: rows[row] for name, rows in values.items()}


def _tells_another_story(points: Values, centre: Values) -> np.ndarray:
    return np.abs(points["susceptible"][:, -1] - centre["susceptible"][-1]) > _ANOTHER_STORY
