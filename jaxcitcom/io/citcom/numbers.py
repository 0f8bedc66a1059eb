"""Long files of numbers, read quickly, with messages that still name the line."""

import functools
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.text.rows import Text, TextRow, read_lines

MAX_LINES = 8_000_000


class Numbers:
    """All the numbers of a text file, in the flat array `values`. Lines that start with # are skipped.

    The file is split into rows only if it is unusual, or to name a line in a message.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        body = re.sub(r"(?m)^[ \t]*#.*", "", "\n".join(read_lines(path, MAX_LINES)))
        try:
            self.values = np.array(body.replace("_", "?").split(), float)
        except ValueError:
            self.values = np.empty(0)
        if not (self.values.size and np.isfinite(self.values).all()):
            number = self._text.number
            self.values = np.array([number(field, line) for line, fields in self._rows for field in fields])

    @functools.cached_property
    def _text(self) -> Text:
        return Text(self.path, MAX_LINES)

    @functools.cached_property
    def _rows(self) -> list[TextRow]:
        return self._text.data()

    def error(self, cause: str, index: int) -> InputError:
        """An error at the line of the number with this index."""
        ends = np.cumsum([len(row.fields) for row in self._rows])
        row = min(int(np.searchsorted(ends, index, side="right")), len(ends) - 1)
        return InputError(cause, self.path, self._rows[row].line)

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
        for (line, fields), width in zip(self._rows[:-1], widths, strict=False):
            if len(fields) != width:
                raise InputError(f"expected {width} values, found {len(fields)}", self.path, line)
        if len(self.values) < total:
            raise self.error(f"the file ends here, too short for the {what} that {asker}", total)
        raise self.error(f"the file goes on here, after the {what} that {asker}", total)

    def require(self, valid: np.ndarray, start: int, width: int, cause: str) -> None:
        """Raises an `InputError` with `cause` at the first row that is not `valid`.

        The rows have `width` numbers each, and begin at index `start` of `values`.
        """
        if not valid.all():
            raise self.error(cause, start + width * int(np.argmin(valid)))
