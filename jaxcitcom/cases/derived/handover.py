"""One step of a loading case under ice that another program hands over in files.

The folder keeps the last two states. A step sets out from the latest that is earlier than its own time, and
replaces the other. So the state that it needs outlives a kill at any moment, and the step can be repeated.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcitcom.api import advanced
from jaxcitcom.cases.driver.driver import Job
from jaxcitcom.cases.driver.run import Case, Run
from jaxcitcom.cases.kinds.loading import LoadingCase
from jaxcitcom.cases.schema.forcing import SECONDS
from jaxcitcom.core import run
from jaxcitcom.errors import InputError
from jaxcitcom.io.readers.model_maps import THICKNESS, required_map
from jaxcitcom.io.readers.new_ice import Expected, NewMap, read_new_ice
from jaxcitcom.io.readers.nodes import is_transposed, read_nodes
from jaxcitcom.io.storage.checkpoint import (
    checkpoint_notes,
    load_checkpoint,
    remove_checkpoint,
    save_checkpoint,
)
from jaxcitcom.io.writers.grids import OutputGrid, describe_grid
from jaxcitcom.io.writers.variables import Variable
from jaxcitcom.loading.handover import SurfaceChange, checked_ice
from jaxcitcom.materials import YEAR
from jaxcitcom.models.loading import LoadingModel

_SLOTS = "state_a", "state_b"
_MEANINGS = {
    "bed": "rise of the bed since the start",
    "sea_surface": "rise of the sea surface since the start",
}


class _Stored(NamedTuple):
    """A state in the folder. States sort by their time in seconds, with one that was handed ice the later."""

    time: float
    was_handed: bool
    is_first: bool
    folder: Path


class _Layout(NamedTuple):
    """How a user's file stores a grid: its nodes in order, and whether x or longitude comes first."""

    nodes: OutputGrid
    is_transposed: bool


