"""Case files: a whole problem as text, read into a model or run to a folder of results."""

from typing import TYPE_CHECKING

from jaxcitcom.lazy import names_on_demand

if TYPE_CHECKING:
    from jaxcitcom.cases.public import *  # noqa: F403
else:
    __getattr__, __dir__ = names_on_demand(__name__)
