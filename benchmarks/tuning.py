"""What each part of the tuning earns, and the warm speeds beside those of an earlier release.

Each variant runs in fresh processes, which take turns. Set EPIJAX_RELEASE to a checkout of the release to compare with.
Name variants after the script to run only those.
"""

import json
import os
import subprocess
import sys
from unittest import mock

ROUNDS = 3
# For each part, what to replace so that it does nothing.
WITHOUT = {
    "lanes": {"tracing.lanes.switch": mock.Mock(is_on=lambda: False)},
    "fused loops": {"tracing.compilation.with_fused_loops": lambda fn: lambda *args: fn(*args)},
    "stored values": {"tracing.lanes.stored": lambda tree: tree, "sweeping.kernel.stored": lambda tree: tree},
    "small loops": {"tracing.small_loops.marked_call": lambda loop, *args: loop(*args)},
    "streamlining": {"simulation.adaptive.streamlined": lambda fn, *args: fn(*args)},
    "forward derivatives": {"simulation.adaptive.is_tuning_on": lambda: False},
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
        "its gradient": called(jax.grad(first_calls.with_epijax(0.5))),
        "adaptive run": called(first_calls.with_epijax(None)),
        "its gradient ": called(jax.grad(first_calls.with_epijax(None))),
    }


def measure(part):
    """The seconds of each workload's first call, and the least of its later ones."""
    from common import timed

    for name, idle in WITHOUT.get(part, {}).items():
        mock.patch(f"epijax.{name}", idle).start()
    seconds = {}
    for name, run in workloads().items():
        cold, warm = timed(run)[0], [timed(run)[0]]
        while sum(warm) < 0.5:
            warm.append(timed(run)[0])
        seconds[name] = cold, min(warm)
    print(json.dumps(seconds))


def main(chosen):
    import numpy as np
    from common import data_file, heading, table, target

    data_file("isciii_2020-04-04.csv")
    variants = {"all": {}, "off": {"EPIJAX_TUNING": "off"}} | {part: {} for part in WITHOUT}
    if release := os.environ.get("EPIJAX_RELEASE"):
        variants["release"] = {"PYTHONPATH": release}
    variants = {name: settings for name, settings in variants.items() if not chosen or name in ("all", *chosen)}

    def run(name):
        command = [sys.executable, __file__, "--measure", name]
        return json.loads(subprocess.check_output(command, env=os.environ | variants[name]))

    heading(f"The tuning: the least of {ROUNDS} processes")
    rounds = [{name: run(name) for name in variants} for _ in range(ROUNDS)]
    least = {name: np.min([list(each[name].values()) for each in rounds], axis=0) for name in variants}
    names, ours = list(rounds[0]["all"]), least.pop("all")
    for column, kind in ((1, "warm"), (0, "cold")):
        ratios = [(f"{name} / all", *(times / ours)[:, column].round(2).tolist()) for name, times in least.items()]
        table([kind, *names], [("all, s", *ours[:, column].tolist()), *ratios])
    if "release" in least:
        target("worst warm time over the release's", (ours / least["release"])[:, 1].max(), most=1.1)


if __name__ == "__main__":
    measure(sys.argv[2]) if sys.argv[1:2] == ["--measure"] else main(sys.argv[1:])
