"""The model of instantaneous flow."""

import warnings
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import NumPyOrJax, is_traced, replaced
from jaxcitcom.core.stepper import Clock
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.flow import fields
from jaxcitcom.flow.result import FlowResponse, FlowResult
from jaxcitcom.flow.setup import FlowSetup
from jaxcitcom.flow.stokes import flow_viscosity, solve_flow, survey_viscosity
from jaxcitcom.inverse.forward import ForwardModel
from jaxcitcom.io.writers.flow import describe_flow
from jaxcitcom.io.writers.variables import Variables
from jaxcitcom.parallel import Local, memory
from jaxcitcom.radial.flow_model import solve_flow_radially


class FlowModel(FlowSetup, ForwardModel[FlowResult]):
    """Incompressible Stokes flow: div(2 eta eps(u)) - grad p - density g up + force = 0, and div u = 0.

    Units are SI or any consistent set. A field is a number; an array that broadcasts to the mesh's
    `element_shape` or `quadrature_shape`; a `RadialProfile`, `LayeredHarmonics` or `LonLatDepthGrid`; or a
    function of `Points`.

    Args:
        viscosity: a field, to which the `laws` are applied in turn.
        temperature: a field, for the laws that read it. It gives no buoyancy.
        density: the field of density anomalies. If no boundary is open, its lateral mean only adds a
            hydrostatic pressure and is left out.
        sheets: pairs of a radius and the excess mass per area there, a `HarmonicField`.
        force: any other force per volume, a function of `Points` with three components.
        top, bottom, sides: boundary conditions, free slip by default. A shell has no sides.
        planet: gravity and the density jumps at the boundaries. The default is the Earth in SI units.
        max_degree: the highest degree of the harmonic results.
        self_gravitation: whether the boundaries feel the geoid.
        composition: the fields of the shares of flavours 1, 2 and so on, for the laws that read them.
        plate_depths: two depths, between which the nodes have the top's imposed horizontal velocity too.
        kinematic: a list of `KinematicRegion`s, in which the velocity is given. The last one wins an overlap.
        solver: `Krylov()` or `PressureCG()`.
    """

    __init__ = FlowSetup.__init__
    working_bytes: ClassVar[int] = 250
    role: ClassVar[str] = "flow"
    linear_properties: ClassVar[tuple[str, ...]] = ("density",)

    def solved(self) -> FlowResult:
        model = self.tuned()
        model.require_success(result := solve_flow(model))
        return result

    def tuned(self) -> Self:
        """The model with its solver's settings chosen from the values of its viscosity, once and for all.

        `solve`, `kernels` and the commands do this themselves. Under `jit` or `grad` the values are not
        known: tune the model first, and pass that in. Settings that would not fit in memory are not chosen.
        """
        if self.is_layered or not self.solver.can_be_tuned or is_traced(self):
            return self
        surveyed = survey_viscosity(self, memory.available() - memory.PROGRAM)
        if is_traced(surveyed):
            return self
        contrasts, room = jax.device_get(surveyed)
        tuned = replaced(self, solver=self.solver.tuned(contrasts))
        # Under MPI the ranks' models differ in size, and all ranks must make the same choice.
        each = self.working_bytes + tuned.solver.stored_bytes(False)
        fits = each * self.mesh.unknowns / self.communicator.process[1] < room
        return tuned if fits else self

    def solved_radially(self) -> FlowResponse:
        return solve_flow_radially(self)

    def require_success(self, result: FlowResult, clock: Clock | None = None) -> None:
        """It also warns if the imposed velocities had a net flux of over 1 % of the gross one."""
        if not is_traced(result.status) and not np.all(result.status.converged):
            raise ConvergenceError(self.explain(result.status))
        warn_of_net_flux(result)

    def viscosity_values(self) -> Array:
        """The viscosity at the Gauss points, laws and factors included, before any effect of stress."""
        return self._viscosity_of(None)

    def _viscosity_of(self, velocity: Array | None) -> Array:
        """The viscosity at the Gauss points of a flow with this nodal velocity, or None for rock at rest."""
        if self.laws:
            return flow_viscosity(self, Local(velocity)).value
        return fields.product_everywhere(self.mesh, self.transform, (self.viscosity, *self.viscosity_factors))

    def stored_variables(self, result: FlowResult) -> Variables:
        def materials() -> tuple[Array, Array]:
            return self._viscosity_of(result.velocity), self.density_values()

        return describe_flow(self.mesh, result, FlowResult, materials)

    @property
    def kernel_properties(self) -> tuple[str, ...]:
        return "viscosity", "density"

    def no_change(self, name: str, radial: bool) -> NumPyOrJax:
        if radial and name == "density":
            raise InputError(
                "a uniform layer of density drives no flow: see jaxcitcom.radial.response_kernels"
            )
        return super().no_change(name, radial)

    def perturbed(self, name: str, change: Array) -> Self:
        if name == "density":
            return replaced(self, density=Local(self.density_values() + change))
        return self.scale_viscosity(jnp.exp(change))


def warn_of_net_flux(result: FlowResult) -> None:
    """Warns if the imposed velocities had a net flux of over 1 % of the gross one."""
    if not is_traced(result.flux_imbalance) and np.any(result.flux_imbalance > 0.01):
        warnings.warn(
            f"the imposed velocities had a net flux of {100 * np.max(result.flux_imbalance):.0f} % of the "
            "gross one, which was cancelled: balance them, or open a boundary with Traction()",
            stacklevel=5,
        )
