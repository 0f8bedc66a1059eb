"""Where the pages quote measured figures, and how those are written into them.

A quote is a passage of a page with `{}` for each measured number, followed by those numbers. In the passage,
`...` stands for any text within a paragraph or a table's row. The page decides how a number is written: its
digits, its exponent and its minus sign.
"""

import importlib
import json
import pkgutil
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
RECORDS = ROOT / "docs/measured"
FORMAT_VERSION = 1
NUMBER = r"[-−]?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"

Quote = tuple[Any, ...]
Quotes = Iterator[Quote]
_QUOTED: list[tuple[str, tuple[str, ...], Callable[..., Quotes]]] = []


class Record:
    """What one measurement gave. Rows are chosen by a regular expression that is sought in their quantity."""

    def __init__(self, name: str) -> None:
        self.name, self.stored = name, json.loads((RECORDS / f"{name}.json").read_text("utf-8"))
        if self.stored["format_version"] != FORMAT_VERSION:
            raise ValueError(f"the record of {name} is not of format {FORMAT_VERSION}: measure it again")
        self.cpu_seconds = self.stored["cpu_seconds"]
        self.cpu_minutes = self.cpu_seconds / 60

    def rows(self, pattern: str) -> list[dict[str, Any]]:
        if not (rows := [row for row in self.stored["rows"] if re.search(pattern, row["quantity"])]):
            raise ValueError(f"the record of {self.name} has no row like {pattern!r}")
        return rows

    def values(self, pattern: str, column: str = "value") -> list[float]:
        return [row[column] for row in self.rows(pattern)]

    def __getitem__(self, pattern: str) -> float:
        """The value of the one row that matches."""
        (value,) = self.values(pattern)
        return value

    def reference(self, pattern: str) -> float:
        (value,) = self.values(pattern, "reference")
        return value

    def span(self, pattern: str) -> tuple[float, float]:
        return min(self.values(pattern)), max(self.values(pattern))

    def worst(self, pattern: str = "") -> float:
        """The largest size of an error among the rows that have a tolerance."""
        return max(abs(row["error"]) for row in self.rows(pattern) if row["judged"])

    def percent(self, pattern: str = "") -> float:
        return 100 * self.worst(pattern)

    def printed(self, passage: str) -> list[tuple[float, ...]]:
        """The numbers in each place where the command printed a passage, which is written as a quote's is."""
        if not (found := list(_pattern(passage).finditer("\n".join(self.stored["lines"])))):
            raise ValueError(f"{self.name} printed nothing like {passage!r}")
        return [tuple(float(text.replace(",", "")) for text in match.groups()) for match in found]

    def last(self, passage: str) -> tuple[float, ...]:
        return self.printed(passage)[-1]


def quoted(page: str, *names: str) -> Callable[[Callable[..., Quotes]], None]:
    """Registers a function that takes the `Record` of each name, and yields the page's quotes of them."""
    return lambda quotes: _QUOTED.append((page, names, quotes))


def _pattern(passage: str) -> re.Pattern[str]:
    special = {"{}": rf"(?<![\d.])({NUMBER})", "...": r"(?:(?!\n[\n|])[\s\S])*?", " ": r"\s+"}
    return re.compile("".join(special.get(x, re.escape(x)) for x in re.split(r"({}|\.\.\.| )", passage)))


def written_like(old: str, value: float) -> str:
    """A value with the digits of the number that it replaces, or with more if it would be shown as zero."""
    digits, _, exponent = old.partition("e")
    decimals = len(digits.partition(".")[2])
    if exponent:
        text = re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", f"{value:.{decimals}e}")
    elif "," in old:
        text = f"{float(f'{value:.3g}'):,.0f}"
    else:
        while value and not round(value, decimals):
            decimals += 1
        text = f"{value:.{decimals}f}"
    return re.sub("^-", "−", text) if old.startswith("−") else text


def rewritten(text: str, passage: str, values: Sequence[float]) -> str:
    """The text with these values in the passage, which it must hold exactly once."""
    matches = list(_pattern(passage).finditer(text))
    if len(matches) != 1 or len(values) != passage.count("{}"):
        raise ValueError(f"{passage!r} stands {len(matches)} times, and has {len(values)} values")
    for group, value in reversed(list(enumerate(values, 1))):
        start, end = matches[0].span(group)
        text = text[:start] + written_like(text[start:end], value) + text[end:]
    return text


def pages() -> dict[str, str]:
    """Each page that quotes figures, by its path, with the figures of the records that there are."""
    for module in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{module.name}")
    texts = {page: (ROOT / page).read_text("utf-8") for page, _, _ in _QUOTED}
    for page, names, quotes in _QUOTED:
        if all((RECORDS / f"{name}.json").exists() for name in names):
            for passage, *values in quotes(*map(Record, names)):
                try:
                    texts[page] = rewritten(texts[page], passage, values)
                except ValueError as error:
                    raise ValueError(f"{page}: {error}") from None
    return texts
