"""Reads all input text, whatever its encoding, line ends, separators and comments."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcitcom.errors import InputError

FilePath = str | os.PathLike[str]

MAX_TEXT_BYTES = 64 * 2**20
MAX_LINES = 2_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Typographic minus signs, and invisible marks left by editors and by joining files.
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\ufeff": None, "\u200b": None, "\x1a": None})
COMMENT = re.compile(
    r"""^[\s"',;]*(?:#(?!N/A|VALUE!|DIV/0!|REF!|NUM!)|[%*!]|//|```)|(?<=\s)(?:#(?!N/A)|!|//)"""
)
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")
_WIDE_SEPARATOR = re.compile(r"\s*;\s*|\s+")
_QUOTED_COMMA = re.compile(r'"\s*([-+]?\d+),(\d+(?:[eEdD][-+]?\d+)?)\s*"')
DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eEdD][-+]?\d+)?")
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
NUMERIC = re.compile(r"[-+]?(\.?\d|(inf|infinity|nan|na|n/a|null|none)$)|#|$", re.IGNORECASE)


# Fortran leaves out the letter of an exponent of three digits, as in 0.1234-101.
_BARE_EXPONENT = re.compile(r"([-+]?\d?\.\d{3,})([-+][1-3]\d\d)")
_NAME = re.compile(r"[^\W\d][^\s,;\"'(\[]*")
_BRACKET = re.compile(r"[(\[][^()\[\]]*[)\]]")


class TextRow(NamedTuple):
    """One row of a text file: its line number, counted from 1, and the text of its fields."""

    line: int
    fields: list[str]


def read_bytes(path: FilePath, limit: int, head: int | None = None) -> bytes:
    """A file's content, or its first `head` bytes, unpacked if it is gzip.

    Raises `InputError` if the file cannot be read, or if the content is over `limit` bytes.
    """
    try:
        file = Path(path).expanduser()
        if not file.is_file():
            raise InputError("this is not a file" if file.exists() else "there is no such file", path)
        with file.open("rb") as stream:
            packed = stream.read(2) == b"\x1f\x8b"
            stream.seek(0)
            if file.stat().st_size <= limit or head:
                content = (gzip.GzipFile(fileobj=stream) if packed else stream).read(head or limit + 1)
                if len(content) <= limit:
                    return content
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"the gzip data are damaged or cut short ({error}): copy it again", path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from None
    raise InputError(f"the content is over the limit of {limit >> 20} MiB: cut it down first", path)


def read_lines(path: FilePath, max_lines: int = MAX_LINES) -> list[str]:
    """The lines of a text file in UTF-8, UTF-16, UTF-32 or a legacy code page, gzipped or not."""
    content = read_bytes(path, MAX_TEXT_BYTES)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:64].count(0) > len(content[:64]) / 3:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"this is binary, or {encoding} text that is cut short", path) from None
        # Numbers and keywords are ASCII, so the wrong code page can only garble a comment or a name.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("this is a binary file: save it as plain text or CSV", path)
    text = (text.replace("\x1a", "") if text.isascii() else text.translate(_PLAIN)).replace("\r\r\n", "\n")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > max_lines:
        raise InputError(f"there are more than {max_lines:,} lines: cut it down first", path)
    return text.split("\n")


def parse_number(field: str) -> float:
    """The number that a field spells, with any exponent as C or Fortran writes it. Raises `ValueError`."""
    if "_" in field:  # Python would take it for a separator of thousands.
        raise ValueError(field)
    try:
        return float(field)
    except ValueError:
        bare = _BARE_EXPONENT.fullmatch(field)
        return float("e".join(bare.groups()) if bare else field.lower().replace("d", "e"))


def _has_decimal_commas(fields: list[str]) -> bool:
    """Whether a row has several numbers, and commas that all look like decimal commas."""
    commas = [field for field in fields if "," in field]
    return (
        bool(commas)
        and all(DECIMAL_COMMA.fullmatch(field) for field in commas)
        and sum(bool(NUMERIC.match(field)) for field in fields) > 1
    )


def _is_title(fields: list[str]) -> bool:
    """Whether a row is a title or column names. A row of numbers with a slip in it is not: it is reported."""
    if fields[0].isalpha() and not NUMERIC.match(fields[0]):
        return True
    numeric = [bool(field and NUMERIC.match(field)) for field in fields]
    return 2 * sum(numeric) < len(fields) and not all(numeric[:2])


def _is_spoiled(fields: list[str], width: int) -> bool:
    """Whether a seeming title is really a row of `width` numbers with words at one end. "Table 2" is not."""
    count = max(width - 1, 1)
    return any(
        all(map(NUMERIC.match, end)) and (count > 1 or not end[0].isdigit())
        for end in (fields[:count], fields[-count:])
    )


