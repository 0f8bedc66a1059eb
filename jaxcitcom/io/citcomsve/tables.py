"""CitcomSVE's output files as text. Each function yields names, with a function that makes the text."""

from functools import partial

import jax
import numpy as np

from jaxcitcom.arrays import NumPyOrJax
from jaxcitcom.harmonics import HarmonicField, PointTransform
from jaxcitcom.io.citcom.sampling import SIX, ColumnSampler, Levels, cartesian_tensor
from jaxcitcom.io.citcom.tables import File, Files, floats, table, table_file
from jaxcitcom.io.citcomsve.keys import GRAVITATIONAL_CONSTANT, ICE_DENSITY, WATER_DENSITY
from jaxcitcom.io.citcomsve.loads import Harmonic, IceStages
from jaxcitcom.io.citcomsve.problem import CitcomSVEInput
from jaxcitcom.loading.result import LoadingResult
from jaxcitcom.loading.series import LoadingSeries, Snapshot
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.materials import YEAR
from jaxcitcom.mesh.charts import CapsChart, unit_vector

_TIME_DEP = (
    "step, time (yr), dt (yr), polar motion (x2), its increment (x2), eustatic, barystatic, "
    "net rotation of the surface (x3), shift of the centre of mass (x3), its part from ice and eustatic (x3)"
)
"""The header line of the time_dep file."""


