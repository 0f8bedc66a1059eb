"""A Citcom input file: `name=value` items, several to a line, of which the last of a name counts."""

import difflib
import hashlib
import os
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.text.rows import FilePath, parse_number

MAX_KEYS = 2000
MAX_CHARACTERS = 2**20

QUOTES = "\"'“”‘’"
_ITEM = re.compile(rf"#.*|([^\s=#]+)(\s*)=([{QUOTES}][^{QUOTES}]*[{QUOTES}]|[^\s#]*)|\S+")
_OFF = re.compile(r"[0.]+|\.?(off|false|no)\.?")
_Value = TypeVar("_Value")


class Item(NamedTuple):
    """The value of one `name=value` item of an input, and where it was given."""

    value: str | None
    """The text after the equals sign, or None if Citcom would lose it to a blank beside that sign."""
    line: int | None
    """The number of the item's line, from 1, or None if `--set` gave the item."""


def items(lines: Sequence[str]) -> Iterator[tuple[str, Item]]:
    """Yields the name and `Item` of each `name=value` in the lines, in order, skipping # comments."""
    for number, line in enumerate(lines, 1):
        for name, gap, value in _ITEM.findall(line):
            if name:
                yield name, Item(None if gap or not value else value.rstrip(",;").strip(QUOTES), number)


