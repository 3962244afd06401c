"""Running chunks on this machine's devices."""

from collections.abc import Generator
from typing import Any

import jax
import numpy as np

from ..support.running import core_count, on_threads
from ..tracing import compiled, default_device, is_accelerator
from .job import Job
from .kernel import run_blocks


class LocalRunner:
    """A job, compiled for each local device and copied to it. Chunks take turns on the devices."""

    def __init__(self, job: Job) -> None:
        self.tiling = job.tiling
        self.devices = jax.local_devices(backend=default_device().platform)[: job.tiling.chunks]
        # Indices and sums are 64-bit whatever the function's own precision.
        with jax.enable_x64(True):
            zero = np.int64(0)
            self.kernels = [compiled(run_blocks, job, zero, zero, device=device) for device in self.devices]
            self.jobs = [jax.device_put(job, device) for device in self.devices]

    def blocks(self, first: int, count: int, turn: int = 0) -> dict[str, Any]:
        turn %= len(self.devices)
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, self.kernels[turn](self.jobs[turn], np.int64(first), np.int64(count)))

    def chunk(self, number: int) -> dict[str, Any]:
        first = number * self.tiling.blocks_per_chunk
        return self.blocks(first, min(self.tiling.blocks_per_chunk, self.tiling.blocks - first), turn=number)

    def chunks(self, numbers: range) -> Generator[dict[str, Any]]:
        # An accelerator gets two threads, so that it works while one of them fetches a result.
        on_cpu = not is_accelerator(self.devices[0])
        return on_threads(self.chunk, numbers, core_count() if on_cpu else 2 * len(self.devices))
