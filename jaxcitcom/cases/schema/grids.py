"""The tables of `[output.grids]`, which name grids for the results of a loading case."""

from collections.abc import Iterable
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from jaxcitcom.cases.schema.document import Document, KeyProblem, Table
from jaxcitcom.cases.schema.geometry import increasing
from jaxcitcom.cases.schema.parts import Pair, Positive
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.projected import projection_text
from jaxcitcom.io.readers.nodes import read_nodes
from jaxcitcom.io.writers.grids import OutputGrid, file_label
from jaxcitcom.mesh import Mesh

MAX_GRIDS = 16
"""The most grids that a case may name."""
MAX_NODES, MAX_VALUES = 2_500_000, 50_000_000
"""The most nodes of a grid, and the most nodes times results."""
_LONGEST_NAME = 40


class GridTable(Table):
    """A table of `[output.grids]`: the grid of a NetCDF `file`, or nodes `spacing` apart between two ends.

    The ends are those of `longitude` and `latitude` in degrees, or of `x` and `y` in metres of a `projection`
    or of a box.
    """

    file: str | None = None
    variable: str | None = None
    projection: str | None = None
    x: Annotated[Pair, AfterValidator(increasing)] | None = None
    y: Annotated[Pair, AfterValidator(increasing)] | None = None
    longitude: Pair | None = None
    latitude: Annotated[Pair, AfterValidator(increasing)] | None = None
    spacing: Positive | None = None

    TEXT_KEY = "file"

    def check_keys(self) -> None:
        if self.file is not None:
            self.refuse(["x", "y", "longitude", "latitude", "spacing"], "the file gives the nodes")
            return
        self.refuse(["variable"], "it names a variable of a file, and there is no file")
        if self.longitude or self.latitude:
            self.refuse(["x", "y", "projection"], "give longitude and latitude, or x and y, not both")
            self.require(["longitude", "latitude", "spacing"], "give both ranges and a spacing, in degrees")
        else:
            self.require(
                ["x", "y", "spacing"], "give a file, or a spacing with x and y or longitude and latitude"
            )
        if self.latitude and np.abs(self.latitude).max() > 90:
            raise KeyProblem("latitude", "it must be from -90 to 90")
        if self.longitude and not 0 < abs(self.longitude[1] - self.longitude[0]) <= 360:
            raise KeyProblem("longitude", "give west and east, which differ by up to 360")

    def build(self, document: Document, mesh: Mesh, results: int) -> OutputGrid:
        """The grid, which is refused if it misses the mesh or is too large for this number of results."""
        spherical = mesh.layout.grid.chart.spherical
        if not spherical and (self.file is not None or self.longitude or self.projection is not None):
            raise InputError("a box is not on the globe: give only x, y and spacing")
        if self.file is not None:
            grid = OutputGrid(*read_nodes(document.find(self.file), self.variable, self.projection))
        elif spherical and self.x and self.projection is None:
            raise InputError("x and y need a projection, such as 'EPSG:3031'")
        else:
            grid = self._between_ends()
        _check_size(grid.shape[0] * grid.shape[1], results)
        if not np.isfinite(grid.places).all():
            raise InputError(f"x and y reach beyond the globe in {grid.projection}")
        if not grid.within(mesh).any():
            raise InputError("none of its nodes lies on the mesh")
        return grid

    def _between_ends(self) -> OutputGrid:
        """The grid with nodes on the table's ends. An east less than west lies across the date line."""
        assert self.spacing
        ends = np.array([self.longitude, self.latitude] if self.longitude else [self.x, self.y])
        ends[0, 1] += 360 * (ends[0, 1] < ends[0, 0])
        steps = [(end - start) / self.spacing for start, end in ends.tolist()]
        _check_size((steps[0] + 1) * (steps[1] + 1), 1)
        if self.projection is not None and max(np.diff(ends)) < 2e4 and self.spacing < 100:
            raise InputError(
                f"x, y and spacing are in metres: for {self.spacing:g} km write {self.spacing:g}e3"
            )
        for (start, end), count in zip(ends, steps, strict=True):
            if abs(count - round(count)) > 1e-3 or round(count) < 1:
                cause = f"{start:g} to {end:g} is {count:.6g} times the spacing"
                raise InputError(f"{cause}: the ends are nodes, so make that a whole number")
        first, second = (np.linspace(a, b, round(n) + 1) for (a, b), n in zip(ends, steps, strict=True))
        return OutputGrid(
            first, second, None if self.projection is None else projection_text(self.projection)
        )


def check_names(names: Iterable[str]) -> None:
    """Raises `KeyProblem` unless each grid's name gives files of its own, even where case does not count."""
    taken: dict[str, str] = {}
    for name in names:
        if not (name.isprintable() and file_label(name) and len(name) <= _LONGEST_NAME):
            cause = f"give up to {_LONGEST_NAME} printable characters, with a letter or a digit"
            raise KeyProblem("grids", f"{name[:60]!r} cannot name a grid: {cause}")
        if (other := taken.setdefault(file_label(name).casefold(), name)) != name:
            raise KeyProblem("grids", f"{other!r} and {name!r} would have the same files: rename one")


def _check_size(nodes: float, results: int) -> None:
    """Refuses a grid of too many nodes, or of too many for this number of results."""
    if nodes > MAX_NODES:
        raise InputError(f"it has {nodes:.3g} nodes, and the limit is {MAX_NODES:,}: take a coarser grid")
    if nodes * results > MAX_VALUES:
        cause = f"{nodes:,} nodes times {results} results is over the limit of {MAX_VALUES:,}"
        raise InputError(f"{cause}: take a coarser grid, or fewer time.results")
