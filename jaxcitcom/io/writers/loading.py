"""What is stored of a loading result."""

import typing
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.io.storage.shares import own_share
from jaxcitcom.io.writers.netcdf import directions
from jaxcitcom.io.writers.sea_level import describe_ice, describe_sea
from jaxcitcom.io.writers.variables import (
    Variable,
    Variables,
    harmonic_field,
    harmonic_map,
    lateral_axes,
    map_axes,
    mesh_field,
    stack,
)
from jaxcitcom.loading import LoadingResponse
from jaxcitcom.loading.measure import measure_love_numbers, measure_periodic_response
from jaxcitcom.loading.result import LoadingFields, LoadingResult, second_invariant, surface_motion
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.materials import YEAR
from jaxcitcom.mesh import Mesh
from jaxcitcom.parallel import local_mask
from jaxcitcom.quantities import quantities

_TIME = ("time",)
# For a length and for its rate: the suffix of the variable's name, its units, and the end of its long name.
_VALUE_AND_RATE = (("", "m", ""), ("_rate", "m s-1", ", rate"))
_TENSOR = (0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)


def describe_response(model: LoadingSetup, result: LoadingResponse) -> Variables:
    """The variables that store what the 3-D solver and the radial twin both give of a loading model."""
    if not isinstance(result, LoadingResponse) or not np.array_equal(
        result.times, model.times.astype(result.times.dtype)
    ):
        raise InputError("this is not the result of solving that model")
    variables = {
        "time": Variable(_TIME, model.times, "s", "time"),
        "years": Variable(_TIME, model.times / YEAR, "Julian_year", "time in years"),
    }
    if model.mesh.is_global:
        variables |= _harmonics(model, result) | _love_numbers(model, result)
    if model.forcing.ice is not None:
        variables |= describe_ice(model.forcing.ice, model.times, model.cells)
    return variables if result.sea is None else variables | describe_sea(result.sea)


def describe_mesh_results(model: LoadingSetup, result: LoadingResponse) -> Variables:
    """The variables that only a 3-D loading result has: surface motion, dissipation, errors and fields.

    A result of another model, or with a step that did not converge, raises `InputError`.
    """
    mesh = model.mesh
    shape = mesh.fine.column_count, len(model.outputs), 3
    if (
        not isinstance(result, LoadingResult)
        or result.surface_displacement.shape != shape
        or len(result.fields) != len(model.field_outputs)
    ):
        raise InputError("this is not the result of solving that model in three dimensions")
    if not np.all(result.status.converged):
        raise InputError("a step did not converge, so there is no result to save")
    variables = {
        "total_dissipation": Variable(_TIME, np.asarray(result.dissipation), "W", "power of viscous heating"),
    }
    for name, (units, meaning, stored_as) in quantities("time error").items():
        variables[stored_as] = Variable(_TIME, np.asarray(getattr(result.time_error, name)), units, meaning)
    for name, units in (("displacement", "m"), ("velocity", "m s-1")):
        share = own_share(mesh, getattr(result, f"surface_{name}")).map(lambda run, _: run.swapaxes(1, 2))
        variables[f"surface_{name}"] = Variable(
            ("column", "component", "time"), share, units, f"{name} of the surface"
        )
    return variables | _interior(model, result) if result.fields else variables


def series_at(mesh: Mesh, result: LoadingResponse, first: np.ndarray, second: np.ndarray) -> Variables:
    """The motion of places, with any geoid and sea level, as variables `[time, station]` in m and m/s.

    The places are longitudes and latitudes in degrees, or x and y in a box. The motion comes from the
    harmonics on a shell, and from the mesh in a region.
    """
    if mesh.is_global:
        series = result.at(first, second)._asdict()
        if result.sea is not None:
            series["relative_sea_level"] = result.sea.at(first, second)
    else:
        series = {}
        motions = surface_motion(mesh, typing.cast(LoadingResult, result), first, second)
        for suffix, motion in zip(("", "_rate"), motions, strict=True):
            a, b, up = np.moveaxis(np.asarray(motion), -1, 0)
            east, north = (b, -a) if mesh.layout.grid.chart.spherical else (a, b)
            series |= {f"uplift{suffix}": up, f"east{suffix}": east, f"north{suffix}": north}
    variables = {}
    for name, values in series.items():
        units, meaning = "m s-1" if name.endswith("rate") else "m", f"{name.replace('_', ' ')} at the station"
        variables[name] = Variable(("time", "station"), np.asarray(values), units, meaning)
    return variables


def describe_stations(
    mesh: Mesh, result: LoadingResponse, stations: Mapping[str, Sequence[float]]
) -> Variables:
    """The `station_*` variables that store named places and their `series_at`.

    `stations` gives each name a longitude and latitude in degrees, or x and y in a box.
    """
    first, second = np.array(list(stations.values()), float).T
    variables = {"station": Variable(("station",), np.array(list(stations), object), None, "name")}
    for (axis, units), values in zip(lateral_axes(mesh).items(), (first, second), strict=True):
        variables[f"station_{axis}"] = Variable(("station",), values, units, f"{axis} of the station")
    return variables | {f"station_{name}": x for name, x in series_at(mesh, result, first, second).items()}


