"""Rows of numbers as text."""

import re
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import numpy.typing as npt

File = tuple[str, Callable[[], str]]
"""An output file, as its name and a function that makes its text."""
Files = Iterator[File]
_UNIFORM_ROW = re.compile(r"%\.([1-9]|1[0-2])e( %\.\1e)*")
"""A row's format that `_exponent_form` can write: numbers in exponent form, all with as many decimals."""
_POWERS = np.array([float(f"1e{exponent}") for exponent in range(-120, 121)])


def table(head: str, row: str, *columns: npt.ArrayLike) -> str:
    """The text of a table: the line `head` unless it is empty, then each row in the %-format `row`.

    Each of `columns` is `[row]`, or `[row, n]` for several columns.
    """
    values = np.column_stack(columns) + 0.0
    if (uniform := _UNIFORM_ROW.fullmatch(row)) and row.count("%") == values.shape[1]:
        body = _exponent_form(values.astype(float), int(uniform[1]))
    else:
        body = (row + "\n") * len(values) % tuple(values.ravel().tolist())
    return head + "\n" * bool(head) + body


def _exponent_form(values: np.ndarray, decimals: int) -> str:
    """The text of `values[row, column]`, exactly as the format "%.{decimals}e" gives it, but much sooner."""
    numbers = values.ravel()
    size = np.abs(numbers)
    is_usual = (size > 1e-99) & (size < 1e99)
    size = np.where(is_usual, size, 1)
    exponent = np.floor(np.log10(size)).astype(np.int32)
    scaled = size * _POWERS[120 + decimals - exponent]
    rounded, least = np.rint(scaled), 10**decimals
    # Scaling is inexact, so a number near a tie is left to Python, with those that round to a power of ten.
    is_sure = is_usual & (np.abs(scaled - rounded) < 0.5 - 1e-14 * least) & (rounded < 10 * least)
    rest: np.ndarray = np.where(is_usual, rounded, 0).astype(np.int32 if decimals < 8 else np.int64)
    # Each number has a sign, a digit, a point, the decimals, an exponent of up to five characters, and a
    # separator. Characters that it does not need stay 0, and are dropped.
    text = np.zeros((decimals + 9, len(numbers)), np.uint8)
    text[0], text[2], text[-6], text[-1] = (numbers < 0) * ord("-"), ord("."), ord("e"), ord(" ")
    for place in (*range(decimals + 2, 2, -1), 1):
        higher = rest // 10
        text[place], rest = rest - 10 * higher + ord("0"), higher
    text[-5] = np.where(exponent < 0, ord("-"), ord("+"))
    text[-4], text[-3] = (digit + ord("0") for digit in np.divmod(np.abs(exponent), 10))
    text[-1, values.shape[1] - 1 :: values.shape[1]] = ord("\n")
    doubtful = np.flatnonzero(~is_sure & (numbers != 0))
    # A mesh's radii are often ties, and come again in every column.
    distinct, which = np.unique(numbers[doubtful], return_inverse=True)
    exact = np.array([f"{number:.{decimals}e}" for number in distinct.tolist()], f"S{decimals + 8}")
    text[:-1, doubtful] = exact.view(np.uint8).reshape(-1, decimals + 8)[which].T
    return text.T.tobytes().translate(None, b"\0").decode()


def table_file(name: str, head: str, row: str, *columns: npt.ArrayLike) -> File:
    """An output file that holds a `table`, whose text is made only when it is asked for."""
    return name, partial(table, head, row, *columns)


def floats(count: int, digits: int) -> str:
    """A %-format for `count` numbers in exponent form, each with `digits` decimals."""
    return " ".join([f"%.{digits}e"] * count)
