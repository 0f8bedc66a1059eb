"""The response of a spherically symmetric planet to any history of loads, ice, ocean and tides."""

import functools
import numbers
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, cast, contract, is_traced
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.harmonics import HarmonicField, VectorHarmonics
from jaxcitcom.harmonics.cells import CellGrid, CellTransform
from jaxcitcom.harmonics.field import pack, unpack
from jaxcitcom.loading import Forcing, LoadingResponse, Rotation, TimeGrid
from jaxcitcom.loading.averaged import on_global_grid
from jaxcitcom.loading.ocean import Basin
from jaxcitcom.loading.response import figure_of
from jaxcitcom.loading.sea import SeaLevel, build_sea_level
from jaxcitcom.loading.times import as_times
from jaxcitcom.materials import ViscoelasticPlanet
from jaxcitcom.radial import contour, deformation, sea_level
from jaxcitcom.radial.degrees import sampling
from jaxcitcom.radial.elements import RadialElements
from jaxcitcom.radial.love import resolve_rotation, rotational_feedback, transfer

MAX_PAIRS = 200_000
"""The most pairs of an output time and a knot. The convolution's weights take several kilobytes for each."""
ICE_DEGREE = 128
"""The default highest harmonic degree of an ice load, if its grid has that many rows."""
MAX_ICE_DEGREE = 512
"""The highest harmonic degree to which the radial twin takes an ice load."""


class _Problem(eqx.Module):
    """A checked loading problem with its tables, as the compiled functions take it.

    Attributes:
        degree: the highest degree that is solved for.
        steps: the ocean's time steps, or None without an ocean.
        transform: the `CellTransform` of the ice's grid, or None without ice.
        step_load: from a step load to the ages at which `sea_level.ladder` fits it.
    """

    elements: RadialElements = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    steps: TimeGrid | None = eqx.field(static=True)
    planet: ViscoelasticPlanet
    forcing: Forcing
    rotation: Rotation | None
    transform: Any
    step_load: contour.Convolution


def radial_loading(
    planet: ViscoelasticPlanet,
    forcing: Forcing,
    times: ArrayLike,
    rotation: Rotation | None = None,
    max_degree: int | None = None,
    max_step: float | None = None,
    first_step: float | None = None,
) -> LoadingResponse:
    """Surface displacement, geoid, polar motion and sea level, and their rates, at fixed `times` in seconds.

    The forcing is convolved exactly with the Love numbers. Every number in the planet, the forcing and the
    rotation can be traced and differentiated. Regions of the ice are averaged into its global cells.

    Args:
        max_degree: the highest degree of the load and the result; by default the forcing's, or 128 for ice.
        max_step, first_step: as in `LoadingModel`. Only an ocean has time steps, between which its load is
            linear in time.
    """
    if not isinstance(forcing, Forcing):
        raise InputError("forcing must be a Forcing, such as Forcing(load=History.step(mass_per_area))")
    times, forcing = as_times(times), on_global_grid(forcing)
    steps = None if forcing.ocean is None else forcing.steps(times, max_step, first_step)
    return respond(planet, forcing, times, rotation, max_degree, steps)


def default_degree(forcing: Forcing) -> int:
    """The twin's highest degree if none is given: the forcing's, and for ice what its grid holds, up to
    128."""
    return max(forcing.max_degree, min(ICE_DEGREE, forcing.ice.grid.shape[0]) if forcing.ice else 0)


def check_degree(forcing: Forcing, max_degree: int) -> None:
    """Refuses a highest degree to which the twin cannot take this forcing."""
    if not isinstance(max_degree, numbers.Integral) or max_degree < 1:
        raise InputError(f"max_degree is {max_degree!r}: give a whole number, 1 or more")
    if forcing.ice is not None and max_degree > MAX_ICE_DEGREE:
        raise InputError(f"the radial twin takes ice to degree {MAX_ICE_DEGREE}, not {max_degree}")


def respond(
    planet: ViscoelasticPlanet,
    forcing: Forcing,
    times: np.ndarray,
    rotation: Rotation | None,
    max_degree: int | None,
    steps: TimeGrid | None,
    love: Array | None = None,
) -> LoadingResponse:
    """The surface response to a forcing at `times`, as in `radial_loading`, on given ocean `steps`.

    `steps` is ignored if the forcing has no ocean. The ice has no regions. `love` saves the solves for the
    planet, if `load_transfer` has done them for these arguments and any size of load.
    """
    max_degree = default_degree(forcing) if max_degree is None else max_degree
    problem, convolution = _pose(planet, forcing, times, rotation, max_degree, steps)
    sea_times = problem.steps and tuple(times.tolist())
    result = LoadingResponse(times, *_convolve(max_degree, sea_times, problem, convolution, love))
    if result.sea is not None:
        _check_sea(result.sea.shift)
    return result


