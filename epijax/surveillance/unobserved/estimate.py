"""The estimate and its band."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...analysis import two_groups
from ...calibration import Fit, fit
from ...models import SEIRD
from ...models.arrays import as_array
from ...models.labels import in_group_order
from ...simulation import simulate
from ...support.display import Tabulated
from ...support.errors import require_positive, unknown_name
from ...support.types import DateLike, Seed
from .problem import two_group_problem
from .series import fitted_days, initial_state, smoothed_counts


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class UnobservedGroup(Tabulated):
    """The second group's estimated cumulative cases.

    Attributes:
        model: the model behind the estimate.
        fit: its fit, or None if the model was given.
        smoothed: the centred means that were used, under "cases" and "deaths".
    """

    _by_date: pd.DataFrame
    model: SEIRD
    fit: Fit | None
    smoothed: pd.DataFrame

    def to_pandas(self) -> pd.DataFrame:
        """By date: the "estimate", its band's "lower" and "upper", the smoothed "reported" and whether it is "inside".

        "printed" is the band's half-width by the paper's formula, which is not always a bound.
        """
        return self._by_date.copy()

    @property
    def under_reported(self) -> bool | None:
        """Whether the latest reported cases lie below the band. None if the group reported none."""
        reported = self._by_date.dropna(subset="reported")
        return None if reported.empty else bool(reported["reported"].iloc[-1] < reported["lower"].iloc[-1])

    def _headline(self) -> str:
        last = self._by_date.iloc[-1]
        reports = self._by_date["reported"].count()
        band = f"from {last['lower']:,.0f} to {last['upper']:,.0f}"
        text = f"Cases by {last.name:%Y-%m-%d}: {last['estimate']:,.0f}, in a band {band}."
        if not reports:
            return text
        verdict = "They look under-reported." if self.under_reported else "The last shows no under-reporting."
        return f"{text} The band holds {self._by_date['inside'].sum()} of {reports} reported values. {verdict}"


def estimate_unobserved(
    cases: pd.DataFrame | pd.Series,
    deaths: pd.DataFrame,
    population: Any,
    *,
    start: DateLike | None = None,
    end: DateLike | None = None,
    sigma: float = 0.3,
    coupling: Any = None,
    weights: Sequence[float] = (1, 40, 240),
    initial: Mapping[str, Any] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    model: SEIRD | None = None,
    seed: Seed = 0,
) -> UnobservedGroup:
    """Estimate the second group's cases, with a band, by section 4 of Melo and Santos's SEIRD paper.

    A two-group SEIRD model is fitted to 7-day centred means of the first group's cases and both groups' deaths. The
    band is a bound, not a confidence interval. It holds if the truth is a SEIRD solution with the fitted initial state,
    `sigma` and V.

    Example:
        `ej.estimate_unobserved(counts["cases"], counts["deaths"], [8.82e6, 1.68e6], coupling=(-3e-7, 2e-5))`

    Args:
        cases: daily cumulative cases, under the names of `deaths`' columns. The second group's are optional: they set
            its initial state and are compared with the band, but are not fitted.
        deaths: daily cumulative deaths, with the well-reported group's column first.
        population: the two groups' sizes.
        start: the date of t = 0. The default is the first with a centred mean.
        end: the last date fitted. The default is the last that has a centred mean on the next day too.
        sigma: the rate of becoming infectious.
        coupling: V, which ties beta_2j = beta_1j + mu_j V_j. It is needed unless `model` is given. "fit" frees all
            four beta, which the data seldom identify; "estimate" uses the paper's biased estimator.
        weights: of the first group's cases, its deaths and the second group's deaths, in the RMSE.
        initial: "I", "R" and "D" at the start. By default the cases of the week before are infectious.
        bounds: overrides for "beta", "gamma", "mu" and "exposed". "beta" is times the total population, and given V
            it is the smaller entry of each column.
        model: a model to draw the band around, in place of a fit. The options for a fit then have no use.
        seed: for the fit.

    Returns:
        An `UnobservedGroup`, with the second group's cases and their band.
    """
    everything = smoothed_counts(cases, deaths, population)
    groups = tuple(map(str, deaths.columns))
    population = np.asarray(as_array("population", in_group_order("population", population, groups)))
    if model is not None and (model.groups not in (None, groups) or not np.array_equal(model.population, population)):
        raise ValueError(
            f"model must describe the data's groups in their order, {groups}, and population {population.tolist()}, "
            f"but has {model.groups} and {model.population.tolist()}."
        )
    days = fitted_days(everything, start, end)
    smoothed = everything.loc[days]
    sigma = require_positive("sigma", sigma) if model is None else np.ravel(model.sigma)[0]
    c1, c2, d1, d2 = smoothed.to_numpy().T
    s1 = population[0] - (everything.iloc[:, 0].shift(-1)[days].to_numpy() - c1) / sigma - c1  # The paper's (39).

    fitted = None
    if model is None:
        if coupling is None:
            raise ValueError("The band rests on V, which these data cannot give. Pass coupling=(V1, V2), or 'fit'.")
        if isinstance(coupling, str) and coupling not in ("fit", "estimate"):
            raise unknown_name("coupling", coupling, ("fit", "estimate"))
        if isinstance(coupling, str):
            coupling = None if coupling == "fit" else two_groups.estimate_coupling(s1, d1, d2)
        state = initial_state(everything, days[0], population) if initial is None else initial
        most_exposed = max(1000, 10 * (population[0] - s1[0] - c1[0]))
        problem = two_group_problem(smoothed, population, sigma, coupling, weights, state, most_exposed, bounds or {})
        fitted = fit(problem, seed=seed)
    chosen: Any = model if fitted is None else fitted.model

    run = simulate(chosen, len(days) - 1, dt=None if fitted is None else fitted.dt)
    band = two_groups.unobserved_bounds(chosen, run, S1=s1, D1=d1, D2=d2)
    estimate = np.asarray(run["cases"][:, 1])
    width = np.asarray(band["cases"])
    limits = {"lower": np.maximum(estimate - width, 0), "upper": np.minimum(estimate + width, population[1])}
    columns = {"estimate": estimate, **limits, "reported": c2, "inside": np.abs(c2 - estimate) <= width}
    table = pd.DataFrame(columns | {"printed": np.asarray(band["printed"])}, days)
    return UnobservedGroup(table, chosen, fitted, smoothed)
