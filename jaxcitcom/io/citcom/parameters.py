"""A Citcom input file: `name=value` items, several to a line, of which the last of a name counts."""

import difflib
import hashlib
import os
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.text import FilePath

MAX_KEYS = 2000

QUOTES = "\"'“”‘’"
_ITEM = re.compile(rf"#.*|([^\s=#]+)(\s*)=([{QUOTES}][^{QUOTES}]*[{QUOTES}]|[^\s#]*)|\S+")


class Item(NamedTuple):
    value: str | None
    """None if Citcom would lose it, for a blank beside the equals sign."""
    line: int | None
    """None if `--set` gave it."""


def items(lines: Sequence[str]) -> Iterator[tuple[str, Item]]:
    for number, line in enumerate(lines, 1):
        for name, gap, value in _ITEM.findall(line):
            if name:
                yield name, Item(None if gap or not value else value.rstrip(",;").strip(QUOTES), number)


class Parameters:
    """The items of a file, with their `--set` changes. A getter without a default requires its key.

    Where Citcom would quietly take a value for another, as `true` for off, the value is refused.

    Attributes:
        used: the value of each key that was asked for, defaults included.
        inputs: the SHA-256 of each file that was asked for.
    """

    def __init__(self, path: FilePath, lines: Sequence[str], changes: Sequence[str] = ()) -> None:
        self.path = Path(path)
        self.used: dict[str, Any] = {}
        self.inputs: dict[str, str] = {}
        self._items = self._read(lines)
        if len(self._items) > MAX_KEYS:
            raise InputError(f"an input may have {MAX_KEYS:,} keys", path)
        for change in changes:
            name, _, value = (part.strip() for part in change.partition("="))
            if not (value and re.fullmatch(r"[\w.]+", name, re.ASCII)):
                raise InputError(f"--set {change}: write KEY=VALUE, as in levels=3")
            self._items[name] = Item(value.strip(QUOTES), None)

    def _read(self, lines: Sequence[str]) -> dict[str, Item]:
        return dict(items(lines))

    def __contains__(self, name: str) -> bool:
        return name in self._items

    @property
    def unused(self) -> list[str]:
        """The keys that were given and never asked for."""
        return [name for name in self._items if name not in self.used]

    def error(self, name: str, cause: str) -> InputError:
        """An error at the line that set a key."""
        item = self._items.get(name)
        origin = "--set " if item and item.line is None else ""
        shown = name[:60] if name.isprintable() else repr(name[:60])
        return InputError(f"{origin}{shown}: {cause}", self.path, item.line if item else None)

    def warn(self, name: str, cause: str) -> None:
        self.say(self.error(name, cause))

    def say(self, remark: InputError) -> None:
        warnings.warn(str(remark), stacklevel=2)

    def warn_of_unknown_keys(self, known: Collection[str]) -> None:
        lower = {name.lower(): name for name in known}
        for name in self._items:
            if name not in known:
                close = difflib.get_close_matches(name[:60].lower(), lower, n=1)
                hint = f": did you mean {lower[close[0]]}?" if close else ""
                self.warn(name, f"this key is unknown and has no effect{hint}")

    def text(self, name: str, default: str | None = None) -> str:
        return self._keep(name, self._given(name, default))

    def number(self, name: str, default: float | None = None, positive: bool = True) -> float:
        value = self._parse(name, self._given(name, default))
        if positive and value <= 0:
            raise self.error(name, f"must be positive, not {value:g}")
        return self._keep(name, value)

    def scales(self, ranges: Sequence[tuple[str, float, float, float]]) -> list[float]:
        """Of each key, given with its default and the range in which it can be a planet's, in SI units."""
        for name, default, low, high in ranges:
            if not low <= self.number(name, default) <= high:
                raise self.error(name, f"give it in SI units, from {low:g} to {high:g}")
        return [self.used[name] for name, *_ in ranges]

    def integer(self, name: str, default: int | None = None, low: int = 0, high: int = 2**31 - 1) -> int:
        value = self._parse(name, self._given(name, default))
        if not (value.is_integer() and low <= value <= high):
            allowed = {0: f"{low}", 1: f"{low} or {high}"}.get(
                high - low, f"a whole number from {low} to {high}"
            )
            raise self.error(name, f"must be {allowed}, not {value:g}")
        return self._keep(name, int(value))

    def flag(self, name: str) -> bool:
        """An integer that is 0 or 1, and 0 by default. Citcom does not read on and off for these."""
        return bool(self.integer(name, 0, high=1))

    def switch(self, name: str, default: bool) -> bool:
        word = self._given(name, int(default))
        if not re.fullmatch(r"on|ON|off|OFF|\d{1,9}", word):
            raise self.error(name, f"must be on, off, 1 or 0, not {word[:40]!r}")
        return self._keep(name, word.lower() == "on" or (word.isdecimal() and int(word) != 0))

    def numbers(self, name: str, count: int, default: str | None = None) -> np.ndarray:
        """The first `count` of a list."""
        fields = self._given(name, default).split(",")
        if len(fields) < count:
            raise self.error(name, f"needs {count} values with commas and no blanks, and has {len(fields)}")
        return np.array(self._keep(name, [self._parse(name, field) for field in fields[:count]]))

    def file(self, name: str, suffix: str = "", reason: str = "") -> Path:
        """The file that a key names, relative to the input's folder. `reason` says why it must exist."""
        given = self.text(name) + suffix
        path = self.beside(given)
        if not self.has_file(name, suffix):
            raise self.error(name, f"there is no file {str(path)[:300]!r}{reason}")
        return self.digested(name, given, path)

    def has_file(self, name: str, suffix: str) -> bool:
        return os.path.isfile(self.beside(self.text(name) + suffix))

    def digested(self, name: str, label: str, path: Path) -> Path:
        """Counts a file that the key `name` led to among the inputs."""
        try:
            with path.open("rb") as stream:
                self.inputs[label] = hashlib.file_digest(stream, "sha256").hexdigest()
        except OSError as error:
            raise self.error(name, f"{str(path)[:200]!r} cannot be read: {error.strerror}") from None
        return path

    def file_prefix(self) -> str:
        prefix = self.text("datafile", "initialize")
        if not (0 < len(prefix.encode(errors="replace")) <= 150 and prefix.isprintable()) or {*prefix} & {
            *"/\\"
        }:
            raise self.error("datafile", "this is the start of each file's name: give any folder as datadir")
        return prefix

    def beside(self, name: str) -> Path:
        return self.path.expanduser().parent / name

    def _given(self, name: str, default: Any) -> str:
        if name not in self._items:
            if default is None:
                raise self.error(name, "missing")
            return str(default)
        if (value := self._items[name].value) is None:
            raise self.error(name, f"write {name}=VALUE with no blanks: Citcom would lose the value")
        return value

    def _parse(self, name: str, field: str) -> float:
        try:
            value = float(field.lower().replace("d", "e").replace("_", "?"))
        except ValueError:
            value = np.nan
        if not np.isfinite(value):
            raise self.error(name, f"{field[:40]!r} is not a number")
        return value

    def _keep(self, name: str, value: Any) -> Any:
        self.used[name] = value
        return value
