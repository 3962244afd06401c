"""What several test modules share."""

import contextlib
import json
from pathlib import Path

import jax
import numpy as np
from scipy.integrate import solve_ivp

import epijax as ej


def reference(name):
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def build(case):
    return getattr(ej, case["model"])(**case["arguments"])


def central_difference(fn, x, step=1e-5):
    """The Jacobian of fn, with the input's axis last."""
    x = np.asarray(x, dtype=float)
    nudges = np.diag(step * np.maximum(np.abs(x), 1e-2))
    return np.stack([(np.asarray(fn(x + h)) - fn(x - h)) / (2 * h.sum()) for h in nudges], axis=-1)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry each time XLA compiles."""
    seen = []

    def listen(event, *args, **kwargs):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def sir(**changes):
    return ej.SIR(**{"population": 1000, "beta": 0.6, "gamma": 0.2, "initial": {"I": 3}} | changes)


def two_groups(**changes):
    arguments = {"population": [1100, 700], "groups": ["young", "old"], "beta": [[0.5, 0.02], [0.13, 0.3]]}
    return ej.SEIRD(**arguments | {"sigma": 0.3, "gamma": 0.19, "mu": [0.01, 0.07], "initial": {"I": [5, 0]}} | changes)


class Hospital(ej.Model):
    """A user's model: SEIRS with hospital beds and a leaky vaccine."""

    compartments = ("S", "V", "E", "I", "H", "R", "D")
    sigma: ej.Rate = 0.3
    gamma: ej.Rate = 0.17
    admission: ej.Rate = 0.03
    waning: ej.Rate = 0.01
    vaccination: ej.Rate = 0.005
    efficacy: ej.Rate = 0.7

    def flows(self, state):
        return [
            ej.Infection("S", "E"),
            ej.Infection("V", "E", 1 - self.efficacy, name="breakthroughs"),
            ej.Flow("S", "V", self.vaccination),
            ej.Flow("E", "I", self.sigma),
            ej.Flow("I", "R", self.gamma),
            ej.Flow("I", "H", self.admission, name="admissions"),
            ej.Flow("H", "R", 0.08),
            ej.Flow("H", "D", 0.02),
            ej.Flow("R", "S", self.waning),
        ]

    def infectiousness(self):
        return {"I": 1.0, "H": 0.1}


def by_scipy(equations, start, times, jumps=None):
    """The solution as (compartment, time, ...), in pieces between the jumps. A time of a jump shows what follows it."""
    start, times, jumps = np.array(start, dtype=float), np.asarray(times, dtype=float), jumps or {}
    edges = np.unique([0, *(day for day in jumps if day <= times[-1]), times[-1]])
    state, rows = start.reshape(len(start), -1), []
    for begin, end in zip(edges, [*edges[1:], None], strict=True):
        state = jumps[begin](state) if jumps.get(begin) else state
        if end is None:
            break

        def field(t, flat, begin=begin, end=end):
            return np.ravel(equations(np.clip(t, begin + 1e-9, end - 1e-9), flat.reshape(len(start), -1)))

        wanted = [*times[(times >= begin) & (times < end)], end]
        part = solve_ivp(field, (begin, end), state.ravel(), "DOP853", wanted, rtol=1e-12, atol=1e-40, first_step=1e-3)
        rows += list(part.y.T[:-1])
        state = part.y[:, -1].reshape(state.shape)
    return np.moveaxis(np.reshape([*rows, state.ravel()], (times.size, *start.shape)), 1, 0)


def assert_solves(model, equations, times, jumps=None, dt=None):
    run = ej.simulate(model, times, dt=dt)
    expected = by_scipy(equations, list(model.initial_state().values()), run.times, jumps)
    np.testing.assert_allclose([run[name] for name in model.compartments], expected, rtol=1e-6, atol=1e-18)
    return run
