"""Whether a problem's parts belong together."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..analysis.long_run import sharing_limits
from ..models import Model
from ..optimization.names import Names
from ..simulation.system import System
from ..simulation.trajectory import require_series
from ..support.errors import keywords_of
from ..support.messages import near_matches
from ..support.types import PyTree
from ..support.warning import warn
from ..tracing import dependent_outputs, trace
from ..tracing.dependence import operation_count
from ..tracing.jaxprs import has_loop
from ..tracing.versions import pruned
from .observation import Binomial, Observation, Params, Reports, Target
from .observation.observation import parameters_named_by, series_named_by
from .observation.outline import Outline
from .observation.target import as_observation, parameters_taken_by, value_of
from .specification import built


class TracedBuild(NamedTuple):
    """What a trace of `build` and of the targets shows.

    Attributes:
        in_model: for each element of the parameters, whether the model or a target's function depends on it.
        operations: roughly the arithmetic of their loops.
        results: the shapes of what each target's function returns.
    """

    outline: Outline
    in_model: np.ndarray
    operations: int
    results: list[PyTree]


def check_build(
    build: Callable[..., Model], names: Names, given: Sequence[Observation | Target], parents: Sequence[str]
) -> TracedBuild:
    """Refuse parameters that are missing or idle, and series that the model lacks. Priors depend on `parents`."""
    observations = [each for each in given if isinstance(each, Observation)]
    targets = [each for each in given if isinstance(each, Target)]
    shapes = {name: jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for name, shape in names.stated.shapes}
    named = [name for observation in observations for name in parameters_named_by(observation)]
    named += [name for target in targets for name in parameters_named_by(as_observation(target))]
    needed = [*keywords_of(build)[1], *named, *(name for each in targets for name in parameters_taken_by(each)[1])]
    for name in needed:
        if name not in shapes:
            near = near_matches(name, shapes.keys() - set(needed))
            remedy = f"Is {near[0]!r} a misspelling of it?" if near else f"Add it to parameters: {', '.join(shapes)}."
            raise ValueError(f"Nothing supplies the parameter {name!r}. {remedy}")
    outlines = []

    def leaves(params: Params) -> tuple[list[Array], list[PyTree]]:
        model = built(build, params)
        dynamics = System(model).dynamics
        outlines.append(Outline.of(model, dynamics))
        for observation in observations:
            for name in series_named_by(observation):
                require_series(name, tuple(outlines[0].shapes), dynamics.diagram.why_uncountable)
        with sharing_limits():
            return jax.tree.leaves(model), [value_of(target, model, params) for target in targets]

    jaxpr, (_, results) = trace(leaves, shapes)
    is_used = {name: any(dependent_outputs(jaxpr, [other == name for other in sorted(shapes)])) for name in shapes}
    for name in shapes:
        if name not in (*named, *parents) and not is_used[name]:
            raise ValueError(
                f"Nothing uses the parameter {name!r}. Use it in build, name it in an observation, or remove it."
            )
    in_model = names.mask(is_used.get)
    operations = operation_count([each for each in pruned(jaxpr).eqns if has_loop(each)])
    return TracedBuild(outlines[0], in_model, operations, results)


def check_reports(every: Sequence[Reports], names: Names, outline: Outline) -> None:
    shapes = dict(names.stated.shapes)
    labels = [reports.label for reports in every]
    if repeated := {label for label in labels if labels.count(label) > 1}:
        raise ValueError(f"Two observations or targets are both labelled {repeated.pop()!r}. Give one a name=.")
    for reports in every:
        for name in reports.parameters_by_group:
            if shapes[name] not in ((), reports.groups.elements):
                raise ValueError(
                    f"The parameter {name!r} has shape {shapes[name]}, but for {reports.label!r} it must be one "
                    "number, or have an element for each of the model's groups, or each band, if the data are by those."
                )
        warn(_mix_up(reports, outline))


def _mix_up(reports: Reports, outline: Outline) -> str | None:
    """The two usual mix-ups of counts: new events given as a total, and a level taken for new events."""
    observation = reports.observation
    falls = np.diff(reports.values[reports.present]) < 0
    if not observation.noise.is_count or isinstance(observation.noise, Binomial):
        return None
    if observation.series in outline.totals and not observation.increments and falls.sum() > 2 + falls.size / 4:
        return f"{reports.label!r} is a running total, but its data often fall. Is increments=True missing?"
    if observation.series in outline.infected and observation.increments:
        return (
            f"People leave {observation.series!r}, so its increments are not counts of new arrivals. "
            f"For those, observe a running total: {', '.join(sorted(outline.totals))}."
        )
    return None
