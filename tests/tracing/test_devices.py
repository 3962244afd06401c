import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_on_two_devices():
    command = [sys.executable, "-m", "pytest", "-q", str(Path(__file__).with_name("on_two_devices.py"))]
    done = subprocess.run(
        command, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout[-4000:]
