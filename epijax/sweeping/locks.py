"""Keeping a second sweep off a checkpoint or store. The locks are the system's, so they end with their process."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

from ..support.files import PathLike


@contextlib.contextmanager
def reserved(checkpoint: PathLike | None, store: PathLike | None) -> Iterator[None]:
    """Hold those of the two paths that are given, or refuse."""
    given = {"checkpoint": checkpoint, "store": store}
    paths = {kind: Path(path).resolve() for kind, path in given.items() if path is not None}
    if len(set(paths.values())) < len(paths):
        raise ValueError(f"checkpoint and store are both {store}. Give each a path of its own.")
    if "store" in paths:
        paths["store"].parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as held:
        for kind, path in paths.items():
            if not path.parent.is_dir():
                raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
            _hold(kind, path, held)
        yield


def _hold(kind: str, path: Path, held: contextlib.ExitStack) -> None:
    import filelock

    lock = filelock.FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        held.enter_context(lock)
    except filelock.Timeout:
        raise ValueError(
            f"{kind} {path} is in use by another sweep that is still running. Wait for it to end, or choose "
            "another path."
        ) from None
    except (OSError, NotImplementedError) as error:
        warnings.warn(f"Could not lock {kind} {path}, so let no other sweep use it meanwhile: {error}", stacklevel=5)
