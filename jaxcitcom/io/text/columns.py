"""Tables whose columns are known by the names in a header, as spreadsheets save them."""

import csv
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.text.labels import Label, has_plus_sign, read_label
from jaxcitcom.io.text.rows import (
    COMMENT,
    DECIMAL_COMMA,
    NUMERIC,
    THOUSANDS,
    FilePath,
    Text,
    TextRow,
    read_lines,
)

_DELIMITERS = "\t;,| "
_HEADER_LINES = 200
_CELL_LINES = 20
_MOST_COLUMNS = 1000
_MOST_NAMED = 12
# A quoted text, or a word with any unit in brackets after it.
_BLANK_SEPARATED = re.compile(r'"[^"]{0,999}"|(?:\s?[(\[][^)\]]{0,99}[)\]]|\S)+')
_NO_VALUE = {"", "-", "na", "n/a", "#n/a", "nan", "nd", "none", "null"}

PLACE = {"longitude": ("lon", "long"), "latitude": ("lat",)}
"""The `names` of `Columns` for longitude and latitude: each with the other names that a header may use."""


def _split(text: str, delimiter: str) -> list[str]:
    """The fields of one line, without quotes, surrounding blanks or empty fields at the end."""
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
    """Yields (line number, text) from index `start` on, joined where a quoted cell spans several lines."""
    opens = re.compile(rf'(?:^|{re.escape(delimiter)}) ?"(?:[^"]|"")*$')
    while start < len(lines):
        end = start + 1
        if lines[start].count('"') % 2 and opens.search(lines[start][:10_000]):
            later = lines[end : end + _CELL_LINES]
            end += next((count for count, text in enumerate(later, 1) if text.count('"') % 2), 0)
        yield start + 1, " ".join(lines[start:end])
        start = end


