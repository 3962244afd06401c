"""What each part of the tuning earns, and the warm speeds beside those of an earlier release.

Each variant runs in its own process. It takes turns, call by call, with one that has all of the tuning, so that a slow
spell of the machine hits both. Set EPIJAX_RELEASE to a checkout of the release to compare with. Name variants after the
script to run only those.
"""

import json
import os
import subprocess
import sys
from statistics import median
from unittest import mock

ROUNDS = 7
# For each part, what to replace so that it does nothing.
WITHOUT = {
    "lanes": {"tracing.lanes.switch": mock.Mock(is_on=lambda: False)},
    "fused loops": {"tracing.compilation.with_fused_loops": lambda fn: lambda *args: fn(*args)},
    "stored values": {"tracing.lanes.stored": lambda tree: tree, "sweeping.kernel.stored": lambda tree: tree},
    "small loops": {"tracing.small_loops.marked_call": lambda loop, *args: loop(*args)},
    "forward derivatives": {"tracing.variants._FEW_INPUTS": 0},
}


def workloads():
    import final_size
    import first_calls
    import fitting
    import jax
    import numpy as np
    import spain_problem as spain
    import sweep_groups

    import epijax as ej

    def called(fn):
        jitted, point = jax.jit(fn), np.array(first_calls.POINT)
        return lambda: jitted(point)

    return {
        "Spain": lambda: ej.sweep(spain.score, spain.grid(), reduce=spain.reducers, progress=False)["best"].to_pandas(),
        "16 groups": sweep_groups.with_epijax(0.5),
        "final sizes": lambda: ej.sweep(final_size.remaining, final_size.grid, progress=False).attrs,
        "fit": lambda: fitting.with_epijax(0),
        "fixed run": called(first_calls.with_epijax(0.5)),
        "fixed gradient": called(jax.grad(first_calls.with_epijax(0.5))),
        "adaptive run": called(first_calls.with_epijax(None)),
        "adaptive gradient": called(jax.grad(first_calls.with_epijax(None))),
    }


def serve(part):
    """Time each workload that standard input names, as the least of a few calls."""
    from common import timed

    for name, idle in WITHOUT.get(part, {}).items():
        mock.patch(f"epijax.{name}", idle).start()
    runs = workloads()
    for run in runs.values():
        timed(run)
    print(json.dumps(list(runs)), flush=True)
    for line in sys.stdin:
        seconds = []
        while sum(seconds) < 0.1:
            seconds.append(timed(runs[line.strip()])[0])
        print(min(seconds), flush=True)


class Variant:
    def __init__(self, name, settings):
        command = [sys.executable, __file__, "--serve", name]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(command, env=os.environ | settings, text=True, **pipes)
        self.workloads = json.loads(self.process.stdout.readline())

    def warm(self, workload):
        print(workload, file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline())


def main(chosen):
    from common import data_file, heading, table, target

    data_file("isciii_2020-04-04.csv")
    variants = {"off": {"EPIJAX_TUNING": "off"}} | {part: {} for part in WITHOUT}
    if release := os.environ.get("EPIJAX_RELEASE"):
        variants["release"] = {"PYTHONPATH": release}

    heading(f"The tuning: warm times over those with all of it, the median of {ROUNDS} turns")
    ours = Variant("all", {})
    ratios = {}
    for name in chosen or variants:
        other = Variant(name, variants[name])
        ratios[name] = [median(other.warm(each) / ours.warm(each) for _ in range(ROUNDS)) for each in ours.workloads]
        other.process.communicate()
    seconds = [median(ours.warm(each) for _ in range(ROUNDS)) for each in ours.workloads]
    ours.process.communicate()
    table(["variant", *ours.workloads], [("all, s", *seconds), *((name, *row) for name, row in ratios.items())])
    if "release" in ratios:
        target("worst warm time over the release's", 1 / min(ratios["release"]), most=1.1)


if __name__ == "__main__":
    serve(sys.argv[2]) if sys.argv[1:2] == ["--serve"] else main(sys.argv[1:])
