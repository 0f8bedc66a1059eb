"""Long files of numbers, read quickly, with messages that still name the line."""

import functools
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.text import Row, Text, read_lines

MAX_LINES = 8_000_000


class Numbers:
    """All the numbers of a file in one array. Rows are only worked out for an unusual file or a message."""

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
    def _rows(self) -> list[Row]:
        return self._text.data()

    def error(self, cause: str, index: int) -> InputError:
        """An error at the line of the number with this index."""
        ends = np.cumsum([len(row.fields) for row in self._rows])
        row = min(int(np.searchsorted(ends, index, side="right")), len(ends) - 1)
        return InputError(cause, self.path, self._rows[row].line)

    def header(self, count: int, what: str) -> list[int]:
        head = self.values[:count]
        if len(head) < count or np.any(head % 1 != 0) or np.any(head < 0) or np.any(head > MAX_LINES):
            raise self.error(f"the file must start with {what}", 0)
        return head.astype(int).tolist()

    def expect(self, total: int, widths: Iterable[int], what: str, asker: str = "it announces") -> None:
        """Refuses any other `total`. `widths` are those of the rows, and `what` is asked for."""
        if len(self.values) == total:
            return
        for (line, fields), width in zip(self._rows[:-1], widths, strict=False):
            if len(fields) != width:
                raise InputError(f"expected {width} values, found {len(fields)}", self.path, line)
        if len(self.values) < total:
            raise self.error(f"the file ends here, too short for the {what} that {asker}", total)
        raise self.error(f"the file goes on here, after the {what} that {asker}", total)

    def require(self, valid: np.ndarray, start: int, width: int, cause: str) -> None:
        """Refuses the first row that is not `valid`, of those of `width` numbers from index `start`."""
        if not valid.all():
            raise self.error(cause, start + width * int(np.argmin(valid)))
