"""Devices, clusters, checkpoints and stores all give the plain sweep's result."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax import lax
from sweeping import resumable

import epijax as ej
from epijax.sweeping import checkpoint, sinks, store

SMALL = {"a": np.linspace(0, 1, 97), "b": np.linspace(0, 1, 13), "c": np.linspace(0, 1, 11)}
REDUCE = {"best": ej.Best("y", k=3), "all": ej.Summary("pair")}


def cheap(a, b, c, shift=0.3):
    y = b * jnp.sort(jnp.array([a - shift, c]))[0] + lax.fori_loop(0, 3, lambda _, x: jnp.cos(x), a + c)
    return {"y": y, "pair": jnp.array([y, a])}


def run(path=None, fn=cheap, grid=SMALL, **options):
    return ej.sweep(fn, grid, checkpoint=path, block_size=130, **options)


def numbers(out):
    return [np.asarray(leaf).tolist() for result in out.values() for leaf in jax.tree.leaves(vars(result))]


def interrupt(monkeypatch, sink, after, path, **options):
    """Run until Ctrl-C arrives in the middle of a chunk."""
    add, calls = sink.add, iter(range(10**6))

    def adding(*args):
        state = add(*args)
        if next(calls) == after:
            raise KeyboardInterrupt
        return state

    with monkeypatch.context() as patch:
        patch.setattr(sink, "add", adding)
        with pytest.raises(KeyboardInterrupt):
            run(path, **options)
    assert chunks_done(path) == after


def chunks_done(path):
    return checkpoint.Checkpoint(path).header["counts"][0] if Path(path).exists() else 0


def test_an_interrupted_sweep_resumes_to_the_same_result(tmp_path, monkeypatch):
    interrupt(monkeypatch, sinks.ReducedSink, 9, tmp_path / "reduced", reduce=REDUCE)
    assert numbers(run(tmp_path / "reduced", reduce=REDUCE)) == numbers(run(reduce=REDUCE))
    interrupt(monkeypatch, sinks.MemorySink, 9, tmp_path / "whole")
    xr.testing.assert_identical(run(tmp_path / "whole"), run())


@pytest.mark.parametrize("values_per_slab", [10, 700, 10**6])
def test_outputs_stream_to_zarr_and_resume(tmp_path, monkeypatch, values_per_slab):
    monkeypatch.setattr(store, "_VALUES_PER_SLAB", values_per_slab)
    options = {"store": tmp_path / "out.zarr", "grid": SMALL | {"a": SMALL["a"][: 5 if values_per_slab == 10 else 97]}}
    interrupt(monkeypatch, store.ZarrSink, 3, tmp_path / "progress", **options)
    assert not xr.open_zarr(options["store"], consolidated=False).attrs["complete"]
    xr.testing.assert_equal(run(tmp_path / "progress", **options).load(), run(grid=options["grid"]))
    with pytest.raises(ValueError, match="exists already"):
        run(**options)


def test_another_sweeps_checkpoint_is_refused_and_kept(tmp_path):
    path = tmp_path / "progress"
    run(path, reduce=REDUCE)
    before = path.read_bytes()
    others = {
        "data": {"fn": lambda a, b, c: cheap(a, b, c, shift=0.4)},
        "function": {"fn": lambda a, b, c: cheap(c, b, a)},
        "grid": {"grid": SMALL | {"b": SMALL["b"] + 1e-9}},
        "reducers": {"reduce": REDUCE | {"best": ej.Best("y", k=4)}},
    }
    for part, change in others.items():
        with pytest.raises(ValueError, match=f"another sweep.*{part}"):
            run(path, **{"reduce": REDUCE} | change)
    assert path.read_bytes() == before


def test_a_stored_version_1_checkpoint_resumes_under_any_version_of_jax(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint.importlib.metadata, "version", lambda package: "a later one")
    path = shutil.copy(Path(__file__).parent / "version_1.checkpoint", tmp_path)
    assert chunks_done(path) == 9
    with pytest.raises(ValueError, match="function or data"):
        run(path, fn=lambda a, b, c: cheap(a, b, c, shift=0.4), reduce=REDUCE)
    resumed, whole = run(path, reduce=REDUCE), run(reduce=REDUCE)
    assert (resumed["all"].count, list(resumed["best"].index)) == (whole["all"].count, list(whole["best"].index))
    np.testing.assert_allclose(resumed["all"].mean, whole["all"].mean, rtol=1e-12)


@pytest.mark.parametrize("kept", [0, 20, 300, -5])
def test_a_truncated_checkpoint_starts_again(tmp_path, kept):
    path = tmp_path / "progress"
    whole = run(path, reduce=REDUCE)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.warns(UserWarning, match="damaged"):
        assert numbers(run(path, reduce=REDUCE)) == numbers(whole)


def test_a_file_that_is_no_checkpoint_is_left_alone(tmp_path):
    (tmp_path / "thesis").write_text("years of work")
    with pytest.raises(ValueError, match="not an epijax checkpoint"):
        run(tmp_path / "thesis", reduce=REDUCE)
    assert (tmp_path / "thesis").read_text() == "years of work"


def test_a_failed_write_keeps_the_last_checkpoint(tmp_path, monkeypatch):
    path = tmp_path / "progress"
    interrupt(monkeypatch, sinks.ReducedSink, 5, path, reduce=REDUCE)

    def disk_full(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", disk_full)
        with pytest.warns(UserWarning, match="previous one stands"):
            finished = run(path, reduce=REDUCE)
    assert chunks_done(path) == 5
    assert set(os.listdir(tmp_path)) - {".progress.lock"} == {"progress"}
    assert numbers(finished) == numbers(run(path, reduce=REDUCE)) == numbers(run(reduce=REDUCE))


@pytest.fixture(scope="module")
def uninterrupted():
    return resumable.digest(ej.sweep(resumable.outbreak, resumable.GRID, reduce=resumable.REDUCE, progress=False))


def wait_for_chunks(path, count, alive=lambda: True):
    deadline = time.monotonic() + 180
    while chunks_done(path) < count:
        assert alive()
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.slow
def test_kills_at_random_moments_then_three_devices(tmp_path, uninterrupted, monkeypatch):
    path, rng = tmp_path / "progress", np.random.default_rng(0)
    command = [sys.executable, resumable.__file__, path]
    monkeypatch.setenv("EPIJAX_CACHE", "on")
    for stop in (signal.SIGINT, signal.SIGKILL):
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
            wait_for_chunks(path, chunks_done(path) + 2, lambda: process.poll() is None)
            time.sleep(rng.uniform(0, 0.1))
            process.send_signal(stop)
            assert not process.stdout.read()
    devices = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    assert json.loads(subprocess.run(command, capture_output=True, check=True, env=devices).stdout) == uninterrupted


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_dask_with_a_worker_killed_mid_run(tmp_path, uninterrupted):
    from dask.distributed import Client, LocalCluster

    path, killed_at = tmp_path / "progress", []
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    # Workers that default to float32 must still run at the client's precision.
    with LocalCluster(**options, env={"JAX_ENABLE_X64": "0"}) as cluster, Client(cluster) as client:
        victim = next(iter(client.run(os.getpid).values()))

        def kill():
            wait_for_chunks(path, 1)
            killed_at.append(chunks_done(path))
            os.kill(victim, signal.SIGKILL)

        killer = threading.Thread(target=kill)
        killer.start()
        out = ej.sweep(
            resumable.outbreak, resumable.GRID, reduce=resumable.REDUCE, client=client, checkpoint=path, progress=False
        )
        killer.join()
    assert killed_at[0] < chunks_done(path)
    assert resumable.digest(out) == uninterrupted


def test_a_checkpoint_does_not_go_on_in_another_store(tmp_path):
    run(tmp_path / "progress", store=tmp_path / "first.zarr")
    run(fn=lambda a, b, c: cheap(a, b, c, shift=0.4), store=tmp_path / "second.zarr")
    with pytest.raises(ValueError, match="another store"):
        run(tmp_path / "progress", store=tmp_path / "second.zarr")
