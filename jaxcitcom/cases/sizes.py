"""How much memory a run takes, estimated before anything compiles."""

from typing import Any

import jax

from jaxcitcom.api import TwinModel
from jaxcitcom.convection.model import ConvectionModel
from jaxcitcom.flow.model import FlowModel
from jaxcitcom.loading.model import LoadingModel
from jaxcitcom.parallel import memory

PROGRAM = 0.9e9
"""The bytes that Python, JAX and the compiled programs take in each process."""
# Bytes for each velocity unknown in float64, beside the model itself and what the solver's settings add.
_WORKING = {FlowModel: 250, LoadingModel: 630, ConvectionModel: 550}
# An estimate may be this much too high, and so a run is refused only beyond it.
_MARGIN = 1.5


def process_bytes(model: Any) -> float:
    """The peak of one process in a forward run."""
    return PROGRAM + sum(_own_bytes(own) for own in getattr(model, "models", (model,)))


def _own_bytes(model: Any) -> float:
    held = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(model))
    if isinstance(model, TwinModel):
        return held
    mesh = model.mesh
    working = next(size for kind, size in _WORKING.items() if isinstance(model, kind))
    each = working * mesh.dtype.itemsize / 8 + model.solver.stored_bytes(getattr(model, "is_layered", False))
    # The model is held on the host, and again where JAX computes.
    return 2 * held + each * mesh.unknowns / mesh.communicator.process[1]


def require_memory(model: Any) -> None:
    if jax.default_backend() == "cpu" and (size := process_bytes(model)) > _MARGIN * memory.available():
        memory.require(size, f"{model.mesh.unknowns:,} unknowns", "use fewer elements or more machines")
