"""Compiles programs in the background, or loads them from the files that an earlier run left."""

import contextlib
import functools
import os
import stat
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeAlias

import jax
from jax._src.config import persistent_cache_min_compile_time_secs
from jaxtyping import PyTree

from jaxcitcom.cache import prune
from jaxcitcom.parallel import Communicator
from jaxcitcom.programs.entries import Entry, Remarks, in_order
from jaxcitcom.programs.handles import Handles, fixed
from jaxcitcom.programs.keys import NoKey, ProgramKey, case_key

Program: TypeAlias = Callable[..., Any]
"""A compiled function of pytrees."""
_Loaded: TypeAlias = tuple[Entry, Program] | None
"""A stored entry with its function of arrays, or None if there is no sound one."""
_SERIAL = Communicator()
_SIDE_BY_SIDE = 8
"""The most programs that are being compiled, saved or loaded at once."""


class ProgramStore:
    """A folder of compiled programs. Loading a program takes the place of tracing and compiling it.

    A file that is damaged, or was written under another key, counts as absent. A folder that cannot be
    written is only read. Since a program is code, a folder that others can write to is not used at all.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self._workers = folder, ThreadPoolExecutor(_SIDE_BY_SIDE, "compiler")
        self._foreseen: dict[str, Future[_Loaded]] = {}
        self._saving: dict[str, Future[None]] = {}
        self._list_name, self._used = "", list[str]()

    @classmethod
    def in_cache(cls) -> "ProgramStore | None":
        """The store within JAX's compilation cache, or None if that is off or is no local folder."""
        settings = jax.config.values
        folder = str(settings["jax_compilation_cache_dir"] or "")
        if not folder or "://" in folder or not settings["jax_enable_compilation_cache"]:
            return None
        return cls(Path(folder, "programs"))

    def foresee(self, case: Path) -> None:
        """Begins to load the programs of this case file's last run, and lists this run's for the next.

        The loading overlaps with reading the case. A program that was foreseen still runs only if the model
        turns out to have its key.
        """
        if self.is_private():
            self._list_name = case_key(case)
            for name in self._read(self._list_name).decode("ascii", "replace").split():
                if name.isalnum():
                    self._foreseen[name] = self._workers.submit(self._load, name, {})

    def start(
        self, function: Program, arguments: PyTree, options: dict[str, Any], ranks: Communicator = _SERIAL
    ) -> Callable[[], Program] | None:
        """Begins to compile `function` with these options, for the tuple `arguments` on these ranks.

        Once the function is loaded or traced, this returns a function that waits for the program. XLA goes on
        in another thread. It returns None if the program has no key, the ranks' programs cannot be stored, or
        the folder is not to be trusted.
        """
        if (handles := ranks.handles) is None:
            return None
        if (key := self._key(function, arguments, options, ranks)) is None:
            return None
        if self._list_name:
            self._used.append(key.text)
            self._write(self._list_name, " ".join(self._used).encode())
        foreseen = self._foreseen.pop(key.text, None)
        if found := foreseen.result() if foreseen else self._load(key.text, handles):
            entry, loaded = found
            _repeat(entry.remarks)
            return lambda: entry.on_pytrees(loaded, key, arguments)
        with warnings.catch_warnings(record=True) as caught:
            lowered = _lowered_afresh(function, arguments)
        _repeat(remarks := [(str(warning.message), warning.category) for warning in caught])
        compiling = self._workers.submit(self._compile, lowered, options)
        self._saving[key.text] = self._workers.submit(self._save, key, compiling, ranks, remarks)
        return lambda: in_order(compiling.result()) if handles else compiling.result()

    def loaded(self, function: Program, arguments: PyTree, ranks: Communicator = _SERIAL) -> Program | None:
        """The program that `start` has stored for no options, or None if there is none."""
        key = self._key(function, arguments, {}, ranks)
        if key and (found := self._load(key.text, ranks.handles or {})):
            return found[0].on_pytrees(found[1], key, arguments)
        return None

    def is_private(self) -> bool:
        """Whether the folder, which is made if need be, is this user's, and no other can write to it."""
        try:
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            return _is_private(self.folder.stat())
        except OSError:
            return False

    def _key(
        self, function: Program, arguments: PyTree, options: dict[str, Any], ranks: Communicator
    ) -> ProgramKey | None:
        """The program's key, or None if it has none or the folder is not to be trusted."""
        settings = options | {"ranks": (ranks.size, ranks.process, fixed(ranks.handles or {}))}
        try:
            return ProgramKey(function, arguments, settings) if self.is_private() else None
        except NoKey:
            return None

    def _load(self, name: str, handles: Handles) -> _Loaded:
        """Loads the program whose key's text is `name`, once any saving of it has ended."""
        if saving := self._saving.get(name):
            saving.result()
        try:
            entry = Entry.from_bytes(name, self._read(name))
            return entry and (entry, entry.load(handles))
        except Exception:  # A back end can refuse a program in any way, and compiling mends them all.
            return None

    def _compile(self, lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
        # This keeps the program out of JAX's own cache, for this thread alone: see `_lowered_afresh`.
        with persistent_cache_min_compile_time_secs(float("inf")):
            return lowered.compile(options or None)

    def _save(
        self, key: ProgramKey, compiling: Future[jax.stages.Compiled], ranks: Communicator, remarks: Remarks
    ) -> None:
        """Waits until a program is compiled, and stores it if it can be stored."""
        with contextlib.suppress(Exception):
            self._write(key.text, Entry.of(key, compiling.result(), ranks, remarks).to_bytes(key.text))
        prune(self.folder)

    def _read(self, name: str) -> bytes:
        """The content of a file in the folder, which is marked as used. A missing or foreign one is empty."""
        content = b""
        with contextlib.suppress(OSError), open(self.folder / name, "rb") as file:
            # The folder could have been swapped for another's since it was checked.
            if _is_private(os.fstat(file.fileno())):
                content = file.read()
                os.utime(self.folder / name)
        return content

    def _write(self, name: str, content: bytes) -> None:
        """Writes a file in the folder if it can. Each run has its own draft, so two never mix bytes."""
        with contextlib.suppress(OSError):
            with tempfile.NamedTemporaryFile(dir=self.folder, delete=False) as draft:
                draft.write(content)
            os.replace(draft.name, self.folder / name)


def _repeat(remarks: Remarks) -> None:
    for message, category in remarks:
        warnings.warn(message, category, stacklevel=3)


def _lowered_afresh(function: Program, arguments: PyTree) -> jax.stages.Lowered:
    """Lowers a function so that compiling it misses JAX's caches, by a new object and a name of its own.

    What XLA has loaded from one of those caches, it would store without its machine code.
    """
    renewed = functools.wraps(function, updated=())(lambda *given: function(*given))
    renewed.__name__ = f"stored_{function.__name__}"
    return jax.jit(renewed).lower(*arguments)


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user can write to a file or folder. Windows has no such modes, and is trusted."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )
