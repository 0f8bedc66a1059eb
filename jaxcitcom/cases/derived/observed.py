"""What cases of inversions and kernels share: the models that they name, and the tables of observations."""

import typing
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from pydantic import PrivateAttr

from jaxcitcom import io
from jaxcitcom.cases.driver.run import Case
from jaxcitcom.cases.kinds.toml import CaseFile, TomlCase
from jaxcitcom.cases.opening import read_document
from jaxcitcom.cases.reading import read_case
from jaxcitcom.cases.schema.document import Document, FileTable, Key, KeyProblem, Table
from jaxcitcom.cases.schema.geometry import OneOrMore
from jaxcitcom.cases.schema.parts import Degrees, Positive
from jaxcitcom.cases.schema.records import (
    ErrorKeys,
    Floor,
    SeaLevelData,
    StokesRateData,
    UpliftData,
    VelocityData,
    ZonalRateData,
)
from jaxcitcom.errors import InputError
from jaxcitcom.flow.boundaries import FreeSlip
from jaxcitcom.flow.result import FlowResponse
from jaxcitcom.harmonics import HarmonicField, VectorHarmonics
from jaxcitcom.inverse import Coefficients, Observations, Sites
from jaxcitcom.inverse.forward import HasForwardModel
from jaxcitcom.io.text.rows import FilePath, read_lines
from jaxcitcom.loading.response import LoadingResponse
from jaxcitcom.materials import YEAR
from jaxcitcom.models.flow import FlowModel
from jaxcitcom.models.loading import LoadingModel
from jaxcitcom.quantities import SURFACE_DATA

ForwardModel: TypeAlias = FlowModel | LoadingModel
"""A model that an inversion or a kernel can be built on."""
Response: TypeAlias = FlowResponse | LoadingResponse
"""The result of a `ForwardModel`, from the 3-D solver or from the radial twin."""


class Forward(NamedTuple):
    """A forward model, its case with the TOML form of that, and whether the radial twin solves it."""

    case: Case
    toml: TomlCase
    model: ForwardModel
    twin: bool

    @property
    def si(self) -> bool:
        """Whether the model is in SI units, as that of a Citcom input always is."""
        return self.toml.si

    def solve(self, model: ForwardModel) -> Response:
        """Solves `model`, a changed copy of this one: on the radial twin if `twin`, and else in 3-D."""
        return model.solved_radially() if self.twin else model.solved()


class ModelTable(Table):
    """The `flow` or `loading` table: the case file of a forward model, with changes as in `--set`."""

    case: str
    set: list[str] = []  # noqa: RUF012
    twin: bool | Literal["corrected"] | None = None

    TEXT_KEY = "case"

    def build(self, document: Document, kind: str, devices: int | None, depths: Sequence[float]) -> Forward:
        """Reads the named case and builds its model, which must be of this `kind`.

        Unless the twin solves it, the mesh gets element boundaries at `depths` too.
        """
        path = document.path.expanduser().parent / Path(self.case).expanduser()
        if self.twin == "corrected" and kind != "loading":
            raise InputError('only a loading model takes twin = "corrected"')
        switch = [f"twin={str(self.twin).lower()}"] if kind == "loading" and self.twin is not None else []
        case: Any = read_case(path, self.set, toml_changes=switch)
        if self.twin == "corrected" and case.toml is not case:
            raise InputError(f'twin = "corrected" needs a TOML case: run jaxcitcom convert on {self.case}')
        built = case.build(devices)
        if not isinstance(built, HasForwardModel) or (model := built.as_forward_model()).role != kind:
            raise InputError(f"{self.case} is not a {kind} case")
        twin, radii, toml = self.twin is True or model.uses_twin, model.mesh.radii, case.toml
        levels = [radii[-1] - depth for depth in depths if 0 < depth < np.ptp(radii)]
        if not twin and any(np.abs(radii - level).min() > 1e-4 * np.ptp(radii) for level in levels):
            key = "z" if toml.mesh.geometry == "box" else "radius"
            edges = np.union1d(getattr(toml.mesh, key) or radii[[0, -1]], levels).tolist()
            toml = toml.model_copy(update={"mesh": toml.mesh.model_copy(update={key: edges})})
            model = toml.build(devices).as_forward_model()
        return Forward(case, toml, typing.cast(ForwardModel, model), twin)


class _HarmonicData(Table):
    """Base of the tables of data that are fitted in harmonics.

    `degrees` are the lowest and the highest to fit, and `errors` has one value, or one for each degree.
    """

    file: str
    degrees: Degrees
    errors: OneOrMore[Positive]

    def check_keys(self) -> None:
        low, high = self.degrees
        if low > high:
            raise KeyProblem("degrees", "give the lowest and then the highest")
        if len(self.errors) not in (1, high - low + 1):
            raise KeyProblem("errors", f"give one, or one for each of the {high - low + 1} degrees")

    def _coefficients(
        self, quantity: str, field: HarmonicField | VectorHarmonics, unit: float = 1.0
    ) -> Coefficients:
        """The observed `field` as data on the result's `quantity`. `unit` converts the errors to SI."""
        low, high = self.degrees
        errors = np.r_[np.ones(low), np.broadcast_to(self.errors, high - low + 1)] * unit
        return Coefficients(quantity, field, errors, (low, high))


