"""Checkpoints of any pytree, which restore on any number of ranks or devices.

Under plain MPI every rank is process 0 to Orbax, so ranks cannot share an item. A checkpoint is therefore
many small Orbax items, each named for the run of global columns or elements that it holds, and a manifest.
Replacing the manifest is the one step that makes a new checkpoint count.
"""

import contextlib
import functools
import hashlib
import itertools
import json
import logging
import os
import re
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from jaxcitcom.arrays import NumPyOrJax, Tree, is_traced
from jaxcitcom.drafts import replacing
from jaxcitcom.errors import InputError
from jaxcitcom.io.storage.names import ABSENT_FROM_FORMAT_1, ADDED_TO_FORMAT_2, migrated, stored_names
from jaxcitcom.io.storage.shares import Axis, global_rows, own_share, row_count, split_axis
from jaxcitcom.io.text.rows import FilePath
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.quadtree import RefinedGrid
from jaxcitcom.parallel import choose_communicator, local_mask

if TYPE_CHECKING:
    import orbax.checkpoint as ocp

FORMAT_VERSION = 2
ITEM_BYTES = 2**26
"""Target size in bytes of one Orbax item, which bounds what a rank reads beyond its own part."""

_AXES: tuple[Axis, ...] = ("column", "element")
Meshes = Mesh | tuple[Mesh | None, ...] | None
"""The mesh of a checkpoint's state, None if no leaf is split over ranks, or a tuple for a tuple of states."""


class _Leaf(NamedTuple):
    """One leaf of the state, as the manifest lists it.

    Attributes:
        name: from `stored_names`, or in format 1 the leaf's path in the pytree.
        axis: "shared" if all ranks hold the leaf alike, or else the stored name of the axis that is split.
        shape: the shape of a shared leaf, or of one row of a split leaf.
    """

    name: str
    axis: str
    shape: list[int]
    dtype: str


def save_checkpoint(
    folder: FilePath, mesh: Meshes, state: PyTree, notes: Mapping[str, object] | None = None
) -> None:
    """Saves a pytree of arrays and numbers in place of the folder's last checkpoint, which survives a crash.

    All processes call this together. Leaves under `Local` or `local_field` are split over the ranks, by
    columns or by surface elements; the others are the same on all. If none is split, `mesh` may be None.
    A tuple of meshes goes with a tuple of states, one on each. The state of a coupled model knows its meshes.
    `notes` are any JSON values.
    """
    if is_traced(state):
        raise InputError("a checkpoint cannot be saved inside jit or grad: return the state first")
    folder = Path(folder).expanduser().resolve()
    (leaves, meshes), values = _leaves(mesh, state), [_plain(leaf) for leaf in jax.tree.leaves(state)]
    communicator = next((each.communicator.world for each in meshes.values()), None) or choose_communicator()
    generation = _manifest(folder)["generation"] + 1 if (folder / "manifest.json").exists() else 0
    manifest: dict[str, object] = {"format_version": FORMAT_VERSION, "generation": generation}
    manifest["meshes"] = {number: _outline(each) for number, each in meshes.items()}
    text = json.dumps(manifest | {"leaves": leaves, "notes": dict(notes or {})})
    target, first = folder / f"state-{generation}", communicator.process[0] == 0
    if first:
        _remove_states(folder, keep=generation - 1)
        target.mkdir(parents=True)
    communicator.barrier()

    if first and (shared := _select(leaves, "shared")):
        _write(target / "shared", {str(i): np.asarray(values[i]) for i in shared})
    for (number, state_mesh), kind in itertools.product(meshes.items(), _AXES):
        here, axis = state_mesh.communicator.is_here, kind + number
        shares = {str(i): own_share(state_mesh, values[i]).runs for i in _select(leaves, axis) if here}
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
    """Loads the state in the folder's checkpoint, divided over the ranks as `mesh` is.

    `like` is a state of the same structure, shapes and dtypes, or `jax.eval_shape`'s outline of one.
    """
    return read_checkpoint(Path(folder), mesh, like, lambda _: False)


