"""Checkpoints of any pytree, which restore on any number of ranks or devices.

Under plain MPI every rank is process 0 to Orbax, so ranks cannot share an item. A checkpoint is therefore
many small Orbax items, each named for the run of global columns or elements that it holds, and a manifest.
Replacing the manifest is the one step that makes a new checkpoint count.
"""

import contextlib
import functools
import json
import logging
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcitcom.arrays import Tree, is_traced
from jaxcitcom.errors import InputError
from jaxcitcom.io.shares import Axis, global_rows, own_share, replacing, row_count, split_axis
from jaxcitcom.io.text import FilePath
from jaxcitcom.mesh import Mesh
from jaxcitcom.parallel import choose_communicator, local_mask

FORMAT_VERSION = 1
ITEM_BYTES = 2**26
"""The size of an item, and so of what a rank reads beyond its own part."""

_AXES: tuple[Axis, ...] = ("column", "element")
Meshes = Mesh | tuple[Mesh | None, ...] | None


class _Leaf(NamedTuple):
    """A leaf as the manifest lists it. The shape of one that is split is that of one row."""

    path: str
    axis: str
    shape: list[int]
    dtype: str


def save_checkpoint(
    folder: FilePath, mesh: Meshes, state: Any, notes: Mapping[str, Any] | None = None
) -> None:
    """Saves a pytree of arrays and numbers in place of the folder's last checkpoint, which survives a crash.

    All processes call this together. Leaves under `Local` or `local_field` are split over the ranks, by
    columns or by surface elements; the others are the same on all. If none is split, `mesh` may be None.
    A tuple of meshes goes with a tuple of states, one on each. `notes` are any JSON values.
    """
    if is_traced(state):
        raise InputError("a checkpoint cannot be saved inside jit or grad: return the state first")
    folder = Path(folder).expanduser().resolve()
    communicator = next((own.communicator.world for own, *_ in _splits(mesh)), None) or choose_communicator()
    leaves, values = _leaves(mesh, state), [_plain(leaf) for leaf in jax.tree.leaves(state)]
    generation = _manifest(folder)["generation"] + 1 if (folder / "manifest.json").exists() else 0
    manifest = {"format_version": FORMAT_VERSION, "generation": generation, "mesh": _outline(mesh)}
    text = json.dumps(manifest | {"leaves": leaves, "notes": dict(notes or {})})
    target, first = folder / f"state-{generation}", communicator.process[0] == 0
    if first:
        _remove_states(folder, keep=generation - 1)
        target.mkdir(parents=True)
    communicator.barrier()

    if first and (shared := _select(leaves, "shared")):
        _write(target / "shared", {str(i): np.asarray(values[i]) for i in shared})
    for own, _, axis in _splits(mesh):
        here = own.communicator.is_here
        shares = {str(i): own_share(own, values[i]).runs for i in _select(leaves, axis) if here}
        for start, run in next(iter(shares.values()), {}).items():
            step = max(ITEM_BYTES // sum(runs[start][:1].nbytes for runs in shares.values()), 1)
            for low in range(0, len(run), step):
                name = f"{axis}-{start + low}-{start + min(low + step, len(run))}"
                _write(target / name, {key: runs[start][low : low + step] for key, runs in shares.items()})
    communicator.barrier()

    if first:
        with replacing(folder / "manifest.json") as draft:
            draft.write_text(text, "utf-8")
        _remove_states(folder, keep=generation)
    communicator.barrier()


def remove_checkpoint(folder: Path) -> None:
    """Removes the folder's checkpoint, and the folder if it holds nothing else. One process calls this."""
    (folder / "manifest.json").unlink(missing_ok=True)
    _remove_states(folder, keep=-1)
    with contextlib.suppress(OSError):
        folder.rmdir()


def checkpoint_notes(folder: FilePath) -> dict[str, Any] | None:
    """The notes saved with the folder's checkpoint, or None if it holds none."""
    folder = Path(folder).expanduser()
    return _manifest(folder)["notes"] if (folder / "manifest.json").exists() else None


def load_checkpoint(folder: FilePath, mesh: Meshes, like: Tree) -> Tree:
    """The saved state, divided as `mesh` is. `like` is such a state, or `jax.eval_shape`'s outline of one."""
    folder = Path(folder).expanduser().resolve()
    manifest, leaves = _manifest(folder), _leaves(mesh, like)
    if manifest["mesh"] != _outline(mesh):
        raise InputError("this checkpoint is of another mesh", folder)
    saved = [_Leaf(*leaf) for leaf in manifest["leaves"]]
    if saved != leaves:
        cause = f"it has {len(saved)} leaves, not {len(leaves)}"
        for old, new in zip(saved, leaves, strict=False):
            if old != new:
                cause = "it has {} ({}, {}, {}) in the place of {} ({}, {}, {})".format(*old, *new)
                break
        raise InputError(f"this checkpoint is of another state: {cause}", folder)
    source = folder / f"state-{manifest['generation']}"

    def own_rows(mesh: Mesh, kind: Axis, axis: str, rank: int) -> dict[int, np.ndarray]:
        rows = global_rows(mesh, kind, rank)[0]
        parts = {
            i: np.empty((len(rows), *leaf.shape), leaf.dtype)
            for i, leaf in enumerate(leaves)
            if leaf.axis == axis
        }
        if _select(leaves, axis):
            for start, stop, path in _items(source, axis, row_count(mesh, kind)):
                if (inside := (rows >= start) & (rows < stop)).any():
                    for key, run in _read(path).items():
                        parts[int(key)][inside] = run[rows[inside] - start]
        return parts

    values = {i: np.empty(leaf.shape, leaf.dtype) for i, leaf in enumerate(leaves) if 0 in leaf.shape}
    if _select(leaves, "shared"):
        values |= {int(key): np.asarray(value) for key, value in _read(source / "shared").items()}
    for split in _splits(mesh):
        values |= split[0].communicator.distribute(functools.partial(own_rows, *split))
    kinds, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [_as_kind(values[i], leaf) for i, leaf in enumerate(kinds)])


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> Any:
    if _is_key(leaf):
        return jax.random.key_data(leaf) if isinstance(leaf, jax.Array) else jax.eval_shape(_plain, leaf)
    return leaf if hasattr(leaf, "dtype") else np.asarray(leaf)


