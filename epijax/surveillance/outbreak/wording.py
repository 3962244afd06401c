"""What the command says of a fit."""

from collections.abc import Iterator

import pandas as pd

from ...calibration.fitting.residuals import has_long_runs
from .estimates import Estimates
from .problem import Assumptions, Setup

_WIDEST_KNOTS = 14  # Days. Further apart, they cannot follow a wave.
_USE_TRACK = "This series needs epijax track, which follows many waves. Or fit one wave, with --start and --end."


def first_rt(setup: Setup, is_onset: bool) -> str:
    """The name of the reproduction number at the model's start. It is R0 only if the epidemic starts there too."""
    return "R0" if is_onset else f"Rt on {setup.start:%Y-%m-%d}"


def account(found: Estimates, setup: Setup, assumed: Assumptions, first: str) -> Iterator[str | pd.DataFrame]:
    """The assumptions and the results. `first` is the name of the first reproduction number."""
    timing = [f"{assumed.latency:g} days latent"] * ("e" in assumed.model)
    timing += [f"{assumed.infectious_days:g} days infectious"]
    timing += [f"deaths reported {assumed.death_delay:g} days after that"] * ("fatality" in setup.priors)
    yield (
        f"Assumed: {assumed.model.upper()} in {assumed.population:,.0f} people from {setup.start:%Y-%m-%d}; "
        f"{', '.join(timing)}. Reproduction numbers depend strongly on these durations."
    )
    if first != "R0":
        yield (
            "The fitted counts may not begin with the epidemic, so they do not show its basic reproduction number. "
            "Those infected earlier are taken as susceptible, and are not in the final size."
        )
    yield "Priors:\n" + "\n".join(f"  {first if name == 'R0' else name}: {text}" for name, text in setup.priors.items())
    yield "Estimates, with 95% intervals that are widened to cover any rival explanation:"
    # The picture of Rt shows the drift, and an sd would describe one explanation only.
    shown = found.parameters.loc[~found.parameters.index.str.startswith("drift")]
    yield shown.drop(columns="sd").rename(index={"R0": first})
    yield "What follows from them. Final figures suppose that transmission stays at its last level:"
    yield found.derived.rename(index={"R0": first})


def doubts(fitted: pd.DataFrame, found: Estimates, setup: Setup) -> Iterator[str]:
    """Warnings. `fitted` has the residual of each report."""
    residuals = {str(name): rows["residual"].dropna().to_numpy() for name, rows in fitted.groupby("target")}
    if missed := " and ".join(name for name, each in residuals.items() if has_long_runs(each)):
        remedy = (
            _USE_TRACK if setup.drift else "Leave out --intervention to let transmission drift, or use epijax track."
        )
        yield f"The fit misses the shape of {missed}: its residuals come in long runs. Do not trust it. {remedy}"
    elif setup.drift and setup.drift.every > _WIDEST_KNOTS:
        yield f"Over so long a time, transmission can change only every {setup.drift.every} days. {_USE_TRACK}"
    if found.rival:
        more = found.rival["susceptible"] < found.course["susceptible"].iloc[-1]
        story = (
            "more were infected unseen, and immunity does more"
            if more
            else "fewer were infected, and immunity does less"
        )
        yield (
            f"The counts have a rival explanation, in which far {story} to slow the epidemic. The intervals cover "
            "both, and fit.png shows it dashed. A survey of antibodies could tell them apart."
        )
