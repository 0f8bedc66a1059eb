"""The diagnostics of Zhong et al. (2008), section 2.4.3, at every step."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import RealNumber, namespace
from jaxcitcom.convection import composition
from jaxcitcom.convection.energy import adiabatic_work
from jaxcitcom.convection.problem import Carried, ConvectionProblem
from jaxcitcom.errors import InputError
from jaxcitcom.flow.momentum import InstantViscosity
from jaxcitcom.mesh.radial import radial_shapes
from jaxcitcom.parallel import Communicator
from jaxcitcom.solvers import SolveStatus


class Series(eqx.Module):
    """The diagnostics of a convection run, as arrays over the steps, from step 0 at the start.

    After the end of a run they repeat its last step.

    Attributes:
        top_heat_flux, bottom_heat_flux: upward, the mean per area, by consistent flux.
        top_nusselt, bottom_nusselt: those over what conduction alone would carry between the same mean
            temperatures.
        temperature_range, mid_temperature_range, mid_velocity_range: `[step, (least, greatest)]` over all
            nodes, and over the columns at mid-depth. The velocity is the upward one.
        viscous_heating, adiabatic_work: powers per volume, as means. None in a Boussinesq mantle.
        iterations, heat_iterations, residual: of the step's solves.
        empty_cells: those without tracers.
    """

    time: Array
    top_heat_flux: Array
    bottom_heat_flux: Array
    top_nusselt: Array
    bottom_nusselt: Array
    mean_temperature: Array
    rms_velocity: Array
    temperature_range: Array
    mid_temperature_range: Array
    mid_velocity_range: Array
    iterations: Array
    heat_iterations: Array
    residual: Array
    viscous_heating: Array | None
    adiabatic_work: Array | None
    empty_cells: Array | None
    _volumes: Array | None
    is_smooth: bool = eqx.field(static=True, default=False, repr=False)
    """Whether the composition comes from the smooth method, and so has a derivative."""

    def _counted(self) -> Array:
        """The tracers' volumes, `[step, (whole, entrained), flavour]`, guarded if they have no derivative."""
        if self._volumes is None:
            raise InputError("this model has no tracers")
        return self._volumes if self.is_smooth else composition.counted(self._volumes, self.rms_velocity)

    @property
    def volume(self) -> Array:
        """The volume of each flavour of tracer, `[step, flavour]`, in the model's units."""
        return self._counted()[..., 0, :]

    @property
    def entrainment(self) -> Array:
        """The volume of each flavour above `Tracers.entrainment_level`, `[step, flavour]`."""
        return self._counted()[..., 1, :]

    @property
    def volume_error(self) -> Array:
        """The change in each flavour's `volume` since the start, as a share of it: `[step, flavour]`."""
        volume = self.volume
        return (volume - volume[0]) / namespace(volume).where(volume[0] > 0, volume[0], 1)

    def average(self, name: str, since: RealNumber | None = None) -> tuple[Array, Array]:
        """The mean in time and the standard deviation of the series `name`, from the time `since` on.

        The default is the last fifth of the run's time.
        """
        xp = namespace(getattr(self, name), self.time, since)
        values, time = xp.asarray(getattr(self, name)), xp.asarray(self.time)
        since = 0.8 * time[-1] if since is None else since
        spans = xp.diff(xp.maximum(time, since))
        weights = xp.pad(spans, (0, 1)) + xp.pad(spans, (1, 0))
        weights = xp.where(weights.sum() > 0, weights, np.arange(len(time)) == len(time) - 1)
        mean = xp.average(values, axis=0, weights=weights)
        return mean, xp.sqrt(xp.average((values - mean) ** 2, axis=0, weights=weights))


def largest(communicator: Communicator, values: list[Array]) -> Array:
    """The greatest entry of each array on any rank. Entries that tie share the derivative."""
    peaks = communicator.max(jnp.stack([x.max() for x in values]))
    ties = [x == peak for x, peak in zip(values, peaks, strict=True)]
    sums = [
        [jnp.sum(jnp.where(tie, x - peak, 0)), tie.sum().astype(x.dtype)]
        for x, tie, peak in zip(values, ties, peaks, strict=True)
    ]
    change, count = communicator.sum(jnp.array(sums)).T
    return peaks + change / count


def measure(
    problem: ConvectionProblem,
    rheology: InstantViscosity,
    time: Array,
    carried: Carried,
    velocity: Array,
    flow: Array,
    status: SolveStatus,
    heat_status: SolveStatus,
) -> Series:
    """The diagnostics of one step, as a `Series` without the axis of steps.

    Args:
        velocity, flow: the velocity at the nodes, and at the Gauss points.
        status, heat_status: of the solves for the flow and for the temperature.
    """
    model, mesh = problem.model, problem.mesh
    layout, total = mesh.layout, mesh.communicator.sum
    temperature, edges = carried.temperatures[:, 0], np.array(layout.edges)
    area, speed = problem.volume / mesh.radial.weights.sum(), problem.diffusion_speed
    fluxes = total(mesh.fine.owners_only(carried.heat_flows).sum(axis=0)) / area
    bottom, top = problem.boundary_mean(temperature[:, np.array([0, -1])])
    power = 2 * layout.grid.chart.spherical
    shells = layout.length * mesh.radial.weights / mesh.radial.points ** (2 * power)
    conducted = (bottom - top) / jnp.sum(shells / problem.at_radii(model.mantle.conductivity))
    conducted = conducted / (edges[[0, -1]] ** power).astype(mesh.dtype)
    nusselt = jnp.where(conducted != 0, fluxes / jnp.where(conducted != 0, conducted, 1), jnp.nan)
    at_points = problem.space.values(temperature)
    mean, square = problem.mean(jnp.stack([at_points, jnp.sum((flow / speed) ** 2, axis=1)]))
    nodes, shapes = radial_shapes(edges, mesh.order, np.array((edges[0] + edges[-1]) / 2))
    middle = [jnp.sum(x[:, nodes] * shapes.astype(mesh.dtype), axis=1) for x in (temperature, velocity[:, 2])]
    real = [
        jnp.where(mesh.fine.real.reshape(-1, *[1] * (x.ndim - 1)), x, x[:1]) for x in (temperature, *middle)
    ]
    ranges = largest(mesh.communicator, [sign * x for x in real for sign in (-1, 1)]).reshape(3, 2)
    heating = work = volumes = None
    if model.mantle.dissipates:
        powers = rheology.dissipation(velocity), adiabatic_work(problem, at_points, flow[:, 2])
        heating, work = (model.mantle.heat_per_work * problem.mean(jnp.stack(powers))).astype(mesh.dtype)
    if model.tracers is not None and carried.shares is not None:
        volumes = total(composition.volumes(mesh, model.tracers, carried.shares)) * layout.length**3
    return Series(  # type: ignore[call-arg]
        time,
        *fluxes[::-1],
        *nusselt[::-1],
        mean,
        speed * jnp.sqrt(square + jnp.finfo(mesh.dtype).tiny ** 0.5),
        *ranges * np.array([-1, 1], mesh.dtype),
        status.iterations,
        heat_status.iterations,
        status.residual,
        heating,
        work,
        None if carried.empty is None else total(carried.empty.sum(dtype=jnp.int32)),
        volumes,
        model.tracers is not None and model.tracers.smooth,
    )