class Text:
    """A text file as rows of fields, without its comments and blank rows.

    Fields are separated by blanks, tabs, commas or semicolons. Comments start with #, %, !, * or //.
    """

    def __init__(self, path: FilePath, max_lines: int = MAX_LINES) -> None:
        self.path = path
        self.lines = read_lines(path, max_lines)
        bodies = {}
        for line, text in enumerate(self.lines, 1):
            comment = COMMENT.search(text)
            text = text[: comment.start()] if comment else text
            if '"' in text or "'" in text:
                text = self._unquote(text, line)
            if body := text.strip().strip(",; \t"):
                bodies[line] = body
        self.rows = self._split(bodies)
        if not self.rows:
            raise InputError("there are no data in it", path)

    def _unquote(self, text: str, line: int) -> str:
        """A line with its quotes blanked, and with points for quoted decimal commas if commas separate it."""
        if ";" not in text and "\t" not in text:
            for match in _QUOTED_COMMA.finditer(text):
                if THOUSANDS.fullmatch(match[0].strip('" ')):
                    raise self._ambiguous(match[0], line)
            text = _QUOTED_COMMA.sub(r"\1.\2", text)
        return text.replace('"', " ").replace("'", " ")

    def _split(self, bodies: dict[int, str]) -> list[TextRow]:
        """Splits lines, given by their number, into rows of fields. Decimal commas become points."""
        wide = [TextRow(line, _WIDE_SEPARATOR.split(body)) for line, body in bodies.items() if "," in body]
        marked = [row for row in wide if _has_decimal_commas(row.fields)]
        if not marked:
            return [
                TextRow(line, _SEPARATOR.split(body) if "," in body or ";" in body else body.split())
                for line, body in bodies.items()
            ]
        commas = [field for row in marked for field in row.fields if "," in field]
        if all(THOUSANDS.fullmatch(field) for field in commas):
            raise self._ambiguous(commas[0], marked[0].line)
        rows = []
        for line, body in bodies.items():
            fields = _WIDE_SEPARATOR.split(body)
            if "." in body and not _is_title(fields):
                raise self.error(
                    f"this has a point where line {marked[0].line} has a decimal comma: "
                    "write decimal points throughout, and no thousands separators",
                    line,
                )
            rows.append(TextRow(line, [field.replace(",", ".") for field in fields]))
        return rows

    def _ambiguous(self, field: str, line: int) -> InputError:
        """The error to raise for a number such as 1,234, whose comma may mark decimals or thousands."""
        cause = f"the comma in {field} may mark decimals or thousands: write a decimal point or no separator"
        return self.error(cause, line)

    def error(self, cause: str, line: int | None = None) -> InputError:
        """An `InputError` that names this file and, if given, the line, for the caller to raise."""
        return InputError(cause, self.path, line)

    def data(self) -> list[TextRow]:
        """The rows from the first one of numbers on; those before it are titles and column names."""
        for index, row in enumerate(self.rows):
            if not _is_title(row.fields):
                spoiled = index > 0 and _is_spoiled(self.rows[index - 1].fields, len(row.fields))
                return self.rows[index - spoiled :]
        raise self.error("there are no rows of numbers in it")

    def names_above(self, row: TextRow) -> TextRow | None:
        """The lower-case names, without their units in brackets, on the last line with words above `row`.

        A comment counts only if it has no more names than the row has fields, and at most one fewer.
        """
        for line in range(row.line - 1, 0, -1):
            text = _BRACKET.sub(" ", self.lines[line - 1].lower())
            if names := _NAME.findall(re.sub(r"^\W*columns?\s*:", "", text)):
                fits = 0 <= len(row.fields) - len(names) <= 1
                return TextRow(line, names) if fits or not COMMENT.match(text) else None
        return None

    def number(self, field: str, line: int, infinite: bool = False) -> float:
        """A field as a finite number, or also +inf if `infinite`. Fortran's D exponent is understood."""
        try:
            value = parse_number(field)
        except ValueError:
            cause = f"{field[:40]!r} is not a number (start a comment with #)" if field else "a cell is empty"
            raise self.error(cause, line) from None
        if not (-np.inf < value < np.inf or (infinite and field.lower().lstrip("+").startswith("inf"))):
            raise self.error(f"{field[:40]!r} is not a finite number: give a value", line)
        return value

    def numbers(self, rows: Sequence[TextRow], width: int, what: str, infinite: bool = False) -> np.ndarray:
        """Parses rows of `width` numbers each into an array `[row, width]`.

        `what` says what a row holds, for error messages. With `infinite`, +inf is allowed.
        """
        values = []
        for line, fields in rows:
            values.append([self.number(field, line, infinite) for field in fields])
            if len(fields) != width:
                raise self.error(f"expected {width} values ({what}), found {len(fields)}", line)
        return np.array(values, dtype=float).reshape(len(rows), width)

    def require(self, rows: Sequence[TextRow], valid: np.ndarray, cause: str) -> None:
        """Raises `InputError` with `cause` at the first of `rows` where the mask `valid` `[row]` is false."""
        if not np.all(valid):
            raise self.error(cause, rows[int(np.argmin(valid))].line)

    def require_distinct(self, rows: Sequence[TextRow], keys: np.ndarray, cause: str) -> None:
        """Raises `InputError` with `cause` at the first of `rows` that repeats one of the `keys` `[row]`."""
        self.require(rows, np.isin(np.arange(len(rows)), np.unique(keys, return_index=True)[1]), cause)
