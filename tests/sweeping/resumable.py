"""A sweep that takes a few seconds. As a script it runs with a checkpoint, to be killed."""

import json
import signal
import sys

import numpy as np

import epijax as ej

GRID = {"beta": np.linspace(0.2, 0.9, 700), "share": [0.3, 0.5, 0.7], "gamma": np.linspace(0.1, 0.4, 300)}
REDUCE = {"best": ej.Best("error"), "good": ej.Summary("total", where=lambda outputs: outputs["error"] < 3)}
TARGET = 300.0


def outbreak(beta, share, gamma):
    model = ej.SIR(population=1000, beta=beta, gamma=gamma, initial={"I": 3})
    total = share * ej.simulate(model, [30], dt=0.05)["cases"][0]
    return {"error": (abs(total - TARGET) / 25).round(), "total": total}


def digest(out):
    return {"index": out["best"].index, "failed": out.failed} | vars(out["good"])


if __name__ == "__main__":
    import epijax.sweeping.checkpoint

    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts with Ctrl-C ignored.
    epijax.sweeping.checkpoint._SECONDS_BETWEEN_WRITES = 0.01
    epijax.sweeping.checkpoint._LARGEST_SHARE_OF_TIME = 0.9
    print(json.dumps(digest(ej.sweep(outbreak, GRID, reduce=REDUCE, checkpoint=sys.argv[1], progress=False))))
