"""The model of thermal and thermochemical convection."""

import typing
import warnings
from typing import ClassVar, Self

import numpy as np

from jaxcitcom.arrays import is_traced, replaced
from jaxcitcom.convection.paths import MAX_SUBSTEPS
from jaxcitcom.convection.result import ConvectionResult
from jaxcitcom.convection.run import ConvectionStepper, first_flow
from jaxcitcom.convection.setup import ConvectionSetup
from jaxcitcom.convection.step import Ending
from jaxcitcom.core.model import MeshModel
from jaxcitcom.core.stepper import Clock
from jaxcitcom.coupling.convecting import Convecting
from jaxcitcom.coupling.protocol import Participant, Units
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.flow.result import FlowResponse
from jaxcitcom.io.writers.convection import describe_convection
from jaxcitcom.io.writers.flow import describe_flow
from jaxcitcom.io.writers.variables import Variables
from jaxcitcom.models.flow import FlowModel, warn_of_net_flux


class ConvectionModel(ConvectionSetup, MeshModel[ConvectionResult]):
    """Stokes flow driven by temperature and composition, which it carries. `Mantle` gives the equations.

    Args:
        viscosity: a field as in `FlowModel`, to which the `laws` are applied in turn.
        temperature: at the start: a field, or an array `[column, radial node]`.
        viscosity_factor: a field or `Stages` of one, which multiplies the viscosity before the laws.
        laws_before_factor: how many of the `laws` act before `viscosity_factor` instead of after it.
        heating: per mass, a field.
        top, bottom, sides: as in `FlowModel`. The velocity on the top or bottom may be `Stages`, and the top
            may be a `FreeSurface`.
        top_heat, bottom_heat: `FixedTemperature` or `HeatFlux`. The default holds the initial temperature.
        sides_heat: a `FixedTemperature` for the side walls, which by default conduct no heat. Where a wall
            meets a top, bottom or lithosphere of given temperature, that one counts.
        lithosphere: a `Lithosphere`, whose temperature follows its age.
        temperature_limits: after each step, clip T to this range and put back the heat that this took.
        frozen: any of "temperature" and "viscosity", which then stay as they start.
        remove_rotation: on a shell whose boundaries hold it, work in the frame where the mantle has no net
            rotation. A free-slip shell is always in that frame.
        record: what `result.history` keeps of every step: any of "geoid", "topography", "cmb_topography",
            "surface_velocity", "top_deflection" and "temperature".
        density, sheets, planet, max_degree, self_gravitation, plate_depths, kinematic: as in `FlowModel`.
            With a nondimensional mantle the planet's constants are 1 by default, and there is no
            self-gravitation.
        solver: for the flow.
        heat_tolerance: to which each step's change of temperature is solved, at most 0.01. The default is ten
            times the solver's tolerance.
    """

    __init__ = ConvectionSetup.__init__
    working_bytes: ClassVar[int] = 550
    flow_kind: ClassVar[type[FlowModel]] = FlowModel

    def with_settings_as_numbers(self) -> Self:
        flow = replaced(self.flow, solver=self.solver.with_limits_as_numbers(self.mesh.dtype))
        return replaced(self, flow=flow, stepping=self.stepping.with_steps_as_a_number())

    def stepper(self) -> ConvectionStepper:
        return ConvectionStepper(self)

    def as_participant(self, units: Units | None) -> Participant:
        return Convecting(self, units=units or Units())

    def as_forward_model(self) -> FlowModel:
        """The flow that the model's present temperature and tracers drive, with its viscosity laws."""
        if self.mantle.is_anelastic or self.free_surface or self.remove_rotation:
            raise InputError("a flow model has no anelastic mantle, no free surface and no remove_rotation")
        flow = replaced(first_flow(self.stepper()), mesh=self.mesh, transform=self.flow.transform)
        return typing.cast(FlowModel, flow)

    def solved_radially(self) -> FlowResponse:
        return self.as_forward_model().solved_radially()

    def stored_variables(self, result: ConvectionResult) -> Variables:
        flow = describe_flow(self.mesh, result, ConvectionResult, lambda: (result.viscosity, result.density))
        return flow | describe_convection(self, result)

    def require_success(self, result: ConvectionResult, clock: Clock | None = None) -> None:
        """It also warns if the run used up its steps short of its end time or steady state."""
        if is_traced(result.status):
            return
        ending, step, status, stepping = int(result.ending), int(result.steps), result.status, self.stepping
        if ending == Ending.STEPS and (stepping.end_time is not None or stepping.steady is not None):
            goal = "a steady state" if stepping.end_time is None else "end_time"
            warnings.warn(f"the run ended after its {step} steps, short of {goal}: raise steps", stacklevel=4)
        if ending < Ending.HEAT:
            if self.flow.boundaries.kinematic is not None:
                warn_of_net_flux(result)
            return
        shorter = "Take shorter steps: lower " + ("courant." if stepping.step is None else "step.")
        causes = {
            Ending.HEAT: f"The energy equation stopped at residual {float(status.residual):.1e}. {shorter}",
            Ending.BLOWN_UP: f"The temperature has blown up, far beyond its range. {shorter} "
            "Or refine the mesh.",
            Ending.FLOW: self.explain(status),
            Ending.OUTRUN: f"Tracers would cross more than {MAX_SUBSTEPS} node spacings in a step. {shorter}",
            Ending.ASTRAY: f"A tracer has skipped an element, and no rank holds it. {shorter}",
            Ending.CROWDED: "A rank has no room for the tracers that reach it. Raise the tracers' room.",
        }
        times = np.ravel(result.series.time)
        since = f", after time {np.nanmax(times):.6g}" if np.isfinite(times).any() else ""
        raise ConvergenceError(f"Step {step} failed{since}. {causes[Ending(ending)]}")
