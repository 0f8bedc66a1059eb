"""Inversions and sensitivity kernels, for any differentiable forward function."""

from typing import TYPE_CHECKING

from jaxcitcom.lazy import names_on_demand

if TYPE_CHECKING:
    from jaxcitcom.inverse.public import *  # noqa: F403
else:
    __getattr__, __dir__ = names_on_demand(__name__)
