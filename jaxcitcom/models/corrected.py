"""A loading model on a coarse mesh, whose errors the radial twin corrects."""

from collections.abc import Callable
from typing import Any, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import is_traced, replaced
from jaxcitcom.core.run import whole_run
from jaxcitcom.core.stepper import Clock
from jaxcitcom.errors import InputError
from jaxcitcom.flow.fields import PreparedField, product_everywhere, varies_laterally
from jaxcitcom.io.writers.loading import describe_response
from jaxcitcom.io.writers.variables import Variables
from jaxcitcom.loading.ocean import MovingShorelines
from jaxcitcom.loading.response import LoadingResponse
from jaxcitcom.loading.result import LoadingResult
from jaxcitcom.materials import RadialProfile
from jaxcitcom.materials.regional import RIGID, Regional
from jaxcitcom.models.loading import LoadingModel
from jaxcitcom.parallel import Local
from jaxcitcom.radial.corrected import CorrectedResult, LocalWaves, Terms, corrected_result
from jaxcitcom.radial.loading import check_degree, default_degree
from jaxcitcom.radial.loading_model import radial_planet, solve_loading_radially, with_fluid_love_number
from jaxcitcom.radial.local_waves import local_waves, short_wave_trends

Runner = Callable[..., Any]
"""A function `run(program, *arguments)` that calls a jitted program, such as `Driver.solve_once`."""
_PLACES = 1000
"""The number of places, each with an equal share of the ice, over which `centred` takes its mean."""


class TwinCorrected(LoadingModel):
    """A loading model whose result is twin(radial Earth) + mesh(3-D Earth) - mesh(radial Earth).

    The twin carries the detail of the ice and the shorelines, and the mesh only the effect of lateral
    variations, in which most of its error cancels. So a coarse mesh with long steps serves. The mesh runs the
    history once, from the topography that the twin finds. `solve`, kernels and inversions take this model
    like any other, but it cannot be stepped or coupled, and gives the surface alone.

    Under ice, waves too short for the mesh are those of a radial Earth with the viscosity beneath each place.
    A refined mesh is taken to resolve them where they matter.

    The radial Earth is the planet with those of the model's fields and factors that depend on radius alone,
    and with its own lid. The nearer it is to the 3-D Earth beneath the ice, the smaller the error: see
    `centred`.

    Args:
        model: a `LoadingModel` on a whole shell.
        max_degree: the twin's highest degree, and that of the results; by default 128 for ice. The mesh's own
            `max_degree` stays as it is.
    """

    twin_degree: int = eqx.field(static=True, kw_only=True)
    _fixed: Terms = eqx.field(repr=False, kw_only=True)
    """The results of those of the three runs that are not repeated, and None for the others."""
    _fixed_waves: LocalWaves = eqx.field(repr=False, kw_only=True)

    def __init__(self, model: LoadingModel, max_degree: int | None = None) -> None:
        if type(model) is not LoadingModel or not model.mesh.is_global:
            raise InputError("the twin corrects a 3-D LoadingModel on a whole shell")
        if model.field_outputs:
            raise InputError("a twin-corrected mesh gives only the surface: leave field_times out")
        for name, value in vars(model).items():
            setattr(self, name, value)
        degree = max(default_degree(model.forcing), model.max_degree) if max_degree is None else max_degree
        check_degree(model.forcing, degree)
        self.twin_degree, self._fixed = int(degree), Terms(None, None, None)
        self._fixed_waves = LocalWaves()
        model.stepper()
        if not is_traced(model):
            radii = model.mesh.quadrature_radii
            flows = not np.isinf(radial_planet(self._radial_earth()).viscosity.at(radii)).all()
            if not flows and varies_laterally(model.viscosity):
                raise InputError("the radial Earth is elastic throughout: give the planet a radial viscosity")

    @property
    def uses_twin(self) -> bool:  # type: ignore[override]
        """Whether the correction is fixed, so that a solve runs the twin alone."""
        return self._fixed.lateral is not None

    @property
    def passes(self) -> int:
        """1, since the twin seeks the topography at the start."""
        return 1

    def centred(self) -> Self:
        """The same 3-D Earth, with a radial Earth that has its mean log viscosity beneath the changing ice.

        That lowers the error where the ice lies on stiff or weak mantle. Later factors leave the radial Earth
        as it is, unless they are radial. A model with no ice on a global grid is returned as it is.
        """
        ice, mesh = self.forcing.ice, self.mesh
        fields = self.viscosity, *self.viscosity_factors
        if ice is None or not (self.laws or any(map(varies_laterally, fields))):
            return self
        volumes = np.cumsum(np.ptp(np.asarray(ice.thickness), axis=0) * ice.grid.areas)
        if not volumes[-1]:
            return self
        cells = np.searchsorted(volumes, volumes[-1] * (np.arange(_PLACES) + 0.5) / _PLACES)
        row, column = np.divmod(cells, len(ice.longitude))
        middles = (mesh.radii[1:, None] + mesh.radii[:-1, None]) / 2
        excess = _log_excess(self._plain(), self._radial_earth())
        beneath = mesh.evaluate(excess, ice.longitude[column], ice.latitude[row], middles)
        mean = np.exp(np.mean(np.asarray(beneath), axis=1))
        # The second factor undoes the first. It is given for each element, so the radial Earth leaves it out.
        profile = RadialProfile.layers(mesh.radii[:-1], mean)
        return self.scale_viscosity(profile).scale_viscosity(np.broadcast_to(1 / mean, mesh.element_shape))

    def with_fixed_correction(self, result: CorrectedResult) -> Self:
        """The model with the two runs on the mesh fixed at those of `result`, so that it costs one twin.

        It follows changes of the radial Earth and the ice, and none of the lateral variations.
        """
        fixed = self._terms_of(result)._replace(twin=None)
        return replaced(self, _fixed=fixed, _fixed_waves=LocalWaves(local=result._waves.local))

    def with_fixed_background(self, result: CorrectedResult) -> Self:
        """The model with both runs of the radial Earth fixed at those of `result`, so that it costs one mesh.

        It is exact while only lateral variations change. The mesh alone follows any other change.
        """
        fixed = self._terms_of(result)._replace(lateral=None)
        return replaced(self, _fixed=fixed, _fixed_waves=LocalWaves(trends=result._waves.trends))

    def _terms_of(self, result: CorrectedResult) -> Terms:
        if not isinstance(result, CorrectedResult) or result._layout != self.mesh.layout:
            raise InputError("give the result of a twin-corrected model on this mesh")
        return result.terms

    def solved(self) -> CorrectedResult:  # type: ignore[override]
        result = self.solved_by(lambda program, *arguments: program(*arguments))
        self.require_success(result)
        return result

    def solved_by(self, run: Runner) -> CorrectedResult:
        """The result, unchecked, with each of its programs called through `run`."""
        model = with_fluid_love_number(self)
        radial, (twin, lateral, background) = model._radial_earth(), self._fixed
        if twin is None:
            twin = run(_solve_twin, replaced(radial, max_degree=self.twin_degree))
        if lateral is None:
            lateral = _on_mesh(model._plain(), twin, run)
        if background is None:
            background = _on_mesh(model._shaped_alike(radial), twin, run)
        trends, waves = self._fixed_waves
        if waves is None and not self.uses_twin and self.forcing.ice and not self.mesh.layout.grid.is_refined:
            if trends is None:
                trends = run(
                    short_wave_trends, replaced(_in_one_pass(radial, twin), max_degree=self.twin_degree)
                )
            waves = run(_local_waves, trends, model._plain(), radial)
        return run(_summed, Terms(twin, lateral, background), LocalWaves(trends, waves), self.mesh)

    def solved_radially(self) -> LoadingResponse:
        if self.uses_twin:
            return self.solved()
        return solve_loading_radially(replaced(self._plain(), max_degree=self.twin_degree))

    def require_success(self, result: CorrectedResult, clock: Clock | None = None) -> None:  # type: ignore[override]
        for term in result.terms[1:]:
            super().require_success(term)

    def stepper(self) -> NoReturn:
        raise InputError("a twin-corrected mesh runs its whole history at once: step the mesh or the twin")

    def as_participant(self, units: object) -> NoReturn:
        raise InputError("a twin-corrected mesh has no state to couple: leave twin out of the case")

    def stored_variables(self, result: LoadingResponse) -> Variables:
        return describe_response(replaced(self, max_degree=self.twin_degree), result)

    def _plain(self) -> LoadingModel:
        """The 3-D Earth as a model of the mesh alone."""
        own = "twin_degree", "_fixed", "_fixed_waves"
        fields = {name: value for name, value in vars(self).items() if name not in own}
        return replaced(object.__new__(LoadingModel), **fields)

    def _radial_earth(self) -> LoadingModel:
        """The model of the mesh alone, less all that varies laterally or with stress."""
        fields = {
            name: _radial(getattr(self, name)) for name in ("viscosity", "shear_modulus", "bulk_modulus")
        }
        if self.planet.bulk_modulus is None and self.is_compressible and fields["bulk_modulus"] is None:
            raise InputError("the radial Earth is incompressible: give the planet a radial bulk modulus")
        factors = tuple(factor for factor in self.viscosity_factors if not varies_laterally(factor))
        fields |= dict.fromkeys(("lithosphere", "creep", "temperature"))
        return replaced(self._plain(), viscosity_factors=factors, laws=(), reads=frozenset(), **fields)

    def _shaped_alike(self, radial: LoadingModel) -> LoadingModel:
        """The `radial` Earth, with its lid and its factors in the form of the 3-D Earth's.

        The two then differ by no error of the mesh where they are the same, and can share one program.
        """
        factors = tuple(
            Local(jnp.ones_like(factor.value)) if isinstance(factor, Local) else factor
            for factor in self.viscosity_factors
            if isinstance(factor, Local) or not varies_laterally(factor)
        )
        lid: Any = None
        if self.lithosphere is not None:
            viscosity = radial_planet(replaced(radial, viscosity_factors=())).viscosity
            lid = _lid_thickness(viscosity, self.planet.core_radius, self.planet.radius).astype(
                self.mesh.dtype
            )
            if isinstance(self.lithosphere, Local):
                lid = Local(lid + 0 * jax.lax.stop_gradient(self.lithosphere.value))
        return replaced(radial, viscosity_factors=factors, lithosphere=lid)