def _as_kind(value: Any, like: Any) -> Any:
    if _is_key(like):
        return jax.random.wrap_key_data(value, dtype=like.dtype)
    return value if hasattr(like, "dtype") else value.item()


def _splits(mesh: Meshes) -> list[tuple[Mesh, Axis, str]]:
    """Each mesh's two axes, with the names under which they are stored."""
    named = [(own, str(n)) for n, own in enumerate(mesh)] if isinstance(mesh, tuple) else [(mesh, "")]
    return [(own, axis, axis + number) for own, number in named if own is not None for axis in _AXES]


def _leaves(mesh: Meshes, state: Any, number: str = "") -> list[_Leaf]:
    if isinstance(mesh, tuple):
        if not isinstance(state, tuple) or len(state) != len(mesh):
            raise InputError(f"{len(mesh)} meshes go with a tuple of as many states")
        return [
            leaf for n, pair in enumerate(zip(mesh, state, strict=True)) for leaf in _leaves(*pair, str(n))
        ]
    leaves = []
    masks = jax.tree.leaves(local_mask(state))
    for (keys, leaf), local in zip(jax.tree.leaves_with_path(state), masks, strict=True):
        path, plain = f"state{number}{jax.tree_util.keystr(keys)}", _plain(leaf)
        if np.dtype(plain.dtype).kind in "OUS":
            raise InputError(f"{path} is a {type(leaf).__name__}: a checkpoint holds arrays and numbers")
        if local and mesh is None:
            raise InputError(f"{path} is split over the ranks: give its mesh")
        axis = split_axis(mesh, plain.shape, path) + number if local and mesh else "shared"
        leaves.append(_Leaf(path, axis, list(plain.shape[local:]), str(plain.dtype)))
    return leaves


