import gc
import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(50_000, 50, 100)  # JAX's caches grow large, and each full collection walks them all.


@pytest.fixture(scope="session")
def data_dir():
    if "EPIJAX_DATA" not in os.environ:
        pytest.skip("needs the public data files: set EPIJAX_DATA to their folder (see docs/data.md)")
    return Path(os.environ["EPIJAX_DATA"])


@pytest.fixture(autouse=True, scope="session")
def _private_cache_and_no_display(tmp_path_factory):
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["MPLBACKEND"] = "agg"
