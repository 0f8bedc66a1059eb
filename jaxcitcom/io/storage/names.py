"""The names under which a checkpoint stores arrays, and the migration of format 1 to those names.

A user's pytree is stored under its own paths. The library's states have names that outlive their attributes.
"""

import re
from collections.abc import Iterator

import jax
from jaxtyping import PyTree

from jaxcitcom.convection.run import StepRecords
from jaxcitcom.convection.step import ConvectionState
from jaxcitcom.core.stepper import ByModel
from jaxcitcom.coupling.run import CoupledState
from jaxcitcom.loading.state import LoadingState
from jaxcitcom.mesh.tables import Layout
from jaxcitcom.radial.stepping import TwinState

_STATES = LoadingState, TwinState, ConvectionState, StepRecords, CoupledState, ByModel
# The stored name for the start of each path within those states. The rest of the path is kept.
_NAMES = {
    ".time": "time",
    ".status": "solver",
    ".series": "series",
    ".series._volumes": "series.tracer_volumes",
    ".done": "steps_done",
    ".summary": "recorded",
    ".summary.error": "recorded.time_error",
    ".surface": "recorded.surface_displacement",
    ".interior": "recorded_fields",
    ".last_summaries": "last_steps",
    ".last_summaries.error": "last_steps.time_error",
    ".last_surfaces": "last_steps.surface_displacement",
    ".flood": "sea",
    ".deformation.total.velocity": "displacement",
    ".deformation.total.pressure": "pressure",
    ".deformation.stress": "branch_stress",
    ".deformation.increment": "strain_increment",
    ".deformation.creep": "creep_increment",
    ".deformation.recent": "recent_solutions",
    ".handover": "handover",
    ".change": "surface_change",
    ".response": "step_response",
    ".memory": "load_memory",
    ".load_rate": "load_rate",
    ".present": "present_level",
    ".bed": "initial_topography",
    ".step": "step",
    ".ending": "ending",
    ".lengths": "step_lengths",
    ".crossings": "crossing_rate",
    ".unit": "viscosity_unit",
    ".watch": "steady_watch",
    ".row": "diagnostics",
    ".row._volumes": "diagnostics.tracer_volumes",
    ".carried.temperatures": "temperatures",
    ".carried.heat_flows": "boundary_heat_flows",
    ".carried.swarm": "tracers",
    ".carried.shares": "flavour_shares",
    ".carried.empty": "empty_cells",
    ".velocities": "velocities",
    ".pressure": "pressure",
    ".recent": "recent_solutions",
    ".heights": "surface_heights",
    ".fed": "from_other_models",
    ".history": "history",
    ".states": "models",
    ".clocks": "clocks",
    ".outrun": "outrun",
    ".samples": "boundary_fields",
}
# How the paths under which format 1 stored a command's run, applied in turn, become today's paths.
_FORMAT_1 = (
    (r"^state\.", "state['state']."),
    (r"^state\['series'\]", "state['records'].series"),
    (r"^state0", "state['state']"),
    (r"^state(\d+)\[0\]", lambda model: f"state['state'].states.items[{int(model[1]) - 1}]"),
    (r"^state(\d+)\[1\]", lambda model: f"state['records'].items[{int(model[1]) - 1}].series"),
    (r"\]\.(bounds|sample|spans)\b", r"].fed.\1"),
    (r"\]\.own\.", "]."),
)
ABSENT_FROM_FORMAT_1 = re.compile(r"/(time|last_steps\..*)$")
"""The names of a loading state's arrays that format 1 lacks. They start as zeros, and steps fill them."""
ADDED_TO_FORMAT_2 = re.compile(r"/((recorded|last_steps)\.time_error\.\w+$|handover\.|surface_change\.)")
"""The names of the arrays that an earlier checkpoint of either format may lack. They start as zeros too."""


def stored_names(tree: PyTree, name: str) -> Iterator[tuple[str, tuple[int, Layout] | None]]:
    """The stored name of each leaf of a pytree that is itself called `name`.

    With a leaf of one of several coupled models come that model's number and the layout of its mesh.
    """
    if isinstance(tree, ByModel):
        for number, (item, layout) in enumerate(zip(tree.items, tree.layouts, strict=True)):
            for inner, _ in stored_names(item, f"{name}/{number}"):
                yield inner, (number, layout) if layout else None
        return
    for keys, child in jax.tree.leaves_with_path(
        tree, lambda node: node is not tree and isinstance(node, _STATES)
    ):
        path = jax.tree_util.keystr(keys)
        if isinstance(tree, _STATES):
            start = max((start for start in _NAMES if re.match(rf"{re.escape(start)}\b", path)), key=len)
            path = f"/{_NAMES[start]}{path.removeprefix(start)}"
        yield from stored_names(child, name + path) if isinstance(child, _STATES) else [(name + path, None)]


def migrated(path: str, names: dict[str, str]) -> str:
    """The name of the array that format 1 stored under `path`. `names` maps today's paths to names."""
    if path not in names:
        for pattern, replacement in _FORMAT_1:
            path = re.sub(pattern, replacement, path)
    return names.get(path, path)
