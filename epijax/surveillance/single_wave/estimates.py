"""The tables of a fit: its parameters, what follows from them, and its course."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jax import Array

from ...analysis import final_size, r0, rt
from ...calibration import Fit, Mode, Posterior, over_draws
from ...optimization.names import Names
from ...simulation import simulate
from .problem import Setup

Values = Mapping[str, np.ndarray]
"""Each figure by name, with a row for each point."""

_LIMITS = (0.025, 0.975)
_DERIVED = ("R0", "Rt at the end", "final infections", "final deaths")
_ANOTHER_STORY = 0.25  # Explanations whose susceptible differ by this share of the population.


@dataclasses.dataclass(frozen=True)
class Estimates:
    """Tables with intervals. `rival` describes the likeliest explanation that tells another story, if there is one."""

    parameters: pd.DataFrame
    derived: pd.DataFrame
    course: pd.DataFrame
    rival: dict[str, float] | None


def estimate(fit: Fit, explanations: Sequence[Mode], sampled: Posterior | None, setup: Setup) -> Estimates:
    """The best fit's figures, or the posterior's. Their intervals also cover each explanation that those leave out."""
    sets = [np.array([each.point for each in explanations]), *(each.draws for each in explanations)]
    sets += [] if sampled is None else [sampled.to_pandas().to_numpy()]
    points, *drawn = _outcomes_at(fit, sets, setup)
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
    derived = {name: {middle: centre[name]} | _covering(name, drawn) for name in _DERIVED if name in centre}
    return Estimates(
        parameters.assign(**_covering("parameters", drawn)),
        pd.DataFrame(derived, dtype=float).T,
        _course_of(setup.start, centre, drawn, None if rival is None else _row(points, rival)),
        described,
    )


def _row(values: Values, row: int | slice) -> Values:
    return {name: rows[row] for name, rows in values.items()}


def _tells_another_story(points: Values, centre: Values) -> np.ndarray:
    return np.abs(points["susceptible"][:, -1] - centre["susceptible"][-1]) > _ANOTHER_STORY


def _outcomes_at(fit: Fit, sets: Sequence[np.ndarray], setup: Setup) -> list[Values]:
    """The figures at each set of points, computed as one batch. "Rt" and "susceptible" have a column for each day."""

    def outcomes(params: Mapping[str, Array]) -> Mapping[str, Array]:
        model = setup.problem.model(**params)
        run = simulate(model, setup.days, dt=fit.dt, throw=False)
        final = final_size(model, dt=fit.dt, throw=False)
        figures = {"R0": r0(model), "Rt": rt(model, run), "final infections": final["infections"]}
        figures["susceptible"] = run["S"] / model.population
        return figures | ({"final deaths": final["D"]} if "D" in final and "fatality" in setup.priors else {})

    points = np.vstack(sets)
    values = over_draws(outcomes, Names.of(fit.params), points)
    values |= {"parameters": points, "Rt at the end": values["Rt"][:, -1]}
    ends = np.cumsum([len(each) for each in sets])
    return [
        {name: rows[end - len(each) : end] for name, rows in values.items()}
        for each, end in zip(sets, ends, strict=True)
    ]


def _covering(name: str, drawn: Sequence[Values]) -> dict[str, np.ndarray]:
    """The range that holds the central 95% of each set of draws."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Every solve of a set may have failed.
        held = np.concatenate([np.nanquantile(each[name], _LIMITS, axis=0) for each in drawn])
    return {"lower": np.fmin.reduce(held), "upper": np.fmax.reduce(held)}


def _course_of(start: pd.Timestamp, centre: Values, drawn: Sequence[Values], rival: Values | None) -> pd.DataFrame:
    """Rt and the share that is susceptible, by date."""
    columns = {}
    for name in ("Rt", "susceptible"):
        columns[name] = centre[name]
        columns |= {f"{name} {side}": limit for side, limit in _covering(name, drawn).items()}
        if rival is not None:
            columns[f"{name} rival"] = rival[name]
    return pd.DataFrame(columns, pd.date_range(start, periods=len(centre["Rt"]), name="date"))
