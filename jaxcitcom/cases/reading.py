"""Reads a case file of any format and kind, and imports only the readers that its format needs."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from jaxcitcom.cases.driver.run import Case
from jaxcitcom.cases.opening import format_of, read_document
from jaxcitcom.core.model import Model
from jaxcitcom.io.citcom.parameters import Parameters
from jaxcitcom.io.citcoms.keys import Keys
from jaxcitcom.io.text.rows import FilePath, read_lines


class _DerivedKind(Protocol):
    """The class of a case that is built on other cases' models, such as an inversion."""

    def read(self, path: FilePath, changes: Sequence[str]) -> Case: ...


def load(path: FilePath, changes: Sequence[str] = (), devices: int | None = None) -> Model:
    """The model of a TOML case or a Citcom input, an immutable pytree. Under `mpiexec` it is partitioned.

    `changes` are settings such as "mesh.elements=8", as for `jaxcitcom run --set`. The model's precision is
    JAX's default float, and `devices` is as in `SphericalShell`.
    """
    return read_case(path, changes).build(devices)


def read_case(
    path: FilePath,
    changes: Sequence[str] = (),
    derived: Mapping[str, _DerivedKind] | None = None,
    toml_changes: Sequence[str] = (),
) -> Case:
    """Reads a TOML case or a Citcom input, whose format is told from its content.

    `changes` are settings such as "mesh.elements=8". An inversion or a kernel case is refused, unless
    `derived` gives the class that reads each of those kinds. `toml_changes` are for a TOML case alone.
    """
    if isinstance(changes, str):
        changes = [changes]
    lines = read_lines(path)
    if (case_format := format_of(lines)) == "citcomsve":
        from jaxcitcom.cases.kinds.citcomsve import CitcomSVECase

        return CitcomSVECase(Parameters(path, lines, changes))
    if case_format == "citcoms":
        from jaxcitcom.cases.kinds.citcoms import CitcomSCase

        return CitcomSCase(Keys(path, lines, changes))
    document = read_document(path, lines, [*changes, *toml_changes])
    kind = document.values.get("kind", "flow")
    if kind in ("inversion", "kernel"):
        if derived:
            return derived[kind].read(path, changes)
        command = "invert" if kind == "inversion" else kind
        raise document.error(("kind",), f"this is no model: run it with jaxcitcom {command}")
    from jaxcitcom.cases.kinds.table import KINDS

    if not isinstance(kind, str) or kind not in KINDS:
        raise document.error(("kind",), f"must be {' or '.join(map(repr, KINDS))}, not {kind!r}")
    return KINDS[kind].read(document)