class HandoverRun(Run):
    """The `Run` of `jaxcitcom advance`, whose folder holds states and the latest change, and no summary."""

    def step(
        self,
        case: Case,
        until: float,
        ice_files: Sequence[Path],
        variable: str | None,
        devices: int | None,
        cores: int,
    ) -> list[str]:
        """Takes the case to the time `until` in its own unit, and returns the names of the files written."""
        if not isinstance(case, LoadingCase) or case.ice is None:
            raise InputError('advance takes a TOML case of kind = "loading" that has [ice]')
        with self:
            self._lock()
            case.prepare_for_steps()
            if unused := sorted(case.output.model_fields_set - {"max_degree"}):
                self.progress.say(f"advance writes only the change, so output.{unused[0]} has no effect here")
            model = self._build(case, devices, cores)
            assert isinstance(model, LoadingModel) and model.forcing.ice is not None
            seconds, close = until * SECONDS[case.time.unit], model.steps.slack(np.float64)
            first, last = model.steps.times[[0, -1]]
            if not first - close <= seconds <= last + close:
                span = " to ".join(f"{time / SECONDS[case.time.unit]:.8g}" for time in (first, last))
                cause = f"--until is {until:g}, and the case runs from {span} {case.time.unit}"
                raise InputError(f"{cause}, its last time.results")
            expected = [
                Expected(case.ice.variable, None),
                *(Expected(x.variable, x.fill) for x in case.ice.regions),
            ]
            handed = read_new_ice(ice_files, model.forcing.ice, expected, variable)
            ice = tuple(each and each.thickness for each in handed) if ice_files else None
            checked_ice(model, ice, np.float64(first), np.float64(seconds))  # type: ignore[arg-type]
            layouts = _layouts(case, model, handed)
            self._make_folder()
            stored, base = self._find_base(seconds, ice is not None, close)
            since = base.time if base else first
            if close < seconds - since <= 2 * model.steps.slack(model.mesh.dtype):
                raise InputError(
                    f"a step of {(seconds - since) / YEAR:.3g} years is lost in {model.mesh.dtype}"
                )
            self.progress.say(f"From {since / SECONDS[case.time.unit]:.8g} to {until:.8g} {case.time.unit}")
            state = self._advance(model, base, seconds, ice)
            with self._timed("output", None), self._explaining_failure():
                self._store(model, state, stored, base, seconds, ice is not None)
            with self.writing(label=None):
                for number, layout in enumerate(layouts):
                    self._write_change(model, state.change, seconds, number, layout)
        return list(self._files)

    def _find_base(self, until: float, has_ice: bool, close: float) -> tuple[list[_Stored], _Stored | None]:
        """The folder's states, and the one from which to reach `until`. None stands for the start."""
        if os.path.exists(self.folder / "summary.json"):
            raise InputError("this holds the results of a whole run: choose another --output", self.folder)
        stored = []
        for folder in (self.folder / name for name in _SLOTS):
            if (notes := checkpoint_notes(folder)) is None:
                continue
            if not self._is_own(notes):
                cause = "this holds a state of other settings, input files or precision: restore those"
                raise InputError(f"{cause}, or choose another --output", self.folder)
            stored.append(_Stored(notes["time"], notes["was_handed"], notes["is_first"], folder))
        earlier = [
            x
            for x in stored
            if x.time < until - close or (x.time <= until + close and has_ice > x.was_handed)
        ]
        if stored and not earlier and not (min(stored).is_first and until >= min(stored).time - close):
            years = " and ".join(f"{x.time / YEAR:.8g}" for x in sorted(stored))
            cause = f"the stored states are at {years} years, so only the last step can be repeated"
            raise InputError(
                f"{cause}: give a later --until, or start again in another --output", self.folder
            )
        return stored, max(earlier, default=None)

    def _advance(self, model: LoadingModel, base: _Stored | None, until: float, ice: PyTree) -> PyTree:
        """The state at `until` in seconds, from the `base` or else from the start."""
        if base is None:
            model = model.initialised()
        stepper, time = model.stepper(), np.asarray(until, jax.dtypes.canonicalize_dtype(float))
        # The first step also compiles what the later ones need.
        starts = [run.blank_state] if base else [run.begin_stepwise, run.blank_state]
        first, *_ = self.compile(*(Job(each, (stepper,)) for each in starts), label=None)
        state = self.solve(first, stepper, label=None)
        arguments = stepper, state, time, stepper.inputs(state, time, None)
        (run_until,) = self.compile(Job(run.run_until, arguments, stepper.most_steps), label=None)
        if base is None:
            state = self.solve(advanced, model, state, -np.inf, None, run_until, label=None)
        else:
            with self._timed("setup", None):
                state = load_checkpoint(base.folder, model.mesh, state)
        return self.solve(advanced, model, state, until, ice, run_until, label=None)

    def _store(
        self,
        model: LoadingModel,
        state: PyTree,
        stored: list[_Stored],
        base: _Stored | None,
        time: float,
        was_handed: bool,
    ) -> None:
        """Saves the state beside its `base`, in place of all other states."""
        stale = sorted(x for x in stored if x != base)
        taken = [base.folder] if base else []
        slot = stale[0].folder if stale else next(x for n in _SLOTS if (x := self.folder / n) not in taken)
        self._world.barrier()
        for other in stale[1:] if self._leads else ():
            remove_checkpoint(other.folder)
        notes = {"case": self.identity, "time": time, "was_handed": was_handed, "is_first": base is None}
        save_checkpoint(slot, model.mesh, state, notes)

    def _write_change(
        self, model: LoadingModel, change: SurfaceChange, time: float, number: int, layout: _Layout
    ) -> None:
        """Writes the change in this layout: on the global grid if `number` is 0, or else on a region."""
        ice, grid = model.forcing.ice, layout.nodes
        assert ice is not None
        own = ice.regions[number - 1].grid if number else ice.grid
        if number:
            rows, columns = (np.argsort(np.argsort(axis)) for axis in (grid.second, grid.first))
        else:
            rows = np.abs(grid.second[:, None] - own.latitude).argmin(axis=1)
            columns = np.rint((grid.first - own.longitude[0]) / ice.grid.width).astype(int) % own.shape[1]
        maps, axes = (change, *change.regions)[number], ("y", "x") if number else ("latitude", "longitude")
        fields = {
            f"{name}_change": Variable(
                axes, np.asarray(getattr(maps, name), float)[rows][:, columns], "m", text
            )
            for name, text in _MEANINGS.items()
        }
        if layout.is_transposed:
            fields = {
                name: x._replace(dimensions=axes[::-1], values=x.values.T) for name, x in fields.items()
            }
        coordinates, attributes = describe_grid(model.mesh, grid, fields)
        for name in fields:
            attributes[name] = {key: x for key, x in attributes[name].items() if key != "_FillValue"}
        times = {
            "time": Variable((), time, "s", "time"),
            "years": Variable((), time / YEAR, "Julian_year", "time"),
        }
        stem = f"change_region{number - 1}" if number else "change"
        self.save(model.mesh, times | coordinates | fields, True, False, stem, attributes)


def _layouts(case: LoadingCase, model: LoadingModel, handed: Sequence[NewMap | None]) -> list[_Layout]:
    """The `_Layout` of each grid: that of the file handed over, or of a region's own, or else rising axes."""
    ice = model.forcing.ice
    assert ice is not None and case.ice is not None

    def of_file(path: Path, name: str, projection: str | None = None) -> _Layout:
        return _Layout(OutputGrid(*read_nodes(path, name, projection)), is_transposed(path, name, projection))

    rising = _Layout(OutputGrid(ice.longitude, ice.latitude), False)
    layouts = [of_file(*handed[0][:2]) if handed[0] else rising]
    for region, table, new in zip(ice.regions, case.ice.regions, handed[1:], strict=True):
        path = new.path if new else case._document.find(table.file)
        name = new.variable if new else required_map(path, table.variable, THICKNESS, "ice thickness")
        layouts.append(of_file(path, name, region.grid.projection))
    return layouts
