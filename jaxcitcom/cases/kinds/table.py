"""The kinds of TOML case that describe a model."""

from jaxcitcom.cases.kinds.convection import ConvectionCase
from jaxcitcom.cases.kinds.coupled import CoupledCase
from jaxcitcom.cases.kinds.flow import FlowCase
from jaxcitcom.cases.kinds.loading import LoadingCase

KINDS: dict[str, type[FlowCase | LoadingCase | ConvectionCase | CoupledCase]] = {
    "flow": FlowCase,
    "loading": LoadingCase,
    "convection": ConvectionCase,
    "coupled": CoupledCase,
}
"""The class of each TOML case that describes a model, by the value of its `kind` key."""
