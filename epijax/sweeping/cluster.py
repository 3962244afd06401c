"""Running chunks on a Dask cluster. Scheduling, and rerunning a lost worker's tasks, are Dask's."""

import contextlib
import functools
import pickle
import sys
import threading
from collections.abc import Generator
from typing import Any

import jax

from ..support.running import in_order
from .devices import LocalRunner
from .job import Job, Request

_MOST_CHUNKS_PER_TASK = 64
_loading = threading.Lock()


def cluster_platform(client: Any) -> str:
    """The kind of device that the workers have, which need not be the client's."""
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise ValueError(f"client must be a dask.distributed.Client, not {client!r}.")
    return client.submit(_platform, pure=False).result()


def cluster_chunks(client: Any, request: Request, job: Job, numbers: range) -> Generator[dict[str, Any]]:
    # A task, not scattered data, so that Dask can make it again if its holder dies.
    payload = client.submit(bytes, _pickled(request, job), pure=False)
    threads = max(1, sum(client.nthreads().values()))
    size = max(1, min(_MOST_CHUNKS_PER_TASK, len(numbers) // (8 * threads)))
    tasks = (numbers[start : start + size] for start in range(0, len(numbers), size))
    results = in_order(lambda task: client.submit(_run_task, payload, task, pure=False), tasks, max(32, 4 * threads))
    with contextlib.closing(results):
        for chunks in results:
            yield from chunks


def _pickled(request: Request, job: Job) -> bytes:
    import cloudpickle

    # By value, so that workers see the function's globals as they are now, and need not import its module.
    module = sys.modules.get(getattr(request.fn, "__module__", None) or "")
    is_users = module is not None and "site-packages" not in (getattr(module, "__file__", None) or "")
    by_value = is_users and module and not module.__name__.startswith("epijax.")
    with contextlib.ExitStack() as cleanup:
        if module and by_value and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            cleanup.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps((cloudpickle.dumps(request), job.tiling, job.fingerprints()))
        except (TypeError, pickle.PicklingError) as error:
            raise ValueError(
                f"fn cannot be sent to the workers ({error}). Let it capture only plain data, and "
                "build its model inside it."
            ) from error


def _platform() -> str:
    return jax.default_backend()


def _run_task(payload: bytes, numbers: range) -> list[dict[str, Any]]:
    with _loading:
        runner = _load(payload)
    return [runner.chunk(number) for number in numbers]


@functools.lru_cache(maxsize=2)
def _load(payload: bytes) -> LocalRunner:
    request, tiling, fingerprints = pickle.loads(payload)
    with jax.enable_x64(True):  # Or captured JAX arrays would be cut to 32 bits as they load.
        request = pickle.loads(request)
    job = request.job(tiling=tiling)
    if different := [part for part, value in job.fingerprints().items() if value != fingerprints[part]]:
        raise ValueError(
            f"A worker traced the sweep and got another {' and '.join(different)} than the client. Give workers the "
            "client's versions of epijax, JAX and your own modules, and keep unseeded randomness out of fn."
        )
    return LocalRunner(job)
