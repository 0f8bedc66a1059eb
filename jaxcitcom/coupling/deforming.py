"""A viscoelastic model as a participant. It passes on displacement, and the potential that a region lacks."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.coupling.interface import Interface
from jaxcitcom.coupling.meshed import Located, Meshed
from jaxcitcom.coupling.protocol import Clock, Participant, Sample, Span, Units
from jaxcitcom.elements.stokes import deviator
from jaxcitcom.errors import InputError
from jaxcitcom.flow.boundaries import FreeSlip
from jaxcitcom.loading import records, run
from jaxcitcom.loading.buoyancy import Buoyancy
from jaxcitcom.loading.medium import STRESS
from jaxcitcom.loading.result import LoadingResult
from jaxcitcom.loading.run import Progress
from jaxcitcom.loading.schedule import Step, schedule
from jaxcitcom.loading.step import Problem
from jaxcitcom.mesh.evaluation import read_smooth
from jaxcitcom.mesh.integrals import at_points


class Deforming(Meshed):
    needs: ClassVar = frozenset({"displacement", "stress"})
    takes: ClassVar = frozenset({"potential"})

    def __check_init__(self) -> None:
        if self.units != Units():
            raise InputError("a loading model is in SI units: give it no others")
        if self.model.forcing.ice is not None:
            raise InputError("a region has no ice history and no ocean: give both models their ice as a load")

    @property
    def gives(self) -> frozenset[str]:
        return self.needs | self.takes if self.mesh.is_global else self.needs

    @property
    def most_steps(self) -> int:
        return self.model.step_count

    def with_model(self, model: Any) -> Self:
        replaced = super().with_model(model)
        if model.steps != self.model.steps:
            raise InputError(
                "the new model must have the old one's steps: derive it from the coupled model's own"
            )
        return replaced

    def embedded_in(self, containing: Participant) -> tuple[Self, np.ndarray]:
        model, levels = self.model, ()
        if self.ends_inside(containing)[1]:
            raise InputError("its top is the planet's surface, and must be that of the containing model")
        if (model.held.bottom, model.held.sides) != (FreeSlip.holds, FreeSlip.holds):
            raise InputError("the containing model moves its bottom and sides: leave those conditions out")
        if isinstance(containing, Deforming):
            own, other = model.steps.times, containing.model.steps.times
            if own[0] != other[0] or own[-1] > other[-1]:
                raise InputError(
                    f"it runs from {own[0]:g} to {own[-1]:g} s, and the containing model from {other[0]:g} "
                    f"to {other[-1]:g} s: start both together, and end the containing one no sooner"
                )
            model = model.meeting(other)
        if "potential" in containing.gives:
            levels = jax.eval_shape(lambda m: Buoyancy(m, all_nodes=bool(m.field_outputs)), model).nodes
        return self.having(model=model).with_interface(Interface(self.mesh, (True, False), levels))

    def prepared(self) -> Self:
        return self.having(problem=Problem(self.model))

    def start(self) -> Progress:
        return run.at_start(self.model, self.problem)

    def cache(self, state: Progress) -> Any:
        """The preconditioner, and whether it is still blank."""
        return run.blank(self.problem), jnp.bool(True)

    def advance(self, state: Progress, cache: Any, span: Span | None) -> tuple[Progress, Any]:
        step, mesh, outside = self._step(state.done), self.mesh, {}
        if span is not None and self.interface is not None:
            sample = span.at(self._time(state.done))
            stress = sample.stress * (mesh.layout.length / STRESS)
            outside["around"] = self.interface.surroundings(mesh, sample.displacement, stress)
            if sample.potential is not None:
                height = sample.potential / self.problem.buoyancy.surface_gravity
                outside["height"] = at_points(mesh.fine, self.interface.on_nodes(mesh, height))  # type: ignore[assignment]
        step = step._replace(renews=step.renews | cache[1])
        state, preconditioner = run.advance(self.model, self.problem, (state, cache[0]), step, **outside)
        return state, (preconditioner, jnp.bool(False))

    def clock(self, state: Progress) -> Clock:
        done, failed = state.done, ~state.status.converged.all()
        return Clock(self._time(done - 1), done, failed | (done >= self.model.step_count), failed)

    def is_behind(self, state: Progress, span: Span) -> Array:
        """A jump at the end of a span waits for that of the containing model, which comes next."""
        time, is_jump = self._time(state.done), self._step(state.done).length == 0
        waits = is_jump & (span.end > span.start) & ~span.is_last
        return (state.done < self.model.step_count) & (
            time <= span.end + jnp.where(waits, -1, 1) * span.slack
        )

    def sample(self, state: Progress, places: Located, names: frozenset[str]) -> Sample:
        mesh, now, problem, found = self.mesh, state.deformation, self.problem, {}
        if "displacement" in names:
            found["displacement"] = self.vectors(places, records.displacement(problem, now))
        if "stress" in names:
            stress = deviator(now.stress.sum(axis=1)) * (STRESS / mesh.layout.length)
            found["stress"] = read_smooth(mesh, places.probe, stress)
        if "potential" in names:
            buoyancy, sources = (
                Buoyancy(self.model, all_nodes=True),
                problem.sources(self._step(state.done - 1)),
            )
            potential = buoyancy.potential(
                now.total.velocity, problem.compression(now.total.pressure), sources
            )
            height = read_smooth(mesh, places.probe, buoyancy.height_at_points(potential))
            found["potential"] = height * buoyancy.surface_gravity
        return Sample(**found)

    def result(self, state: Progress, records: None) -> LoadingResult:
        return run.result_of(self.model, state)

    def _step(self, number: Array) -> Step:
        return jax.tree.map(lambda table: jnp.take(table, number, mode="clip"), schedule(self.model))

    def _time(self, number: Array) -> Array:
        return jnp.take(self.model.steps.times.astype(self.mesh.dtype), jnp.maximum(number, 0), mode="clip")
