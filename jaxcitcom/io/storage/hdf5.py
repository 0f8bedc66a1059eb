"""Lets HDF5 write to a disk that may fill up.

After a failed write, HDF5 fails again as it closes each object, and then crashes the process. So it is given
a file that never reports a failure, and the failure is raised once HDF5 has closed that file.
"""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer


class _ForgivingFile(io.FileIO):
    """A file that drops all writes from the first that fails, and keeps that error in `failure`."""

    failure: OSError | None = None

    def write(self, data: "ReadableBuffer", /) -> int:
        remaining = memoryview(data).cast("B")
        size = len(remaining)
        with self._keeping_failure():
            while remaining and not self.failure:
                remaining = remaining[super().write(remaining) :]
        return size

    def truncate(self, size: int | None = None, /) -> int:
        with self._keeping_failure():
            super().truncate(size)
        return size or 0

    @contextlib.contextmanager
    def _keeping_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error


@contextlib.contextmanager
def hdf5_stream(path: Path, create: bool) -> Iterator[io.FileIO]:
    """Opens a binary file for h5py or h5netcdf, which must close their own file before the block ends.

    `create` starts an empty file, and otherwise an existing one is updated. A failed write raises `OSError`
    at the end of the block.
    """
    with _ForgivingFile(path, "w+" if create else "r+") as stream:
        try:
            yield stream
        finally:
            # Whatever else HDF5 has raised follows from its reading back what was never written.
            if stream.failure:
                raise OSError(stream.failure.errno, stream.failure.strerror, str(path)) from None
