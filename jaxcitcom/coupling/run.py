"""A coupled model's time step: the containing solver takes one, and the embedded ones catch up with it.

A rank works only for the solvers of its own group, and holds stand-ins for the states of the others.
"""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.arrays import is_float, like, replaced, zeros_like_result
from jaxcitcom.core.loops import repeat
from jaxcitcom.core.stepper import ByModel, Clock, Stepper, clock_of, first_state
from jaxcitcom.coupling.protocol import Participant, Sample, Span
from jaxcitcom.mesh.tables import Layout
from jaxcitcom.parallel import Communicator
from jaxcitcom.parallel.groups import publish, thread_through, tied

FED_BACK = frozenset({"temperature"})
"""The fields that an embedded model gives back to the containing one in two-way coupling."""


class Link(eqx.Module):
    """The points at which the containing solver and one embedded solver read each other's fields.

    Attributes:
        boundary: the embedded solver's `count` boundary points, from the containing one's `locate`.
        overlap, inside: the `inside_count` nodes of the containing solver that take feedback, from its
            `overlap` and from the embedded one's `locate`. Both are None in one-way coupling.
        names: the fields of a `Sample` that the embedded solver gets.
    """

    boundary: PyTree
    overlap: PyTree
    inside: PyTree
    count: int = eqx.field(static=True)
    inside_count: int = eqx.field(static=True)
    names: frozenset[str] = eqx.field(static=True)


class CoupledResult(eqx.Module):
    """The results of a solved `CoupledModel`. After a failure of any model, all results are NaN.

    Attributes:
        containing, embedded: the result of each model. A series has a row for each containing step.
        steps, failed: `[model]`, the containing one first: the steps taken, and whether one failed.
        outrun: whether an embedded model needed more than `max_substeps` steps to catch up.
    """

    containing: PyTree
    embedded: tuple[PyTree, ...]
    steps: Array
    failed: Array
    outrun: Array


class CoupledState(NamedTuple):
    """A coupled run between two steps of the containing solver.

    Attributes:
        states, clocks: each solver's state and `Clock`, the containing one first.
        outrun: for each embedded solver, whether it ran out of substeps. Like `clocks`, this is what all
            ranks know, which for an embedded solver may be a step late.
        samples: the containing solver's last fields on each embedded one's boundary.
    """

    states: ByModel
    clocks: tuple[Clock, ...]
    outrun: tuple[Array, ...]
    samples: tuple[Sample, ...]


class _Cache(NamedTuple):
    """What the coupled loop passes from step to step, and no checkpoint keeps."""

    behind: tuple[Array, ...]
    """For each embedded solver, whether it ran out of substeps, as the ranks that run it know."""
    caches: tuple[PyTree, ...]
    thread: Array | None
    """The zero that ties all exchanges between groups of ranks into a derivative, or None without groups."""


