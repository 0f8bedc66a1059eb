"""What the run driver asks of any case, and what all TOML cases have in common."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Protocol, Self

from pydantic import Field, PrivateAttr, model_validator

from jaxcitcom.cases.document import Document, Table
from jaxcitcom.cases.geometry import MeshTable
from jaxcitcom.errors import InputError
from jaxcitcom.io.text import FilePath
from jaxcitcom.solvers import Krylov, PressureCG, Solver

if TYPE_CHECKING:
    from jaxcitcom.cases.run import Run

CASE_VERSION = 1


class Case(Protocol):
    """A problem read from a file, of whatever kind and format."""

    def default_folder(self) -> Path:
        """Where the results go unless the user says."""

    def build(self, devices: int | None) -> Any:
        """The model. All input is read and checked before anything compiles."""

    def record(self) -> dict[str, Any]:
        """After `build`, JSON values that tell this case from any other: its settings and its input files."""

    def execute(self, model: Any, run: "Run") -> None:
        """Solves the model and writes its files, through `run`."""


def read_document(path: FilePath, lines: list[str], changes: Sequence[str]) -> Document:
    """A TOML case of any kind, if it is of this version."""
    document = Document(path, lines, changes)
    version = document.values.get("version")
    if version is None:
        raise InputError(f"a case starts with the line: version = {CASE_VERSION}", path, 1)
    if isinstance(version, int) and version != CASE_VERSION:
        raise document.error(("version",), f"this jaxcitcom reads version {CASE_VERSION}, not {version}")
    return document


class SolverTable(Table):
    method: Literal["krylov", "pressure-cg"] = "krylov"
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None
    max_iterations: Annotated[int, Field(ge=1, lt=2**31)] | None = None
    restart: Annotated[int, Field(ge=2, le=1000)] | None = None
    verbose: bool = False
    patches: Annotated[float, Field(ge=0, le=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.method != "krylov":
            self.refuse(["restart"], 'only method = "krylov" restarts')
            self.refuse(["patches"], 'only method = "krylov" has patches')
        return self

    def build(self, default: Krylov = Krylov()) -> Solver:  # noqa: B008
        options = self.model_dump(exclude={"method"}, exclude_none=True)
        options.setdefault("tolerance", default.tolerance)
        return dataclasses.replace(default, **options) if self.method == "krylov" else PressureCG(**options)


class TomlCase(Table):
    """The keys of every kind. A kind adds its tables, `build` and `execute`, and its line in `KINDS`."""

    version: int
    kind: str = "flow"
    units: Literal["SI", "nondimensional"] = "SI"
    mesh: MeshTable
    solver: SolverTable = Field(default_factory=SolverTable)
    _document: Document = PrivateAttr()

    @classmethod
    def read(cls, document: Document) -> Self:
        case = document.validate(cls)
        case._document = document
        with document.blame("solver", "patches"):
            case.solver.build().require_order(case.mesh.order)
        return case

    @property
    def si(self) -> bool:
        return self.units == "SI"

    def default_folder(self) -> Path:
        return Path("output") / self._document.path.stem

    def record(self) -> dict[str, Any]:
        return {"settings": self._document.values, "inputs": self._document.inputs}
