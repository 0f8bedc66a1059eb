"""Reads tables of past relative sea level."""

import re
import warnings
from pathlib import Path

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.inverse.gia import SeaLevels
from jaxcitcom.io.text.columns import PLACE, Columns
from jaxcitcom.io.text.rows import FilePath, Text, TextRow
from jaxcitcom.io.text.vertical import words
from jaxcitcom.materials import YEAR

_LEVEL = ("rsl", "sea level", "relative sea level", "level")
_SIDES = "lower", "upper"
_ENDS = {"age_min": ("min", "minimum", "youngest"), "age_max": ("max", "maximum", "oldest")}
_COLUMNS = PLACE | {
    "site": ("name", "site name", "location"),
    "age": ("median age", "mean age"),
    "age_error": (),
    **{f"age_{side}_error": () for side in _SIDES},
    # A confidence level in a name reads as the word "error".
    **{name: tuple(f"age {w} {e}" for w in ends for e in ("", "error")) for name, ends in _ENDS.items()},
    "sea_level": _LEVEL,
    "error": tuple(f"{name} error" for name in _LEVEL),
    **{f"{side}_error": tuple(f"{name} {side} error" for name in _LEVEL) for side in _SIDES},
    "type": ("kind", "limit", "limiting", "indicator", "indicator type", "point type", "data type"),
    "reject": ("rejected",),
}
_GAPSLIP = (
    "sample",
    "latitude",
    "longitude",
    "age",
    "age_error",
    "type",
    "sea_level",
    "upper_error",
    "lower_error",
)
_LIMITS = {"index": 0.0, "slip": 0.0, "marine": -1.0, "terrestrial": 1.0, "freshwater": 1.0}
_CODE = re.compile(r"[-+]?[01]([.,]0*)?([ed][-+]?0+)?", re.IGNORECASE)
_REJECTED = dict.fromkeys(("1", "y", "yes", "true"), True) | dict.fromkeys(
    ("", "0", "n", "no", "false"), False
)
# Ages that are all smaller than this could be in years or in kyr.
_LEAST_YEARS = 1000
# Calibrated ranges are quoted at two standard deviations, unless their name says otherwise.
_SIGMAS_OF_A_RANGE = 2


def read_sea_levels(path: FilePath) -> SeaLevels:
    """Sea-level records, from GAPSLIP's folder or one of its files, Tushingham & Peltier's, or your own.

    Your own table has a header that names longitude, latitude, age, sea_level and error, or lower_error and
    upper_error. It may have site, type (index, marine or terrestrial, or 0, -1 or 1), and age_error, two
    errors of the age, or age_min and age_max. Units go in the names, as in age_ka. Errors are one standard
    deviation, unless their name gives a level such as 2 sigma or 95%. A warning names the unused columns.
    """
    folder = Path(path).expanduser()
    if not folder.is_dir():
        return SeaLevels(*_sea_level_file(path, None))
    # Where a file is both packed and not, the plain one comes later and is kept.
    files = {file.parent: file for name in ("txt.gz", "txt") for file in folder.glob(f"**/calibrated.{name}")}
    if not files:
        raise InputError("there is no calibrated.txt of GAPSLIP under this folder", path)
    sites = {site: site.relative_to(folder).as_posix() if site != folder else None for site in sorted(files)}
    parts = [_sea_level_file(files[site], name) for site, name in sites.items()]
    return SeaLevels(*map(np.concatenate, zip(*parts, strict=True)))


