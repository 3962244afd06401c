"""What follows from the parameters, with intervals that cover every explanation."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...analysis import final_size, r0, rt
from ...calibration import Fit
from ...calibration.draws import over_draws
from ...calibration.problems.problem import objective_of
from ...simulation import simulate

Values = Mapping[str, np.ndarray]
"""Each figure by name, with a row for each point."""

_LIMITS = (0.025, 0.975)


def outcomes_at(fit: Fit, sets: Sequence[np.ndarray], with_deaths: bool) -> list[Values]:
    """The figures at each set of points, computed as one batch. "Rt" and "susceptible" have a column for each day."""
    objective = objective_of(fit.problem)

    def outcomes(params: dict[str, Any]) -> dict[str, Any]:
        model = objective.model(params)
        run = simulate(model, int(objective.last_day), dt=fit.dt, throw=False)
        final = final_size(model, dt=fit.dt, throw=False)
        figures = {"R0": r0(model), "Rt": rt(model, run), "final infections": final["infections"]}
        figures["susceptible"] = run["S"] / model.population
        return figures | ({"final deaths": final["D"]} if "D" in final and with_deaths else {})

    points = np.vstack(sets)
    values = over_draws(outcomes, objective.space.names, points)
    values |= {"parameters": points, "Rt at the end": values["Rt"][:, -1]}
    ends = np.cumsum([len(each) for each in sets])
    return [
        {name: rows[end - len(each) : end] for name, rows in values.items()}
        for each, end in zip(sets, ends, strict=True)
    ]


def covering(name: str, drawn: Sequence[Values]) -> dict[str, np.ndarray]:
    """The range that holds the central 95% of each set of draws."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Every solve of a set may have failed.
        held = np.concatenate([np.nanquantile(each[name], _LIMITS, axis=0) for each in drawn])
    return {"lower": np.fmin.reduce(held), "upper": np.fmax.reduce(held)}


def course_of(start: pd.Timestamp, centre: Values, drawn: Sequence[Values], rival: Values | None) -> pd.DataFrame:
    """Rt and the share that is susceptible, by date."""
    columns = {}
    for name in ("Rt", "susceptible"):
        columns[name] = centre[name]
        columns |= {f"{name} {side}": limit for side, limit in covering(name, drawn).items()}
        if rival is not None:
            columns[f"{name} rival"] = rival[name]
    return pd.DataFrame(columns, pd.date_range(start, periods=len(centre["Rt"]), name="date"))
