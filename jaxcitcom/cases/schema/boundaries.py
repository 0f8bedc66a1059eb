"""The `[boundaries]` table: what holds or drives the flow at the top, the bottom and the sides."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Protocol

import numpy as np
from pydantic import AfterValidator, Field

from jaxcitcom import io
from jaxcitcom.cases.schema.document import KeyProblem, Table
from jaxcitcom.cases.schema.geometry import Setting, increasing
from jaxcitcom.cases.schema.parts import Pair, Triple
from jaxcitcom.convection.conditions import FreeSurface, Stages
from jaxcitcom.errors import InputError
from jaxcitcom.flow.boundaries import (
    Boundary,
    BoundaryVectors,
    FreeSlip,
    ImposedVelocity,
    NoSlip,
    ShearTraction,
    Traction,
)
from jaxcitcom.io.citcom.gridded import node_field
from jaxcitcom.io.readers.velocities import CITCOM_COMPONENTS

_NAMED = {"free-slip": FreeSlip, "no-slip": NoSlip, "open": Traction, "free-surface": FreeSurface}
# The greatest plate speed that is accepted, in m/s. Anything faster was meant in cm/yr.
_FASTEST_PLATE = 1e-4


class _Stage(Protocol):
    """The table of one stage, which has the keys of the table that lists it."""

    @property
    def stages(self) -> Sequence[object] | None: ...


class Staged(Table):
    """Base of the tables that give either one value, or `stages` of it at `times`.

    The value is linear between the times. With `hold`, each stage lasts until the next.
    """

    times: Annotated[list[float], Field(min_length=1), AfterValidator(increasing)] | None = None
    hold: bool = False

    def check_stages(self, stages: Sequence[_Stage] | None) -> None:
        """Raises `KeyProblem` unless `stages` and `times` match one to one, and no stage has stages."""
        if stages is None:
            return self.refuse(["times", "hold"], "it goes with stages")
        self.require(["times"], "give the time of each stage")
        if len(stages) != len(self.times or ()):
            raise KeyProblem("stages", f"give one for each of the {len(self.times or ())} times")
        if any(stage.stages for stage in stages):
            raise KeyProblem("stages", "a stage has no stages of its own")

    def staged(self, setting: Setting, values: list[Any]) -> Stages:
        """The built value of each stage as `Stages`, with the times converted to the model's units."""
        if any(isinstance(value, Stages) for value in values):
            raise InputError("a file of several times cannot be one stage")
        return Stages(setting.time_unit * np.array(self.times), values, self.hold)


class Condition(Staged):
    """The mechanical condition on one boundary: a name such as "free-slip", or a table with one other key."""

    type: Literal["free-slip", "no-slip", "open", "free-surface"] | None = None
    velocity: Triple | None = None
    traction: Triple | None = None
    shear: Pair | None = None
    plates: str | None = None
    outlines: str | None = None
    grid: str | None = None
    stages: list["Condition"] | None = None

    @classmethod
    def expand(cls, value: object) -> object:
        return value if isinstance(value, dict) else {"type": value}

    def check_keys(self) -> None:
        if len(self.model_fields_set - {"outlines", "times", "hold"}) != 1:
            raise ValueError("give exactly one of type, velocity, traction, shear, plates, grid and stages")
        if self.plates is None:
            self.refuse(["outlines"], "they go with plates, a file of Euler poles")
        self.check_stages(self.stages)
        if any(stage.type or stage.traction or stage.shear for stage in self.stages or ()):
            raise KeyProblem("stages", "each is a velocity, plates or a grid")

    @property
    def drives_flow(self) -> bool:
        """Whether the condition imposes plates, a grid, stages, or a nonzero velocity or traction."""
        vector = self.velocity or self.traction or self.shear or ()
        return bool(self.plates or self.grid or self.stages) or any(vector)

    def build(self, setting: Setting) -> Boundary:
        if self.type:
            return _NAMED[self.type]()
        if self.traction:
            return Traction(tuple(self.traction))
        if self.shear:
            return ShearTraction((*self.shear, 0.0))
        if self.stages:
            return ImposedVelocity(self.staged(setting, [stage._velocity(setting) for stage in self.stages]))
        return ImposedVelocity(self._velocity(setting))

    def _velocity(self, setting: Setting) -> BoundaryVectors | Stages:
        """The value for `ImposedVelocity`: three components, or the grid or plates read from their files."""
        if self.velocity:
            if setting.si and setting.spherical and np.abs(self.velocity).max() > _FASTEST_PLATE:
                raise InputError("velocity is in m/s, and 1 cm/yr is 3.17e-10")
            return tuple(self.velocity)
        if self.grid in setting.document.attached:
            return node_field(setting.document.attached[self.grid], CITCOM_COMPONENTS)
        if self.grid:
            if not (setting.si and setting.spherical):
                raise InputError("a grid of velocities needs a shell or sector in SI units")
            return io.read_velocity_grid(setting.document.find(self.grid))
        assert self.plates is not None
        if self.outlines is None:
            return io.read_plate_velocities(setting.find(self.plates))
        return io.read_plates(setting.find(self.plates), setting.find(self.outlines))


class BoundariesTable(Table):
    """The `[boundaries]` table: the mechanical conditions on the top, the bottom and the sides."""

    top: Condition | None = None
    bottom: Condition | None = None
    sides: Condition | None = None
    plate_depths: Pair | None = None

    def build(self, setting: Setting, timed: bool = False) -> dict[str, Any]:
        """The `Boundary` of each side that the table gives, as keyword arguments of a model.

        Only a `timed` case can have a free surface, or a top or bottom that changes with time.
        """
        conditions: dict[str, Any] = {"plate_depths": self.plate_depths} if self.plate_depths else {}
        for side, condition in self:
            if isinstance(condition, Condition):
                with setting.document.blame("boundaries", side):
                    conditions[side] = boundary = condition.build(setting)
                    if isinstance(boundary, FreeSurface) and not (timed and side == "top"):
                        raise InputError("only the top of a convection case can be a free surface")
                    is_staged = isinstance(getattr(boundary, "value", None), Stages)
                    if is_staged and not (timed and side != "sides"):
                        raise InputError("only the top and bottom of a convection case can change with time")
        return conditions
