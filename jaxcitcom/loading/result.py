"""What a 3-D loading solve returns."""

import functools
import typing
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, Tree, cast, replaced
from jaxcitcom.core.loops import chosen
from jaxcitcom.errors import InputError
from jaxcitcom.flow.surface import analyse, analyse_flow
from jaxcitcom.loading.accuracy import TimeError, time_error
from jaxcitcom.loading.flood import cell_levels
from jaxcitcom.loading.handover import Handover
from jaxcitcom.loading.history import Place
from jaxcitcom.loading.ice import HandedPlace
from jaxcitcom.loading.medium import STRESS, MeshMedium
from jaxcitcom.loading.records import Interior, Summary
from jaxcitcom.loading.response import LoadingResponse, Stations, figure_of
from jaxcitcom.loading.schedule import Step
from jaxcitcom.loading.sea import build_sea_level
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.loading.sites import SurfaceHeight
from jaxcitcom.loading.state import LoadingState
from jaxcitcom.loading.times import Stencil
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.evaluation import read_surface
from jaxcitcom.mesh.integrals import at_points, surface_mean
from jaxcitcom.mesh.tables import Layout
from jaxcitcom.parallel import local_field
from jaxcitcom.solvers import SolveStatus


class LoadingFields(eqx.Module):
    """The inside of the planet at one time, in SI units. `Mesh.evaluate` gives a field at any point.

    Attributes:
        displacement: `[column, component, radial node]`, with components (south, east, up) or (x, y, z).
        pressure: the change of pressure at a material point. Like the fields below, it has the mesh's
            `quadrature_shape`.
        stress, strain_rate: deviatoric, with a last axis of 11, 22, 33, 12, 13 and 23 in those components.
            The strain rate of the instant response to a jump is given as zero.
        viscosity: with any effect of stress, and infinite where the rock is elastic.
        dissipation: viscous heating, in W/m3.
        means: over each level of Gauss points, `[radial point, radial element]`, of "viscosity",
            "dissipation", and the second invariants sqrt(t:t / 2) of "stress" and "strain_rate".
    """

    means: dict[str, Array]
    displacement: Array = local_field()
    pressure: Array = local_field()
    stress: Array = local_field()
    strain_rate: Array = local_field()
    viscosity: Array = local_field()
    dissipation: Array = local_field()


class LoadingResult(LoadingResponse):
    """A solved `LoadingModel`. In a sector or box the harmonics and the polar motion are None.

    Attributes:
        dissipation: the power of viscous heating `[time]`, in W.
        status: `iterations`, `residual` and `converged` for each of the model's `steps`, pass after pass.
        fields: one `LoadingFields` for each of the model's `field_times`.
        surface_displacement, surface_velocity: `[column, time, component]`, in m and m/s.
        time_error: estimates `[time]` of the relative error that the time steps cause in the surface's
            `displacement`, and in its `rate`.
    """

    dissipation: Array
    status: SolveStatus
    fields: tuple[LoadingFields, ...]
    surface_displacement: Array = local_field()
    surface_velocity: Array = local_field()
    time_error: TimeError = None  # type: ignore[assignment]
    _geoids: tuple[SurfaceHeight, ...] | None = eqx.field(default=None, repr=False)
    """On a refined shell, the geoid and its rate with their short waves."""

    def at(self, longitude: ArrayLike, latitude: ArrayLike) -> Stations:
        """The motion of stations, whose fixed coordinates are in degrees. A region needs `surface_motion`.

        On a refined shell it is read from the elements, short waves included, and otherwise from the
        harmonics.
        """
        if self.uplift is None:
            raise InputError("a region has no harmonics: use jaxcitcom.surface_motion(mesh, result, ...)")
        if self._geoids is None:
            return super().at(longitude, latitude)
        motions, values = motion_on(self._geoids[0].layout, self, longitude, latitude), []
        for motion, geoid in zip(motions, self._geoids, strict=True):
            values += [motion[..., 2], motion[..., 1], -motion[..., 0], geoid.at(longitude, latitude)]
        return Stations(*values)


def surface_motion(
    mesh: Mesh, result: LoadingResult, first: ArrayLike, second: ArrayLike
) -> tuple[Array, Array]:
    """Surface displacement in m and velocity in m/s, each `[time, *points, component]`, at any points.

    They are read from the mesh itself, and so are not truncated in degree. `first` and `second` are longitude
    and latitude in degrees, or x and y in a box. The components are (south, east, up) or (x, y, z).
    """
    if len(result.surface_displacement) != mesh.velocity_shape[0]:
        raise InputError("this is not a result on that mesh")
    return motion_on(mesh.layout, result, first, second)


def motion_on(
    layout: Layout, result: LoadingResult, first: ArrayLike, second: ArrayLike
) -> tuple[Array, Array]:
    """`surface_motion`, for the mesh of this layout."""
    both = jnp.concatenate([result.surface_displacement, result.surface_velocity], axis=1)
    displacement, velocity = jnp.split(jnp.moveaxis(read_surface(layout, both, first, second), -2, 0), 2)
    return displacement, velocity


