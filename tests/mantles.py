"""Small convection models with every kind of physics, for the Taylor tests and the parallel ones."""

import jax.numpy as jnp
import numpy as np

import jaxcitcom as jc


def wave(p):
    return np.sin(5 * p.x + 3 * p.y) + p.y * p.z


def everything(mesh, x, steps, nonlinear=False, layered=False):
    """`x` holds the parameters of `worker.py`. A shell is driven by stages, and the rest have a free top.

    A `layered` mantle is wholly anelastic, and feels a smooth composition.
    """
    amplitude, speed = x["amplitude"], x["speed"]
    density = jc.RadialProfile.linear([0.55, 1.0], jnp.array([1 + 10 * speed, 1.0]), log=True)
    change = jc.PhaseChange(0.2, 0.5, clapeyron=-speed, density_jump=2e4 * amplitude, width=0.1)
    mantle = jc.Mantle.nondimensional(4e4, 0.5 * amplitude, density, phase_changes=[change])
    tracers = jc.Tracers(0, 2)
    if layered:
        mantle = jc.Mantle.nondimensional(
            4e4, 0.5 * amplitude, approximation="anelastic", gruneisen=1 + speed
        )
        tracers = jc.Tracers(
            lambda p: p.depth > 0.2 + 0.1 * wave(p), 200, buoyancy_number=[0, amplitude], smooth=True
        )
    laws = [jc.laws.FrankKamenetskii(amplitude), jc.laws.Arrhenius(20 * speed, 0.5, offset=1.0)]
    laws += [jc.laws.PowerLaw(2 + speed, 500.0, True), jc.laws.Yielding(5e3 * amplitude)] * nonlinear
    options = {"top": jc.FreeSurface(), "planet": jc.Planet(1.0, 1e5 * amplitude, 1e5, 1.0)}
    options |= {"bottom": jc.ShearTraction((1e3 * speed, 0.0, 0.0))}
    if mesh.is_global:
        plates = jc.Stages([0, 0.01], [(0.0, 0.0, 0.0), lambda p: (0.0, 1e3 * speed * p.x**2, 0.0)])
        options = {"top": jc.ImposedVelocity(plates), "remove_rotation": True, "max_degree": 2}
    model = jc.ConvectionModel(
        mesh,
        mantle,
        1.0,
        jc.conductive_temperature(mesh, lambda p: 0.1 * amplitude * wave(p)),
        jc.Stepping(steps, courant=0.5) if mesh.is_global else jc.Stepping(steps, step=2e-4),
        laws=[*laws, jc.laws.Limits(1e-3, 1e3)],
        viscosity_factor=jc.Stages([0, 0.01], [1.0, jnp.exp(x["own"] / 3)]),
        heating=amplitude,
        tracers=tracers,
        bottom_heat=jc.HeatFlux(3 * amplitude),
        top_heat=jc.FixedTemperature(jc.Stages([0, 0.01], [0.0, speed])),
        lithosphere=jc.Lithosphere(jc.Stages([0, 0.01], [0.02, lambda p: speed * (2 + p.x)]), 0.5, 0.08),
        solver=jc.Krylov(1e-10),
        **options,
    )
    return model.scale_viscosity(jnp.exp(x["layers"] / 3))


def misfit(model):
    """It reads the final state, the series and the tracers."""
    mesh, result = model.mesh, jc.solve(model)
    places = ([0.1, 0.9], [0.2, 0.7]) if isinstance(mesh, jc.Box) else ([3, 47], [8, 33])
    value = jnp.sum(mesh.evaluate(result.temperature, *places, 0.8) ** 2)
    value += jnp.sum(mesh.evaluate(result.velocity, *places, 1.0) ** 2) / 1e3 + result.series.top_nusselt[-1]
    heights = jnp.sum((result.tracers.flavour >= 0) * result.tracers.place[..., 3] ** 2, axis=1)
    return value + mesh.sum(heights[:, None] * np.ones(mesh.element_shape[1])) / 1e2, result