def _harmonics(model: LoadingSetup, result: LoadingResponse) -> Variables:
    """The variables that store a shell's response: harmonics and maps, gravity rates and polar motion."""
    # In NumPy, what is derived from the harmonics compiles nothing.
    result = jax.tree.map(lambda x, is_local: x if is_local else np.asarray(x), result, local_mask(result))
    units, meaning, _ = quantities("loading globe")["j2_rate"]
    variables = {"j2_rate": Variable(_TIME, np.asarray(result.j2_rate), units, meaning)}
    stokes = HarmonicField(*result.stokes_rates).truncate(model.max_degree)
    variables |= harmonic_field(
        "stokes_rate", stokes, "s-1", "rate of the geodetic Stokes coefficients", _TIME
    )
    for name, (units, meaning, _) in quantities("loading harmonics").items():
        variables |= harmonic_map(name, getattr(result, name), units, meaning, _TIME)
    for suffix, units, ending in _VALUE_AND_RATE:
        flow = jax.tree.map(np.asarray, getattr(result, f"horizontal{suffix}"))
        for kind in ("poloidal", "toroidal"):
            meaning = f"{kind} displacement{ending}"
            variables |= harmonic_field(kind + suffix, getattr(flow, kind), units, meaning, _TIME)
        maps = flow.to_grid(*map_axes(flow.max_degree, True))
        for name, values in zip(("east", "north"), maps, strict=True):
            meaning = f"{name}ward displacement{ending}"
            variables[name + suffix] = Variable(("time", "latitude", "longitude"), values, units, meaning)
        if model.rotation is not None:
            pole = np.asarray(getattr(result, f"polar_motion{suffix}"))
            for axis, toward, values in zip("xy", (0, 90), pole.T, strict=True):
                meaning = f"polar motion toward {toward} degrees east{ending}"
                variables[f"polar_motion_{axis}{suffix}"] = Variable(
                    _TIME, values, "rad" + units[1:], meaning
                )
    return variables


def _love_numbers(model: LoadingSetup, result: LoadingResponse) -> Variables:
    """The variables that store the Love numbers of a model that is forced by one harmonic, or else none.

    A periodic forcing gives complex numbers and a phase lag, if the times sample its last cycle.
    """
    load, tide = model.forcing.load, model.forcing.tide
    history: Any = load or tide
    if (load and tide) or model.forcing.ice is not None or not history.is_harmonic:
        return {}
    forced = np.any(np.asarray(history.field.cos), axis=0) | np.any(np.asarray(history.field.sin), axis=0)
    forced[: 2 if tide else 1] = False
    if forced.sum() != 1 or (harmonic := np.argwhere(forced)[0].tolist())[0] > model.max_degree:
        return {}
    kind = "tidal" if tide else "load"
    variables = {
        f"love_{name}": Variable((), np.int32(value), "1", f"{name} of the forcing")
        for name, value in zip(("degree", "order"), harmonic, strict=True)
    }
    if history.period is None:
        for name, values in measure_love_numbers(model, result, *harmonic)._asdict().items():
            meaning = f"{kind} Love number {name.replace('_', ', ')}"
            variables[f"love_{name}"] = Variable(_TIME, np.asarray(values), "1", meaning)
        return variables
    try:
        response = measure_periodic_response(model, result, history.period, *harmonic)
    except InputError:  # The times do not sample the last cycle.
        return {}
    for name, number in response.love_numbers._asdict().items():
        for part, take in (("real", np.real), ("imag", np.imag)):
            meaning = f"complex {kind} Love number {name}, {part} part"
            variables[f"love_{name}_{part}"] = Variable((), take(np.asarray(number)), "1", meaning)
    lag, power = np.asarray(response.phase_lag), np.asarray(response.dissipation)
    return variables | {
        "period": Variable((), history.period, "s", "period of the forcing"),
        "phase_lag": Variable((), lag, "rad", "lag of the deformation's potential"),
        "unit_dissipation": Variable((), power, "W s4 m-4", "mean power over the square of the potential"),
    }


def _interior(model: LoadingSetup, result: LoadingResult) -> Variables:
    """The variables that store the 3-D fields and their horizontal means along the dimension "field_time"."""
    mesh = model.mesh
    steps, places = np.unique(model.field_outputs, return_index=True)
    chosen = [result.fields[place] for place in places]
    snapshots = [_snapshot(mesh, fields) for fields in chosen]
    variables = {
        name: stack([snapshot[name] for snapshot in snapshots], "field_time") for name in snapshots[0]
    }
    for name, (units, meaning, _) in quantities("loading interior").items():
        values = np.stack([np.asarray(fields.means[name]).T.ravel() for fields in chosen])
        variables[f"mean_{name}"] = Variable(
            ("field_time", "gauss_level"), values, units, f"{meaning}, horizontal mean"
        )
    return variables | {
        "field_time": Variable(("field_time",), model.steps.times[steps], "s", "time of the fields"),
        "gauss_level": Variable(
            ("gauss_level",), mesh.quadrature_radii.T.ravel(), "m", "radius or height of the Gauss points"
        ),
    }


def _snapshot(mesh: Mesh, fields: LoadingFields) -> Variables:
    """The variables that store the 3-D fields at one time, with each component of stress and strain rate."""
    variables = {
        "displacement": mesh_field(mesh, fields.displacement, "m", "displacement"),
        "pressure": mesh_field(mesh, fields.pressure, "Pa", "change of pressure at a material point, mean"),
        "viscosity": mesh_field(mesh, fields.viscosity, "Pa s", "viscosity, geometric mean", log=True),
        "dissipation": mesh_field(mesh, fields.dissipation, "W m-3", "viscous heating, mean"),
    }
    axes = directions(mesh)
    for name in ("stress", "strain_rate"):
        tensor, (units, meaning, _) = getattr(fields, name), quantities("loading interior")[name]
        variables[name] = mesh_field(mesh, second_invariant(tensor), units, f"{meaning}, mean")
        for index, (i, j) in enumerate(_TENSOR):
            meaning = f"deviatoric {name.replace('_', ' ')}, {axes[i]}-{axes[j]} component, mean"
            variables[f"{name}_{axes[i]}_{axes[j]}"] = mesh_field(mesh, tensor[..., index], units, meaning)
    return variables
