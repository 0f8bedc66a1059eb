"""What the library's own models have in common as participants."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxcitcom.arrays import NumPyOrJax, cast, contract, replaced
from jaxcitcom.core.stepper import MeshStepper
from jaxcitcom.coupling.interface import Interface, coordinates, inner_ends
from jaxcitcom.coupling.protocol import Participant, Units
from jaxcitcom.errors import InputError
from jaxcitcom.mesh.charts import unit_vector
from jaxcitcom.mesh.evaluation import Probe, holds, locate, read


class Located(NamedTuple):
    """Points that have been found in a mesh, so that fields can be read there."""

    probe: Probe
    frames: NumPyOrJax
    """The Cartesian unit vectors `[point, component, 3]` of the components in which `read` gives vectors."""


class Meshed(MeshStepper, Participant):
    """The base of participants that wrap one of the library's models on a `Mesh`.

    Attributes:
        units: those of the model, in SI.
        interface: the boundary on which the model takes fields, once it is embedded.
    """

    units: Units = eqx.field(kw_only=True)
    interface: Interface | None = eqx.field(kw_only=True, default=None)

    @property
    def seconds_per_time_unit(self) -> float:
        return self.units.time

    def with_model(self, model: Any) -> Self:
        """A copy of the participant with another model, of the same kind and on the same mesh."""
        if type(model) is not type(self.model) or model.mesh.layout != self.mesh.layout:
            raise InputError("a model can be replaced only by one of its kind on the same mesh")
        return replaced(self, model=model)

    def contains(self, points: np.ndarray) -> np.ndarray:
        return holds(self.mesh.layout, *coordinates(self.mesh.layout, points / self.units.length))

    def locate(self, points: np.ndarray) -> Located:
        layout = self.mesh.layout
        first, second, level = coordinates(layout, points / self.units.length)
        frames = np.broadcast_to(np.eye(3), (len(points), 3, 3))
        if layout.grid.chart.spherical:
            south, up = (unit_vector(np.radians(top - second), np.radians(first)) for top in (180, 90))
            frames = np.stack([south, np.cross(up, south), up], axis=1)
        return cast(Located(locate(layout, first, second, level), frames), self.mesh.dtype)

    def vectors(self, places: Located, field: Array) -> Array:
        """The Cartesian vectors `[point, 3]` of a field `[column, component, radial node]` at `places`."""
        return contract("nc,nci->ni", read(self.mesh, places.probe, field), places.frames)

    def ends_inside(self, containing: Participant) -> tuple[bool, bool]:
        """Whether the mesh's bottom and top each lie strictly inside `containing`. Refuses a misfit."""
        charts = [part.mesh.layout.grid.chart for part in (self, containing) if isinstance(part, Meshed)]
        if charts[0].spherical != charts[-1].spherical:
            raise InputError("a box goes in a box, and a sector in a sector or a shell")
        return inner_ends(self.mesh, lambda points: containing.contains(points * self.units.length))

    def with_interface(self, interface: Interface) -> tuple[Self, np.ndarray]:
        """A copy of the participant with this interface, and the interface's points `[point, 3]` in m."""
        return replaced(self, interface=interface), interface.points(self.mesh.layout) * self.units.length
