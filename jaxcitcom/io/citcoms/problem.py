"""A whole CitcomS input, read and checked, as a TOML case and the files that it asks for."""

from typing import Any, NamedTuple

import numpy as np

from jaxcitcom.convection.stepping import MAX_STEPS
from jaxcitcom.flow.fields import MAX_DEGREE
from jaxcitcom.io.citcom.translation import Translation
from jaxcitcom.io.citcoms import start
from jaxcitcom.io.citcoms.ages import MAX_AGE, AgeClock, AgeFiles
from jaxcitcom.io.citcoms.geometry import Nodes, element_edges, read_nodes
from jaxcitcom.io.citcoms.keys import CitcomSScales, Keys
from jaxcitcom.io.citcoms.materials import put_mantle, put_viscosity, reference_state
from jaxcitcom.io.readers.velocities import CITCOM_COMPONENTS
from jaxcitcom.materials import YEAR

_OPTIONAL = "surf", "botm", "geoid", "horiz_avg", "stress", "pressure", "comp_el", "comp_nd", "tracer"
"""The kinds of file in `output_optional` that can be written."""
_REPLACED_FORMATS = {
    "hdf5": "CitcomS's HDF5 files are not written: there are text files, and results.nc",
    "vtk": "ParaView's files are VTKHDF, in steps.vtkhdf.series, beside the text files",
}
"""The warning for each `output_format` whose files are not CitcomS's."""
_LOOSEST = 1e-3
"""The largest solver tolerance that is taken from the key `accuracy`.

CitcomS's `accuracy` bounds the change in an iteration, and so is stricter than the same residual.
"""


class CitcomSOutput(NamedTuple):
    """Which of CitcomS's output files a run writes, and in what form.

    Attributes:
        prefix: the start of each file's name.
        kinds: the optional kinds of file that are written.
        packed: whether the files are gzipped.
        vtk_like: whether to add the files for VTK that CitcomS writes with gzipped output.
        flux_spacing: the steps between rows of the heat flux files, or 0 for no such files.
    """

    prefix: str
    kinds: frozenset[str]
    packed: bool
    vtk_like: bool
    flux_spacing: int


class CitcomSInput(NamedTuple):
    """A CitcomS input as a TOML case, with what is needed to write results as CitcomS does.

    `elapsed` is CitcomS's nondimensional time at step 0.
    """

    case: Translation
    scales: CitcomSScales
    nodes: Nodes
    elapsed: float
    storage: CitcomSOutput


def read_problem(keys: Keys) -> CitcomSInput:
    """Checks a CitcomS input and translates it to a TOML case. Reads every file, and compiles nothing."""
    keys.check_names()
    if keys.switch("restart", False):
        cause = "binary checkpoints are not read: set restart=off to start from the initial condition"
        raise keys.error("restart", f"{cause}, or from velo files with tic_method=-1")
    case, scales, nodes = Translation(keys, "convection"), CitcomSScales.read(keys), read_nodes(keys)
    order, state, old_time = keys.integer("mesh.order", 2, 1, 2), reference_state(keys, nodes), 0.0
    case.put("mesh.geometry", "shell" if nodes.is_global else "sector", "nproc_surf")
    reach = _put_time(case, keys, nodes, scales)
    put_mantle(case, keys, nodes, scales, state)
    flavours = start.put_tracers(case, keys, nodes, scales, order)
    fixed = put_viscosity(case, keys, nodes, scales, flavours)

    case.put("temperature.unit", "1")
    if restarts := start.method(keys) == -1:
        old_time = start.put_old_temperature(case, keys, nodes)
    elif not keys.flag("lith_age"):
        fixed |= start.put_temperature(case, keys, nodes, scales, state[0] * state[2])
    if keys.integer("solution_cycles_init", 0) and not restarts and keys.used.get("tracer_ic_method") != 2:
        cause = "binary checkpoints are not read, and restart is off"
        keys.warn("solution_cycles_init", f"{cause}: the run starts from its initial condition")
    elapsed = 0.0 if restarts and keys.flag("zero_elapsed_time") else old_time
    series = AgeFiles(keys, nodes, _read_clock(keys, scales, reach, old_time, elapsed))
    _put_velocities(case, keys, nodes, scales, series)
    fixed |= _put_plate_depths(case, keys, nodes, scales)
    _put_heat(case, keys, nodes, scales, series, restarts)
    if keys.flag("mat_control"):
        case.put("viscosity.factor", case.attach("factor", series.factors("mat_file")), "mat_file")
    for key, end in sorted(series.ends.items(), key=lambda pair: pair[1])[:1]:
        last = series.clock.age - series.clock.direction * end
        keys.warn(key, f"its files stop at an age of {last:g} Myr, and the run will go no further")
        case.put("time.end", end, key)
    _put_mesh(case, nodes, scales, order, fixed)
    if (accuracy := keys.number("accuracy", 1e-4)) >= 1:
        raise keys.error("accuracy", "must be less than 1")
    case.put("solver.tolerance", min(accuracy, _LOOSEST), "accuracy")
    return CitcomSInput(case, scales, nodes, elapsed, _storage(case, keys, nodes, flavours))


