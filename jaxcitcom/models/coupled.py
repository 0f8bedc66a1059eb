"""A containing model and those embedded in it, as an immutable pytree."""

import numbers
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np

from jaxcitcom.arrays import is_traced, replaced
from jaxcitcom.core.model import Model
from jaxcitcom.core.stepper import Clock
from jaxcitcom.coupling.meshed import Meshed
from jaxcitcom.coupling.protocol import Couplable, Participant, Units
from jaxcitcom.coupling.run import FED_BACK, CoupledResult, CoupledStepper, Link
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.flow.fields import Field
from jaxcitcom.mesh import Mesh
from jaxcitcom.parallel import Communicator


class CoupledModel(Model[CoupledResult]):
    """Regional models that get their boundary conditions from a larger one (Tan et al. 2006).

    Args:
        containing: a `ConvectionModel`, a `LoadingModel` or a `coupling.Participant`. It ends the run.
        embedded: one such model or a list, each inside the containing one.
        two_way: after each of its steps, the containing model takes on the embedded ones' temperature.
        units: a `coupling.Units` or None for each model, the containing one first, if they differ in units.
        max_substeps: the most steps that an embedded model may take in one of the containing model's.
    """

    participants: tuple[Participant, ...]
    links: tuple[Link, ...] = eqx.field(repr=False)
    two_way: bool = eqx.field(static=True)
    max_substeps: int = eqx.field(static=True)

    def __init__(
        self,
        containing: Couplable,
        embedded: Couplable | Sequence[Couplable],
        *,
        two_way: bool = False,
        units: Sequence[Units | None] | None = None,
        max_substeps: int = 16,
    ) -> None:
        models = [containing, *(embedded if isinstance(embedded, list | tuple) else [embedded])]
        if len(models) < 2:
            raise InputError("give at least one embedded model")
        units = [None] * len(models) if units is None else units
        if not isinstance(units, list | tuple) or len(units) != len(models):
            raise InputError(f"units is a list with a Units or None for each of the {len(models)} models")
        if not isinstance(max_substeps, numbers.Integral) or not 1 <= max_substeps <= 10_000:
            raise InputError(f"max_substeps must be a whole number from 1 to 10000, not {max_substeps!r}")
        self.two_way, self.max_substeps = bool(two_way), int(max_substeps)
        parts: list[Participant] = []
        links = []
        for number, pair in enumerate(zip(models, units, strict=True)):
            try:
                part = _participant(*pair)
                if parts:
                    part, link = _link(parts[0], part, self.two_way)
                    links.append(link)
            except InputError as error:
                raise ModelError(number, str(error)) from None
            parts.append(part)
        if len({part.communicator.world for part in parts if part.communicator}) > 1:
            raise InputError("the meshes must be divided among the same devices, or among rank_groups")
        self.participants, self.links = tuple(parts), tuple(links)

    @property
    def models(self) -> tuple[Any, ...]:
        """The containing model and then the embedded ones, as they will be solved."""
        return tuple(part.model if isinstance(part, Meshed) else part for part in self.participants)

    @property
    def containing(self) -> Any:
        """The model that contains the others, as it will be solved."""
        return self.models[0]

    @property
    def embedded(self) -> tuple[Any, ...]:
        """The embedded models, in the order given, as they will be solved."""
        return self.models[1:]

    @property
    def mesh(self) -> Mesh:
        """The mesh of the containing model."""
        return self.containing.mesh

    @property
    def meshes(self) -> tuple[Mesh, ...]:
        return tuple(part.mesh for part in self.participants if isinstance(part, Meshed))

    @property
    def communicator(self) -> Communicator:
        """The communicator that joins all ranks of all the models."""
        return self.stepper().communicator

    def stepper(self) -> CoupledStepper:
        layouts = tuple(part.mesh.layout if isinstance(part, Meshed) else None for part in self.participants)
        return CoupledStepper(self.participants, self.links, layouts, self.two_way, self.max_substeps)

    def memory_bytes(self) -> float:
        return sum(member.memory_bytes() for member in self.models)

    def require_success(self, result: CoupledResult, clock: Clock | None = None) -> None:
        """Names the first model that failed as the cause. Running out of `max_substeps` is a failure too."""
        if is_traced(result.failed):
            return
        number = int(np.argmax(result.failed))
        try:
            self.models[number].require_success((result.containing, *result.embedded)[number])
        except ConvergenceError as error:
            raise ConvergenceError(f"In {model_name(number)}: {error}") from None
        if np.any(result.failed):
            raise ConvergenceError(f"In {model_name(number)}: a step failed.")
        if result.outrun:
            raise ConvergenceError(
                f"An embedded model needed more than {self.max_substeps} steps to meet the containing one's "
                f"step {int(result.steps[0])}. Raise max_substeps, or shorten the containing steps."
            )

    def replace(
        self,
        containing: Couplable | None = None,
        embedded: Couplable | Sequence[Couplable | None] | None = None,
    ) -> Self:
        """A new coupled model with other models on the same meshes, so that no point is located again."""
        embedded = embedded if isinstance(embedded, list | tuple) else [embedded] * len(self.links)  # type: ignore[list-item]
        if len(embedded) != len(self.links):
            raise InputError(f"give a model or None for each of the {len(self.links)} embedded ones")
        parts = tuple(
            old if new is None else old.with_model(new) if isinstance(old, Meshed) else new
            for old, new in zip(self.participants, (containing, *embedded), strict=True)
        )
        return replaced(self, participants=parts)

    def scale_viscosity(self, factor: Field) -> Self:
        """A new model with the containing one's viscosity times `factor`: see `FlowModel.scale_viscosity`."""
        return self.replace(self.containing.scale_viscosity(factor))


def model_name(number: int) -> str:
    """What messages call the model with this index in `CoupledModel.models`."""
    return f"embedded model {number - 1}" if number else "the containing model"


class ModelError(InputError):
    """An `InputError` in one model of a coupled set. `number` is its index in `CoupledModel.models`."""

    def __init__(self, number: int, problem: str) -> None:
        super().__init__(f"{model_name(number)}: {problem}")
        self.number, self.problem = number, problem


def _participant(model: Couplable, units: Units | None) -> Participant:
    """The model as a `Participant` in these units. Refuses a model or units of the wrong type."""
    if not isinstance(units, Units | None):
        raise InputError("give a coupling.Units or None")
    if not isinstance(model, Couplable):
        raise InputError(
            f"give a ConvectionModel, a LoadingModel in 3-D or a Participant, not {type(model).__name__}"
        )
    return model.as_participant(units)


def _link(outer: Participant, inner: Participant, two_way: bool) -> tuple[Participant, Link]:
    """Embeds `inner` in `outer`, and returns it as it will run, with the `Link` between the two."""
    if missing := inner.needs - outer.gives:
        raise InputError(
            f"it needs {' and '.join(sorted(missing))}, which the containing model does not give"
        )
    inner, points = inner.embedded_in(outer)
    if not (held := outer.contains(points)).all():
        raise InputError(f"its domain is not inside the containing one: it reaches {points[held.argmin()]} m")
    overlap, inside, count = None, None, 0
    if two_way:
        if not inner.gives >= FED_BACK:
            raise InputError("it has no temperature to feed back: couple one way")
        overlap, nodes = outer.overlap(inner)
        if not len(nodes):
            raise InputError("it holds none of the containing model's nodes, so nothing can be fed back")
        inside, count = inner.locate(nodes), len(nodes)
    names = inner.needs | (inner.takes & outer.gives)
    return inner, Link(outer.locate(points), overlap, inside, len(points), count, names)