def _radial(field: PreparedField | None) -> PreparedField | None:
    """A field if it depends on radius alone, or the radial background of a region, or else None."""
    if isinstance(field, Regional):
        return _radial(field.background)
    return None if varies_laterally(field) else field


def _lid_thickness(viscosity: RadialProfile, bottom: float, top: float) -> Array:
    """The thickness in metres of the rigid layers at the top of a radial viscosity."""
    edges = np.union1d([bottom, top], np.clip(viscosity.knots, bottom, top))[::-1]
    is_lid = jnp.cumprod(viscosity.at((edges[1:] + edges[:-1]) / 2) >= RIGID)
    return jnp.sum(is_lid * -np.diff(edges))


def _log_excess(lateral: LoadingModel, radial: LoadingModel) -> Array:
    """The logarithm of the 3-D Earth's viscosity over the radial Earth's at the Gauss points.

    It ignores a map of the lid, and is 0 where either Earth is rigid. The factors are kept apart, since their
    gradient would be NaN there.
    """
    bases = (replaced(earth, viscosity_factors=(), lithosphere=None) for earth in (lateral, radial))
    own, background = (base.viscosity_values() for base in bases)
    flows = jnp.maximum(own, background) < RIGID
    excess = jnp.log(jnp.where(flows, own, 1)) - jnp.log(jnp.where(flows, background, 1))
    if factors := tuple(filter(varies_laterally, lateral.viscosity_factors)):
        excess += jnp.log(product_everywhere(lateral.mesh, None, factors))
    return jnp.where(flows, excess, 0)


@jax.jit
def _local_waves(trends: Array, lateral: LoadingModel, radial: LoadingModel) -> Array:
    flows = jax.lax.stop_gradient(radial_planet(radial).viscosity).at(radial.mesh.quadrature_radii) < RIGID
    return local_waves(trends, lateral.mesh, lateral.transform, _log_excess(lateral, radial), flows)


def _on_mesh(model: LoadingModel, twin: LoadingResponse, run: Runner) -> LoadingResult:
    """The result of one pass over the history on the mesh, from the first topography of the `twin`."""
    return run(whole_run, _in_one_pass(model, twin).stepper())[0]


def _in_one_pass(model: LoadingModel, twin: LoadingResponse) -> LoadingModel:
    """The model with the first topography of the `twin`, so that it runs its history once."""
    if isinstance(ocean := model.forcing.ocean, MovingShorelines):
        assert twin.sea is not None
        ocean = replaced(ocean, passes=1, initial_topography=twin.sea.initial_topography)
        model = replaced(model, forcing=replaced(model.forcing, ocean=ocean))
    return model


_solve_twin = jax.jit(solve_loading_radially)


@jax.jit
def _summed(terms: Terms, waves: LocalWaves, mesh: Any) -> CorrectedResult:
    return corrected_result(terms, waves, mesh.layout)
