"""The TOML case of a Citcom input: as a document whose errors point into that input, and as files."""

import os
from collections.abc import Sequence
from pathlib import Path

from jaxcitcom.cases.document import Document, Key
from jaxcitcom.errors import InputError
from jaxcitcom.io.citcom.translation import Translation
from jaxcitcom.io.shares import replacing


class TranslatedDocument(Document):
    """Its changes are made in the translation too."""

    def __init__(self, translation: Translation, changes: Sequence[str]) -> None:
        super().__init__(translation.keys.path, [])
        self._translation, self.values, self.attached = translation, translation.values, translation.attached
        for change in changes:
            self._apply(change)

    def error(self, key: Key, cause: str) -> InputError:
        own, origin = super().error(key, cause), self._translation.origin(key)
        if origin is None or any(key[: len(changed)] == changed for changed, _ in self._changes):
            return own
        return self._translation.keys.error(origin, f"as {'.'.join(map(str, key))}: {cause}")


def write_case(translation: Translation, path: Path, replace: bool) -> list[Path]:
    """Writes the case and the NetCDF files beside it, and returns their paths."""
    files = {path.with_name(f"{path.stem}.{name}"): data for name, data in translation.attached.items()}
    for own in (path, *files):
        if os.path.exists(own) and (not replace or own.samefile(translation.keys.path.expanduser())):
            raise InputError("this exists" + ": add --force to replace it" * (not replace), own)
    title = (
        f"Converted from {translation.keys.path.name}, in SI units."
        "\nThe comment above a key names those that it comes from."
    )
    text = translation.text(path.stem, title)
    path.parent.mkdir(parents=True, exist_ok=True)
    for own, dataset in files.items():
        with replacing(own) as draft:
            dataset.to_netcdf(draft, engine="h5netcdf")
    with replacing(path) as draft:
        draft.write_text(text, "utf-8", newline="\n")
    return [path, *files]
