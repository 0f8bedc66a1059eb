"""Surface velocities on a longitude-latitude grid."""

import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxcitcom.arrays import ArrayLike
from jaxcitcom.convection.conditions import Stages
from jaxcitcom.errors import InputError
from jaxcitcom.io.citcom.gridded import node_field
from jaxcitcom.io.readers.axes import gridded_rows
from jaxcitcom.io.readers.fields import map_function
from jaxcitcom.io.readers.grids import Maps, is_netcdf, maps_in, opened
from jaxcitcom.io.text.rows import FilePath, Text
from jaxcitcom.io.text.vertical import words
from jaxcitcom.materials import YEAR, LonLatDepthGrid
from jaxcitcom.mesh import Points
from jaxcitcom.mesh.charts import unit_vector

if TYPE_CHECKING:
    import xarray as xr

CITCOM_COMPONENTS = "velocity_south", "velocity_east"
"""Names of the two variables that hold a surface velocity in a file of values on Citcom's nodes."""

_NAMES = {"east": r".*east.*|v_?e|v_?x|v_?lon|u", "north": r".*north.*|v_?n|v_?y|v_?lat|v"}
_UNITS = {r"cm(y|yr|year|a)": 0.01 / YEAR, r"mm(y|yr|year|a)|kmm(y|yr|a)": 0.001 / YEAR, "ms": 1.0}
_COLUMNS = "longitude, latitude, east, north"
_OTHER_UNIT = re.compile(r"(?<![a-z])(mm(?![a-z])|m ?[/_ ] ?(s|a|yr?|year)(?![a-z]))", re.IGNORECASE)


def read_velocity_grid(path: FilePath) -> Callable[[Points], np.ndarray | Sequence[ArrayLike]] | Stages:
    """Reads surface velocities on a longitude-latitude grid, as a value for `ImposedVelocity` in m/s.

    The value is a function of `Points`, or `Stages` of such functions if the file has several times.

    A text file has rows `longitude latitude east north`, in degrees and cm/yr, which fill a grid. A NetCDF
    file has two variables such as `east` and `north` or `ve` and `vn`, whose units are cm/yr, mm/yr or m/s.
    """
    if is_netcdf(path):
        with opened(path) as dataset:
            if "cap" in dataset.dims and set(CITCOM_COMPONENTS) <= set(dataset):
                return node_field(dataset.load(), CITCOM_COMPONENTS)
            (east, first), (north, second) = (_component(dataset, direction, path) for direction in _NAMES)
        times, longitude, latitude = east.times, east.grid.longitude, east.grid.latitude
        if np.shape(east.grid.values) != np.shape(north.grid.values):
            raise InputError("the two components are on different grids", path)
        values = np.stack([first * np.asarray(east.grid.values), second * np.asarray(north.grid.values)])
    else:
        times, (longitude, latitude, values) = np.zeros(1), _table(Text(path))
    # Cartesian components are smooth across a pole.
    colatitude, azimuth = np.radians(90 - latitude)[:, None], np.radians(longitude)
    axes = unit_vector(np.pi / 2, azimuth + np.pi / 2), unit_vector(colatitude - np.pi / 2, azimuth)

    def stage(east: np.ndarray, north: np.ndarray) -> Callable[[Points], Sequence[ArrayLike]]:
        cartesian = np.moveaxis(east[..., None] * axes[0] + north[..., None] * axes[1], -1, 0)
        grid = LonLatDepthGrid(longitude, latitude, np.arange(3.0), cartesian)

        def velocity(points: Points) -> Sequence[ArrayLike]:
            parts = [np.asarray(map_function(grid, axis, path)(points)) for axis in range(3)]
            return (*np.einsum("...cd,d...->c...", points.frame, np.array(parts))[:2], 0.0)

        return velocity

    stages = [stage(*values[:, index]) for index in range(len(times))]
    return Stages(times, stages) if len(stages) > 1 else stages[0]


def _component(dataset: "xr.Dataset", direction: str, path: FilePath) -> tuple[Maps, float]:
    """The maps of a NetCDF file's "east" or "north" velocity, and the factor that converts them to m/s."""
    known = list(map(str, dataset))
    names = [name for name in known if re.fullmatch(_NAMES[direction], name.lower())]
    if len(names) != 1:
        raise InputError(f"name one variable {direction}: these are {', '.join(known)}", path)
    maps = maps_in(dataset, names[0], path)
    plain = re.sub(r"per|[^a-z]", "", maps.units.lower())
    for pattern, unit in _UNITS.items():
        if re.fullmatch(pattern, plain):
            return maps, unit
    raise InputError(f"the units of {names[0]} must be cm/yr, mm/yr or m/s, not {maps.units!r}", path)


def _table(text: Text) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Longitudes and latitudes in degrees, and velocities in m/s, from the rows of a text file.

    The velocities are `[2, 1, latitude, longitude]`: east and north, at one time.
    """
    rows = text.data()
    table = text.numbers(rows, 4, _COLUMNS)
    above = text.lines[: rows[0].line - 1]
    if not any("cm" in words(title) for title in above):
        for line, title in enumerate(above, 1):
            if _OTHER_UNIT.search(title):
                raise text.error("the velocities must be in cm/yr", line)
    if header := text.names_above(rows[0]):
        line, names = header
        patterns = "lon.*", "lat.*", *_NAMES.values()
        found = [[i for i, name in enumerate(names) if re.fullmatch(pattern, name)] for pattern in patterns]
        places = [matches[0] for matches in found if len(matches) == 1]
        if sorted(places) == [0, 1, 2, 3]:
            table = table[:, places]
        elif names[0].startswith("lat") or places != sorted(places):
            raise text.error(f"the columns must be {_COLUMNS}", line)
    text.require(rows, np.abs(table[:, 1]) <= 90, "longitude comes before latitude, which is -90 to 90")
    longitude, latitude, values = gridded_rows(text, rows, table[:, 0], table[:, 1], table.T[2:])
    return longitude, latitude, values[:, None] * 0.01 / YEAR
