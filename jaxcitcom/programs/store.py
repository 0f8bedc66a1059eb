"""Compiles a program, or loads it from the files that an earlier run left.

A file is the SHA-256 digest of its key and the rest, followed by a pickle of the executable, the structure of
its result and the warnings that tracing gave.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import stat
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from jaxtyping import PyTree

from jaxcitcom.cache import prune
from jaxcitcom.programs.keys import NoKey, ProgramKey

_DIGEST_BYTES = 32


class ProgramStore:
    """A folder of compiled programs. Loading a program takes the place of tracing and compiling it.

    A file that is damaged, or was written under another key, counts as absent. A folder that cannot be
    written is only read. Since a program is code, a folder that others can write to is not used at all.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @classmethod
    def in_cache(cls) -> "ProgramStore | None":
        """The store within JAX's compilation cache, or None if that is off or is no local folder."""
        settings = jax.config.values
        folder = str(settings["jax_compilation_cache_dir"] or "")
        if not folder or "://" in folder or not settings["jax_enable_compilation_cache"]:
            return None
        return cls(Path(folder, "programs"))

    def compiled(
        self, function: Callable[..., Any], arguments: PyTree, options: dict[str, Any], devices: int = 1
    ) -> Callable[..., Any] | None:
        """`function`, compiled with these options for the tuple `arguments` on the first `devices` devices.

        It is None if the program has no key, or the folder is not to be trusted.
        """
        if (key := self._key(function, arguments, options)) is None:
            return None
        if loaded := self._load(key, arguments, devices):
            program, remarks = loaded
        else:
            with warnings.catch_warnings(record=True) as caught:
                program = _compiled_afresh(function, arguments, options)
            remarks = [(str(warning.message), warning.category) for warning in caught]
            self._save(key, program, remarks)
        for message, category in remarks:
            warnings.warn(message, category, stacklevel=2)
        return program

    def loaded(self, function: Callable[..., Any], arguments: PyTree) -> Callable[..., Any] | None:
        """The program that `compiled` has stored for one device and no options, or None if there is none."""
        found = (key := self._key(function, arguments, {})) and self._load(key, arguments, 1)
        return found[0] if found else None

    def is_private(self) -> bool:
        """Whether the folder, which is made if need be, is this user's, and no other can write to it."""
        try:
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            return _is_private(self.folder.stat())
        except OSError:
            return False

    def _key(
        self, function: Callable[..., Any], arguments: PyTree, options: dict[str, Any]
    ) -> ProgramKey | None:
        """The program's key, or None if it has none or the folder is not to be trusted."""
        try:
            return ProgramKey(function, arguments, options) if self.is_private() else None
        except NoKey:
            return None

    def _load(
        self, key: ProgramKey, arguments: PyTree, devices: int
    ) -> tuple[Callable[..., Any], list] | None:
        """The stored program and its warnings, or None if there is no sound file for this key."""
        try:
            with open(self.folder / key.text, "rb") as file:
                # The folder could have been swapped for another's since it was checked.
                if not _is_private(os.fstat(file.fileno())):
                    return None
                digest, body = file.read(_DIGEST_BYTES), file.read()
            if digest != _digest(key, body):
                return None
            executable, results, remarks = _Unpickler(body, key).load()
            # JAX loads LAPACK when it first lowers a factorisation. A program that finds none crashes.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
            program = serialize_executable.deserialize_and_load(
                executable,
                jax.tree.structure((arguments, {})),
                results,
                execution_devices=jax.devices()[:devices],
            )
        except Exception:  # A back end can refuse a program in any way, and compiling mends them all.
            return None
        with contextlib.suppress(OSError):
            os.utime(self.folder / key.text)
        return program, remarks

    def _save(self, key: ProgramKey, program: jax.stages.Compiled, remarks: list) -> None:
        """Stores a program if it can be stored. One that calls back into Python, say, cannot."""
        with contextlib.suppress(Exception):
            executable, _, results = serialize_executable.serialize(program)
            _Pickler(stream := io.BytesIO(), key).dump((executable, results, remarks))
            body = stream.getvalue()
            if _Unpickler(body, key).load()[1] == results:
                # Each run writes a draft of its own, so two runs at once cannot mix their bytes.
                with tempfile.NamedTemporaryFile(dir=self.folder, delete=False) as draft:
                    draft.write(_digest(key, body) + body)
                os.replace(draft.name, self.folder / key.text)
        prune(self.folder)


def _compiled_afresh(
    function: Callable[..., Any], arguments: PyTree, options: dict[str, Any]
) -> jax.stages.Compiled:
    """Compiles past JAX's caches. What XLA has loaded from one, it would store without its machine code."""
    # A new function misses the cache in memory.
    renewed = functools.wraps(function, updated=())(lambda *given: function(*given))
    lowered = jax.jit(renewed).lower(*arguments)
    was_enabled = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    try:
        return lowered.compile(options or None)
    finally:
        jax.config.update("jax_enable_compilation_cache", was_enabled)
        compilation_cache.reset_cache()


class _Pickler(pickle.Pickler):
    """A pickler that names the arguments' static objects, such as a mesh's layout, and does not copy them."""

    def __init__(self, stream: io.BytesIO, key: ProgramKey) -> None:
        super().__init__(stream)
        self._names = {id(value): name for name, value in key.statics.items()}

    def persistent_id(self, value: object) -> str | None:
        return self._names.get(id(value))


class _Unpickler(pickle.Unpickler):
    """The reader of what `_Pickler` wrote, which puts in the static objects of the present arguments."""

    def __init__(self, body: bytes, key: ProgramKey) -> None:
        super().__init__(io.BytesIO(body))
        self._statics = key.statics

    def persistent_load(self, name: str) -> object:
        return self._statics[name]


def _digest(key: ProgramKey, body: bytes) -> bytes:
    return hashlib.sha256(key.text.encode() + body).digest()


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user can write to a file or folder. Windows has no such modes, and is trusted."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )
