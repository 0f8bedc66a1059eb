"""Rows of numbers as text."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

Files = Iterator[tuple[str, Callable[[], str]]]
"""Names, each with a function that makes the file's text."""


def table(head: str, row: str, *columns: Any) -> str:
    values = np.column_stack(columns) + 0.0
    return head + "\n" * bool(head) + (row + "\n") * len(values) % tuple(values.ravel().tolist())


def floats(count: int, digits: int) -> str:
    return " ".join([f"%.{digits}e"] * count)
