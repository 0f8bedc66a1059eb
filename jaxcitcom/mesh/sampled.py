"""The overlaps of a uniform mesh with a global grid, by sampling. NumPy only.

Each cell keeps its mass exactly, but single Gauss weights are noisy. A stored run on a uniform mesh resumes
to its last digits only with these overlaps. All other meshes and grids take the exact ones of `overlaps`.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxcitcom.cores import cpu_threads
from jaxcitcom.harmonics.cells import CellGrid
from jaxcitcom.mesh.charts import unit_vector
from jaxcitcom.mesh.geometry import reference_coordinates
from jaxcitcom.mesh.overlaps import Overlaps
from jaxcitcom.mesh.reference import lagrange, square_basis
from jaxcitcom.mesh.surface import SurfaceGrid

# Overlaps are integrated on about this many points over the sphere, or more, to have 8 along an element.
_SAMPLES = 200_000
_BATCH = 8000
"""About how many of those points one thread locates at a time."""


def sample_overlaps(surface: SurfaceGrid, first: int, last: int, grid: CellGrid) -> Overlaps:
    """The `Overlaps` of the elements `first` to `last` inclusive with a global grid, in the order of cells.

    Each cell is cut into small parts, and each part is integrated as one point.
    """
    spacing = np.degrees(np.sqrt(4 * np.pi / max(_SAMPLES, 64 * surface.element_count)))
    to_points, count = np.linalg.inv(square_basis(surface.order)), surface.element_count

    def integrate(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        x, area, cell = map(np.concatenate, zip(*(_parts(grid, row, spacing) for row in rows), strict=True))
        patch, s, t = surface.chart.locate(x)
        element = surface.element_at(patch, s, t)
        mine = (element >= first) & (element <= last)
        element, x, s, t, area, cell = (a[mine] for a in (element, x, s, t, area, cell))
        along_s, along_t = lagrange(surface.order, reference_coordinates(surface, element, x, s, t))[0]
        shapes = [a * b for a in area * along_s.T for b in along_t.T]
        pairs, piece = np.unique(cell * count + element, return_inverse=True)
        weights = np.column_stack([np.bincount(piece, shape, len(pairs)) for shape in shapes])
        return pairs % count, (pairs // count).astype(np.int32)[:, None], weights @ to_points

    batches = math.ceil(max(_SAMPLES, 64 * count, math.prod(grid.shape)) / _BATCH)
    groups = np.array_split(np.arange(grid.shape[0]), min(batches, grid.shape[0]))
    with ThreadPoolExecutor(cpu_threads()) as pool:
        return Overlaps(*map(np.concatenate, zip(*pool.map(integrate, groups), strict=True)))


def _parts(grid: CellGrid, row: int, spacing: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A row of cells cut into parts at most `spacing` degrees wide: each one's unit vector, area and cell."""
    (south, north), count = grid.parallels[row : row + 2], grid.shape[1]
    edges = np.radians(np.linspace(south, north, int((north - south) / spacing) + 2))
    parts = int(grid.width * np.cos(edges).max() / spacing) + 1
    band, strip = np.indices((len(edges) - 1, count * parts)).reshape(2, -1)
    longitude = grid.longitude[0] + grid.width * ((strip + 0.5) / parts - 0.5)
    x = unit_vector(np.pi / 2 - (edges[band] + edges[band + 1]) / 2, np.radians(longitude))
    return x, np.diff(np.sin(edges))[band] * np.radians(grid.width / parts), row * count + strip // parts