def read_checkpoint(folder: Path, mesh: Meshes, like: Tree, has_any_length: Callable[[str], bool]) -> Tree:
    """The work of `load_checkpoint`.

    An array for whose name `has_any_length` is true keeps the stored length of its first unsplit axis.
    """
    folder = folder.expanduser().resolve()
    manifest, (leaves, meshes) = _manifest(folder), _leaves(mesh, like)
    saved = [_Leaf(*leaf) for leaf in manifest["leaves"]]
    if manifest["format_version"] == 1:
        outlines = manifest["mesh"] if isinstance(manifest["mesh"], list) else None
        numbered = {"": manifest["mesh"]} if outlines is None else {str(n): x for n, x in enumerate(outlines)}
        manifest["meshes"] = {number: outline for number, outline in numbered.items() if outline}
        saved = _from_format_1(saved, leaves, _parts(mesh, like))
    if manifest["meshes"] != {number: _outline(each) for number, each in meshes.items()}:
        raise InputError("this checkpoint is of another mesh", folder)
    present = {leaf.name for leaf in saved}
    saved += [leaf for leaf in leaves if leaf.name not in present and ADDED_TO_FORMAT_2.search(leaf.name)]
    places = {leaf.name: i for i, leaf in enumerate(saved)}
    for leaf in leaves:
        old = saved[places[leaf.name]] if leaf.name in places else None
        if old is None or old != (
            leaf._replace(shape=old.shape[:1] + leaf.shape[1:]) if has_any_length(leaf.name) else leaf
        ):
            found = "it has {} ({}, {}, {}) in the place of".format(*old) if old else "it lacks"
            raise InputError(
                "this checkpoint is of another state: {} {} ({}, {}, {})".format(found, *leaf), folder
            )
    if len(saved) != len(leaves):
        raise InputError(
            f"this checkpoint is of another state: it has {len(saved)} leaves, not {len(leaves)}", folder
        )
    source = folder / f"state-{manifest['generation']}"

    def blank(axis: str, *rows: int) -> dict[int, np.ndarray]:
        return {
            i: np.zeros((*rows, *leaf.shape), leaf.dtype) for i, leaf in enumerate(saved) if leaf.axis == axis
        }

    def read_rank_rows(mesh: Mesh, kind: Axis, axis: str, rank: int) -> dict[int, np.ndarray]:
        rows = global_rows(mesh, kind, rank)[0]
        parts = blank(axis, len(rows))
        if _select(saved, axis):
            for start, stop, path in _items(source, axis, row_count(mesh, kind)):
                if (inside := (rows >= start) & (rows < stop)).any():
                    for key, run in _read(path).items():
                        parts[int(key)][inside] = run[rows[inside] - start]
        return parts

    values = blank("shared")
    if _select(saved, "shared"):
        values |= {int(key): np.asarray(value) for key, value in _read(source / "shared").items()}
    for (number, each), kind in itertools.product(meshes.items(), _AXES):
        values |= each.communicator.distribute(functools.partial(read_rank_rows, each, kind, kind + number))
    kinds, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, map(_as_kind, (values[places[leaf.name]] for leaf in leaves), kinds))


def _from_format_1(
    saved: list[_Leaf], leaves: list[_Leaf], parts: dict[str, tuple[Mesh | None, PyTree]]
) -> list[_Leaf]:
    """The leaves of format 1 under today's names, and then those of `leaves` that the format lacks."""
    paths = (
        f"state{number}{jax.tree_util.keystr(keys)}"
        for number, (_, state) in parts.items()
        for keys, _ in jax.tree.leaves_with_path(state)
    )
    names = {path: leaf.name for path, leaf in zip(paths, leaves, strict=True)}
    saved = [leaf._replace(name=migrated(leaf.name, names)) for leaf in saved]
    present = {leaf.name for leaf in saved}
    return saved + [
        leaf for leaf in leaves if leaf.name not in present and ABSENT_FROM_FORMAT_1.search(leaf.name)
    ]


def _is_key(leaf: object) -> bool:
    """Whether a leaf is a typed random key of JAX."""
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> Any:
    """A leaf as it is stored: a random key as its raw data, a Python number as an array, others unchanged."""
    if _is_key(leaf):
        return jax.random.key_data(leaf) if isinstance(leaf, jax.Array) else jax.eval_shape(_plain, leaf)
    return leaf if hasattr(leaf, "dtype") else np.asarray(leaf)


def _as_kind(value: Any, like: Any) -> NumPyOrJax | complex:
    """Undoes `_plain`: a stored array as a random key, an array or a Python number, whichever `like` is."""
    if _is_key(like):
        return jax.random.wrap_key_data(value, dtype=like.dtype)
    return value if hasattr(like, "dtype") else value.item()


def _parts(mesh: Meshes, state: PyTree) -> dict[str, tuple[Mesh | None, PyTree]]:
    """Each state with its mesh, by its number in a tuple of states. A single state's number is blank."""
    if not isinstance(mesh, tuple):
        return {"": (mesh, state)}
    if not isinstance(state, tuple) or len(state) != len(mesh):
        raise InputError(f"{len(mesh)} meshes go with a tuple of as many states")
    return {str(number): pair for number, pair in enumerate(zip(mesh, state, strict=True))}


def _leaves(mesh: Meshes, state: PyTree) -> tuple[list[_Leaf], dict[str, Mesh]]:
    """The manifest's entry for each leaf of a state, and the meshes by the numbers in their axes' names."""
    leaves, meshes = [], dict[str, Mesh]()
    for part, (part_mesh, tree) in _parts(mesh, state).items():
        meshes |= {part: part_mesh} if part_mesh else {}
        rows = stored_names(tree, f"state{part}"), jax.tree.leaves(tree), jax.tree.leaves(local_mask(tree))
        for (name, member), leaf, local in zip(*rows, strict=True):
            plain, number = _plain(leaf), f"{part}{'_' * bool(part)}{member[0] + 1}" if member else part
            if np.dtype(plain.dtype).kind in "OUS":
                raise InputError(f"{name} is a {type(leaf).__name__}: a checkpoint holds arrays and numbers")
            if member and number not in meshes:
                meshes[number] = Mesh(member[1])
            if local and number not in meshes:
                raise InputError(f"{name} is split over the ranks: give its mesh")
            axis = split_axis(meshes[number], plain.shape, name) + number if local else "shared"
            leaves.append(_Leaf(name, axis, list(plain.shape[local:]), str(plain.dtype)))
    return leaves, meshes


