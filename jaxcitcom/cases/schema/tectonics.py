"""Plate tectonics in a case: the `[reconstruction]` table, and the slabs of Slab2."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcitcom import io
from jaxcitcom.cases.schema.document import KeyProblem, Table
from jaxcitcom.cases.schema.geometry import OneOrMore, Setting
from jaxcitcom.cases.schema.parts import Positive
from jaxcitcom.errors import InputError
from jaxcitcom.flow.boundaries import ImposedVelocity
from jaxcitcom.mesh import Points
from jaxcitcom.mesh.refinement import Refinement
from jaxcitcom.quantities import YEAR


def _require_earth(setting: Setting) -> None:
    if not (setting.si and setting.spherical):
        raise InputError("it needs a shell or a sector in SI units")


class WeakZones(Table):
    """The `reconstruction.weak_zones` table: the arguments of `Reconstruction.weak_zones` and `stages`."""

    factor: Positive
    width: Positive
    depth: Positive
    interval: Positive = 5.0


class BoundaryRefinement(Table):
    """The `reconstruction.refine` table: the nodes' `spacing` within `radius` of the first boundaries."""

    radius: Positive
    spacing: Positive


class ReconstructionTable(Table):
    """The `[reconstruction]` table: plates from GPlates' files, which drive the top from `age` Ma on."""

    rotations: OneOrMore[str]
    topologies: OneOrMore[str]
    age: Positive
    interval: Positive = 1.0
    net_rotation: bool = True
    weak_zones: WeakZones | None = None
    refine: BoundaryRefinement | None = None

    def build(self, setting: Setting, duration: float | None) -> tuple[dict[str, Any], list[Refinement]]:
        """The arguments of `ConvectionModel` that the plates give, and the mesh's refinements.

        `duration` is that of the run in seconds, or None if it has no end time.
        """
        _require_earth(setting)
        end = 0.0 if duration is None else self.age - duration / (1e6 * YEAR)
        if end < -1e-6:
            raise InputError(f"the run would go {-end:g} Myr past the present: lower time.end")
        poles, outlines = (
            [setting.find(name) for name in names] for names in (self.rotations, self.topologies)
        )
        plates = io.read_reconstruction(poles, outlines, self.net_rotation)
        stages = functools.partial(plates.stages, self.age, max(end, 0))
        options: dict[str, Any] = {"top": ImposedVelocity(stages(self.interval))}
        if zones := self.weak_zones:
            weakening = functools.partial(plates.weak_zones, **zones.model_dump(exclude={"interval"}))
            options["viscosity_factor"] = stages(zones.interval, weakening)
        if self.refine is None:
            return options, []
        longitude, latitude = plates.boundaries(self.age)
        return options, [Refinement(longitude, latitude, self.refine.radius, self.refine.spacing)]


class SlabsTable(Table):
    """A `slabs` table: grids of the slabs' tops, their thickness, and the `value` inside them."""

    files: OneOrMore[str]
    thickness: Positive = 100e3
    value: float

    def check_keys(self) -> None:
        if not 1e3 <= self.thickness <= 1e6:
            raise KeyProblem("thickness", "it is in metres, from 1e3 to 1e6")

    def function(self, setting: Setting, outside: float) -> Callable[[Points], np.ndarray]:
        """The function of `Points` that is `value` in the slabs, and elsewhere `outside`."""
        _require_earth(setting)
        slabs = io.read_slabs([setting.document.find(name, folder=True) for name in self.files])
        return slabs.field(self.thickness, self.value, outside)
