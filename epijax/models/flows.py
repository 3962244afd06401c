"""Flows between compartments, and what follows from their diagram."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any


@dataclasses.dataclass(frozen=True)
class Flow:
    """People moving from `source` to `target`, each at `rate` a day.

    A target of `None` leaves the population. A source of `None` enters it, and `rate` is then people a day.
    A `name` adds the flow's running total to every result; flows that share a name are summed.
    """

    source: str | None
    target: str | None
    rate: Any
    name: str | None = None


@dataclasses.dataclass(frozen=True)
class Infection:
    """People moving from `source` to `target` at the force of infection times their `susceptibility`."""

    source: str
    target: str
    susceptibility: Any = 1.0
    name: str | None = None


def own_rate(flow: Flow | Infection) -> Any:
    """The number that a flow was declared with."""
    return flow.susceptibility if isinstance(flow, Infection) else flow.rate


class Diagram:
    """The roles of a model's compartments, read from its flows.

    Attributes:
        susceptible: those that infections leave.
        infected: those from an infection up to the last infectious one. They span the next-generation matrix.
        past_onset: the infectious and all that they lead to. Whoever starts there counts as a case.
    """

    def __init__(
        self, compartments: Sequence[str], flows: Sequence[Flow | Infection], infectious: Iterable[str]
    ) -> None:
        infections = [flow for flow in flows if isinstance(flow, Infection)]
        susceptible = {flow.source for flow in infections}
        # Waning leads back to the susceptible, where one infection's story ends.
        arrows = {
            (flow.source, flow.target)
            for flow in flows
            if flow.source and flow.target and not {flow.source, flow.target} & susceptible
        }
        infectious = set(infectious)
        after_infection = _reached({flow.target for flow in infections} | infectious, arrows)
        before_infectious = _reached(infectious, {(target, source) for source, target in arrows})
        self.infectious = infectious
        self.susceptible = tuple(name for name in compartments if name in susceptible)
        self.infected = tuple(name for name in compartments if name in after_infection & before_infectious)
        self.past_onset = tuple(name for name in compartments if name in _reached(infectious, arrows))

    def credited(self, flow: Flow | Infection) -> list[str]:
        """The series that a flow adds to: its target, its own total, and "infections" and "cases" where it counts."""
        is_onset = flow.target in self.infectious and flow.source not in self.past_onset
        names = (flow.target, flow.name, isinstance(flow, Infection) and "infections", is_onset and "cases")
        return [name for name in names if name]


def _reached(start: set[str], arrows: set[tuple[str, str]]) -> set[str]:
    reached = set(start)
    while new := {target for source, target in arrows if source in reached} - reached:
        reached |= new
    return reached