def load_transfer(
    planet: ViscoelasticPlanet,
    forcing: Forcing,
    times: np.ndarray,
    rotation: Rotation | None,
    max_degree: int,
    steps: TimeGrid | None,
) -> Array:
    """The planet's response to loads in the Laplace domain, as `respond` needs it for these arguments."""
    return _laplace(*_pose(planet, forcing, times, rotation, max_degree, steps), is_load=True)


def _pose(
    planet: ViscoelasticPlanet,
    forcing: Forcing,
    times: np.ndarray,
    rotation: Rotation | None,
    max_degree: int,
    steps: TimeGrid | None,
) -> tuple[_Problem, contour.Convolution]:
    """Checks the arguments of `respond`, and builds the tables that `_convolve` takes."""
    if forcing.load is not None and not forcing.load.is_harmonic:
        raise InputError("the radial twin needs a load in harmonics: see HarmonicField.from_grid")
    if forcing.ocean is not None and forcing.tide is not None:
        raise InputError("the radial twin has no tide in an ocean: use the 3-D solver")
    check_degree(forcing, max_degree)
    steps = None if forcing.ocean is None else steps
    knots, every = forcing.knots, times
    if steps is not None:
        knots, every = steps.times, np.append(times, forcing.present)
    if len(every) * len(knots) > MAX_PAIRS:
        raise InputError(
            f"{len(times)} times by {len(knots)} knots or steps is over {MAX_PAIRS:,}: ask for fewer times"
        )
    elements = deformation.elements_for(planet, max_degree)
    rotation = None if rotation is None else resolve_rotation(planet, rotation)
    top = max(max_degree, 2)
    transform = forcing.ice and cell_transform(forcing.ice.grid, top, jax.dtypes.canonicalize_dtype(float))
    ages = np.empty(0) if steps is None else np.append(0, sea_level.ladder(steps).ages)
    convolution, step_load = contour.convolutions((every, knots), (ages, np.zeros(1)))
    return _Problem(elements, top, steps, planet, forcing, rotation, transform, step_load), convolution


def _check_sea(levels: Array) -> None:
    """Raise a `ConvergenceError` if sea levels are not finite, as when the ocean has run dry.

    `Forcing` refuses ice that would drain a rigid planet's ocean, but a little less can drain a soft one's.
    """
    if not is_traced(levels) and not np.isfinite(levels).all():
        raise ConvergenceError(
            "The sea level is not finite. The ocean may have run dry: check the ice against the topography."
        )


