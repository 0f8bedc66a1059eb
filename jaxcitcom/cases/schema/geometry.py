"""The `[mesh]` table, which every kind of case shares."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from jaxcitcom.cases.schema.document import Document, KeyProblem, Table
from jaxcitcom.errors import InputError
from jaxcitcom.io.readers.masks import read_mask
from jaxcitcom.materials import CMB_RADIUS, EARTH_RADIUS
from jaxcitcom.mesh import Box, Mesh, Refinement, SphericalSector, SphericalShell, radial_grid
from jaxcitcom.parallel.launch import Devices

_PART_UNKNOWNS, _PART_ELEMENTS = 50_000, 48
"""The fewest unknowns and surface elements for which a core of their own repays the exchanges with others."""


def increasing(values: list[float]) -> list[float]:
    """A validator that returns the values if they strictly increase, and raises `ValueError` otherwise."""
    if np.any(np.diff(values) <= 0):
        raise ValueError("the values must increase")
    return values


def as_list(value: object) -> list[object]:
    """A validator that wraps a single value in a list, and leaves a list as it is."""
    return value if isinstance(value, list) else [value]


_Item = TypeVar("_Item")
OneOrMore = Annotated[list[_Item], Field(min_length=1), BeforeValidator(as_list)]
"""A list that is not empty. A case may give a lone item without the brackets."""
Edges = Annotated[list[float], Field(min_length=2), AfterValidator(increasing)]
Counts = Annotated[
    list[Annotated[int, Field(ge=1, le=4096)]], Field(min_length=1, max_length=2), BeforeValidator(as_list)
]
_Place = Annotated[list[float], Field(min_length=2, max_length=2)]
_AXES = {"shell": ("radius",), "sector": ("longitude", "latitude", "radius"), "box": ("x", "y", "z")}


class Setting(NamedTuple):
    """What a table needs to know of the rest of its case in order to build its part of the model.

    Attributes:
        document: the case file, for finding data files and for error messages.
        si: whether the case is in SI units, and not nondimensional.
        spherical: whether the mesh is a shell or sector, and not a box.
        bottom, top: the radii of the mesh's ends, or their heights in a box.
        time_unit: the case's unit of time in the model's units, which in an SI case are seconds.
    """

    document: Document
    si: bool
    spherical: bool
    bottom: float
    top: float
    time_unit: float = 1.0

    def level(self, depth: float | Sequence[float]) -> np.ndarray:
        """The radius, or height in a box, at each depth. A depth outside the mesh raises `InputError`."""
        depths, thickness = np.asarray(depth, float), self.top - self.bottom
        if depths.min() < 0 or depths.max() > thickness * (1 + 1e-9):
            raise InputError(f"a depth must be from 0 to {thickness:g}, the thickness of the mesh")
        if self.si and 0 < depths.max() <= 1.01e-3 * thickness:
            raise InputError(f"depths are in metres: for {depths.max():g} km write {depths.max():g}e3")
        return self.top - depths

    def find(self, name: str) -> Path:
        """The path of a file or data set of Earth data.

        All readers return SI units and place depths on the Earth, so a nondimensional case or a planet of
        another size raises `InputError`.
        """
        if not self.si:
            raise InputError('files are read in SI units: give the values in the case, or set units = "SI"')
        if self.spherical and not 5000e3 < self.top < 6500e3:
            raise InputError(f"files are read for the Earth, but the outer radius is {self.top:g} m")
        return self.document.find(name)


class RefineTable(Table):
    """One of `[[mesh.refine]]`: nodes at most `spacing` apart, within `radius` of a `center`, a `polygon`, or
    the nodes of a `mask` file that are above zero."""

    spacing: Annotated[float, Field(gt=0)]
    radius: Annotated[float, Field(ge=0)] | None = None
    center: _Place | None = None
    polygon: Annotated[list[_Place], Field(min_length=3)] | None = None
    mask: str | None = None
    variable: str | None = None
    projection: str | None = None

    def check_keys(self) -> None:
        shapes = [key for key in ("center", "polygon", "mask") if key in self.model_fields_set]
        if len(shapes) != 1:
            raise KeyProblem(shapes[-1] if shapes else "center", "give one of center, polygon and mask")
        if self.center:
            self.require(["radius"], "give the distance from the center within which to refine")
        if self.mask:
            self.require(["variable"], "name the variable that is above zero where the mesh is to be fine")
        else:
            self.refuse(["variable", "projection"], "it belongs to a mask")

    def least_elements(self, order: int) -> int:
        """Roughly how many surface elements the refinement adds, without reading its file or its polygon."""
        return (
            int(min(4 * (self.radius / self.spacing / order) ** 2, 1e9))
            if self.center and self.radius
            else 500
        )

    def build(self, setting: Setting) -> Refinement:
        """The `Refinement`. A mask's nodes reach at least as far as their neighbours."""
        radius = self.radius or 0.0
        if self.center and setting.si and setting.spherical and 0 < radius < min(self.spacing, 5e3):
            raise InputError(f"the radius is in metres: for {radius:g} km write {radius:g}e3")
        if self.center:
            return Refinement(self.center[0], self.center[1], radius, self.spacing)
        if self.polygon:
            first, second = np.transpose(self.polygon)
            return Refinement.polygon(first, second, self.spacing, radius)
        if not setting.spherical:
            raise InputError("a mask is given by longitude and latitude, which a box lacks: use a polygon")
        assert self.mask and self.variable
        mask = read_mask(setting.find(self.mask), self.variable, self.projection)
        return Refinement.mask(*mask[:3], radius + mask.reach * setting.top, self.spacing)


