"""Moving people at an instant."""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

import equinox as eqx

from ..support.inputs import copied
from .arrays import Condition, as_period, as_times, describe, enforce, non_negative
from .flows import arrow
from .types import Rate


class Pulse(eqx.Module):
    """People moving from `source` to `target` at each of `times`. A result at such a time shows the state after it.

    A source of `None` brings people in, and a target of `None` takes them out. With neither, the pulse acts on every
    living compartment. Pulses at one time act in the order in which they are listed.

    Example:
        `ej.Pulse("S", "R", times=[30, 60], fraction=0.2)`, or `ej.Pulse("S", "I", times=day, count=1)`

    Attributes:
        times: the days. They can be differentiated, like the size.
        fraction: the share of the source that moves. It may differ by group, or be a schedule. A matrix crosses
            groups: `fraction[i, j]` of group i goes to group j.
        count: the people that move in each group, in place of a fraction. If there are fewer, the solve fails.
        period: repeats each of `times` after so many days, for ever.
        name: adds its running total to every result.
    """

    source: str | None = eqx.field(default=None, static=True)
    target: str | None = eqx.field(default=None, static=True)
    _: dataclasses.KW_ONLY
    times: Any
    fraction: Rate = None
    count: Rate = None
    period: float | None = eqx.field(default=None, static=True)
    name: str | None = eqx.field(default=None, static=True)

    def __post_init__(self) -> None:
        self.times = as_times("Pulse times", self.times)
        self.period = as_period("Pulse period", self.period)
        setattr(self, self.kind, copied(self.label, self.size))  # Only a model's groups can say how to read it.

    def __check_init__(self) -> None:
        if (self.fraction is None) == (self.count is None):
            raise ValueError(f"The pulse {arrow(self)} needs either fraction= or count=.")
        if self.source is None and (self.target is None) != (self.count is None):
            wanted = (
                "fraction=, as it acts on every compartment" if self.target is None else "count=, as it has no source"
            )
            raise ValueError(f"The pulse {arrow(self)} needs {wanted}.")
        if isinstance(self.fraction, numbers.Real):
            enforce([Condition(f"{self.label} must lie between 0 and 1", (self.fraction,), lambda x: 0 <= x <= 1)])
        enforce(self.conditions())

    def conditions(self) -> Iterator[Condition]:
        yield non_negative("Pulse times", self.times)

    @property
    def kind(self) -> str:
        """The field that holds its size."""
        return "count" if self.fraction is None else "fraction"

    @property
    def size(self) -> Rate:
        return getattr(self, self.kind)

    @property
    def label(self) -> str:
        return f"The {self.kind} of the pulse {arrow(self)}"

    def __repr__(self) -> str:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        given = (f"{name}={describe(value)}" for name, value in fields.items() if value is not None)
        return f"Pulse({', '.join(given)})"
