"""Lets a package import its public names on first use, so that a command loads only what it needs."""

import importlib
import importlib.util
import sys
from collections.abc import Callable


def names_on_demand(package: str) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of a package that offers its modules and the names in its `public`."""
    known = vars(sys.modules[package])

    def attribute(name: str) -> object:
        if name.isidentifier() and importlib.util.find_spec(f"{package}.{name}"):
            return importlib.import_module(f"{package}.{name}")
        public = importlib.import_module(f"{package}.public")
        if name != "__all__" and name not in public.__all__:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return known.setdefault(name, getattr(public, name))

    return attribute, lambda: sorted({*sys.modules[package].__all__, *known})
