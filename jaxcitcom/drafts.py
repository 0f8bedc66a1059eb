"""Writes a file as a hidden draft, which takes the file's place only when it is whole."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields the path of a draft for one process to write, which replaces `path` if the block succeeds."""
    draft = draft_of(path)
    with dropping_on_error(path):
        yield draft
        flush(draft)
        draft.replace(path)


def draft_of(path: Path) -> Path:
    """The path of the hidden file beside `path` that is written first and then renamed to it."""
    return path.with_name(f".{path.name}.partial")


@contextlib.contextmanager
def dropping_on_error(path: Path) -> Iterator[None]:
    """Removes the draft of `path` on any error. An `OSError` then names `path` itself."""
    try:
        yield
    except BaseException as error:
        draft_of(path).unlink(missing_ok=True)
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise


def flush(path: Path) -> None:
    """Waits until the file's content is on the disk."""
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())
