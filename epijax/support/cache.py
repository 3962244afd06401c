"""Keeping compiled programs on disk, so that later processes need not compile them."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from .files import PathLike

_QUICKEST_KEPT = 0.05  # Seconds of compilation. JAX's own limit of one second would leave most of ours out.


def enable_cache(folder: PathLike | None = None) -> Path:
    """Keep compiled programs on disk from now on, for later processes.

    The folder can be deleted at any time. Its files are run as code, so do not use one that others can write to.

    Example:
        `ej.enable_cache()`

    Args:
        folder: by default `$XDG_CACHE_HOME/epijax`, or `~/.cache/epijax`.

    Returns:
        The folder.
    """
    if folder is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "epijax")
    folder = Path(folder).expanduser().absolute()
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"Cannot keep a cache in {folder}, which you may not write in. Name another folder.")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _QUICKEST_KEPT)
    compilation_cache.reset_cache()  # JAX looks for a cache only once, when it first compiles.
    return folder
