"""Saying what was assumed of a compartment's role, where the model gives reason to doubt it."""

import numpy as np

from ..support.warning import warn
from ..tracing import is_traced
from .diagram import Diagram, avoiding, reached
from .flows import arrow
from .model import Model, dead_of, is_overridden, living_of, risk_classes_of


def warn_of_doubtful_dead(model: Model, diagram: Diagram) -> None:
    """D also stands for "diagnosed" and "diseased"."""
    dead = dead_of(model)
    if is_overridden(model, "dead"):
        for name in set(dead) - {*model.compartments, *Model.dead}:
            warn(f"dead lists {name!r}, which is no compartment of {type(model).__name__}. Check its spelling.")
        return
    moves = (*diagram.links, *(model._pulses or ()))
    if back := [move for move in moves if move.source in dead and move.target in living_of(model)]:
        warn(
            f"{back[0].source!r} is taken to be the dead, but the flow {arrow(back[0])} leads back among the living. "
            "The dead are left out of mixing='alive', background_mortality, movement and surveys. If they are alive, "
            f"give your model's class dead = (). Otherwise list all who are dead there, as dead = {dead}."
        )


def warn_of_lasting_kinds(model: Model, diagram: Diagram) -> None:
    """The susceptible who start apart from the rest may be the vaccinated, or may be a risk group."""
    first = model.compartments[0]
    if risk_classes_of(model) is None and (others := _possible_risk_classes(model, diagram)):
        ignored = getattr(type(model), "risk_classes", None)
        warn(
            ignored and f"risk_classes = {ignored!r} names no compartment, so it is ignored.",
            f"initial puts susceptibles in {', '.join(others)}. They are taken to be the vaccinated or the recovered, "
            f"so this analysis puts everyone in {first}. If they are a lasting kind of people, add this line to "
            f"{type(model).__name__}: risk_classes = {(first, *others)}. "
            "To confirm what was taken, add risk_classes = ().",
        )
    listed = model.initial.get(first)
    if not model._strata or listed is None or is_traced((listed, model.population)):
        return
    is_elsewhere = np.any((np.asarray(listed) > 0) & (np.asarray(model.population) == 0))
    if is_elsewhere and not model._pulses and not any(link.crosses for link in diagram.links):
        warn(
            "initial puts susceptibles in a stratum that population leaves empty, and this analysis goes by "
            "population. If they are a lasting kind, such as a risk group, give population with that level. If they "
            "are the vaccinated, take ej.rt(model, run)[0], or leave them out of initial for R0."
        )


def _possible_risk_classes(model: Model, diagram: Diagram) -> list[str]:
    """The other susceptible compartments that start with people, but for those that can only be the recovered."""
    first = model.compartments[0]
    entries = {str(link.target) for link in diagram.links if link.by and link.source == first}

    def holds_the_recovered(name: str) -> bool:
        follows_infection = name in reached(entries, avoiding(diagram.arrows, {first}))
        return follows_infection and first not in reached(entries, avoiding(diagram.arrows, {name}))

    def has_people(name: str) -> bool:
        return name in model.initial and (
            is_traced(model.initial[name]) or bool(np.any(np.asarray(model.initial[name])))
        )

    others = [name for name in diagram.susceptible if name not in (first, *diagram.auxiliary, *diagram.infected)]
    return [name for name in others if has_people(name) and not holds_the_recovered(name)]
