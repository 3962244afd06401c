import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def data_dir():
    if "EPIJAX_DATA" not in os.environ:
        pytest.skip("needs the public data files: set EPIJAX_DATA to their folder (see docs/data.md)")
    return Path(os.environ["EPIJAX_DATA"])
