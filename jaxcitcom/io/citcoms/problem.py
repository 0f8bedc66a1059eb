"""A whole CitcomS input, read and checked, as a TOML case and the files that it asks for."""

from typing import Any, NamedTuple

import numpy as np

from jaxcitcom.convection.stepping import MAX_STEPS
from jaxcitcom.flow.fields import MAX_DEGREE
from jaxcitcom.io.citcom.translation import Translation
from jaxcitcom.io.citcoms import start
from jaxcitcom.io.citcoms.ages import Clock, Series
from jaxcitcom.io.citcoms.geometry import Nodes, element_edges, read_nodes
from jaxcitcom.io.citcoms.keys import Keys, Scales
from jaxcitcom.io.citcoms.materials import put_mantle, put_viscosity, reference_state
from jaxcitcom.io.velocities import CITCOM_COMPONENTS
from jaxcitcom.materials import YEAR

_OPTIONAL = "surf", "botm", "geoid", "horiz_avg", "stress", "pressure", "comp_el", "comp_nd", "tracer"
_LOOSEST = 1e-3
"""CitcomS's `accuracy` bounds the change in an iteration, and so is stricter than the same residual."""


class Storage(NamedTuple):
    """What is written. `packed` output is gzipped, and `vtk_like` adds the files that CitcomS then writes."""

    prefix: str
    kinds: frozenset[str]
    packed: bool
    vtk_like: bool
    flux_spacing: int


class Problem(NamedTuple):
    """`elapsed` is CitcomS's time at step 0."""

    case: Translation
    scales: Scales
    nodes: Nodes
    elapsed: float
    storage: Storage


def read_problem(keys: Keys) -> Problem:
    """Reads every file, and compiles nothing."""
    keys.check_names()
    if keys.switch("restart", False):
        cause = "binary checkpoints are not read: set restart=off to start from the initial condition"
        raise keys.error("restart", f"{cause}, or from velo files with tic_method=-1")
    case, scales, nodes = Translation(keys, "convection"), Scales.read(keys), read_nodes(keys)
    order, state, elapsed = keys.integer("mesh.order", 2, 1, 2), reference_state(keys, nodes), 0.0
    case.put("mesh.geometry", "shell" if nodes.is_global else "sector", "nproc_surf")
    reach = _put_time(case, keys, nodes, scales)
    put_mantle(case, keys, nodes, scales, state)
    flavours = start.put_tracers(case, keys, nodes, scales, order)
    fixed = put_viscosity(case, keys, nodes, scales, flavours)

    case.put("temperature.unit", "1")
    if restarts := start.method(keys) == -1:
        elapsed = start.put_old_temperature(case, keys, nodes) * (not keys.flag("zero_elapsed_time"))
    elif not keys.flag("lith_age"):
        fixed |= start.put_temperature(case, keys, nodes, scales, state[0] * state[2])
    if keys.integer("solution_cycles_init", 0) and not restarts and keys.used.get("tracer_ic_method") != 2:
        cause = (
            "binary checkpoints are not read, and restart is off: the run starts from its initial condition"
        )
        keys.warn("solution_cycles_init", cause)
    if abs(age := keys.real("start_age", 0)) > 1e5:
        raise keys.error("start_age", "give it in Myr")
    age -= elapsed * scales.megayears * (not keys.flag("reset_startage"))
    series = Series(keys, nodes, Clock(age, reach))
    _put_velocities(case, keys, nodes, scales, series)
    _put_heat(case, keys, scales, series, restarts)
    if keys.flag("mat_control"):
        case.put("viscosity.factor", case.attach("factor", series.factors("mat_file")), "mat_file")
    for key, end in sorted(series.ends.items(), key=lambda pair: pair[1])[:1]:
        keys.warn(key, f"its files stop at an age of {age - end:g} Myr, and the run will go no further")
        case.put("time.end", end, key)
    _put_mesh(case, nodes, scales, order, fixed)
    if (accuracy := keys.number("accuracy", 1e-4)) >= 1:
        raise keys.error("accuracy", "must be less than 1")
    case.put("solver.tolerance", min(accuracy, _LOOSEST), "accuracy")
    return Problem(case, scales, nodes, elapsed, _storage(case, keys, nodes, flavours))


