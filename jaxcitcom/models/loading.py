"""The model of viscoelastic loading."""

import math
import warnings
from typing import Any, ClassVar, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, is_traced, replaced
from jaxcitcom.core.model import Model
from jaxcitcom.core.stepper import Clock
from jaxcitcom.coupling.deforming import Deforming
from jaxcitcom.coupling.protocol import Participant, Units
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.flow import fields
from jaxcitcom.inverse.forward import ForwardModel
from jaxcitcom.io.writers.loading import describe_mesh_results, describe_response
from jaxcitcom.io.writers.variables import Variables
from jaxcitcom.loading import Forcing
from jaxcitcom.loading.response import LoadingResponse
from jaxcitcom.loading.result import LoadingResult
from jaxcitcom.loading.run import LoadingStepper
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.materials import YEAR, RadialProfile, ViscoelasticPlanet
from jaxcitcom.mesh import Mesh, SphericalShell, radial_grid
from jaxcitcom.parallel import Local
from jaxcitcom.radial.flow_model import radial_only
from jaxcitcom.radial.loading import default_degree
from jaxcitcom.radial.loading_model import (
    solve_loading_radially,
    with_first_topography,
    with_fluid_love_number,
)
from jaxcitcom.radial.stepping import TwinStepper

TWIN_LAYERS = 24
"""The radial elements of the twin's default mesh."""
_EXTRA_NUMBERS = 50
"""About how many numbers a step holds for each Gauss point if the mantle is compressible, and again if it has
a lithosphere, as XLA reports its buffers."""


