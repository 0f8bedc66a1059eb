"""Tiny coupled models, as functions of the parameters that tests differentiate."""

import jax.numpy as jnp
import numpy as np

import jaxcitcom as jc
from jaxcitcom.benchmarks.tan2006 import hot_ball

DIRECTION, STEPS = (0.5, -1, 0.8), np.array([1e-3, 5e-4])


def meshes(groups=(None, None)):
    outer = jc.SphericalShell(2, [0.55, 0.7, 0.85, 1.0], devices=groups[0])
    return outer, jc.SphericalSector(
        [0, 20, 40, 60], [-20, 5, 20, 40], [0.7, 0.8, 0.9, 1.0], devices=groups[1]
    )


def convecting(outer, inner):
    def model(mesh, step):
        options = {"laws": jc.laws.FrankKamenetskii(1.0), "max_degree": 2, "solver": jc.Krylov(1e-11)}
        ball, stepping = hot_ball(25, 5, 0.7, 0.5), jc.Stepping(3, step=step)
        return jc.ConvectionModel(mesh, jc.Mantle.nondimensional(3e4), 1.0, ball, stepping, **options)

    return jc.CoupledModel(model(outer, 1e-3), model(inner, 6e-4), two_way=True, max_substeps=2)


def deforming(outer, inner):
    planet = jc.ViscoelasticPlanet(1.0, 0.55, 2e10, 1e10, 1e11, 1e11, 3e11, gravitational_constant=2e-10)

    def model(mesh, step):
        load = jc.History.step(lambda p: 1e5 * p.x * (1 + p.z))
        return jc.LoadingModel(
            mesh, planet, jc.Forcing(load), [1], max_step=step, max_degree=3, solver=jc.Krylov(1e-11)
        )

    return jc.CoupledModel(model(outer, 0.5), model(inner, 0.3), max_substeps=3)


def inner_misfit(log_viscosity, model):
    """Of the embedded model alone, for the containing one's viscosity in each layer."""
    result, mesh = jc.solve(model.scale_viscosity(jnp.exp(log_viscosity))), model.embedded[0].mesh
    (own,), places = result.embedded, (np.array([13, 47]), np.array([8, 33]))
    if isinstance(model.containing, jc.LoadingModel):
        return 1e10 * jnp.sum(jc.surface_motion(mesh, own, *places)[0] ** 2), result
    return mesh.evaluate(own.temperature, *places, 0.8).sum() + 1e-2 * own.series.rms_velocity[-1], result