class Columns(Text):
    """A text table whose columns are looked up by the names in its header.

    Any of the usual separators will do, and titles may stand above the header. Fields may be quoted and hold
    blanks.

    Args:
        names: for each known column, its other names. Case, word order and units in a name do not matter.
        required: the columns that a header must have. If no line has them all, `rows` is empty.
        layout: the columns, in order, of a file that has no header. All but the first hold numbers.

    Attributes:
        header: the name of every column in the file. The list is empty if the file has no header.
    """

    def __init__(
        self,
        path: FilePath,
        names: Mapping[str, Sequence[str]],
        required: Sequence[str],
        layout: Sequence[str] = (),
    ) -> None:
        self.path, self.lines, self.rows = path, read_lines(path), []
        self.header: list[Label] = []
        self._places: dict[str, int] = {}
        self._read: set[int] = set()
        self._names = {
            read_label(alias).key: name for name, others in names.items() for alias in (name, *others)
        }
        self._required, self._nearest = required, (0, 1, list(required), "")
        for line, text in enumerate(self.lines[:_HEADER_LINES], 1):
            may_start_layout = layout and not COMMENT.match(text.lstrip("*"))
            for delimiter in _DELIMITERS:
                fields = _split(text.lstrip("#%!*/"), delimiter)
                if self._take_header(fields, line):
                    self._read_rows(line, delimiter, len(fields))
                    return
                if may_start_layout and self._starts_layout(fields, len(layout)):
                    self._places = {name: index for index, name in enumerate(layout)}
                    self._read_rows(line - 1, delimiter, None)
                    return

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def label(self, name: str) -> Label:
        """The parsed name that the file gives the known column `name`. It is blank if there is no header."""
        return self.header[self._places[name]] if self.header else read_label("")

    def require_header(self) -> None:
        """Raises `InputError` if no table was found, naming the columns that the likeliest header lacks."""
        if not self.rows:
            _, line, missing, hint = self._nearest
            cause = f"found no column {', '.join(missing)}: the header must name {', '.join(self._required)}"
            raise self.error(cause + hint, line)

    def _starts_layout(self, fields: list[str], width: int) -> bool:
        """Whether a line is the first row of a table without a header, of at least `width` columns.

        A row with a slip in it counts too. None counts once a line above has named two required columns.
        """
        numeric = [bool(field and NUMERIC.match(field)) for field in fields[:width]]
        is_data = all(numeric[1:4]) or sum(numeric[1:]) > 4 or sum(numeric) >= width - 1
        return len(numeric) == width and is_data and self._nearest[0] < 2

    def _take_header(self, fields: list[str], line: int) -> bool:
        """Takes a line's fields as the header if they name all required columns, and says whether it did."""
        if all(map(NUMERIC.match, fields)):
            return False
        signed = any(map(has_plus_sign, fields[:_MOST_COLUMNS]))
        header = [read_label(field, signed) for field in fields[:_MOST_COLUMNS]]
        names = [None if label.is_radiocarbon else self._names.get(label.key) for label in header]
        for index, label in enumerate(header):
            # A column whose bracket is not understood stands in for a missing one, and `values` refuses it.
            if not (label.is_radiocarbon or names[index] or self._names.get(label.stem) in names):
                names[index] = self._names.get(label.stem)
        if missing := [name for name in self._required if name not in names]:
            if len(self._required) - len(missing) > self._nearest[0]:
                uncalibrated = any(label.is_radiocarbon for label in header) and "age" in missing
                hint = ". Radiocarbon years must be calibrated first" * uncalibrated
                self._nearest = len(self._required) - len(missing), line, missing, hint
            return False
        self.header, self._header_line = header, line
        for index, name in enumerate(names):
            if name in self._places:
                raise self.refuse_header(
                    f"{self.label(name).text!r} and {header[index].text!r} both give {name}: keep one"
                )
            if name:
                self._places[name] = index
        return True

    def _read_rows(self, start: int, delimiter: str, width: int | None) -> None:
        """Appends the data rows from line index `start` on to `rows`, without comments or repeated headers.

        `width` is the number of names in the header, or None if there is no header.
        """
        header = _split(self.lines[start - 1], delimiter) if width else None
        for line, text in _records(self.lines, start, delimiter):
            fields = _split(text, delimiter)
            # An asterisk may also flag a name.
            if COMMENT.match(text.lstrip("*") if len(fields) > 2 else text) or not text.strip("-:|,; \t\"'"):
                continue
            if fields and fields[0].lower() in ("total", "sum", "mean", "average"):
                raise self.error(f"this row is a {fields[0].lower()} and no datum: remove it", line)
            extra = fields[width:] if width else []
            # Between blanks, an empty cell would shift all that follow it.
            short = delimiter == " " and len(fields) < (width or 0)
            if short or (extra and not COMMENT.match(extra[0])):
                raise self.error(f"there are {len(fields)} values under {width} names", line)
            if fields != header:
                self.rows.append(TextRow(line, fields))
        if not self.rows:
            raise self.error("there are no data under the header", start)

    def cells(self, index: int) -> list[str]:
        """Each row's text in the file's column number `index`, counted from 0. A missing cell gives ""."""
        return [" ".join(fields[index].split()) if index < len(fields) else "" for _, fields in self.rows]

    def words(self, name: str) -> list[str]:
        """Each row's text in the known column `name`, which then counts as used."""
        self._read.add(self._places[name])
        return self.cells(self._places[name])

    def unnamed(self) -> dict[int, Label]:
        """The labels of the file's columns that match no known column, by their index from 0."""
        return {index: label for index, label in enumerate(self.header) if index not in self._places.values()}

    def adopt(self, name: str, index: int | None) -> None:
        """Takes the file's column number `index` as the known column `name`, or with None forgets `name`."""
        self._places.pop(name, None)
        if index is not None:
            self._places[name] = index

    def warn_of_unused_columns(self) -> None:
        unused = [
            label.text[:60] for i, label in enumerate(self.header) if i not in self._read and label.text
        ]
        if unused:
            more = f" and {len(unused) - _MOST_NAMED} more" * (len(unused) > _MOST_NAMED)
            names = ", ".join(map(repr, unused[:_MOST_NAMED])) + more
            warnings.warn(str(self.refuse_header(f"these columns were not used: {names}")), stacklevel=3)

    def values(self, name: str, optional: np.ndarray | bool = False, scaled: bool = False) -> np.ndarray:
        """The numbers `[row]` in the known column `name`, in the file's unit.

        Errors that the header gives at a level such as 2 sigma are converted to one standard deviation.

        Args:
            optional: which rows may have no value, and then give 0: a mask `[row]`, or one flag for all.
            scaled: whether the caller applies a power of ten in the column's name. If not, a name that has
                one is refused.
        """
        label = self.label(name)
        unknown = self.header and self._names.get(label.key) != name
        if unknown or label.has_stray_number or (label.scale and not scaled):
            raise self.refuse_header(
                f"the bracket or number in {label.text!r} is not understood: name a unit such as (m) or "
                "(ka), and for an error a level such as (2 sigma) or (95%)"
            )
        fields = [COMMENT.split(field)[0].strip() or field for field in self.words(name)]
        commas = self._has_decimal_commas()
        for field, row in zip(fields, self.rows, strict=True):
            if commas and "." in field:
                raise self.error(
                    f"{field[:40]} has a point, and other numbers a decimal comma: use one", row.line
                )
            if not commas and DECIMAL_COMMA.fullmatch(field):
                raise self._ambiguous(field, row.line)
        values = np.zeros(len(fields))
        for index, may_lack in enumerate(np.broadcast_to(optional, len(fields))):
            field = fields[index].replace(",", ".") if commas else fields[index]
            if not (may_lack and field.lower() in _NO_VALUE):
                values[index] = self.number(field, self.rows[index].line)
        return values / label.sigmas

    def _has_decimal_commas(self) -> bool:
        """Whether the known columns use decimal commas, as shown by a comma that cannot mark thousands."""
        known = set(self._places.values())
        every = (
            x for _, fields in self.rows for index, x in enumerate(fields) if "," in x and index in known
        )
        return any(DECIMAL_COMMA.fullmatch(field) and not THOUSANDS.fullmatch(field) for field in every)

    def refuse_header(self, cause: str) -> InputError:
        """An `InputError` that points to the header's line, for the caller to raise."""
        return self.error(cause, self._header_line)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Longitude and latitude `[row]` in degrees east and north, checked for their range."""
        angles = []
        for name, limit in (("longitude", 360), ("latitude", 90)):
            values, label = self.values(name), self.label(name)
            self.require(
                self.rows, np.abs(values) <= limit, f"the {name} must be from -{limit} to {limit} degrees"
            )
            if label.direction < 0:
                cause = f"a negative value under {label.text!r} could mean either side: give degrees "
                self.require(self.rows, values >= 0, cause + ("east" if name == "longitude" else "north"))
            angles.append(label.direction * values + 0.0)
        return angles[0], angles[1]

    def errors(self, name: str, optional: np.ndarray | bool = False, scaled: bool = False) -> np.ndarray:
        """The standard deviations `[row]` in a column of errors: as `values`, but refused if negative."""
        values = self.values(name, optional, scaled)
        self.require(self.rows, values >= 0, "an error cannot be negative")
        return values