def final_result(model: LoadingSetup, state: LoadingState) -> LoadingResult:
    """The result of a finished run, at all of the model's times. Call it inside `Communicator.run`."""
    stencil, records = _reported(model, state, slice(None))
    steps = _steps(model, stencil)
    return _build_result(model, state, model.timetable().times, stencil, records, steps.ice, steps.tide)


def latest_steps(model: LoadingSetup, state: LoadingState) -> tuple[Stencil, tuple[Array, Summary]]:
    """The `Stencil` of the state's time, and the surface and the `Summary` at its steps, `[1, 3, ...]`."""
    last = (state.done - 1) % len(model.steps)
    stencil = model.steps.stencil_at(state.time, model.forcing.knots, last)
    if state.handover is not None:
        handed = state.handover.stencil()
        stencil = chosen(state.handover.is_on, handed._replace(steps=handed.steps + last - 2), stencil)
    slots = (state.done - 1 - last + stencil.steps) % 3
    return stencil, jax.tree.map(
        lambda x: x[slots], (state.last_surfaces.swapaxes(0, 1), state.last_summaries)
    )


def _steps(model: LoadingSetup, stencil: Stencil) -> Step:
    """The timetable's rows for a stencil's steps, which say where each ends in the forcing's histories."""
    return jax.tree.map(lambda table: jnp.asarray(table)[stencil.steps], model.timetable().steps)


def _moved(handover: Handover, places: Place, now: Place) -> Place:
    """The `places` of a stencil's steps, with `now` for those of the first time once ice is handed over."""
    return jax.tree.map(lambda x, y: x.at[0].set(chosen(handover.is_on, y, x[0])), places, now)


def _handed_places(model: LoadingSetup, handover: Handover, own: Place) -> HandedPlace:
    """The `own` places of the steps of a state's time and of the present, with the ice handed over then."""
    now = jax.vmap(functools.partial(handover.place, model))(handover.ends[handover.stencil().steps[0]])
    ice = jax.tree.map(
        lambda x, y: jnp.stack([x, jnp.broadcast_to(y, x.shape)]), now.ice, handover.at_present
    )
    return HandedPlace(_moved(handover, own, now.own), ice)


def result_now(model: LoadingSetup, state: LoadingState) -> LoadingResult:
    """The result at the state's time, from its last three steps. Call it inside `Communicator.run`.

    What needs a later time is NaN: later `fields`, and sea level relative to a present that is yet to come.
    """
    count, rows = len(model.steps), latest_steps(model, state)
    last = (state.done - 1) % count
    places: Place | HandedPlace | None = None
    handover, tide = state.handover, model.forcing.tide
    if state.flood is not None:
        at_present = _reported(model, state, slice(-1, None))
        rows = jax.tree.map(lambda *both: jnp.concatenate(both), rows, at_present)
        own = typing.cast(Place | None, _steps(model, rows[0]).ice)
        places = _handed_places(model, handover, own) if own and handover else own
    in_tide = _steps(model, rows[0]).tide
    if in_tide and tide and handover:
        in_tide = _moved(handover, in_tide, tide.place(handover.ends[handover.stencil().steps[0]], False))
    result = _build_result(model, state, state.time[None], *rows, places, in_tide)

    reached = state.done - 1 - last + jnp.minimum(model.steps.step_at(state.time), last)

    def once_done(step: int, values: Tree) -> Tree:
        return jax.tree.map(
            lambda x: jnp.where(reached >= model.step_count - count + step, x, jnp.nan), values
        )

    if sea := result.sea:
        present, misfit = once_done(
            model.steps.index(model.forcing.present)[0], (sea.present, sea.topography_misfit)
        )
        sea = replaced(sea, present=present, topography_misfit=misfit)
    return replaced(result, sea=sea, fields=tuple(map(once_done, model.field_outputs, result.fields)))


def _reported(model: LoadingSetup, state: LoadingState, rows: slice) -> tuple[Stencil, tuple[Array, Summary]]:
    """These rows of the timetable's `Stencil`, and the state's records of the steps in them."""
    timetable = model.timetable()
    stencil, slots = jax.tree.map(lambda x: x[rows], (timetable.stencil, timetable.slots))
    return stencil, jax.tree.map(lambda x: x[slots], (state.surface.swapaxes(0, 1), state.summary))