class MeshTable(Table):
    """The `[mesh]` table: the geometry, its extent along each axis, and the numbers of elements."""

    geometry: Literal["shell", "sector", "box"] = "shell"
    elements: Counts | None = None
    radial_elements: Annotated[int, Field(ge=1, le=2048)] | None = None
    order: Annotated[int, Field(ge=1, le=2)] = 2
    radius: Edges | None = None
    longitude: Edges | None = None
    latitude: Edges | None = None
    x: Edges | None = None
    y: Edges | None = None
    z: Edges | None = None
    refine: list[RefineTable] = []  # noqa: RUF012

    def check_keys(self) -> None:
        axes = self._axes
        others = [axis for geometry in _AXES.values() for axis in geometry if axis not in axes]
        self.refuse(others, f"a {self.geometry} has only {', '.join(_AXES[self.geometry])}")
        self.require([axis for axis in axes if axis != "radius"], f"a {self.geometry} needs its two ends")
        if self.geometry == "shell" and len(self.elements or [0]) != 1:
            raise KeyProblem("elements", "a shell takes one number, the elements along each edge of a cap")
        if len(axes) == 2 and len(self.elements or ()) > 1:
            raise KeyProblem("y", "missing: give its two ends, or for two dimensions one number of elements")
        for count, keys in (("elements", axes[:-1]), ("radial_elements", axes[-1:])):
            if all(len(getattr(self, key) or ()) <= 2 for key in keys):
                self.require([count], "give the number of elements")

    @property
    def _axes(self) -> tuple[str, ...]:
        """The keys of the mesh's axes, the vertical last. A box without y is two-dimensional."""
        return ("x", "z") if self.geometry == "box" and self.y is None else _AXES[self.geometry]

    def _lateral_edges(self) -> list[np.ndarray]:
        """The element boundaries along each horizontal axis of a sector or a box."""
        counts = (self.elements[0], self.elements[-1]) if self.elements else (None, None)
        return [_fill(getattr(self, axis), n) for axis, n in zip(self._axes[:-1], counts, strict=False)]

    def setting(self, document: Document, si: bool) -> Setting:
        """The `Setting` for the case's other tables, which needs only the mesh's geometry and its ends."""
        levels = self._levels(si)
        if si and self.radius and self.radius[-1] < 1e4:
            raise document.error(("mesh", "radius"), 'radii are in metres, unless units = "nondimensional"')
        return Setting(document, si, self.geometry != "box", levels[0], levels[-1])

    def build(
        self, setting: Setting, jumps: Sequence[float], devices: Devices, more: Sequence[Refinement] = ()
    ) -> Mesh:
        """Builds the mesh, divided among `devices`.

        Unless the table lists all radial element boundaries, the radii or heights `jumps` are among them.
        `more` are refinements beside the table's own.
        """
        refine = setting.document.build_each(
            ("mesh", "refine"), self.refine, lambda table: table.build(setting)
        )
        with setting.document.blame("mesh", *["refine"] * bool(refine)):
            refine = [*refine, *more]
            radii = _fill(self._levels(setting.si), self.radial_elements, jumps)
            if self.geometry == "shell":
                assert self.elements
                return SphericalShell(self.elements[0], radii, self.order, devices, refine)
            kind: Any = SphericalSector if setting.spherical else Box
            return kind(*self._lateral_edges(), radii, order=self.order, devices=devices, refine=refine)

    def useful_parts(self) -> int:
        """The most parts among which the mesh is worth dividing on a CPU's cores, from its counts alone."""
        if self.geometry == "shell":
            assert self.elements
            surface = 12 * self.elements[0] ** 2
        elif self.elements:
            surface = self.elements[0] * (self.elements[-1] if len(self._axes) == 3 else 1)
        else:
            surface = math.prod(len(getattr(self, axis)) - 1 for axis in self._axes[:-1])
        surface += sum(table.least_elements(self.order) for table in self.refine)
        layers = self.radial_elements or len(self._levels(si=True)) - 1
        unknowns = 3 * surface * self.order**2 * (self.order * layers + 1)
        return max(min(unknowns // _PART_UNKNOWNS, surface // _PART_ELEMENTS), 1)

    def _levels(self, si: bool) -> list[float]:
        """The radii or heights that the table lists, bottom up. The default is the ends of Earth's mantle."""
        return self.z or self.radius or ([CMB_RADIUS, EARTH_RADIUS] if si else [0.55, 1.0])


def _fill(edges: list[float], count: int | None, jumps: Sequence[float] = ()) -> np.ndarray:
    """The element boundaries along one axis.

    They are `edges` alone if `count` is None. Otherwise `count` elements, or more if the layers need it, fill
    the axis with boundaries at all `edges` and `jumps`.
    """
    return np.array(edges) if count is None else radial_grid(edges[0], edges[-1], count, [*edges, *jumps])
