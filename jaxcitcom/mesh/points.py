"""The coordinates that a user's function of position receives."""

import dataclasses
from typing import Any

import numpy as np

from jaxcitcom.arrays import NumPyOrJax
from jaxcitcom.errors import InputError
from jaxcitcom.mesh.charts import Chart, angles


@dataclasses.dataclass(frozen=True)
class Points:
    """The coordinates of places in a mesh, as a user's function of position receives them.

    They are NumPy arrays in the mesh's units, which broadcast against each other. On a sphere z points to the
    north pole and x to longitude 0. In a box z points up.
    """

    _chart: Chart
    _surface: np.ndarray
    _level: np.ndarray
    _top: float
    _normal: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape to which the coordinates broadcast."""
        return np.broadcast_shapes(self._surface.shape[:-1], self._level.shape)

    @property
    def x(self) -> np.ndarray:
        """The Cartesian x in the mesh's units. On a sphere it points to longitude 0 on the equator."""
        return self._surface[..., 0] * (self._level if self._chart.spherical else 1)

    @property
    def y(self) -> np.ndarray:
        """The Cartesian y in the mesh's units. On a sphere it points to longitude 90 east on the equator.

        In a two-dimensional box it is 0.
        """
        return self._surface[..., 1] * (self._level if self._chart.spherical else not self._chart.is_plane)

    @property
    def z(self) -> np.ndarray:
        """The Cartesian z in the mesh's units: towards the north pole on a sphere, and up in a box."""
        return self._level * (self._surface[..., 2] if self._chart.spherical else 1)

    @property
    def depth(self) -> np.ndarray:
        """The depth below the top of the mesh, in the mesh's units."""
        return self._top - self._level

    @property
    def radius(self) -> np.ndarray:
        """The distance from the centre, in the mesh's units. A box has none."""
        self._need_sphere("radius")
        return self._level

    @property
    def longitude(self) -> np.ndarray:
        """The longitude in degrees east, from -180 to 180. A box has none."""
        self._need_sphere("longitude")
        return np.degrees(angles(self._surface)[1])

    @property
    def latitude(self) -> np.ndarray:
        """The latitude in degrees north. A box has none."""
        self._need_sphere("latitude")
        return 90 - np.degrees(angles(self._surface)[0])

    @property
    def frame(self) -> np.ndarray:
        """The unit vectors `[..., component, xyz]` that vectors refer to: south, east, up; or x, y, z."""
        return self._chart.frames(self._surface)

    @property
    def normal(self) -> np.ndarray:
        """On a boundary, the outward normal `[component]` in `frame`."""
        if self._normal is None:
            raise InputError("only points on a boundary have a normal")
        return self._normal

    def _need_sphere(self, name: str) -> None:
        if not self._chart.spherical:
            raise InputError(f"points in a box have no {name}: use x, y, z or depth")


def broadcast_values(values: NumPyOrJax, shape: tuple[int, ...], name: str) -> Any:
    """A user's array with leading axes of length one added, so that it has as many axes as `shape`.

    Raises `InputError`, calling the array `name`, if it does not broadcast to `shape`.
    """
    given = np.shape(values)
    if len(given) > len(shape) or any(
        a not in (1, b) for a, b in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise InputError(f"{name} has shape {given}, which does not broadcast to {shape}")
    return values.reshape((1,) * (len(shape) - len(given)) + given)