class Parameters:
    """The keys of a Citcom input file, with their `--set` changes, and getters that check their values.

    A getter without a default requires its key. Where Citcom would quietly take a value for another, as
    `true` for off, the value is refused.

    Attributes:
        used: the value of each key that was asked for, defaults included.
        inputs: the SHA-256 of each file that was asked for.
    """

    def __init__(self, path: FilePath, lines: Sequence[str], changes: Sequence[str] = ()) -> None:
        self.path = Path(path)
        self.used: dict[str, Any] = {}
        self.inputs: dict[str, str] = {}
        if sum(map(len, lines)) + len(lines) > MAX_CHARACTERS:
            raise InputError(f"an input may have {MAX_CHARACTERS:,} characters", path)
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
        """Issues a warning about a key, with the file and line that set it."""
        self.say(self.error(name, cause))

    def say(self, remark: InputError) -> None:
        """Issues the text of an `InputError` as a warning, and raises nothing."""
        warnings.warn(str(remark), stacklevel=2)

    def warn_of_unknown_keys(self, known: Collection[str]) -> None:
        """Warns of each key that is not `known`, and suggests the nearest name."""
        lower = {name.lower(): name for name in known}
        for name in self._items:
            if name not in known:
                close = difflib.get_close_matches(name[:60].lower(), lower, n=1)
                hint = f": did you mean {lower[close[0]]}?" if close else ""
                self.warn(name, f"this key is unknown and has no effect{hint}")

    def text(self, name: str, default: str | None = None) -> str:
        """The value of a key as a string."""
        return self._keep(name, self._given(name, default))

    def number(self, name: str, default: float | None = None, positive: bool = True) -> float:
        """The value of a key as a finite number, which must be above 0 if `positive`."""
        value = self._parse(name, self._given(name, default))
        if positive and value <= 0:
            raise self.error(name, f"must be positive, not {value:g}")
        return self._keep(name, value)

    def scales(self, ranges: Sequence[tuple[str, float, float, float]]) -> list[float]:
        """The values of keys that set physical scales, in SI units.

        Each of `ranges` is a key's name, its default, and the least and greatest value that a planet can
        have.
        """
        for name, default, low, high in ranges:
            if not low <= self.number(name, default) <= high:
                raise self.error(name, f"give it in SI units, from {low:g} to {high:g}")
        return [self.used[name] for name, *_ in ranges]

    def integer(self, name: str, default: int | None = None, low: int = 0, high: int = 2**31 - 1) -> int:
        """The value of a key as a whole number from `low` to `high`, both included."""
        value = self._parse(name, self._given(name, default))
        if not (value.is_integer() and low <= value <= high):
            few = {0: f"{low}", 1: f"{low} or {high}"}
            allowed = few.get(high - low, f"a whole number from {low} to {high}")
            raise self.error(name, f"must be {allowed}, not {value:g}")
        return self._keep(name, int(value))

    def flag(self, name: str) -> bool:
        """Whether an integer key is 1 rather than 0, its default.

        Citcom does not read on and off for these.
        """
        return bool(self.integer(name, 0, high=1))

    def switch(self, name: str, default: bool) -> bool:
        """Whether a key that takes on, off or an integer is on."""
        word = self._given(name, int(default))
        if not re.fullmatch(r"on|ON|off|OFF|\d{1,9}", word):
            raise self.error(name, f"must be on, off, 1 or 0, not {word[:40]!r}")
        return self._keep(name, word.lower() == "on" or (word.isdecimal() and int(word) != 0))

    def is_turned_on(self, name: str) -> bool:
        """Whether the input gives this key as anything but off or zero. The key still counts as unused."""
        return name in self and not _OFF.fullmatch(self._given(name, None).lower())

    def numbers(self, name: str, count: int, default: str | None = None) -> np.ndarray:
        """The first `count` numbers of a key's comma-separated list. `default` is written as such a list."""
        fields = self._given(name, default).split(",")
        if len(fields) < count:
            raise self.error(name, f"needs {count} values with commas and no blanks, and has {len(fields)}")
        return np.array(self._keep(name, [self._parse(name, field) for field in fields[:count]]))

    def file(self, name: str, suffix: str = "", reason: str = "") -> Path:
        """The path of the file that a key names, with `suffix` added, relative to the input's folder.

        The file is recorded in `inputs`. If it is missing, the error ends with `reason`, which says why it
        must exist.
        """
        given = self.text(name) + suffix
        path = self.beside(given)
        if not self.has_file(name, suffix):
            raise self.error(name, f"there is no file {str(path)[:300]!r}{reason}")
        return self.digested(name, given, path)

    def has_file(self, name: str, suffix: str) -> bool:
        """Whether the file that a key names, with `suffix` added, exists."""
        return os.path.isfile(self.beside(self.text(name) + suffix))

    def digested(self, name: str, label: str, path: Path) -> Path:
        """Records a file's SHA-256 in `inputs` under `label`, and returns its path.

        `name` is the key that led to the file, and is blamed if the file cannot be read.
        """
        try:
            with path.open("rb") as stream:
                self.inputs[label] = hashlib.file_digest(stream, "sha256").hexdigest()
        except OSError as error:
            raise self.error(name, f"{str(path)[:200]!r} cannot be read: {error.strerror}") from None
        return path

    def file_prefix(self) -> str:
        """The start of each output file's name, from the key `datafile`. A folder in it is refused."""
        prefix = self.text("datafile", "initialize")
        fits = 0 < len(prefix.encode(errors="replace")) <= 150
        if not (fits and prefix.isprintable()) or "/" in prefix or "\\" in prefix:
            raise self.error("datafile", "this is the start of each file's name: give any folder as datadir")
        return prefix

    def beside(self, name: str) -> Path:
        """The path of a file whose name is relative to the input's folder."""
        return self.path.expanduser().parent / name

    def _given(self, name: str, default: str | float | None) -> str:
        """The text of a key's value, or of `default` if the key is absent. With None the key is required."""
        if name not in self._items:
            if default is None:
                alike = [other for other in self._items if other.lower() == name.lower()]
                hint = f": the input has {alike[0]}, and letter case counts" if alike else ""
                raise self.error(name, f"missing{hint}")
            return str(default)
        if (value := self._items[name].value) is None:
            raise self.error(name, f"write {name}=VALUE with no blanks: Citcom would lose the value")
        return value

    def _parse(self, name: str, field: str) -> float:
        """The finite number that `field` spells, in which Fortran's exponent letter d may stand for e."""
        try:
            value = parse_number(field)
        except ValueError:
            value = np.nan
        if not np.isfinite(value):
            raise self.error(name, f"{field[:40]!r} is not a number")
        return value

    def _keep(self, name: str, value: _Value) -> _Value:
        """Records a key's value in `used`, and returns the value."""
        self.used[name] = value
        return value
