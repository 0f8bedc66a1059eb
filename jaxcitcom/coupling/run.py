"""The coupled time loop: the containing solver takes a step, and the embedded ones catch up with it.

A rank works only for the solvers of its own group, and holds stand-ins for the states of the others.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import is_float, like, zeros_like_result
from jaxcitcom.convection.run import STRETCH
from jaxcitcom.coupling.model import FED_BACK, CoupledModel
from jaxcitcom.coupling.protocol import Clock, Participant, Sample, Span
from jaxcitcom.parallel import Communicator
from jaxcitcom.parallel.compiled import on_ranks
from jaxcitcom.parallel.groups import publish, thread_through, tied
from jaxcitcom.solvers.loops import filled, repeat, repeat_in_stretches, stretch_to


class CoupledResult(eqx.Module):
    """After a failure of any model, all results are NaN.

    Attributes:
        containing, embedded: each model's own result. A series has a row for each containing step.
        steps, failed: `[model]`, the containing one first: the steps taken, and whether one failed.
        outrun: whether `max_substeps` were too few.
    """

    containing: Any
    embedded: tuple[Any, ...]
    steps: Array
    failed: Array
    outrun: Array


class Coupled(NamedTuple):
    """A run between two steps of the containing solver.

    Attributes:
        clocks, outrun: as all ranks know them, which for an embedded solver may be a step late.
        samples: the containing solver's last fields on each boundary.
    """

    states: tuple[Any, ...]
    clocks: tuple[Clock, ...]
    outrun: tuple[Array, ...]
    samples: tuple[Sample, ...]

    @property
    def is_sound(self) -> Array:
        return ~jnp.stack([*(clock.failed for clock in self.clocks), *self.outrun]).any()

    @property
    def is_running(self) -> Array:
        return self.is_sound & ~self.clocks[0].ended


class _Carry(NamedTuple):
    run: Coupled
    behind: tuple[Array, ...]
    """`outrun` as the solver's own ranks know it."""
    caches: tuple[Any, ...]
    thread: Any


def _clock(part: Participant, state: Any) -> Clock:
    kinds = float, jnp.int32, bool, bool
    return Clock(*(jnp.asarray(x, kind) for x, kind in zip(part.clock(state), kinds, strict=True)))


