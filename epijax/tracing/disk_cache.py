"""A private folder of compiled programs, for later processes.

Loading a program runs its code, so the folder and each file must be the user's own, and closed to others. A file is
written whole under another name and then renamed, and it begins with a checksum of its key and its contents. Any
trouble with the disk or with a file only means that the program is compiled again.
"""

import contextlib
import functools
import hashlib
import os
import stat
import tempfile
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from ..support.files import PathLike
from ..support.warning import warn

VARIABLE = "EPIJAX_CACHE"
MOST_BYTES = 500 * 2**20

_QUICKEST_KEPT = 0.05  # Seconds of compilation. JAX's own limit is one second.
_chosen: list[Path] = []


def enable_cache(folder: PathLike | None = None) -> Path:
    """Keep on disk all that JAX compiles from now on, such as your own `jax.jit` functions.

    epijax keeps its own programs without this call. It changes JAX's settings, and it can choose another folder.
    The folder can be deleted at any time. Its files are run as code, so do not use one that others can write to.

    Example:
        `ej.enable_cache()`

    Args:
        folder: by default `$XDG_CACHE_HOME/epijax`, or `~/.cache/epijax`.

    Returns:
        The folder.
    """
    folder = Path(_usual_folder() if folder is None else folder).expanduser().absolute()
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"Cannot keep a cache in {folder}, which you may not write in. Name another folder.")
    _chosen[:] = [folder]
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _QUICKEST_KEPT)
    compilation_cache.reset_cache()  # JAX looks for a cache only once, when it first compiles.
    return folder


def private_folder() -> Path | None:
    """Where programs are kept. It is None if the user has turned that off, or if it would not be safe."""
    setting = os.environ.get(VARIABLE) or "on"
    if setting.lower() not in ("on", "1", "off", "0"):
        raise ValueError(f"The environment variable {VARIABLE} must be 'on' or 'off', not {setting!r}.")
    if setting.lower() in ("off", "0") or not hasattr(os, "getuid"):
        return None
    try:
        folder = (_chosen[0] if _chosen else _usual_folder()) / "programs"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        is_private = _is_private(folder.stat())
    except (OSError, RuntimeError):  # The second is for a user without a home.
        return None
    if not is_private:
        _warn_once(folder)
    return folder if is_private else None


def read(folder: Path, key: str) -> bytes | None:
    try:
        with (folder / key).open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, contents = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(folder / key)  # The files that were used longest ago are the first to go.
    return contents if checksum == _checksum(key, contents) else None


def write(folder: Path, key: str, contents: bytes) -> None:
    with contextlib.suppress(OSError):
        descriptor, scratch = tempfile.mkstemp(dir=folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(key, contents) + contents)
            os.replace(scratch, folder / key)
        finally:
            Path(scratch).unlink(missing_ok=True)
        _prune(folder)


def _prune(folder: Path) -> None:
    files = []
    for path in folder.iterdir():
        with contextlib.suppress(FileNotFoundError):  # Another process may be at work here.
            status = path.stat()
            files.append((status.st_mtime, status.st_size, path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


def _usual_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "epijax").expanduser()


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, contents: bytes) -> bytes:
    return hashlib.sha256(key.encode() + contents).digest()


@functools.cache
def _warn_once(folder: Path) -> None:
    warn(
        f"Others can write to {folder}, so compiled programs are not kept there. Delete it, set XDG_CACHE_HOME to a "
        f"folder of your own, or set {VARIABLE}=off."
    )
