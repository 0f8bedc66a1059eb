"""One script for every back end: `worker.py TASK GEOMETRY FOLDER [--devices N] [--coordinator PORT]`.

Each process saves what it holds in FOLDER, with global numbers, for `test_back_ends.py` to compare.
"""

import argparse
import functools
import gc
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcitcom as jc
from jaxcitcom.convection import storage
from jaxcitcom.flow.stokes import survey_viscosity
from jaxcitcom.harmonics.projected import ProjectedGrid
from jaxcitcom.loading.regions import RegionalIce
from jaxcitcom.materials import ProjectedDepthGrid, RegionalMap, RegionalViscosity
from jaxcitcom.parallel import Local
from jaxcitcom.parallel.hosts import join_hosts
from jaxcitcom.solvers.contrasts import Contrasts

sys.path.append(str(Path(__file__).parents[1]))
import loopback
import mantles

RADII = [0.55, 0.85, 1.0]
TAYLOR_STEPS = np.array([1e-3, 5e-4])
MESHES = {
    "shell": functools.partial(jc.SphericalShell, 2, RADII),
    "fine-shell": functools.partial(jc.SphericalShell, 5, RADII),
    "polar-shell": functools.partial(jc.SphericalShell, 1, RADII, refine=[jc.Refinement(0, -90, 0.01, 0.4)]),
    "refined-shell": functools.partial(jc.SphericalShell, 1, RADII, refine=[jc.Refinement(40, 30, 0, 0.2)]),
    "refined-sector": functools.partial(
        jc.SphericalSector, np.linspace(0, 50, 4), [5, 20, 40], RADII, refine=[jc.Refinement(3, 9, 0, 0.06)]
    ),
    "sector": functools.partial(jc.SphericalSector, np.linspace(0, 50, 6), [5, 15, 20, 40], RADII),
    "plane": functools.partial(jc.Box, np.linspace(0, 1, 11), RADII),
    "box": functools.partial(jc.Box, np.linspace(0, 30, 14) / 30, np.linspace(0, 1, 12), RADII, order=1),
}


def misfit(parameters, mesh, sharp=False):
    """Its parameters reach the ranks in each way that there is, and global sums feed local work."""
    own, layers, amplitude, speed = (parameters[name] for name in ("own", "layers", "amplitude", "speed"))
    boundaries = {}
    if not mesh.is_global:
        sides = jc.Traction(lambda p: speed * p.normal * p.x[..., None])
        boundaries = {"top": jc.ImposedVelocity((speed, 0.01, 0)), "sides": sides}
    solver = jc.Krylov(tolerance=1e-10, patches=int(sharp))
    model = jc.FlowModel(
        mesh,
        jnp.exp(own * mesh.communicator.share(amplitude)),
        lambda p: amplitude * np.sin(3 * p.x + p.y) + p.y * p.z,
        planet=jc.Planet(1.0, 1.0, 1.6 + speed, 0.1),
        max_degree=3,
        solver=solver.tuned(Contrasts(1e6, 0)) if sharp else solver,
        **boundaries,
    )
    result = jc.solve(model.scale_viscosity(jnp.exp(layers)))
    places = ([0.1, 0.9], [0.2, 0.7]) if isinstance(mesh, jc.Box) else ([3, 47], [8, 33])
    value = 1e3 * jnp.sum(mesh.evaluate(result.velocity, *places, 0.8) ** 2)
    value += mesh.sum(mesh.element_volumes * result.pressure[:, 0] ** 2)
    value += 1e4 * result.geoid.power().sum() if mesh.is_global else 0
    return value, result


def parameters(mesh, seed):
    own = jnp.sin((seed + 1.7) * mesh.element_ids[:, None] + np.arange(2))
    # Python's floats would compile another program than the NumPy ones of the Taylor test.
    amplitude, speed = np.array([0.8 - seed, 0.02 + seed / 30])
    return {"own": own, "layers": np.array([1.0, seed]), "amplitude": amplitude, "speed": speed}


def solution(value, result):
    shared = {"value": value, "iterations": result.status.iterations}
    if result.response is not None:
        shared["geoid"] = jnp.stack([result.geoid.cos, result.geoid.sin])
    return shared | {"velocity": result.velocity, "pressure": result.pressure, "stress": result.top_stress}


def named(prefix, tree):
    return {f"{prefix} {name}": part for name, part in tree.items()}


