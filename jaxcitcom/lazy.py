"""Lets a package import its public names on first use, so that a command loads only what it needs."""

import ast
import functools
import importlib
import importlib.util
import sys
from collections.abc import Callable
from importlib.abc import InspectLoader


def names_on_demand(package: str) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of a package that offers its modules and the names in its `public`."""
    known = vars(sys.modules[package])

    def attribute(name: str) -> object:
        if name.isidentifier() and importlib.util.find_spec(f"{package}.{name}"):
            return importlib.import_module(f"{package}.{name}")
        if home := _homes(f"{package}.public").get(name):
            return known.setdefault(name, getattr(importlib.import_module(home), name))
        public = importlib.import_module(f"{package}.public")
        if name != "__all__" and name not in public.__all__:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return known.setdefault(name, getattr(public, name))

    return attribute, lambda: sorted({*sys.modules[package].__all__, *known})


@functools.cache
def _homes(public: str) -> dict[str, str]:
    """The module from which the module `public` imports each name, read from its source if that is there."""
    loader = getattr(importlib.util.find_spec(public), "loader", None)
    source = loader.get_source(public) if isinstance(loader, InspectLoader) else None
    imports = (node for node in ast.parse(source or "").body if isinstance(node, ast.ImportFrom))
    return {name.name: node.module or "" for node in imports for name in node.names if not name.asname}
