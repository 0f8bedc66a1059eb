"""What a flow solve returns."""

import equinox as eqx
from jax import Array

from jaxcitcom.errors import InputError
from jaxcitcom.flow.gravity import GravityResponse, Parts
from jaxcitcom.harmonics import HarmonicField, VectorHarmonics
from jaxcitcom.parallel import local_field
from jaxcitcom.solvers import SolveStatus


class FlowResponse(eqx.Module):
    """The harmonic results of a whole shell, from the 3-D solver or the radial twin.

    The properties are those of `GravityResponse`. `surface_flow` and `cmb_flow` are the horizontal
    velocities, in their poloidal and toroidal parts.
    """

    response: GravityResponse
    surface_flow: VectorHarmonics
    cmb_flow: VectorHarmonics

    def _global(self) -> GravityResponse:
        """The gravity response. Raises `InputError` if the mesh is not a whole shell, and so has none."""
        if self.response is None:
            raise InputError(
                "only a whole shell has harmonics and a geoid: use top_deflection for topography"
            )
        return self.response

    @property
    def geoid(self) -> HarmonicField:
        """The outward deflection of the equipotential at the surface, a length. Degrees 0 and 1 are zero."""
        return self._global().geoid

    @property
    def topography(self) -> HarmonicField:
        """The dynamic topography: the outward deflection of the surface, in the unit of the mesh's radii."""
        return self._global().topography

    @property
    def uplift(self) -> HarmonicField:
        """The dynamic topography, under the name that loading results give their surface's height."""
        return self.topography

    @property
    def cmb_topography(self) -> HarmonicField:
        """The outward deflection of the core-mantle boundary, a length."""
        return self._global().cmb_topography

    @property
    def cmb_geoid(self) -> HarmonicField:
        """The outward deflection of the equipotential at the core-mantle boundary, a length."""
        return self._global().cmb_geoid

    @property
    def gravity_anomaly(self) -> HarmonicField:
        """The free-air gravity anomaly at the surface, (l - 1) g geoid / R, an acceleration."""
        return self._global().gravity_anomaly

    @property
    def geoid_parts(self) -> Parts:
        """The geoid split into the parts from the density anomalies and from each deflected boundary."""
        return self._global().geoid_parts

    @property
    def gravity_parts(self) -> Parts:
        """The gravity anomaly split into the parts from the density anomalies and from each boundary."""
        return self._global().gravity_parts


class FlowResult(FlowResponse):
    """A solved `FlowModel`, in its units. `Mesh.evaluate` gives any of the arrays at any point.

    Attributes:
        velocity: `[column, component, radial node]`, with components (south, east, up) or (x, y, z).
        pressure: `[surface element, function, radial element]`. Function 0 is the value at the centre.
        top_stress, bottom_stress: the normal stress `[column]` by consistent boundary flux, tension positive.
        top_deflection, bottom_deflection: the topography `[column]` that balances that stress, with zero
            mean and no self-gravitation.
        status: `iterations`, `residual` and `converged`.
        flux_imbalance: the net over the gross flux of the imposed velocities, before it was cancelled.
    """

    status: SolveStatus
    flux_imbalance: Array
    velocity: Array = local_field()
    pressure: Array = local_field()
    top_stress: Array = local_field()
    bottom_stress: Array = local_field()
    top_deflection: Array = local_field()
    bottom_deflection: Array = local_field()
