"""A case that runs other cases together, the embedded ones inside the containing one."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr

from jaxcitcom.cases.driver.driver import CHECKPOINT_MINUTES
from jaxcitcom.cases.driver.loop import TimeLoop
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cases.kinds.convection import ConvectionCase
from jaxcitcom.cases.kinds.loading import LoadingCase
from jaxcitcom.cases.kinds.toml import CaseFile
from jaxcitcom.cases.opening import read_document
from jaxcitcom.cases.schema.document import Document, KeyProblem, Table
from jaxcitcom.cases.schema.parts import Positive
from jaxcitcom.coupling.protocol import Units
from jaxcitcom.errors import InputError
from jaxcitcom.io.text.rows import read_lines
from jaxcitcom.models.coupled import CoupledModel, ModelError
from jaxcitcom.parallel.launch import choose_communicator, rank_groups

_KINDS: dict[str, type[ConvectionCase | LoadingCase]] = {"convection": ConvectionCase, "loading": LoadingCase}
_FOLDER_NAME = re.compile(r"(?!checkpoint$)[a-z0-9][a-z0-9_-]{0,63}")


class UnitsTable(Table):
    """A member's `units` table: what a nondimensional case's units are in SI, as in `coupling.Units`."""

    length: Positive
    time: Positive
    stress: Positive
    temperature: Positive
    temperature_offset: float = 0.0


class Member(Table):
    """One model of a coupled case: its file, changes as in `--set`, share of the ranks, and units."""

    case: str
    set: list[str] = []  # noqa: RUF012
    ranks: Positive = 1.0
    units: UnitsTable | None = None

    @classmethod
    def expand(cls, value: object) -> object:
        return value if isinstance(value, dict) else {"case": value}

    def read(self, document: Document) -> ConvectionCase | LoadingCase:
        """Reads the member's case file, which is found relative to the coupled case's `document`."""
        path = document.find(self.case)
        member_document = read_document(path, read_lines(path), self.set)
        kind = member_document.values.get("kind", "flow")
        if not isinstance(kind, str) or kind not in _KINDS:
            raise InputError(
                f"a coupled case is of kind {' or '.join(map(repr, _KINDS))}, not {kind!r}", path
            )
        case = _KINDS[kind].read(member_document)
        if self.units and case.si:
            raise InputError("this case is in SI units already: leave its units out", path)
        return case


class CoupledCase(CaseFile):
    """A TOML case of `kind = "coupled"`, which runs the `embedded` cases inside the `containing` one."""

    containing: Member
    embedded: Annotated[dict[str, Member], Field(min_length=1, max_length=64)]
    two_way: bool = False
    groups: bool = True
    checkpoint_minutes: Annotated[float, Field(ge=0)] = CHECKPOINT_MINUTES
    _cases: list[Any] = PrivateAttr(default_factory=list)

    def check_keys(self) -> None:
        names = [name.lower() for name in self.embedded]
        for name in self.embedded:
            if not _FOLDER_NAME.fullmatch(name.lower()) or names.count(name.lower()) > 1:
                cause = f"{name!r} cannot name a folder of results: use letters, digits, - and _"
                raise KeyProblem("embedded", cause)
        if not self.groups and any("ranks" in member.model_fields_set for _, member in self._members()):
            raise KeyProblem("groups", "without them every model has all ranks: leave out ranks")

    @classmethod
    def read(cls, document: Document) -> Self:
        case = cls.from_document(document)
        for key, member in case._members():
            with document.blame(*key):
                case._cases.append(member.read(document))
        return case

    def _members(self) -> list[tuple[tuple[str, ...], Member]]:
        """The key and the table of each member, the containing one first."""
        embedded = ((("embedded", name), member) for name, member in self.embedded.items())
        return [(("containing",), self.containing), *embedded]

    def record(self) -> dict[str, object]:
        """The settings of the coupling, and each member's record and units: see `Case.record`.

        How the ranks are divided changes no result, so it is left out and a resumed run may change it.
        """
        members = [
            case.record() | {"units": member.units and member.units.model_dump()}
            for (_, member), case in zip(self._members(), self._cases, strict=True)
        ]
        return {"settings": {"two_way": self.two_way, "embedded": list(self.embedded)}, "members": members}

    def useful_parts(self) -> int:
        return min(case.useful_parts() for case in self._cases)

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
        """Runs the coupled models to the end, and writes each one's snapshots and results."""
        loop, periods = TimeLoop(model, run), [case.output.every for case in self._cases]

        def write(action: Callable[[Any], Callable[..., None]], wanted: list[bool]) -> None:
            """Calls `action(case)` with the model, result and records of each wanted member."""
            result = loop.result()
            names, results = (None, *self.embedded), (result.containing, *result.embedded)
            outputs = zip(model.models, results, loop.records.items, strict=True)
            with run.writing(label=None):
                for name, case, output, is_wanted in zip(names, self._cases, outputs, wanted, strict=True):
                    with run.within(name):
                        if is_wanted:
                            action(case)(*output, run)

        def visit() -> None:
            if any(due := list(map(loop.is_due, periods))):
                write(lambda case: case.snapshot, due)

        loop.run_to_end(self.checkpoint_minutes, visit, periods)
        write(lambda case: case.save, [True] * len(periods))
        for name, clock in zip(self.embedded, loop.state.clocks[1:], strict=True):
            run.remarks["embedded"][name]["steps"] = int(clock.steps) - 1
        run.remarks |= {"steps": loop.done, "time": float(loop.state.clocks[0].time)}
