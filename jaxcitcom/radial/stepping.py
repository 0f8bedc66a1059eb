"""The radial twin's time step, for ice that is handed over as a run goes.

The past is kept as the load's convolution with a ladder of exponentials, so every step costs the same.
"""

import functools
from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from jaxcitcom.arrays import NumPyOrJax, cast, contract, replaced
from jaxcitcom.core.stepper import Clock, MeshStepper
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics.cells import Bicubic, CellGrid, CellTransform
from jaxcitcom.harmonics.field import pack
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.loading import Forcing, LoadingResponse, Rotation
from jaxcitcom.loading.averaged import at_knots, at_places, cover_on_globe
from jaxcitcom.loading.handover import Handover, NewIce, SurfaceChange, checked_ice, is_out_of_reach
from jaxcitcom.loading.history import Place
from jaxcitcom.loading.ice import HandedIce, HandedPlace
from jaxcitcom.loading.ocean import Basin
from jaxcitcom.loading.sea import SeaLevel, build_sea_level
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.loading.times import Stencil
from jaxcitcom.materials import ViscoelasticPlanet
from jaxcitcom.radial import sea_level
from jaxcitcom.radial.loading import cell_transform, check_degree, response_fields, step_response
from jaxcitcom.radial.loading_model import radial_planet
from jaxcitcom.radial.love import resolve_rotation

_YOUNGEST = 64
"""The ladder of exponentials reaches down to the model's shortest step over this, for earlier handovers."""


class Response(NamedTuple):
    """A planet's response to a step load, which `start` works out once for a whole run.

    Attributes:
        elastic, amplitudes: the response at once `[4, mode]`, and that of each exponential of the ladder
            `[4, rung, mode]`, with the quantities and modes of `step_response`.
        rotation: the model's, with its fluid Love number.
        numbers: all numbers of the planet and the rotation, by which a later model is known to be the same.
    """

    elastic: Array
    amplitudes: Array
    rotation: Rotation | None
    numbers: Array


class TwinState(eqx.Module):
    """A run of the radial twin between two steps.

    Attributes:
        time: in seconds.
        change: how far the bed and the sea surface have risen on the ice's grids.
        done: how many of the model's own steps the run has passed.
        load_rate: the rate of the load's harmonics in the last step, in kg/m2/s.
        present: the level N - U in harmonics at the present, and NaN until the run has got there.
        bed: the topography at the start in metres, if shorelines move.
    """

    time: Array
    change: SurfaceChange
    done: Array
    handover: Handover
    response: Response
    memory: sea_level.Memory
    load_rate: Array
    present: Array
    bed: Array | None