class CoupledStepper(Stepper):
    """The `Stepper` of a coupled model, with the exchanges between the solvers' groups of ranks.

    Attributes:
        layouts: that of each participant's mesh, or None.
        substeps: the most steps of an embedded solver in one span. With None there is no bound, and no
            reverse derivative.
        thread: once `prepared` on groups of ranks, a zero that depends on all the models.
    """

    participants: tuple[Participant, ...]
    links: tuple[Link, ...]
    layouts: tuple[Layout | None, ...] = eqx.field(static=True)
    two_way: bool = eqx.field(static=True)
    substeps: int | None = eqx.field(static=True)
    thread: Array | None = None

    @property
    def groups(self) -> list[Communicator]:
        """The ranks of each participant."""
        return [part.communicator or Communicator() for part in self.participants]

    @property
    def communicator(self) -> Communicator:
        return max((group.world for group in self.groups), key=lambda world: world != Communicator())

    @property
    def most_steps(self) -> int:
        return self.participants[0].most_steps

    @property
    def seconds_per_time_unit(self) -> float:
        return self.participants[0].seconds_per_time_unit

    def fixed_tables(self) -> tuple[PyTree, ...]:
        return self.links, *(table for part in self.participants for table in part.fixed_tables())

    def forward_only(self) -> Self:
        participants = tuple(part.forward_only() for part in self.participants)
        return replaced(self, participants=participants, substeps=None)

    def outlook(self, state: CoupledState) -> tuple[int | None, str]:
        return self.participants[0].outlook(state.states.items[0])

    def warn_of_errors(self, result: CoupledResult) -> None:
        for part, own in zip(self.participants, (result.containing, *result.embedded), strict=True):
            part.warn_of_errors(own)

    def migrated(self, state: CoupledState) -> CoupledState:
        pairs = zip(self.participants, state.states.items, strict=True)
        return state._replace(states=self._by_model(part.migrated(own) for part, own in pairs))

    def prepared(self) -> Self:
        thread = thread_through(self) if any(group.is_group for group in self.groups) else None
        participants = tuple(part.prepared() for part in self.participants)
        return replaced(self, participants=participants, thread=thread)

    def start(self) -> CoupledState:
        samples = tuple(Sample.zeros(link.count, link.names) for link in self.links)
        state = CoupledState(self._each(first_state), (), (jnp.bool(False),) * len(samples), samples)
        return self.shared(state, _Cache(state.outrun, (), self.thread), None)[0]

    def cache(self, state: CoupledState) -> _Cache:
        solvers = zip(self.participants, state.states.items, self.groups, strict=True)
        caches = tuple(part.cache(inner) if group.is_here else None for part, inner, group in solvers)
        return _Cache(state.outrun, caches, self._thread_through(state))

    def clock(self, state: CoupledState) -> Clock:
        """The containing solver's clock, which has failed if any solver has, or has run out of substeps."""
        failed = jnp.stack([*(clock.failed for clock in state.clocks), *state.outrun]).any()
        return state.clocks[0]._replace(failed=failed)

    def has_step_before(self, clock: Clock, until: Array | None) -> Array:
        return self.participants[0].has_step_before(clock, until) & ~jnp.asarray(clock.failed)

    def aimed_at(self, state: CoupledState, until: Array) -> CoupledState:
        first, *others = state.states.items
        return state._replace(states=self._by_model([self.participants[0].aimed_at(first, until), *others]))

    def arrived_at(self, state: CoupledState, until: Array | float) -> CoupledState:
        pairs = zip(self.participants, state.states.items, strict=True)
        return state._replace(states=self._by_model(part.arrived_at(inner, jnp.inf) for part, inner in pairs))

    def advance(self, state: CoupledState, cache: _Cache, span: None) -> tuple[CoupledState, _Cache]:
        """Steps the containing solver once, lets the embedded ones catch up, and applies any feedback."""
        parts, links, samples = self.participants, self.links, state.samples
        states, caches, behind = list(state.states.items), list(cache.caches), list(cache.behind)
        if self.groups[0].is_here:
            states[0], caches[0] = parts[0].advance(states[0], caches[0], None)
            samples = tuple(_sample(parts[0], states[0], link.boundary, link.names) for link in links)
        news, thread = self._publish(cache.thread, map(clock_of, parts, states), (samples, *behind))
        (clock, samples), last = news[0], state.clocks[0]
        start, fed = jnp.where(last.steps > 0, last.time, clock.time), list[PyTree]([None])
        for n, link in enumerate(links, 1):
            fed.append(Sample.zeros(link.inside_count, FED_BACK) if self.two_way else None)
            if self.groups[n].is_here:
                step = Span(start, clock.time, state.samples[n - 1], samples[n - 1], clock.ended)
                states[n], caches[n], late = self._catch_up(parts[n], states[n], caches[n], step, clock)
                behind[n - 1] |= late
                if self.two_way:
                    fed[n] = _sample(parts[n], states[n], link.inside, FED_BACK)
        # With nothing to wait for, the containing solver's group goes on, and hears of a failure next time.
        if self.two_way or thread is None:
            inner = None, *map(clock_of, parts[1:], states[1:])
            later, thread = self._publish(thread, inner, (None, *behind), fed)
            news[1:], fed = [row[:2] for row in later[1:]], [row[2] for row in later]
        if self.two_way and self.groups[0].is_here:
            for link, sample in zip(links, fed[1:], strict=True):
                states[0] = parts[0].absorb(states[0], link.overlap, sample.temperature)
        clocks, (_, *outrun) = zip(*news, strict=True)
        state = CoupledState(self._by_model(states), clocks, tuple(outrun), samples)
        return state, _Cache(tuple(behind), tuple(caches), thread)

    def _catch_up(
        self, part: Participant, state: PyTree, cache: PyTree, span: Span, outer: Clock
    ) -> tuple[PyTree, PyTree, Array]:
        """Steps an embedded solver to the span's end. Returns its state, its cache and whether it lags."""

        def is_due(pair: tuple[PyTree, PyTree]) -> Array:
            return part.is_behind(pair[0], span) & ~clock_of(part, pair[0]).failed & ~outer.failed

        pair, _ = repeat(lambda pair: part.advance(*pair, span), is_due, (state, cache), self.substeps)
        return *pair, is_due(pair)

    def record(self, state: CoupledState) -> ByModel:
        return self._each(lambda part, inner: part.record(inner), state.states.items)

    def shared(
        self, state: CoupledState, cache: _Cache, records: ByModel | None
    ) -> tuple[CoupledState, ByModel | None]:
        # A stand-in of zeros can read as a failed state, so each clock comes from the solver's own ranks.
        states, rows = state.states.items, records.items if records else [None] * len(self.groups)
        clocks = map(clock_of, self.participants, states)
        news, thread = self._publish(cache.thread, states, clocks, (None, *cache.behind), rows)
        states, known, (_, *outrun), rows = zip(*news, strict=True)
        state = CoupledState(self._by_model(states), known, tuple(outrun), state.samples)
        return tied((state, records and self._by_model(rows)), thread)

    def result(self, state: CoupledState, records: ByModel) -> CoupledResult:
        results = self._each(lambda part, *pair: part.result(*pair), state.states.items, records.items)
        return self._joined(state, results, self._thread_through((state, records)))

    def result_now(self, state: CoupledState) -> CoupledResult:
        results = self._each(lambda part, inner: part.result_now(inner), state.states.items)
        return self._joined(state, results, self._thread_through(state))

    def _joined(self, state: CoupledState, results: ByModel, thread: Array | None) -> CoupledResult:
        """The `CoupledResult` on all ranks, from each solver's result on that solver's ranks."""
        news, thread = self._publish(thread, results.items)
        _, steps, _, failed = map(jnp.stack, zip(*state.clocks, strict=True))
        # A solver that has failed keeps what tells the cause.
        factors = jnp.where(~jnp.asarray(self.clock(state).failed) | failed, 1, jnp.nan)
        first, *others = (
            jax.tree.map(lambda x, f=factor: x * like(f, x) if is_float(x) else x, result)
            for (result,), factor in zip(news, factors, strict=True)
        )
        outrun = jnp.stack(state.outrun).any()
        return tied(CoupledResult(first, tuple(others), steps - 1, failed, outrun), thread)

    def _by_model(self, items: Iterable[PyTree]) -> ByModel:
        return ByModel(tuple(items), self.layouts)

    def _each(self, work: Callable[..., PyTree], *columns: Iterable[PyTree]) -> ByModel:
        """Calls `work(participant, ...)` for each solver, with that solver's entry of each of `columns`.

        A solver that other ranks run gets zeros like the result instead.
        """
        calls = [functools.partial(work, *row) for row in zip(self.participants, *columns, strict=True)]
        pairs = zip(calls, self.groups, strict=True)
        return self._by_model(call() if group.is_here else zeros_like_result(call) for call, group in pairs)

    def _publish(self, thread: Array | None, *columns: Iterable[PyTree]) -> tuple[list[PyTree], Array | None]:
        """Sends each solver's entries of `columns` to all ranks. Returns those rows, and the thread."""
        return publish(list(zip(self.groups, zip(*columns, strict=True), strict=True)), thread)

    def _thread_through(self, inputs: PyTree) -> Array | None:
        """The thread, made to depend on these inputs of a compiled program too."""
        return None if self.thread is None else self.thread + thread_through(inputs)


def _sample(part: Participant, state: PyTree, places: PyTree, names: frozenset[str]) -> Sample:
    """A solver's `Sample` at these places, with only the named fields, as JAX arrays of the default float."""
    found = part.sample(state, places, names)
    return Sample(**{name: jnp.asarray(getattr(found, name), float) for name in names})
