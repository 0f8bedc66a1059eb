"""What is stored of a convection result, beside its flow."""

import json
from collections.abc import Sequence

import numpy as np

from jaxcitcom.convection import composition, storage
from jaxcitcom.convection.result import ConvectionResult
from jaxcitcom.convection.series import Series
from jaxcitcom.convection.setup import ConvectionSetup
from jaxcitcom.convection.tracers import Swarm
from jaxcitcom.io.storage.shares import own_share
from jaxcitcom.io.writers.netcdf import FORMAT_VERSION
from jaxcitcom.io.writers.variables import Variable, Variables, harmonic_field, lateral_axes, mesh_field
from jaxcitcom.materials import YEAR
from jaxcitcom.quantities import quantities


def describe_convection(model: ConvectionSetup, result: ConvectionResult) -> Variables:
    """The variables that store convection beside its flow: temperature, heat flux, tracers and series."""
    mesh, last = model.mesh, int(result.steps)
    variables = describe_series(result.series, last) | {
        "temperature": mesh_field(mesh, result.temperature, "K", "temperature"),
        "top_heat_flux": mesh_field(mesh, result.top_heat_flux, "W m-2", "upward heat flux, top"),
        "bottom_heat_flux": mesh_field(mesh, result.bottom_heat_flux, "W m-2", "upward heat flux, bottom"),
    }
    if result.surface_height is not None:
        variables["surface_height"] = mesh_field(
            mesh, result.surface_height, "m", "the free surface's height"
        )
    if model.tracers is not None and result.tracers is not None:
        variables |= _tracers(model, result.tracers)
        shares = composition.at_gauss_points(mesh, model.tracers, result.composition.swapaxes(0, 1))
        for flavour in range(model.tracers.flavours):
            share = shares[flavour] + 0 * result.density
            variables[f"composition_{flavour}"] = mesh_field(mesh, share, "1", f"share of flavour {flavour}")
    return variables | _history(model, result, last)


def describe_series(series: Series, last: int) -> Variables:
    """The variables that store a time series along the dimension "step", from step 0 to step `last`.

    A `series` of a single row is stored as step `last` alone.
    """
    rows = slice(last + 1)
    steps = np.arange(last + 1, dtype=np.int32)[-len(series.time) :]
    variables = {"step": Variable(("step",), steps, "1", "step")}
    for field, (units, meaning, name) in quantities("series").items():
        if getattr(series, field) is None:
            continue
        values = np.asarray(getattr(series, field))[rows]
        parts = {"": values} if values.ndim == 1 else {"least": values[:, 0], "greatest": values[:, 1]}
        for end, part in parts.items():
            variables[(name or field).format(end)] = Variable(("step",), part, units, meaning.format(end))
    if series.empty_cells is not None:
        for field, (units, meaning, _) in quantities("flavour series").items():
            if steps[0] == 0 or field != "volume_error":
                for flavour, part in enumerate(np.asarray(getattr(series, field))[rows].T):
                    meant = f"{meaning}, flavour {flavour}"
                    variables[f"{field}_{flavour}"] = Variable(("step",), part, units, meant)
    return variables


def series_table(series: Series, si: bool) -> str:
    """A time series as CSV text with a row for each step, under a comment that gives the format's version.

    With `si` there is also a column of the time in Myr.
    """
    columns = {
        name: variable.values for name, variable in describe_series(series, len(series.time) - 1).items()
    }
    columns |= {"Myr": columns["time"] / (1e6 * YEAR)} if si else {}
    rows = (",".join(f"{value:.9g}" for value in row) for row in zip(*columns.values(), strict=True))
    title = f"# jaxcitcom series; format version {FORMAT_VERSION}; {'SI' if si else 'nondimensional'} units"
    return "\n".join([title, ",".join(columns), *rows]) + "\n"


def paraview_series(files: Sequence[tuple[str, float]]) -> str:
    """The JSON text of ParaView's index of a series of files, from their names and times."""
    entries = [{"name": name, "time": time} for name, time in files]
    return json.dumps({"file-series-version": "1.0", "files": entries}, indent=1) + "\n"


def _tracers(model: ConvectionSetup, swarm: Swarm) -> Variables:
    """The variables `[element, slot]` that store each tracer's flavour, number and three coordinates."""
    mesh, swarm, dimensions = model.mesh, storage.by_element(model, swarm), ("element", "slot")
    axes = lateral_axes(mesh) | {"radius" if mesh.layout.grid.chart.spherical else "z": "m"}
    flavour, number = own_share(mesh, swarm.flavour), own_share(mesh, swarm.number)
    variables = {
        "tracer_flavour": Variable(dimensions, flavour, "1", "the tracer's flavour, or -1 in an empty slot"),
        "tracer_number": Variable(dimensions, number, "1", "the tracer's number, or -1 in an empty slot"),
    }
    for (axis, units), values in zip(axes.items(), swarm.coordinates(mesh), strict=True):
        share = own_share(mesh, values).map(lambda x, rows: np.where(flavour.runs[rows.start] < 0, np.nan, x))
        variables[f"tracer_{axis}"] = Variable(dimensions, share, units, f"{axis} of the tracer")
    return variables


def _history(model: ConvectionSetup, result: ConvectionResult, last: int) -> Variables:
    """The `*_history` variables that store the fields named in `model.record`, at steps 0 to `last`."""
    variables: Variables = {}
    on_mesh = {
        "surface_velocity": (("column", "component", "step"), "m s-1"),
        "top_deflection": (("column", "step"), "m"),
        "temperature": (("column", "level", "step"), "K"),
    }
    for name in model.record:
        values, meaning = getattr(result.history, name), f"{name.replace('_', ' ')} at every step"
        if values is None:
            continue
        if name in on_mesh:
            share = own_share(model.mesh, values).map(lambda x, _: np.moveaxis(x[:, : last + 1], 1, -1))
            variables[f"{name}_history"] = Variable(on_mesh[name][0], share, on_mesh[name][1], meaning)
        else:
            variables |= harmonic_field(f"{name}_history", values[: last + 1], "m", meaning, ("step",))
    return variables
