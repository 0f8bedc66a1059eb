"""Tells the format of a case file, and parses a TOML one. This needs no JAX, so a refusal comes at once."""

import os
from collections.abc import Sequence
from typing import Literal

from jaxcitcom.cases.schema.document import Document
from jaxcitcom.errors import InputError
from jaxcitcom.io.citcom.parameters import items
from jaxcitcom.io.citcoms.keys import MARK, SECTION
from jaxcitcom.io.citcomsve.keys import MARKS
from jaxcitcom.io.text.rows import FilePath, read_lines

CASE_VERSION = 1
"""The value of `version` in the case files that this release reads."""
_TELLING_LINES = 5000
"""The number of lines, from a file's start, that tell its format."""


def format_of(lines: list[str]) -> Literal["toml", "citcoms", "citcomsve"]:
    """The format of a case file with these lines, told from the names of its keys."""
    head = lines[:_TELLING_LINES]
    names = {name for name, _ in items(head)}
    if "version" not in names:
        if {name.lower() for name in names} & {mark.lower() for mark in MARKS}:
            return "citcomsve"
        if sum(bool(MARK.fullmatch(name)) for name in names) > 1 or any(map(SECTION.match, head)):
            return "citcoms"
    return "toml"


def check_syntax(path: FilePath, changes: Sequence[str]) -> None:
    """Raises `InputError` if a case cannot be read, or is TOML with a bad syntax, version or change.

    A pipe is left alone, since it can be read only once.
    """
    is_stream = os.path.exists(path) and not os.path.isfile(path)
    if not is_stream and format_of(lines := read_lines(path)) == "toml":
        read_document(path, lines, changes)


def read_document(path: FilePath, lines: list[str], changes: Sequence[str]) -> Document:
    """Parses a TOML case of any kind. A missing or different `version` raises `InputError`."""
    document = Document(path, lines, changes)
    version = document.values.get("version")
    if version is None:
        raise InputError(f"a case starts with the line: version = {CASE_VERSION}", path, 1)
    if isinstance(version, int) and version != CASE_VERSION:
        raise document.error(("version",), f"this jaxcitcom reads version {CASE_VERSION}, not {version}")
    return document
