"""A CitcomSVE input as the values of a TOML case."""

import numpy as np

from jaxcitcom.io.citcom.parameters import Parameters
from jaxcitcom.io.citcom.translation import AttachedMaps, Translation
from jaxcitcom.io.citcomsve.keys import ICE_DENSITY, WATER_DENSITY
from jaxcitcom.io.citcomsve.loads import Harmonic, IceStages
from jaxcitcom.io.citcomsve.problem import CitcomSVEInput
from jaxcitcom.io.citcomsve.structure import element_edges
from jaxcitcom.materials import YEAR, LonLatDepthGrid, RadialProfile

_MODEL = "1Dmodel_datafile"


def translate(keys: Parameters, problem: CitcomSVEInput) -> Translation:
    """The TOML case that describes the same run as a CitcomSVE input."""
    case, scales = Translation(keys, "loading"), problem.scales
    planet, creep, jumps, grids = problem.structure
    edges = element_edges(problem.nodes.radii * scales.length, jumps, problem.order)

    def profile(radial: RadialProfile) -> float | dict[str, object]:
        """A radial profile as a TOML case gives it: by depth within the mantle, or a number if constant."""
        values, depths = np.asarray(radial.values)[::-1], planet.radius - radial.radii[::-1]
        if np.all(values == values[0]):
            return values[0]
        if radial.interpolation == "layers":
            tops = np.append(0.0, depths[:-1])
            kept = (tops < np.ptp(edges)) & (np.append(tops[1:], np.inf) > 0)
            return {"depths": np.maximum(tops[kept], 0), "values": values[kept]}
        # Rows beyond the mantle give way to its ends.
        inside = (depths > 0) & (depths < np.ptp(edges))
        top, bottom = np.asarray(radial.at(edges[[-1, 0]] * [1 - 1e-14, 1 + 1e-14]))
        depths, values = np.r_[0.0, depths[inside], np.ptp(edges)], np.r_[top, values[inside], bottom]
        return {"depths": depths, "values": values, "interpolation": "arithmetic"}

    case.put("mesh.order", problem.order)
    case.put("mesh.elements", -(-problem.nodes.elements // problem.order), "mgunitx levels nprocx nodex")
    case.put("mesh.radius", edges, f"mgunitz levels nodez coor {_MODEL}")
    sources = {"radius": "radius", "core_radius": "radius_inner", "core_density": "density_below"}
    for name, origin in sources.items():
        case.put(f"planet.{name}", float(getattr(planet, name)), origin)
    case.put("planet.gravitational_constant", float(planet.gravitational_constant), "self_gravitation")
    case.put("planet.density", profile(planet.density), f"density compressible {_MODEL}")
    if planet.gravity is not None:
        case.put("planet.gravity", profile(planet.gravity), "gravacc 1Dmodel_g_from_file")
    for name in ("viscosity", "shear_modulus", "bulk_modulus"):
        if getattr(planet, name) is not None:
            case.put(f"{name}.radial", profile(getattr(planet, name)), _MODEL)
        if name in grids:
            grid, (low, high) = grids[name]
            file = case.attach(name, _maps(grid, grid.radii, (name, "radius"), ("", "m")))
            origin = "3d_visc_datafile" if name == "viscosity" else "3d_elastic_datafile"
            case.put(f"{name}.grid", file, origin)
            case.put(f"{name}.radial", 1.0)
            if low > 1 or high < np.inf:
                case.put(f"{name}.limits", [low, min(high, 1e300)], "visc_min visc_max")
    if creep is not None:
        case.put("creep.exponent", profile(creep.exponent), "sdepv_expt")
        case.put("creep.transition_stress", profile(creep.transition_stress), "sdepv_trns")
        case.put("creep.background_stress", profile(creep.background_stress), "sdepv_bg")
        case.put("creep.min_viscosity", profile(creep.min_viscosity), "visc_min")
    times, stages = problem.stages.step_times / YEAR, problem.stages
    if isinstance(load := problem.load, Harmonic):
        harmonic: dict[str, object] = {"degree": load.degree, "order": load.order}
        origins = "perturbl perturbm perturbmag"
        if load.tidal:
            case.put("tide.harmonics", [harmonic | {"potential": load.amplitude * scales.potential}], origins)
            case.put("tide.start", times[0], "load_stages_time_file")
        else:
            mass = load.amplitude * scales.density * scales.length
            case.put("load.harmonics", [harmonic | {"mass": mass, "times": times[0]}], origins)
    else:
        _put_ice(case, problem, load)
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


def _put_ice(case: Translation, problem: CitcomSVEInput, ice: IceStages) -> None:
    """Writes the case's `ice` and `ocean` tables, and attaches the maps of thickness and ocean fraction."""
    maps = ice.on_cells(problem.stages, problem.nodes.elements, problem.max_degree, len(problem.result_steps))
    times = problem.stages.times
    thickness = _maps(maps["thickness"], times, ("thickness", "time"), ("m", "s"))
    case.put("ice.file", case.attach("ice", thickness), "ice_datafile")
    case.put("ice.density", ICE_DENSITY)
    case.put("ice.sudden", ice.sudden, "NonZero_Init_ICELoad")
    case.put("ice.relative", bool(maps["thickness"].values.min() < 0))
    if ice.ocean:
        fraction = _maps(maps["fraction"], times, ("fraction", "time"), ("1", "s"))
        case.put("ocean.fraction", case.attach("ocean", fraction), "ocean_datafile")
        case.put("ocean.density", WATER_DENSITY)


def _maps(
    grid: LonLatDepthGrid, levels: np.ndarray, names: tuple[str, str], units: tuple[str, str]
) -> AttachedMaps:
    """The grid's values as maps at these `levels`. `names` and `units` are as in `AttachedMaps`."""
    axes = map(np.asarray, (grid.longitude, grid.latitude, levels, grid.values))
    return AttachedMaps._make((*axes, names, units))
