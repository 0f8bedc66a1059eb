"""CitcomS's initial temperature and tracers, as keys of a TOML case."""

from itertools import chain, repeat
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxcitcom.flow.fields import MAX_DEGREE
from jaxcitcom.io.citcom.numbers import Numbers
from jaxcitcom.io.citcom.translation import Translation
from jaxcitcom.io.citcoms.geometry import Nodes
from jaxcitcom.io.citcoms.keys import CitcomSScales, Keys
from jaxcitcom.io.citcoms.materials import linear
from jaxcitcom.io.citcoms.results import assemble, expanded, output_file
from jaxcitcom.mesh.charts import unit_vector

if TYPE_CHECKING:
    import xarray as xr

_INITIAL = "temperature.initial"
"""The TOML table of the initial temperature."""
_PERTURBED = "num_perturbations perturbl perturbm perturbmag"
"""The CitcomS keys behind the perturbations of the initial temperature."""
_Wave = tuple[int, int, float, int]
"""A perturbation's degree, order and size, and the index of its radial node."""
_METHODS = -1, 0, 1, 2, 3, 10, 11, 12, 90
"""The values of `tic_method` that are supported."""


def _old_file(keys: Keys, kind: str, rank: int, required: bool = True) -> Path | None:
    """The path of one rank's output file of the earlier run that this one starts from.

    A missing file is an error if `required`, and otherwise gives None.
    """
    prefix = keys.beside(expanded(keys.text("datadir_old", "."))) / keys.text("datafile_old", "initialize")
    step = keys.integer("solution_cycles_init", 0)
    if path := output_file(str(prefix), kind, rank, step):
        return keys.digested("datafile_old", f"{kind}.{rank}", path)
    if required:
        raise keys.error("datafile_old", f"there is no file {f'{prefix}.{kind}.{rank}.{step}'[:300]!r}")
    return None


def method(keys: Keys) -> int:
    """The value of `tic_method`, which chooses CitcomS's initial temperature.

    Unsupported ones are refused.
    """
    if (kind := keys.integer("tic_method", 0, -1, 1000)) not in _METHODS:
        raise keys.error("tic_method", f"must be one of {', '.join(map(str, _METHODS))}, not {kind}")
    return kind


def put_old_temperature(case: Translation, keys: Keys, nodes: Nodes) -> float:
    """Sets the initial temperature from an earlier run's files, and returns their nondimensional time."""
    kind = "t" if _old_file(keys, "t", 0, False) and not _old_file(keys, "velo", 0, False) else "velo"
    values, time = assemble(nodes, kind, lambda rank: _old_file(keys, kind, rank) or Path())
    dataset = nodes.dataset().assign(temperature=(("cap", "y", "x", "z"), np.clip(values[..., -1], 0, 1)))
    origins = "datafile_old datadir_old solution_cycles_init"
    case.put(f"{_INITIAL}.field", case.attach("temperature", dataset), origins)
    return time or 0.0


