"""Case files: a whole problem as text, read into a model or run to a folder of results."""

from collections.abc import Sequence
from typing import Any

from jaxcitcom.cases.case import Case, read_document
from jaxcitcom.cases.citcoms import CitcomSCase
from jaxcitcom.cases.citcomsve import CitcomSVECase
from jaxcitcom.cases.convection import ConvectionCase
from jaxcitcom.cases.coupled import CoupledCase
from jaxcitcom.cases.flow import FlowCase
from jaxcitcom.cases.loading import LoadingCase
from jaxcitcom.io.citcom.parameters import Parameters, items
from jaxcitcom.io.citcoms.keys import MARK, SECTION, Keys
from jaxcitcom.io.citcomsve.keys import MARKS
from jaxcitcom.io.text import FilePath, read_lines

__all__ = ["load", "read_case"]

KINDS: dict[str, Any] = {
    "flow": FlowCase,
    "loading": LoadingCase,
    "convection": ConvectionCase,
    "coupled": CoupledCase,
}


def load(path: FilePath, changes: Sequence[str] = (), devices: int | None = None) -> Any:
    """The model of a TOML case or a Citcom input, an immutable pytree. Under `mpiexec` it is partitioned.

    `changes` are settings such as "mesh.elements=8", as for `jaxcitcom run --set`. The model's precision is
    JAX's default float, and `devices` is as in `SphericalShell`.
    """
    return read_case(path, changes).build(devices)


def read_case(path: FilePath, changes: Sequence[str] = (), derived: dict[str, Any] | None = None) -> Case:
    """The case of a model, or one of the `derived` kinds. The format is told from the content."""
    if isinstance(changes, str):
        changes = [changes]
    lines = read_lines(path)
    names = {name for name, _ in items(lines[:5000])}
    if "version" not in names:
        if names & MARKS:
            return CitcomSVECase(Parameters(path, lines, changes))
        if sum(bool(MARK.fullmatch(name)) for name in names) > 1 or any(map(SECTION.match, lines[:5000])):
            return CitcomSCase(Keys(path, lines, changes))
    document = read_document(path, lines, changes)
    kind = document.values.get("kind", "flow")
    if kind in ("inversion", "kernel"):
        if derived:
            return derived[kind].read(path, changes)
        command = "invert" if kind == "inversion" else kind
        raise document.error(("kind",), f"this is no model: run it with jaxcitcom {command}")
    if not isinstance(kind, str) or kind not in KINDS:
        raise document.error(("kind",), f"must be {' or '.join(map(repr, KINDS))}, not {kind!r}")
    return KINDS[kind].read(document)
