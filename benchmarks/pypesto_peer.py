"""A multistart by pyPESTO, AMICI and fides, for published_fits.py. Usage: pypesto_peer.py PROBLEM.yaml LOSS SECONDS

It stops at that loss or after so long, and prints when each start ended and its loss. It needs no epijax.
"""

import json
import logging
import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import petab.v1 as petab
import pypesto.optimize
import pypesto.petab


def descend(seed):
    np.random.seed(seed)
    optimizer = pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)
    result = pypesto.optimize.minimize(problem, optimizer, n_starts=1, progress_bar=False)
    return float(np.nan_to_num(result.optimize_result.fval[0], nan=np.inf))


if __name__ == "__main__":
    wanted, patience = map(float, sys.argv[2:])
    specification = petab.Problem.from_yaml(sys.argv[1])
    if "nu" in specification.parameter_df.index:  # It is a share.
        specification.parameter_df.loc["nu", "upperBound"] = 1
    name = Path(sys.argv[1]).parent.name
    built = Path(tempfile.gettempdir(), "amici_models", name)
    problem = pypesto.petab.PetabImporter(specification, output_folder=str(built), model_name=name).create_problem()
    ends = []
    with multiprocessing.get_context("fork").Pool(os.cpu_count()) as pool:
        started = time.perf_counter()
        losses = pool.imap_unordered(descend, range(10_000))
        while not ends or ends[-1][1] > wanted:
            try:
                loss = losses.next(max(patience - (time.perf_counter() - started), 0))
            except multiprocessing.TimeoutError:
                break
            ends.append((time.perf_counter() - started, loss))
    print("\n" + json.dumps(ends))
