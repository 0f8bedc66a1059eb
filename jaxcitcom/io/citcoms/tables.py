"""CitcomS's output files as text, under its names, in its order of nodes and in its processor layout."""

from functools import partial
from typing import Any

import numpy as np

from jaxcitcom.convection.model import ConvectionModel
from jaxcitcom.convection.result import ConvectionResult
from jaxcitcom.convection.series import Series
from jaxcitcom.io.citcom.gridded import cell_index
from jaxcitcom.io.citcom.tables import Files, floats, table
from jaxcitcom.io.citcoms.fields import Sampler
from jaxcitcom.io.citcoms.problem import Problem
from jaxcitcom.mesh.charts import unit_vector


class Tables:
    """`folder` is where a rank's files go within the output folder, with %RANK for its number."""

    def __init__(self, problem: Problem, model: ConvectionModel, folder: str = "") -> None:
        self._problem, self._nodes, self._storage, self._folder = (
            problem,
            problem.nodes,
            problem.storage,
            folder,
        )
        self._sampler = Sampler(problem, model)

    def name(self, kind: str, rank: int | None = None, step: int | None = None) -> str:
        name = ".".join(str(part) for part in (kind, rank, step) if part is not None)
        if not self._storage.packed:
            name = f"{self._storage.prefix}.{name}"
        elif rank is not None:
            name = f"{name}.gz" if step is None else f"{step}/{name}.gz"
        return self._folder.replace("%RANK", str(rank or 0)) + name

    def _blocks(self, kind: str, step: int | None, head: str, row: str, values: np.ndarray) -> Files:
        """`head` may hold {rows}. Values are of the nodes or of the elements."""
        for rank, index in self._nodes.blocks(cells=values.shape[:4] != self._nodes.shape):
            rows = values[index].reshape(-1, values.shape[-1])
            yield self.name(kind, rank, step), partial(table, head.format(rows=len(rows)), row, rows)

    def coordinates(self) -> Files:
        nodes = self._nodes
        places = np.stack(np.broadcast_arrays(*(x[..., None] for x in nodes[:2]), nodes.radii), axis=-1)
        yield from self._blocks("coord", None, "  1 {rows:7d}", floats(3, 6), places)
        if not self._storage.vtk_like:
            return
        yield from self._blocks(
            "vtk_ecor", None, "", "%9.6f %9.6f %9.6f", self._directions()[2] * nodes.radii[:, None]
        )
        for rank, index in nodes.blocks():
            count = places[index][..., 0].size
            numbers = rank * count + np.arange(count).reshape(places[index].shape[:3])
            low, high = slice(-1), slice(1, None)
            ring = (low, low), (low, high), (high, high), (high, low)
            corners = [numbers[y, x, z].ravel() for z in (low, high) for y, x in ring]
            yield self.name("vtk_econ", rank), partial(table, "", " 8\t" + " ".join(["%6d"] * 8), *corners)

    def _directions(self) -> list[np.ndarray]:
        """South, east and up, each `[cap, y, x, 1, 3]`."""
        colatitude, longitude = (x[..., None] for x in self._nodes[:2])
        pairs = (
            (colatitude + np.pi / 2, longitude),
            (np.pi / 2, longitude + np.pi / 2),
            (colatitude, longitude),
        )
        return [unit_vector(*pair) for pair in pairs]

    def step(self, result: ConvectionResult, series: Series) -> Files:
        sampler, kinds, nodes, step = self._sampler, self._storage.kinds, self._nodes, int(result.steps)
        time = self._problem.elapsed + float(result.time) / self._problem.scales.time
        block = "  1 {rows:7d}"
        head = f"{step} {{rows}} {time:.5e}\n{block}"
        velocity, temperature = sampler.velocity(result), sampler.temperature(result)
        yield from self._blocks("velo", step, head, floats(4, 6), np.concatenate([velocity, temperature], -1))
        if self._storage.vtk_like:
            cartesian: Any = sum(velocity[..., i, None] * own for i, own in enumerate(self._directions()))
            yield from self._blocks("t", step, head, "%.6e", temperature)
            yield from self._blocks("vtk_v", step, "", floats(3, 4), cartesian)
        yield from self._blocks("visc", step, block, "%.4e", sampler.viscosity(result))
        for kind, top in (("surf", True), ("botm", False)):
            values = sampler.boundary(result, top, velocity) if kind in kinds else None
            for rank, index in nodes.blocks():
                if values is not None and rank % nodes.processes[2] == top * (nodes.processes[2] - 1):
                    rows = values[index[:3]].reshape(-1, 4)
                    yield (
                        self.name(kind, rank, step),
                        partial(table, block.format(rows=len(rows)), floats(4, 4), rows),
                    )
        if "pressure" in kinds:
            yield from self._blocks("pressure", step, head, "%.6e", sampler.pressure(result))
        if "stress" in kinds:
            yield from self._blocks("stress", step, head, floats(6, 4), sampler.stress(result))
        if "geoid" in kinds:
            yield self._geoid(result, step, time)
        if "tracer" in kinds:
            yield from self._tracers(result, step, time)
        mixed = series.empty_cells is not None and series.volume.shape[1] > 1
        cells = sampler.composition(result) if mixed and kinds & {"comp_el", "comp_nd", "horiz_avg"} else None
        if cells is not None:
            yield from self._composition(cells, series, step, time)
        if "horiz_avg" in kinds:
            yield from self._means(sampler.level_means(result), cells, step)

    def _geoid(self, result: ConvectionResult, step: int, time: float) -> tuple[str, Any]:
        """As in CitcomS, degree 0 is zero and degree 1 holds the interior's part alone."""
        parts, top = result.geoid_parts, result.geoid.max_degree
        degree, order = np.tril_indices(top + 1)
        total, surface, interior = (
            np.stack([np.asarray(x)[degree, order] for x in (own.cos, own.sin)], axis=1)
            for own in (result.geoid, parts.surface, parts.interior)
        )
        interior, high = interior * (degree > 0)[:, None], (degree > 1)[:, None]
        columns = degree, order, np.where(high, total, interior), surface * high, interior
        text = partial(table, f"{step} {top} {time:.5e}", "%d %d " + floats(6, 4), *columns)
        return self.name("geoid", self._nodes.processes[2] - 1, step), text

    def _composition(self, cells: np.ndarray, series: Series, step: int, time: float) -> Files:
        volumes, count = np.asarray(series.volume)[[0, -1]], cells.shape[-1]
        bulk = [f"{value:.5e}" for value in (volumes / volumes.sum(axis=1, keepdims=True))[:, 1:].T.ravel()]
        head = f"  1 {cells[0].size // count // np.prod(self._nodes.processes):7d} {time:.5e} "
        head += " ".join(bulk[:2]) if self._storage.packed else f"{count}\n{' '.join(bulk)} "
        for kind in sorted(self._storage.kinds & {"comp_el", "comp_nd"}):
            values = cells if kind == "comp_el" else self._sampler.on_nodes(cells)
            yield from self._blocks(kind, step, head, floats(count, 6) + " ", values)

    def _means(self, means: np.ndarray, cells: np.ndarray | None, step: int) -> Files:
        nodes = self._nodes
        columns = [nodes.radii, means]
        if cells is not None:
            x = unit_vector(*nodes[:2])
            areas = np.linalg.norm(
                np.cross(x[:, 1:, 1:] - x[:, :-1, :-1], x[:, 1:, :-1] - x[:, :-1, 1:]), axis=-1
            )
            layers = np.tensordot(areas / areas.sum(), cells, 3)
            columns.append(self._sampler.on_nodes(layers[None, None, None])[0, 0, 0])
        rows = np.column_stack(columns)
        for (rank, index), _ in zip(nodes.blocks(), range(nodes.processes[2]), strict=False):
            yield (
                self.name("horiz_avg", rank, step),
                partial(table, "", floats(rows.shape[1], 4), rows[index[3]]),
            )

    def _tracers(self, result: ConvectionResult, step: int, time: float) -> Files:
        rows, ranks = self._sampler.tracers(result), np.empty(self._nodes.cell_shape, int)
        for rank, index in self._nodes.blocks(cells=True):
            ranks[index] = rank
        places = np.degrees(rows[:, 1]), 90 - np.degrees(rows[:, 0]), rows[:, 2] / self._nodes.radii[-1]
        owners = ranks[cell_index(self._nodes.dataset(), *places)]
        width = 3 + bool(self._problem.case.keys.used["tracer_flavors"])
        for rank in range(ranks.max() + 1):
            own, row = rows[owners == rank, :width], floats(width, 5 if self._storage.packed else 12)
            yield (
                self.name("tracer", rank, step),
                partial(table, f"{step} {len(own)} {width} {time:.5e}", row, own),
            )

    def series(self, series: Series, seconds: np.ndarray) -> Files:
        """`seconds` are those of the wall clock at each step."""
        scales, spacing = self._problem.scales, self._storage.flux_spacing
        time, steps = (
            self._problem.elapsed + np.asarray(series.time) / scales.time,
            np.arange(len(series.time)),
        )
        columns = steps, time, np.diff(time, prepend=time[0]), seconds, np.diff(seconds, prepend=0)
        yield self.name("time"), partial(table, "", "%d " + floats(4, 4), *columns)
        for kind, flux in (
            (("qt.dat", series.top_heat_flux), ("qb.dat", series.bottom_heat_flux)) if spacing else ()
        ):
            rows = np.column_stack([time, flux / scales.heat_flux, series.rms_velocity / scales.velocity])
            yield self.name(kind), partial(table, "", "%13.5e %13.5e %13.5e", rows[::spacing])
