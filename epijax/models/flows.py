"""What a model declares: flows between its compartments."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from .types import Rate


@dataclasses.dataclass(frozen=True)
class Flow:
    """People moving from `source` to `target`, each at `rate` a day.

    A target of `None` leaves the population. A source of `None` enters it, and `rate` is then people a day.
    A matrix for `rate` crosses groups: `rate[i, j]` takes people from `source` in group i to `target` in group j.
    A `name` adds the flow's running total to every result; flows that share a name are summed.
    `noise` makes the rate itself random in `simulate_stochastic`: a step of dt days multiplies it by a gamma variable
    of mean 1 and variance noise² / dt, drawn anew for each group. `simulate` uses the mean.
    With `stages`, a flow ends the stay, and so leaves from the last stage. With `any_stage` it leaves from each, as a
    death from other causes does. That is the default for an auxiliary's flow to outside, if another ends the stay.
    """

    source: str | None
    target: str | None
    rate: Rate
    name: str | None = None
    noise: Rate = dataclasses.field(default=None, kw_only=True)
    any_stage: bool | None = dataclasses.field(default=None, kw_only=True)


@dataclasses.dataclass(frozen=True)
class Infection:
    """People moving from `source` to `target` at the force of infection times their `susceptibility`.

    Example:
        `ej.Infection("S", "J", by="J", beta=0.6)` is a second strain, and `ej.Infection("S", "I", by="V")` a bite.

    Attributes:
        name: adds its running total to every result.
        by: the compartment that infects, or several with their weights. The default is the model's `infectiousness()`.
        beta: this route's transmission. The default is the model's. A number acts within each group or place.
        mixing: this route's denominator, named or listed as the model's is. The default is the model's.
        noise: gamma noise in its rate, as for a `Flow`.
    """

    source: str
    target: str
    susceptibility: Rate = 1.0
    name: str | None = None
    by: str | Mapping[str, Any] | None = None
    beta: Rate = None
    mixing: str | tuple[str, ...] | None = None
    noise: Rate = dataclasses.field(default=None, kw_only=True)


@dataclasses.dataclass(frozen=True)
class Rollout:
    """So many people a day, moved from `source` to `target`: in each group in turn, until a share of it has been moved.

    Nobody is moved at a rate above 1 a day. What a group cannot take goes to the next, and what none can take is
    counted in the series "unused doses".

    Example:
        `ej.Rollout("S", "V", doses=self.doses, priority=["old", "young"], coverage=0.8)`, or between strata
        `ej.Rollout("none", "one", among=("S", "E", "R"), doses=self.doses)`

    Attributes:
        source: a compartment, or a member of a stratum.
        target: another of the same kind.
        doses: the people a day, over all groups. For a supply that changes, give a field that holds a schedule.
        priority: the groups in their order. A list within it is served together, and a group left out gets none.
            The default is everyone together.
        coverage: the share of each group's population at which it stops. The default is never to stop.
        among: between strata, the compartments whose people are moved. The default is all the living.
        name: that of its running total. The doses that are left over are in "unused " and this name.
    """

    source: Any
    target: Any
    doses: Rate
    priority: Any = None
    coverage: Rate = None
    among: Any = dataclasses.field(default=None, kw_only=True)
    name: str = dataclasses.field(default="doses", kw_only=True)


@dataclasses.dataclass(frozen=True)
class Dosing(Flow):
    """A flow of the `Rollout` of that number. Its `rate` is only a placeholder, as it depends on the run so far."""

    rollout: int = dataclasses.field(default=0, kw_only=True)


class Background(Flow):
    """A birth, a move or a death from other causes. It happens alike at every stage of a stay."""


class Move(Protocol):
    """Anything that takes people from one place to another: a flow, a pulse or a roll-out."""

    @property
    def source(self) -> str | None: ...

    @property
    def target(self) -> str | None: ...


class Transition(NamedTuple):
    """A flow between two stages: the unit of a model's equations.

    Attributes:
        rate: for one person in the source, or people a day if there is none. A matrix crosses groups.
        counted: the running totals that its arrivals add to.
        number: the place of its flow among the model's. None for a step from one stage to the next.
    """

    source: str | None
    target: str | None
    rate: Rate
    counted: tuple[str, ...]
    number: int | None

    @property
    def is_tally(self) -> bool:
        """Whether it moves nobody, and only adds an amount to a running total."""
        return self.source is None and self.number is None

    @property
    def credited(self) -> tuple[str, ...]:
        return self.counted if self.target is None else (self.target, *self.counted)


def ends_stay(flow: Flow | Infection) -> bool:
    """Whether it leaves only from its source's last stage."""
    return not isinstance(flow, Infection | Background) and flow.source != flow.target and not flow.any_stage


def numbers_of(flow: Flow | Infection) -> list[Any]:
    """The numbers that a flow was declared with."""
    noise = [] if flow.noise is None else [flow.noise]
    if isinstance(flow, Flow):
        return [flow.rate, *noise]
    weights = flow.by.values() if isinstance(flow.by, Mapping) else ()
    return [flow.susceptibility, *weights, *([] if flow.beta is None else [flow.beta]), *noise]


def arrow(flow: Move) -> str:
    """A flow or a pulse, as a message names it."""
    return f"from {flow.source or 'outside'} to {flow.target or 'outside'}"
