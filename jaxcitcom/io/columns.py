"""Tables whose columns are known by the names in a header, as spreadsheets save them."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxcitcom.io.text import _COMMENT, _DECIMAL_COMMA, _NUMERIC, _THOUSANDS, FilePath, Row, Text, read_lines
from jaxcitcom.io.vertical import words
from jaxcitcom.materials import YEAR

_DELIMITERS = "\t;,| "
_HEADER_LINES = 200
_CELL_LINES = 20
_LENGTHS = {"mm": 1e-3, "cm": 1e-2, "km": 1e3} | dict.fromkeys(("m", "metres", "meters"), 1.0)
_TIMES = {
    "s": 1.0,
    **dict.fromkeys(("a", "y", "yr", "yrs", "year", "years"), YEAR),
    **dict.fromkeys(("ka", "ky", "kyr"), 1e3 * YEAR),
}
_UNIT_WORDS = {
    *_LENGTHS,
    *_TIMES,
    "in",
    "per",
    "cal",
    "calendar",
    "calibrated",
    "bp",
    "deg",
    "degrees",
    "e",
    "n",
}
_ERROR_WORDS = {"error", "err", "sigma", "std", "sd", "uncertainty", "unc"}
# A quoted text, or a word with any unit in brackets after it.
_BLANK_SEPARATED = re.compile(r'"[^"]{0,999}"|(?:\s?[(\[][^)\]]{0,99}[)\]]|\S)+')
_SIGMAS = re.compile(r"(?<![\d.])([123])[ _-]?(?:σ|(?:sigma|sd)(?![a-z]))", re.IGNORECASE)

PLACE = {"longitude": ("lon", "long"), "latitude": ("lat",)}


def _key(label: str) -> frozenset[str]:
    """The words of a name, without its units, and with one word for all that mean an error."""
    parts = words(label.replace("σ", " sigma ").replace("±", " error "))
    return frozenset("error" if word in _ERROR_WORDS else word for word in parts if word not in _UNIT_WORDS)


def _split(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        fields = [field.strip('"') for field in _BLANK_SEPARATED.findall(text)]
    else:
        try:
            fields = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            fields = [text]
    fields = [field.strip().strip("'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _records(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, str]]:
    """The lines from index `start` with their numbers, joined where a quoted cell holds line ends."""
    opens = re.compile(rf'(?:^|{re.escape(delimiter)}) ?"(?:[^"]|"")*$')
    while start < len(lines):
        end = start + 1
        if lines[start].count('"') % 2 and opens.search(lines[start][:10_000]):
            later = lines[end : end + _CELL_LINES]
            end += next((count for count, text in enumerate(later, 1) if text.count('"') % 2), 0)
        yield start + 1, " ".join(lines[start:end])
        start = end


class Columns(Text):
    """A table with any of the usual separators, under any titles. Fields may be quoted and hold blanks.

    Args:
        names: for each column, its other names. Case, word order and units in a name do not matter.
        required: the columns that a header must have. If no line is one, `rows` is empty.
        layout: the columns of a file that has no header. All but the first hold numbers.
    """

    def __init__(
        self,
        path: FilePath,
        names: Mapping[str, Sequence[str]],
        required: Sequence[str],
        layout: Sequence[str] = (),
    ) -> None:
        self.path, self.lines, self.rows = path, read_lines(path), []
        self.labels: dict[str, str] = {}
        self._places: dict[str, int] = {}
        self._names = {_key(other): name for name, others in names.items() for other in (name, *others)}
        self._required, self._nearest = required, (0, 1, list(required))
        for line, text in enumerate(self.lines[:_HEADER_LINES], 1):
            for delimiter in _DELIMITERS:
                fields = _split(text.lstrip("#%!*/"), delimiter)
                if self._take_header(fields, line):
                    self._read_rows(line, delimiter, len(fields))
                    return
                if (
                    layout
                    and not _COMMENT.match(text.lstrip("*"))
                    and self._starts_layout(fields, len(layout))
                ):
                    self._places = {name: index for index, name in enumerate(layout)}
                    self._read_rows(line - 1, delimiter, None)
                    return

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def require_header(self) -> None:
        if not self.rows:
            _, line, missing = self._nearest
            cause = f"found no column {', '.join(missing)}: the header must name {', '.join(self._required)}"
            raise self.error(cause, line)

    def _starts_layout(self, fields: list[str], width: int) -> bool:
        """Whether this is a row of data, even a spoiled one, with no attempt at a header above it."""
        numeric = [bool(field and _NUMERIC.match(field)) for field in fields[:width]]
        is_data = all(numeric[1:4]) or sum(numeric[1:]) > 4 or sum(numeric) >= width - 1
        return len(numeric) == width and is_data and self._nearest[0] < 2

    def _take_header(self, fields: list[str], line: int) -> bool:
        names = [self._names.get(_key(field)) for field in fields]
        if missing := [name for name in self._required if name not in names]:
            if len(self._required) - len(missing) > self._nearest[0]:
                self._nearest = len(self._required) - len(missing), line, missing
            return False
        for index, (name, label) in enumerate(zip(names, fields, strict=True)):
            if name in self._places:
                raise self.error(f"{self.labels[name]!r} and {label!r} both give {name}: keep one", line)
            if name:
                self._places[name], self.labels[name] = index, label
            elif "error" in _key(label):
                known = ", ".join(sorted({own for key, own in self._names.items() if "error" in key}))
                raise self.error(f"cannot tell what {label!r} is the error of: the names are {known}", line)
        self._header_line = line
        return True

    def _read_rows(self, start: int, delimiter: str, width: int | None) -> None:
        header = _split(self.lines[start - 1], delimiter) if width else None
        for line, text in _records(self.lines, start, delimiter):
            fields = _split(text, delimiter)
            # An asterisk may also flag a name.
            if _COMMENT.match(text.lstrip("*") if len(fields) > 2 else text) or not text.strip("-:|,; \t\"'"):
                continue
            if fields and fields[0].lower() in ("total", "sum", "mean", "average"):
                raise self.error(f"this row is a {fields[0].lower()} and no datum: remove it", line)
            extra = fields[width:] if width else []
            # Between blanks, an empty cell would shift all that follow it.
            short = delimiter == " " and len(fields) < (width or 0)
            if short or (extra and not _COMMENT.match(extra[0])):
                raise self.error(f"there are {len(fields)} values under {width} names", line)
            if fields != header:
                self.rows.append(Row(line, fields))
        if not self.rows:
            raise self.error("there are no data under the header", start)

    def words(self, name: str) -> list[str]:
        place = self._places[name]
        return [" ".join(fields[place].split()) if place < len(fields) else "" for _, fields in self.rows]

    def values(self, name: str, blank: float | None = None) -> np.ndarray:
        """A column's numbers. An error that is headed as 2 sigma is halved. `blank` fills empty cells."""
        fields = [_COMMENT.split(field)[0].strip() or field for field in self.words(name)]
        commas = self._has_decimal_commas()
        for field, row in zip(fields, self.rows, strict=True):
            if commas and "." in field:
                raise self.error(
                    f"{field[:40]} has a point, and other numbers a decimal comma: use one", row.line
                )
            if not commas and _DECIMAL_COMMA.fullmatch(field):
                raise self._ambiguous(field, row.line)
        values = [
            self.number(field.replace(",", ".") if commas else field, row.line)
            if field or blank is None
            else blank
            for field, row in zip(fields, self.rows, strict=True)
        ]
        sigmas = _SIGMAS.search(self.labels.get(name, ""))
        return np.array(values) / (int(sigmas[1]) if sigmas else 1)

    def _has_decimal_commas(self) -> bool:
        """Whether some comma in the known columns cannot mark thousands."""
        every = (field for name in self._places for field in self.words(name))
        return any(_DECIMAL_COMMA.fullmatch(field) and not _THOUSANDS.fullmatch(field) for field in every)

    def length_unit(self, name: str) -> float | None:
        """In metres, if the column's name gives one."""
        return next((_LENGTHS[word] for word in words(self.labels.get(name, "")) if word in _LENGTHS), None)

    def time_unit(self, name: str) -> float | None:
        """In seconds, if the column's name gives one."""
        return next((_TIMES[word] for word in words(self.labels.get(name, "")) if word in _TIMES), None)

    def refuse_header(self, cause: str) -> Exception:
        return self.error(cause, self._header_line)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The checked columns of `PLACE`."""
        if "s" in words(self.labels.get("latitude", "")):
            raise self.refuse_header("give latitudes in degrees north, negative in the south")
        longitude, latitude = self.values("longitude"), self.values("latitude")
        self.require(self.rows, np.abs(latitude) <= 90, "the latitude must be from -90 to 90 degrees")
        self.require(self.rows, np.abs(longitude) <= 360, "the longitude must be from -360 to 360 degrees")
        return longitude, latitude

    def errors(self, name: str, blank: float | None = None) -> np.ndarray:
        values = self.values(name, blank)
        self.require(self.rows, values >= 0, "an error cannot be negative")
        return values
