"""A CitcomSVE input as the values of a TOML case."""

from typing import Any

import numpy as np

from jaxcitcom.io.citcom.parameters import Parameters
from jaxcitcom.io.citcom.translation import Translation
from jaxcitcom.io.citcomsve.loads import Harmonic
from jaxcitcom.io.citcomsve.problem import Problem
from jaxcitcom.loading.model import LoadingModel
from jaxcitcom.materials import YEAR, RadialProfile

_MODEL = "1Dmodel_datafile"


def translate(keys: Parameters, problem: Problem, model: LoadingModel) -> Translation:
    case, planet, scales = Translation(keys, "loading"), model.planet, problem.scales

    def profile(own: RadialProfile) -> Any:
        values, depths = np.asarray(own.values)[::-1], planet.radius - own.radii[::-1]
        if np.all(values == values[0]):
            return values[0]
        if own.interpolation == "layers":
            tops = np.append(0.0, depths[:-1])
            kept = (tops < np.ptp(model.mesh.radii)) & (np.append(tops[1:], np.inf) > 0)
            return {"depths": np.maximum(tops[kept], 0), "values": values[kept]}
        # Rows beyond the mantle give way to its ends.
        inside = (depths > 0) & (depths < np.ptp(model.mesh.radii))
        top, bottom = np.asarray(own.at(model.mesh.radii[[-1, 0]] * [1 - 1e-14, 1 + 1e-14]))
        depths, values = (
            np.r_[0.0, depths[inside], np.ptp(model.mesh.radii)],
            np.r_[top, values[inside], bottom],
        )
        return {"depths": depths, "values": values, "interpolation": "arithmetic"}

    case.put("mesh.order", problem.order)
    case.put("mesh.elements", model.mesh.layout.grid.shape[1], "mgunitx levels nprocx nodex")
    case.put("mesh.radius", model.mesh.radii, f"mgunitz levels nodez coor {_MODEL}")
    for name, origins in (
        ("radius", "radius"),
        ("core_radius", "radius_inner"),
        ("core_density", "density_below"),
    ):
        case.put(f"planet.{name}", float(getattr(planet, name)), origins)
    case.put("planet.gravitational_constant", float(planet.gravitational_constant), "self_gravitation")
    case.put("planet.density", profile(planet.density), f"density compressible {_MODEL}")
    if planet.gravity is not None:
        case.put("planet.gravity", profile(planet.gravity), "gravacc 1Dmodel_g_from_file")
    for name in ("viscosity", "shear_modulus", "bulk_modulus"):
        if getattr(planet, name) is not None:
            case.put(f"{name}.radial", profile(getattr(planet, name)), _MODEL)
        if name in problem.structure.grids:
            grid, (low, high) = problem.structure.grids[name]
            file = case.attach(name, _dataset(name, grid, radius=(grid.radii, "m")))
            origin = "3d_visc_datafile" if name == "viscosity" else "3d_elastic_datafile"
            case.put(f"{name}.grid", file, origin)
            case.put(f"{name}.radial", 1.0)
            if low > 1 or high < np.inf:
                case.put(f"{name}.limits", [low, min(high, 1e300)], "visc_min visc_max")
    if model.creep is not None:
        names = (
            ("exponent", "sdepv_expt"),
            ("transition_stress", "sdepv_trns"),
            ("background_stress", "sdepv_bg"),
        )
        for name, origin in (*names, ("min_viscosity", "visc_min")):
            case.put(f"creep.{name}", profile(getattr(model.creep, name)), origin)
    times, stages = problem.stages.step_times / YEAR, problem.stages
    if isinstance(load := problem.load, Harmonic):
        own: dict[str, Any] = {"degree": load.degree, "order": load.order}
        origins = "perturbl perturbm perturbmag"
        if load.tidal:
            case.put("tide.harmonics", [own | {"potential": load.amplitude * scales.potential}], origins)
            case.put("tide.start", times[0], "load_stages_time_file")
        else:
            mass = load.amplitude * scales.density * scales.length
            case.put("load.harmonics", [own | {"mass": mass, "times": times[0]}], origins)
    else:
        _put_ice(case, model, load.sudden)
    if problem.rotation is not None:
        case.put("rotation.fluid_love_number", float(problem.rotation.fluid_love_number), "polar_wander_kf")  # type: ignore[arg-type]
        case.put("rotation.angular_velocity", float(problem.rotation.angular_velocity))  # type: ignore[arg-type]
    ends = np.unique(np.minimum(stages.ends, stages.last))
    case.put("time.results", times[problem.result_steps], "storage_spacing_surface")
    if len(ends) > 1:
        case.put("time.stages", {"ends": times[ends[1:]], "steps": np.diff(ends)}, "load_stages_time_file")
    case.put("solver.tolerance", problem.solver.tolerance, "accuracy")
    case.put("solver.max_iterations", problem.solver.max_iterations)
    case.put("output.max_degree", problem.max_degree, "output_ll_max")
    return case


def _put_ice(case: Translation, model: LoadingModel, sudden: bool) -> None:
    ice, ocean, kept = model.forcing.ice, model.forcing.ocean, slice(int(sudden), None)
    assert ice is not None
    time = ice.times[kept], "s"
    thickness = _dataset("thickness", ice, np.asarray(ice.thickness)[kept], "m", time=time)
    case.put("ice.file", case.attach("ice", thickness), "ice_datafile")
    case.put("ice.density", float(ice.density))
    case.put("ice.sudden", sudden, "NonZero_Init_ICELoad")
    case.put("ice.relative", bool(thickness["thickness"].min() < 0))
    if ocean is not None:
        fraction = _dataset("fraction", ice, np.asarray(ocean.fraction)[kept], "1", time=time)  # type: ignore[attr-defined]
        case.put("ocean.fraction", case.attach("ocean", fraction), "ocean_datafile")
        case.put("ocean.density", float(ocean.density))


def _dataset(name: str, grid: Any, values: Any = None, units: str = "", **first: tuple[Any, str]) -> Any:
    import xarray as xr

    axes = first | {
        "latitude": (grid.latitude, "degrees_north"),
        "longitude": (grid.longitude, "degrees_east"),
    }
    coordinates = {axis: (axis, own, {"units": unit}) for axis, (own, unit) in axes.items()}
    values = np.asarray(grid.values) if values is None else values
    return xr.Dataset({name: (list(axes), values, {"units": units} if units else {})}, coordinates)
