"""An observed series, as the user describes it."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from .noise import Noise, Poisson
from .reporting import Delay, check_delay
from .settings import check_setting


@dataclasses.dataclass(frozen=True, eq=False)
class Observation:
    """Data on one of a model's series. Where a setting is a string, it names a parameter, which `build` need not take.

    Example:
        `ej.Observation("D", daily_deaths, increments=True, noise=ej.NegativeBinomial("k"), delay=ej.Delay(5))`

    Attributes:
        series: a compartment, "cases", "infections", a named flow or a derived series.
        data: a Series indexed by days, or by dates if the problem has `start`. NaN is missing. A DataFrame has a
            column for each group.
        group: the group's name or number. The default is the sum over all groups.
        increments: whether each value is the change since the row before, in place of a level. The first row covers
            as long as the second does, or goes back to t = 0 if that is no longer than any other row's interval. Put
            a row of NaN before it to say otherwise.
        noise: `Gaussian`, `Poisson` (the default) or `NegativeBinomial`.
        fraction: the share that is reported.
        delay: a `Delay`, or the shares that are reported 0, 1, 2, ... days late.
        weekday: for daily increments, 7 factors from Monday on, or 6 relative to Sunday. They are scaled to mean 1.
        weight: its weight in the loss: a number, or one for each row.
        name: its label in results. The default is `series`.
    """

    series: str
    data: Any
    _: dataclasses.KW_ONLY
    group: str | int | None = None
    increments: bool = False
    noise: Noise = dataclasses.field(default_factory=Poisson)
    fraction: Any = 1.0
    delay: Any = None
    weekday: Any = None
    weight: Any = 1.0
    name: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.data, pd.Series | pd.DataFrame):
            raise ValueError(
                f"data for {self.series!r} must be a pandas Series indexed by days or dates, such as "
                f"pd.Series(values, index=range(1, 15)), not {type(self.data).__name__}."
            )
        if self.data.empty:
            raise ValueError(f"There is no data for {self.series!r}: it is empty.")
        if isinstance(self.data, pd.DataFrame) and self.group is not None:
            raise ValueError(
                f"data for {self.series!r} has a column for each group, so leave out group={self.group!r}."
            )
        if not isinstance(self.noise, Noise):
            raise ValueError(
                f"noise must be ej.Gaussian(sd), ej.Poisson() or ej.NegativeBinomial(k), not {self.noise!r}."
            )
        check_setting("fraction", self.fraction)
        if np.ndim(self.fraction):
            raise ValueError(f"fraction must be one number, not {self.fraction!r}. Give each group an Observation.")
        if any(np.shape(setting) not in ((), (len(self.data),)) for setting in vars(self.noise).values()):
            raise ValueError(f"{self.noise} needs one number, or one for each of the {len(self.data)} rows.")
        check_setting("weekday", 1.0 if self.weekday is None else self.weekday, zero_allowed=True)
        check_delay(self.delay)
        if isinstance(self.weight, str) or np.shape(self.weight) not in ((), (len(self.data),)):
            raise ValueError(
                f"weight must be one number or one for each of the {len(self.data)} rows, not {self.weight!r}."
            )
        check_setting("weight", self.weight, zero_allowed=True)

    def __repr__(self) -> str:
        group = "" if self.group is None else f", group={self.group!r}"
        kind = "increments" if self.increments else "levels"
        size = " × ".join(map(str, self.data.shape))
        return f"Observation({self.series!r}{group}, {size} {kind}, {self.noise})"


def parameters_named_by(observation: Observation) -> list[str]:
    settings = [*vars(observation.noise).values(), observation.fraction, observation.weekday]
    if isinstance(observation.delay, Delay):
        settings += [observation.delay.mean, observation.delay.sd]
    return [setting for setting in settings if isinstance(setting, str)]
