"""What several test modules share."""

import contextlib
import json
from pathlib import Path

import jax
import numpy as np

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
