import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import sir, two_groups

import epijax as ej
from epijax.calibration.inference.target import Frame, Target
from epijax.calibration.problems.problem import objective_of
from epijax.optimization.descent import Landscape, _Method, descend_batch
from epijax.support.running import in_background, on_threads
from epijax.sweeping.grid import Grid
from epijax.sweeping.job import Request
from epijax.sweeping.kernel import run_blocks

LAYERS = [
    "cli",
    "studies",
    "plotting",
    "surveillance",
    "decisions",
    "calibration",
    "optimization",
    "sweeping",
    "theory",
    "analysis",
    "simulation",
    "models",
    "data",
    "tracing",
    "support",
]


def test_imports_run_one_way():
    root = Path(ej.__file__).parent
    for path in root.glob("*/**/*.py"):
        package = path.relative_to(root).parts[:-1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level > len(package) and node.module:
                assert node.module.split(".")[0] not in LAYERS[: LAYERS.index(package[0])], path
            if isinstance(node, ast.Import) and package[0] != "studies":
                assert "epijax" not in [alias.name for alias in node.names], path


@pytest.mark.slow
@pytest.mark.parametrize(("setting", "dtype"), [({}, "float64"), ({"JAX_ENABLE_X64": "0"}, "float32")])
def test_import_is_light_and_respects_the_users_precision(setting, dtype):
    code = (
        "import sys, epijax as ej;"
        "print({'matplotlib', 'numpyro', 'arviz', 'dask', 'xarray', 'optax', 'diffrax'} & set(sys.modules));"
        "print(ej.SIR(population=9, beta=1, gamma=1, initial={'I': 1}).beta.dtype)"
    )
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"} | setting
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).split() == ["set()", dtype]


def kernels():
    def swept(sigma):
        model = two_groups(sigma=sigma)
        return {
            "peak": ej.simulate(model, 30, dt=0.5)["I"].max(),
            "left": ej.final_size(model)["S"],
            "r0": ej.r0(model),
        }

    yield (lambda model: ej.simulate(model, 9)["I"]), sir()
    reducers = {"best": ej.Best("peak", k=3), "all": ej.Summary("left"), "spread": ej.Histogram("r0", [0, 1, 2])}
    for dtype in map(np.dtype, ("float32", "float64")):
        job = Request(swept, Grid.of({"sigma": np.ones(9)}, dtype), reducers, dtype).job(platform="gpu")
        yield run_blocks, job, np.int64(0), np.int64(1)
    yield (
        (lambda model: ej.final_size(model)["S"]),
        ej.SIR(population=np.ones(40), beta=np.eye(40), gamma=1, initial={}),
    )

    observation = ej.Observation("I", pd.Series([4, 9], [1, 2]), noise=ej.NegativeBinomial(0.1))
    problem = ej.Problem(lambda beta: sir(beta=beta), {"beta": (0, 2)}, [observation], dt=0.5)
    landscape = Landscape.of(objective_of(problem).loss, objective_of(problem).space)
    yield descend_batch, landscape, _Method(None), np.ones((4, 1)), np.ones((4, 1), bool), np.ones(4, np.int32)
    yield jax.grad(Target.potential, 1), Target(landscape.loss, Frame.plain(landscape.space)), np.ones(1)


@pytest.mark.slow
def test_the_batched_kernels_lower_for_cuda_with_no_host_callback(monkeypatch):
    monkeypatch.setenv("EPIJAX_TUNING", "accelerator")
    for kernel, *args in kernels():
        module = jax.export.export(jax.jit(kernel), platforms=["cuda"])(*args).mlir_module()
        assert "stablehlo.while" in module
        assert not re.search(r"custom_call @\S*callback", module)


def test_threads_keep_the_callers_precision():
    with jax.enable_x64(False):
        widths = [in_background(lambda: jnp.result_type(float)).result(), *on_threads(jnp.result_type, [float])]
    assert widths == [np.float32, np.float32]
