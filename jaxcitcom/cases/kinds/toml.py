"""What all TOML cases of a model have in common."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr

from jaxcitcom.cases.schema.document import Document, Table
from jaxcitcom.cases.schema.geometry import MeshTable
from jaxcitcom.solvers import Krylov, PressureCG, Solver


class SolverTable(Table):
    """The `[solver]` table: the method of the linear solves, and its settings."""

    method: Literal["krylov", "pressure-cg"] = "krylov"
    tolerance: Annotated[float, Field(gt=0, lt=1)] | None = None
    max_iterations: Annotated[int, Field(ge=1, lt=2**31)] | None = None
    restart: Annotated[int, Field(ge=2, le=1000)] | None = None
    verbose: bool = False
    patches: Annotated[float, Field(ge=0, le=1)] | None = None

    def check_keys(self) -> None:
        if self.method != "krylov":
            self.refuse(["restart"], 'only method = "krylov" restarts')
            self.refuse(["patches"], 'only method = "krylov" has patches')

    def build(self, default: Krylov = Krylov()) -> Solver:  # noqa: B008
        """The solver. Settings that are left out are those of `default`, or for "pressure-cg" its own.

        The tolerance comes from `default` for both methods.
        """
        options = self.model_dump(exclude={"method"}, exclude_none=True)
        options.setdefault("tolerance", default.tolerance)
        return dataclasses.replace(default, **options) if self.method == "krylov" else PressureCG(**options)


class CaseFile(Table):
    """Base of the top table of every kind of TOML case, which keeps the `Document` that it was read from."""

    version: int
    kind: str
    _document: Document = PrivateAttr()

    @classmethod
    def from_document(cls, document: Document) -> Self:
        case = document.validate(cls)
        case._document = document
        return case

    def default_folder(self) -> Path:
        return Path("output") / self._document.path.stem

    def useful_parts(self) -> int:
        return 1

    def record(self) -> dict[str, Any]:
        """The case's settings and the digests of its input files: see `Case.record`."""
        return {"settings": self._document.values, "inputs": self._document.inputs}


class TomlCase(CaseFile):
    """Base of the TOML cases of one model, with the keys that every kind has.

    A kind adds its tables, `build` and `execute`, and its line in `KINDS`.
    """

    kind: str = "flow"
    units: Literal["SI", "nondimensional"] = "SI"
    mesh: MeshTable
    solver: SolverTable = Field(default_factory=SolverTable)

    @classmethod
    def read(cls, document: Document) -> Self:
        """Checks the document's keys, and returns the case. Its data files are not read until `build`."""
        case = cls.from_document(document)
        with document.blame("solver", "patches"):
            case.solver.build().require_order(case.mesh.order)
        return case

    def useful_parts(self) -> int:
        """See `Case.useful_parts`.

        Every part of a verbose solve would print. Patches are a share of each part, so a slab that lies in
        one part would get fewer.
        """
        return 1 if self.solver.verbose or self.solver.patches else self.mesh.useful_parts()

    @property
    def si(self) -> bool:
        """Whether the case is in SI units, and not nondimensional."""
        return self.units == "SI"

    @property
    def toml(self) -> Self:
        """The TOML case that builds the model: this one. That of a Citcom input is its translation."""
        return self