def put_temperature(
    case: Translation, keys: Keys, nodes: Nodes, scales: CitcomSScales, buoyancy: np.ndarray
) -> set[int]:
    """Writes the initial temperature that `tic_method` chooses into the case.

    Returns the indices of the radial nodes that must be element boundaries. `buoyancy` is nondimensional
    density times expansivity at the radial nodes.
    """
    kind, radii = method(keys), nodes.radii
    top, bottom = keys.real("toptbcval", 0), keys.real("bottbcval", 1)
    height = (radii - radii[0]) / np.ptp(radii)
    if kind == 0:
        # The plus is CitcomS's.
        ends = bottom - (bottom + top) * height[[0, -1]]
        if top:
            keys.warn("toptbcval", f"as in CitcomS, tic_method=0 starts with {-top:g} just below the top")
        case.put(f"{_INITIAL}.radial", linear(radii[[0, -1]], scales, ends), "tic_method")
    elif kind == 3:
        if not all(map(keys.has_one_temperature, ("top", "bottom"))):
            profile = top + (bottom - top) * (1 - height) * radii[0] / radii
            case.put(f"{_INITIAL}.radial", linear(radii, scales, profile), "tic_method")
    else:
        interior = 1.0 if kind == 1 else 0.0 if kind == 90 else keys.real("mantle_temp", 1)
        case.put(f"{_INITIAL}.radial", interior, "tic_method mantle_temp")
    for side, methods, value in (("top", (1, 2, 10, 12), top), ("bottom", (11, 12), bottom)):
        if kind in methods:
            age = keys.number("half_space_age", 40) / keys.number("inputdiffusivity", 1)
            case.put(f"{_INITIAL}.{side}_age", age, "half_space_age")
            if not keys.has_one_temperature(side):
                case.put(f"{_INITIAL}.{side}", value, f"{side[:3]}tbcval")
    if kind == 2:
        case.put(f"{_INITIAL}.blobs", [_blob(keys, nodes, scales)], "blob_center blob_radius blob_dT")
    if kind in (1, 2):
        return set()
    waves = _perturbations(keys, nodes, layered=kind == 0)
    if kind == 90:
        return _put_sheet(case, keys, nodes, scales, waves[0], buoyancy)
    built = []
    for degree, order, size, node in waves:
        perturbation: dict[str, object] = {"degree": degree, "order": order, "cos": size}
        if kind == 0:
            perturbation["depths"] = _tent(nodes, scales, node)
        elif nodes.is_global and order:
            perturbation["sin"] = size
        built += [perturbation] * bool(size and (kind or 0 < node < len(radii) - 1))
    if built:
        case.put(f"{_INITIAL}.perturbations", built, _PERTURBED + " perturblayer" * (kind == 0))
    return set()


def _tent(nodes: Nodes, scales: CitcomSScales, node: int) -> np.ndarray:
    """The depths in metres of the radial node above `node`, of that node and of the one below.

    A perturbation on one layer of nodes is a tent over these three depths.
    """
    return (nodes.radii[-1] - nodes.radii.take([node + 1, node, node - 1], mode="clip")) * scales.length


def _perturbations(keys: Keys, nodes: Nodes, layered: bool) -> list[_Wave]:
    """The degree, order, size and radial node's index of each perturbation of the initial temperature.

    The node is from `perturblayer` if `layered`, and otherwise is the middle one.
    """
    middle = (len(nodes.radii) - 1) // 2
    if not (count := keys.integer("num_perturbations", 0, high=255)):
        cause = "without any, CitcomS perturbs by degree 2, order 2 and size 1, as here"
        keys.warn("num_perturbations", cause)
        return [(2, 2, 1.0, middle)]
    degree, order, size = (keys.several(name, count, None) for name in ("perturbl", "perturbm", "perturbmag"))
    layer = keys.several("perturblayer", count, None) if layered else np.full(count, middle + 1)
    for name, values, low, high in (
        ("perturbl", degree, 0, MAX_DEGREE),
        ("perturbm", order, 0, degree if nodes.is_global else MAX_DEGREE),
        ("perturblayer", layer, 1, len(nodes.radii)),
    ):
        if np.any((values % 1 != 0) | (values < low) | (values > high)):
            raise keys.error(name, f"each must be a whole number from {low} to {np.max(high):g}")
    return [(int(l), int(m), a, int(k) - 1) for l, m, a, k in zip(degree, order, size, layer, strict=True)]


