"""The maximum likelihood or posterior mode by a multistart, at a fixed step that does not shape the answer.

It goes in waves, until the starts agree or its budget is spent. Every other wave starts from copies of the best points
with some parameters drawn afresh, which frees those that are stranded where they have no effect.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....optimization.consistency import CONTRADICTION, contradicts
from ....optimization.landscape import Landscape
from ....optimization.multistart import Descents, agreeing, promising
from ....optimization.search import STILL_FALLING, NoFiniteStart, Search, SearchResult, no_finite_start
from ....simulation.status import Status, message_of
from ....support.defaults import Default
from ....support.warning import warn
from ...estimates import Estimate
from .levenberg_marquardt import LevenbergMarquardt
from .programs import LocalSolver, Programs
from .residuals import cut_delays, residual_warnings
from .screening import Screened, design, screen
from .solves import ADAPTIVE
from .standard_errors import standard_errors_at
from .steps import FASTER_RATES, NoStepAgrees, first_step, holding_step, sound_step

RIVAL_DROP = 7.0  # A mode a thousand times less likely than the best cannot matter to a posterior.
_SAME_LOSS = 0.05  # This and the next are in log-likelihood.
HOPELESS = 20.0
_PROBES = 4
_FEWEST_SAMPLES = 32
_SAMPLES_PER_PARAMETER = 24  # If solves are costly.
_FEWEST_STARTS = 4
_SCOUTS_PER_START = 4
_SOLVES_PER_COLUMN = 400  # A wave is a tenth of the budget, and a descent takes some 40 iterations.
_LOG_ITERATIONS = 20
_SCOUTING_ITERATIONS = 25
_MOST_ITERATIONS = 200
_SOLVES_PER_GRADIENT = 6
_MOST_WAVES = 12
_REDRAWN = 0.3  # The share of the parameters.
_NEIGHBOUR = 0.03  # In the coordinates u.


class Found(NamedTuple):
    """A search's result, and the local solver at its step. `doubt` says why a better fit may exist."""

    result: SearchResult
    dt: float
    solver: LocalSolver
    doubt: str | None


def find_mode(programs: Programs, search: Search) -> Estimate:
    return estimate_of(programs, search, LikelihoodSearch(programs, search).run())


def estimate_of(programs: Programs, search: Search, found: Found) -> Estimate:
    warn_of_misfit(programs, found)
    result = found.result
    objective = programs.objective
    space = objective.space
    covariance, notes = standard_errors_at(objective, found.solver, result.u, result.value)
    rivals = space.values(
        result.ends.points[objective.log_likelihood_drop(result.ends.values, result.value) < RIVAL_DROP]
    )
    outcome = (result.value, result.converged, result.agreed, len(result.ends.values))
    is_small = search.init is None and isinstance(search.starts, Default) and objective.is_costly(found.dt)
    solves = programs.solves.count + search.monitor.evaluations
    return Estimate(space.values(result.u), *outcome, covariance, notes, rivals, found.dt, solves, is_small)


def warn_of_misfit(programs: Programs, found: Found) -> None:
    """The model is not blamed for what may be the search's fault."""
    objective = programs.objective
    best = objective.space.values(found.result.u)
    params = objective.space.names.unpack(best)
    misfits = residual_warnings(objective, objective.by_set(programs.solves(best[None], found.dt).means[0]), params)
    if doubt := found.result.failure or found.doubt:
        misfits = [doubt + " The residuals are poor there, so do not rely on the intervals." * bool(misfits)]
    for message in (*cut_delays(objective, params), *misfits):
        warn(message)


