"""Three-component velocities of GNSS stations: GAGE's (PBO's) velocity files, and tables with a header."""

import numpy as np

from jaxcitcom.geodesy import Frame
from jaxcitcom.inverse.gia import StationVelocities
from jaxcitcom.io.readers.rates import UPLIFT_COLUMNS
from jaxcitcom.io.text.columns import PLACE, Columns
from jaxcitcom.io.text.rows import FilePath
from jaxcitcom.materials import YEAR

_COMPONENTS = "east", "north", "uplift"


def _horizontal(name: str) -> dict[str, tuple[str, ...]]:
    """The names that a header may give to the component "east" or "north", and to its error."""
    x = name[0]
    rates = (
        name,
        f"v{x}",
        f"v {x}",
        f"v {name}",
        f"{name} velocity",
        f"{name} rate",
        f"{name} vel",
        f"{x} rate",
    )
    return {
        name: rates,
        f"{name} error": (f"s{x}", f"sv{x}", f"sig{x}", *(f"{y} error" for y in (x, *rates))),
    }


_OWN = (
    PLACE
    | _horizontal("east")
    | _horizontal("north")
    | {name: UPLIFT_COLUMNS[name] for name in ("station", "uplift")}
    | {"uplift error": tuple(name for name in UPLIFT_COLUMNS["error"] if name != "v error")}
)
_GAGE = {
    "station": ("Dot#",),
    "longitude": ("Ref_Elong",),
    "latitude": ("Ref_Nlat",),
    **{name: (f"d{name[0].upper()}/dt",) for name in _COMPONENTS},
    **{f"{name} error": (f"S{name[0].upper()}d",) for name in _COMPONENTS},
}
_REQUIRED = (*PLACE, *_COMPONENTS, *(f"{name} error" for name in _COMPONENTS))


def read_station_velocities(path: FilePath, frame: Frame = "CM") -> StationVelocities:
    """Reads east, north and upward velocities with their errors, and gives them in m/s.

    - A velocity file of GAGE or PBO, in m/yr. Of a station's several rows the last is read.
    - A table whose header names longitude, latitude, ve, vn, vu, se, sn and su, and may name station. Longer
      names such as east_velocity and east_error will do. The unit is mm/yr unless a name gives another.

    `frame` is the origin in which the data are to be predicted. No motion of plates is removed.
    """
    table = Columns(path, _GAGE, _REQUIRED)
    is_gage = bool(table.rows) and table.label("longitude").text.lower() == "ref_elong"
    table = table if is_gage else Columns(path, _OWN, _REQUIRED)
    table.require_header()
    labels = [table.label(name) for name in _COMPONENTS]
    length = next((label.length for label in labels if label.length), 1.0 if is_gage else 1e-3)
    time = next((label.time for label in labels if label.time), YEAR)
    observed, errors = [], []
    for name, label in zip(_COMPONENTS, labels, strict=True):
        own, error = (label.length or length, label.time or time), table.label(f"{name} error")
        observed.append(table.values(name) * own[0] / own[1])
        errors.append(table.errors(f"{name} error") * (error.length or own[0]) / (error.time or own[1]))
    names = table.words("station") if "station" in table else None
    data = StationVelocities(*table.places(), np.transpose(observed), np.transpose(errors), names, frame)
    if not is_gage:
        table.warn_of_unused_columns()
        return data
    return data[np.array(list({name: row for row, name in enumerate(data.names)}.values()))]
