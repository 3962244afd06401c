"""Models of thousands of states, beside loops in C and an earlier release: runs, sweeps, gradients and their waits.

Each measurement has a process of its own, so that its first call is cold and its memory can be read. The loops take
turns with it there. Set EPIJAX_RELEASE to a checkout of the release to compare with.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import warnings

import jax
import large_models
import numpy as np
from common import data_file, heading, race, require, table, target

import epijax as ej

SHORT_SWEEP = 256
LONG_SWEEP = 2048  # It repays the compiling of another layout.
TURNS = 3
CENTURY = 36_500

warnings.filterwarnings("ignore", "The rate of the flow")  # The gradient of the roll-out by hand is only timed.


def calls_of(case):
    """Each task as a call of epijax, with the inputs that the loops get beside it."""
    value = case.value
    run = jax.jit(case.deaths)
    gradient = jax.jit(jax.grad(case.deaths))
    adaptive = jax.jit(lambda value: case.deaths(value, dt=None))
    century = jax.jit(jax.grad(lambda value: case.deaths(value, np.arange(0, CENTURY + 1, 365))))

    def sweep_of(points):
        values = value * np.geomspace(0.9, 1.1, points)  # Round ones can put a switch exactly on a step.
        grid = {"value": values}
        return lambda: ej.sweep(lambda value: {"D": case.deaths(value)}, grid, progress=False)["D"].data, values

    return {
        "run": (lambda: run(value), value),
        "run, all series, no jit": (lambda: case.deaths(value), value),
        "sweep": sweep_of(SHORT_SWEEP),
        "sweep, long": sweep_of(LONG_SWEEP),
        "gradient": (lambda: gradient(value), value),
        "adaptive run": (lambda: adaptive(value), value),
        "century": (lambda: century(value), value),
    }


def measure(task, model):
    case = getattr(large_models, model)()
    calls = calls_of(case)
    ours, inputs = calls[task]
    loops = case.loops()
    rounds = {"sweep": 2, "sweep, long": 1, "century": 1, "adaptive run": 3}.get(task, 9)
    beside = {"run": calls["run"][0]} if task == "gradient" else {}
    results = race({"ours": ours, "loops": lambda: loops(inputs)} | beside, rounds)
    cold, warm, found = results["ours"]
    expected = results["loops"][2]
    if task.startswith(("run", "sweep")):
        require(np.allclose(found, expected, rtol=1e-9), "the runs differ")
    elif task == "adaptive run" and np.isfinite(found):
        require(np.allclose(found, expected, rtol=5e-3), "the runs differ")
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    figures = {"cold": cold, "warm": warm, "MB": megabytes}
    figures |= {name: results[name][1] for name in ("loops", *beside)}
    print(json.dumps(figures | {"failed": not np.isfinite(found).all()}))


def measured(*arguments, release=None):
    settings = {"PYTHONPATH": release} if release else {}
    command = [sys.executable, __file__, json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def compare(model, most_for_a_run):
    heading(f"{model}: {large_models.DAYS} days at dt={large_models.DT}; sweeps of {SHORT_SWEEP} and {LONG_SWEEP}")
    tasks = ["run", "run, all series, no jit", "sweep", "sweep, long", "gradient", "adaptive run"]
    ours = {task: measured(task, model) for task in tasks}
    require(not any(row["failed"] for row in ours.values()), "a solve failed")
    rows = [(task, row["cold"], 1e3 * row["warm"], 1e3 * row["loops"], slowness(row)) for task, row in ours.items()]
    table(["task", "first call s", "warm ms", "loops ms", "over the loops"], rows)
    target("a run over the loops'", slowness(ours["run"]), most=most_for_a_run)
    target("the same with all series and no jit", slowness(ours[tasks[1]]), most=most_for_a_run)
    target("a sweep over the loops'", slowness(ours["sweep"]), most=2)
    target("a long sweep over the loops'", slowness(ours["sweep, long"]), most=2)
    target("a gradient, in runs", ours["gradient"]["warm"] / ours["gradient"]["run"], most=6)
    century = measured("century", model)
    require(not century["failed"], "the century's solve failed")
    target("MB of the whole process, for a gradient through 100 years", century["MB"], most=1000)

    if release := os.environ.get("EPIJAX_RELEASE"):
        beside_the_release(model, release)


def beside_the_release(model, release):
    rows = {}
    for task in ("run", "gradient", "adaptive run"):
        turns = [(measured(task, model, release=release), measured(task, model)) for _ in range(TURNS)]
        ratios = [np.median([theirs[key] / ours[key] for theirs, ours in turns]) for key in ("cold", "warm")]
        rows[task] = (task, *ratios, any(theirs["failed"] for theirs, _ in turns))
    table([f"the release over ours, median of {TURNS} turns", "first call", "warm", "it failed"], rows.values())
    target("a first gradient over the release's", 1 / rows["gradient"][1], most=0.25)
    target("the release's adaptive run over ours", rows["adaptive run"][2], least=5)


def slowness(row):
    return row["warm"] / row["loops"]


def declared():
    heading("The roll-out model with strata and ej.Rollout, beside the one by hand")
    cases = {"declared": large_models.rollout(is_declared=True), "by hand": large_models.rollout()}
    calls = {name: calls_of(case) for name, case in cases.items()}
    for task in ("run", "adaptive run", "gradient"):
        new, old = race({name: own[task][0] for name, own in calls.items()}, rounds=15).values()
        require(task == "gradient" or np.isclose(new[2], old[2], rtol=5e-3), "the runs differ")
        target(f"{task}: declared over by hand", new[1] / old[1], most=1)


def main():
    data_file("uk_prem_2021_all.csv")
    if not shutil.which("cc"):
        sys.exit(print("Skipped: this needs a C compiler with OpenMP."))
    compare("rollout", most_for_a_run=5)
    compare("regions", most_for_a_run=3)
    declared()


if __name__ == "__main__":
    measure(*json.loads(sys.argv[1])) if sys.argv[1:] else main()
