"""The names that `jaxcitcom.cases` offers. It imports this module when the first of them is asked for."""

from jaxcitcom.cases.kinds.table import KINDS
from jaxcitcom.cases.reading import load, read_case

__all__ = ["KINDS", "load", "read_case"]