def differentiated(function, mesh):
    """The value, the result, and the gradient by name. A serial run adds the remainders of a Taylor test."""
    both, start = jax.jit(jax.value_and_grad(function, has_aux=True)), parameters(mesh, 0)
    (value, result), slope = both(start, mesh)
    found = named("gradient", slope)
    if mesh.communicator.size == 1:
        direction = jax.tree.map(lambda other, first: other - first, parameters(mesh, 1), start)
        rate = sum(np.vdot(slope[name], direction[name]) for name in start)
        moved = ({name: start[name] + step * direction[name] for name in start} for step in TAYLOR_STEPS)
        found["taylor remainders"] = (
            np.array([both(x, mesh)[0][0] for x in moved]) - value - TAYLOR_STEPS * rate
        )
    return value, result, found


def gradient(mesh, sharp=False):
    value, result, slopes = differentiated(functools.partial(misfit, sharp=sharp), mesh)
    return solution(value, result) | slopes


# With a patch on every element, the ranks choose the same ones as a serial run. Seepage is on too.
patched = functools.partial(gradient, sharp=True)


def contrasts(mesh):
    model = jc.FlowModel(mesh, lambda p: np.where(p.z > 0.7, 1e6, 1.0), max_degree=1)
    assert model.tuned().solver.extras(False).patches
    return {"ratio": survey_viscosity(model, 0.0)[0].ratio}


def hessian(mesh):
    """The gradient through `jax.checkpoint`, with the forward derivatives of the value and of that."""

    @jax.jit
    def derivatives(start, direction, mesh):
        def first(x):
            (value, result), slope = jax.value_and_grad(jax.checkpoint(misfit), has_aux=True)(x, mesh)
            return (value, slope), result

        return jax.jvp(first, (start,), (direction,), has_aux=True)

    (value, slope), (jvp, hvp), result = derivatives(parameters(mesh, 0), parameters(mesh, 1), mesh)
    return solution(value, result) | named("gradient", slope) | named("hvp", hvp) | {"jvp": jvp}


def uncompiled(mesh):
    """Transformations with no `jit` round them, the second solver, and what is computed from a result."""
    start, solver = parameters(mesh, 0), jc.PressureCG(tolerance=1e-10)
    model = jc.FlowModel(mesh, 1.0, lambda p: p.x * p.y, max_degree=2, solver=solver)

    def power(own, layers):
        return jc.solve(model.scale_viscosity(jnp.exp(own)).scale_viscosity(layers)).geoid.power().sum()

    own, layers = jax.grad(power, (0, 1))(start["own"], np.array([1.0, 3.0]))
    batch = jax.vmap(power, (None, 0))(start["own"], np.array([[1.0, 3.0], [9.0, 1.0]]))
    found = {"gradient own": own, "gradient layers": layers, "batch": batch}
    velocity = mesh.tabulate(lambda p: (p.x, p.radius**3, 0.0), "nodes", vector=True).swapaxes(1, 2)
    return found | {"twin": jc.solve_radial(model).geoid.sin, "rotation": jc.net_rotation(mesh, velocity)}


def loading(mesh, creeps=False):
    """Three steps of a compressible planet of unit radius; a whole one also spins, feels a tide, and has
    ice and moving shorelines."""

    def sinking(x, mesh):
        planet = jc.ViscoelasticPlanet(
            1.0, 0.55, 2e10, 1e10 * x["amplitude"], 1e11, 1e11, 3e11, gravitational_constant=2e-10
        )
        load = jc.History(
            [0, 1], [lambda p: 1e5 * p.x, lambda p: 1e7 * x["speed"] * np.sin(3 * p.x + p.y * p.z)]
        )
        others, options = {}, {"creep": jc.PowerLawCreep(3 + x["speed"], 1e6) if creeps else None}
        if mesh.is_global:
            options["rotation"] = jc.Rotation(0.9, 1.0)
            others["tide"] = jc.History.step(jc.HarmonicField.single(2, 1, 1e-5))
            others["ice"] = ice = jc.IceHistory.cap(
                [0, 1], 40, 30, 50, x["speed"] * np.array([0, 2e-3]), spacing=20, density=2e9
            )
            bed = 1e-4 * np.cos(np.radians(ice.longitude + ice.latitude[:, None]))
            others["ocean"] = jc.MovingShorelines(bed, initial_topography=bed, width=3e-5, density=2e9)
        options |= {"max_step": 0.5, "max_degree": 3, "field_times": 1, "solver": jc.Krylov(1e-10)}
        # By default these steps are one stretch. Stretches of two nest the checkpoints, and add an idle step.
        options["steps_per_checkpoint"] = None if creeps else 2
        model = jc.LoadingModel(mesh, planet, jc.Forcing(load, **others), [0.5, 1], **options)
        result = jc.solve(model.scale_viscosity(jnp.exp(x["own"])).scale_viscosity(jnp.exp(x["layers"])))
        value = jnp.sum(jc.surface_motion(mesh, result, [3, 47], [8, 33])[1] ** 2)
        if mesh.is_global:
            value += result.geoid.power().sum() + result.sea.at(40, 30)[0] ** 2
        return value, result

    value, result, slopes = differentiated(sinking, mesh)
    found = {"value": value, "velocity": result.surface_velocity, "pressure": result.fields[0].pressure}
    found |= {"heat": result.dissipation, "mean": result.fields[0].means["strain_rate"]}
    found |= {"time error": result.time_error.displacement, "rate's time error": result.time_error.rate}
    if mesh.is_global:
        found |= {"pole": result.polar_motion, "sea": result.sea.change, "bed": result.sea.initial_topography}
    return found | slopes


