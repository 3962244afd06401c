"""A stochastic problem's hidden Markov process: a run of the model, and the events that wait to be reported."""

from typing import NamedTuple

from jax import Array

from ....simulation.stochastic.generator import Key, RandomStream
from ....simulation.stochastic.process import Process, Run, TimeGrid
from ....simulation.system import System
from .reporting import Backlog, ReportingQueue

_FOR_REPORTING = 4


class HiddenState(NamedTuple):
    run: Run
    backlogs: list[Backlog]


class HiddenProcess:
    def __init__(self, system: System, grid: TimeGrid, queues: list[ReportingQueue], runs: int) -> None:
        self.process = Process(system, grid, runs)
        self._queues = queues

    def start(self) -> HiddenState:
        run = self.process.start()
        series = self.process.series(run, 0) if self._queues else {}
        return HiddenState(run, [queue.empty(series) for queue in self._queues])

    def advanced(self, state: HiddenState, key: Key, output: Array) -> tuple[HiddenState, dict[str, Array]]:
        """The state at the output time of that number, from the one before; and its series, the queues' included."""
        run = self.process.advanced(state.run, key, output)
        series = self.process.series(run, output)
        if not self._queues:
            return HiddenState(run, []), series
        draws = RandomStream(key.child(0, _FOR_REPORTING), output)
        backlogs = []
        for queue, backlog in zip(self._queues, state.backlogs, strict=True):
            backlogs.append(queue.advanced(backlog, series, output, draws))
            series[queue.name] = backlogs[-1].reported
        return HiddenState(run, backlogs), series
