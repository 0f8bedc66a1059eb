"""What a solver must offer to be coupled. All that passes between solvers is Cartesian and in SI units."""

import abc
import numbers
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.core.model import Model
from jaxcitcom.core.stepper import Stepper
from jaxcitcom.errors import InputError


class Sample(NamedTuple):
    """Cartesian fields at some points, in SI units, with the points along the first axis.

    A field that was not asked for is None.

    Attributes:
        velocity, displacement: `[point, 3]`.
        stress: `[point, 3, 3]`. Only its shear is used, so it may leave out the pressure.
        temperature: `[point]`, in kelvin.
        potential: `[point]`, the change in the gravitational potential, positive near added mass.
    """

    velocity: Any = None
    displacement: Any = None
    stress: Any = None
    temperature: Any = None
    potential: Any = None

    @classmethod
    def zeros(cls, count: int, names: frozenset[str]) -> "Sample":
        """A sample of `count` points in which the named fields are zero and the rest None."""
        shapes = {"velocity": (3,), "displacement": (3,), "stress": (3, 3)}
        return cls(**{name: jnp.zeros((count, *shapes.get(name, ()))) for name in names})


class Span(NamedTuple):
    """One step of the containing solver, with its fields on the embedded solver's boundary at both ends.

    Attributes:
        start, end: the step's times, in seconds. The first span has no length.
        before, after: the fields at `start` and at `end`.
        is_last: whether the containing solver has ended with this step.
    """

    start: Array
    end: Array
    before: Sample
    after: Sample
    is_last: Array

    @property
    def slack(self) -> Array:
        """The tolerance, in seconds, within which two times in this span differ only by rounding."""
        return 1e-6 * (self.end - self.start) + 8 * jnp.finfo(self.end.dtype).eps * jnp.abs(self.end)

    def at(self, time: float | Array) -> Sample:
        """The boundary's fields at `time` in seconds, interpolated linearly between the ends of the span."""
        length = self.end - self.start
        weight = jnp.where(length > 0, (time - self.start) / jnp.where(length > 0, length, 1), 1)
        return jax.tree.map(lambda a, b: a + weight * (b - a), self.before, self.after)

    def clip(self, time: float | Array, length: float | Array) -> Array:
        """The length of a step from `time`, at most `length`, that divides the rest of the span evenly.

        Clipping only the last step could leave a sliver, which a multistep rule does not bear.
        """
        left = self.end - time
        count = jnp.ceil(jax.lax.stop_gradient((left - self.slack) / jnp.where(length > 0, length, np.inf)))
        return left / jnp.maximum(count, 1)


class Units(eqx.Module):
    """The size of a model's units in SI: metres, seconds, pascals and kelvin.

    A temperature T of the model is `temperature_offset` + `temperature` T in kelvin.
    """

    length: float = eqx.field(static=True, default=1.0)
    time: float = eqx.field(static=True, default=1.0)
    stress: float = eqx.field(static=True, default=1.0)
    temperature: float = eqx.field(static=True, default=1.0)
    temperature_offset: float = eqx.field(static=True, default=0.0)

    def __check_init__(self) -> None:
        for name in self.__dataclass_fields__:
            value, least = getattr(self, name), -np.inf if name == "temperature_offset" else 0
            if not (isinstance(value, numbers.Real) and least < float(value) < np.inf):
                raise InputError(
                    f"the unit {name} must be a plain, {'positive, ' * (least == 0)}finite number"
                )


class Participant(Stepper, Model[PyTree]):
    """A model that is defined by its time step. Subclass it to add a kind of model, or to couple a solver.

    A solver's state is any pytree. Points are Cartesian NumPy arrays `[point, 3]`, in metres.

    Any solver defines `start`, `advance` and `clock`. With `most_steps` too, it runs alone like the library's
    models. A containing one also has `gives`, `contains` and `sample`, and an embedded one `needs` and
    `embedded_in`. For two-way coupling the first adds `overlap` and `absorb`, and the second `gives`,
    `contains` and `sample` for its temperature.
    """

    needs: ClassVar[frozenset[str]] = frozenset()
    """The names of the fields of a `Sample` that the solver must get when it is embedded."""
    takes: ClassVar[frozenset[str]] = frozenset()
    """The names of further fields that the embedded solver gets if the containing one gives them."""

    @property
    def gives(self) -> frozenset[str]:
        """The names of the fields that the solver's `sample` can return."""
        return frozenset()

    def contains(self, points: np.ndarray) -> np.ndarray:
        """A mask `[point]` of the points that are in the solver's domain, boundary included."""
        raise self._lacks("contains")

    def locate(self, points: np.ndarray) -> PyTree:
        """Finds points in the solver's domain once, and returns what `sample` takes as their `places`."""
        return points

    def embedded_in(self, containing: "Participant") -> tuple[Self, np.ndarray]:
        """The solver as it is to run inside `containing`, and the points at which it needs fields."""
        raise self._lacks("embedded_in")

    def overlap(self, embedded: "Participant") -> tuple[PyTree, np.ndarray]:
        """The solver's nodes inside `embedded`: as the `places` that `absorb` takes, and as points."""
        raise self._lacks("overlap")

    @abc.abstractmethod
    def advance(self, state: PyTree, cache: PyTree, span: Span | None) -> tuple[PyTree, PyTree]:
        """Takes one step, and returns the next state and cache.

        The first call takes no time, and solves for the start. An embedded solver is given the `span`, and
        must not pass its end.
        """

    def is_behind(self, state: PyTree, span: Span) -> Array:
        """Whether an embedded solver has a step to take in this span."""
        clock = self.clock(state)
        return (clock.steps == 0) | (clock.time < span.end - span.slack)

    def sample(self, state: PyTree, places: PyTree, names: frozenset[str]) -> Sample:
        """The fields `names` at the `places` that `locate` gave, the same on all the solver's ranks."""
        raise self._lacks("sample")

    def absorb(self, state: PyTree, places: PyTree, temperature: Array) -> PyTree:
        """The state with `temperature[point]`, in kelvin, set at the `places` that `overlap` gave."""
        raise self._lacks("absorb")

    def stepper(self) -> Self:
        return self

    def as_participant(self, units: Units | None) -> "Participant":
        if units is not None:
            raise InputError("give None for its units: a Participant is in SI units already")
        return self

    def _lacks(self, name: str) -> InputError:
        return InputError(f"a {type(self).__name__} cannot be coupled in this way: it has no {name}")


@runtime_checkable
class Couplable(Protocol):
    """A model that a `CoupledModel` can join to others: of convection or loading, or a `Participant`."""

    def as_participant(self, units: Units | None) -> Participant:
        """The model as a `Participant`. `units` are the model's own in SI, or None if it is in SI units."""
