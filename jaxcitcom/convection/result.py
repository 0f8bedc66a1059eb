"""What a convection run returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.convection import composition
from jaxcitcom.convection.problem import ConvectionProblem
from jaxcitcom.convection.series import Series
from jaxcitcom.convection.setup import ConvectionSetup
from jaxcitcom.convection.step import ConvectionState, Ending, momentum_of
from jaxcitcom.convection.tracers import Swarm
from jaxcitcom.elements.stokes import StokesOperator, deviator, pressure_at_points
from jaxcitcom.errors import InputError
from jaxcitcom.flow.observables import flow_result
from jaxcitcom.flow.result import FlowResult
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.mesh.integrals import solve_surface_mass
from jaxcitcom.parallel import Local, local_field
from jaxcitcom.parallel.compiled import on_ranks


class Records(eqx.Module):
    """The history of a run: each field that the model's `record` names, at every step. The others are None.

    Harmonics are `[step, l, m]`. Fields on the mesh have the step as their second axis, after the columns.
    """

    geoid: HarmonicField | None = None
    topography: HarmonicField | None = None
    cmb_topography: HarmonicField | None = None
    surface_velocity: Array | None = local_field(default=None)
    top_deflection: Array | None = local_field(default=None)
    temperature: Array | None = local_field(default=None)


class ConvectionResult(FlowResult):
    """The last step of a run: all of a `FlowResult`, and the following. After a failure the fields are NaN.

    Attributes:
        time, steps: where the run ended.
        ending: why it did, an `Ending`.
        series, history: the diagnostics and the `Records` of every step.
        temperature: `[column, radial node]`.
        viscosity, density: at the Gauss points. The density is the anomaly, less its lateral mean.
        top_heat_flux, bottom_heat_flux: `[column]`, upward, by consistent flux.
        surface_height: of a free surface, `[column]`.
        tracers: the `Swarm`.
    """

    time: Array  # type: ignore[misc]
    steps: Array  # type: ignore[misc]
    ending: Array  # type: ignore[misc]
    series: Series  # type: ignore[misc]
    history: Records  # type: ignore[misc]
    tracers: Swarm | None  # type: ignore[misc]
    temperature: Array = local_field()
    viscosity: Array = local_field()
    density: Array = local_field()
    top_heat_flux: Array = local_field()
    bottom_heat_flux: Array = local_field()
    surface_height: Array | None = local_field()
    _shares: Array | None = local_field()

    @property
    def composition(self) -> Array:
        """Each flavour's share, `[flavour, surface element, lateral cell, radial cell, layer]`.

        With the smooth method the cells are the Gauss points.
        """
        if self._shares is None:
            raise InputError("this model has no tracers")
        shares = self._shares if self.series.is_smooth else composition.counted(self._shares, self.velocity)
        return shares.swapaxes(0, 1)


@on_ranks
def total_stress(model: ConvectionSetup, result: ConvectionResult) -> Local:
    """The stress, pressure included, at the Gauss points of a convection result.

    The last axis holds 11, 22, 33, 12, 13 and 23, in the velocity's components.
    """
    mesh = model.mesh
    strain = StokesOperator(mesh.fine, mesh.radial, mesh.weights).strain(result.velocity / mesh.layout.length)
    pressure = pressure_at_points(mesh.radial, result.pressure)[..., None] * (np.arange(6) < 3)
    return Local(2 * result.viscosity[..., None] * deviator(strain) - pressure)


def record(problem: ConvectionProblem, state: ConvectionState) -> Records:
    """One step's values of the fields that the model's `record` names. The others are never computed."""
    flow = flow_result(momentum_of(problem, state), state.velocity, state.pressure, state.status)
    on_nodes: dict[str, Any] = {"surface_velocity": state.velocity[..., -1], "temperature": state.temperature}
    return Records(
        **{name: on_nodes[name] if name in on_nodes else getattr(flow, name) for name in problem.model.record}
    )


def build_result(
    problem: ConvectionProblem, state: ConvectionState, series: Series, history: Records
) -> ConvectionResult:
    """The result of a run that has reached `state`. If the run has failed, its fields are NaN."""
    sound, level = state.ending < Ending.HEAT, problem.mesh.fine
    state = eqx.tree_at(
        lambda s: (s.velocities, s.pressure, s.carried.temperatures),
        state,
        replace_fn=lambda x: x * jnp.where(sound, 1, jnp.nan).astype(x.dtype),
    )
    momentum = momentum_of(problem, state)
    flow = flow_result(momentum, state.velocity, state.pressure, state.status._replace(converged=sound))
    fluxes = solve_surface_mass(level, level.owners_only(state.carried.heat_flows))
    return ConvectionResult(  # type: ignore[call-arg]
        *(getattr(flow, name) for name in FlowResult.__dataclass_fields__),
        state.time,
        state.step,
        state.ending,
        series,
        history,
        state.carried.swarm,
        state.temperature,
        momentum.rheology.of_flow(state.velocity) * state.unit,
        momentum.forces_at(state.pressure).density,
        fluxes[:, 1],
        fluxes[:, 0],
        jax.tree.map(lambda heights: heights[:, 0], state.heights),
        state.carried.shares,
    )
