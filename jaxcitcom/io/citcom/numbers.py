"""Long files of numbers, read quickly, with messages that still name the line."""

import functools
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.text.rows import COMMENT, Text, TextRow, read_lines

MAX_LINES = 8_000_000


class Numbers:
    """All the numbers of a text file, in the flat array `values`. Lines that start with # are skipped.

    The file is split into rows, which is slow, only if it holds more than plain numbers between blanks.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._rows = path, list[TextRow]()
        try:
            self.values = np.array(self._plain_text().split(), float)
        except ValueError:
            self.values = np.empty(0)
        if not (self.values.size and np.isfinite(self.values).all()):
            text = Text(path, MAX_LINES)
            self._rows = text.data()
            self.values = np.array([text.number(x, line) for line, fields in self._rows for x in fields])

    def _plain_text(self) -> str:
        """The file's text with its comment lines left blank, and with e for Fortran's exponent letter."""
        text = "\n".join(read_lines(self.path, MAX_LINES))
        text = re.sub(r"(?m)^[ \t]*#.*", lambda line: "" if COMMENT.match(line[0]) else "?", text)
        return text.replace("_", "?").replace("D", "e").replace("d", "e")

    @functools.cached_property
    def _layout(self) -> tuple[np.ndarray, np.ndarray]:
        """The line number of each row of numbers, and how many numbers it holds."""
        if self._rows:
            return np.array([row.line for row in self._rows]), np.array([len(x.fields) for x in self._rows])
        counts = np.array([len(line.split()) for line in self._plain_text().split("\n")])
        return np.flatnonzero(counts) + 1, counts[counts > 0]

    def error(self, cause: str, index: int) -> InputError:
        """An error at the line of the number with this index."""
        lines, counts = self._layout
        row = min(int(np.searchsorted(np.cumsum(counts), index, side="right")), len(lines) - 1)
        return InputError(cause, self.path, int(lines[row]))

    def header(self, count: int, what: str) -> list[int]:
        """The first `count` numbers of the file, which must be counts. `what` names them in the error."""
        head = self.values[:count]
        if len(head) < count or np.any(head % 1 != 0) or np.any(head < 0) or np.any(head > MAX_LINES):
            raise self.error(f"the file must start with {what}", 0)
        return head.astype(int).tolist()

    def expect(self, total: int, widths: Iterable[int], what: str, asker: str = "it announces") -> None:
        """Raises an `InputError` at the line at fault unless the file holds exactly `total` numbers.

        Args:
            widths: how many numbers each row should have, by which a faulty row is found.
            what, asker: words for the message, as in "too short for the {what} that {asker}".
        """
        if len(self.values) == total:
            return
        lines, counts = self._layout
        for row, (count, width) in enumerate(zip(counts[:-1].tolist(), widths, strict=False)):
            if count != width:
                raise InputError(f"expected {width} values, found {count}", self.path, int(lines[row]))
        if len(self.values) < total:
            raise self.error(f"the file ends here, too short for the {what} that {asker}", total)
        raise self.error(f"the file goes on here, after the {what} that {asker}", total)

    def require(self, valid: np.ndarray, start: int, width: int, cause: str) -> None:
        """Raises an `InputError` with `cause` at the first row that is not `valid`.

        The rows have `width` numbers each, and begin at index `start` of `values`.
        """
        if not valid.all():
            raise self.error(cause, start + width * int(np.argmin(valid)))
