"""Timing and reporting, shared by the benchmarks."""

import ctypes
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax

import epijax as ej

os.environ.setdefault("EPIJAX_CACHE", "off")  # Or a first call would be timed without its compiling.


def heading(title):
    device = jax.local_devices()[0]
    print(f"\n## {title}")
    print(
        f"{device.device_kind} x{jax.local_device_count()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__}, epijax {ej.__version__}\n"
    )


def data_file(name):
    if "EPIJAX_DATA" not in os.environ:
        print(f"Skipped: this needs {name}. Set EPIJAX_DATA to its folder (see docs/contributing.md).")
        sys.exit(0)
    return Path(os.environ["EPIJAX_DATA"]) / name


def compiled_loops(source, arrays, macros=None):
    """A file of C in loops/, as a library whose global arrays are filled."""
    flags = ["-O3", "-march=native", "-fopenmp", "-shared", "-fPIC"]
    flags += [f"-D{name}={value}" for name, value in (macros or {}).items()]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(__file__).with_name("loops") / source
        subprocess.run(["cc", *flags, file, "-o", f"{folder}/loops.so", "-lm"], check=True)
        library = ctypes.CDLL(f"{folder}/loops.so")
    for name, array in arrays.items():
        (ctypes.c_double * array.size).in_dll(library, name)[:] = array.ravel()
    return library


def timed(fn):
    started = time.perf_counter()
    result = jax.block_until_ready(fn())
    return time.perf_counter() - started, result


def race(contenders, rounds=5):
    """For each contender: its first call's seconds, the median of later ones, and its result.

    The warm rounds are interleaved, so that a slow spell of the machine hits all alike.
    """
    first = {name: timed(fn) for name, fn in contenders.items()}
    warm = [{name: timed(fn)[0] for name, fn in contenders.items()} for _ in range(rounds)]
    return {
        name: (cold, statistics.median(row[name] for row in warm), result) for name, (cold, result) in first.items()
    }


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    print()


def target(claim, value, least=None, most=None):
    met = (least is None or value >= least) and (most is None or value <= most)
    bound = " and ".join([f"at least {least}"] * (least is not None) + [f"at most {most}"] * (most is not None))
    print(f"{'met   ' if met else 'MISSED'} {claim}: {value:.6g} (target: {bound})")


def require(agrees, what):
    if not agrees:
        raise SystemExit(f"The comparison is void: {what}.")
