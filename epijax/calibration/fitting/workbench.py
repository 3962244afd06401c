"""What the searches and samplers of one call share, so that nothing is traced twice."""

from ...optimization.descent import Landscape
from ..problems.objective import Objective
from .step import StepCheck


class Workbench:
    """A problem's loss at each step, and the check of those steps.

    It must not outlive the call that made it, since the user may then edit what `build` reads.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.check = StepCheck(objective)
        self._landscapes: dict[tuple[float, bool], Landscape] = {}

    def landscape(self, dt: float, uncentred: bool = False) -> Landscape:
        if (dt, uncentred) not in self._landscapes:
            stepped = self.objective.with_step(dt)
            loss = stepped.uncentred_loss if uncentred else stepped.loss
            self._landscapes[dt, uncentred] = Landscape.of(loss, stepped.space)
        return self._landscapes[dt, uncentred]
