"""The planet of a CitcomSVE input: its 1-D model, any 3-D fields, and creep."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from jaxcitcom.io.citcom.parameters import Parameters
from jaxcitcom.io.citcomsve.grids import axes, read_volume
from jaxcitcom.io.citcomsve.keys import GRAVITATIONAL_CONSTANT, CitcomSVEScales
from jaxcitcom.io.readers.planets import ModelRows
from jaxcitcom.io.text.rows import Text
from jaxcitcom.materials import LonLatDepthGrid, RadialProfile, ViscoelasticPlanet
from jaxcitcom.materials.creep import PowerLawCreep

# A smaller relative change between two rows at one radius is their rounding, and needs no element boundary.
_LEAST_JUMP = 1e-3
# The share of the planet's radius by which a model file may stop short of the mantle's ends.
_SHORTFALL = 5e-3


class Structure(NamedTuple):
    """The material of a CitcomSVE input's planet: its radial model, any creep and any 3-D fields.

    Attributes:
        jumps: the radii in metres at which any property jumps.
        grids: each 3-D field with its least and greatest value, under the name of its table in a case.
    """

    planet: ViscoelasticPlanet
    creep: PowerLawCreep | None
    jumps: np.ndarray
    grids: dict[str, tuple[LonLatDepthGrid, tuple[float, float]]]


def read_structure(keys: Parameters, scales: CitcomSVEScales, radii: np.ndarray) -> Structure:
    """Reads the 1-D model, creep and 3-D files of an input. `radii` are of CitcomSVE's nodes, in metres."""
    compressible = keys.flag("compressible")
    gravity_from_file = compressible and keys.flag("1Dmodel_g_from_file")
    model = ModelRows.read(Text(keys.file("1Dmodel_datafile")))
    radius, close = model.radius, _SHORTFALL * scales.length
    if radius[0] > radii[0] + close or abs(radius[-1] - radii[-1]) > close:
        cause = (
            f"the model runs from {radius[0]:.7g} to {radius[-1]:.7g} m, and radius and radius_inner put the "
            f"mantle from {radii[0]:.7g} to {radii[-1]:.7g} m"
        )
        raise keys.error("1Dmodel_datafile", cause)
    if not compressible and np.abs(model.density / scales.density - 1).max() > 0.01:
        cause = "an incompressible mantle has this one density: the model file's only gives the shear modulus"
        keys.warn("density", cause)
    limits = _viscosity_limits(keys, scales)
    core_density = keys.number("density_below", 6600)
    if not 100 <= core_density <= 1e6:
        raise keys.error("density_below", "give the core's density in kg/m3")
    planet = ViscoelasticPlanet(
        radii[-1],
        radii[0],
        core_density,
        _profile(radius, model.density) if compressible else scales.density,
        _profile(radius, model.shear_modulus),
        _profile(*_clipped(radius, model.viscosity, limits)),
        _profile(radius, model.bulk_modulus()) if compressible else None,
        _profile(radius, model.gravity()) if gravity_from_file else None if compressible else scales.gravity,
        gravitational_constant=GRAVITATIONAL_CONSTANT,
    )
    creep = _creep(keys, model, limits[0])
    grids = {}
    jumps: list[npt.ArrayLike] = [planet.jumps, creep.jumps if creep else []]

    def add_grid(name: str, depths: np.ndarray, values: np.ndarray, bounds: tuple[float, float]) -> None:
        levels = scales.length - depths
        grids[name] = LonLatDepthGrid(*axes(values.shape[1]), levels, values), bounds
        jumps.append(_sharp_changes(levels, np.clip(values, *bounds), radii))

    if keys.flag("3d_visc_from_file"):
        depths, (values,) = read_volume(keys.file("3d_visc_datafile"), elastic=False)
        add_grid("viscosity", depths, values, limits)
    if keys.flag("3d_elastic_from_file"):
        depths, (lame, shear) = read_volume(keys.file("3d_elastic_datafile"), elastic=True)
        add_grid("shear_modulus", depths, shear, (0, np.inf))
        if compressible:
            add_grid("bulk_modulus", depths, lame + 2 / 3 * shear, (0, np.inf))
        cause = "its first column is Lamé's λ, as CitcomSVE reads it, although the manual says bulk modulus"
        unused = "" if compressible else ", and compressible=0 leaves it unused"
        keys.warn("3d_elastic_datafile", cause + unused)
    return Structure(planet, creep, np.concatenate(jumps), grids)