class LikelihoodSearch:
    def __init__(self, programs: Programs, search: Search) -> None:
        self.programs = programs
        self.search = search
        self.objective = objective = programs.objective
        self.space = objective.space
        self.solves = programs.solves
        self.monitor = search.monitor
        self._spent_before = self.solves.spent
        _ = self.solves.adaptive  # It compiles during the search.
        probes = design(objective, _PROBES, search.seed) if search.init is None else search.init[:_PROBES]
        self.dt = first_step(self.solves, probes)
        self._first_loss = np.inf

    def run(self, further: Callable[[LocalSolver, Descents], Descents] | None = None) -> Found:
        """`further` may add to the ends, and says which is the best by putting it first."""
        with self.monitor.stage(0, "descents"):
            ends = self._global() if self.search.init is None else self._local()
        return self._finished(ends, further)

    def _local(self) -> Descents:
        assert self.search.init is not None
        starts = self.space.coordinates(self.search.init)
        ends = self._descended(self.space.off_bounds(starts), self.dt).ranked()
        if not np.isfinite(ends.values[0]):
            raise self._no_start(self.search.init)
        return ends

    def _global(self) -> Descents:
        ends = self._wave(design(self.objective, self._samples, self.search.seed), None)
        has_gained = True
        for wave in range(1, _MOST_WAVES):
            agreed = self._agreed(ends)
            is_settled = agreed >= max(3, 2 * len(ends.values) / 3) or (wave > 2 and agreed >= 3 and not has_gained)
            if is_settled or self._spent > 1 or not isinstance(self.search.starts, Default):
                break
            rng = np.random.default_rng([self.search.seed, wave])
            x = design(self.objective, self._samples, int(rng.integers(2**31)))
            if is_from_best := wave % 2 == 0:
                best = self.space.values(ends.points[rng.integers(min(3, len(ends.values)), size=len(x))])
                x = np.where(rng.random(x.shape) < max(_REDRAWN, 1 / x.shape[1]), x, best)[: 4 * self._scouts]
            new = self._wave(x, ends.values[0])
            has_gained = bool(self._drop(ends.values[0], new.values[0]) > _SAME_LOSS)
            # A copy of the best that returns to it says nothing of other optima.
            if has_gained or not is_from_best:
                ends = ends.joined(new).ranked()
        return ends

    def _wave(self, x: np.ndarray, rival: float | None) -> Descents:
        screened = screen(self.programs, x, self.dt)
        self.monitor.note(screened.x, screened.values)
        self.monitor.advance(0, 0)
        if not np.isfinite(screened.log_values).any():
            if rival is None:
                raise self._no_start(x)
            return Descents(self.space.coordinates(x[:1]), np.full(1, np.inf), np.zeros(1, bool))
        self._first_loss = min(self._first_loss, screened.values.min())
        starts = self._starts(screened, rival)
        ends = self._descended(starts, self.dt, rival).ranked()
        if rival is None and not np.isfinite(ends.values[0]):
            raise self._no_start(x)
        return ends

    def _starts(self, screened: Screened, rival: float | None) -> np.ndarray:
        """Most scouts fit the logarithms first. The rest do not, lest all be led to the one basin."""
        u = self.space.coordinates(screened.x)
        count = (
            self.search.starts if not isinstance(self.search.starts, Default) else min(self.search.starts, self._scouts)
        )
        solver = self.programs.local_solver(self.dt)
        if isinstance(solver, Landscape) or self.search.optimizer is not None:
            return self.space.off_bounds(u[promising(screened.log_values, count)])
        scouts = max(count, self._scouts)
        direct = promising(screened.values, scouts // 4) if scouts >= 4 else np.zeros(0, int)
        others = np.where(np.isin(np.arange(len(u)), direct), np.inf, screened.log_values)
        is_noise = self.objective.in_noise & ~self.objective.in_model & ~self.objective.in_reports
        by_logarithms = dataclasses.replace(solver, is_logarithmic=True, tolerance=0.1)
        points = np.vstack(
            [
                by_logarithms.descend(
                    u[promising(others, scouts - direct.size)],
                    min(_LOG_ITERATIONS, self.search.max_steps),
                    ~is_noise,
                    self.monitor,
                ).points,
                u[direct],
            ]
        )
        if np.any(is_noise & ~self.programs.loss.is_profiled):
            points = dataclasses.replace(solver, tolerance=0.1).descend(points, 2 * _LOG_ITERATIONS, is_noise).points
        if len(points) <= count:
            return points
        scouted = self._descended(points, self.dt, rival, _SCOUTING_ITERATIONS).ranked()
        # The best, and then those that have found something else.
        is_repeat = (np.arange(len(points)) >= 3 * count // 4) & (
            self._drop(scouted.values, np.roll(scouted.values, 1)) < _SAME_LOSS
        )
        return scouted.points[
            np.argsort(
                is_repeat
                | ~(self._drop(scouted.values, scouted.values[0]) < HOPELESS)
                & (np.arange(len(points)) >= 3 * count // 4),
                kind="stable",
            )[:count]
        ]

    def _descended(
        self,
        starts: np.ndarray,
        dt: float,
        rival: float | None = None,
        iterations: int = _MOST_ITERATIONS,
        tolerance: float = 1e-3,
    ) -> Descents:
        solver = self.programs.local_solver(dt)
        if isinstance(solver, Landscape) or self.search.optimizer is not None:
            dt = holding_step(self.solves, dt, self.space.values(starts)) or dt
            before = self.monitor.evaluations
            ends = self.programs.landscape(dt).descend(
                starts, self.search.max_steps, monitor=self.monitor, optimizer=self.search.optimizer
            )
            self.solves.spent += (self.monitor.evaluations - before) * _SOLVES_PER_GRADIENT * self.solves.cost(dt)
            return ends
        best = np.inf if rival is None else float(self.programs.loss.in_log_likelihood(np.asarray(rival)))
        solver = dataclasses.replace(solver, rival=best, deadline=self._spent_before + 1, tolerance=tolerance)
        return solver.descend(starts, min(iterations, self.search.max_steps), monitor=self.monitor)

    def _finished(self, ends: Descents, further: Callable[[LocalSolver, Descents], Descents] | None) -> Found:
        """Descend again from the leading ends, with finer steps for as long as their error or their failure matters."""
        dt = self.dt
        failure = None
        for attempt in itertools.count():
            best = self.space.values(ends.points[:1])
            holding = holding_step(self.solves, dt, np.vstack([best, self._neighbours(ends.points[0])])) if dt else dt
            if holding is None:
                failure = (
                    f"The search did not converge: its fixed step fails near {self.space.names.plain(best[0])}, where "
                    f"there may be a better fit, and a finer one would take too long. {FASTER_RATES}"
                )
                holding = float(self.solves.holding(best, dt)[1][0])
            elif self._is_contradicted(ends.points[0], holding):  # No step would mend a hidden jump.
                failure = CONTRADICTION
            if failure:
                dt = holding
                break
            finer = self._sound_step(holding, best)
            if attempt and finer == dt:
                break
            ends = self._refined(ends, finer, is_new_step=finer != dt)
            dt = finer
        solver = self.programs.local_solver(dt)
        if further:
            ends = further(solver, ends)
        result = SearchResult(ends, self._agreed(ends), failure)
        if not failure and (self.search.optimizer is not None or not ends.stopped[0]):
            result = self._polished(ends, dt)
        is_alone = self.search.init is None and result.agreed < 2
        doubt = (
            f"Only 1 of the search's {len(ends.values)} starts reached the best loss, so a better fit may exist. "
            "Raise starts= and samples=, narrow the bounds, or compare with another seed."
        )
        return Found(result, dt, solver, doubt if is_alone else None)

    def _refined(self, ends: Descents, dt: float, is_new_step: bool) -> Descents:
        """The best end, taken to the last digits. A new step moves the losses of its rivals too."""
        rows = np.flatnonzero(self._drop(ends.values, ends.values[0]) < HOPELESS) if is_new_step else np.zeros(1, int)
        if not is_new_step and self.search.optimizer is not None:
            return ends
        # Those that came to the same point are followed only once.
        is_same = np.abs(ends.points[rows] - ends.points[0]).max(axis=1) < _NEIGHBOUR
        followed = np.append(0, rows[~is_same])
        again = self._descended(ends.points[followed], dt, tolerance=1e-4 if self.objective.is_costly(dt) else 1e-10)
        refined = Descents(*(part.copy() for part in ends))
        for whole, part in zip(refined, again, strict=True):
            whole[followed] = part
            whole[rows[is_same]] = part[0]
        return refined.ranked()

    def _polished(self, ends: Descents, dt: float) -> SearchResult:
        """By L-BFGS, which copes with kinks and with a curvature that the Jacobian does not show."""
        if not dt or (
            self.objective.is_costly(dt)
            and isinstance(self.programs.local_solver(dt), LevenbergMarquardt)
            and self.search.optimizer is None
        ):
            return SearchResult(
                ends, self._agreed(ends), None if ends.stopped[self._agreeing(ends)].any() else STILL_FALLING
            )
        ends.points[0] = self.space.off_bounds(ends.points[0], 1e-6)
        fall = max(self._first_loss - ends.values[0], 0) if np.isfinite(self._first_loss) else 1e3
        return self.search.polish(self.programs.landscape(dt), ends, fall, self._resolution(ends.values[0]))

    def _sound_step(self, dt: float, best: np.ndarray) -> float:
        """Finite differences need no fixed step, so adaptive ones serve where a fixed one would cost too much."""
        if not dt:
            return dt
        is_optional = self.objective.is_costly(dt) and not self.programs.of_posterior and self.search.optimizer is None
        try:
            finer = sound_step(self.solves, dt, best)
        except NoStepAgrees:
            if is_optional:
                return ADAPTIVE
            raise
        return ADAPTIVE if is_optional and finer < min(dt, self.solves.usual) / 8 else finer

    def _is_contradicted(self, u: np.ndarray, dt: float) -> bool:
        if self.objective.is_costly(dt) or not dt:
            return False
        solver = self.programs.local_solver(dt)
        options = {"difference": 1e-7} if isinstance(solver, LevenbergMarquardt) else {}
        return contradicts(lambda points: solver.evaluate(points, **options)[1:], u, self.search.seed)

    def _neighbours(self, u: np.ndarray) -> np.ndarray:
        axes = _NEIGHBOUR * np.eye(u.size)[self.objective.in_model]
        return self.space.values(np.vstack([u - axes, u + axes]))

    def _no_start(self, x: np.ndarray) -> NoFiniteStart:
        error = no_finite_start(self.space, self.space.coordinates(x), self.search)
        if (status := Status(int(self.solves(x[:1], ADAPTIVE).status[0]))) == Status.OK:
            return error
        advice = (
            message_of(status)
            .replace("pass solver=", "give the problem solver=")
            .replace("; otherwise raise max_steps", "")
        )
        return NoFiniteStart(f"{error} There, with adaptive steps: {advice}")

    def _agreeing(self, ends: Descents) -> np.ndarray:
        return agreeing(ends.values, ends.values[0], self._resolution(ends.values[0]))

    def _agreed(self, ends: Descents) -> int:
        return int(self._agreeing(ends).sum())

    def _resolution(self, lowest: float) -> float:
        """The least difference in the loss that matters."""
        if self.objective.is_likelihood:
            return _SAME_LOSS
        return lowest * _SAME_LOSS / np.count_nonzero(self.objective.weights) + 1e-9 * np.abs(
            self.objective.observed
        ).max() ** (self.objective.loss_name == "rmse")

    def _drop(self, values: np.ndarray, lowest: np.ndarray | float) -> np.ndarray:
        loss = self.programs.loss
        with np.errstate(invalid="ignore"):
            return loss.in_log_likelihood(values) - loss.in_log_likelihood(np.asarray(lowest))

    @property
    def _spent(self) -> float:
        return self.solves.spent - self._spent_before

    @property
    def _samples(self) -> int:
        if not isinstance(self.search.samples, Default) or not self.objective.is_costly(self.dt):
            return self.search.samples
        affordable = min(
            self.objective.affordable_solves(self.dt) // 8, _SAMPLES_PER_PARAMETER * self.objective.in_model.sum()
        )
        return int(np.clip(affordable, _FEWEST_SAMPLES, self.search.samples))

    @property
    def _scouts(self) -> int:
        affordable = (
            self.objective.affordable_solves(self.dt) / _SOLVES_PER_COLUMN / (self.objective.in_model.sum() + 8)
        )
        return int(np.clip(affordable, _FEWEST_STARTS, _SCOUTS_PER_START * self.search.starts))