class GeoidData(_HarmonicData):
    """The `geoid` table of data to fit: a file of the geoid's harmonics, with errors in metres."""

    reference: Literal["chambat", "nakiboglu", "wgs84", "none"] | None = None

    def build(self, document: Document, model: FlowModel) -> Coefficients:
        return self._coefficients("geoid", io.read_geoid(document.find(self.file), reference=self.reference))


class PlateData(_HarmonicData):
    """The `plates` table of data to fit: surface velocity in harmonics, with errors in cm/yr.

    `file` holds poloidal and toroidal coefficients, or with `outlines` Euler poles.
    """

    outlines: str | None = None

    def build(self, document: Document, model: FlowModel) -> Coefficients:
        if not isinstance(model.boundaries.top, FreeSlip):
            raise InputError('the model\'s surface velocity is imposed: set "boundaries.top=free-slip"')
        if self.outlines is None:
            velocity = io.read_plate_velocities(document.find(self.file))
        else:
            plates = io.read_plates(document.find(self.file), document.find(self.outlines))
            velocity = plates.to_harmonics(self.degrees[1])
        return self._coefficients("surface_flow", velocity, 0.01 / YEAR)


class TopographyData(ErrorKeys, FileTable):
    """The `topography` table of data to fit: a file of residual topography at sites.

    `floor`, in metres, is added to the errors in quadrature.
    """

    floor: Floor = 0.0

    def build(self, document: Document, model: FlowModel) -> Sites:
        sites = io.read_residual_topography(document.find(self.file))
        return self.with_errors(sites.with_floor(self.floor))


class SiteData(ErrorKeys):
    """One of the `sites` tables of data to fit: the user's file of one `quantity` at some places.

    The sizes of its `model_errors` are in SI units.
    """

    file: str
    quantity: Literal[
        "geoid", "topography", "gravity_anomaly", "east_velocity", "north_velocity", "uplift", "geoid_rate"
    ]

    @property
    def kind(self) -> str:
        """The kind of model that predicts the quantity: "flow" or "loading"."""
        return "flow" if self.quantity in SURFACE_DATA["flow"] else "loading"

    def build(self, document: Document, model: ForwardModel) -> Sites:
        return self.with_errors(io.read_sites(document.find(self.file), self.quantity))


class DataTables(Table):
    """The sets of observations: the `[data]` table of an inversion, or the `[misfits]` of a kernel case."""

    geoid: GeoidData | None = None
    topography: TopographyData | None = None
    plates: PlateData | None = None
    sea_level: SeaLevelData | None = None
    uplift: UpliftData | None = None
    velocities: VelocityData | None = None
    zonal_rates: ZonalRateData | None = None
    stokes_rates: StokesRateData | None = None
    sites: list[SiteData] = []  # noqa: RUF012

    def tables(self) -> Iterator[tuple[Key, str, Any]]:
        """The key, the kind of model and the table of each set of data."""
        for name, table in self:
            if table and name != "sites":
                yield (name,), "flow" if name in ("geoid", "topography", "plates") else "loading", table
        for index, table in enumerate(self.sites):
            yield ("sites", index), table.kind, table

    def build(
        self, document: Document, key: str, forwards: dict[str, Forward]
    ) -> dict[str, tuple[str, Observations]]:
        """Reads each set of data, and returns it by name with the kind of model that predicts it.

        `key` is this table's name in the case, for error messages.
        """
        sets = {}
        for place, kind, table in self.tables():
            with document.blame(key, *place):
                if kind not in forwards:
                    raise InputError(f'these data need a model: add {kind} = "its_case.toml"')
                if not forwards[kind].si:
                    raise InputError("data are read in SI units, and the model is nondimensional")
                sets["_".join(map(str, place))] = kind, table.build(document, forwards[kind].model)
        return sets


class DerivedCase(CaseFile):
    """Base of the cases that are built on other cases' models. A kind adds tables, `build` and `execute`."""

    flow: ModelTable | None = None
    loading: ModelTable | None = None
    _forwards: dict[str, Forward] = PrivateAttr()

    KIND: ClassVar[str]
    """The value that the case file's `kind` must have."""

    @classmethod
    def read(cls, path: FilePath, changes: Sequence[str] = ()) -> Self:
        """Reads the case file and checks its keys. The models are not read until `build`."""
        document = read_document(path, read_lines(path), changes)
        if document.values.get("kind") != cls.KIND:
            cause = f'this command takes kind = "{cls.KIND}", which names a model as in flow = "case.toml"'
            raise document.error(("kind",), cause)
        return cls.from_document(document)

    @property
    def twin(self) -> bool:
        """Whether the radial twin solves all the models, so that none needs the 3-D solver."""
        return all(forward.twin for forward in self._forwards.values())

    def record(self) -> dict[str, object]:
        models = {kind: forward.case.record() for kind, forward in self._forwards.items()}
        return super().record() | {"models": models}

    def _build_models(self, devices: int | None, depths: Sequence[float] = ()) -> dict[str, Forward]:
        """Builds and keeps the named models, by kind. Their meshes get element boundaries at `depths`."""
        self._forwards = {}
        for kind in ("flow", "loading"):
            if table := getattr(self, kind):
                with self._document.blame(kind):
                    self._forwards[kind] = table.build(self._document, kind, devices, depths)
        if not self._forwards:
            raise self._document.error(("flow",), 'missing: name a case, as flow = "case.toml" or as loading')
        return self._forwards
