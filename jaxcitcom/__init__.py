"""Differentiable mantle convection, geoid and viscoelastic loading in JAX."""

from typing import TYPE_CHECKING

from jaxcitcom import job  # noqa: F401  Under a launcher, it makes an error on one rank end them all.
from jaxcitcom.lazy import names_on_demand

if TYPE_CHECKING:
    from jaxcitcom.public import *  # noqa: F403
else:
    __getattr__, __dir__ = names_on_demand(__name__)
