"""Keeps compiled programs on disk between runs."""

import contextlib
import os
from pathlib import Path

import jax
import platformdirs

MOST_BYTES = 1e9
"""The size, in bytes, to which each of the cache's two folders is cut back."""


def cache_compilations() -> Path:
    """Turns on JAX's persistent compilation cache, and returns its folder. Call it before the first solve.

    The folder is in the user's cache, unless JAX already has one, as from `JAX_COMPILATION_CACHE_DIR`.
    It can be deleted at any time.
    """
    if not (folder := jax.config.jax_compilation_cache_dir):  # type: ignore[attr-defined]
        prune(folder := platformdirs.user_cache_path("jaxcitcom") / "compiled")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return Path(folder)


def prune(folder: Path) -> None:
    """Deletes the files in a folder that have gone unused longest, until the rest fit in `MOST_BYTES`."""
    # Another run may be deleting the same files, and the folder may be absent or read-only.
    with contextlib.suppress(OSError):
        files = {entry.path: entry.stat() for entry in os.scandir(folder) if entry.is_file()}
        excess = sum(status.st_size for status in files.values()) - MOST_BYTES
        for path in sorted(files, key=lambda path: max(files[path].st_atime, files[path].st_mtime)):
            if excess > 0:
                os.unlink(path)
                excess -= files[path].st_size