class TwinStepper(MeshStepper):
    """The `Stepper` of a loading model with ice on the radial twin.

    Attributes:
        planet: the model's, with its radial fields and factors.
        readers: for each region of the ice, the interpolation from the global cells to its own.
    """

    model: LoadingSetup
    planet: ViscoelasticPlanet
    transform: CellTransform
    readers: tuple[Bicubic, ...]

    def __init__(self, model: LoadingSetup) -> None:
        ice, load = model.forcing.ice, model.forcing.load
        if ice is None or model.forcing.tide is not None or not (load is None or load.is_harmonic):
            raise InputError("the radial twin steps only under ice, and any load in harmonics: use solve")
        check_degree(model.forcing, model.max_degree)
        self.model, self.planet = model, radial_planet(model)
        self.transform = cell_transform(ice.grid, max(model.max_degree, 2), model.mesh.dtype)
        self.readers = tuple(_reader(ice.grid, region.grid, model.mesh.dtype) for region in ice.regions)

    @property
    def most_steps(self) -> int:
        return len(self.model.steps) + 1

    def fixed_tables(self) -> tuple[PyTree, ...]:
        return *super().fixed_tables(), self.transform, self.readers

    def forward_only(self) -> NoReturn:
        raise InputError("the radial twin keeps no checkpoint of a whole run: use solve, or advance")

    @property
    def _ladder(self) -> sea_level.Ladder:
        return sea_level.ladder(self.model.steps, _YOUNGEST)

    @property
    def _size(self) -> int:
        """The number of degrees, from 0."""
        return self.transform.max_degree + 1

    def start(self) -> TwinState:
        model, ladder, dtype = self.model, self._ladder, self.mesh.dtype
        rotation = model.rotation and resolve_rotation(self.planet, model.rotation)
        ages = cast(step_response(self.planet, rotation, self._size - 1, ladder), dtype)
        amplitudes = contract("ka,cad->ckd", cast(ladder.fit, dtype), ages[:, 1:] - ages[:, :1])
        response = Response(ages[:, 0], amplitudes, cast(rotation, dtype), self._numbers())
        kernel, bed = self._kernel(response), None
        if model.forcing.ocean is not None:
            forcing = at_knots(model.forcing, model.cells)
            bed, passes = forcing.first_bed, forcing.passes(sea_level.PASSES) - 1
            if passes:
                places = model.timetable().steps.load
                others = jax.vmap(self._other_load, axis_size=len(model.steps))(places)
                bed = sea_level.flood(forcing, model.steps, self.transform, kernel, others, passes).next_bed
        memory, first = kernel.at_rest(), jnp.asarray(model.steps.times[0], float)
        handover = replaced(Handover.blank(model).switched_on(jnp.full(3, first)), span=jnp.full(2, first))
        change = SurfaceChange.of(handover.before, handover.before)
        bed = None if bed is None else jnp.asarray(bed, dtype)
        zero = memory.load
        return TwinState(first, change, jnp.int32(0), handover, response, memory, zero, zero + jnp.nan, bed)

    def inputs(self, state: TwinState, until: NumPyOrJax, ice: NewIce | None) -> HandedIce:
        if not isinstance(state, TwinState):
            raise InputError("this is not a state of the radial twin: give what start gave for this model")
        return checked_ice(self.model, ice, state.time, until)

    def setting_out(self, state: TwinState, until: Array, inputs: HandedIce) -> TwinState:
        is_sound = _is_same(self._numbers(), state.response.numbers)
        is_sound *= jnp.where(is_out_of_reach(self.model, inputs, state.time, until), jnp.nan, 1)
        memory = state.memory._replace(load=state.memory.load * is_sound.astype(self.mesh.dtype))
        return replaced(state, memory=memory, handover=state.handover.toward(self.model, until, inputs))

    def goes_on(self, state: TwinState, until: Array | None) -> Array:
        return state.handover.has_step(self.model, state.done)

    def cache(self, state: TwinState) -> None:
        return None

    def advance(self, state: TwinState, cache: None, span: None) -> tuple[TwinState, None]:
        model, kernel = self.model, self._kernel(state.response)
        step, handover, passes = state.handover.next_step(model, state.done)
        assert step.ice is not None
        first = self._sliced(jax.tree.map(lambda x: x[None], self._first_place(handover)))
        basin = Basin(first.ice, first.ocean, state.bed)  # type: ignore[arg-type]
        forcing = basin, cover_on_globe(model.forcing, model.cells, step.ice), self._other_load(step.load)
        memory = sea_level.take_step(self.transform, kernel, state.memory, *forcing, step.length, step.ratio)
        rate = (memory.load - state.memory.load) / jnp.where(step.length > 0, step.length, jnp.inf)
        present = jnp.where(step.is_present, memory.level, state.present)
        after = {"handover": handover, "memory": memory, "load_rate": rate, "present": present}
        return replaced(state, done=state.done + passes, **after), None

    def clock(self, state: TwinState) -> Clock:
        ended = state.done >= len(self.model.steps)
        return Clock(state.time, state.done, ended, ~jnp.isfinite(state.memory.load).all())

    def arrived_at(self, state: TwinState, until: Array | float) -> TwinState:
        state = replaced(state, time=state.handover.ends[-1])
        uplift, geoid = self.transform.synthesize(self._potentials(state)[:2, 0] / self._gravity)
        sea_surface = geoid
        if self.model.forcing.ocean is not None:
            places = self._first_place(state.handover), state.handover.place(self.model, state.time)
            forcing = self._sliced(jax.tree.map(lambda *both: jnp.stack(both), *places))
            basin = Basin(forcing.ice, forcing.ocean, state.bed)  # type: ignore[arg-type]
            cover = basin.cover(Place(1, 1, 0.0, True))
            sea_surface = geoid + basin.settle(geoid - uplift, cover, state.memory.shift, rounds=1).shift
        maps = ([field, *(read(field) for read in self.readers)] for field in (uplift, sea_surface))
        return replaced(state, change=SurfaceChange.of(*maps))

    def result_now(self, state: TwinState) -> LoadingResponse:
        total, rotation = self._potentials(state)[:, :, None], state.response.rotation
        sea = None if self.model.forcing.ocean is None else self._sea(state, total)
        return LoadingResponse(
            state.time[None], *response_fields(self.planet, rotation, total, self.model.max_degree, sea)
        )

    def _sea(self, state: TwinState, total: Array) -> SeaLevel:
        """The sea level at the state's time, from the potentials `total` as `response_fields` takes them."""
        model, handover = self.model, state.handover
        present = handover.place(model, jnp.asarray(model.forcing.present, float))._replace(
            ice=handover.at_present
        )
        places = self._first_place(handover), *(handover.place(model, t) for t in handover.ends[1:]), present
        forcing = self._sliced(jax.tree.map(lambda *each: jnp.stack(each), *places))
        length = handover.ends[2] - handover.ends[1]
        per_second = jnp.array([[-1, 1, 0], [0, 0, 0]]) / jnp.where(length > 0, length, jnp.inf)
        stencil = Stencil(slices := np.array([[1, 2, 2], [3, 3, 3]]), np.eye(3)[[1, 0]], per_second)
        level, rate = (total[1, :, 0] - total[0, :, 0]) / self._gravity
        is_known = ~jnp.isnan(state.present[0, 0, 0])
        fields = self.transform.synthesize(jnp.stack([level, jnp.where(is_known, state.present, 0), rate]))
        levels, rates = jnp.asarray(fields[:2]), jnp.stack([fields[2], jnp.zeros_like(fields[2])])
        mass = state.memory.load[:1, 0, 0] * ((4 * np.pi) ** 0.5 * self.planet.radius**2)
        near = Place(slices, slices, np.zeros(slices.shape), np.ones(slices.shape, bool))
        sea = build_sea_level(forcing, state.bed, near, state.time[None], stencil, levels, rates, mass)
        late = sea.present, sea.topography_misfit
        level_then, misfit = jax.tree.map(lambda x: jnp.where(is_known, x, jnp.nan), late)
        return replaced(sea, present=level_then, topography_misfit=misfit)

    def _first_place(self, handover: Handover) -> HandedPlace:
        """The place of the ice with which the planet is in equilibrium."""
        assert self.model.forcing.ice is not None
        own = self.model.forcing.ice.place(jnp.asarray(self.model.forcing.ice.times[0], float), True)
        return HandedPlace(cast(own, self.mesh.dtype), jax.tree.map(jnp.zeros_like, handover.ice))

    def _sliced(self, places: HandedPlace) -> Forcing:
        """The forcing on the global grid, with a slice of ice for each of these places."""
        return at_places(self.model.forcing, self.model.cells, places)

    def _other_load(self, place: Place | None) -> Array:
        """The harmonics `[2, l, m]` in kg/m2 of the load that is neither ice nor water."""
        load = self.model.forcing.load
        if load is None or place is None:
            return jnp.zeros((2, self._size, self._size), self.mesh.dtype)
        return jnp.asarray(pack(load.at_place(place).truncate(self._size - 1, 1)), self.mesh.dtype)

    @property
    def _gravity(self) -> Array:
        return self.planet.gravity_at(self.planet.radius).astype(self.mesh.dtype)

    def _kernel(self, response: Response) -> sea_level.Kernel:
        """The response of the level N - U."""
        elastic, amplitudes = ((x[1] - x[0]) / self._gravity for x in (response.elastic, response.amplitudes))
        return sea_level.Kernel.of_modes(elastic, amplitudes, self._ladder)

    def _potentials(self, state: TwinState) -> Array:
        """The quantities of `step_response` under the state's load, `[4, (value, rate), 2, l, m]`."""

        def one(elastic: Array, amplitudes: Array) -> Array:
            kernel = sea_level.Kernel.of_modes(elastic, amplitudes, self._ladder)
            return jnp.stack([kernel.value(state.memory), kernel.rate(state.memory, state.load_rate)])

        return jax.vmap(one)(state.response.elastic, state.response.amplitudes)

    def _numbers(self) -> Array:
        """All the numbers on which the `Response` depends, in one list."""
        leaves = jax.tree.leaves((self.planet, self.model.rotation))
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, float)) for leaf in leaves])


@jax.custom_jvp
def _is_same(numbers: Array, at_start: Array) -> Array:
    """1 if a planet has the numbers that it had at the start of the run, and else NaN."""
    same = numbers.shape == at_start.shape and jnp.allclose(numbers, at_start, rtol=1e-5, atol=0)
    return jnp.where(same, 1.0, jnp.nan)


@functools.partial(_is_same.defjvp, symbolic_zeros=True)
def _refuse_a_lost_derivative(
    numbers: tuple[Array, Array], changes: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Refuses a derivative by the planet that passes by `start`, where it would be lost."""
    if isinstance(changes[1], SymbolicZero) and not isinstance(changes[0], SymbolicZero):
        raise InputError(
            "the twin's start computes the planet's response: call it in the function you differentiate"
        )
    return (same := _is_same(*numbers)), jnp.zeros_like(same)


@functools.lru_cache(maxsize=12)
def _reader(globe: CellGrid, region: ProjectedGrid, dtype: np.dtype) -> Bicubic:
    """The interpolation from a global grid to the cells of a region, kept where JAX computes."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(cast(globe.bicubic(*region.to_sphere(region.x, region.y[:, None])), dtype))
