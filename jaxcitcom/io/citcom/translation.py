"""A TOML case made from a Citcom input: its values, where each came from, and the data beside it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcitcom.io.citcom.parameters import Parameters

Key = tuple[str, ...]
_LONGEST_ROW = 6


class Translation:
    """`attached` holds a Dataset for each NetCDF file that the values name."""

    def __init__(self, keys: Parameters, kind: str) -> None:
        self.keys = keys
        self.values: dict[str, Any] = {"version": 1, "kind": kind}
        self.attached: dict[str, Any] = {}
        self._origins: dict[Key, list[str]] = {}

    def put(self, name: str, value: Any, origins: str = "") -> None:
        """`name` is a dotted TOML key, and `origins` are the Citcom keys behind it."""
        *tables, last = key = tuple(name.split("."))
        node = self.values
        for table in tables:
            node = node.setdefault(table, {})
        node[last], self._origins[key] = _plain(value), origins.split()

    def attach(self, name: str, dataset: Any) -> str:
        self.attached[f"{name}.nc"] = dataset
        return f"{name}.nc"

    def origin(self, key: tuple[Any, ...]) -> str | None:
        """The Citcom key to blame for a TOML key or table."""
        names = [
            name
            for own, names in self._origins.items()
            if own[: len(key)] == key[: len(own)]
            for name in names
        ]
        return next((name for name in names if name in self.keys), None) if key else None

    def text(self, stem: str, title: str) -> str:
        """With comments. Each attached file's name is put after `stem`."""
        import tomlkit

        def item(value: Any) -> Any:
            if isinstance(value, dict):
                table = tomlkit.inline_table()
                table.update({name: item(part) for name, part in value.items()})
                return table
            if isinstance(value, list):
                array = tomlkit.array()
                array.extend(map(item, value))
                return array
            return tomlkit.item(
                f"{stem}.{value}" if isinstance(value, str) and value in self.attached else value
            )

        def lines(prefix: Key, table: dict[str, Any]) -> Iterator[str]:
            inner = [
                name
                for name in table
                if isinstance(table[name], dict) and (*prefix, name) not in self._origins
            ]
            if prefix and len(inner) < len(table):
                yield from ("", f"[{'.'.join(prefix)}]")
            for name in (name for name in table if name not in inner):
                value, text = table[name], item(table[name]).as_string()
                if (
                    isinstance(value, list)
                    and value
                    and (isinstance(value[0], dict) or len(value) > _LONGEST_ROW)
                ):
                    parts, width = (
                        [item(part).as_string() for part in value],
                        1 if isinstance(value[0], dict) else 4,
                    )
                    rows = (", ".join(parts[i : i + width]) for i in range(0, len(parts), width))
                    text = "[\n" + "".join(f"    {row},\n" for row in rows) + "]"
                if origins := self._origins.get((*prefix, name)):
                    yield f"# {', '.join(origins)}"
                yield f"{name} = {text}"
            for name in inner:
                yield from lines((*prefix, name), table[name])

        head = ["# " + "".join(c if c.isprintable() else "?" for c in line) for line in title.split("\n")]
        return "\n".join([*head, *lines((), self.values)]) + "\n"


def _plain(value: Any) -> Any:
    """In Python's own types, and without the last digits that scaling leaves."""
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items() if part is not None}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(part) for part in value]
    value = value.item() if isinstance(value, np.generic) else value
    return float(f"{value:.14g}") + 0.0 if isinstance(value, float) else value
