"""What test_disk_cache.py runs in other processes. Usage: cached_process.py RATE"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

import epijax as ej

RATE = float(sys.argv[1])
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **about: compiled.append(about.get("fun_name")) if event.endswith("compile_duration") else None
)


class Decay(ej.Model):
    compartments = ("S", "I", "R")

    def flows(self, state):
        return [ej.Infection("S", "I"), ej.Flow("I", "R", RATE)]


def left(days):
    return ej.simulate(Decay(population=9, beta=0, initial={"I": days}), [2], dt=0.125)["I"][0]


def solved(size):
    return jnp.linalg.solve(jnp.array([[size, 1.0, 0], [0, RATE, 0], [0, 0, 1]]), jnp.ones(3))[0]


settings = dict(jax.config.values)
results = [left(1.0), *(ej.sweep(fn, {name: [2.0]})["value"].item() for fn, name in ((left, "days"), (solved, "size")))]
assert all(jax.config.values[name] == value for name, value in settings.items())
ours = [name for name in compiled if "<lambda>" in name or "_run" in name]
print(json.dumps({"results": np.array(results).tolist(), "compiled": len(ours)}))
