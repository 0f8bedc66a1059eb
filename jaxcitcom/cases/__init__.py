"""Case files: a whole problem as text, read into a model or run to a folder of results."""

from jaxcitcom.cases.reading import KINDS, load, read_case

__all__ = ["KINDS", "load", "read_case"]
