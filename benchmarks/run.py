"""Run every benchmark, or those named, each in a fresh process so that cold times are cold."""

import subprocess
import sys
from pathlib import Path

ALL = [
    "waits",
    "first_calls",
    "release",
    "by_hand",
    "adaptive",
    "tuning",
    "sweep_spain",
    "sweep_groups",
    "error_control",
    "sizes",
    "large",
    "schedules",
    "gpu_projection",
    "final_size",
    "places",
    "fitting",
    "published_fits",
    "random_fits",
    "sampling",
    "policy_fits",
    "policy_posteriors",
    "emulator",
    "decisions",
    "scale",
    "stochastic",
    "reading",
    "calibration",
    "tracking",
    "corpus",
    "nowcasts",
    "hubs",
    "diseases",
]

if __name__ == "__main__":
    scripts = [Path(__file__).with_name(f"{name}.py") for name in sys.argv[1:] or ALL]
    failed = [
        script.stem for script in scripts if subprocess.run([sys.executable, "-u", script], check=False).returncode
    ]
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