class LoadingModel(LoadingSetup, ForwardModel[LoadingResult]):
    """Small, slow deformation of a pre-stressed viscoelastic planet under loads and tides, in SI units.

    A whole shell is self-gravitating and floats on the planet's core. A sector or a box has buoyancy but
    no self-gravitation. The top of a box is the planet's surface, whatever its z.

    Args:
        planet: the radial model, which gives density, gravity and the type of rheology.
        times: the times of the results, in seconds. The run starts at the forcing's first time.
        max_step: the longest time step. The default is a fiftieth of the run. Steps also land on `times`
            and on the knots of the forcing.
        step_times: further times on which steps land.
        first_step: after the start and each jump, steps grow from this length to `max_step`.
        viscosity, shear_modulus, bulk_modulus: fields, as in `FlowModel`, that replace the planet's.
            Infinite viscosity is elastic.
        lithosphere: the thickness in metres of an elastic lid, which replaces any lid of a radial viscosity.
            It is a number, a function of `Points`, an array `[surface element]` or `[surface element,
            lateral point]`, or a map. The base may lie inside an element, and is differentiable.
        laws: applied in turn to the viscosity, except of elastic rock. Strain rate can only lower it.
        temperature: a field, for the laws that read it.
        creep: makes the viscosity depend on stress. It is quicker here than among the `laws`.
        rotation: turns on polar wander.
        bottom, sides: the boundary conditions of a sector or box, `FreeSlip()` by default or `NoSlip()`.
            A bottom at the core's radius floats on the core if it is `Traction()`.
        max_degree: the highest degree of self-gravitation and of the harmonic results. The default is the
            forcing's, but at least 16, or 32 for ice on a mesh that resolves it. Load and displacement are
            not truncated.
        field_times: those of `times` at which the result also holds 3-D fields.
        solver: the tolerance is relative to the change in force during each step.
        steps_per_checkpoint: how many steps a gradient recomputes at a time. The default, the root of
            their number, takes the least memory. It does not change any value.
    """

    __init__ = LoadingSetup.__init__
    working_bytes: ClassVar[int] = 630
    is_layered: ClassVar[bool] = False
    role: ClassVar[str] = "loading"

    @staticmethod
    def twin(
        planet: ViscoelasticPlanet,
        forcing: Forcing,
        times: ArrayLike,
        *,
        mesh: Mesh | None = None,
        max_degree: int | None = None,
        **options: Any,
    ) -> "TwinModel":
        """A model that `solve`, `start`, `advance` and `observe` run on the radial twin.

        `max_degree` is by default the forcing's, and 128 for ice. Nothing is solved on the `mesh`, which only
        gives radial elements to `scale_viscosity` and to kernels. The `options` are those of `LoadingModel`.
        """
        if not isinstance(planet, ViscoelasticPlanet) or not isinstance(forcing, Forcing):
            raise InputError("the twin takes a ViscoelasticPlanet, a Forcing and the times of the results")
        if mesh is None:
            mesh = SphericalShell(
                1, radial_grid(planet.core_radius, planet.radius, TWIN_LAYERS, planet.jumps)
            )
        if forcing.ice is not None and max_degree is None:
            max_degree = default_degree(forcing)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "max_degree is .* mostly noise")
            return TwinModel(mesh, planet, forcing, times, max_degree=max_degree, **options)

    def memory_bytes(self) -> float:
        extras = self.is_compressible + (self.lithosphere is not None)
        numbers = extras * _EXTRA_NUMBERS * math.prod(self.mesh.quadrature_shape)
        return super().memory_bytes() + numbers * self.mesh.dtype.itemsize

    def initialised(self) -> Self:
        return with_first_topography(self)

    def with_settings_as_numbers(self) -> Self:
        return super().with_settings_as_numbers().with_times_as_numbers()

    def stepper(self) -> LoadingStepper:
        if self.forcing.ice and self.forcing.ice.regions and getattr(self.forcing.ocean, "lakes", False):
            raise InputError(
                "in 3-D, lakes need all the ice on one global grid: leave the regions out, or use the twin"
            )
        return LoadingStepper(with_fluid_love_number(self))

    def as_participant(self, units: Units | None) -> Participant:
        return Deforming(with_fluid_love_number(self), units=units or Units())

    def solved_radially(self) -> LoadingResponse:
        return solve_loading_radially(self)

    def require_success(self, result: LoadingResult, clock: Clock | None = None) -> None:
        if not is_traced(result.status) and not np.all(result.status.converged):
            step = int(np.argmin(result.status.converged))
            cause = self.explain(jax.tree.map(lambda x: np.asarray(x)[step], result.status))
            years = self.steps.times[step % len(self.steps)] / YEAR
            raise ConvergenceError(f"Step {step} failed, at {years:.6g} years. {cause}")

    def stored_variables(self, result: LoadingResponse) -> Variables:
        return describe_mesh_results(self, result) | describe_response(self, result)

    @property
    def kernel_properties(self) -> tuple[str, ...]:
        return ("viscosity", "density", "shear_modulus") + ("ice",) * bool(self.forcing.ice)

    def no_change(self, name: str, radial: bool) -> NumPyOrJax:
        if name == "ice" and self.forcing.ice:
            return np.zeros(np.shape(self.forcing.ice.thickness), self.mesh.dtype)
        return super().no_change(name, radial or name == "density")

    def perturbed(self, name: str, change: Array) -> Self:
        mesh, planet, modulus = self.mesh, self.planet, self.shear_modulus
        if name == "ice" and (ice := self.forcing.ice):
            ice = replaced(ice, thickness=ice.thickness + change)
            return replaced(self, forcing=replaced(self.forcing, ice=ice))
        if name == "viscosity":
            return self.scale_viscosity(jnp.exp(change))
        if change.ndim == 1:
            factor = RadialProfile.layers(mesh.radii[:-1] + self.radius_offset, jnp.exp(change))
            if name == "density" or modulus is None:
                return replaced(self, planet=replaced(planet, **{name: getattr(planet, name) * factor}))
            return replaced(self, shear_modulus=radial_only(mesh, modulus) * factor)
        if modulus is None:
            modulus = planet.shear_modulus.at(mesh.quadrature_radii + self.radius_offset)[None, None]
        transform, factors = self.input_transform or self.transform, (modulus, Local(jnp.exp(change)))
        return replaced(self, shear_modulus=Local(fields.product_everywhere(mesh, transform, factors)))

    def elastic_layers(self) -> RadialProfile | None:
        viscosity, offset = (
            (self.viscosity, 0) if self.viscosity is not None else (self.planet.viscosity, self.radius_offset)
        )
        if not isinstance(viscosity, RadialProfile):
            return None
        low, high = self.mesh.radii[[0, -1]]
        edges = np.union1d([low, high], np.clip(viscosity.jumps - offset, low, high))
        elastic = np.isinf(viscosity.at((edges[1:] + edges[:-1]) / 2 + offset))
        changes = np.r_[True, elastic[1:] != elastic[:-1]]
        return RadialProfile.layers(edges[:-1][changes], np.where(elastic, np.inf, 1.0)[changes])


class TwinModel(LoadingModel):
    """A loading model that runs on the radial twin, from `LoadingModel.twin` or a case's `twin = true`."""

    __init__ = LoadingSetup.__init__
    uses_twin: ClassVar[bool] = True
    memory_bytes = Model.memory_bytes

    def solved(self) -> LoadingResponse:  # type: ignore[override]
        return self.solved_radially()

    @property
    def passes(self) -> int:
        """1, since the twin's `start` runs the passes that seek the topography by itself."""
        return 1

    def initialised(self) -> Self:
        return self

    def stepper(self) -> TwinStepper:  # type: ignore[override]
        return TwinStepper(self)

    def as_participant(self, units: Units | None) -> NoReturn:
        raise InputError("the radial twin has no state to couple: leave twin out of the case")

    def require_success(self, result: LoadingResponse, clock: Clock | None = None) -> None:
        if clock is not None and not is_traced(clock) and clock.failed:
            raise ConvergenceError(
                "The twin's load is not finite. Either the ocean has run dry, or the state was started on "
                "another planet: call start again after any change to the planet or its viscosity."
            )

    def stored_variables(self, result: LoadingResponse) -> Variables:
        return describe_response(self, result)
