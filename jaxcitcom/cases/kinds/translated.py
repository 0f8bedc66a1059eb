"""The TOML case of a Citcom input: as a case to run, and as files."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cases.schema.document import Document, Key
from jaxcitcom.core.model import Model
from jaxcitcom.drafts import replacing
from jaxcitcom.errors import InputError
from jaxcitcom.io.citcom.translation import Translation
from jaxcitcom.io.storage.hdf5 import hdf5_stream

if TYPE_CHECKING:
    from jaxcitcom.cases.kinds.convection import ConvectionCase
    from jaxcitcom.cases.kinds.loading import LoadingCase

_Toml = TypeVar("_Toml", "ConvectionCase", "LoadingCase")


class TranslatedDocument(Document):
    """The TOML translation of a Citcom input, as a document whose errors point into that input.

    The `--set` changes are made in the translation's values too.
    """

    def __init__(self, translation: Translation, changes: Sequence[str]) -> None:
        super().__init__(translation.keys.path, [])
        self._translation, self.values = translation, translation.values
        self.attached, self.attached_maps = translation.attached, translation.attached_maps
        for change in changes:
            self._apply(change)

    def error(self, key: Key, cause: str) -> InputError:
        """An `InputError` at the Citcom key that `key` came from, unless `--set` changed it or none did."""
        toml_error, origin = super().error(key, cause), self._translation.origin(key)
        if origin is None or any(key[: len(changed)] == changed for changed, _ in self._changes):
            return toml_error
        return self._translation.keys.error(origin, f"as {'.'.join(map(str, key))}: {cause}")


class CitcomCase(Generic[_Toml]):
    """A Citcom input as a `Case`. It runs as its TOML translation, and also writes that program's files.

    Attributes:
        translation, toml: the values of the equivalent TOML case, and that case.
    """

    def __init__(
        self, kind: type[_Toml], translation: Translation, known: Collection[str], changes: Sequence[str] = ()
    ) -> None:
        """`known` are the names of that program's keys, and `changes` are settings of the TOML case."""
        self._keys, self._known, self.translation = translation.keys, known, translation
        self.toml: _Toml = kind.read(TranslatedDocument(translation, changes))

    def useful_parts(self) -> int:
        return self.toml.useful_parts()

    def build(self, devices: int | None) -> Model:
        return self.toml.build(devices)

    def report_unused_keys(self, run: Run) -> str:
        """Tells the run which of the input's keys have no effect, and returns that as a line for a log."""
        run.remarks["unused_keys"] = unused = [name for name in self._keys.unused if name in self._known]
        line = f"Unused keys: {', '.join(unused) or 'none'}"
        if unused:
            run.progress.say(line)
        return line


def write_case(translation: Translation, path: Path, replace: bool) -> list[Path]:
    """Writes a translation as a TOML case at `path`, with its NetCDF files beside it. Returns all paths.

    Existing files are refused unless `replace` is true, and the Citcom input is never replaced.
    """
    datasets = translation.attached | {
        name: maps.dataset() for name, maps in translation.attached_maps.items()
    }
    files = {path.with_name(f"{path.stem}.{name}"): data for name, data in datasets.items()}
    for target in (path, *files):
        if os.path.exists(target) and (not replace or target.samefile(translation.keys.path.expanduser())):
            raise InputError("this exists" + ": add --force to replace it" * (not replace), target)
    title = (
        f"Converted from {translation.keys.path.name}, in SI units."
        "\nThe comment above a key names those that it comes from."
    )
    text = translation.text(path.stem, title)
    path.parent.mkdir(parents=True, exist_ok=True)
    for target, dataset in files.items():
        with replacing(target) as draft, hdf5_stream(draft, create=True) as stream:
            dataset.to_netcdf(stream, engine="h5netcdf")
    with replacing(path) as draft:
        draft.write_text(text, "utf-8", newline="\n")
    return [path, *files]
