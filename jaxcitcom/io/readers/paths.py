"""The files that a path, a folder or a list of either stands for."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from jaxcitcom.errors import InputError
from jaxcitcom.io.text.rows import FilePath

Paths = FilePath | Sequence[FilePath]

MAX_FILES = 2000
"""The most files that one reader takes at once."""
# Hidden files, and the checksums and notes that archives and GIS programs put beside a data file.
_BYSTANDER = re.compile(r"\..*|.*\.(md5|sha\d*|xml)|.*~", re.IGNORECASE)


def listed_files(paths: Paths, pattern: str, what: str) -> list[FilePath]:
    """The files that `paths` stand for, with each folder replaced by its files in the order of their names.

    Args:
        pattern: a regular expression for the names that count in a folder, in any letter case and without
            the ending .gz.
        what: those files in words, for error messages.
    """
    files: list[FilePath] = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        folder = Path(path).expanduser()
        if not os.path.isdir(folder):
            files.append(path)
            continue
        try:
            names = sorted(os.listdir(folder), reverse=True)
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}", path) from None
        # Unpacking may leave the packed file beside its content, which comes later here and is kept.
        stems = {re.sub(r"(?i)\.gz$", "", name): name for name in names if not _BYSTANDER.fullmatch(name)}
        found = [name for stem, name in stems.items() if re.fullmatch(pattern, stem, re.IGNORECASE)]
        if not found:
            raise InputError(f"there are no {what} in this folder", path)
        files += [folder / name for name in sorted(found)]
    if not 0 < len(files) <= MAX_FILES:
        raise InputError(f"give 1 to {MAX_FILES} {what}, not {len(files)}")
    return files
