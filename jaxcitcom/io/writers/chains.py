"""What is stored of the sampling of a posterior: its checkpoints, and its draws in ArviZ's format."""

from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from jaxcitcom.drafts import replacing
from jaxcitcom.inverse.chains import Chains, Settings, as_tree
from jaxcitcom.inverse.problem import Problem
from jaxcitcom.io.storage.checkpoint import checkpoint_notes, load_checkpoint, save_checkpoint
from jaxcitcom.io.writers.netcdf import FORMAT_VERSION


def save_chains(folder: Path, chains: Chains, notes: Mapping[str, object]) -> None:
    """Saves the chains as a checkpoint for `load_chains`, with any JSON `notes`. All processes call this."""
    arrays = {"unknowns": chains.unknowns, "statistics": chains.statistics, "memory": chains.memory}
    shapes = jax.tree.map(lambda array: (array.dtype.name, *array.shape), arrays)
    outline = {"shapes": shapes, "settings": chains.settings._asdict(), "rounds": chains.rounds}
    save_checkpoint(folder, None, arrays, {**notes, "chains": outline})


def load_chains(folder: Path) -> Chains | None:
    """The chains that `save_chains` left in the folder, or None if it has no checkpoint of chains."""
    if not (outline := (checkpoint_notes(folder) or {}).get("chains")):
        return None
    like = jax.tree.map(lambda x: np.zeros(x[1:], x[0]), outline["shapes"], is_leaf=lambda x: type(x) is list)
    arrays = load_checkpoint(folder, None, like)
    return Chains(**arrays, settings=Settings(**outline["settings"]), rounds=outline["rounds"])


def write_chains(path: Path, chains: Chains, problem: Problem, attributes: Mapping[str, str]) -> None:
    """Writes the draws as a NetCDF file for `arviz.from_netcdf`, with these further root attributes."""
    tree = as_tree(chains, problem)
    tree.attrs = {"format_version": np.int32(FORMAT_VERSION), **attributes}
    with replacing(path) as draft:
        tree.to_netcdf(draft, engine="h5netcdf")