def _select(leaves: list[_Leaf], axis: str) -> list[int]:
    """The indices of the leaves that are stored along this axis. Empty ones are not: Orbax refuses them."""
    return [i for i, leaf in enumerate(leaves) if leaf.axis == axis and 0 not in leaf.shape]


def _outline(mesh: Mesh) -> object:
    """JSON values that identify a mesh, however it is divided over ranks."""
    grid = mesh.layout.grid
    edges = {"s": grid.s_edges, "t": grid.t_edges, "radii": mesh.radii}
    # Rounded, so that another machine's last digit does not make it another mesh.
    rounded = {name: [float(f"{edge:.9g}") for edge in values] for name, values in edges.items()}
    outline = {"patches": grid.chart.patches, "spherical": grid.chart.spherical, "order": grid.order}
    outline |= {"plane": True} if grid.chart.is_plane else {}
    if isinstance(grid, RefinedGrid):
        return outline | rounded | {"splits": hashlib.sha256(" ".join(grid.splits).encode()).hexdigest()}
    return outline | rounded


def _manifest(folder: Path) -> dict[str, Any]:
    """Reads the folder's manifest.json, and refuses one that is missing, damaged or of another version."""
    path = folder / "manifest.json"
    try:
        manifest = json.loads(path.read_text("utf-8"))
        version = manifest["format_version"]
    except OSError:
        raise InputError("there is no checkpoint here", folder) from None
    except (ValueError, KeyError, TypeError):
        raise InputError("this is damaged, or not a checkpoint's manifest", path) from None
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"this has format version {version}, and this jaxcitcom reads up to {FORMAT_VERSION}", path
        )
    return manifest


def _remove_states(folder: Path, keep: int) -> None:
    """Deletes the folder's `state-N` subfolders, except that of generation `keep`."""
    for path in folder.glob("state-*"):
        if re.fullmatch(r"state-\d+", path.name) and path.name != f"state-{keep}":
            shutil.rmtree(path)


def _items(source: Path, axis: str, count: int) -> Iterator[tuple[int, int, Path]]:
    """Yields (first row, end row, path) of each stored item of an axis. They must cover its `count` rows."""
    matches = (re.fullmatch(rf"{axis}-(\d+)-(\d+)", path.name) for path in source.glob(f"{axis}-*"))
    runs = sorted((int(match[1]), int(match[2])) for match in matches if match)
    if [0] + [stop for _, stop in runs] != [start for start, _ in runs] + [count]:
        raise InputError(f"some of the checkpoint's {axis}s are missing: copy the whole folder", source)
    for start, stop in runs:
        yield start, stop, source / f"{axis}-{start}-{stop}"


def _is_news(record: logging.LogRecord) -> bool:
    """Whether to keep a log record. Drops Orbax's warnings, at each item, of two features left off here."""
    return not re.search("ArrayMetadata persistence|Skipping merge of OCDBT", str(record.msg))


def _checkpointer() -> "ocp.Checkpointer":
    """An Orbax checkpointer that works in this process alone, whether or not `jax.distributed` is running."""
    import orbax.checkpoint as ocp
    import tensorstore

    class OwnArrays(ocp.type_handlers.NumpyHandler):
        """Writes NumPy arrays from any process. Orbax's handler takes them to be replicated.

        That handler therefore writes none except on process 0.
        """

        async def serialize(
            self,
            values: Sequence[np.ndarray],
            infos: "Sequence[ocp.type_handlers.ParamInfo]",
            args: "Sequence[ocp.SaveArgs] | None" = None,
        ) -> "list[ocp.future.Future]":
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
    """Saves named arrays as one Orbax item. A write that the system refuses raises `OSError`."""
    try:
        with _checkpointer() as checkpointer:
            checkpointer.save(path, arrays)
    # TensorStore reports a failed write as a ValueError, with the system's error number in its text.
    except ValueError as error:
        if not (code := re.search(r"os_error_code='(\d+)'", str(error))):
            raise
        raise OSError(int(code[1]), os.strerror(int(code[1])), str(path.parents[1])) from None


def _read(path: Path) -> dict[str, np.ndarray]:
    """Loads the named arrays of one Orbax item. Any failure raises `InputError`."""
    try:
        with _checkpointer() as checkpointer:
            return checkpointer.restore(path)
    # Orbax reports a failed read as a bare Exception.
    except Exception as error:
        raise InputError(f"this part of the checkpoint is damaged ({type(error).__name__})", path) from error