@functools.lru_cache(maxsize=1)
def cell_transform(grid: CellGrid, max_degree: int, dtype: np.dtype) -> CellTransform:
    """The harmonic transform on a grid of cells. The last one built is kept, where JAX computes."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(cast(CellTransform.build(grid, max_degree), dtype))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _convolve(
    max_degree: int, times: Any, problem: _Problem, convolution: contour.Convolution, love: Array | None
) -> list[Any]:
    """Convolve the forcing with the Love numbers, and return the fields of `LoadingResponse` after `times`.

    Args:
        times: the output times in seconds as a tuple, or None without an ocean.
        convolution: from the forcing's knots to the output times. With an ocean it is from the steps, to the
            output times and then the present.
    """
    planet, forcing, steps, transform = problem.planet, problem.forcing, problem.steps, problem.transform
    top, knots = problem.degree, forcing.knots if steps is None else steps.times
    before_jump = np.append(np.diff(knots) == 0, False)
    gravity, parts, ice, tide = planet.gravity_at(planet.radius), [], forcing.ice, None
    if forcing.load is not None or ice is not None:
        laplace = _laplace(problem, convolution, is_load=True) if love is None else love
        load: NumPyOrJax = jnp.zeros((len(knots), 2, top + 1, top + 1))
        if forcing.load is not None:
            load = pack(forcing.load.at(knots, before_jump).truncate(top, 1))
        if steps is not None:
            load, bed, _ = _flood(problem, laplace, load)
        elif ice is not None:
            basin = Basin(ice, None, None)
            places = cast(ice.place(knots, before_jump), load.dtype)
            load += jax.lax.map(lambda at: transform.analyse(basin.settle(0, basin.cover(at)).load), places)
        parts.append(_answer(laplace, convolution, load * _potential_per_load(planet, top)))
    if forcing.tide is not None:
        laplace = _laplace(problem, convolution, is_load=False)
        potential = pack(forcing.tide.at(knots, before_jump).truncate(top))
        parts.append(_answer(laplace, convolution, potential))
        tide = unpack(_answer(jnp.ones_like(laplace[:1]), convolution, potential)[0])
    total, sea = sum(parts[1:], parts[0]), None
    if steps is not None:
        levels = transform.synthesize((total[1] - total[0]) / gravity)
        mass = load[steps.index(times), 0, 0, 0] * ((4 * np.pi) ** 0.5 * planet.radius**2)
        stencil = steps.stencil(steps.index([*times, forcing.present]), forcing.knots)
        assert forcing.ice is not None
        places = forcing.ice.place(steps.times[stencil.steps], steps.before_jump[stencil.steps])
        sea = build_sea_level(
            forcing, bed, places, np.array(times, float), stencil, levels[0], levels[1], mass
        )
        total = total[:, :, :-1]
    return response_fields(planet, problem.rotation, total, max_degree, sea, tide)


def response_fields(
    planet: ViscoelasticPlanet,
    rotation: Rotation | None,
    total: Array,
    max_degree: int,
    sea: SeaLevel | None,
    tide: HarmonicField | None = None,
) -> list[Any]:
    """The fields of `LoadingResponse` after `times`, from potentials `total` as `_answer` gives them.

    `tide` is the tide's own potential, as `figure_of` takes it.
    """
    potentials, degree, gravity = unpack(total), np.arange(max_degree + 1), planet.gravity_at(planet.radius)
    heights = (potentials / gravity).truncate(max_degree)
    poloidal = heights[2].scale_degrees(np.sqrt(degree * (degree + 1.0)))
    pole = jnp.zeros((*potentials.cos.shape[1:3], 2))
    if rotation is not None:
        pole = rotation.polar_motion(potentials[3], planet.radius)
    both = heights[0], heights[1], VectorHarmonics(poloidal, poloidal * 0.0), pole
    values, rates = (jax.tree.map(itemgetter(index), both) for index in range(2))
    return [*values, *rates, sea, figure_of(planet, rotation, tide)]


def initial_topography(
    planet: ViscoelasticPlanet, forcing: Forcing, rotation: Rotation | None, max_degree: int, steps: TimeGrid
) -> Array:
    """The starting topography from which moving shorelines arrive at their given one, under the ice alone.

    The result is the height of the bed `[latitude, longitude]` in metres, on the ice's grid.
    """
    assert forcing.ice is not None
    step_load = contour.convolution(np.append(0, sea_level.ladder(steps).ages), np.zeros(1))
    elements = deformation.elements_for(planet, max_degree)
    transform = cell_transform(forcing.ice.grid, max_degree, jax.dtypes.canonicalize_dtype(float))
    problem = _Problem(elements, max_degree, steps, planet, forcing, rotation, transform, step_load)
    bed = _initial_topography(problem)
    _check_sea(bed)
    return bed


@jax.jit
def _initial_topography(problem: _Problem) -> Array:
    """Run the ice history and return the starting topography: the compiled part of `initial_topography`."""
    assert problem.steps is not None
    laplace = _laplace(problem, problem.step_load, is_load=True)
    others = jnp.zeros((len(problem.steps), 2, problem.degree + 1, problem.degree + 1))
    return jnp.asarray(_flood(problem, laplace, others).next_bed)


def _flood(problem: _Problem, laplace: Array, others: NumPyOrJax) -> sea_level.Loads:
    """Solve the sea-level equation for the surface load at each step, given the planet's Love numbers.

    `laplace` is the result of `_laplace` at the nodes of `step_load`. `others` are loads `[step, 2, l, m]` in
    kg/m2 that are neither ice nor water.
    """
    assert problem.steps is not None
    planet, forcing, ladder = problem.planet, problem.forcing, sea_level.ladder(problem.steps)
    ages = _after_step(planet, laplace, problem.step_load)
    level = (ages[1] - ages[0]) / planet.gravity_at(planet.radius)
    amplitudes = contract("ka,ad->kd", cast(ladder.fit, level.dtype), level[1:] - level[0])
    kernel, passes = sea_level.Kernel.of_modes(level[0], amplitudes, ladder), forcing.passes(sea_level.PASSES)
    return sea_level.flood(forcing, problem.steps, problem.transform, kernel, others, passes)


def step_response(
    planet: ViscoelasticPlanet, rotation: Rotation | None, max_degree: int, ladder: sea_level.Ladder
) -> Array:
    """The response `[4, age, mode]` in m2/s2 to 1 kg/m2 of ice, at once and at the ages of a ladder.

    The quantities are those of `_answer`, and the modes those of `_laplace`.
    """
    convolution = contour.convolution(np.append(0, ladder.ages), np.zeros(1))
    elements = deformation.elements_for(planet, max_degree)
    laplace = _transfer(elements, planet, rotation, max_degree, convolution, is_load=True, sampled=True)
    return _after_step(planet, laplace, convolution)


def _after_step(planet: ViscoelasticPlanet, laplace: Array, step_load: contour.Convolution) -> Array:
    """`step_response`, from the response in the Laplace domain at the nodes of `step_load`."""
    per_load = _potential_per_load(planet, laplace.shape[1] - 2)[:, 0]
    return contract("cdn,nt->ctd", laplace, step_load.weights[0, :, :, 0]).real * jnp.append(
        per_load, per_load[2]
    )


def _potential_per_load(planet: ViscoelasticPlanet, max_degree: int) -> NumPyOrJax:
    """The surface potential `[l, 1]` of a load of 1 kg/m2 at each degree: 4 pi G R / (2 l + 1), in m2/s2."""
    degree = np.arange(max_degree + 1)[:, None]
    return 4 * np.pi * planet.gravitational_constant * planet.radius / (2 * degree + 1)


@functools.partial(jax.jit, static_argnames="is_load")
def _laplace(problem: _Problem, convolution: contour.Convolution, is_load: bool) -> Array:
    """The response `[4, mode, node]` to a unit potential in the Laplace domain, at the convolution's nodes.

    The first axis is h, 1 + k, l and the potential of the masses alone. The modes are the degrees from 0, and
    last that of degree 2 and order 1, where polar wander acts. For a load with ice, most are interpolated.
    """
    sampled = is_load and problem.forcing.ice is not None
    return _transfer(
        problem.elements, problem.planet, problem.rotation, problem.degree, convolution, is_load, sampled
    )


def _transfer(
    elements: RadialElements,
    planet: ViscoelasticPlanet,
    rotation: Rotation | None,
    max_degree: int,
    convolution: contour.Convolution,
    is_load: bool,
    sampled: bool,
) -> Array:
    """The work of `_laplace`. If `sampled`, most degrees are interpolated."""
    lowest = 1 if is_load else 2
    wanted = np.arange(lowest, max_degree + 1)
    solved, matrix = sampling(lowest, max_degree) if sampled else (wanted, None)
    degrees = np.append(solved, 2.0)
    feedbacks = jnp.zeros(len(degrees)).at[-1].set(rotational_feedback(rotation))
    modes = deformation.Mode(degrees, np.full(len(degrees), float(is_load)), feedbacks)
    love = transfer(elements, planet, modes, convolution.timescales)
    if matrix is not None:
        # k and l fall as 1 / degree, and h does not.
        weights = matrix * (solved / wanted[:, None]) ** np.array([0, 1, 1])[:, None, None]
        every = contract("cwd,cdn->cwn", cast(weights, feedbacks.dtype), love[:, :-1])
        love, feedbacks = jnp.concatenate([every, love[:, -1:]], 1), jnp.append(0 * wanted, feedbacks[-1])
    h, k, l = love
    laplace = jnp.stack([h, 1 + k, l, (k + is_load) * (1 - feedbacks[:, None])])
    return jnp.pad(laplace, [(0, 0), (lowest, 0), (0, 0)])


def _answer(
    laplace: Array, convolution: contour.Convolution, potential: NumPyOrJax
) -> Float[Array, "4 2 time 2 l m"]:
    """Convolve a forcing `potential[knot, 2, l, m]` with the response `laplace`, giving harmonics in time.

    The first axis of the result is g U, the total potential, g V / sqrt(l (l + 1)) and the potential of the
    masses alone, with U the uplift and V the poloidal displacement. The second is (value, rate).
    """
    kernel = contract("cdn,vntj->cvtdj", laplace, convolution.weights).real
    change = jnp.diff(potential, axis=0, prepend=0.0)
    fields = contract("cvtdj,jpdm->cvtpdm", kernel[..., :-1, :], change)
    return fields.at[..., 2, 1].set(contract("cvtj,jp->cvtp", kernel[..., -1, :], change[..., 2, 1]))