creep = functools.partial(loading, creeps=True)


def polar(mesh):
    """Two passes of moving shorelines under a polar ice sheet that holds a finer one, each on its own grid.

    The wider one has its own bed and starts late. The finer one is a single slice.
    """
    wide, fine = (ProjectedGrid.around(*[step * np.arange(-3, 4)] * 2, "EPSG:3031") for step in (1e6, 3e5))
    waves = np.sin(np.arange(49.0)).reshape(7, 7)

    def rebound(x, mesh):
        planet = jc.ViscoelasticPlanet(1.0, 0.55, 2e10, 1e10, 1e11, 1e11, gravitational_constant=2e-10)
        ice = jc.IceHistory.cap(
            [0, 1], 40, -50, 50, x["speed"] * np.array([0, 2e-3]), spacing=20, density=2e9
        )
        growing = 2e-5 * jnp.exp(x["layers"][:, None, None] * waves)
        ice = ice.with_region(RegionalIce([0.5, 1], wide, growing, 1e-4 * x["amplitude"] * waves.T))
        ice = ice.with_region(RegionalIce([1], fine, 4e-5 * jnp.exp(x["amplitude"] * waves[None])))
        bed = 1e-4 * np.cos(np.radians(ice.longitude + ice.latitude[:, None]))
        ocean = jc.MovingShorelines(bed, initial_topography=bed, width=3e-5, density=2e9)
        options = {"max_step": 0.5, "max_degree": 2, "solver": jc.Krylov(1e-10)}
        model = jc.LoadingModel(mesh, planet, jc.Forcing(ice=ice, ocean=ocean), [0.5, 1], **options)
        result = jc.solve(model.scale_viscosity(jnp.exp(x["own"])))
        sites = result.sea.at([0, 30, 40], [-88, -70, 30])[0]
        return result.uplift.power().sum() + jnp.sum(sites**2), result

    value, result, slopes = differentiated(rebound, mesh)
    found = {"value": value, "velocity": result.surface_velocity, "barystatic": result.sea.barystatic}
    for number, sea in enumerate([result.sea, *result.sea.regions]):
        maps = {"change": sea.change, "bed": sea.initial_topography, "fraction": sea.ocean_fraction}
        found |= named(f"grid {number}", maps)
    return found | slopes


def regional(mesh):
    """A viscosity and a lithosphere on a polar stereographic grid, each blended into a background."""
    axis = np.linspace(-6e6, 6e6, 7)
    pattern = np.sin(axis + 2 * axis[:, None])

    def sinking(x, mesh):
        planet = jc.ViscoelasticPlanet(1.0, 0.55, 2e10, 1e10, 1e11, 1e11, gravitational_constant=2e-10)
        grid = functools.partial(ProjectedDepthGrid, axis, axis, "EPSG:3031")
        logarithm = grid([0.7, 0.9], 11 + x["layers"][:, None, None] * pattern)
        lid = grid([0], (0.15 + x["speed"] * x["amplitude"] * pattern)[None])
        model = jc.LoadingModel(
            mesh,
            planet,
            jc.Forcing(jc.History.step(jc.HarmonicField.single(2, 1, 1e5))),
            2.0,
            max_step=1.0,
            viscosity=RegionalViscosity(
                logarithm, planet.viscosity, 0.4, above=np.inf, below=0.1, log10=True
            ),
            lithosphere=RegionalMap(lid, 0.1 + 0.005 * x["own"][:, 0], 0.4),
            max_degree=2,
            solver=jc.Krylov(1e-11),
        )
        result = jc.solve(model)
        return result.uplift.power().sum(), (result, 1 / model.viscosity_values())

    value, (result, fluidity), slopes = differentiated(sinking, mesh)
    return {"value": value, "velocity": result.surface_velocity, "fluidity own": fluidity} | slopes


