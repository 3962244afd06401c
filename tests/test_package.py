import ast
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epijax as ej
from epijax.support.running import in_background, on_threads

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


def test_the_top_level_is_the_required_one():
    root = Path(__file__).parent.parent
    assert [name for name in ("pyproject.toml", "README.md") if not (root / name).is_file()] == []
    contents = {"epijax": "*.py", "benchmarks": "*.py", "tests": "*.py", "notebooks": "*.ipynb"}
    assert [folder for folder, pattern in contents.items() if not any((root / folder).glob(pattern))] == []
    assert not any(root.glob("docs/**/*.ipynb"))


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


@pytest.mark.slow
def test_a_second_process_uses_the_cache_and_fixed_steps_need_no_diffrax(tmp_path):
    code = (
        "import sys, jax, epijax as ej;"
        "jax.numpy.ones(2) + 1;"  # The cache may be turned on late.
        "ej.enable_cache(sys.argv[1]);"
        "jax.monitoring.register_event_listener(lambda event: print(event.rpartition('/')[2]));"
        "ej.simulate(ej.SIR(population=9, beta=1, gamma=1, initial={'I': 1}), 5, dt=1);"
        "assert 'diffrax' not in sys.modules"
    )
    first, second = (subprocess.check_output([sys.executable, "-c", code, tmp_path], text=True) for _ in range(2))
    assert ("cache_hits" in first, "cache_hits" in second) == (False, True)


def test_threads_keep_the_callers_precision():
    with jax.enable_x64(False):
        widths = [in_background(lambda: jnp.result_type(float)).result(), *on_threads(jnp.result_type, [float])]
    assert widths == [np.float32, np.float32]
