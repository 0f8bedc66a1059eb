"""The sum that corrects a coarse mesh: the twin's result, plus what lateral variations change on the mesh."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, Tree
from jaxcitcom.loading.response import LoadingResponse, Stations
from jaxcitcom.loading.result import LoadingResult, motion_on
from jaxcitcom.loading.sea import SeaLevel
from jaxcitcom.mesh.tables import Layout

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


class CorrectedSea(SeaLevel):
    """The sea level of a twin-corrected mesh. At a site, each of the three runs is read at its own detail."""

    _terms: Terms[SeaLevel, SeaLevel] = eqx.field(kw_only=True, repr=False)

    def at(self, longitude: ArrayLike, latitude: ArrayLike, times: ArrayLike | None = None) -> NumPyOrJax:
        return self._terms.total(lambda sea: sea.at(longitude, latitude, times))


class CorrectedResult(LoadingResponse):
    """The result of a `TwinCorrected` model, with harmonics to the twin's degree.

    Attributes:
        terms: the results of the three runs, as `twin`, `lateral` and `radial`.
    """

    terms: Terms[LoadingResponse, LoadingResult] = eqx.field(repr=False)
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

        return self.terms.total(stations)


def corrected_result(terms: Terms[LoadingResponse, LoadingResult], layout: Layout) -> CorrectedResult:
    """The sum of the three runs, of which the two on the mesh have this `layout`."""
    twin = terms.twin

    def harmonics_and_pole(result: LoadingResponse) -> list:
        degree, fields = twin.uplift.max_degree, []
        for suffix in ("", "_rate"):
            fields += [
                getattr(result, x + suffix).truncate(degree) for x in ("uplift", "geoid", "horizontal")
            ]
            fields.append(getattr(result, f"polar_motion{suffix}"))
        return fields

    sea = twin.sea and _corrected_sea(Terms(*(term.sea for term in terms)))  # type: ignore[arg-type]
    return CorrectedResult(twin.times, *terms.total(harmonics_and_pole), sea, twin._figure, terms, layout)  # type: ignore[call-arg]


def _corrected_sea(seas: Terms[SeaLevel, SeaLevel]) -> CorrectedSea:
    """The sum of three seas. Its topography at the start is the one that arrives at the twin's present."""
    summed = "change", "present", "ocean_fraction", "shift", "shift_rate", "unbalanced_mass", "lake_depth"
    fields = vars(seas.twin) | seas.total(lambda sea: {name: getattr(sea, name) for name in summed})
    fields["ocean_fraction"] = jnp.clip(fields["ocean_fraction"], 0, 1)
    if fields["lake_depth"] is not None:
        fields["lake_depth"] = jnp.maximum(fields["lake_depth"], 0)
    if fields["initial_topography"] is not None and seas.twin.topography_misfit is not None:
        fields["initial_topography"] += fields["present"] - seas.twin.present
    return CorrectedSea(**fields, _terms=seas)
