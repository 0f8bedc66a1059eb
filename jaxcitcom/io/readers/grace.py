"""The monthly gravity fields of GRACE and GRACE-FO: Level-2 GSM files, and Technical Note 13."""

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.geodesy import MonthlyGravity
from jaxcitcom.io.readers.coefficients import by_harmonic, require_complete
from jaxcitcom.io.readers.paths import listed_files
from jaxcitcom.io.text.rows import FilePath, Text, TextRow

MAX_VALUES = 2**26
"""The most months times coefficients of one kind."""
_SAME_MONTH = 10 / 365
"""The most by which the middles of two solutions for one month differ, in years."""
_STATED_DEGREE = re.compile(r"\s*degree\s*:\s*(\d+)\s*", re.IGNORECASE)


class _Month(NamedTuple):
    """One solution: its middle in calendar years, and C, S and their errors, `[4, l, m]`."""

    year: float
    parts: np.ndarray


def read_grace(paths: FilePath | Sequence[FilePath], degree_one: FilePath | None = None) -> MonthlyGravity:
    """Monthly Stokes coefficients from a GSM file, a list of them or their folder, gzipped or not.

    All months are cut to the lowest degree among them. Nothing is filtered, replaced or corrected.

    Args:
        degree_one: a Technical Note 13, which supplies degree 1 in the centre-of-figure frame. Without it
            that degree is zero. Its authors have already removed a model of GIA from it.
    """
    files, months, count = listed_files(paths, "gsm.*", "files named GSM*"), list[_Month](), 0
    for path in files:
        months.append(_read_month(path))
        if (count := count + months[-1].parts[0].size) > MAX_VALUES:
            raise InputError(f"with this file there are over {MAX_VALUES:,} coefficients: give fewer", path)
    order = np.argsort([month.year for month in months], kind="stable")
    for early, late in itertools.pairwise(order):
        if months[late].year - months[early].year < _SAME_MONTH / 5:
            raise InputError(f"{files[early]} is of the same month: give one of the two", files[late])
    size, years = min(month.parts.shape[-1] for month in months), np.array([months[i].year for i in order])
    parts = np.stack([months[i].parts[:, :size, :size] for i in order], axis=1)
    if degree_one is not None:
        parts[:, :, 1, :2] = _degree_one(degree_one, years)
    return MonthlyGravity(years, parts[0], parts[1], parts[2:])


def _records(path: FilePath) -> tuple[Text, list[TextRow], np.ndarray, np.ndarray]:
    """A file, its rows of coefficients, their l, m, C, S and two errors, and the middle year of each."""
    text = Text(path)
    is_record = [row.fields[0].upper() == "GRCOF2" for row in text.rows]
    if not any(is_record):
        raise text.error("no row starts with GRCOF2: give a monthly GSM file of GRACE or GRACE-FO")
    rows = [row for row in text.rows[is_record.index(True) :] if row.fields[0].upper() != "CMMNT"]
    text.require(
        rows,
        np.array([row.fields[0].upper() == "GRCOF2" and len(row.fields) >= 9 for row in rows]),
        "expected GRCOF2, l, m, C, S, two errors and two dates",
    )
    table = text.numbers([TextRow(line, fields[1:9]) for line, fields in rows], 8, "numbers")
    dates, first, which = np.unique(np.floor(table[:, 6:]), return_index=True, return_inverse=True)
    years = np.array(
        [_year(text, date, rows[index // 2].line) for date, index in zip(dates, first, strict=True)]
    )
    return text, rows, table[:, :6], years[which].reshape(-1, 2).mean(axis=1)


def _year(text: Text, date: float, line: int) -> float:
    """The calendar year, with its fraction, at the start of a day written as YYYYMMDD."""
    try:
        day = datetime.date(int(date) // 10000, int(date) // 100 % 100, int(date) % 100)
    except (ValueError, OverflowError):
        raise text.error(f"{date:.0f} is no date of the form YYYYMMDD", line) from None
    return day.year + (day.timetuple().tm_yday - 1) / datetime.date(day.year, 12, 31).timetuple().tm_yday


def _read_month(path: FilePath) -> _Month:
    """The one solution in a GSM file."""
    text, rows, table, years = _records(path)
    if table[:, 0].max() < 2:
        raise text.error("this holds degree 1 alone: give it as degree_one, beside the GSM files")
    # Some centres date the fixed degrees 0 and 1 otherwise.
    year = float(np.median(years))
    text.require(
        rows, (np.abs(years - year) < _SAME_MONTH) | (table[:, 0] < 2), "this row is of another month"
    )
    parts = by_harmonic(text, rows, table)
    require_complete(text, parts[:2])
    stated = next(filter(None, map(_STATED_DEGREE.fullmatch, text.lines[: rows[0].line])), None)
    if stated and int(stated[1]) >= parts.shape[-1]:
        raise text.error(f"the header announces degree {stated[1]}: is the file cut short?", rows[-1].line)
    return _Month(year, np.nan_to_num(parts))


def _degree_one(path: FilePath, wanted: np.ndarray) -> np.ndarray:
    """C, S and their errors `[4, month, order]` of degree 1 in a Technical Note 13, at `wanted` years."""
    text, rows, table, years = _records(path)
    text.require(
        rows, (table[:, 0] == 1) & np.isin(table[:, 1], (0, 1)), "expected degree 1 and order 0 or 1"
    )
    distance = np.where(table[:, 1] == np.arange(2)[:, None], np.abs(years - wanted[:, None, None]), np.inf)
    if (missing := distance.min(axis=-1).max(axis=-1) > _SAME_MONTH).any():
        raise text.error(f"it has no degree 1 for the month of {wanted[missing][0]:.2f}: take a newer note")
    return np.moveaxis(table[distance.argmin(axis=-1), 2:], -1, 0)