class _Loop:
    def __init__(self, model: CoupledModel, *inputs: Any, substeps: int | None = None) -> None:
        """With no bound on `substeps` there is no reverse derivative."""
        self.model, self.substeps = model, substeps
        self.parts = [part.prepared() for part in model.participants]
        self.groups = [part.communicator or Communicator() for part in self.parts]
        self.thread = thread_through((model, inputs)) if any(own.is_group for own in self.groups) else None

    def each(self, work: Callable[..., Any], *columns: Any) -> list[Any]:
        """`work(participant, ...)` for this rank's solvers, and zeros like it for the others."""
        calls = [functools.partial(work, *row) for row in zip(self.parts, *columns, strict=True)]
        return [
            call() if own.is_here else zeros_like_result(call)
            for call, own in zip(calls, self.groups, strict=True)
        ]

    def share(self, values: Any, thread: Any) -> tuple[list[Any], Any]:
        return publish(list(zip(self.groups, values, strict=True)), thread)

    def start(self) -> Coupled:
        states = tuple(self.each(lambda part: jax.tree.map(jnp.asarray, part.start())))
        samples = tuple(Sample.zeros(link.count, link.names) for link in self.model.links)
        return Coupled(
            states, tuple(map(_clock, self.parts, states)), (jnp.bool(False),) * len(samples), samples
        )

    def begin(self, run: Coupled) -> _Carry:
        own = zip(self.parts, run.states, self.groups, strict=True)
        caches = tuple(part.cache(state) if group.is_here else None for part, state, group in own)
        return _Carry(run, run.outrun, caches, self.thread)

    def advance(self, carry: _Carry) -> _Carry:
        run, outer, links = carry.run, self.parts[0], self.model.links
        states, caches, behind, samples = (
            list(run.states),
            list(carry.caches),
            list(carry.behind),
            run.samples,
        )
        if self.groups[0].is_here:
            states[0], caches[0] = outer.advance(states[0], caches[0], None)
            samples = tuple(_sample(outer, states[0], link.boundary, link.names) for link in links)
        news, thread = self.share(self._reports(states, samples, behind), carry.thread)
        (clock, samples), last = news[0], run.clocks[0]
        start, fed = jnp.where(last.steps > 0, last.time, clock.time), []
        for n, link in enumerate(links, 1):
            fed.append(Sample.zeros(link.inside_count, FED_BACK) if self.model.two_way else None)
            if self.groups[n].is_here:
                span = Span(start, clock.time, run.samples[n - 1], samples[n - 1], clock.ended)
                states[n], caches[n], late = self._catch_up(self.parts[n], states[n], caches[n], span, clock)
                behind[n - 1] |= late
                if self.model.two_way:
                    fed[-1] = _sample(self.parts[n], states[n], link.inside, FED_BACK)
        # With nothing to wait for, the containing solver's group goes on, and hears of a failure next time.
        if self.model.two_way or thread is None:
            later, thread = self.share(
                [None, *zip(self._reports(states, None, behind)[1:], fed, strict=True)], thread
            )
            news[1:], fed = zip(*later[1:], strict=True)  # type: ignore[assignment]
        if self.model.two_way and self.groups[0].is_here:
            for link, sample in zip(links, fed, strict=True):
                states[0] = outer.absorb(states[0], link.overlap, sample.temperature)  # type: ignore[union-attr]
        clocks, (_, *outrun) = zip(*news, strict=True)
        return _Carry(
            Coupled(tuple(states), clocks, tuple(outrun), samples), tuple(behind), tuple(caches), thread
        )

    def _reports(self, states: list[Any], samples: Any, behind: list[Array]) -> list[tuple[Clock, Any]]:
        return list(zip(map(_clock, self.parts, states), (samples, *behind), strict=True))

    def _catch_up(
        self, part: Participant, state: Any, cache: Any, span: Span, outer: Clock
    ) -> tuple[Any, Any, Array]:
        def is_due(pair: tuple[Any, Any]) -> Array:
            return part.is_behind(pair[0], span) & ~_clock(part, pair[0]).failed & ~outer.failed

        def step(pair: tuple[Any, Any]) -> tuple[Any, Any]:
            return part.advance(*pair, span)

        if self.substeps is None:
            pair = jax.lax.while_loop(is_due, step, (state, cache))
        else:
            pair, _ = repeat(step, is_due, (state, cache), self.substeps)
        return *pair, is_due(pair)

    def records(self, carry: _Carry) -> list[Any]:
        return self.each(lambda part, state: part.record(state), carry.run.states)

    def settle(self, carry: _Carry, own: list[Any]) -> tuple[Coupled, list[Any], Any]:
        """The run as all ranks now know it, something of each solver's `own` likewise, and the thread."""
        reports = self._reports(list(carry.run.states), None, list(carry.behind))
        news, thread = self.share(zip(reports, own, strict=True), carry.thread)
        reports, own = map(list, zip(*news, strict=True))
        clocks, (_, *outrun) = zip(*reports, strict=True)
        return carry.run._replace(clocks=clocks, outrun=tuple(outrun)), own, thread

    def result(self, carry: _Carry, records: Any) -> CoupledResult:
        own = self.each(lambda part, *pair: part.result(*pair), carry.run.states, records)
        run, own, thread = self.settle(carry, own)
        steps, failed = (
            jnp.stack([getattr(clock, name) for clock in run.clocks]) for name in ("steps", "failed")
        )
        # A solver that has failed keeps what tells the cause.
        factors = jnp.where(run.is_sound | failed, 1, jnp.nan)
        own = [
            jax.tree.map(lambda x, f=factor: x * like(f, x) if is_float(x) else x, result)
            for result, factor in zip(own, factors, strict=True)
        ]
        return tied(
            CoupledResult(own[0], tuple(own[1:]), steps - 1, failed, jnp.stack(run.outrun).any()), thread
        )


def _sample(part: Participant, state: Any, places: Any, names: frozenset[str]) -> Sample:
    found = part.sample(state, places, names)
    return Sample(**{name: jnp.asarray(getattr(found, name), float) for name in names})


@on_ranks
def solve_coupled(model: CoupledModel) -> CoupledResult:
    loop, count = _Loop(model, substeps=model.max_substeps), model.participants[0].most_steps
    carry, rows = repeat_in_stretches(
        loop.advance, lambda own: own.run.is_running, loop.begin(loop.start()), count, loop.records
    )
    last = carry.run.clocks[0].steps - 1
    sound = [~_clock(*pair).failed for pair in zip(loop.parts, carry.run.states, strict=True)]
    return loop.result(carry, [filled(own, last, ok) for own, ok in zip(rows, sound, strict=True)])


@on_ranks
def start(model: CoupledModel) -> Coupled:
    loop = _Loop(model)
    run = loop.start()
    run, states, _ = loop.settle(_Carry(run, run.outrun, (), loop.thread), list(run.states))
    return run._replace(states=tuple(states))


@on_ranks
def march(model: CoupledModel, run: Coupled, stop: Array) -> tuple[Coupled, list[Any]]:
    """Goes on to the containing solver's step `stop`, at most `STRETCH` further, with its records."""
    loop = _Loop(model, run)
    carry, rows = stretch_to(
        loop.advance,
        lambda own: own.run.is_running & (own.run.clocks[0].steps <= stop),
        loop.begin(run),
        STRETCH,
        loop.records,
    )
    run, own, _ = loop.settle(carry, list(zip(carry.run.states, rows, strict=True)))
    states, rows = zip(*own, strict=True)
    return run._replace(states=states), list(rows)


@on_ranks
def look(model: CoupledModel, run: Coupled) -> CoupledResult:
    """The results at this state, with one row for a series."""
    loop = _Loop(model, run)
    carry = _Carry(run, run.outrun, (), loop.thread)
    return loop.result(carry, loop.records(carry))
