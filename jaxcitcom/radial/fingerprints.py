"""Sea-level fingerprints: the pattern in which the sea answers a change of ice or of water on land."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, RealNumber, cast, is_traced, like
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.harmonics.cells import CellGrid, CellTransform
from jaxcitcom.harmonics.field import pack
from jaxcitcom.loading import Forcing, LoadingResponse, Rotation
from jaxcitcom.loading.ice import IceHistory
from jaxcitcom.loading.ocean import PrescribedOcean
from jaxcitcom.loading.times import TimeGrid, as_times
from jaxcitcom.materials import ViscoelasticPlanet
from jaxcitcom.materials.earths import stratified_prem_vm5a
from jaxcitcom.materials.profile import as_leaf
from jaxcitcom.mesh.remap import SourceGrid, remap
from jaxcitcom.radial.loading import cell_transform, check_degree, load_transfer, respond
from jaxcitcom.radial.love import resolve_rotation

DEFAULT_DEGREE = 256
"""The default highest degree of a fingerprint, if the ocean's grid has that many rows."""
_STEPS, _FIRST_STEP = 20, 1e-3
"""The fewest time steps of the ocean's load, and the first as a share of the whole time."""

_OBSERVED_FLUID_LOVE = 0.9436
"""3 G (C - A) / (Omega^2 R^5) with the Earth's observed C - A of 2.630e35 kg m2. PREM's own is 1 % less."""


class Fingerprint(eqx.Module):
    """The sea's answer to one change of load, in metres. Maps are means over the cells of the ocean's grid.

    The upper half of their degrees is tapered, or a narrow load would leave ripples all round the globe.

    Attributes:
        uplift, sea_surface: the rise of the ground, and that of the sea as an altimeter sees it.
        global_mean: the sea level's mean over the ocean, which is the water that the land has lost.
        response: the harmonics and the polar motion, as `solve_radial` gives them.
    """

    uplift: Float[Array, "time latitude longitude"]
    sea_surface: Float[Array, "time latitude longitude"]
    global_mean: Float[Array, " time"]
    response: LoadingResponse
    grid: CellGrid = eqx.field(static=True, repr=False)

    @property
    def sea_level(self) -> Float[Array, "time latitude longitude"]:
        """The rise of the sea over the ground, as a tide gauge measures it. It has values on land too."""
        return self.sea_surface - self.uplift

    @property
    def normalised(self) -> Float[Array, "time latitude longitude"]:
        """The sea level over its global mean."""
        return self.sea_level / self.global_mean[:, None, None]

    def at(self, longitude: ArrayLike, latitude: ArrayLike) -> NumPyOrJax:
        """The sea level `[time, *gauges]` at fixed places, in degrees."""
        return self.grid.interpolate(self.sea_level, longitude, latitude)