def _build_result(
    model: LoadingSetup,
    state: LoadingState,
    times: NumPyOrJax,
    stencil: Stencil,
    records: tuple[Array, Summary],
    places: Place | HandedPlace | None,
    in_tide: Place | None,
) -> LoadingResult:
    """The `LoadingResult` at `times` in seconds, rates included.

    `stencil` is that of the times and then, with an ocean, of the present. `records` are the surface's
    displacement and the `Summary` at its steps, each `[time, 3, ...]`. `places` and `in_tide` are where those
    steps end in the histories of the ice and the tide.
    """
    mesh, weights, sea = model.mesh, jnp.stack(stencil[1:]), None
    tide = model.forcing.tide and in_tide and cast(model.forcing.tide.at_place(in_tide), mesh.dtype)
    motion, summary, tide = jax.tree.map(
        lambda x: jnp.sum(weights.reshape(*weights.shape, *[1] * (x.ndim - 2)) * x, axis=2),
        (records[0], records[1]._replace(error=None), tide),
    )
    motion, short_waves = motion[..., :3], None if model.attraction is None else motion[..., 3]
    errors, so_far, ends = records[1].error, state.last_summaries.error, model.timetable().ends
    assert errors is not None and so_far is not None
    fastest = mesh.communicator.max(jnp.abs(jax.lax.stop_gradient(motion[1])).max(axis=(1, 2)))
    elapsed = jnp.take(ends, state.done - 1, mode="clip") - ends[0]
    error = time_error(errors, stencil, fastest, so_far.largest.max(), elapsed)
    if state.flood is not None:
        bed, mass = state.flood.bed, summary.mass[0, :-1]
        assert places is not None
        floor, on_mesh = motion[..., 2], None
        if short_waves is not None:
            floor = floor - short_waves
            on_mesh = SurfaceHeight(mesh.layout, summary.geoid[0], -floor[0].T)
        levels, rates = cell_levels(model, summary.geoid, floor)
        sea = build_sea_level(model.forcing, bed, places, times, stencil, levels, rates, mass, on_mesh)
        motion, summary, short_waves, tide = jax.tree.map(
            lambda x: x[:, :-1], (motion, summary, short_waves, tide)
        )
        error = jax.tree.map(lambda x: x[:-1], error)
    geoid, pole, dissipation, *_ = summary
    harmonics: list[Any] = [None] * 8
    if mesh.is_global:
        layers = jnp.moveaxis(motion.reshape(-1, *motion.shape[2:]), 0, -1)
        uplift = analyse(mesh, model.transform, at_points(mesh.fine, layers[:, 2]), model.max_degree)
        flow = analyse_flow(mesh, model.transform, layers, model.max_degree)
        uplift, flow = jax.tree.map(lambda x: x.reshape(2, -1, *x.shape[1:]), (uplift, flow))
        both = uplift, geoid, flow, pole
        harmonics = [*jax.tree.map(itemgetter(0), both), *jax.tree.map(itemgetter(1), both)]
    geoids = None
    if short_waves is not None:
        geoids = tuple(SurfaceHeight(mesh.layout, geoid[i], short_waves[i].T) for i in range(2))
    slots = np.searchsorted(sorted(set(model.field_outputs)), model.field_outputs)
    fields = tuple(
        _fields(model, jax.tree.map(lambda x, slot=slot: x[:, slot], state.interior)) for slot in slots
    )
    return LoadingResult(
        jnp.asarray(times, mesh.dtype),
        *harmonics,
        sea,
        figure_of(model.planet, model.rotation, tide),
        dissipation[0],
        state.status,
        fields,
        *motion.swapaxes(1, 2),
        error,
        geoids,
    )  # type: ignore[call-arg]


def second_invariant(tensor: Array) -> Array:
    """The second invariant sqrt(t:t / 2) of a tensor whose last axis is 11, 22, 33, 12, 13 and 23.

    The tensor is scaled first, so that float32 can hold the squares.
    """
    size = jax.lax.stop_gradient(jnp.abs(tensor).max()) + jnp.finfo(tensor.dtype).tiny
    return size * jnp.linalg.norm(tensor / size * cast(np.repeat([0.5**0.5, 1], 3), tensor.dtype), axis=-1)


def _fields(model: LoadingSetup, interior: Interior) -> LoadingFields:
    """The `LoadingFields` of one step: its `Interior`, with the viscosity and the lateral means added."""
    level, fluidity = model.mesh.fine, MeshMedium(model).fluidity * interior.weakening
    flows = fluidity > 0
    viscosity = jnp.where(flows, STRESS * jnp.exp(-jnp.log(jnp.where(flows, fluidity, 1))), 0)

    elastic_share = surface_mean(level, 1 - flows.astype(fluidity.dtype))
    means = {
        "viscosity": jnp.where(elastic_share > 0, jnp.inf, surface_mean(level, viscosity)),
        "dissipation": surface_mean(level, interior.dissipation),
        "stress": surface_mean(level, second_invariant(interior.stress)),
        "strain_rate": surface_mean(level, second_invariant(interior.strain_rate)),
    }
    return LoadingFields(means, *interior[:4], jnp.where(flows, viscosity, jnp.inf), interior.dissipation)  # type: ignore[call-arg]
