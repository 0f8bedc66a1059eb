"""What the library's own models have in common as participants."""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast, contract
from jaxcitcom.coupling.interface import Interface, coordinates, inner_ends
from jaxcitcom.coupling.protocol import Participant, Units
from jaxcitcom.errors import InputError
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.charts import unit_vector
from jaxcitcom.mesh.evaluation import Probe, holds, locate, read
from jaxcitcom.parallel import Communicator


class Located(NamedTuple):
    probe: Probe
    frames: Any
    """Those in which `read` gives vectors."""


class Meshed(Participant):
    """A model on a `Mesh`. It has an `interface` once it is embedded, and a `problem` once it is prepared."""

    model: Any
    units: Units
    interface: Interface | None = None
    problem: Any = None

    @property
    def mesh(self) -> Mesh:
        return self.model.mesh

    @property
    def communicator(self) -> Communicator:
        return self.mesh.communicator

    def having(self, **fields: Any) -> Self:
        return dataclasses.replace(self, **fields)

    def with_model(self, model: Any) -> Self:
        if type(model) is not type(self.model) or model.mesh.layout != self.mesh.layout:
            raise InputError("a model can be replaced only by one of its kind on the same mesh")
        return eqx.tree_at(lambda own: own.model, self, model)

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
        return contract("nc,nci->ni", read(self.mesh, places.probe, field), places.frames)

    def ends_inside(self, containing: Participant) -> tuple[bool, bool]:
        charts = [own.mesh.layout.grid.chart for own in (self, containing) if isinstance(own, Meshed)]
        if charts[0].spherical != charts[-1].spherical:
            raise InputError("a box goes in a box, and a sector in a sector or a shell")
        return inner_ends(self.mesh, lambda points: containing.contains(points * self.units.length))

    def with_interface(self, interface: Interface) -> tuple[Self, np.ndarray]:
        return self.having(interface=interface), interface.points(self.mesh.layout) * self.units.length
