"""Checkpoints: how far a sweep has got, in a NumPy .npz file with no pickle.

Its first member is a JSON header with the format's version, the sweep's fingerprints, its tiling and its counts.
The others are the sink's arrays, which the header names.
"""

import dataclasses
import importlib.metadata
import json
import time
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..support.files import PathLike, atomic_path
from .grid import Tiling
from .job import Job
from .reducers.base import NO_INDEX

FORMAT_VERSION = 1
_HEADER = "epijax_checkpoint"
_NAME_OFFSET = 30  # Where a zip file names its first member.
_SECONDS_BETWEEN_WRITES = 1.0
_LARGEST_SHARE_OF_TIME = 0.02


@dataclasses.dataclass(frozen=True)
class Progress:
    """The first `chunks` chunks, merged."""

    chunks: int = 0
    failed: int = 0
    first_failed: int = NO_INDEX
    state: dict[str, Any] | None = None


class Checkpoint:
    """A checkpoint file, read if it exists."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.header, self.arrays = self._read()
        self.next_write = 0.0

    def tiling_for(self, shape: tuple[int, ...]) -> Tiling | None:
        """The stored tiling, if it suits a grid. A resumed sweep keeps it, as the count of chunks is in its terms."""
        if self.header is None:
            return None
        stored_shape, shared, lanes, blocks_per_chunk = self.header["tiling"]
        return Tiling(shape, tuple(shared), lanes, blocks_per_chunk) if tuple(stored_shape) == shape else None

    def resume(self, job: Job, destination: str, probe: Callable[[], np.ndarray]) -> Progress:
        """The stored progress, if it is this job's. `probe` gives the results of a few blocks."""
        fingerprints = job.fingerprints() | {"destination": destination}
        versions = [importlib.metadata.version(package) for package in ("epijax", "jax", "diffrax")]
        self.identity = {"fingerprints": fingerprints, "versions": versions, "tiling": dataclasses.astuple(job.tiling)}
        if self.header is None:
            self.probe = probe()
            self._write(Progress())  # A path that cannot be written should fail now, not in an hour.
            return Progress()
        different = [part for part, value in fingerprints.items() if value != self.header["fingerprints"][part]]
        self.probe = self.arrays["probe"]
        # Results also tell apart what fingerprints cannot: host callbacks, and anything traced by other versions.
        if not different or (self.header["versions"] != versions and set(different) <= {"function", "data"}):
            now = probe()
            same = now.shape == self.probe.shape and np.allclose(now, self.probe, rtol=1e-9, atol=0, equal_nan=True)
            different = [] if same else ["function or data"]
        if different:
            raise ValueError(
                f"checkpoint {self.path} is from another sweep: it differs in {' and '.join(different)}. "
                "Choose another path, or delete it to start again."
            )
        state = jax.tree.map(lambda member: self.arrays[member], self.header["state"])
        chunks, failed, first_failed = self.header["counts"]
        return Progress(chunks, failed, first_failed, state)

    def save(self, progress: Progress, now: bool = False) -> None:
        """Write if it is time to. A failed write leaves the last checkpoint as it was, and the sweep goes on."""
        if not now and time.monotonic() < self.next_write:
            return
        started = time.monotonic()
        try:
            self._write(progress)
        except OSError as error:
            warnings.warn(f"Could not write checkpoint {self.path}; the previous one stands: {error}", stacklevel=2)
        finished = time.monotonic()
        self.next_write = finished + max(_SECONDS_BETWEEN_WRITES, (finished - started) / _LARGEST_SHARE_OF_TIME)

    def _write(self, progress: Progress) -> None:
        leaves, structure = jax.tree.flatten(progress.state)
        members = {f"state_{number}": leaf for number, leaf in enumerate(leaves)}
        counts = [progress.chunks, progress.failed, progress.first_failed]
        header = {"version": FORMAT_VERSION, **self.identity, "counts": counts, "state": structure.unflatten(members)}
        with atomic_path(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, allow_pickle=False, **{_HEADER: json.dumps(header), "probe": self.probe}, **members)

    def _read(self) -> tuple[Any, dict[str, np.ndarray]]:
        if not self.path.exists():
            return None, {}
        if self.path.is_dir():
            raise ValueError(f"checkpoint {self.path} is a folder. Give the path of a file.")
        with self.path.open("rb") as file:
            opening = file.read(_NAME_OFFSET + len(_HEADER))
            if not (b"PK\x03\x04".startswith(opening[:4]) and _HEADER.encode().startswith(opening[_NAME_OFFSET:])):
                raise ValueError(f"checkpoint {self.path} exists and is not an epijax checkpoint. Choose another path.")
            try:
                file.seek(0)
                arrays = dict(np.load(file, allow_pickle=False))
                header = json.loads(str(arrays[_HEADER]))
            except (zipfile.BadZipFile, EOFError, KeyError, OSError, ValueError):
                warnings.warn(f"checkpoint {self.path} is damaged, so the sweep starts again.", stacklevel=4)
                return None, {}
        if header["version"] > FORMAT_VERSION:
            raise ValueError(f"checkpoint {self.path} has format {header['version']}. Upgrade epijax to read it.")
        return header, arrays
