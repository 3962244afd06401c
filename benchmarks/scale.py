"""The Spain sweep at scale: memory and time as it grows, checkpoints, Dask, Ctrl-C and float32."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

from common import heading, require, table, target, timed
from spain_problem import grid, reducers, score

import epijax as ej

BILLION = 13_606  # Values of I0.


def run(seeds, **options):
    return ej.sweep(score, grid(seeds), reduce=reducers, progress=False, **options)


def measure_alone(seeds):
    """Peak memory is a process's, so each size gets its own."""
    cold, _ = timed(lambda: run(seeds))
    warm = timed(lambda: run(seeds))[0]
    # Not getrusage, whose peak includes the parent's.
    kilobytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    print(json.dumps([cold, warm, int(kilobytes) / 1024]))


def growth():
    heading("Streaming")
    rows = []
    for seeds in (100, 1000, 10_000):
        cold, warm, megabytes = json.loads(subprocess.check_output([sys.executable, __file__, str(seeds)]))
        rows.append((f"{73_500 * seeds:,}", cold, warm, 1e9 * warm / (73_500 * seeds), megabytes))
    table(["points", "cold s", "warm s", "ns a point", "peak MB"], rows)
    target("peak MB at 735 million points", rows[-1][-1], most=1000)


def interruption():
    sent = []
    threading.Timer(8, lambda: (sent.append(time.perf_counter()), os.kill(os.getpid(), signal.SIGINT))).start()
    try:
        run(BILLION)
    except KeyboardInterrupt:
        target("seconds from Ctrl-C to the stop", time.perf_counter() - sent[0], most=1)


def pin_to_core(dask_worker):
    """Every thread of the worker, so that it really has one core."""
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {dask_worker.name % os.cpu_count()})


def billion():
    from dask.distributed import Client, LocalCluster

    heading("A billion points")
    interruption()  # It also compiles.
    with tempfile.TemporaryDirectory() as folder:
        results = {"plain": timed(lambda: run(BILLION))}
        results["checkpointed"] = timed(lambda: run(BILLION, checkpoint=Path(folder, "progress")))
        results["plain, again"] = timed(lambda: run(BILLION))
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        client.run(pin_to_core)
        results["Dask, with start-up"] = timed(lambda: run(BILLION, client=client))
        results["Dask, warm"] = timed(lambda: run(BILLION, client=client))
    require(len({str([vars(each) for each in out.values()]) for _, out in results.values()}) == 1, "the answers differ")
    table(
        ["run", "seconds", "million points a second"],
        [(name, s, out.points / s / 1e6) for name, (s, out) in results.items()],
    )
    plain = (results["plain"][0] + results["plain, again"][0]) / 2
    target("checkpointing's cost in %", 100 * (results["checkpointed"][0] / plain - 1), most=5)
    target("two one-core workers' % of the in-process rate", 100 * plain / results["Dask, warm"][0], least=80)


def single_precision():
    heading("Spain's table in float32")
    within = {str(e): ej.Summary("deaths", where=lambda out, e=e: out["error"] < e) for e in (0.3, 0.25, 0.2, 0.15)}
    double, single = (
        ej.sweep(score, grid(), reduce=within | reducers, dtype=dtype) for dtype in ("float64", "float32")
    )
    rows = [
        (
            e,
            double[e].count,
            single[e].count,
            max(abs(getattr(single[e], n) / getattr(double[e], n) - 1) for n in ("min", "max", "mean")),
        )
        for e in within
    ]
    table(["error under", "count, float64", "count, float32", "largest relative change in min, max, mean"], rows)
    print("The same best point:", double["best"].index == single["best"].index)


if __name__ == "__main__":
    if sys.argv[1:]:
        measure_alone(int(sys.argv[1]))
    else:
        single_precision()
        growth()
        billion()
