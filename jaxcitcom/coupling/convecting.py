"""A convection model as a participant."""

import warnings
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import NumPyOrJax, replaced
from jaxcitcom.convection import step
from jaxcitcom.convection.conditions import FixedTemperature
from jaxcitcom.convection.momentum import Cached
from jaxcitcom.convection.problem import ConvectionProblem, Outside
from jaxcitcom.convection.result import ConvectionResult
from jaxcitcom.convection.run import ConvectionStepper, StepRecords
from jaxcitcom.convection.step import ConvectionState
from jaxcitcom.convection.stepping import MAX_STEPS
from jaxcitcom.coupling.interface import Interface, cartesian
from jaxcitcom.coupling.meshed import Located, Meshed
from jaxcitcom.coupling.protocol import Participant, Sample, Span
from jaxcitcom.elements.stokes import deviator
from jaxcitcom.errors import InputError
from jaxcitcom.flow.boundaries import FreeSlip
from jaxcitcom.mesh.evaluation import read, read_smooth

_FIELDS = frozenset({"velocity", "stress", "temperature"})


class Fed(NamedTuple):
    """What the other models of a coupled run have given to a convection model: the `fed` of its state.

    Attributes:
        bounds: minus the least, and the greatest, of all temperatures that other models have given, in this
            model's units, as in `Outside.bounds`.
        sample: the containing model's last fields on the boundary, or None if this model is not embedded.
        spans: the number of the containing model's steps that this model has completed, -1 before the start.
    """

    bounds: Array
    sample: Sample | None
    spans: Array


