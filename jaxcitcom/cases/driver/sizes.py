"""How much memory a run takes, estimated before anything compiles."""

import jax

from jaxcitcom.core.model import Model
from jaxcitcom.parallel import memory

PROGRAM = 0.9e9
"""The bytes that Python, JAX and the compiled programs take in each process."""
# The factor by which an estimate may be too high. A run is refused only beyond this times the memory.
_MARGIN = 1.5


def process_bytes(model: Model) -> float:
    """An estimate of the peak memory of one process in a forward run of the model, in bytes."""
    return PROGRAM + model.memory_bytes()


def require_memory(model: Model) -> None:
    """Refuses a model whose run on the CPU would clearly need more memory than a process has."""
    if jax.default_backend() == "cpu" and (size := process_bytes(model)) > _MARGIN * memory.available():
        memory.require(size, f"{model.meshes[0].unknowns:,} unknowns", "use fewer elements or more machines")
