"""Differentiable mantle convection, geoid and viscoelastic loading in JAX."""

import importlib
import importlib.util
from typing import TYPE_CHECKING

from jaxcitcom import job  # noqa: F401  Under a launcher, it makes an error on one rank end them all.

if TYPE_CHECKING:
    from jaxcitcom.public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        """A module or a public name, imported on first use, so that a command loads only what it needs."""
        if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
            return importlib.import_module(f"{__name__}.{name}")
        public = importlib.import_module(f"{__name__}.public")
        if name != "__all__" and name not in public.__all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals().setdefault(name, getattr(public, name))

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
