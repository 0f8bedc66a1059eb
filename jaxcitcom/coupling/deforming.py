"""A viscoelastic model as a participant. It passes on displacement, and the potential that a region lacks."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.arrays import replaced
from jaxcitcom.core.stepper import Clock
from jaxcitcom.coupling.interface import Interface
from jaxcitcom.coupling.meshed import Located, Meshed
from jaxcitcom.coupling.protocol import Participant, Sample, Span, Units
from jaxcitcom.elements.stokes import deviator
from jaxcitcom.errors import InputError
from jaxcitcom.flow.boundaries import FreeSlip
from jaxcitcom.loading import records
from jaxcitcom.loading.buoyancy import Buoyancy
from jaxcitcom.loading.medium import STRESS
from jaxcitcom.loading.run import LoadingCache, LoadingStepper
from jaxcitcom.loading.state import LoadingState
from jaxcitcom.mesh.evaluation import read_smooth
from jaxcitcom.mesh.integrals import at_points


class Deforming(LoadingStepper, Meshed):
    """A `LoadingModel` as a `Participant`, which passes on displacement, stress and a shell's potential."""

    needs: ClassVar = frozenset({"displacement", "stress"})
    takes: ClassVar = frozenset({"potential"})
    uncounted_steps: ClassVar[int] = 1

    def __check_init__(self) -> None:
        if self.units != Units():
            raise InputError("a loading model is in SI units: give it no others")
        if self.model.forcing.ice is not None:
            raise InputError("a region has no ice history and no ocean: give both models their ice as a load")

    @property
    def gives(self) -> frozenset[str]:
        return self.needs | self.takes if self.mesh.is_global else self.needs

    def with_model(self, model: Any) -> Self:
        participant = super().with_model(model)
        if model.steps != self.model.steps:
            raise InputError(
                "the new model must have the old one's steps: derive it from the coupled model's own"
            )
        return participant

    def forward_only(self) -> Self:
        """The participant itself: the coupled loop reads its times, which therefore stay static."""
        return self

    def embedded_in(self, containing: Participant) -> tuple[Self, np.ndarray]:
        model, levels = self.model, ()
        if self.ends_inside(containing)[1]:
            raise InputError("its top is the planet's surface, and must be that of the containing model")
        if (model.held.bottom, model.held.sides) != (FreeSlip.holds, FreeSlip.holds):
            raise InputError("the containing model moves its bottom and sides: leave those conditions out")
        if isinstance(containing, Deforming):
            ends, other = model.steps.times, containing.model.steps.times
            if ends[0] != other[0] or ends[-1] > other[-1]:
                raise InputError(
                    f"it runs from {ends[0]:g} to {ends[-1]:g} s, and the containing model from {other[0]:g} "
                    f"to {other[-1]:g} s: start both together, and end the containing one no sooner"
                )
            model = model.meeting(other)
        if "potential" in containing.gives:
            levels = jax.eval_shape(lambda m: Buoyancy(m, all_nodes=bool(m.field_outputs)), model).nodes
        return replaced(self, model=model).with_interface(Interface(self.mesh, (True, False), levels))

    def advance(  # type: ignore[override]
        self, state: LoadingState, cache: LoadingCache, span: Span | None
    ) -> tuple[LoadingState, LoadingCache]:
        mesh, outside = self.mesh, dict[str, PyTree]()
        if span is not None and self.interface is not None:
            sample = span.at(self.end_of(state.done))
            stress = sample.stress * (mesh.layout.length / STRESS)
            outside["around"] = self.interface.surroundings(mesh, sample.displacement, stress)
            if sample.potential is not None:
                height = sample.potential / self.problem.buoyancy.surface_gravity
                outside["height"] = at_points(mesh.fine, self.interface.on_nodes(mesh, height))
        return super().advance(state, cache, None, **outside)

    def has_step_before(self, clock: Clock, until: Array | None) -> Array:
        """Whether a step is missing to reach `until`. None goes beyond, since all models keep pace."""
        last = self.most_steps - 1 if until is None else self.model.steps.step_at(until)
        return jnp.asarray(clock.steps <= last)

    def is_behind(self, state: LoadingState, span: Span) -> Array:
        """Whether the model's next step ends within this span.

        A jump at the end of a span waits for the containing model's jump, which comes in the next span.
        """
        time, is_jump = self.end_of(state.done), self.model.timetable().step(state.done).length == 0
        waits = is_jump & (span.end > span.start) & ~span.is_last
        in_span = time <= span.end + jnp.where(waits, -1, 1) * span.slack
        return (state.done < self.model.step_count) & in_span

    def sample(self, state: LoadingState, places: Located, names: frozenset[str]) -> Sample:
        mesh, now, problem, found = self.mesh, state.deformation, self.problem, {}
        if "displacement" in names:
            found["displacement"] = self.vectors(places, records.displacement(problem, now))
        if "stress" in names:
            stress = deviator(now.stress.sum(axis=1)) * (STRESS / mesh.layout.length)
            found["stress"] = read_smooth(mesh, places.probe, stress)
        if "potential" in names:
            buoyancy = Buoyancy(self.model, all_nodes=True)
            sources = problem.sources(self.model.timetable().step(state.done - 1))
            compression = problem.compression(now.total.pressure)
            potential = buoyancy.potential(now.total.velocity, compression, sources)
            height = read_smooth(mesh, places.probe, buoyancy.height_at_points(potential))
            found["potential"] = height * buoyancy.surface_gravity
        return Sample(**found)