def _select(leaves: list[_Leaf], axis: str) -> list[int]:
    """The leaves that are stored for this axis. Orbax refuses empty arrays."""
    return [i for i, leaf in enumerate(leaves) if leaf.axis == axis and 0 not in leaf.shape]


def _outline(mesh: Meshes) -> Any:
    if isinstance(mesh, tuple):
        return [_outline(own) for own in mesh]
    if mesh is None:
        return None
    layout, grid = mesh.layout, mesh.layout.grid
    edges = {"s": grid.s_edges, "t": grid.t_edges, "radii": mesh.radii}
    # Rounded, so that another machine's last digit does not make it another mesh.
    rounded = {name: [float(f"{edge:.9g}") for edge in values] for name, values in edges.items()}
    return {
        "patches": grid.chart.patches,
        "spherical": grid.chart.spherical,
        "order": layout.grid.order,
    } | rounded


def _manifest(folder: Path) -> dict[str, Any]:
    path = folder / "manifest.json"
    try:
        manifest = json.loads(path.read_text("utf-8"))
        version = manifest["format_version"]
    except OSError:
        raise InputError("there is no checkpoint here", folder) from None
    except (ValueError, KeyError, TypeError):
        raise InputError("this is damaged, or not a checkpoint's manifest", path) from None
    if version != FORMAT_VERSION:
        raise InputError(
            f"this has format version {version}, and this jaxcitcom reads {FORMAT_VERSION}", path
        )
    return manifest


def _remove_states(folder: Path, keep: int) -> None:
    for path in folder.glob("state-*"):
        if re.fullmatch(r"state-\d+", path.name) and path.name != f"state-{keep}":
            shutil.rmtree(path)


def _items(source: Path, axis: str, count: int) -> Iterator[tuple[int, int, Path]]:
    matches = (re.fullmatch(rf"{axis}-(\d+)-(\d+)", path.name) for path in source.glob(f"{axis}-*"))
    runs = sorted((int(match[1]), int(match[2])) for match in matches if match)
    if [0] + [stop for _, stop in runs] != [start for start, _ in runs] + [count]:
        raise InputError(f"some of the checkpoint's {axis}s are missing: copy the whole folder", source)
    for start, stop in runs:
        yield start, stop, source / f"{axis}-{start}-{stop}"


def _is_news(record: logging.LogRecord) -> bool:
    """Orbax warns at each item of two features that are left off here on purpose."""
    return not re.search("ArrayMetadata persistence|Skipping merge of OCDBT", str(record.msg))


def _checkpointer() -> Any:
    """One that works alone, whether or not `jax.distributed` is running."""
    import orbax.checkpoint as ocp
    import tensorstore

    class OwnArrays(ocp.type_handlers.NumpyHandler):
        """Orbax takes NumPy arrays to be replicated, and writes none except on process 0."""

        async def serialize(self, values: Any, infos: Any, args: Any = None) -> list[Any]:
            for value, info in zip(values, infos, strict=True):
                place = {"driver": "file", "path": str(info.parent_dir / info.name)}
                spec = {"driver": "zarr", "kvstore": place, "store_data_equal_to_fill_value": True}
                stored = await tensorstore.open(spec, create=True, dtype=value.dtype, shape=value.shape)
                await stored.write(value)
            return []

    logging.getLogger("absl").addFilter(_is_news)
    process = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(process, {process}, f"process{process}")
    registry = ocp.type_handlers.create_type_handler_registry((np.ndarray, OwnArrays()))
    handler = ocp.PyTreeCheckpointHandler(
        use_ocdbt=False, multiprocessing_options=alone, type_handler_registry=registry
    )
    return ocp.Checkpointer(handler, multiprocessing_options=alone)


def _write(path: Path, arrays: dict[str, np.ndarray]) -> None:
    with _checkpointer() as checkpointer:
        checkpointer.save(path, arrays)


def _read(path: Path) -> dict[str, np.ndarray]:
    try:
        with _checkpointer() as checkpointer:
            return checkpointer.restore(path)
    # Orbax reports a failed read as a bare Exception.
    except Exception as error:
        raise InputError(f"this part of the checkpoint is damaged ({type(error).__name__})", path) from error