def transient(mesh):
    """Andrade's rheology on a viscosity from shear velocity, under ice and lakes, as geodesy sees it."""
    longitude, latitude, depths = np.arange(0, 360, 90.0), np.array([-90.0, 0, 90]), np.array([300e3, 100e3])
    velocity = np.array([4650.0, 4350])[:, None, None] + 20 * np.sin(longitude + latitude[:, None])

    def observed(x, mesh):
        law = jc.YamauchiTakei(activation_energy=462.5e3 * (1 + x["speed"]))
        grid = law.convert(jc.LonLatDepthGrid(longitude, latitude, 6371e3 - depths, velocity)).viscosity
        factor = jc.LonLatDepthGrid(longitude, latitude, [0.6, 0.9], (grid.values / 1e20) ** 0.2)
        rheology = jc.Rheology.andrade(0.3 * x["amplitude"], shortest_period=1.0)
        planet = jc.ViscoelasticPlanet(1.0, 0.55, 2e10, 1e10, 1e11, 1e11, None, None, rheology, 2e-10)
        ice = jc.IceHistory.cap([0, 1], 40, 30, 50, 2e-5 * jnp.exp(x["layers"]), spacing=20, density=2e9)
        bed = 1e-4 * np.cos(np.radians(ice.longitude)) + 3e-5 * np.sin(np.arange(162.0) ** 2).reshape(9, 18)
        ocean = jc.MovingShorelines(bed, 0, width=3e-5, density=2e9, lakes=True, ocean_depth=1e-4)
        options = {"max_step": 0.5, "max_degree": 2, "solver": jc.Krylov(1e-11)}
        model = jc.LoadingModel(mesh, planet, jc.Forcing(ice=ice, ocean=ocean), 1, **options)
        result = jc.solve(model.scale_viscosity(factor).scale_viscosity(jnp.exp(x["own"])))
        motion = jc.geodesy.station_motion(result, [0, 50], [20, 40], "CF", rates=True, mesh=mesh)
        height = jc.geodesy.water_height(jc.geodesy.stokes(result, "CF"), planet=planet, density=2e9)
        return jnp.sum(motion**2) + height.power().sum(), (result, motion)

    value, (result, motion), slopes = differentiated(observed, mesh)
    return {"value": value, "motion": motion, "lakes": result.sea.lake_depth} | slopes


def fingerprint(mesh):
    """The change of a fingerprint, on a mesh whose viscosity varies laterally."""
    grid = ProjectedGrid.around(*[1e6 * np.arange(-3, 4)] * 2, "EPSG:3031")
    longitude, latitude = np.arange(10, 360, 20.0), np.arange(-80, 90, 20.0)

    def gauge(x, mesh):
        planet = jc.ViscoelasticPlanet(1.0, 0.55, 2e10, 1e10, 1e11, 1e11, gravitational_constant=2e-10)
        ocean = (latitude[:, None] > -50) * np.ones(18)
        solver = jc.Fingerprints(longitude, latitude, ocean, planet, rotation=False, density=2e9)
        mass = -1e5 * x["amplitude"] * jnp.exp(x["speed"] * np.eye(7) + x["layers"].sum())
        options = {"max_step": 0.5, "max_degree": 2, "solver": jc.Krylov(1e-11)}
        model = jc.LoadingModel(mesh, planet, solver.forcing(mass, grid), 1, **options)
        result = jc.solve(model.scale_viscosity(jnp.exp(x["own"])))
        return jnp.sum(result.sea.change**2), result

    value, result, slopes = differentiated(gauge, mesh)
    return {"value": value, "sea": result.sea.change} | slopes


