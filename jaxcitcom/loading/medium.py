"""A model's material at the Gauss points, in the solver's units.

Displacement stays in metres and length is in units of the mesh's, L. Stress is in units of
`STRESS` / L, so that it is a length too, and moduli are in units of `STRESS`.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import cast
from jaxcitcom.flow import fields
from jaxcitcom.loading import lithosphere
from jaxcitcom.loading.setup import LoadingSetup
from jaxcitcom.materials.creep import Weakening
from jaxcitcom.materials.regional import smooth_step
from jaxcitcom.materials.rheology import Branches

STRESS = 1e11
"""The solver's unit of elastic moduli, in Pa.

Any value would do, since residuals are weighted by the matrix's diagonal.
"""
_BISECTIONS = 14
# Creep under stress would relax the lithosphere too, so it fades out as this share of a cell turns elastic.
_LAST_CREEP = 0.25


class LawWeakening(eqx.Module):
    """How far stress lowers the viscosity under a model's `laws`: the counterpart of `Weakening` for any law.

    Attributes:
        before_laws, at_rest: the viscosity in Pa s before the laws, and after them with no strain rate.
        temperature: at the Gauss points, or None.
        log_scale: the logarithm of 2 eta_0, in the solver's unit of stress times seconds.
        elastic: a mask of the points that do not creep. Their viscosities are stand-ins.
    """

    model: LoadingSetup
    before_laws: Array
    at_rest: Array
    temperature: Array | None
    log_scale: Array
    elastic: Array

    def excess(self, stress: Array) -> Array:
        """The relative gain in fluidity, eta_0 / eta - 1, at this second invariant of stress."""
        return 1 / self._creep(stress, jnp.zeros_like(stress))[0] - 1

    def relief(self, trial: Array, steps: Array) -> Array:
        """The share of a trial stress that is left after creep for `steps` Maxwell times."""
        share, log_rate = self._creep(trial, steps)
        return share * jnp.exp(log_rate)

    def _creep(self, trial: Array, steps: Array) -> tuple[Array, Array]:
        """eta / eta_0 after the creep, and the logarithm of the strain rate over trial / (2 eta_0).

        That logarithm lies between 0 and -ln(steps). Bisection suits any law, and Newton's method ends.
        """
        steps = jnp.broadcast_to(jnp.maximum(steps, 1e-20), trial.shape)

        def share(log_rate: Array) -> Array:
            rate = jnp.exp(log_rate + jnp.log(trial) - self.log_scale)
            viscosity = self.model.after_laws(self.before_laws, self.temperature, rate)
            return jnp.where(self.elastic, 1, jnp.minimum(viscosity / self.at_rest, 1))

        def mismatch(log_rate: Array) -> Array:
            left = share(log_rate)
            return log_rate + jnp.log(left + steps * (1 - left))

        def find_root(equation: Callable[[Array], Array], far: Array) -> Array:
            def narrow(count: Array, bounds: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                low, high, guess = bounds
                value, slope = jax.jvp(equation, (guess,), (jnp.ones_like(guess),))
                low, high = jnp.where(value < 0, guess, low), jnp.where(value < 0, high, guess)
                newton = jnp.clip(guess - value / jnp.maximum(slope, 1e-6), low, high)
                return low, high, jnp.where(count < _BISECTIONS, (low + high) / 2, newton)

            start = jnp.minimum(far, 0), jnp.maximum(far, 0), far / 2
            return jax.lax.fori_loop(0, _BISECTIONS + 4, narrow, start)[2]

        log_rate = jax.lax.custom_root(
            mismatch, -jnp.log(steps), find_root, lambda slope, y: y / slope(jnp.ones_like(y))
        )
        return share(log_rate), log_rate


class MeshMedium(eqx.Module):
    """A loading model's material properties at the Gauss points, with moduli in units of `STRESS`.

    The arrays broadcast to the mesh's quadrature shape, and have all four of its axes.

    Attributes:
        branches: the shear modulus and the relaxation rate of each branch of the rheology, along a first
            axis. A lithosphere adds a last, elastic branch.
        fluidity: `STRESS` / viscosity, per second, which is zero where the rock is elastic.
        compliance: one over the bulk modulus, or None if incompressible.
        weakening: the law by which stress lowers the viscosity, or None without such creep.
    """

    branches: Branches
    fluidity: Array
    compliance: Array | None
    weakening: Weakening | LawWeakening | None

    def __init__(self, model: LoadingSetup) -> None:
        mesh, planet = model.mesh, model.planet
        radius = (mesh.quadrature_radii + model.radius_offset)[None, None]
        transform = model.input_transform or model.transform

        def values(name: str) -> Array:
            field = model.mantle_viscosity() if name == "viscosity" else getattr(model, name)
            if field is None:
                return getattr(planet, name).at(radius).astype(mesh.dtype)
            return fields.at_quadrature(mesh, transform, field) * jnp.ones(radius.shape, mesh.dtype)

        # In logarithms, neither an infinite viscosity nor its square in float32 reaches a gradient.
        viscosity = before_laws = values("viscosity")
        temperature = None if model.temperature is None else values("temperature")
        viscosity = at_rest = model.after_laws(viscosity, temperature, 0.0) if model.laws else viscosity
        elastic = jnp.isinf(viscosity)
        logarithm = jnp.log(jnp.where(elastic, STRESS, viscosity) / STRESS)
        for factor in model.viscosity_factors:
            logarithm += jnp.log(fields.at_quadrature(mesh, transform, factor))
        self.fluidity = jnp.where(elastic, 0, jnp.exp(-logarithm))
        self.branches = planet.rheology.branches(
            radius, values("shear_modulus") / STRESS, jnp.where(elastic, jnp.inf, jnp.exp(logarithm))
        )
        if model.lithosphere is not None:
            share = lithosphere.elastic_share(mesh, model.lithosphere)
            self.branches = lithosphere.with_elastic_branch(self.branches, share)
            if model.is_nonlinear:
                self.fluidity *= smooth_step(1 - share / _LAST_CREEP)
            else:
                self.fluidity *= ~lithosphere.holds_points(mesh, model.lithosphere)
            elastic |= share >= _LAST_CREEP
        self.compliance = STRESS / values("bulk_modulus") if model.is_compressible else None
        self.weakening = None
        if "strain_rate" in model.reads:
            scale = np.log(2 * mesh.layout.length).astype(mesh.dtype) + logarithm
            base, rested = (jnp.where(elastic, STRESS, part) for part in (before_laws, at_rest))
            self.weakening = LawWeakening(model, base, rested, temperature, scale, elastic)
        if model.creep is not None:
            law = model.creep.at(radius, logarithm + jnp.log(STRESS), STRESS / mesh.layout.length)
            self.weakening = cast(law, mesh.dtype)
