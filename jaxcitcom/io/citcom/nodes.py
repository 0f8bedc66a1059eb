"""The nodes of Citcom's whole shell, and the block of them that each of its processes writes."""

import dataclasses
import functools
from itertools import pairwise

import numpy as np

from jaxcitcom.io.citcom.parameters import Parameters
from jaxcitcom.io.text.rows import Text
from jaxcitcom.mesh.charts import angles, cap_corners
from jaxcitcom.mesh.shapes import MAX_RADIAL_ELEMENTS

MAX_ELEMENTS = 1024
"""The most elements that an input may have along an edge of a cap or box."""
MAX_BLOCKS = 2**15
"""The most blocks, one for each of Citcom's processes, that an input's layout may cut 12 caps into."""


@dataclasses.dataclass(frozen=True)
class ShellNodes:
    """The nodes of Citcom's mesh of a whole shell, and their division among its processes.

    Each process holds one block. A stack is the blocks that lie one above another, and each cap is cut into
    stacks. Neighbouring blocks repeat the nodes that they share.

    Attributes:
        elements: the number of trilinear elements along an edge of a cap.
        radii: the radii of the nodes from the bottom up, with the surface at 1.
        processes: the numbers of blocks along a cap's x, y and z: `nprocx`, `nprocy` and `nprocz`.
        corner: the colatitude in degrees where three caps meet, which each program rounds in its own way.
    """

    elements: int
    radii: np.ndarray
    processes: tuple[int, int, int]
    corner: float

    @functools.cached_property
    def directions(self) -> np.ndarray:
        """Unit vectors `[stack, node, 3]` to the surface nodes, tilted to keep them off the poles."""
        (across_x, across_y, _), count = self.processes, self.elements
        width, height = count // across_x, count // across_y
        cap, y, x, j, i = np.indices((12, across_y, across_x, height + 1, width + 1))
        s, t = (np.stack([count - n, n], axis=-1) for n in (x * width + i, y * height + j))
        upright = np.einsum("...s,...t,...std->...d", s, t, cap_corners(self.corner)[cap])
        upright /= np.linalg.norm(upright, axis=-1, keepdims=True)
        cos, sin = np.cos(np.pi / (8 * count)), np.sin(np.pi / (8 * count))
        tilted = upright @ np.array([[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]])
        return tilted.reshape(12 * across_x * across_y, -1, 3)

    @functools.cached_property
    def angles(self) -> tuple[np.ndarray, np.ndarray]:
        """Colatitude, and longitude from 0 to 2 pi, of the surface nodes: each `[stack, node]` in radians."""
        colatitude, longitude = angles(self.directions)
        return colatitude, np.where(longitude < -1e-12, longitude + 2 * np.pi, np.abs(longitude))

    @property
    def degrees(self) -> tuple[np.ndarray, np.ndarray]:
        """Longitude and latitude of the surface nodes, each `[stack, node]` in degrees."""
        return np.degrees(self.angles[1]), 90 - np.degrees(self.angles[0])

    @property
    def levels(self) -> list[slice]:
        """The slice of `radii` that each block in a stack holds, from the bottom up."""
        height = (len(self.radii) - 1) // self.processes[2]
        return [slice(k * height, (k + 1) * height + 1) for k in range(self.processes[2])]

    def rank(self, stack: int, block: int = -1) -> int:
        """The rank of Citcom's process that holds a block of a stack, by default the block at the surface."""
        return stack * self.processes[2] + block % self.processes[2]


def read_shell(keys: Parameters, corner: float, any_outer: bool = False) -> ShellNodes:
    """The nodes of the whole shell that an input describes.

    `corner` is as in `ShellNodes`. With `any_outer`, `radius_outer` need not be 1.
    """
    if keys.integer("nproc_surf", 12) != 12:
        raise keys.error("nproc_surf", "must be 12: only the whole shell can be run")
    counts, processes = read_counts(keys)
    if counts[0] != counts[1]:
        cause = f"a cap is square, and this makes it {counts[0]} by {counts[1]} elements"
        raise keys.error("nodey" if "nodey" in keys.used else "mgunity", cause)
    return ShellNodes(counts[0], read_radii(keys, counts[2] + 1, any_outer), processes, corner)


def read_counts(keys: Parameters) -> tuple[list[int], tuple[int, int, int]]:
    """The numbers of elements of a cap or box, and the numbers of its processes, along x, y and z."""
    x, y, z = processes = [keys.integer(f"nproc{axis}", 1, 1, MAX_ELEMENTS) for axis in "xyz"]
    if 12 * x * y * z > MAX_BLOCKS:
        raise keys.error("nprocx", f"the processor layout may have {MAX_BLOCKS:,} blocks")
    method = keys.text("Solver", "cgrad")
    if method not in ("cgrad", "multigrid"):
        raise keys.error("Solver", f"must be multigrid or cgrad, not {method[:40]!r}")
    stem = "node" if method == "cgrad" else "mgunit"
    counts, limits = [], (MAX_ELEMENTS, MAX_ELEMENTS, MAX_RADIAL_ELEMENTS)
    for axis, parts, most in zip("xyz", processes, limits, strict=True):
        if method == "cgrad":
            count = keys.integer(stem + axis, None, 2) - 1
        else:
            count = keys.integer(stem + axis, 1, 1) * 2 ** (keys.integer("levels", 1, 1, 12) - 1) * parts
        if count > most:
            raise keys.error(stem + axis, f"that makes {count} elements in {axis}, and the limit is {most}")
        if count % parts:
            raise keys.error(stem + axis, f"{count} elements cannot be divided among nproc{axis}={parts}")
        counts.append(count)
    return counts, (x, y, z)


