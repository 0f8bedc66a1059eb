"""Seismic tomography as relative velocity anomalies."""

from typing import Literal

import numpy as np

from jaxcitcom.arrays import RealNumber
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.io.readers.axes import units_of
from jaxcitcom.io.readers.coefficients import Layer, read_block, read_degree, read_long_layers
from jaxcitcom.io.readers.grids import choose_variable, is_netcdf, lon_lat_grid, opened
from jaxcitcom.io.text.rows import FilePath, Text, TextRow
from jaxcitcom.materials import CMB_RADIUS, EARTH_RADIUS, LayeredHarmonics, LonLatDepthGrid

_SCALES = {"percent": 0.01, "per cent": 0.01, "%": 0.01, "pct": 0.01, "fraction": 1.0, "1": 1.0}

# Knots of the radial splines of S20RTS and S40RTS, from the core (-1) to the Moho (+1).
_SPLINE_KNOTS = (
    *(-1.0, -0.78631, -0.59207, -0.41550, -0.25499, -0.10909, 0.02353, 0.14409, 0.25367, 0.35329, 0.44384),
    *(0.52615, 0.60097, 0.66899, 0.73081, 0.78701, 0.83810, 0.88454, 0.92675, 0.96512, 1.0),
)
_SPLINE_TOP = 6346e3
_SAMPLES_PER_KNOT = 8


def read_tomography(
    path: FilePath,
    *,
    variable: str | None = None,
    units: Literal["percent", "fraction"] | None = None,
    fill: float | None = None,
) -> LayeredHarmonics | LonLatDepthGrid:
    """A velocity anomaly dV/V as a fraction, positive where fast, against radius in metres.

    The format is told from the content. HC's short and long layered formats (per cent) and Ritsema's
    `.sph` (a fraction; its splines are sampled at 161 radii) give `LayeredHarmonics`. NetCDF gives a
    `LonLatDepthGrid`, with `variable` and `fill` (in the file's units) as in `read_grid`.

    `units` says what the file's numbers are, in place of what its format or `units` attribute says.
    A NetCDF variable whose attribute is neither per cent nor a fraction needs it.
    """
    if units is not None and units not in _SCALES:
        raise InputError(f"units must be 'percent' or 'fraction', not {units!r}")
    if is_netcdf(path):
        with opened(path) as dataset:
            array = choose_variable(dataset, variable, path, "depth")
            grid, stated = lon_lat_grid(dataset, array, path, "depth", fill), units_of(array)
        scale = _SCALES.get(units or stated.lower().strip("[]() "))
        if scale is None:
            found = f"is in {stated!r}" if stated else "has no units attribute"
            raise InputError(
                f"the variable {found}: if it is a relative anomaly, give units='percent' or 'fraction'", path
            )
        _check_size(path, scale * np.abs(grid.values).max())
        return LonLatDepthGrid(grid.longitude, grid.latitude, grid.radii, scale * grid.values)
    if variable is not None or fill is not None:
        raise InputError("variable and fill apply only to NetCDF files, and this is not one", path)
    text = Text(path)
    rows = text.data()
    read, stated = (_read_splines, "fraction") if len(rows[0].fields) == 4 else (_read_layers, "percent")
    radii, field = read(text, rows)
    field = field * _SCALES[units or stated]
    _check_size(path, field.rms().max())
    return LayeredHarmonics(radii, field)


def _check_size(path: FilePath, fraction: RealNumber) -> None:
    """Refuses a model whose largest velocity anomaly, `fraction`, is over 100%."""
    if fraction > 1:
        raise InputError(
            f"anomalies reach {100 * fraction:.4g} %: check the units, and that missing values are marked",
            path,
        )