def _put_sheet(
    case: Translation, keys: Keys, nodes: Nodes, scales: CitcomSScales, wave: _Wave, buoyancy: np.ndarray
) -> set[int]:
    """Writes the load of `tic_method=90` into the case, and returns the index of its radial node in a set.

    The load is a sheet of mass, unless the temperature has to evolve or there are no harmonics: then it is a
    tent of temperature. `wave` is from `_perturbations`.
    """
    degree, order, _, node = wave
    if node == 0:
        raise keys.error("tic_method", "the sheet needs a radial node inside the mesh")
    harmonic, depths = {"degree": degree, "order": order}, _tent(nodes, scales, node)
    if nodes.is_global and degree and keys.switch("stokes_flow_only", False):
        mass = -scales.rayleigh * scales.anomaly * scales.length * buoyancy[node]
        sheet = {"depth": depths[1]} | harmonic | {"mass": mass}
        case.put("density.sheets", [sheet], "tic_method perturbl perturbm")
    else:
        tent = harmonic | {"cos": 2 * scales.length / np.ptp(depths), "depths": depths}
        case.put(f"{_INITIAL}.perturbations", [tent], "tic_method perturbl perturbm")
    return {node}


def _blob_centre(keys: Keys, nodes: Nodes) -> np.ndarray:
    """The colatitude and longitude in radians, and the nondimensional radius, of the blob's centre."""
    if "blob_center" in keys or nodes.is_global:
        return keys.several("blob_center", 3, None)
    return np.array([np.mean([axis.min(), axis.max()]) for axis in nodes[:3]])


def boundary_temperature(keys: Keys, nodes: Nodes, side: str, value: float) -> "xr.Dataset":
    """The temperature on the nodes of the "top" or the "bottom", by `toptbc_pole` and `blob_bc_persist`.

    `value` is that boundary's temperature without those keys.
    """
    values, is_top = np.full(nodes.shape[:3], value), side == "top"
    if is_top and keys.switch("toptbc_pole", False):
        if not nodes.is_global:
            raise keys.error("toptbc_pole", "as in CitcomS, it needs the whole shell")
        keys.warn("toptbc_pole", "as in CitcomS, the poles get toptbcval and the equator toptbcval_pole")
        values += (keys.real("toptbcval_pole", 0) - value) * np.sin(nodes.colatitude)
    if keys.keeps_blob():
        colatitude, longitude, radius = _blob_centre(keys, nodes)
        places = nodes.radii[-1 if is_top else 0] * unit_vector(nodes.colatitude, nodes.longitude)
        distance = np.linalg.norm(places - radius * unit_vector(colatitude, longitude), axis=-1)
        size, excess = _blob_size(keys)
        distance /= size
        around = value if is_top else keys.real("mantle_temp", 1)
        values = np.where(distance < 1, around + excess * np.exp(-distance), values)
    return nodes.dataset().assign(temperature=(("cap", "y", "x"), values))


def _blob(keys: Keys, nodes: Nodes, scales: CitcomSScales) -> dict[str, object]:
    """The blob of temperature of `tic_method=2`, as an entry of the case's `temperature.initial.blobs`."""
    colatitude, longitude, radius = _blob_centre(keys, nodes)
    center = [np.degrees(longitude), 90 - np.degrees(colatitude), (nodes.radii[-1] - radius) * scales.length]
    size, excess = _blob_size(keys)
    return {"center": center, "radius": size * scales.length, "value": excess, "shape": "exponential"}


def _blob_size(keys: Keys) -> tuple[float, float]:
    """The blob's radius, and the excess of temperature at its centre, both nondimensional."""
    return keys.number("blob_radius", 0.063), keys.real("blob_dT", 0.18)


