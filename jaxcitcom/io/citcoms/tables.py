"""CitcomS's output files as text, under its names, in its order of nodes and in its processor layout."""

import typing
from itertools import islice

import numpy as np

from jaxcitcom.convection.result import ConvectionResult
from jaxcitcom.convection.series import Series
from jaxcitcom.convection.setup import ConvectionSetup
from jaxcitcom.io.citcom.gridded import cell_index, local_axes
from jaxcitcom.io.citcom.tables import File, Files, floats, table_file
from jaxcitcom.io.citcoms.fields import Sampler
from jaxcitcom.io.citcoms.problem import CitcomSInput
from jaxcitcom.mesh.charts import unit_vector


class CitcomSWriter:
    """Makes the names and texts of CitcomS's output files from the results of a convection run.

    `folder` is where a rank's files go within the output folder, with %RANK for its number.
    """

    def __init__(self, problem: CitcomSInput, model: ConvectionSetup, folder: str = "") -> None:
        self._problem, self._nodes, self._storage = problem, problem.nodes, problem.storage
        self._folder, self._sampler = folder, Sampler(problem, model)

    def name(self, kind: str, rank: int | None = None, step: int | None = None) -> str:
        """The path of an output file within the output folder, as CitcomS names it."""
        name = ".".join(str(part) for part in (kind, rank, step) if part is not None)
        if not self._storage.packed:
            name = f"{self._storage.prefix}.{name}"
        elif rank is not None:
            name = f"{name}.gz" if step is None else f"{step}/{name}.gz"
        return self._folder.replace("%RANK", str(rank or 0)) + name

    def _blocks(self, kind: str, step: int | None, head: str, row: str, values: np.ndarray) -> Files:
        """One file for each rank, with its block of `values[cap, y, x, z, column]` of nodes or of elements.

        `head` is the header, in which {rows} stands for the number of rows, and `row` is a row's %-format.
        """
        for rank, index in self._nodes.blocks(cells=values.shape[:4] != self._nodes.shape):
            rows = values[index].reshape(-1, values.shape[-1])
            yield table_file(self.name(kind, rank, step), head.format(rows=len(rows)), row, rows)

    def coordinates(self) -> Files:
        """The files of the mesh: each rank's coord file, and any coordinates and elements for VTK."""
        nodes = self._nodes
        places = np.stack(np.broadcast_arrays(*(x[..., None] for x in nodes[:2]), nodes.radii), axis=-1)
        yield from self._blocks("coord", None, "  1 {rows:7d}", floats(3, 6), places)
        if not self._storage.vtk_like:
            return
        up = unit_vector(*(x[..., None] for x in nodes[:2]))
        yield from self._blocks("vtk_ecor", None, "", "%9.6f %9.6f %9.6f", up * nodes.radii[:, None])
        for rank, index in nodes.blocks():
            count = places[index][..., 0].size
            numbers = rank * count + np.arange(count).reshape(places[index].shape[:3])
            low, high = slice(-1), slice(1, None)
            ring = (low, low), (low, high), (high, high), (high, low)
            corners = [numbers[y, x, z].ravel() for z in (low, high) for y, x in ring]
            yield table_file(self.name("vtk_econ", rank), "", " 8\t" + " ".join(["%6d"] * 8), *corners)

    def step(self, result: ConvectionResult, series: Series) -> Files:
        """The files of the step at which `result` ends: velo, visc and the optional kinds asked for."""
        sampler, kinds, nodes, step = self._sampler, self._storage.kinds, self._nodes, int(result.steps)
        time = self._problem.elapsed + float(result.time) / self._problem.scales.time
        block = "  1 {rows:7d}"
        head = f"{step} {{rows}} {time:.5e}\n{block}"
        velocity, temperature = sampler.velocity(result), sampler.temperature(result)
        yield from self._blocks("velo", step, head, floats(4, 6), np.concatenate([velocity, temperature], -1))
        if self._storage.vtk_like:
            axes = local_axes(*(x[..., None] for x in nodes[:2]))
            cartesian = typing.cast(np.ndarray, sum(velocity[..., i, None] * x for i, x in enumerate(axes)))
            yield from self._blocks("t", step, head, "%.6e", temperature)
            yield from self._blocks("vtk_v", step, "", floats(3, 4), cartesian)
        yield from self._blocks("visc", step, block, "%.4e", sampler.viscosity(result))
        for kind, top in (("surf", True), ("botm", False)):
            if kind in kinds:
                values = sampler.boundary(result, top, velocity)
                for rank, index in nodes.boundary_blocks(top):
                    rows, name = values[index].reshape(-1, 4), self.name(kind, rank, step)
                    yield table_file(name, block.format(rows=len(rows)), floats(4, 4), rows)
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

    def _geoid(self, result: ConvectionResult, step: int, time: float) -> File:
        """The geoid file: the coefficients in metres of the total, the surface's part and the interior's.

        As in CitcomS, degree 0 is zero and degree 1 holds the interior's part alone.
        """
        parts, top = result.geoid_parts, result.geoid.max_degree
        degree, order = np.tril_indices(top + 1)
        total, surface, interior = (
            np.stack([np.asarray(x)[degree, order] for x in (field.cos, field.sin)], axis=1)
            for field in (result.geoid, parts.surface, parts.interior)
        )
        interior, high = interior * (degree > 0)[:, None], (degree > 1)[:, None]
        columns = degree, order, np.where(high, total, interior), surface * high, interior
        name = self.name("geoid", self._nodes.processes[2] - 1, step)
        return table_file(name, f"{step} {top} {time:.5e}", "%d %d " + floats(6, 4), *columns)

    def _composition(self, cells: np.ndarray, series: Series, step: int, time: float) -> Files:
        """The comp_el and comp_nd files that were asked for. `cells` is from `Sampler.composition`."""
        volumes, count = np.asarray(series.volume)[[0, -1]], cells.shape[-1]
        bulk = [f"{value:.5e}" for value in (volumes / volumes.sum(axis=1, keepdims=True))[:, 1:].T.ravel()]
        head = f"  1 {cells[0].size // count // np.prod(self._nodes.processes):7d} {time:.5e} "
        head += " ".join(bulk[:2]) if self._storage.packed else f"{count}\n{' '.join(bulk)} "
        for kind in sorted(self._storage.kinds & {"comp_el", "comp_nd"}):
            values = cells if kind == "comp_el" else self._sampler.on_nodes(cells)
            yield from self._blocks(kind, step, head, floats(count, 6) + " ", values)

    def _means(self, means: np.ndarray, cells: np.ndarray | None, step: int) -> Files:
        """The horiz_avg files: radius, `Sampler.level_means`, and the mean of any composition in `cells`."""
        nodes = self._nodes
        columns = [nodes.radii, means]
        if cells is not None:
            x = unit_vector(*nodes[:2])
            diagonals = x[:, 1:, 1:] - x[:, :-1, :-1], x[:, 1:, :-1] - x[:, :-1, 1:]
            areas = np.linalg.norm(np.cross(*diagonals), axis=-1)
            layers = np.tensordot(areas / areas.sum(), cells, 3)
            columns.append(self._sampler.on_nodes(layers[None, None, None])[0, 0, 0])
        rows = np.column_stack(columns)
        for rank, index in islice(nodes.blocks(), nodes.processes[2]):
            yield table_file(self.name("horiz_avg", rank, step), "", floats(rows.shape[1], 4), rows[index[3]])

    def _tracers(self, result: ConvectionResult, step: int, time: float) -> Files:
        """The tracer file of each of CitcomS's ranks, with the tracers that lie in its block."""
        rows, ranks = self._sampler.tracers(result), np.empty(self._nodes.cell_shape, int)
        for rank, index in self._nodes.blocks(cells=True):
            ranks[index] = rank
        places = np.degrees(rows[:, 1]), 90 - np.degrees(rows[:, 0]), rows[:, 2] / self._nodes.radii[-1]
        owners = ranks[cell_index(self._nodes.dataset(), *places)]
        width = 3 + bool(self._problem.case.keys.used["tracer_flavors"])
        for rank in range(ranks.max() + 1):
            rank_rows, row = rows[owners == rank, :width], floats(width, 5 if self._storage.packed else 12)
            head = f"{step} {len(rank_rows)} {width} {time:.5e}"
            yield table_file(self.name("tracer", rank, step), head, row, rank_rows)

    def series(self, series: Series, seconds: np.ndarray) -> Files:
        """The files that cover all steps: the time file and, if asked for, the top and bottom heat flux.

        `seconds` is the wall-clock time at each step.
        """
        scales, spacing = self._problem.scales, self._storage.flux_spacing
        time = self._problem.elapsed + np.asarray(series.time) / scales.time
        steps = np.arange(len(time))
        columns = steps, time, np.diff(time, prepend=time[0]), seconds, np.diff(seconds, prepend=0)
        yield table_file(self.name("time"), "", "%d " + floats(4, 4), *columns)
        if spacing:
            for kind, flux in (("qt.dat", series.top_heat_flux), ("qb.dat", series.bottom_heat_flux)):
                rows = np.column_stack([time, flux / scales.heat_flux, series.rms_velocity / scales.velocity])
                yield table_file(self.name(kind), "", "%13.5e %13.5e %13.5e", rows[::spacing])
