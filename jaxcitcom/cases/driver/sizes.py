"""How much memory a run takes, estimated before anything compiles."""

import jax
import numpy as np

from jaxcitcom.core.model import Model
from jaxcitcom.parallel import local_mask, memory

_EACH_LEVEL = 0.2e9
"""The bytes that compiling takes for each level of multigrid beyond five, as a refined mesh has."""
# The factor by which an estimate may be too high. A run is refused only beyond this times the memory.
_MARGIN = 1.5
# An ice history gives about three results on its grid, which are not divided either.
_COPIES = 4


def process_bytes(model: Model) -> float:
    """An estimate of the peak memory of one process in a forward run of the model, in bytes."""
    levels = max(len(mesh.levels) for mesh in model.meshes)
    return memory.PROGRAM + _EACH_LEVEL * max(levels - 5, 0) + model.memory_bytes() + _copied_bytes(model)


def _copied_bytes(model: Model) -> float:
    """The bytes of the further copies, one for each device, of undivided arrays and of results like them."""
    leaves = zip(jax.tree.leaves(model), jax.tree.leaves(local_mask(model)), strict=True)
    undivided = sum(getattr(leaf, "nbytes", 0) for leaf, is_local in leaves if not is_local)
    return _COPIES * undivided * (model.meshes[0].communicator.ranks_per_process - 1)


def size_statement(model: Model) -> str:
    """Lines that state each mesh's elements and finest spacing, and the memory that a forward run takes."""
    lines = [f"{mesh}, {mesh.dtype}" for mesh in model.meshes]
    finest = min(mesh.spacings[0] for mesh in model.meshes)
    is_si = np.ptp(model.meshes[0].radii) > 100
    return "\n".join(lines) + (
        f"\nThe finest nodes are {f'{finest / 1e3:.4g} km' if is_si else f'{finest:.3g}'} apart. "
        f"A forward run takes about {process_bytes(model) / 1e9:.1f} GB of memory in a process, "
        f"which has {memory.available() / 1e9:.1f} GB."
    )


def require_memory(model: Model) -> None:
    """Refuses a model whose run on the CPU would clearly need more memory than a process has."""
    if jax.default_backend() == "cpu" and (size := process_bytes(model)) > _MARGIN * memory.available():
        memory.require(size, f"{model.meshes[0].unknowns:,} unknowns", "use fewer elements or more machines")