def put_tracers(case: Translation, keys: Keys, nodes: Nodes, scales: CitcomSScales, order: int) -> int:
    """Writes the case's `tracers` table, and returns the number of flavours, which is 0 without tracers.

    `order` is that of the case's elements.
    """
    if not keys.switch("tracer", False):
        if keys.switch("tracer_enriched", False):
            raise keys.error("tracer_enriched", "it needs tracer=on")
        return 0
    flavours, source = keys.integer("tracer_flavors", 0, high=64), keys.integer("tracer_ic_method", 0, high=2)
    case.put("tracers.flavours", max(flavours, 1), "tracer_flavors")
    case.put("tracers.split", True)
    if source:
        ranks = [rank for rank, _ in nodes.blocks()]
        paths = [keys.file("tracer_file")] if source == 1 else [_old_file(keys, "tracer", r) for r in ranks]
        tables = [_tracer_rows(Numbers(path), source, nodes, flavours) for path in paths if path]
        file = case.attach("tracers", _tracer_dataset(np.concatenate(tables), scales))
        case.put("tracers.file", file, "tracer_file datafile_old")
    else:
        count = keys.integer("tracers_per_element", 10, 1, 10**4) * order**3
        case.put("tracers.per_element", count, "tracers_per_element")
    if flavours > 1 and not source:
        radii = np.clip(keys.several("z_interface", flavours - 1, 0.7), *nodes.radii[[0, -1]])
        if np.any(np.diff(radii) > 0):
            raise keys.error("z_interface", "these are radii, and the highest comes first")
        tops = np.append(nodes.radii[-1], radii)
        thick = tops > np.append(radii, nodes.radii[0])
        depths = (nodes.radii[-1] - tops[thick]) * scales.length
        case.put("tracers.flavour", {"depths": depths, "values": np.flatnonzero(thick) + 0.0}, "z_interface")
    if flavours > 1 and keys.switch("chemical_buoyancy", True):
        keys.integer("buoy_type", 1, 1, 1)
        excess = keys.several("buoyancy_ratio", flavours - 1, 1) * scales.rayleigh * scales.anomaly
        case.put("tracers.excess_density", [0.0, *excess], "buoyancy_ratio")
    if keys.switch("tracer_enriched", False):
        if flavours < 2:
            raise keys.error("tracer_enriched", "it needs two flavours or more")
        extra = (keys.real("Q0_enriched", 0) - keys.real("Q0", 0)) * scales.heating
        case.put("tracers.heating", extra * (np.arange(flavours) == 1), "Q0_enriched")
    return flavours


def _tracer_rows(file: Numbers, source: int, nodes: Nodes, flavours: int) -> np.ndarray:
    """The checked rows of a file of tracers: colatitude and longitude in radians, radius and flavour.

    `source` is `tracer_ic_method`: 1 for `tracer_file`, and 2 for an earlier run's output.
    """
    head = 2 * source
    count, width = file.header(head - source + 1, "the numbers of tracers and of columns")[-2:]
    if width < 3 + bool(flavours):
        raise file.error(f"there are {width} columns, and these tracers need {3 + bool(flavours)}", 0)
    file.expect(head + count * width, chain([head], repeat(width, count)), f"{count} tracers")
    table = file.values[head:].reshape(count, width)
    flavour = table[:, 3] if flavours else np.zeros(count)
    cause = f"a flavour is a whole number below tracer_flavors, which is {flavours}"
    file.require((flavour % 1 == 0) & (flavour >= 0) & (flavour < max(flavours, 1)), head, width, cause)
    places = table[:, :3].copy()
    limits = [(0, np.pi), (-np.inf, np.inf)] if nodes.is_global else [(x.min(), x.max()) for x in nodes[:2]]
    low, high = np.transpose([*limits, nodes.radii[[0, -1]]])
    if not nodes.is_global:
        places[:, 1] = low[1] - 1e-4 + (places[:, 1] - low[1] + 1e-4) % (2 * np.pi)
    inside = np.all((places > low - 1e-4) & (places < high + 1e-4), axis=1)
    file.require(inside, head, width, "this tracer is outside the mesh")
    return np.column_stack([np.clip(places, low, high), flavour])


def _tracer_dataset(table: np.ndarray, scales: CitcomSScales) -> "xr.Dataset":
    """The rows of `_tracer_rows` as a Dataset, in degrees and metres."""
    import xarray as xr

    colatitude, longitude, radius, flavour = table.T
    columns = {"longitude": np.degrees(longitude), "latitude": 90 - np.degrees(colatitude)}
    columns |= {"radius": radius * scales.length, "flavour": flavour.astype(np.int32)}
    return xr.Dataset({f"tracer_{name}": ("tracer", values) for name, values in columns.items()})
