"""What a solver must offer to be coupled. All that passes between solvers is Cartesian and in SI units."""

import abc
import numbers
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.errors import InputError
from jaxcitcom.parallel import Communicator


class Sample(NamedTuple):
    """Fields at some points, each with the points along its first axis. Those not asked for are None.

    Attributes:
        velocity, displacement: `[point, 3]`.
        stress: `[point, 3, 3]`. Only its shear is used, so it may leave out the pressure.
        potential: the change in the gravitational potential, positive near added mass.
    """

    velocity: Any = None
    displacement: Any = None
    stress: Any = None
    temperature: Any = None
    potential: Any = None

    @classmethod
    def zeros(cls, count: int, names: frozenset[str]) -> "Sample":
        shapes = {"velocity": (3,), "displacement": (3,), "stress": (3, 3)}
        return cls(**{name: jnp.zeros((count, *shapes.get(name, ()))) for name in names})


class Clock(NamedTuple):
    """Where a solver is: its `time` after `steps` calls of `advance`, and whether it has ended or failed."""

    time: Any
    steps: Any
    ended: Any = False
    failed: Any = False


class Span(NamedTuple):
    """A step of the containing solver, with its fields on the embedded one's boundary at both ends.

    The first span has no length.
    """

    start: Array
    end: Array
    before: Sample
    after: Sample
    is_last: Array

    @property
    def slack(self) -> Array:
        """Times this close differ only by rounding."""
        return 1e-6 * (self.end - self.start) + 8 * jnp.finfo(self.end.dtype).eps * jnp.abs(self.end)

    def at(self, time: Any) -> Sample:
        """The fields, linear in time."""
        length = self.end - self.start
        weight = jnp.where(length > 0, (time - self.start) / jnp.where(length > 0, length, 1), 1)
        return jax.tree.map(lambda a, b: a + weight * (b - a), self.before, self.after)

    def clip(self, time: Any, length: Any) -> Array:
        """A step from `time`, no longer than `length`, that divides what is left of the span evenly.

        Clipping only the last step could leave a sliver, which a multistep rule does not bear.
        """
        left = self.end - time
        count = jnp.ceil(jax.lax.stop_gradient((left - self.slack) / jnp.where(length > 0, length, np.inf)))
        return left / jnp.maximum(count, 1)


class Units(eqx.Module):
    """What a model's units are in SI. In kelvin its T is `temperature_offset` + `temperature` T."""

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


class Participant(eqx.Module):
    """A solver, as `CoupledModel` sees it. Its state is any pytree, and points are NumPy arrays `[point, 3]`.

    Any solver defines `start`, `advance` and `clock`. A containing one also has `gives`, `most_steps`,
    `contains` and `sample`, and an embedded one `needs` and `embedded_in`. For two-way coupling the first
    adds `overlap` and `absorb`, and the second `gives`, `contains` and `sample` for its temperature.
    """

    needs: ClassVar[frozenset[str]] = frozenset()
    """The fields of a `Sample` that it must get when it is embedded."""
    takes: ClassVar[frozenset[str]] = frozenset()
    """Those that it also gets, if they are given."""

    @property
    def gives(self) -> frozenset[str]:
        return frozenset()

    @property
    def most_steps(self) -> int:
        """A bound on the calls of `advance`."""
        raise self._lacks("most_steps")

    @property
    def communicator(self) -> Communicator | None:
        """None if every rank holds the whole solver."""
        return None

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Which points are in its domain, boundary included."""
        raise self._lacks("contains")

    def locate(self, points: np.ndarray) -> Any:
        """Whatever `sample` needs to know of these points, worked out once."""
        return points

    def embedded_in(self, containing: "Participant") -> tuple[Self, np.ndarray]:
        """The solver as it is to run inside that one, and the points at which it needs its fields."""
        raise self._lacks("embedded_in")

    def overlap(self, embedded: "Participant") -> tuple[Any, np.ndarray]:
        """Whatever `absorb` needs to know of its own nodes inside that solver, and their points."""
        raise self._lacks("overlap")

    def prepared(self) -> Self:
        """The solver with all that no step changes. It is called once, inside the compiled run."""
        return self

    @abc.abstractmethod
    def start(self) -> Any:
        """The state before the first call of `advance`."""

    def cache(self, state: Any) -> Any:
        """What `advance` passes on but no checkpoint keeps, such as a preconditioner, as it starts."""
        return None

    @abc.abstractmethod
    def advance(self, state: Any, cache: Any, span: Span | None) -> tuple[Any, Any]:
        """The next state and cache. The first call takes no time, and solves for the start.

        An embedded solver is given the `span`, and must not pass its end.
        """

    @abc.abstractmethod
    def clock(self, state: Any) -> Clock:
        """It must not communicate."""

    def is_behind(self, state: Any, span: Span) -> Array:
        """Whether an embedded solver has a step to take in this span."""
        clock = self.clock(state)
        return (clock.steps == 0) | (clock.time < span.end - span.slack)

    def sample(self, state: Any, places: Any, names: frozenset[str]) -> Sample:
        """Those fields at the places that `locate` gave, the same on all its ranks."""
        raise self._lacks("sample")

    def absorb(self, state: Any, places: Any, temperature: Array) -> Any:
        """The state with this temperature at the places that `overlap` gave."""
        raise self._lacks("absorb")

    def record(self, state: Any) -> Any:
        """What is kept after each step of the containing solver."""
        return None

    def result(self, state: Any, records: Any) -> Any:
        """From the last state and the stacked records. By default it is the state."""
        return state

    def _lacks(self, name: str) -> InputError:
        return InputError(f"a {type(self).__name__} cannot be coupled in this way: it has no {name}")
