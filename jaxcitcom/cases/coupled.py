"""A case that runs other cases together, the embedded ones inside the containing one."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Self

import jax
import numpy as np
from pydantic import Field, PrivateAttr, model_validator

from jaxcitcom import api
from jaxcitcom.cases.case import read_document
from jaxcitcom.cases.convection import ConvectionCase
from jaxcitcom.cases.document import Document, KeyProblem, Table
from jaxcitcom.cases.evolve import expected_steps, remark, with_series
from jaxcitcom.cases.loading import LoadingCase
from jaxcitcom.cases.march import CHECKPOINT_MINUTES
from jaxcitcom.cases.properties import Positive
from jaxcitcom.cases.run import Run
from jaxcitcom.convection.run import STRETCH
from jaxcitcom.coupling.model import CoupledModel, ModelError
from jaxcitcom.coupling.protocol import Units
from jaxcitcom.coupling.run import Coupled, CoupledResult, look, march, start
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.io.convection import series_table
from jaxcitcom.io.text import read_lines
from jaxcitcom.parallel.launch import choose_communicator, rank_groups
from jaxcitcom.solvers import SolveStatus

_KINDS: dict[str, Any] = {"convection": ConvectionCase, "loading": LoadingCase}


class UnitsTable(Table):
    length: Positive
    time: Positive
    stress: Positive
    temperature: Positive
    temperature_offset: float = 0.0


class Member(Table):
    case: str
    set: list[str] = []  # noqa: RUF012
    ranks: Positive = 1.0
    units: UnitsTable | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"case": value}

    def read(self, document: Document) -> Any:
        path = document.find(self.case)
        own = read_document(path, read_lines(path), self.set)
        kind = own.values.get("kind", "flow")
        if not isinstance(kind, str) or kind not in _KINDS:
            raise InputError(
                f"a coupled case is of kind {' or '.join(map(repr, _KINDS))}, not {kind!r}", path
            )
        case = _KINDS[kind].read(own)
        if self.units and case.si:
            raise InputError("this case is in SI units already: leave its units out", path)
        return case


class CoupledCase(Table):
    version: int
    kind: str
    containing: Member
    embedded: Annotated[dict[str, Member], Field(min_length=1, max_length=64)]
    two_way: bool = False
    groups: bool = True
    checkpoint_minutes: Annotated[float, Field(ge=0)] = CHECKPOINT_MINUTES
    _document: Document = PrivateAttr()
    _cases: list[Any] = PrivateAttr()

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [name.lower() for name in self.embedded]
        for name in self.embedded:
            if (
                not re.fullmatch(r"(?!checkpoint$)[a-z0-9][a-z0-9_-]{0,63}", name.lower())
                or names.count(name.lower()) > 1
            ):
                raise KeyProblem(
                    "embedded", f"{name!r} cannot name a folder of results: use letters, digits, - and _"
                )
        if not self.groups and any("ranks" in member.model_fields_set for _, member in self._members()):
            raise KeyProblem("groups", "without them every model has all ranks: leave out ranks")
        return self

    @classmethod
    def read(cls, document: Document) -> Self:
        case = document.validate(cls)
        case._document, case._cases = document, []
        for key, member in case._members():
            with document.blame(*key):
                case._cases.append(member.read(document))
        return case

    def _members(self) -> list[tuple[tuple[str, ...], Member]]:
        return [
            (("containing",), self.containing),
            *((("embedded", name), own) for name, own in self.embedded.items()),
        ]

    def default_folder(self) -> Path:
        return Path("output") / self._document.path.stem

    def record(self) -> dict[str, Any]:
        """How the ranks are divided changes no result, so a resumed run may change it."""
        members = [
            case.record() | {"units": member.units and member.units.model_dump()}
            for (_, member), case in zip(self._members(), self._cases, strict=True)
        ]
        return {"settings": {"two_way": self.two_way, "embedded": list(self.embedded)}, "members": members}

    def build(self, devices: int | None) -> CoupledModel:
        keys, members = zip(*self._members(), strict=True)
        in_si = [
            case.si or member.units is not None for case, member in zip(self._cases, members, strict=True)
        ]
        if any(in_si) and not all(in_si):
            raise self._document.error(
                keys[in_si.index(False)], "this case is nondimensional and another is not: give its units"
            )
        groups = (choose_communicator(devices),) * len(keys)
        if self.groups:
            groups = rank_groups(*(member.ranks for member in members), devices=devices)
        outer, *inner = (case.build(group) for case, group in zip(self._cases, groups, strict=True))
        units = [member.units and Units(**member.units.model_dump()) for member in members]
        try:
            return CoupledModel(outer, inner, two_way=self.two_way, units=units)
        except ModelError as error:
            raise self._document.error(keys[error.number], error.problem) from None

    def execute(self, model: CoupledModel, run: Run) -> None:
        """Stretches depend on the case and not on the clock, since each renews the preconditioners."""
        loop, periods = _Loop(model, run), [getattr(case.output, "every", None) for case in self._cases]
        with run.stepping(max(loop.done, 0), model.participants[0].most_steps - 1) as report:
            while loop.state.is_running:
                loop.advance(min((loop.done // n + 1) * n for n in (STRETCH, *periods) if n))
                ended = not loop.state.is_running
                if any(due := [n and (ended or loop.done % n == 0) for n in periods]):
                    for wanted, (case, own, result, series) in zip(due, self._outputs(loop), strict=True):
                        if wanted:
                            case.snapshot(own, result, series, run)
                if not ended:
                    run.save_if_due(self.checkpoint_minutes, loop.checkpoint)
                if isinstance(self._cases[0], ConvectionCase):
                    own = loop.state.states[0].own
                    report(
                        loop.done, expected_steps(model.containing, own), remark(own.row, self._cases[0].si)
                    )
                else:
                    report(loop.done)
        for case, own, result, series in self._outputs(loop):
            if series is None:
                run.count(result.status)
                case.save(own, result, run)
            else:
                run.count(SolveStatus(series.iterations, series.residual, result.status.converged))
                case.save(own, with_series(result, series), run)
        for name, clock in zip(self.embedded, loop.state.clocks[1:], strict=True):
            run.remarks["embedded"][name]["steps"] = int(clock.steps) - 1
        run.remarks |= {"steps": loop.done, "time": float(loop.state.clocks[0].time)}

    def _outputs(self, loop: "_Loop") -> Iterator[tuple[Any, Any, Any, Any]]:
        """Each case with its model, result and series, while the run writes into its folder."""
        result, run = loop.look(loop.state), loop.run
        rows = zip(
            self._cases, loop.model.models, (result.containing, *result.embedded), loop.series, strict=True
        )
        with run.writing(label=None):
            for name, row in zip((None, *self.embedded), rows, strict=True):
                with run.within(name):
                    if row[3] is not None:
                        run.save_text("series.csv", lambda row=row: series_table(row[3], row[0].si))  # type: ignore[misc]
                    yield row


class _Loop:
    """The state, and each model's series so far. A checkpoint has one part for each mesh."""

    def __init__(self, model: CoupledModel, run: Run) -> None:
        self.model, self.run, self.series = model, run, [None] * len(model.models)
        self.meshes = (None, *(own.mesh for own in model.models))
        if (saved := run.restore(self._outline, self.meshes)) is None:
            self.state = run.solve(run.compile(start, model, label="Compiling the start"), model, label=None)
        else:
            states, self.series = zip(*saved[1:], strict=True)  # type: ignore[assignment]
            self.state = saved[0]._replace(states=states)
        steps = model.participants[0].most_steps * model.max_substeps
        self._march = run.compile(
            march, model, self.state, np.int32(0), label="Compiling a step", steps=steps
        )
        self._look = run.compile(look, model, self.state, label="Compiling the results")

    @property
    def done(self) -> int:
        return int(self.state.clocks[0].steps) - 1

    def look(self, state: Coupled) -> CoupledResult:
        return self.run.solve(self._look, self.model, state, label=None)

    def _outline(self, rows: int) -> tuple[Any, ...]:
        state = jax.eval_shape(start, self.model)
        series = [own.own.row if hasattr(own, "own") else None for own in state.states]
        return _stored(state, jax.tree.map(lambda x: jax.ShapeDtypeStruct((rows, *x.shape), x.dtype), series))

    def checkpoint(self) -> None:
        self.run.checkpoint(_stored(self.state, self.series), self.meshes, rows=self.done + 1)

    def advance(self, stop: int) -> None:
        """After a failure the state is still the last good one, and is saved."""
        later, records = self.run.solve(self._march, self.model, self.state, np.int32(stop), label=None)
        try:
            if not later.is_running:
                api.check(self.model, self.look(later))
        except ConvergenceError as error:
            if self.done < 0:
                raise
            self.checkpoint()
            raise ConvergenceError(f"{error} The checkpoint holds step {self.done}.") from None
        count = int(later.clocks[0].steps) - 1 - self.done
        rows = jax.tree.map(lambda x: np.asarray(x)[:count], [own and own[0] for own in records])
        if self.done >= 0:
            rows = jax.tree.map(lambda *parts: np.concatenate(parts), list(self.series), rows)
        self.state, self.series = later, rows


def _stored(state: Coupled, series: Any) -> tuple[Any, ...]:
    return state._replace(states=()), *zip(state.states, series, strict=True)
