"""Thermal boundary conditions, and boundary values that change with time."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, RealNumber, is_traced, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.flow.boundaries import Boundary, BoundaryVectors
from jaxcitcom.flow.fields import Field, check_range, on_nodes
from jaxcitcom.materials.mantle import number
from jaxcitcom.materials.profile import bracket
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.tables import Place
from jaxcitcom.parallel import Local

StageValue: TypeAlias = Field | BoundaryVectors
"""The value at one time of `Stages`: a scalar field, or a velocity as `ImposedVelocity` takes it."""


class Stages(eqx.Module):
    """A boundary value or a viscosity factor that changes with time, given at some rising `times`.

    The value is linear between the times, and constant beyond the ends. With `hold`, each value lasts until
    the next time, as a stage of plate motion does.
    """

    values: Any
    """One value for each time. After `stacked`, a `Local` array `[column or element, stage, ...]`."""
    times: tuple[float, ...] = eqx.field(static=True)
    hold: bool = eqx.field(static=True)

    def __init__(
        self, times: ArrayLike, values: Sequence[StageValue] | NumPyOrJax, hold: bool = False
    ) -> None:
        if is_traced(times):
            raise InputError("the times of stages are fixed and cannot be traced: pass plain numbers")
        times = np.asarray(times, float)
        if times.ndim != 1 or not len(times) or not np.isfinite(times).all() or np.any(np.diff(times) <= 0):
            raise InputError("the times of stages must be finite and increase")
        if len(values) != len(times):
            raise InputError(f"give one value for each time, not {len(values)} for {len(times)}")
        self.times, self.values, self.hold = tuple(times.tolist()), tuple(values), bool(hold)

    def at(self, time: Array) -> Array:
        """The value at `time`, `[column or element, ...]`.

        It works only on stages that `stacked` has returned, and inside `Communicator.run`.
        """
        values = self.values.value
        if len(self.times) == 1:
            return values[:, 0]
        below, above, weight = bracket(self.times, jnp.asarray(time))
        if self.hold:
            return values[:, below]
        return values[:, below] + weight.astype(values.dtype) * (values[:, above] - values[:, below])


def stacked(value: StageValue | Stages, on_mesh: Callable[[Any], Array]) -> Stages:
    """Puts a value, or each of its stages, on the mesh with `on_mesh`, and returns them as `Stages`.

    Their `values` are one array `[column or element, stage, ...]`. A constant value becomes a single stage.
    """
    stages = value if isinstance(value, Stages) else Stages([0.0], [value])
    values = jnp.stack([on_mesh(stage) for stage in stages.values], axis=1)
    return replaced(stages, values=Local(values))


def scalar_on_boundary(mesh: Mesh, value: Field | Stages, side: Place, name: str) -> Stages:
    """A scalar field or its stages at the nodes of the "top" or "bottom", as `Stages` of `[column, stage]`.

    On all "nodes" the values have a last axis of radial nodes. Values that are not finite are refused, in a
    message that calls the field `name`.
    """
    stages = stacked(value, lambda stage: on_nodes(mesh, stage, side, name))
    check_range(stages.values, name, positive=False)
    return stages


class ThermalBoundary(eqx.Module):
    """A thermal condition on the top or the bottom: the base of `FixedTemperature` and `HeatFlux`.

    `value` is a number, a function of `Points`, an array `[column]`, a grid, or `Stages` of those.
    """

    value: Field | Stages


class FixedTemperature(ThermalBoundary):
    """A given temperature on the top, the bottom or the side walls."""


class HeatFlux(ThermalBoundary):
    """A given upward flow of heat per area: into the bottom, or out of the top."""


class FreeSurface(Boundary):
    """A top that rises and sinks with the flow, and weighs on it. The mesh stays as it is.

    The weight is `Planet.surface_density_jump` times gravity times the height, which starts from zero. This
    is the pseudo free surface of Zhong et al. (1996).
    """

    holds: ClassVar = False, False


class Lithosphere(eqx.Module):
    """Holds the temperature above `depth` at that of a half-space which has cooled for `age`.

    The half-space starts at `temperature`, and cools to that of the top. `age` is a value as in
    `FixedTemperature`, in the model's unit of time. `margin` is a width and a depth: within that width of
    the side walls, the half-space is held down to that depth. On a sphere the width is in degrees.
    """

    age: Field | Stages
    temperature: RealNumber
    depth: float = eqx.field(static=True)
    margin: tuple[float, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        age: Field | Stages,
        temperature: RealNumber,
        depth: float,
        margin: Sequence[float] | None = None,
    ) -> None:
        if margin is not None and (is_traced(margin) or np.shape(margin) != (2,) or not np.min(margin) >= 0):
            raise InputError("the lithosphere's margin is a fixed width and a depth, each 0 or more")
        self.margin = None if margin is None else tuple(map(float, margin))
        if is_traced(depth):
            raise InputError("the lithosphere's depth picks nodes, and cannot be traced")
        self.age, self.temperature = age, number(temperature, "the lithosphere's temperature")
        self.depth = float(number(depth, "the lithosphere's depth", positive=True))