def convection(mesh):
    """Layers of tracers that drive the flow, and are carried across the caps and between the ranks."""
    tracers = jc.Tracers(lambda p: p.radius + 0.1 * p.x < 0.8, 20, buoyancy_number=[0, 0.3], heating=[0, 5.0])
    start = jc.conductive_temperature(mesh, lambda p: 0.3 * mantles.wave(p))
    laws = jc.laws.FrankKamenetskii(1.0), jc.laws.CompositionDependent([1.0, 2.0])
    options = {"tracers": tracers, "laws": laws, "max_degree": 2, "solver": jc.Krylov(1e-10)}
    stepping = jc.Stepping(8, courant=1.0, accuracy=None, max_step=0.01)
    model = jc.ConvectionModel(mesh, jc.Mantle.nondimensional(3e4), 1.0, start, stepping, **options)
    result = jc.solve(model)
    swarm, series = (
        storage.by_element(model, storage.pooled(model, storage.by_element(model, result.tracers))),
        result.series,
    )
    moved = (swarm.number >= 0) & (swarm.number // (20 * mesh.element_shape[1]) != mesh.element_ids[:, None])
    found = {"velocity": result.velocity, "temperature": result.temperature, "volume": series.volume}
    found |= {"times": series.time, "nusselt": series.top_nusselt, "entrainment": series.entrainment}
    return found | {"places own": swarm.place, "numbers own": swarm.number, "moved own": moved.sum(axis=1)}


def mantle(mesh, nonlinear=False, layered=False):
    """All the other physics of convection, and the gradient through it."""

    def value(x, mesh):
        return mantles.misfit(mantles.everything(mesh, x, 3, nonlinear, layered))

    found, result, slopes = differentiated(value, mesh)
    return {"value": found, "velocity": result.velocity, "temperature": result.temperature} | slopes


yielding = functools.partial(mantle, nonlinear=True)
layered = functools.partial(mantle, layered=True)


def subduction(mesh):
    """A kinematic slab, which some ranks hold no part of, and walls of given temperature."""

    def value(x, mesh):
        slab = jc.KinematicRegion(lambda p: p.depth >= p.x, (300 * x["speed"], 0.0, -300 * x["speed"]))
        walls = jc.FixedTemperature(lambda p: p.depth * (1 + x["amplitude"] * p.z))
        options = {
            "kinematic": [slab],
            "sides": jc.Traction(),
            "sides_heat": walls,
            "solver": jc.Krylov(1e-10),
        }
        mantle, stepping = jc.Mantle.nondimensional(1e3), jc.Stepping(2, step=0.01)
        model = jc.ConvectionModel(mesh, mantle, jnp.exp(x["own"]), lambda p: p.depth, stepping, **options)
        result = jc.solve(model.scale_viscosity(jnp.exp(x["layers"])))
        return result.series.rms_velocity[-1] + result.series.mean_temperature[-1], result

    found, result, slopes = differentiated(value, mesh)
    return {"value": found, "velocity": result.velocity, "temperature": result.temperature} | slopes


def halo(mesh):
    """On each divided level: <H x, y> and <x, H' y>, and the sum over elements that H completes."""

    def own(mesh):
        found = {}
        for index, level in enumerate(mesh.levels):
            if level.communicator.size > 1:
                # The rank's first element makes its copy of a column differ from the others'.
                x, y = (jnp.sin(k * level.column_ids + mesh.element_ids[0]) * level.real for k in (1.0, 2.0))
                (back,) = jax.linear_transpose(level.halo.sum, x)(y)
                products = jnp.stack([level.halo.sum(x) @ y, x @ back, x @ y])
                found[f"products {index}"] = level.communicator.sum(products)
        return found, Local(mesh.fine.halo.sum(mesh.fine.scatter(mesh.fine.area)))

    found, areas = jax.jit(lambda mesh: mesh.communicator.run(own, mesh))(mesh)
    return found | {"areas": areas.value}


def save(mesh, found, folder):
    def parts(x):
        return [part for _, part in mesh.communicator.parts(x)]

    columns = [
        (ids, real) for ids, real in zip(parts(mesh.fine.column_ids), parts(mesh.fine.real), strict=True)
    ]
    elements = [
        (ids, a[:, 0] > 0) for ids, a in zip(parts(mesh.element_ids), parts(mesh.fine.area), strict=True)
    ]
    records = []
    for name, array in found.items():
        if name.split()[-1] in ("velocity", "temperature", "stress", "areas", "pressure", "own"):
            numbers = elements if name.split()[-1] in ("pressure", "own") else columns
            records += [
                (name, ids[real], part[real]) for (ids, real), part in zip(numbers, parts(array), strict=True)
            ]
        else:
            records.append((name, ..., np.asarray(array)))
    (folder / f"{mesh.communicator.process[0]}.pickle").write_bytes(
        pickle.dumps((mesh.communicator.size, records))
    )


def join_processes(port):
    loopback.keep_gloo_on_loopback()
    join_hosts(f"127.0.0.1:{port}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("task", help="a function of this file")
    parser.add_argument("geometry", choices=MESHES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--coordinator", type=int)
    arguments = parser.parse_args()
    gc.set_threshold(200_000)  # As in conftest.py.
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", arguments.devices)
    if arguments.coordinator:
        join_processes(arguments.coordinator)
    mesh = MESHES[arguments.geometry](devices=None if arguments.coordinator else arguments.devices)
    save(mesh, halo(mesh) | globals()[arguments.task](mesh), arguments.folder)
