"""A containing model and those embedded in it, as an immutable pytree."""

import numbers
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx

from jaxcitcom.convection.model import ConvectionModel
from jaxcitcom.coupling.convecting import Convecting
from jaxcitcom.coupling.deforming import Deforming
from jaxcitcom.coupling.meshed import Meshed
from jaxcitcom.coupling.protocol import Participant, Units
from jaxcitcom.errors import InputError
from jaxcitcom.loading.model import LoadingModel
from jaxcitcom.mesh import Mesh
from jaxcitcom.parallel import Communicator
from jaxcitcom.radial.loading_model import completed

FED_BACK = frozenset({"temperature"})


class Link(eqx.Module):
    """Where the two solvers of a pair read each other's fields.

    Attributes:
        boundary: the embedded one's `count` points, as the containing one has located them.
        overlap, inside: for feedback, the containing one's nodes, as each of the two knows them.
    """

    boundary: Any
    overlap: Any
    inside: Any
    count: int = eqx.field(static=True)
    inside_count: int = eqx.field(static=True)
    names: frozenset[str] = eqx.field(static=True)


class CoupledModel(eqx.Module):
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
        containing: Any,
        embedded: Any,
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
        return self.models[0]

    @property
    def embedded(self) -> tuple[Any, ...]:
        return self.models[1:]

    @property
    def mesh(self) -> Mesh:
        """That of the containing model."""
        return self.containing.mesh

    @property
    def communicator(self) -> Communicator:
        """All ranks of all the models."""
        return next(
            (part.communicator.world for part in self.participants if part.communicator), Communicator()
        )

    def tables(self) -> tuple[Any, ...]:
        own = [
            table for part in self.participants if isinstance(part, Meshed) for table in part.model.tables()
        ]
        return self.links, *own

    def replace(self, containing: Any = None, embedded: Any = None) -> Self:
        """A new coupled model with other models on the same meshes, so that no point is located again."""
        embedded = embedded if isinstance(embedded, list | tuple) else [embedded] * len(self.links)
        if len(embedded) != len(self.links):
            raise InputError(f"give a model or None for each of the {len(self.links)} embedded ones")
        parts = tuple(
            old if new is None else old.with_model(new) if isinstance(old, Meshed) else new
            for old, new in zip(self.participants, (containing, *embedded), strict=True)
        )
        return eqx.tree_at(lambda model: model.participants, self, parts)

    def scale_viscosity(self, factor: Any) -> Self:
        """A new model with the containing one's viscosity times `factor`: see `FlowModel.scale_viscosity`."""
        return self.replace(self.containing.scale_viscosity(factor))


def model_name(number: int) -> str:
    return f"embedded model {number - 1}" if number else "the containing model"


class ModelError(InputError):
    """The fault of one model, by its place in `CoupledModel.models`."""

    def __init__(self, number: int, problem: str) -> None:
        super().__init__(f"{model_name(number)}: {problem}")
        self.number, self.problem = number, problem


def _participant(model: Any, units: Any) -> Participant:
    if units is not None and (not isinstance(units, Units) or isinstance(model, Participant)):
        raise InputError("give a coupling.Units or None. A Participant is in SI units already")
    if isinstance(model, Participant):
        return model
    if type(model) not in (ConvectionModel, LoadingModel):
        raise InputError(
            f"give a ConvectionModel, a LoadingModel in 3-D or a Participant, not {type(model).__name__}"
        )
    if isinstance(model, ConvectionModel):
        return Convecting(model, units or Units())
    return Deforming(model, units or Units()).having(model=completed(model))


def _link(outer: Participant, inner: Participant, two_way: bool) -> tuple[Participant, Link]:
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