class Fingerprints(eqx.Module):
    """The sea-level equation with fixed shorelines on a spherically symmetric planet, for any change of load.

    Results are linear in the load, and differentiable by it, the ocean and the planet. The planet's response
    is computed once, here: to differentiate by the planet, build this object inside the function.

    Args:
        longitude, latitude, ocean: the centres of global cells in degrees, and the share of each cell that is
            sea, as `io.read_ocean` gives them.
        planet: by default PREM, its stratified core included, with the viscosity of VM5a.
        times: of the results, in seconds since the change began. The default, 0, is the elastic fingerprint.
        duration: the seconds over which the load changes at a steady rate. With 0 it changes at once.
        rotation: a `Rotation`, or whether to include polar wander. The flattening is then the Earth's
            observed one, or the hydrostatic one of a `planet` that is given.
        max_degree: by default the number of the ocean's rows, up to 256.
        density: of the sea's water, in kg/m3.
    """

    grid: CellGrid = eqx.field(static=True, repr=False)
    ocean: PrescribedOcean
    planet: ViscoelasticPlanet
    rotation: Rotation | None
    _love: Array = eqx.field(repr=False)
    times: tuple[float, ...] = eqx.field(static=True)
    duration: float = eqx.field(static=True)
    max_degree: int = eqx.field(static=True)

    def __init__(
        self,
        longitude: ArrayLike,
        latitude: ArrayLike,
        ocean: ArrayLike,
        planet: ViscoelasticPlanet | None = None,
        times: ArrayLike = 0.0,
        *,
        duration: float = 0.0,
        rotation: Rotation | bool = True,
        max_degree: int | None = None,
        density: RealNumber = 1000.0,
    ) -> None:
        self.grid, self.ocean = CellGrid.around(longitude, latitude), PrescribedOcean(ocean, density)
        self.planet = stratified_prem_vm5a() if planet is None else planet
        if not isinstance(self.planet, ViscoelasticPlanet) or self.ocean.fraction.ndim != 2:
            raise InputError("give longitudes, latitudes, one map of the ocean, and a ViscoelasticPlanet")
        self.times, self.duration = tuple(as_times(times).tolist()), float(duration)
        if min(self.times) < 0 or not 0 <= self.duration < np.inf:
            raise InputError("times and duration count from when the change begins, and cannot be negative")
        if self.duration and not max(self.times):
            raise InputError("a change that takes time has done nothing at time 0: give later times")
        if (
            max(self.times)
            and not self.duration
            and not is_traced(self.planet.viscosity)
            and np.isinf(self.planet.viscosity.values).all()
        ):
            warnings.warn("the planet is elastic, so its fingerprint is the same at all times", stacklevel=3)
        self.max_degree = min(self.grid.shape[0], DEFAULT_DEGREE) if max_degree is None else max_degree
        check_degree(unloaded := self.forcing(np.zeros(self.grid.shape)), self.max_degree)
        if self.max_degree < 4:
            raise InputError(f"max_degree is {self.max_degree}: a fingerprint needs 4 or more")
        spin = (
            Rotation(_OBSERVED_FLUID_LOVE if planet is None else None)
            if rotation is True
            else rotation or None
        )
        self.rotation = spin and resolve_rotation(self.planet, spin)
        self._love = load_transfer(*self._problem(unloaded))

    def _problem(
        self, forcing: Forcing
    ) -> tuple[ViscoelasticPlanet, Forcing, np.ndarray, Rotation | None, int, TimeGrid]:
        """The arguments with which the radial twin answers this forcing."""
        times, last = np.array(self.times), max(self.times)
        first_step = None if self.duration or not last else last * _FIRST_STEP
        steps = forcing.steps(times, last / _STEPS or None, first_step)
        return self.planet, forcing, times, self.rotation, self.max_degree, steps

    def forcing(self, mass: ArrayLike, grid: SourceGrid | None = None) -> Forcing:
        """The same change as in `of`, with the ocean, for a `LoadingModel` of a laterally varying planet."""
        mass = as_leaf(mass)
        if not is_traced(mass) and not np.isfinite(mass).all():
            raise InputError("the change of mass must be finite: give 0 where there is none")
        if grid is None and mass.shape != self.grid.shape:
            raise InputError(f"mass has shape {mass.shape}, and the ocean {self.grid.shape}: give its grid")
        means = mass if grid is None else remap(mass, grid, self.grid)
        thickness = means / 1000.0 * like(np.array([0.0, 1.0])[:, None, None], means)
        ice = IceHistory([0.0, self.duration], self.grid.longitude, self.grid.latitude, thickness, 1000.0)
        return Forcing(ice=ice, ocean=self.ocean)

    def of(self, mass: ArrayLike, grid: SourceGrid | None = None) -> Fingerprint:
        """The fingerprint of a change of `mass` in kg/m2, which is negative where ice or water is lost.

        Leave out ice that floats. `grid` is that of the map: a `ProjectedGrid`, the rising axes
        `(longitude, latitude)` of any regional or global cells, or by default the ocean's.
        """
        response = respond(*self._problem(self.forcing(mass, grid)), self._love)
        assert response.sea is not None
        transform = cell_transform(self.grid, self.max_degree, response.sea.shift.dtype)
        uplift, sea_surface = _tapered_maps(transform, response.uplift, response.geoid, response.sea.shift)
        return Fingerprint(uplift, sea_surface, response.sea.barystatic, response, self.grid)

    def sensitivity(self, longitude: float, latitude: float) -> Float[Array, "latitude longitude"]:
        """The rise of the sea at one gauge, in metres for each kg that is lost from each cell.

        It holds at the last of `times`, and takes one adjoint run.
        """
        areas = self.grid.areas * self.planet.radius**2

        def at_gauge(mass: Array) -> NumPyOrJax:
            return self.of(mass).at(float(longitude), float(latitude))[np.argmax(self.times)]

        gradient = jax.grad(at_gauge)(jnp.zeros(self.grid.shape))
        return -gradient / cast(areas, gradient.dtype)


@jax.jit
def _tapered_maps(
    transform: CellTransform, uplift: HarmonicField, geoid: HarmonicField, shift: Array
) -> tuple[Array, Array]:
    """The cell means of the uplift and of the sea surface, under a cosine taper of the upper degrees."""
    share = np.arange(uplift.max_degree + 1) / (uplift.max_degree + 1)
    taper = np.sin(np.pi * np.maximum(share, 0.5)) ** 2
    maps = transform.synthesize(jnp.stack([pack(field.scale_degrees(taper)) for field in (uplift, geoid)]))
    return jnp.asarray(maps[0]), maps[1] + shift[:, None, None]
