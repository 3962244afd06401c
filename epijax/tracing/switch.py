"""Whether to tune: the user's switch, and the platform and versions on which the riskier parts are known to work."""

import functools
import importlib.metadata
import os
import sys
import warnings

VARIABLE = "EPIJAX_TUNING"

# .ci/run installs each of these, and a test holds it to that.
TESTED = {"jaxlib": ("0.10.0", "0.10.2", "0.12.1"), "diffrax": ("0.7.2",), "equinox": ("0.13.8",)}
TESTED["jax"] = TESTED["jaxlib"]
_TESTED_PLATFORM = "linux"
_FAST_WITHOUT_HINTS = (0, 12)  # From this JAX on, XLA itself compiles small loops as one kernel.


def is_on() -> bool:
    """False if the user has asked for plain `jit` and `vmap`."""
    return setting() != "off"


def setting() -> str:
    """One of "on", "off", or "accelerator", which gives a CPU the code that a GPU would get, to test it."""
    given = os.environ.get(VARIABLE) or "on"
    chosen = {"1": "on", "0": "off"}.get(given, given.lower())
    if chosen not in ("on", "off", "accelerator"):
        raise ValueError(f"The environment variable {VARIABLE} must be 'on', 'off' or 'accelerator', not {given!r}.")
    return chosen


def may_use_internals() -> bool:
    """Whether to lean on private names, edits of MLIR, and hints on which XLA could abort the process."""
    return is_on() and _is_tested()


def account() -> str:
    """Whether the hints are in use, and if not then why, for `epijax check`."""
    if not is_on():
        return f"The tuning is off, as {VARIABLE} asks."
    return "The hints to the compiler are on." if _is_tested() else _why_left_out()


@functools.cache
def _is_tested() -> bool:
    if _untested() and _is_slow_without_hints():
        warnings.warn(_why_left_out(), stacklevel=2)
    return not _untested()


def _untested() -> dict[str, str]:
    installed = {package: importlib.metadata.version(package) for package in TESTED}
    untested = {package: version for package, version in installed.items() if version not in TESTED[package]}
    return untested if sys.platform == _TESTED_PLATFORM else {"the platform": sys.platform}


def _is_slow_without_hints() -> bool:
    return tuple(map(int, importlib.metadata.version("jax").split(".")[:2])) < _FAST_WITHOUT_HINTS


def _why_left_out() -> str:
    found = ", ".join(f"{name} {version}" for name, version in _untested().items())
    reason = f"epijax has not been tested with {found}, so it leaves out its hints to the compiler."
    if not _is_slow_without_hints():
        return f"{reason} Results are the same, and take from one to three times as long."
    remedy = "Upgrade to JAX 0.12 or later, which needs Python 3.12"
    if sys.platform == _TESTED_PLATFORM:
        pins = " ".join(f"'{package}=={versions[len(versions) // 2]}'" for package, versions in TESTED.items())
        remedy += f", or: pip install {pins}"
    return f"{reason} Results are the same, but come several times more slowly. {remedy}"
