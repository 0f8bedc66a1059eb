"""A convection model as a participant."""

import dataclasses
import warnings
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.convection import step
from jaxcitcom.convection.conditions import FixedTemperature
from jaxcitcom.convection.problem import Outside, Problem
from jaxcitcom.convection.result import ConvectionResult, build_result
from jaxcitcom.convection.run import entries
from jaxcitcom.convection.step import Ending, State
from jaxcitcom.convection.stepping import MAX_STEPS, Stepping
from jaxcitcom.coupling.interface import Interface, cartesian
from jaxcitcom.coupling.meshed import Located, Meshed
from jaxcitcom.coupling.protocol import Clock, Participant, Sample, Span
from jaxcitcom.elements.stokes import deviator
from jaxcitcom.errors import InputError
from jaxcitcom.flow.boundaries import FreeSlip
from jaxcitcom.mesh.evaluation import read, read_smooth

_FIELDS = frozenset({"velocity", "stress", "temperature"})


class Fed(NamedTuple):
    """A run's state, with `Outside.bounds`, the last `Sample` on its boundary, and the spans met so far."""

    own: State
    bounds: Array
    sample: Sample | None
    spans: Array


class Convecting(Meshed):
    needs: ClassVar = _FIELDS

    def __check_init__(self) -> None:
        if self.model.tracers is not None:
            raise InputError("tracers cannot pass between models: leave them out")
        if self.model.remove_rotation:
            raise InputError(
                "remove_rotation would part the containing flow from the embedded one: leave it off"
            )

    @property
    def gives(self) -> frozenset[str]:
        return _FIELDS

    @property
    def most_steps(self) -> int:
        return self.model.stepping.steps + 1

    def embedded_in(self, containing: Participant) -> tuple[Self, np.ndarray]:
        ends, model = self.ends_inside(containing), self.model
        for side, fed in zip(("bottom", "top", "sides"), (*ends, True), strict=True):
            own = getattr(model.flow.boundaries, side)
            if fed and not isinstance(own, FreeSlip):
                raise InputError(
                    f"the containing model gives the flow at its {side}: leave that condition out"
                )
            if not fed and isinstance(containing, Convecting):
                other = getattr(containing.model.flow.boundaries, side)
                if type(own) is not type(other):
                    warnings.warn(f"the models share their {side}, but differ in its condition", stacklevel=3)
        for side, fed, heat in zip(("bottom", "top"), ends, model.heat, strict=True):
            if fed and (not isinstance(heat, FixedTemperature) or (side == "top" and model.lithosphere)):
                raise InputError(f"the containing model gives the temperature at its {side}: give no other")
        return self.with_interface(Interface(self.mesh, ends))

    def overlap(self, embedded: Participant) -> tuple[Any, np.ndarray]:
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
            own = {field.name: getattr(model.stepping, field.name) for field in dataclasses.fields(Stepping)}
            own.update(steps=MAX_STEPS, end_time=None, steady=None)
            endless = Stepping(**own)
            model = eqx.tree_at(lambda m: m.stepping, model, endless)
        return self.having(problem=Problem(model))

    def start(self) -> Fed:
        interface = self.interface
        sample = None if interface is None else Sample.zeros(interface.count(self.mesh.layout), _FIELDS)
        return Fed(step.start(self.problem), jnp.full(2, -np.inf, self.mesh.dtype), sample, jnp.int32(-1))

    def cache(self, state: Fed) -> Any:
        return step.blank(self.problem, state.own)

    def advance(self, state: Fed, cache: Any, span: Span | None) -> tuple[Fed, Any]:
        own, spans, unit = state.own, state.spans + 1, self.units.time
        if span is not None:
            length = span.clip(own.time * unit, own.lengths[1] * unit) / unit
            own = eqx.tree_at(lambda s: s.lengths, own, own.lengths.at[1].set(length))
            sample = span.at((own.time + length) * unit)
            state = self._knowing(state, sample.temperature)._replace(sample=sample)
            spans -= (own.time + length) * unit < span.end - span.slack
        problem = self._problem(state)
        if span is not None:
            first = problem.impose(own.temperature, own.time)[:, None]
            own = _with_temperatures(own, jnp.where(own.step < 0, first, own.carried.temperatures))
        own, cache = step.advance(problem, own, cache)
        return state._replace(own=own, spans=spans), cache

    def clock(self, state: Fed) -> Clock:
        own = state.own
        return Clock(
            own.time * self.units.time, own.step + 1, own.ending != Ending.NOT_YET, own.ending >= Ending.HEAT
        )

    def sample(self, state: Fed, places: Located, names: frozenset[str]) -> Sample:
        own, mesh, units, found = state.own, self.mesh, self.units, {}
        if "velocity" in names:
            found["velocity"] = self.vectors(places, own.velocity) * (units.length / units.time)
        if "stress" in names:
            rheology = step.rheology_of(self.problem, own.unit, own.time, own.carried)
            strain = self.problem.operator.strain(own.velocity * rheology.to_stress)
            stress = deviator(2 * rheology.of_flow(own.velocity)[:, None] * strain)
            found["stress"] = read_smooth(mesh, places.probe, stress) * units.stress
        if "temperature" in names:
            found["temperature"] = (
                read(mesh, places.probe, own.temperature) * units.temperature + units.temperature_offset
            )
        return Sample(**found)

    def absorb(self, state: Fed, places: Any, temperature: Array) -> Fed:
        (columns, nodes), ids, old = places, self.mesh.fine.column_ids, state.own.carried.temperatures
        rows = jnp.searchsorted(ids, columns)
        mine = (ids[jnp.minimum(rows, len(ids) - 1)] == columns) & ~jnp.asarray(self.problem.held_levels)[
            nodes
        ]
        new = old.at[jnp.where(mine, rows, len(ids)), 0, nodes].set(self._own(temperature), mode="drop")
        return self._knowing(state, temperature)._replace(own=_with_temperatures(state.own, new))

    def record(self, state: Fed) -> Any:
        return entries(self._problem(state), state.own)

    def result(self, state: Fed, records: Any) -> ConvectionResult:
        """Its series has a row for each span, and so those are the steps that it counts."""
        result = build_result(self._problem(state), state.own, *records)
        return eqx.tree_at(lambda own: own.steps, result, state.spans)

    def _own(self, kelvin: Array) -> Array:
        return (kelvin - self.units.temperature_offset) / self.units.temperature

    def _knowing(self, state: Fed, kelvin: Array) -> Fed:
        given = jax.lax.stop_gradient(self._own(kelvin))
        return state._replace(bounds=jnp.maximum(state.bounds, jnp.stack([-given.min(), given.max()])))

    def _problem(self, state: Fed) -> Problem:
        mesh, units, interface, sample = self.mesh, self.units, self.interface, state.sample
        outside = Outside(state.bounds)
        if interface is not None and sample is not None:
            flow = interface.surroundings(
                mesh, sample.velocity * (units.time / units.length), sample.stress / units.stress
            )
            if (density := self.problem.operator.density) is not None:
                flow = flow._replace(outward=flow.outward * density)
            temperature = interface.on_nodes(mesh, self._own(sample.temperature))
            outside = Outside(state.bounds, flow, interface.fed(mesh, self.problem.held_levels), temperature)
        return eqx.tree_at(lambda problem: problem.outside, self.problem, outside)


def _with_temperatures(state: State, temperatures: Array) -> State:
    return eqx.tree_at(lambda own: own.carried.temperatures, state, temperatures)