def element_edges(radii: np.ndarray, jumps: np.ndarray, order: int) -> np.ndarray:
    """The radii of element boundaries: every `order`th of the nodes' `radii`, and every one of `jumps`.

    A boundary within a quarter of the nodes' spacing of a jump moves onto it. Of jumps that all but
    coincide, the first counts.
    """
    close = 1e-4 * np.ptp(radii)
    fixed = [radii[0], radii[-1]]
    for jump in jumps[(jumps > radii[0]) & (jumps < radii[-1])]:
        if np.abs(np.array(fixed) - jump).min() > close:
            fixed.append(jump)
    spacing = np.minimum(np.diff(radii)[1:], np.diff(radii)[:-1])
    free = np.abs(radii[1:-1, None] - fixed).min(axis=1) > spacing / 4
    return np.union1d(fixed, radii[1:-1][free & (np.arange(1, len(radii) - 1) % order == 0)])


def _viscosity_limits(keys: Parameters, scales: CitcomSVEScales) -> tuple[float, float]:
    """The least and greatest viscosity in Pa s, from VMIN and VMAX. Without them they are 1 and infinity."""
    low = keys.number("visc_min") * scales.viscosity if keys.switch("VMIN", False) else 1.0
    high = keys.number("visc_max") * scales.viscosity if keys.switch("VMAX", False) else np.inf
    if high < max(low, 100):
        raise keys.error("visc_max", "this is less than visc_min, or than 100 Pa s")
    if low > 1e35:
        raise keys.error("visc_min", "give it in units of refvisc")
    return max(low, 1.0), high


def _profile(radius: np.ndarray, values: np.ndarray) -> RadialProfile:
    """A linear profile through the rows of a model file, without the jumps that are only rounding."""
    same = (np.diff(radius) == 0) & (np.abs(np.diff(values)) <= _LEAST_JUMP * values[1:])
    kept = np.append(True, ~same)
    return RadialProfile.linear(radius[kept], values[kept])


def _clipped(
    radius: np.ndarray, values: np.ndarray, limits: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The radii and values of a piecewise linear function clipped to `limits`, with rows at the crossings."""
    for limit in limits:
        rows = np.flatnonzero((values[:-1] < limit) != (values[1:] < limit))
        share = (limit - values[rows]) / (values[rows + 1] - values[rows])
        places = radius[rows] + share * (radius[rows + 1] - radius[rows])
        new = (places > radius[rows]) & (places < radius[rows + 1])
        radius = np.insert(radius, rows[new] + 1, places[new])
        values = np.insert(values, rows[new] + 1, limit)
    return radius, np.clip(values, *limits)


def _sharp_changes(levels: np.ndarray, values: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The radii at which a 3-D field `[level, latitude, longitude]` has what amounts to a jump.

    Each is midway between two `levels` whose values differ by over 1 %, and whose gap is under a quarter of
    the neighbouring gaps and of the spacing of the nodes at `radii`.
    """
    middles, gaps = (levels[1:] + levels[:-1]) / 2, np.diff(levels)
    spacing = np.interp(middles, (radii[1:] + radii[:-1]) / 2, np.diff(radii))
    padded = np.pad(gaps, 1, constant_values=np.inf)
    narrow = gaps < np.minimum(spacing, np.minimum(padded[2:], padded[:-2])) / 4
    changes = np.abs(np.diff(np.log(values), axis=0)).max(axis=(1, 2), initial=0)
    return middles[narrow & (changes > 0.01)]


def _creep(keys: Parameters, model: ModelRows, least: float) -> PowerLawCreep | None:
    """The power-law creep of `SDEPV`, or None if it is off or linear.

    `least` is the least viscosity, in Pa s.
    """
    if not keys.switch("SDEPV", False):
        return None
    count, group = keys.integer("num_mat", 1, 1), model.group
    cause = f"with SDEPV on, a material group must be from 1 to num_mat, which is {count}"
    model.text.require(model.rows, (group >= 1) & (group <= count) & (group % 1 == 0), cause)
    # Each interval between rows is of the group of its lower row.
    starts = np.append(np.diff(model.radius) > 0, False)
    profiles = []
    for name, low, high in (("sdepv_expt", 1, 100), ("sdepv_trns", 1, 1e30), ("sdepv_bg", 0, 1e30)):
        given = keys.numbers(name, count)
        if given.min() < low or given.max() > high:
            raise keys.error(name, f"each value must be from {low} to {high:g}")
        values = given[group[starts].astype(int) - 1]
        changes = np.diff(values, prepend=-1) != 0
        profiles.append(RadialProfile.layers(model.radius[starts][changes], values[changes]))
    exponent, transition, background = profiles
    return PowerLawCreep(exponent, transition, background, least) if np.any(exponent.values > 1) else None
