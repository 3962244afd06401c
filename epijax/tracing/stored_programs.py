"""Compiled programs on disk, under keys that are equal only for programs that compute the same.

A program has one of two keys. The first is our function and the type of its arguments, so a later process neither
traces nor lowers it. That needs everything in them to be either data, or code of a package whose version is in the key.
Any other program is lowered again, and is found by its text.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import sys
import threading
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable

from . import disk_cache
from .capture import Program
from .description import UnreadRules
from .placement import Device

_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "diffrax", "optimistix", "lineax", "optax", "numpyro")
_KNOWN_CODE = {"epijax", *_PACKAGES, "builtins", "collections", "copyreg", "dataclasses", "enum", "functools"}
_thread = threading.local()


class StoredProgram:
    """The place on disk of the program that `identity` stands for, compiled with these options."""

    def __init__(self, identity: object, options: object, device: Device) -> None:
        self._device = device
        self._folder = disk_cache.private_folder() if device.platform == "cpu" else None
        self._context = self._folder and f"{_installation()} {_settings()} {options} {device}"
        self._key = self._folder and self._key_of(identity)

    def load(self) -> jax.stages.Compiled | None:
        """The program, if it can be found without tracing."""
        return self._load(self._key) if self._key else None

    def compile(self, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
        """The program, from the disk or else from XLA. It must have been lowered with all its arguments kept."""
        if not self._folder or "callback" in (text := lowered.as_text()):
            return lowered.compile()
        trees = (lowered.in_tree, lowered.out_tree)
        # JAX sets up foreign code, such as LAPACK, only as it lowers a call of it.
        if self._key and "custom_call" not in text and _survives_pickling(trees):
            return self._compile_and_save(self._key, lowered, trees)
        # From 0.12 JAX leaves large constants out of the text, but stores them with the program.
        constants = [np.asarray(each).tobytes() for each in lowered._lowering.const_args]
        key = self._key_of((text, constants, str(jax.tree.leaves((lowered.args_info, lowered.out_info)))))
        return self._load(key, trees) or self._compile_and_save(key, lowered, None)

    def _key_of(self, identity: object) -> Any:
        try:
            return hashlib.sha256(_KeyPickler.dumps((self._context, identity))).hexdigest()
        except (pickle.PicklingError, TypeError, AttributeError, ValueError, RecursionError):
            return None

    def _load(self, key: str, trees: Any = None) -> jax.stages.Compiled | None:
        if not self._folder or not (contents := disk_cache.read(self._folder, key)):
            return None
        with contextlib.suppress(Exception):  # Whatever is wrong with it, it can be compiled again.
            code, stored_trees = pickle.loads(contents)
            place = {"backend": self._device.client, "execution_devices": [self._device]}
            return serialize_executable.deserialize_and_load(code, *(trees or stored_trees), **place)
        return None

    def _compile_and_save(self, key: str, lowered: jax.stages.Lowered, trees: Any) -> jax.stages.Compiled:
        compiled, is_fresh = _compile_watching_jax(lowered)
        if self._folder and is_fresh:
            with contextlib.suppress(Exception):  # JAX cannot serialise every program.
                disk_cache.write(self._folder, key, pickle.dumps((serialize_executable.serialize(compiled)[0], trees)))
        return compiled


def _compile_watching_jax(lowered: jax.stages.Lowered) -> tuple[jax.stages.Compiled, bool]:
    """Also whether XLA surely compiled it. A program from JAX's own cache would be serialised without its code."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        return lowered.compile(), True
    _listen_to_jax()
    _thread.has_missed = False
    return lowered.compile(), _thread.has_missed


@functools.cache
def _listen_to_jax() -> None:
    def note(event: str, **_: object) -> None:
        if event.endswith("/cache_misses"):
            _thread.has_missed = True

    jax.monitoring.register_event_listener(note)


class _KeyPickler(pickle.Pickler):
    """It refuses what could pickle alike and behave differently: a user's code, and what equals only itself."""

    @classmethod
    def dumps(cls, value: object) -> bytes:
        file = io.BytesIO()
        pickler = cls(file)
        pickler.fast = True  # Its memo would tell equal strings apart by their identity.
        pickler.dump(value)
        return file.getvalue()

    def persistent_id(self, obj: Any) -> object:
        if obj is jax.Array:  # Pickle cannot find it under the name that it gives.
            return ["array"]
        if isinstance(obj, Program):
            return ["program", obj.key]
        if isinstance(obj, UnreadRules):
            return ["rules", obj.read()]
        if isinstance(obj, set | frozenset):  # Its order differs between processes.
            return ["set", sorted(map(self.dumps, obj))]
        is_code = isinstance(obj, type | types.FunctionType | types.BuiltinFunctionType)
        module = getattr(obj if is_code else type(obj), "__module__", None) or ""
        if type(obj) is object or module.partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(f"Nothing says what {obj!r} would be in another process.")
        if isinstance(obj, types.FunctionType) and "<" not in obj.__qualname__ and obj.__closure__ is None:
            return ["function", module, obj.__qualname__]  # Pickle would find a decorator's wrapper under its name.
        return None


def _survives_pickling(trees: Any) -> bool:
    try:
        _KeyPickler.dumps(trees)
        return pickle.loads(pickle.dumps(trees)) == trees
    except Exception:  # A static field may be anything.
        return False


def _settings() -> str:
    variables = sorted(each for each in os.environ.items() if each[0].startswith(("XLA_", "EQX_")))
    return f"{sorted(jax.config.values.items())} {variables}"


@functools.cache
def _installation() -> str:
    """Our own source, the versions of what it is built on, and the processor."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return f"{digest.hexdigest()} {list(map(importlib.metadata.version, _PACKAGES))} {sys.version} {_processor()}"


def _processor() -> str:
    """A folder may be shared by the nodes of a cluster, and code for one may not run on another."""
    try:
        first = Path("/proc/cpuinfo").read_text(encoding="utf-8").partition("\n\n")[0]
    except OSError:
        return f"{platform.machine()} {platform.node()}"
    lasting = ("model", "cpu family", "flags", "Features", "CPU part")
    return str([line for line in first.splitlines() if line.startswith(lasting)])
