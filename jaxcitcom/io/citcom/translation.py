"""A TOML case made from a Citcom input: its values, where each came from, and the data beside it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcitcom.io.citcom.parameters import Parameters

if TYPE_CHECKING:
    import xarray as xr

Key = tuple[str, ...]
"""A dotted TOML key, split at its dots."""
_LONGEST_ROW = 6
"""The most values of a list that are written on one line."""


class AttachedMaps(NamedTuple):
    """A stack of maps, `values[level, latitude, longitude]`, in place of a NetCDF file.

    It is no Dataset, since importing xarray would add a twentieth to a short run.

    Attributes:
        names, units: of the values and of the levels. The values' unit may be empty.
    """

    longitude: np.ndarray
    latitude: np.ndarray
    levels: np.ndarray
    values: np.ndarray
    names: tuple[str, str]
    units: tuple[str, str]

    def dataset(self) -> "xr.Dataset":
        """The maps as a Dataset with one variable."""
        import xarray as xr

        axes = {
            self.names[1]: (self.levels, self.units[1]),
            "latitude": (self.latitude, "degrees_north"),
            "longitude": (self.longitude, "degrees_east"),
        }
        coordinates = {axis: (axis, values, {"units": unit}) for axis, (values, unit) in axes.items()}
        variable = list(axes), self.values, {"units": self.units[0]} if self.units[0] else {}
        return xr.Dataset({self.names[0]: variable}, coordinates)


class Translation:
    """A TOML case that is built up from a Citcom input, and remembers the Citcom keys behind each value.

    Attributes:
        keys: the Citcom input.
        values: the case, as nested dictionaries.
        attached, attached_maps: the content of each NetCDF file that the values name.
    """

    def __init__(self, keys: Parameters, kind: str) -> None:
        self.keys = keys
        self.values: dict[str, Any] = {"version": 1, "kind": kind}
        self.attached: dict[str, xr.Dataset] = {}
        self.attached_maps: dict[str, AttachedMaps] = {}
        self._origins: dict[Key, list[str]] = {}

    def put(self, name: str, value: object, origins: str = "") -> None:
        """Sets the dotted TOML key `name`. `origins` lists the Citcom keys behind it, separated by blanks."""
        *tables, last = key = tuple(name.split("."))
        node = self.values
        for table in tables:
            node = node.setdefault(table, {})
        node[last], self._origins[key] = _plain(value), origins.split()

    def attach(self, name: str, content: "xr.Dataset | AttachedMaps") -> str:
        """Keeps the content of a NetCDF file of the case, and returns the file's name for a value to hold."""
        if isinstance(content, AttachedMaps):
            self.attached_maps[f"{name}.nc"] = content
        else:
            self.attached[f"{name}.nc"] = content
        return f"{name}.nc"

    def origin(self, key: tuple[str | int, ...]) -> str | None:
        """The Citcom key to blame for a TOML key or table."""
        related = (names for at, names in self._origins.items() if at[: len(key)] == key[: len(at)])
        return next((name for names in related for name in names if name in self.keys), None) if key else None

    def text(self, stem: str, title: str) -> str:
        """The case as TOML text, with `title` and each value's Citcom keys as comments.

        Each attached file is named `{stem}.{name}` in the text.
        """
        import tomlkit

        def item(value: object) -> Any:
            if isinstance(value, dict):
                table = tomlkit.inline_table()
                table.update({name: item(part) for name, part in value.items()})
                return table
            if isinstance(value, list):
                array = tomlkit.array()
                array.extend(map(item, value))
                return array
            is_file = isinstance(value, str) and value in (*self.attached, *self.attached_maps)
            return tomlkit.item(f"{stem}.{value}" if is_file else value)

        def spelled(value: object) -> str:
            """A value as text, in which a long list has four values to a line, and each table its own."""
            parts = value if isinstance(value, list) else []
            tables = bool(parts) and isinstance(parts[0], dict)
            if not tables and len(parts) <= _LONGEST_ROW:
                return item(value).as_string()
            texts, width = [item(part).as_string() for part in parts], 1 if tables else 4
            rows = (", ".join(texts[i : i + width]) for i in range(0, len(texts), width))
            return "[\n" + "".join(f"    {row},\n" for row in rows) + "]"

        def lines(prefix: Key, table: dict[str, Any]) -> Iterator[str]:
            tables = (name for name in table if isinstance(table[name], dict))
            inner = [name for name in tables if (*prefix, name) not in self._origins]
            if prefix and len(inner) < len(table):
                yield from ("", f"[{'.'.join(prefix)}]")
            for name in (name for name in table if name not in inner):
                if origins := self._origins.get((*prefix, name)):
                    yield f"# {', '.join(origins)}"
                yield f"{name} = {spelled(table[name])}"
            for name in inner:
                yield from lines((*prefix, name), table[name])

        head = ["# " + "".join(c if c.isprintable() else "?" for c in line) for line in title.split("\n")]
        return "\n".join([*head, *lines((), self.values)]) + "\n"


def _plain(value: object) -> object:
    """A value in Python's own types, with floats rounded to 14 digits to drop the noise that scaling leaves.

    Arrays and tuples become lists, and a dictionary loses its entries that are None.
    """
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items() if part is not None}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(part) for part in value]
    value = value.item() if isinstance(value, np.generic) else value
    return float(f"{value:.14g}") + 0.0 if isinstance(value, float) else value
