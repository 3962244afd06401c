"""A checked `Problem`, as every engine reads it."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from ..models import Model
from ..optimization.priors import is_prior, log_prior, parents_of
from ..optimization.space import Space
from ..support.errors import keywords_of
from .observation import Params, Reports, TargetReports
from .observation.outline import Outline
from .observation.reports import times_needed_by

if TYPE_CHECKING:
    import diffrax

LOSSES = ("likelihood", "rmse", "relative")


@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    """The model, the priors and the data. Without `dt`, steps are adaptive or events are exact.

    `in_model` says for each element of the parameters whether the model or a target depends on it. `build_operations`
    counts roughly the arithmetic of the loops in those, such as a burn-in or an equilibrium.
    """

    build: Callable[..., Model]
    parameters: Mapping[str, Any]
    space: Space
    outline: Outline
    reports: Sequence[Reports]
    loss_name: str
    dt: float | None
    solver: "diffrax.AbstractSolver | None"
    in_model: np.ndarray
    build_operations: int

    @property
    def groups(self) -> tuple[str | int, ...] | None:
        """The labels of the model's groups, if it has one level of them."""
        return self.outline.groups if isinstance(self.outline.groups, tuple) else None

    @property
    def is_likelihood(self) -> bool:
        return self.loss_name == "likelihood"

    @property
    def is_hierarchical(self) -> bool:
        return any(map(parents_of, self.parameters.values()))

    @property
    def targets(self) -> list[TargetReports]:
        return [reports for reports in self.reports if isinstance(reports, TargetReports)]

    @property
    def needs_run(self) -> bool:
        return len(self.targets) < len(self.reports)

    @property
    def last_day(self) -> float:
        return max(reports.times[-1] for reports in self.reports)

    @property
    def times(self) -> np.ndarray:
        return times_needed_by([each for each in self.reports if not isinstance(each, TargetReports)] or self.reports)

    @property
    def fingerprint(self) -> str:
        """A hash of the data, which is the same on any machine. Stored results keep it, so it must never change."""
        rows = [
            (each.label, each.times[each.present].tolist(), each.values[each.present].tolist()) for each in self.reports
        ]
        return hashlib.sha256(json.dumps([str(self.reports[0].start), sorted(rows)]).encode()).hexdigest()

    def model(self, params: Params) -> Model:
        return built(self.build, params)

    def log_priors(self, params: Params) -> list[Array]:
        """The log-density of each element of each parameter that has a prior."""
        return [log_prior(spec, params[name], params) for name, spec in self.parameters.items() if is_prior(spec)]

    def require_likelihood(self) -> None:
        if not self.is_likelihood:
            raise ValueError(
                f"loss={self.loss_name!r} is not a likelihood. Leave it out, and give the observations noise=."
            )


def built(build: Callable[..., Model], params: Params) -> Model:
    """The model from those parameters that `build` takes."""
    taken, _ = keywords_of(build)
    model = build(**{name: value for name, value in params.items() if taken is None or name in taken})
    if not isinstance(model, Model):
        raise ValueError(f"build must return an epijax model, not {model!r}.")
    return model
