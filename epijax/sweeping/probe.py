"""A sample of a job's results, which tells whether a checkpoint is its own when fingerprints cannot."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ..tracing import Captured
from ..tracing.jaxprs import walk
from .devices import LocalRunner
from .job import Job

# Stored probes were sampled so: these two must never change.
_BLOCKS = 8
_VALUES_PER_ARRAY = 256

# How far the same function's results may differ between machines and versions, by the bytes in a float. A loop that
# runs until it is accurate enough, as the adaptive solver does, repeats itself only to that accuracy.
_TOLERANCE = {8: 1e-9, 4: 1e-4}
_ITERATED_TOLERANCE = {8: 1e-5, 4: 1e-3}
# Rounding can settle a near tie the other way, move a point over a bin's edge, or move a peak by a day.
_MOST_FLIPS = 2
_LARGEST_SHARE_FLIPPED = 1e-3


class ResultProbe:
    """The kernel's results on a few blocks, spread over the grid."""

    def __init__(self, job: Job) -> None:
        runner = LocalRunner(job)
        numbers = np.unique(np.linspace(0, job.tiling.blocks - 1, _BLOCKS).astype(int))
        blocks = [runner.blocks(int(number), 1) for number in numbers]
        typical = jax.tree.map_with_path(lambda path, *arrays: _typical_size(job, path, arrays), *blocks)
        roles = jax.tree.map_with_path(lambda path, array: np.full(_sample(array).size, _role(path)), blocks[0])
        self.values = np.concatenate([_sample(array) for array in jax.tree.leaves(blocks)])
        self.typical = np.concatenate(jax.tree.leaves(typical) * len(blocks))
        self.roles = np.concatenate(jax.tree.leaves(roles) * len(blocks))
        tolerances = _ITERATED_TOLERANCE if "while" in _primitives_of(job) else _TOLERANCE
        self.tolerance = tolerances[min(output.dtype.itemsize for output in job.outputs.values())]

    def agrees_with(self, stored: np.ndarray) -> bool:
        if stored.shape != self.values.shape:
            return False
        same = (stored == self.values) | (np.isnan(stored) & np.isnan(self.values))
        with np.errstate(invalid="ignore"):
            gaps = np.abs(stored - self.values)
        # A difference of nearly equal numbers is only as exact as its usual size allows.
        close = np.isfinite(gaps) & (gaps <= self.tolerance * np.maximum(np.abs(stored), self.typical))
        is_measure = self.roles == "measure"
        # The squares of an output that hardly varies are all rounding. Its mean and range are compared.
        differs = ~(same | (close & is_measure) | (self.roles == "squares"))
        if self.tolerance == _TOLERANCE[8]:
            return not differs.any()
        is_ordinal = is_measure & (stored == np.round(stored)) & (np.minimum(stored, self.values) > 0)
        could_flip = (self.roles == "index") | ((gaps == 1) & (is_ordinal | (self.roles == "counts")))
        allowed_flips = max(_MOST_FLIPS, _LARGEST_SHARE_FLIPPED * stored.size)
        return bool(could_flip[differs].all() and differs.sum() <= allowed_flips)


def calls_out(job: Job) -> bool:
    """Whether the job runs code that its fingerprints do not cover."""
    return any("callback" in name or name in ("ffi_call", "custom_call") for name in _primitives_of(job))


def _primitives_of(job: Job) -> Iterator[str]:
    filters = [reducer.where for reducer in (job.reducers or {}).values() if isinstance(reducer.where, Captured)]
    for captured in (job.fn, *filters):
        for equation in captured.program.jaxpr.eqns:
            yield from (inner.primitive.name for inner in walk(equation))


def _sample(array: np.ndarray) -> np.ndarray:
    return array.flat[:_VALUES_PER_ARRAY].astype(float)


def _role(path: tuple[Any, ...]) -> str:
    """What an array of the kernel's results is: a measure, or the named part of the tally or of a reducer's state."""
    keys = [entry.key for entry in path]
    if len(keys) == 1:
        return keys[0]
    is_special = keys[0] == "reduced" and keys[2] in ("index", "count", "counts", "squares")
    return keys[2] if is_special else "measure"


def _typical_size(job: Job, path: tuple[Any, ...], arrays: tuple[np.ndarray, ...]) -> np.ndarray:
    """For each sampled element of an array, its median size over the probed points."""
    if path[0].key == "outputs":
        sizes = np.concatenate([array[: job.tiling.lanes * job.tiling.width] for array in arrays])
    else:
        sizes = np.stack(arrays)
    sizes = np.where(np.isfinite(sizes), np.abs(sizes), 0)
    return _sample(np.broadcast_to(np.median(sizes, axis=0), arrays[0].shape))
