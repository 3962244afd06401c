"""Default fits of the PEtab collection's epidemic problems, beside pyPESTO with AMICI and fides.

Each of ours is a fresh process, so its time holds all its compiling. The peer has a process for each core, and is not
charged for building its model. Usage: published_fits.py [seeds] [problem ...]
"""

import importlib.util
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from common import heading, table, target, timed
from petab_problems import PROBLEMS, file_of

import epijax as ej

NEAR = 2.5
PATIENCE = 60  # Seconds, after which the peer is stopped.
PEER_PYTHON = os.environ.get("PYPESTO_PYTHON") or (sys.executable if importlib.util.find_spec("pypesto") else None)


def one_fit(name, seed):
    problem = PROBLEMS[name]()
    seconds, fit = timed(lambda: ej.fit(problem, seed=seed, progress=False))
    exact = float(problem.loss(**fit.params))  # By adaptive steps, so that nothing is gained from the step's error.
    print(json.dumps({"seconds": seconds, "loss": exact, "agreed": fit.agreed, "solves": fit.solves}))


def by_pypesto(name, wanted):
    """The seconds at which each start ended, and its loss."""
    script = Path(__file__).with_name("pypesto_peer.py")
    command = [PEER_PYTHON, script, file_of(name, "*.yaml"), str(wanted), str(PATIENCE)]
    return np.array(json.loads(subprocess.check_output(command).splitlines()[-1])).reshape(-1, 2)


def compare(name, seeds):
    command = [sys.executable, __file__, "--one", name]
    fits = [json.loads(subprocess.check_output([*command, str(seed)])) for seed in range(seeds)]
    losses, seconds = (np.array([fit[key] for fit in fits]) for key in ("loss", "seconds"))
    heading(name)
    rows = [(seed, f"{fit['loss']:.2f}", fit["seconds"], fit["solves"], fit["agreed"]) for seed, fit in enumerate(fits)]
    table(["seed", "loss", "seconds", "solves", "agreed"], rows)
    lowest = losses.min()
    if PEER_PYTHON:
        ends = by_pypesto(name, lowest + NEAR)
        taken = ends[ends[:, 1] <= lowest + NEAR, 0].min(initial=PATIENCE)
        print(f"pyPESTO: a loss of {ends[:, 1].min(initial=np.inf):.2f} from {len(ends)} starts in {taken:.1f} s")
        target(
            "pyPESTO's seconds to the same loss, or until it was stopped, over ours",
            taken / np.median(seconds),
            least=3,
        )
        lowest = ends[:, 1].min(initial=lowest)
    target("the worst seed's loss above the best found", losses.max() - lowest, most=NEAR)
    target("the slowest seed's seconds", seconds.max(), most=20)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--one"]:
        one_fit(sys.argv[2], int(sys.argv[3]))
    else:
        for name in sys.argv[2:] or PROBLEMS:
            compare(name, int(sys.argv[1]) if sys.argv[1:] else 5)
