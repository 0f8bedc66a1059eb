"""Fine regional models inside a coarse one (Tan et al. 2006). `jaxcitcom.CoupledModel` joins them."""

from jaxcitcom.core.stepper import Clock
from jaxcitcom.coupling.protocol import Participant, Sample, Span, Units
from jaxcitcom.parallel.launch import rank_groups

__all__ = ["Clock", "Participant", "Sample", "Span", "Units", "rank_groups"]
