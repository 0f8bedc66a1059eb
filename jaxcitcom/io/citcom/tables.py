"""Rows of numbers as text."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import numpy.typing as npt

File = tuple[str, Callable[[], str]]
"""An output file, as its name and a function that makes its text."""
Files = Iterator[File]


def table(head: str, row: str, *columns: npt.ArrayLike) -> str:
    """The text of a table: the line `head` unless it is empty, then each row in the %-format `row`.

    Each of `columns` is `[row]`, or `[row, n]` for several columns.
    """
    values = np.column_stack(columns) + 0.0
    return head + "\n" * bool(head) + (row + "\n") * len(values) % tuple(values.ravel().tolist())


def table_file(name: str, head: str, row: str, *columns: npt.ArrayLike) -> File:
    """An output file that holds a `table`, whose text is made only when it is asked for."""
    return name, partial(table, head, row, *columns)


def floats(count: int, digits: int) -> str:
    """A %-format for `count` numbers in exponent form, each with `digits` decimals."""
    return " ".join([f"%.{digits}e"] * count)