def _read_clock(keys: Keys, scales: CitcomSScales, reach: float, old_time: float, elapsed: float) -> AgeClock:
    """The run's geological age, from `start_age`. `reach` is the longest that the run can last, in Myr.

    `old_time` is the nondimensional time of the files that the run starts from, and `elapsed` that of its
    step 0.
    """
    if abs(origin := keys.real("start_age", 0)) > MAX_AGE:
        raise keys.error("start_age", "give it in Myr")
    direction = -1 if scales.rayleigh < 0 else 1
    if reset := keys.flag("reset_startage"):
        origin = old_time * scales.megayears
    clock = AgeClock(origin - direction * elapsed * scales.megayears, reach, direction)
    if any(map(keys.is_turned_on, ("file_vbcs", "file_tbcs", "lith_age_time", "mat_control"))):
        if reset:
            cause = (
                "as in CitcomS, this replaces start_age by the time of the old files, so the run starts at "
                f"{clock.age:g} Myr. To start at start_age, set reset_startage=0 zero_elapsed_time=1"
            )
            keys.warn("reset_startage", cause)
        if not scales.rayleigh:
            keys.warn("rayleigh", "at 0 CitcomS would let the age rise: here it falls, as in a forward run")
    return clock


def _put_mesh(case: Translation, nodes: Nodes, scales: CitcomSScales, order: int, fixed: set[int]) -> None:
    """Writes the case's `mesh` table. The radial nodes with indices in `fixed` become element boundaries."""
    case.put("mesh.order", order)
    counts = "nodex nodey mgunitx mgunity levels"
    if nodes.is_global:
        case.put("mesh.elements", -(-nodes.cell_shape[1] // order), counts)
    else:
        longitude, colatitude = (np.degrees(x) for x in (nodes.longitude[0, :, 0], nodes.colatitude[0, 0]))
        case.put("mesh.longitude", element_edges(longitude, order), "nodey fi_min fi_max coor_file")
        latitude = 90 - element_edges(colatitude, order)[::-1]
        case.put("mesh.latitude", latitude, "nodex theta_min theta_max coor_file")
    radii = element_edges(nodes.radii, order, fixed) * scales.length
    case.put("mesh.radius", radii, "nodez radius radius_inner radius_outer coor")
    # Two edges alone would only be the ends of a range, whose elements the case must count.
    if len(radii) == 2:
        case.put("mesh.radial_elements", 1, "nodez")
    if not nodes.is_global and max(nodes.cell_shape[1:3]) <= order:
        case.put("mesh.elements", 1, counts)


def _put_time(case: Translation, keys: Keys, nodes: Nodes, scales: CitcomSScales) -> float:
    """Writes the case's `time` table, and returns the longest that the run can last, in Myr."""
    steps = 0 if keys.switch("stokes_flow_only", False) else _steps(keys)
    case.put("time.steps", steps, "maxstep minstep maxtotstep stokes_flow_only")
    # CitcomS would leave a checkpoint of the last step, from which a user expects to go on.
    spacing = keys.real("checkpointFrequency") if keys.is_turned_on("checkpointFrequency") else np.inf
    if 1 <= spacing <= steps and not steps % spacing:
        case.put("output.keep_checkpoint", True, "checkpointFrequency")
    if any(name in keys for name in ("time.courant", "time.step", "time.max_step")):
        return np.inf
    longest = _put_step(case, keys, nodes, scales)
    return np.inf if "time.steps" in keys else steps * longest


def _put_step(case: Translation, keys: Keys, nodes: Nodes, scales: CitcomSScales) -> float:
    """Writes the case's fixed or adaptive time step, and returns the longest that a step can be, in Myr."""
    if keys.real("fixed_timestep", 0):
        longest = keys.number("fixed_timestep") * scales.megayears
        case.put("time.step", longest, "fixed_timestep")
        return longest
    longest = 0.5 * nodes.least_size() ** 2 * scales.megayears
    case.put("time.courant", 0.5 * keys.number("finetunedt", 0.9), "finetunedt")
    for name, value in (("centred", True), ("accuracy", 0.0), ("max_step", longest)):
        case.put(f"time.{name}", value)
    return longest


def _steps(keys: Keys) -> int:
    """The number of time steps to run, from `minstep`, `maxstep` and `maxtotstep`."""
    least, most = keys.integer("minstep", 1, high=MAX_STEPS), keys.integer("maxstep", 1000, high=MAX_STEPS)
    if keys.was_set("minstep") and not keys.was_set("maxstep"):
        most = least
    elif "minstep" in keys and "maxstep" not in keys:
        keys.warn("minstep", f"the run takes these {least} steps, where CitcomS would go on to maxstep=1000")
        most = least
    elif not keys.was_set("maxstep") and "minstep" in keys:
        most = max(least, most)
    return min(most, keys.integer("maxtotstep", 10**6))


def _put_velocities(
    case: Translation, keys: Keys, nodes: Nodes, scales: CitcomSScales, series: AgeFiles
) -> None:
    """Writes the case's `boundaries` table: the conditions on the flow at the top and the bottom."""
    free, filed, held = keys.flag("pseudo_free_surf"), keys.flag("file_vbcs"), False
    for side, stem in (("top", "topvb"), ("bottom", "botvb")):
        kind = keys.integer(f"{stem}c", 0, high=1 + (side == "top"))
        if side == "top" and free != (kind == 2):
            raise keys.error("topvbc", "topvbc=2 and pseudo_free_surf=1 go together")
        if side == "top" and filed and kind != 1:
            raise keys.error("file_vbcs", "it needs topvbc=1")
        value = np.array([keys.real(f"{stem}{axis}val", 0) for axis in "xy"])
        origins = f"{stem}c {stem}xval {stem}yval"
        held |= kind == 1
        if kind == 2:
            if value.any():
                raise keys.error(f"{stem}{'xy'[not value[0]]}val", "a free surface can bear no traction")
            case.put("boundaries.top", "free-surface", "topvbc pseudo_free_surf")
        elif side == "top" and filed:
            unit = series.clock.direction * 0.01 / YEAR
            velocity = series.surface("vel_bound_file", list(CITCOM_COMPONENTS), unit)
            grid = case.attach("velocity", velocity)
            case.put("boundaries.top", {"grid": grid}, "vel_bound_file start_age")
        elif kind == 1:
            moving = {"velocity": [*value * scales.velocity, 0.0]}
            case.put(f"boundaries.{side}", moving if value.any() else "no-slip", origins)
        elif value.any():
            case.put(f"boundaries.{side}", {"shear": value * scales.stress}, origins)
    if nodes.is_global and held:
        names = "remove_angular_momentum", "remove_rigid_rotation"
        if on := [name for name in names if keys.switch(name, True)]:
            cause = "as in CitcomS, the net rotation is taken from the flow and from the imposed velocities"
            keys.warn(on[0], f"{cause}: turn off both {' and '.join(names)} to keep it")
            case.put("boundaries.remove_rotation", True, " ".join(names))


def _put_plate_depths(case: Translation, keys: Keys, nodes: Nodes, scales: CitcomSScales) -> set[int]:
    """Writes the depths that `toplayerbc` moves with the top. Returns the lowest node's index in a set."""
    top = len(nodes.radii) - 1
    if not (kind := keys.integer("toplayerbc", 0, 1 - top)):
        return set()
    if keys.used["topvbc"] != 1:
        raise keys.error("toplayerbc", "it needs topvbc=1")
    lowest = (
        top + kind
        if kind < 0
        else int(np.searchsorted(nodes.radii, keys.number("toplayerbc_r", 0.984303876942395)))
    )
    if lowest >= top:
        keys.warn("toplayerbc", "no node below the top lies above toplayerbc_r, so this has no effect")
        return set()
    if keys.flag("file_vbcs"):
        keys.warn(
            "toplayerbc", "CitcomS would move these nodes by topvbxval and topvbyval, and not with the plates"
        )
    depth = (nodes.radii[-1] - nodes.radii[lowest]) * scales.length
    case.put("boundaries.plate_depths", [depth * (kind < 0), depth], "toplayerbc toplayerbc_r")
    return {lowest}


def _put_heat(
    case: Translation, keys: Keys, nodes: Nodes, scales: CitcomSScales, series: AgeFiles, restarts: bool
) -> None:
    """Writes the case's thermal boundary conditions, and the lithosphere of `lith_age`.

    `restarts` says that the initial temperature comes from an earlier run's files.
    """
    for side, default in (("top", 0), ("bottom", 1)):
        fixed, key = keys.fixes_temperature(side), f"{side[:3]}tbcval"
        value: Any = keys.real(key, default)
        if side == "top" and keys.flag("file_tbcs"):
            if not fixed:
                raise keys.error("file_tbcs", "it needs toptbc=1")
            for other in filter(keys.is_turned_on, ("toptbc_pole", "blob_bc_persist")):
                raise keys.error(other, "file_tbcs gives the top's temperature: turn one of them off")
            key = "temp_bound_file"
            value = case.attach("top", series.surface(key, ["temperature"]))
        elif fixed and not keys.has_one_temperature(side):
            value = case.attach(side, start.boundary_temperature(keys, nodes, side, value))
            key += " blob_bc_persist" + " toptbc_pole toptbcval_pole" * (side == "top")
        elif side == "top" and keys.is_turned_on("toptbc_pole"):
            raise keys.error("toptbc_pole", "it needs toptbc=1")
        if fixed:
            case.put(f"temperature.{side}", value, key)
        else:
            # CitcomS counts heat into the mantle as positive on both boundaries. Our flux is upward.
            upward = -value if side == "top" else value
            case.put(f"temperature.{side}_flux", upward * scales.heat_flux, key)
    if keys.switch("filter_temp", False):
        case.put("temperature.limits", [0.0, 1.0], "filter_temp")
    if not keys.switch("ADV", True):
        case.put("temperature.frozen", True, "ADV")
    has_margins = keys.flag("temperature_bound_adj")
    if has_margins and (nodes.is_global or not (keys.flag("lith_age") and keys.flag("lith_age_time"))):
        raise keys.error("temperature_bound_adj", "it needs a regional box, lith_age=1 and lith_age_time=1")
    if not keys.flag("lith_age"):
        return
    timed, interior = keys.flag("lith_age_time"), keys.real("mantle_temp", 1)
    depth = keys.number("lith_age_depth", 0.0471) * scales.length
    ages = series.surface("lith_age_file", ["age"], 1 / keys.number("inputdiffusivity", 1), timed)
    if ages["age"].min() < 0:
        raise keys.error("lith_age_file", "an age cannot be negative")
    if timed:
        lid = {"age": case.attach("age", ages), "temperature": interior, "depth": depth}
        origins = (
            "lith_age_depth lith_age_file mantle_temp" + " width_bound_adj depth_bound_adj" * has_margins
        )
        if has_margins:
            width, reach = keys.number("width_bound_adj", 0.08727), keys.number("depth_bound_adj", 0.157)
            lid["margin"] = [np.degrees(width), reach * scales.length]
        case.put("temperature.lithosphere", lid, origins)
    if restarts:
        return
    if "tic_method" in keys and keys.used["tic_method"]:
        cause = "as in CitcomS, lith_age starts from mantle_temp under its lithosphere instead"
        keys.warn("tic_method", cause)
    case.put("temperature.initial.radial", interior, "mantle_temp")
    if not timed:
        cause = "these ages are taken in Myr, which CitcomS scales wrongly unless lith_age_time=1"
        keys.warn("lith_age_file", cause)
        case.put("temperature.initial.top_age", case.attach("age", ages), "lith_age_file")
        case.put("temperature.initial.age_depth", depth, "lith_age_depth")


def _storage(case: Translation, keys: Keys, nodes: Nodes, flavours: int) -> CitcomSOutput:
    """Writes the case's `output` table, and returns which of CitcomS's files are to be written."""
    case.put("output.every", keys.integer("storage_spacing", 10, 1), "storage_spacing")
    if nodes.is_global:
        degree = keys.integer("output_ll_max", 1, high=MAX_DEGREE)
        case.put("output.max_degree", max(degree, 1), "output_ll_max")
    kind = keys.text("output_format", "ascii")
    if kind not in ("ascii", "ascii-gz", "vtk", "hdf5"):
        raise keys.error("output_format", f"must be ascii, ascii-gz, vtk or hdf5, not {kind[:40]!r}")
    if kind in _REPLACED_FORMATS:
        keys.warn("output_format", _REPLACED_FORMATS[kind])
    if kind == "vtk":
        case.put("output.vtk", True, "output_format")
    listed = keys.text("output_optional", "surf,botm,tracer")
    asked = {name.strip() for name in listed.split(",")} - {""}
    lacks = dict.fromkeys(asked - set(_OPTIONAL), "it is not supported")
    lacks |= {} if nodes.is_global else {"geoid": "a box has none"}
    lacks |= {} if keys.used["tracer"] else {"tracer": "tracer is off"}
    lacks |= {} if flavours > 1 else dict.fromkeys(("comp_el", "comp_nd"), "there are no flavours of tracers")
    for name in sorted(asked & lacks.keys()) if "output_optional" in keys else ():
        keys.warn("output_optional", f"{name[:40]!r} is not written: {lacks[name]}")
    packed = kind == "ascii-gz"
    vtk_like = packed and bool(keys.integer("gzdir_vtkio", 1, high=3))
    kinds = frozenset(asked - lacks.keys())
    return CitcomSOutput(keys.file_prefix(), kinds, packed, vtk_like, keys.integer("write_q_files", 0))