def _sea_level_file(path: FilePath, site: str | None) -> tuple[np.ndarray, ...]:
    """Reads one file of sea-level records, as the arguments of `SeaLevels` in order and in its units.

    `site` names the records that have no site of their own. With None, the file's or folder's name does.
    """
    table = Columns(path, _COLUMNS, (*PLACE, "age", "sea_level"), _GAPSLIP)
    if not table.rows and (ranged := Columns(path, _COLUMNS, (*PLACE, *_ENDS, "sea_level"))).rows:
        table = ranged
    if not table.rows and (blocks := _tushingham_peltier(path)):
        return blocks
    table.require_header()
    _drop_rejected_rows(table)
    is_gapslip, limits = not table.header, _limits(table)
    ages, age_errors = _ages(table, limits != 0)
    metres = table.label("sea_level").length or 1.0
    if (sides := _error_columns(table, "")) is None:
        raise table.refuse_header("give a column error, or else both lower_error and upper_error")
    errors = np.stack(
        [table.errors(s, limits != 0) * (table.label(s).length or metres) for s in sides], axis=1
    )
    site = site or (Path(path).resolve().parent.name if is_gapslip else Path(path).name.split(".")[0])
    names = table.words("site") if "site" in table else [""] * len(ages)
    if any(names) and not all(names):
        cause = f"this record has no site, and so joins one called {site!r}: name the site on every row"
        warnings.warn(str(InputError(cause, path, table.rows[list(names).index("")].line)), stacklevel=3)
    names = [name or site for name in names]
    places, levels, sigmas = table.places(), metres * table.values("sea_level"), 2 if is_gapslip else 1
    table.warn_of_unused_columns()
    return *places, 0.0 - ages, levels, errors / sigmas, age_errors / sigmas, limits, np.array(names)


def _drop_rejected_rows(table: Columns) -> None:
    """Leaves out the rows that the compilers of a HOLSEA workbook mark as rejected."""
    if "reject" not in table:
        return
    marks = [cell.lower() for cell in table.words("reject")]
    table.require(
        table.rows, np.isin(marks, [*_REJECTED]), "a row is rejected by 1 or yes, and kept by 0 or no"
    )
    table.rows = [row for row, mark in zip(table.rows, marks, strict=True) if not _REJECTED[mark]]
    if not table.rows:
        raise table.refuse_header("every row is marked as rejected")
    if count := len(marks) - len(table.rows):
        warnings.warn(f"{table.path}: {count} rows are marked as rejected, and left out", stacklevel=4)


def _error_columns(table: Columns, prefix: str) -> list[str] | None:
    """The names of the columns of the lower and the upper error, or None if there is neither.

    A single column of errors is named twice. `prefix` is "age_" for the age, and "" for the level.
    """
    both, sides = f"{prefix}error", [f"{prefix}{side}_error" for side in _SIDES]
    given = [name for name in (both, *sides) if name in table]
    if given not in ([], [both], sides):
        raise table.refuse_header(f"give a column {both}, or else both {' and '.join(sides)}")
    return [both, both] if given == [both] else given or None