class CitcomSVEWriter:
    """Makes the names and texts of CitcomSVE's output files from the results of a loading run.

    All processes must go through all the files, since some need sums over processes. Only one need make each
    text.
    """

    def __init__(self, problem: CitcomSVEInput, model: LoadingSetup) -> None:
        self._problem, self._model, self._scales, self._nodes = problem, model, problem.scales, problem.nodes
        times = problem.stages.step_times
        self._elapsed, self._lengths = times - times[0], np.diff(times, prepend=times[0])
        self._levels = Levels(model.mesh, problem.nodes.radii)
        self._gravity = float(model.planet.gravity_at(model.planet.radius))

    def volume(self, step: int, inside: Snapshot) -> Files:
        """The volume files of one step: stress_visc, and any nodal_disp or stress_tensor."""
        nodes, scales, levels, detail = self._nodes, self._scales, self._levels, self._problem.storage.detail
        mesh = self._model.mesh
        tensor = cartesian_tensor(inside.stress, mesh.point_frames, 1 / scales.stress)
        for stack, (longitude, latitude) in enumerate(zip(*nodes.degrees, strict=True)):
            columns = ColumnSampler(mesh, longitude, latitude)
            frames = CapsChart().frames(nodes.directions[stack])
            stress = levels.smooth(np.moveaxis(columns.smooth(tensor), (3, 4), (1, 2)))
            stress = np.einsum("nad,ndez,nbe->nzab", frames, stress, frames, optimize=True)
            viscosity = levels.nearest(columns.nearest(inside.viscosity)) / scales.viscosity
            invariant = np.sqrt(np.sum(stress**2, axis=(2, 3)) / 2)
            kinds = {"stress_visc": ("%.3e %.5e", np.stack([viscosity, invariant], axis=-1))}
            if detail == 2:
                both = [levels.nodal(columns.vectors(u)) for u in (inside.displacement, inside.change)]
                kinds["nodal_disp"] = floats(6, 5), np.hstack(both).swapaxes(1, 2) / scales.length
            if detail == 3:
                if inside.pressure is not None:
                    pressure = levels.smooth(columns.smooth(inside.pressure)) / scales.stress
                    stress -= pressure[..., None, None] * np.eye(3)
                kinds["stress_tensor"] = floats(6, 5), stress[..., *SIX]
            for kind, (row, values) in kinds.items():
                for block, radial_nodes in enumerate(nodes.levels):
                    rows = values[:, radial_nodes].reshape(-1, values.shape[-1])
                    name = f"{kind}.{nodes.rank(stack, block)}.{step}"
                    yield table_file(name, self._head(step, len(rows)), row, rows)

    def results(self, result: LoadingResult, series: LoadingSeries) -> Files:
        """All the output files of a finished run, except those of `volume`."""
        series = jax.tree.map(lambda x: np.asarray(x, float)[: len(self._elapsed)], series)
        uplift, geoid = jax.tree.map(lambda x: np.asarray(x, float), (result.uplift, result.geoid))
        uplift, potential = uplift / self._scales.length, geoid * (self._gravity / self._scales.potential)
        yield from self._mesh()
        yield from self._surface(result, uplift, potential)
        yield from self._means(series)
        yield "time_dep", partial(self._time_dep, series)
        yield "time", partial(self._iterations, result)
        load = self._problem.load
        if isinstance(load, Harmonic):
            poloidal = np.asarray(result.horizontal.poloidal.cos, float) / self._scales.length
            yield "Love_numbers", partial(self._love_numbers, load, uplift, potential, poloidal)
            yield from self._harmonic_load(load)
        else:
            yield "Love_numbers", str
            yield from self._ice_load(load, result)

    def _head(self, step: int, *count: int) -> str:
        """A header line: the step, any `count` of rows, and the elapsed time and step length in years."""
        times = (f"{part[step] / YEAR:.5e}" for part in (self._elapsed, self._lengths))
        return " ".join([f"{step:05d}", *map(str, count), *times])

    def _expansion(self, kind: str, step: int, field: HarmonicField) -> File:
        """The file `{kind}_sharm.{step}`, with a field's harmonic coefficients up to `output_ll_max`."""
        top = self._problem.max_degree
        field, where = field.truncate(top), np.tril_indices(top + 1)
        head = f"{step} {self._elapsed[step] / self._scales.time:.5e} {kind}\n ll   mm     cos      sin"
        columns = *where, field.cos[where], field.sin[where]
        return table_file(f"{kind}_sharm.{step}", head, "%3d %3d %.6e %.6e", *columns)

    def _mesh(self) -> Files:
        """The files that describe each rank's nodes: coord_s, coord_z and info."""
        nodes, first = self._nodes, self._problem.storage.surface[0]
        head = self._head(first).rpartition(" ")[0]
        for stack, (colatitude, longitude) in enumerate(zip(*nodes.angles, strict=True)):
            yield table_file(f"coord_s.{nodes.rank(stack)}", head, floats(2, 6), colatitude, longitude)
            for block, radial_nodes in enumerate(nodes.levels):
                rank, radii = nodes.rank(stack, block), nodes.radii[radial_nodes]
                yield table_file(f"coord_z.{rank}", head, floats(1, 6), radii)
                cap = stack * 12 // len(nodes.directions)
                about = f"Block {rank}, in cap {cap}: {len(longitude)} columns of {len(radii)} nodes.\n"
                yield f"info.{rank}", partial(str, about)

    def _surface(self, result: LoadingResult, uplift: HarmonicField, potential: HarmonicField) -> Files:
        """The topo_s files and the harmonics of uplift and potential, with increments, at each written step.

        `uplift` and `potential` are in CitcomSVE's units, at the times of the result.
        """
        nodes, (longitude, latitude) = self._nodes, self._nodes.degrees
        columns = ColumnSampler(self._model.mesh, longitude, latitude)
        at_nodes = PointTransform.build(
            nodes.angles[0].ravel(), nodes.angles[1].ravel(), potential.max_degree
        )

        def topography(step: int, motion: np.ndarray, phi: NumPyOrJax) -> str:
            south, east, up = motion.swapaxes(0, 1)
            return table(self._head(step), floats(8, 4), up, phi.T, south, east)

        for step in self._problem.storage.surface:
            slots = np.searchsorted(self._problem.result_steps, [step, step - 1])
            # From this step and the one before, to this step and its increment.
            increments = np.array([[1, 0], [1, -(step > 0)]])
            heights, potentials = (
                jax.tree.map(lambda x, s=slots, mix=increments: np.tensordot(mix, x[s], 1), field)
                for field in (uplift, potential)
            )
            for kind, field in zip(("tps", "vtps", "pttl", "pttldot"), (*heights, *potentials), strict=True):
                yield self._expansion(kind, step, field)
            motion = columns.vectors(_at_times(result.surface_displacement, slots)) @ increments.T
            phi = at_nodes.synthesize(potentials).T.reshape(2, *longitude.shape)
            for stack, stack_motion in enumerate(np.split(motion / self._scales.length, len(longitude))):
                text = partial(topography, step, stack_motion, phi[:, stack])
                yield f"topo_s.{nodes.rank(stack)}.{step}", text

    def _means(self, series: LoadingSeries) -> Files:
        """The horiz_ave file of each written step: mean viscosity and stress invariant by radius."""
        nodes, scales = self._nodes, self._scales
        for step in self._problem.storage.surface:
            viscosity = self._levels.nearest(series.viscosity[step]) / scales.viscosity
            stress = np.maximum(self._levels.smooth(series.stress[step]), 0) / scales.stress
            for block, radial_nodes in enumerate(nodes.levels):
                rows = np.column_stack([nodes.radii, viscosity, stress])[radial_nodes]
                yield table_file(f"horiz_ave.{block}.{step}", self._head(step, len(rows)), floats(3, 5), rows)

    def _time_dep(self, series: LoadingSeries) -> str:
        """The text of the time_dep file, with a row for each step and the columns that `_TIME_DEP` names."""

        def change(values: NumPyOrJax) -> np.ndarray:
            return np.diff(values, axis=0, prepend=0)

        years = self._lengths / YEAR
        turning = np.degrees(change(series.net_rotation)) / np.where(years > 0, years, np.inf)[:, None]
        # The area of the surface over the planet's mass.
        per_load = 4 * np.pi * GRAVITATIONAL_CONSTANT / self._gravity
        times = np.arange(len(years)), self._elapsed / YEAR, years
        pole, sea = (series.polar_motion, change(series.polar_motion)), (series.barystatic, series.shift)
        centre = (per_load * change(x) for x in (series.load_moment, self._rigid_moment(series.barystatic)))
        columns = np.column_stack([*times, *pole, *sea, turning, *centre])
        return table(_TIME_DEP, "%05d " + floats(17, 5), columns[self._problem.storage.surface[0] :])

    def _rigid_moment(self, rise: NumPyOrJax) -> np.ndarray:
        """The moment `[step, 3]` of the ice and a uniform `rise[step]` of the sea in metres.

        Like `LoadingSeries.load_moment`, it is the surface's mean of the load times the unit vector.
        """
        ice, ocean, stages = self._model.forcing.ice, self._model.forcing.ocean, self._problem.stages
        if ice is None:
            return np.zeros((len(rise), 3))
        up = unit_vector(np.radians(90 - ice.latitude)[:, None], np.radians(ice.longitude))
        areas = np.broadcast_to(ice.grid.areas, ice.grid.shape)

        def moment(maps: NumPyOrJax) -> np.ndarray:
            ends = np.tensordot(maps[-len(stages.ends) :], up * (areas / areas.sum())[..., None], 2)
            return np.column_stack([np.interp(np.arange(len(rise)), stages.ends, part) for part in ends.T])

        water = 0 if ocean is None else WATER_DENSITY * rise[:, None] * moment(ocean.fraction)  # type: ignore[attr-defined]
        return ICE_DENSITY * moment(ice.thickness) + water

    def _iterations(self, result: LoadingResult) -> str:
        """The text of the time file: step, nondimensional time and length, iterations and residual."""
        steps = np.arange(self._problem.storage.surface[0], len(self._elapsed))
        times = (part[steps] / self._scales.time for part in (self._elapsed, self._lengths))
        status = (np.asarray(part)[steps] for part in (result.status.iterations, result.status.residual))
        return table("", "%d %.4e %.4e %d %.2e", steps, *times, *status)

    def _love_numbers(
        self, load: Harmonic, uplift: HarmonicField, potential: HarmonicField, poloidal: np.ndarray
    ) -> str:
        """The text of the Love_numbers file: step, time, h, its dispersion, k, its dispersion, and |l|.

        A dispersion is the largest coefficient of any other harmonic. The fields are in CitcomSVE's units,
        and `poloidal[time, l, m]` has the cosine coefficients of horizontal displacement.
        """
        scales, steps, (l, m) = self._scales, self._problem.storage.surface, load[:2]
        slots = np.searchsorted(self._problem.result_steps, steps)
        per_height = scales.gravity * scales.length / (scales.potential * load.potential)
        columns = []
        for field, scale, direct in ((uplift, per_height, 0), (potential, 1 / load.potential, 1)):
            others = np.abs([field.cos[slots], field.sin[slots]])
            others[0, :, l, m] = 0
            columns += [scale * field.cos[slots, l, m] - direct, abs(scale) * others.max(axis=(0, 2, 3))]
        horizontal = np.abs(per_height * poloidal[slots, l, m]) / np.sqrt(l * (l + 1))
        times = self._elapsed[steps] / scales.time
        return table("", "%d %.4e " + floats(5, 6), steps, times, *columns, horizontal)

    def _harmonic_load(self, load: Harmonic) -> Files:
        """The files with the harmonics of a load and of its potential, or of a tide's potential."""
        unit = HarmonicField.single(load.degree, load.order)
        if not load.tidal:
            yield self._expansion("init_surf", 0, unit * load.amplitude)
        kind = "init_tidal_load_pttl" if load.tidal else "init_load_pttl"
        yield self._expansion(kind, 0, unit * load.potential)

    def _ice_load(self, load: IceStages, result: LoadingResult) -> Files:
        """The files of the ice's load per step and thickness in each stage, and of any first ocean load."""
        ice, nodes, stages = self._model.forcing.ice, self._nodes, self._problem.stages
        assert ice is not None

        def weight(mass: np.ndarray) -> HarmonicField:
            top = self._problem.max_degree
            field = HarmonicField.from_grid(mass, ice.longitude, ice.latitude, top).truncate(top, 1)
            return field * (self._scales.gravity / self._scales.stress)

        def thickness(stage: int, step: int, *place: np.ndarray) -> str:
            return table(self._head(step), floats(1, 4), load.at(stage, *place))

        # A stage is written at its first step. Ice that is there from the start is stage 0, of one step.
        starts, counts = np.append(0, stages.ends[:-1] + 1), np.diff(stages.ends, prepend=-1)
        for stage in range(0 if load.sudden else 1, np.searchsorted(starts, stages.last, side="right")):
            step, (before, after) = int(starts[stage]), ice.thickness[stage + load.sudden - 1 :][:2]
            per_step = weight(ICE_DENSITY * (after - before) / counts[stage])
            yield self._expansion(f"iceload_stage{stage}", step, per_step)
            for stack, place in enumerate(zip(*nodes.degrees, strict=True)):
                text = partial(thickness, stage, step, *place)
                yield f"ice_height.{nodes.rank(stack)}.{stage}.{step}", text
        if result.sea is not None:
            first = self._problem.storage.surface[0]
            water = np.asarray(result.sea.change, float)[first] * np.asarray(result.sea.ocean_fraction)[first]
            yield self._expansion("oceanload", first, weight(WATER_DENSITY * water))


@jax.jit
def _at_times(displacement: jax.Array, slots: NumPyOrJax) -> jax.Array:
    """Picks the times `slots` of `displacement[column, time, component]`, as `[column, component, slot]`."""
    return displacement[:, slots].swapaxes(1, 2)
