"""Turning a file's vertical coordinate into radius in metres."""

import re

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.io.text.rows import FilePath
from jaxcitcom.materials import EARTH_RADIUS

_KINDS = {
    "depth": {"depth", "depths", "dep"},
    "radius": {"radius", "radii", "rad", "r"},
    "height": {"height", "elevation", "altitude"},
}
_METRES = {
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1e3),
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
}


def words(label: str) -> list[str]:
    """The lower-case words of a name such as "TopDepth_km" or "depth [m]"."""
    return re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", label).lower())


def vertical_kind(label: str) -> str | None:
    """Which of "depth", "radius" and "height" a column's or axis's name means, or None for none of them."""
    return next((kind for kind, names in _KINDS.items() if names.intersection(words(label))), None)


def thickness_unit(units: str) -> float | None:
    """The metres in a thickness's units, 1 if there are none, or None for such as "kg m-2" and "m/yr"."""
    if not units:
        return 1.0
    return None if re.search(r"kg|\d|/|\bper\b", units.lower()) else length_unit(units)


def length_unit(label: str) -> float | None:
    """The unit of length that a name mentions, in metres: 1000 for km, 1 for m, and otherwise None."""
    return next((_METRES[word] for word in words(label) if word in _METRES), None)


def is_relative(values: np.ndarray) -> bool:
    """Whether values look like r/R, the radius over the Earth's."""
    return bool(values.min() >= 0 and 0.5 < values.max() <= 1.001)


def to_radius(values: np.ndarray, kind: str | None, unit: float | None, path: FilePath) -> np.ndarray:
    """Converts a file's vertical coordinate to radius in metres, in the same shape.

    `kind` is "depth", "radius" or "height", and `unit` is the values' unit in metres. Either may be None, and
    is then taken from the range of the values. `path` is for error messages.

    In the mantle, r/R, depths (under 3000 km) and radii (over 3400 km), in km or m, do not overlap.
    """
    if unit is None and kind in (None, "radius") and is_relative(values):
        return values * EARTH_RADIUS
    span = f"from {values.min():g} to {values.max():g}"
    largest = np.abs(values).max()
    if unit is None and 0 < largest <= 1.001:
        raise InputError(f"levels {span} are neither r/R nor in km or m: name their unit", path)
    metres = values * (unit or (1e3 if largest < 6500 else 1.0))
    if kind is None and metres.min() > 3400e3:
        kind = "radius"
    elif kind is None and np.abs(metres).max() < 3000e3:
        kind = "depth" if metres.mean() >= 0 else "height"
    elif kind is None:
        raise InputError(f"levels {span} may be depths or radii: name them 'depth' or 'radius'", path)
    radius = {"radius": metres, "depth": EARTH_RADIUS - metres, "height": EARTH_RADIUS + metres}[kind]
    if radius.min() < 0 or not 3400e3 < radius.max() <= EARTH_RADIUS + 50e3:
        raise InputError(f"a {kind} {span} is outside the Earth's mantle: check its unit and sign", path)
    return radius
