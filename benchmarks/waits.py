"""What a user waits for with an empty cache, imports and figures included, beside an earlier release.

Set EPIJAX_RELEASE to a checkout of the release. The two take turns, each in a fresh process.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import data_file, heading, table, target

ROUNDS = 3
POSTERIOR = """
import sys, numpyro.distributions as dist, epijax as ej
in_bed = ej.read_counts(sys.argv[1], "in_bed").set_axis(range(1, 15))
priors = {"beta": dist.TruncatedNormal(2, 1, low=0), "gamma": dist.TruncatedNormal(0.4, 0.5, low=0)}
ej.infer(ej.Problem(
    lambda beta, gamma: ej.SIR(population=763, beta=beta, gamma=gamma, initial={"I": 1}),
    priors | {"k": dist.Exponential(5)},
    [ej.Observation("I", in_bed, noise=ej.NegativeBinomial("k"))],
))
"""


def seconds(arguments, settings, runs=1):
    """Of the last of several runs that share a cache."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05"}
        for _ in range(runs):
            started = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments],
                env=os.environ | cache | settings,
                cwd=folder,
                check=True,
                capture_output=True,
            )
        return time.perf_counter() - started


def main():
    commands = {
        "import epijax": ["-c", "import epijax"],
        "epijax demo": ["-m", "epijax", "demo"],
        "epijax reproduce spain": [
            "-m",
            "epijax",
            "reproduce",
            "spain",
            "--data",
            data_file("isciii_2020-04-04.csv").resolve(),
        ],
        "a first posterior": ["-c", POSTERIOR, data_file("influenza_england_1978_school.csv").resolve()],
    }
    heading(f"Waits: the median of {ROUNDS} processes")
    release = os.environ.get("EPIJAX_RELEASE")
    versions = [{}, {"PYTHONPATH": str(Path(release).resolve())}] if release else [{}]
    rows = []
    for name, arguments in commands.items():
        medians = np.median([[seconds(arguments, version) for version in versions] for _ in range(ROUNDS)], axis=0)
        rows.append((name, seconds(arguments, {}, runs=2), *medians.tolist()))
    table(["command", "with a full cache, s", "with an empty one, s", "the release, s"][: len(rows[0])], rows)
    for name, _, ours, theirs in rows[1:] if release else []:
        target(f"{name}, over the release's", ours / theirs, most=0.5)


if __name__ == "__main__":
    main()
