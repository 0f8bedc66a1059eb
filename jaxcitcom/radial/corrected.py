"""The sum that corrects a coarse mesh: the twin's result, plus what lateral variations change on the mesh."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, Tree
from jaxcitcom.loading.response import LoadingResponse, Stations
from jaxcitcom.loading.result import LoadingResult, motion_on
from jaxcitcom.loading.sea import SeaLevel
from jaxcitcom.mesh.tables import Layout
from jaxcitcom.radial.local_waves import with_waves, with_waves_in_harmonics

_Twin = TypeVar("_Twin")
_Mesh = TypeVar("_Mesh")


class Terms(NamedTuple, Generic[_Twin, _Mesh]):
    """Something of each of three runs: the twin's, and the mesh's with the 3-D and with the radial Earth."""

    twin: _Twin
    lateral: _Mesh
    radial: _Mesh

    def total(self, quantity: Callable[..., Tree]) -> Tree:
        """The twin's `quantity`, plus the 3-D Earth's on the mesh, less the radial Earth's on the mesh."""
        return jax.tree.map(lambda twin, lateral, radial: twin + (lateral - radial), *map(quantity, self))


class LocalWaves(NamedTuple):
    """The results of `short_wave_trends` and of `local_waves`, or None for those that are not known."""

    trends: Array | None = None
    local: Array | None = None


class CorrectedSea(SeaLevel):
    """The sea level of a twin-corrected mesh. At a site, each of the three runs is read at its own detail."""

    _terms: Terms[SeaLevel, SeaLevel] = eqx.field(kw_only=True, repr=False)

    def at(self, longitude: ArrayLike, latitude: ArrayLike, times: ArrayLike | None = None) -> NumPyOrJax:
        return self._terms.total(lambda sea: sea.at(longitude, latitude, times))


class CorrectedResult(LoadingResponse):
    """The result of a `TwinCorrected` model, with harmonics to the twin's degree.

    Attributes:
        terms: the results of the three runs, as `twin`, `lateral` and `radial`. Their sum lacks only the
            short waves that the local viscosity adds.
    """

    terms: Terms[LoadingResponse, LoadingResult] = eqx.field(repr=False)
    _waves: LocalWaves = eqx.field(repr=False)
    _layout: Layout = eqx.field(static=True, repr=False)

    def at(self, longitude: ArrayLike, latitude: ArrayLike) -> Stations:
        """The motion of stations, in degrees. What lateral variations add is read from the elements."""

        def stations(result: LoadingResponse) -> Stations:
            found = result.at(longitude, latitude)
            if not isinstance(result, LoadingResult):
                return found
            moved, rate = (
                (x[..., 2], x[..., 1], -x[..., 0])
                for x in motion_on(self._layout, result, longitude, latitude)
            )
            return Stations(*moved, found.geoid, *rate, found.geoid_rate)

        twin, waves = self.terms.twin, self._waves.local
        return self.terms._replace(
            twin=twin if waves is None else with_waves_in_harmonics(twin, waves)
        ).total(stations)


def corrected_result(
    runs: Terms[LoadingResponse, LoadingResult], waves: LocalWaves, layout: Layout
) -> CorrectedResult:
    """The sum of any local short waves and of the three runs, of which two are on a mesh of this `layout`."""
    twin = runs.twin
    terms = runs if waves.local is None else runs._replace(twin=with_waves(twin, waves.local))

    def harmonics_and_pole(result: LoadingResponse) -> list:
        degree, fields = twin.uplift.max_degree, []
        for suffix in ("", "_rate"):
            fields += [
                getattr(result, x + suffix).truncate(degree) for x in ("uplift", "geoid", "horizontal")
            ]
            fields.append(getattr(result, f"polar_motion{suffix}"))
        return fields

    sea = twin.sea and _corrected_sea(Terms(*(term.sea for term in terms)), twin.sea.present)  # type: ignore[arg-type]
    fields = terms.total(harmonics_and_pole)
    return CorrectedResult(twin.times, *fields, sea, twin._figure, runs, waves, layout)  # type: ignore[call-arg]


def _corrected_sea(seas: Terms[SeaLevel, SeaLevel], twin_present: Array) -> CorrectedSea:
    """The sum of three seas. Its topography at the start is the one that arrives at the twin's present."""
    summed = "change", "present", "ocean_fraction", "shift", "shift_rate", "unbalanced_mass", "lake_depth"
    fields = vars(seas.twin) | seas.total(lambda sea: {name: getattr(sea, name) for name in summed})
    fields["ocean_fraction"] = jnp.clip(fields["ocean_fraction"], 0, 1)
    if fields["lake_depth"] is not None:
        fields["lake_depth"] = jnp.maximum(fields["lake_depth"], 0)
    if fields["initial_topography"] is not None and seas.twin.topography_misfit is not None:
        fields["initial_topography"] += fields["present"] - twin_present
    return CorrectedSea(**fields, _terms=seas)