def read_radii(keys: Parameters, count: int, any_outer: bool) -> np.ndarray:
    """The nondimensional radii of `count` radial nodes from the bottom up, spaced as the key `coor` says.

    With `any_outer`, `radius_outer` need not be 1.
    """
    inner, outer = keys.number("radius_inner", 0.55), keys.number("radius_outer", 1)
    if outer != 1 and not any_outer:
        raise keys.error("radius_outer", "must be 1, since lengths are in units of the planet's radius")
    if inner >= outer:
        raise keys.error("radius_inner", "must be less than radius_outer")
    kind = keys.integer("coor", 0, high=3)
    if kind != 3 and "rr" in keys:
        keys.warn("rr", f"this has no effect with coor={kind}: set coor=3 to use it")
    if kind == 0:
        return np.linspace(inner, outer, count)
    if kind == 2:
        return _refined(keys, inner, outer, count)
    name = "coor_file" if kind == 1 else "rr"
    radii = read_coordinate_file(keys, [count])[0] if kind == 1 else _piecewise(keys, count)
    if max(abs(radii[0] - inner), abs(radii[-1] - outer)) > 1e-4 or radii[-2] >= outer:
        cause = f"the radii run from {radii[0]:g} to {radii[-1]:g}, and not from radius_inner to radius_outer"
        raise keys.error(name, cause)
    return np.append(radii[:-1], outer)


def _piecewise(keys: Parameters, count: int) -> np.ndarray:
    """Node radii for `coor=3`: evenly spaced between the radii `rr`, which lie at the node numbers `nr`."""
    layers = keys.integer("r_grid_layers", None, 2)
    radii, nodes = keys.numbers("rr", layers), keys.numbers("nr", layers)
    for name, values, what in (("rr", radii, "radii"), ("nr", nodes, "node numbers")):
        for low, high in pairwise(values):
            if high <= low:
                raise keys.error(name, f"the {what} are out of order: {high:.8g} follows {low:.8g}")
    if nodes[0] != 1 or nodes[-1] != count or np.any(nodes % 1):
        raise keys.error("nr", f"must be whole numbers from 1 to {count}, the mesh's number of radial nodes")
    return np.interp(np.arange(1, count + 1), nodes, radii)


def _refined(keys: Parameters, inner: float, outer: float, count: int) -> np.ndarray:
    """Node radii for `coor=2`: evenly spaced in each of a bottom, middle and top zone from `coor_refine`."""
    bottom, lower, top, upper = keys.numbers("coor_refine", 4, "0.1,0.15,0.1,0.2").tolist()
    nodes = [1, np.floor(lower * count), count + 1 - np.floor(upper * count), count]
    shares = [0, bottom, 1 - top, 1]
    if min(*np.diff(nodes), *np.diff(shares)) <= 0:
        raise keys.error("coor_refine", f"each zone needs a thickness, and two of the {count} radial nodes")
    return inner + (outer - inner) * np.interp(np.arange(1, count + 1), nodes, shares)


def read_coordinate_file(keys: Parameters, counts: list[int]) -> list[np.ndarray]:
    """The nodes' coordinates along each axis for `coor=1`, from `coor_file`.

    `counts` are the numbers of nodes: along a shell's radius, or a box's colatitude, longitude and radius.
    """
    text = Text(keys.file("coor_file"))
    one, many = ("radius", "radii") if len(counts) == 1 else ("coordinate", "coordinates")
    rows = [row for row in text.rows if not row.fields[0][:1].isalpha()]
    if len(rows) != sum(counts):
        wanted = " + ".join(map(str, counts))
        raise text.error(f"there are {len(rows)} {many}, and the mesh has {wanted}", text.rows[-1].line)
    values, starts = text.numbers(rows, 2, f"node number and {one}")[:, 1], np.cumsum(counts)[:-1]
    heads = [row.line for row in text.rows if row.fields[0].lower().startswith("nsd")]
    for line, start in zip(heads[1:], starts, strict=False):
        if len(heads) == 3 and not rows[start - 1].line < line < rows[start].line:
            raise text.error(f"the mesh has {start} coordinates before this block", line)
    rising = np.diff(values, prepend=-np.inf) > 0
    rising[starts] = True
    text.require(rows, rising, f"this {one} is out of order")
    text.require(rows[-counts[-1] :], values[-counts[-1] :] > 0, "a radius must be positive")
    return np.split(values, starts)
