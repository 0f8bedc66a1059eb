"""Readers of tomography, geoids, profiles, planets, plates, ice and GIA data. They return SI units."""

from typing import TYPE_CHECKING

from jaxcitcom.lazy import names_on_demand

if TYPE_CHECKING:
    from jaxcitcom.io.public import *  # noqa: F403
else:
    __getattr__, __dir__ = names_on_demand(__name__)