class Convecting(ConvectionStepper, Meshed):
    """A `ConvectionModel` as a `Participant`, which passes on velocity, stress and temperature."""

    needs: ClassVar = _FIELDS
    gives: ClassVar = _FIELDS

    def __check_init__(self) -> None:
        if self.model.tracers is not None:
            raise InputError("tracers cannot pass between models: leave them out")
        if self.model.remove_rotation:
            raise InputError(
                "remove_rotation would part the containing flow from the embedded one: leave it off"
            )

    def embedded_in(self, containing: Participant) -> tuple[Self, np.ndarray]:
        ends, model = self.ends_inside(containing), self.model
        for side, fed in zip(("bottom", "top", "sides"), (*ends, True), strict=True):
            condition = getattr(model.flow.boundaries, side)
            if fed and not isinstance(condition, FreeSlip):
                raise InputError(
                    f"the containing model gives the flow at its {side}: leave that condition out"
                )
            if not fed and isinstance(containing, Convecting):
                other = getattr(containing.model.flow.boundaries, side)
                if type(condition) is not type(other):
                    warnings.warn(f"the models share their {side}, but differ in its condition", stacklevel=3)
        for side, fed, heat in zip(("bottom", "top"), ends, model.heat, strict=True):
            if fed and (not isinstance(heat, FixedTemperature) or (side == "top" and model.lithosphere)):
                raise InputError(f"the containing model gives the temperature at its {side}: give no other")
        if model.wall_temperature is not None:
            raise InputError("the containing model gives the temperature at its sides: leave sides_heat out")
        return self.with_interface(Interface(self.mesh, ends))

    def overlap(self, embedded: Participant) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """The global columns and radial indices of this mesh's nodes inside `embedded`, and their points."""
        if "temperature" in self.model.frozen:
            raise InputError("a frozen temperature takes no feedback: couple one way")
        layout, found = self.mesh.layout, []
        for node, level in enumerate(layout.nodes):
            points = cartesian(layout, slice(None), level) * self.units.length
            columns = np.flatnonzero(embedded.contains(points)).astype(np.int32)
            found.append((columns, np.full_like(columns, node), points[columns]))
        columns, nodes, points = map(np.concatenate, zip(*found, strict=True))
        return (columns, nodes), points

    def prepared(self) -> Self:
        model = self.model
        if self.interface is not None:
            # The containing model says when the run ends.
            endless = replaced(model.stepping, steps=MAX_STEPS, end_time=None, steady=None)
            model = replaced(model, stepping=endless)
        return replaced(self, problem=ConvectionProblem(model))

    def start(self) -> ConvectionState:
        interface = self.interface
        sample = None if interface is None else Sample.zeros(interface.count(self.mesh.layout), _FIELDS)
        state = super().start()
        return replaced(state, fed=Fed(jnp.full(2, -np.inf, self.mesh.dtype), sample, jnp.int32(-1)))

    def advance(
        self, state: ConvectionState, cache: Cached | None, span: Span | None
    ) -> tuple[ConvectionState, Cached | None]:
        fed, unit = state.fed._replace(spans=state.fed.spans + 1), self.units.time
        if span is None:
            return super().advance(replaced(state, fed=fed), cache, None)
        length = span.clip(state.time * unit, state.lengths[1] * unit) / unit
        end = (state.time + length) * unit
        fed = fed._replace(sample=span.at(end), spans=fed.spans - (end < span.end - span.slack))
        fed = self._knowing(fed, fed.sample.temperature)
        state = replaced(state, lengths=state.lengths.at[1].set(length), fed=fed)
        problem = self.problem_at(state)
        first = problem.impose(state.temperature, state.time)[:, None]
        temperatures = jnp.where(state.step < 0, first, state.carried.temperatures)
        return step.advance(problem, _with_temperatures(state, temperatures), cache)

    def sample(self, state: ConvectionState, places: Located, names: frozenset[str]) -> Sample:
        mesh, units, found = self.mesh, self.units, {}
        if "velocity" in names:
            found["velocity"] = self.vectors(places, state.velocity) * (units.length / units.time)
        if "stress" in names:
            rheology = step.momentum_of(self.problem, state).rheology
            strain = self.problem.operator.strain(state.velocity * rheology.to_stress)
            stress = deviator(2 * rheology.of_flow(state.velocity)[:, None] * strain)
            found["stress"] = read_smooth(mesh, places.probe, stress) * units.stress
        if "temperature" in names:
            temperature = read(mesh, places.probe, state.temperature)
            found["temperature"] = temperature * units.temperature + units.temperature_offset
        return Sample(**found)

    def absorb(
        self, state: ConvectionState, places: tuple[NumPyOrJax, NumPyOrJax], temperature: Array
    ) -> ConvectionState:
        """The state with `temperature`, in kelvin, at the nodes from `overlap`, except on held levels."""
        (columns, nodes), ids, old = places, self.mesh.fine.column_ids, state.carried.temperatures
        rows = jnp.searchsorted(ids, columns)
        mine = ids[jnp.minimum(rows, len(ids) - 1)] == columns
        rows = jnp.where(mine & ~jnp.asarray(self.problem.held_levels)[nodes], rows, len(ids))
        new = old.at[rows, 0, nodes].set(self._from_kelvin(temperature), mode="drop")
        return replaced(_with_temperatures(state, new), fed=self._knowing(state.fed, temperature))

    def result(self, state: ConvectionState, records: StepRecords) -> ConvectionResult:
        """The model's `ConvectionResult`, whose series and `steps` count the containing model's steps."""
        return replaced(super().result(state, records), steps=state.fed.spans)

    def _from_kelvin(self, kelvin: Array) -> Array:
        """Converts a temperature from kelvin to the model's units."""
        return (kelvin - self.units.temperature_offset) / self.units.temperature

    def _knowing(self, fed: Fed, kelvin: Array) -> Fed:
        """`fed` with its `bounds` widened to include these temperatures, which another model gave."""
        given = jax.lax.stop_gradient(self._from_kelvin(kelvin))
        return fed._replace(bounds=jnp.maximum(fed.bounds, jnp.stack([-given.min(), given.max()])))

    def problem_at(self, state: ConvectionState) -> ConvectionProblem:
        """The convection problem with the temperature bounds and the boundary values that `state` holds."""
        mesh, units, interface, sample = self.mesh, self.units, self.interface, state.fed.sample
        outside = Outside(state.fed.bounds)
        if interface is not None and sample is not None:
            velocity, stress = sample.velocity * (units.time / units.length), sample.stress / units.stress
            flow = interface.surroundings(mesh, velocity, stress)
            if (density := self.problem.operator.density) is not None:
                flow = flow._replace(outward=flow.outward * density)
            temperature = interface.on_nodes(mesh, self._from_kelvin(sample.temperature))
            held = interface.fed(mesh, self.problem.held_levels)
            outside = Outside(state.fed.bounds, flow, held, temperature)
        return replaced(self.problem, outside=outside)


def _with_temperatures(state: ConvectionState, temperatures: Array) -> ConvectionState:
    """The state with these as its last two temperatures, `[column, 2, radial node]`."""
    return replaced(state, carried=state.carried._replace(temperatures=temperatures))