def _read_layers(text: Text, rows: list[TextRow]) -> tuple[np.ndarray, HarmonicField]:
    """Rising radii `[layer]` in metres and harmonics `[layer, l, m]`, from HC's short or long format.

    The coefficients stay in the file's units.
    """
    first = rows[0]
    if len(first.fields) == 6:
        layers, count = read_long_layers(text, rows, 1), text.number(first.fields[3], first.line)
    elif len(first.fields) == 1:
        layers, count = _read_short_layers(text, rows), text.number(first.fields[0], first.line)
    else:
        raise text.error(
            "this is no tomography format: expected the number of layers, HC's six-number header, "
            "a .sph header, or NetCDF",
            first.line,
        )
    if not layers or len(layers) != count:
        raise text.error(f"this announces {count:g} layers, but the file holds {len(layers)}", first.line)
    places = [TextRow(layer.line, []) for layer in layers]
    radii = EARTH_RADIUS - 1e3 * np.array([layer.depth_km for layer in layers])
    text.require(places, (radii >= 0) & (radii <= EARTH_RADIUS + 10e3), "depth must be 0 to 6371 km")
    direction = 1 if radii[-1] >= radii[0] else -1
    text.require(places[1:], direction * np.diff(radii) >= 0, "this layer's depth is out of order")
    text.require(places[2:], radii[2:] != radii[:-2], "this is the third layer at one depth")
    degree = max(layer.fields[0].max_degree for layer in layers)
    if len(layers) * (degree + 1) ** 2 > 2**25:
        raise text.error(f"{len(layers)} layers to degree {degree} are too many to hold: truncate the model")
    fields = [layer.fields[0].truncate(degree) for layer in layers[::direction]]
    stacked = HarmonicField(np.stack([f.cos for f in fields]), np.stack([f.sin for f in fields]))
    return radii[::direction], stacked


def _read_short_layers(text: Text, rows: list[TextRow]) -> list[Layer]:
    """Reads every layer of HC's short format, where each is headed by its depth in km and then its degree."""
    layers, index = [], 1
    while index < len(rows):
        line = rows[index].line
        heading = text.numbers(rows[index : index + 2], 1, "a layer's depth in km, then its degree")
        if len(heading) < 2:
            raise text.error("the file ends after this layer's depth", line)
        fields, index = read_block(text, rows, index + 1, 1)
        layers.append(Layer(line, heading[0, 0], fields))
    return layers


def _read_splines(text: Text, rows: list[TextRow]) -> tuple[np.ndarray, HarmonicField]:
    """Rising radii in metres and harmonics `[radius, l, m]`, sampled from the splines of a `.sph` file."""
    from scipy.interpolate import CubicSpline, make_interp_spline

    size, splines = read_degree(text, rows[0].fields[0], rows[0].line) + 1, len(_SPLINE_KNOTS)
    values = np.array([text.number(field, line) for line, fields in rows[1:] for field in fields])
    if len(values) != splines * size**2:
        raise text.error(
            f"a .sph file of degree {size - 1} holds {splines * size**2} coefficients in {splines} splines, "
            f"but this has {len(values)}",
            rows[0].line,
        )
    # Splines run from the top down, and each degree is a0 a1 b1 a2 b2 ...
    values = values.reshape(splines, -1)[::-1]
    parts = np.zeros((splines, 2, size, size))
    for l in range(size):
        degree = values[:, l**2 : (l + 1) ** 2]
        parts[:, 0, l, 0] = degree[:, 0]
        parts[:, 0, l, 1 : l + 1] = degree[:, 1::2] / np.sqrt(2)
        parts[:, 1, l, 1 : l + 1] = degree[:, 2::2] / np.sqrt(2)
    knots = np.interp(_SPLINE_KNOTS, [-1, 1], [CMB_RADIUS, _SPLINE_TOP])
    steps = np.arange((splines - 1) * _SAMPLES_PER_KNOT + 1) / _SAMPLES_PER_KNOT
    radii = np.interp(steps, np.arange(splines), knots)
    # Each end takes the slope of the parabola through the three nearest knots.
    slopes = [
        (1, make_interp_spline(knots[near], parts[near], 2)(knots[end], nu=1))
        for near, end in ((slice(3), 0), (slice(-3, None), -1))
    ]
    sampled = CubicSpline(knots, parts, bc_type=slopes)(radii)
    return radii, HarmonicField(sampled[:, 0], sampled[:, 1])
