"""Whether to tune: the user's switch, and the library versions on which the riskier parts are known to work."""

import functools
import importlib.metadata
import os
import warnings

VARIABLE = "EPIJAX_TUNING"

# .ci/run installs each of these, and a test holds it to that.
TESTED = {"jaxlib": ("0.10.0", "0.10.2", "0.12.1"), "diffrax": ("0.7.2",), "equinox": ("0.13.8",)}
TESTED["jax"] = TESTED["jaxlib"]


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
    return is_on() and _versions_are_tested()


@functools.cache
def _versions_are_tested() -> bool:
    installed = {package: importlib.metadata.version(package) for package in TESTED}
    untested = [package for package in TESTED if installed[package] not in TESTED[package]]
    if untested:
        found = ", ".join(f"{package} {installed[package]}" for package in untested)
        wanted = " ".join(f"'{package}<={TESTED[package][-1]}'" for package in untested)
        warnings.warn(
            f"epijax has not been tested with {found}, so it leaves out its hints to the compiler. Results are the "
            f"same, but come more slowly. For full speed upgrade epijax, or: pip install --upgrade {wanted}",
            stacklevel=2,
        )
    return not untested
