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
from jaxcitcom.io.readers.new_ice import read_new_ice
from jaxcitcom.io.readers.nodes import read_nodes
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
            model = self._build(case, devices, cores)
            assert isinstance(model, LoadingModel) and model.forcing.ice is not None
            seconds, close = until * SECONDS[case.time.unit], model.steps.slack(np.float64)
            first, last = model.steps.times[[0, -1]]
            if not first - close <= seconds <= last + close:
                span = " to ".join(f"{time / SECONDS[case.time.unit]:.8g}" for time in (first, last))
                raise InputError(f"--until is {until:g}, and the case runs from {span} {case.time.unit}")
            handed = read_new_ice(ice_files, model.forcing.ice, variable)
            ice = tuple(each and each.thickness for each in handed) if ice_files else None
            checked_ice(model, ice, np.float64(first), np.float64(seconds))  # type: ignore[arg-type]
            grids = _output_grids(case, model, [each and each.path for each in handed], variable)
            self._make_folder()
            stored, base = self._find_base(seconds, ice is not None, close)
            state = self._advance(model, base, seconds, ice)
            with self._timed("output", None), self._explaining_failure():
                self._store(model, state, stored, base, seconds, ice is not None)
            with self.writing(label=None):
                for number, grid in enumerate(grids):
                    self._write_change(model, state.change, seconds, number, grid)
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
                cause = "this holds a state of other settings or input files: restore those"
                raise InputError(f"{cause}, or choose another --output", self.folder)
            stored.append(_Stored(notes["time"], notes["was_handed"], notes["is_first"], folder))
        earlier = [
            x
            for x in stored
            if x.time < until - close or (x.time <= until + close and has_ice > x.was_handed)
        ]
        if stored and not earlier and not min(stored).is_first:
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
        self, model: LoadingModel, change: SurfaceChange, time: float, number: int, grid: OutputGrid
    ) -> None:
        """Writes the change at `grid`'s nodes: on the global grid if `number` is 0, or else a region."""
        ice = model.forcing.ice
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
        coordinates, attributes = describe_grid(model.mesh, grid, fields)
        for name in fields:
            attributes[name] = {key: x for key, x in attributes[name].items() if key != "_FillValue"}
        times = {
            "time": Variable((), time, "s", "time"),
            "years": Variable((), time / YEAR, "Julian_year", "time"),
        }
        stem = f"change_region{number - 1}" if number else "change"
        self.save(model.mesh, times | coordinates | fields, True, False, stem, attributes)


def _output_grids(
    case: LoadingCase, model: LoadingModel, files: Sequence[Path | None], variable: str | None
) -> list[OutputGrid]:
    """The nodes of each grid of the ice, in the order of the file that was handed over, or of the case's."""
    ice = model.forcing.ice
    assert ice is not None and case.ice is not None
    whole = (
        read_nodes(files[0], required_map(files[0], variable, THICKNESS, "ice"))
        if files[0]
        else (ice.longitude, ice.latitude)
    )
    grids = [OutputGrid(*whole)]
    for region, table, file in zip(ice.regions, case.ice.regions, files[1:], strict=True):
        path, name = (file, variable) if file else (case._document.find(table.file), table.variable)
        grids.append(
            OutputGrid(*read_nodes(path, required_map(path, name, THICKNESS, "ice"), region.grid.projection))
        )
    return grids