def _ages(table: Columns, is_limiting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's age before the present and its standard deviation, in seconds.

    `is_limiting` `[row]` marks the marine and terrestrial limits, which may lack an error.
    """
    first = "age" if "age" in table else "age_max"
    unit = table.label(first).time
    if table.header and unit is None and table.values(first).max() < _LEAST_YEARS:
        raise table.refuse_header("the ages could be in years or in kyr: name the column age_yr or age_ka")

    def seconds(name: str) -> float:
        return table.label(name).time or unit or YEAR

    def range_ends() -> np.ndarray:
        return np.array([table.values(name) * table.label(name).sigmas * seconds(name) for name in _ENDS])

    ages = table.values("age") * seconds("age") if "age" in table else range_ends().mean(axis=0)
    table.require(table.rows, ages > -100 * YEAR, "an age counts back from the present")
    if sides := _error_columns(table, "age_"):
        return ages, np.mean([table.errors(side, is_limiting) * seconds(side) for side in sides], axis=0)
    if all(name in table for name in _ENDS):
        ends, label = np.sort(range_ends(), axis=0), table.label("age_max")
        inside = np.abs(ages - ends.mean(axis=0)) <= np.ptp(ends, axis=0) / 2 + 1e-9 * np.abs(ages)
        table.require(table.rows, inside, "the age lies outside its range: check the columns' units")
        return ages, np.ptp(ends, axis=0) / 2 / (label.sigmas if "error" in label.key else _SIGMAS_OF_A_RANGE)
    for label in table.unnamed().values():
        if "error" in label.key and not label.is_radiocarbon:
            cause = f"cannot tell what {label.text!r} is the error of: name it age_error, or remove it"
            raise table.refuse_header(cause)
    return ages, np.zeros(len(ages))


def _limits(table: Columns) -> np.ndarray:
    """Each row's type of record: 0 for an index point, -1 for a marine limit and 1 for a terrestrial one."""
    if "type" not in table or table.label("type").key != table.label("type").stem:
        table.adopt("type", None)
        table.adopt("type", _column_of_types(table))
    if "type" not in table:
        return np.zeros(len(table.rows))
    limits = []
    for row, field in zip(table.rows, table.words("type"), strict=True):
        named = [_LIMITS[word] for word in words(field) if word in _LIMITS]
        if _CODE.fullmatch(field):
            named = [table.number(field.replace(",", "."), row.line)]
        if len(set(named)) != 1:
            cause = f"the type {field[:40]!r} is not index, marine or terrestrial, nor 0, -1 or 1"
            raise table.error(cause, row.line)
        limits.append(named[0])
    return np.array(limits)


def _column_of_types(table: Columns) -> int | None:
    """The index of the unnamed column that tells index points from limits, or None if there is none.

    It is told by its cells, since a name such as "Sample type" may also stand over peat and shells.
    """
    by_cells = None
    for index, label in table.unnamed().items():
        cells, is_type = table.cells(index), "type" in label.stem
        said = {word for cell in cells for word in words(cell)}
        if is_type and (said & {"limiting", "limit", "index", "slip"} or all(map(_CODE.fullmatch, cells))):
            return index
        if by_cells is None and "limiting" in said:
            by_cells = index
    return by_cells


def _tushingham_peltier(path: FilePath) -> tuple[np.ndarray, ...] | None:
    """Reads Tushingham & Peltier's format as the arguments of `SeaLevels`, or gives None for another format.

    Each site has a row `code latitude longitude count name`, then rows of age and level with their errors.
    """
    text = Text(path)
    heads = (i for i, (_, row) in enumerate(text.rows[:50]) if len(row) > 4 and (row[0] + row[3]).isdecimal())
    start = next(heads, len(text.rows))
    if [len(row.fields) for row in text.rows[start + 1 : start + 2]] != [4]:
        return None
    stray = [row for row in text.rows[:start] if len(row.fields) == 4 and not words(" ".join(row.fields))]
    rows, tables, names = stray + text.rows[start:], [], []
    end = 0
    while end < len(rows):
        line, fields = rows[end]
        if len(fields) < 5 or not fields[3].isdecimal():
            raise text.error(
                "expected a site: its code, latitude, longitude, number of points and name", line
            )
        latitude, longitude, count = text.numbers([TextRow(line, fields[1:4])], 3, "a site")[0]
        block, end = rows[end + 1 : end + 1 + int(count)], end + 1 + int(count)
        table = text.numbers(block, 4, "age and sea level, each with its error")
        if len(block) < count:
            raise text.error(f"this site has {count:g} points, but the file ends after {len(block)}", line)
        if abs(latitude) > 90:
            raise text.error("the latitude must be from -90 to 90 degrees", line)
        text.require(block, table[:, [0, 1, 3]].min(axis=1) >= 0, "ages and errors cannot be negative")
        tables.append(np.hstack([np.tile([longitude, latitude], (len(table), 1)), table]))
        names += [" ".join(fields[4:])] * len(table)
    warnings.warn(f"{path}: the ages seem to be radiocarbon years, and are not calibrated here", stacklevel=4)
    longitude, latitude, age, span, level, error = np.concatenate(tables).T
    errors = np.stack([error, error], axis=1)
    return longitude, latitude, 0.0 - age * YEAR, level, errors, span * YEAR, 0 * age, np.array(names)