def _put_mesh(case: Translation, nodes: Nodes, scales: Scales, order: int, fixed: set[int]) -> None:
    case.put("mesh.order", order)
    counts = "nodex nodey mgunitx mgunity levels"
    if nodes.is_global:
        case.put("mesh.elements", -(-nodes.cell_shape[1] // order), counts)
    else:
        longitude, colatitude = (np.degrees(x) for x in (nodes.longitude[0, :, 0], nodes.colatitude[0, 0]))
        case.put("mesh.longitude", element_edges(longitude, order), "nodey fi_min fi_max coor_file")
        case.put(
            "mesh.latitude",
            90 - element_edges(colatitude, order)[::-1],
            "nodex theta_min theta_max coor_file",
        )
    radii = element_edges(nodes.radii, order, fixed) * scales.length
    case.put("mesh.radius", radii, "nodez radius radius_inner radius_outer coor")


def _put_time(case: Translation, keys: Keys, nodes: Nodes, scales: Scales) -> float:
    """Returns the longest that the run can last, in Myr."""
    steps = 0 if keys.switch("stokes_flow_only", False) else _steps(keys)
    case.put("time.steps", steps, "maxstep minstep maxtotstep stokes_flow_only")
    if any(name in keys for name in ("time.courant", "time.step", "time.max_step", "time.steps")):
        if not any(name in keys for name in ("time.courant", "time.step", "time.max_step")):
            _put_step(case, keys, nodes, scales)
        return np.inf
    return steps * _put_step(case, keys, nodes, scales)


def _put_step(case: Translation, keys: Keys, nodes: Nodes, scales: Scales) -> float:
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
    least, most = (
        keys.integer(name, default, high=MAX_STEPS) for name, default in (("minstep", 1), ("maxstep", 1000))
    )
    if keys.was_set("minstep") and not keys.was_set("maxstep"):
        most = least
    elif "minstep" in keys and "maxstep" not in keys:
        keys.warn("minstep", f"the run takes these {least} steps, where CitcomS would go on to maxstep=1000")
        most = least
    elif not keys.was_set("maxstep") and "minstep" in keys:
        most = max(least, most)
    return min(most, keys.integer("maxtotstep", 10**6))


def _put_velocities(case: Translation, keys: Keys, nodes: Nodes, scales: Scales, series: Series) -> None:
    free, filed, held = keys.flag("pseudo_free_surf"), keys.flag("file_vbcs"), False
    for side, stem in (("top", "topvb"), ("bottom", "botvb")):
        kind = keys.integer(f"{stem}c", 0, high=1 + (side == "top"))
        if side == "top" and free != (kind == 2):
            raise keys.error("topvbc", "topvbc=2 and pseudo_free_surf=1 go together")
        if side == "top" and filed and kind != 1:
            raise keys.error("file_vbcs", "it needs topvbc=1")
        value, origins = (
            np.array([keys.real(f"{stem}{axis}val", 0) for axis in "xy"]),
            f"{stem}c {stem}xval {stem}yval",
        )
        held |= kind == 1
        if kind == 2:
            if value.any():
                raise keys.error(f"{stem}{'xy'[not value[0]]}val", "a free surface can bear no traction")
            case.put("boundaries.top", "free-surface", "topvbc pseudo_free_surf")
        elif side == "top" and filed:
            velocity = series.surface("vel_bound_file", list(CITCOM_COMPONENTS), 0.01 / YEAR)
            case.put(
                "boundaries.top", {"grid": case.attach("velocity", velocity)}, "vel_bound_file start_age"
            )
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


def _put_heat(case: Translation, keys: Keys, scales: Scales, series: Series, restarts: bool) -> None:
    for side, default in (("top", 0), ("bottom", 1)):
        fixed, key = keys.integer(f"{side[:3]}tbc", 1, high=1), f"{side[:3]}tbcval"
        value: Any = keys.real(key, default)
        if side == "top" and keys.flag("file_tbcs"):
            if not fixed:
                raise keys.error("file_tbcs", "it needs toptbc=1")
            value, key = (
                case.attach("top", series.surface("temp_bound_file", ["temperature"])),
                "temp_bound_file",
            )
        case.put(
            f"temperature.{side}" + "_flux" * (not fixed), value if fixed else value * scales.heat_flux, key
        )
    if keys.switch("filter_temp", False):
        case.put("temperature.limits", [0.0, 1.0], "filter_temp")
    if not keys.switch("ADV", True):
        case.put("temperature.frozen", True, "ADV")
    if not keys.flag("lith_age"):
        return
    timed, interior = keys.flag("lith_age_time"), keys.real("mantle_temp", 1)
    depth = keys.number("lith_age_depth", 0.0471) * scales.length
    ages = series.surface("lith_age_file", ["age"], 1 / keys.number("inputdiffusivity", 1), timed)
    if ages["age"].min() < 0:
        raise keys.error("lith_age_file", "an age cannot be negative")
    if timed:
        lid = {"age": case.attach("age", ages), "temperature": interior, "depth": depth}
        case.put("temperature.lithosphere", lid, "lith_age_depth lith_age_file mantle_temp")
    if restarts:
        return
    if "tic_method" in keys and keys.used["tic_method"]:
        keys.warn(
            "tic_method", "as in CitcomS, lith_age starts from mantle_temp under its lithosphere instead"
        )
    case.put("temperature.initial.radial", interior, "mantle_temp")
    if not timed:
        keys.warn(
            "lith_age_file",
            "these ages are taken in Myr, which CitcomS scales wrongly unless lith_age_time=1",
        )
        case.put("temperature.initial.top_age", case.attach("age", ages), "lith_age_file")
        case.put("temperature.initial.age_depth", depth, "lith_age_depth")


def _storage(case: Translation, keys: Keys, nodes: Nodes, flavours: int) -> Storage:
    case.put("output.every", keys.integer("storage_spacing", 10, 1), "storage_spacing")
    if nodes.is_global:
        case.put(
            "output.max_degree", max(keys.integer("output_ll_max", 1, high=MAX_DEGREE), 1), "output_ll_max"
        )
    kind = keys.text("output_format", "ascii")
    if kind not in ("ascii", "ascii-gz", "vtk", "hdf5"):
        raise keys.error("output_format", f"must be ascii, ascii-gz, vtk or hdf5, not {kind[:40]!r}")
    if kind == "hdf5":
        keys.warn(
            "output_format", "CitcomS's HDF5 files are not written: there are text files, and results.nc"
        )
    if kind == "vtk":
        keys.warn(
            "output_format", "ParaView's files are VTKHDF, in steps.vtkhdf.series, beside the text files"
        )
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
    return Storage(keys.file_prefix(), kinds, packed, vtk_like, keys.integer("write_q_files", 0))
