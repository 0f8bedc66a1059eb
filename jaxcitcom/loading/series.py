"""What a run can report as it goes, without keeping any field: global numbers, and the inside at one step."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast, contract
from jaxcitcom.elements.stokes import invariant
from jaxcitcom.loading import records
from jaxcitcom.loading.buoyancy import Potential
from jaxcitcom.loading.flood import Flood, settle
from jaxcitcom.loading.medium import STRESS
from jaxcitcom.loading.schedule import Step
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.loading.step import Deformation, LoadingProblem
from jaxcitcom.mesh.integrals import column_areas, surface_mean
from jaxcitcom.parallel import local_field


class LoadingSeries(NamedTuple):
    """Global measures of a whole shell's deformation since the start, in SI units.

    The arrays are those of one step, or of all steps along a first axis.

    Attributes:
        polar_motion: radians toward longitudes 0 and 90 east.
        shift, barystatic: as in `SeaLevel`, and zero without an ocean.
        load_moment: the mean over the surface of the load times the unit vector (x, y, z).
        net_rotation: the rotation of the surface about x, y and z, in radians.
        viscosity, stress: lateral means `[radial point, radial element]` of the viscosity and of the second
            invariant of deviatoric stress.
    """

    polar_motion: Array
    shift: Array
    barystatic: Array
    load_moment: Array
    net_rotation: Array
    viscosity: Array
    stress: Array


class Snapshot(eqx.Module):
    """The 3-D fields after one step, in SI units and laid out as in `LoadingFields`.

    `change` is the displacement during that step. `pressure` is None if the mantle is incompressible.
    """

    displacement: Array = local_field()
    change: Array = local_field()
    stress: Array = local_field()
    pressure: Array | None = local_field()
    viscosity: Array = local_field()


def measure(
    model: LoadingSetup,
    problem: LoadingProblem,
    now: Deformation,
    potential: Potential | None,
    flood: Flood | None,
    step: Step,
) -> LoadingSeries:
    """One step's row of the `LoadingSeries`. `now`, `potential` and `flood` are the state after the step."""
    assert potential is not None
    mesh, level, length = problem.mesh, problem.mesh.fine, problem.mesh.layout.length
    shift = barystatic = jnp.zeros((), mesh.dtype)
    if flood is not None:
        shift, barystatic = (settle(model, flood.bed, sea, step.ice)[1].shift for sea in (flood.level, None))  # type: ignore[arg-type]
    moment = jnp.zeros(3, mesh.dtype)
    if potential.load is not None:
        load = potential.load / problem.buoyancy.load_unit
        moment = surface_mean(level, load[..., None] * mesh.point_frames[:, :, 2])
    # Up times (south, east) is (east, -south), and its mean is two thirds of a rigid rotation.
    south, east = jnp.moveaxis(records.displacement(problem, now)[:, :2, -1], 1, 0)
    swirl = south[:, None] * mesh.column_frames[:, 1] - east[:, None] * mesh.column_frames[:, 0]
    rotation = mesh.communicator.sum(contract("c,cd->d", column_areas(level), swirl))
    stress, weakening = now.stress.sum(axis=1), problem.medium.weakening
    # The branches of an incompressible mantle keep the small trace that the elements allow.
    trace = cast(np.array([1, 1, 0, 0, 0, 1])[:, None, None, None], mesh.dtype)
    size = invariant(stress - trace * jnp.sum(stress * trace, axis=1, keepdims=True) / 3)
    excess = 0 if weakening is None else weakening.excess(size)
    return LoadingSeries(
        records.summary(model, problem, now, potential).polar_motion,  # type: ignore[arg-type]
        shift,
        barystatic,
        moment,
        rotation * (3 / (8 * np.pi * length)),
        surface_mean(level, weakened_viscosity(problem, 1 + excess)),
        surface_mean(level, size) * (STRESS / length),
    )


def weakened_viscosity(problem: LoadingProblem, weakening: Array | int) -> Array:
    """The viscosity in Pa s at the Gauss points, divided by the factor `weakening`."""
    return jnp.broadcast_to(STRESS / (problem.medium.fluidity * weakening), problem.mesh.quadrature_shape)
