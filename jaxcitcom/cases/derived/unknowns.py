"""The `[parameters.NAME]` tables of an inversion, and what each does to a model."""

import builtins
import typing
import warnings
from typing import Annotated, Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field

from jaxcitcom import inverse
from jaxcitcom.arrays import replaced
from jaxcitcom.cases.derived.observed import Forward, ForwardModel
from jaxcitcom.cases.schema.document import Document, KeyProblem, Table
from jaxcitcom.cases.schema.geometry import OneOrMore, Setting
from jaxcitcom.cases.schema.parts import LEAST_VISCOSITY, Degree, Positive, Tomography, Triple, check_depths
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.inverse.parameters import Parameter
from jaxcitcom.inverse.regularisers import Regulariser
from jaxcitcom.materials import YEAR, LayeredHarmonics, LonLatDepthGrid, RadialProfile
from jaxcitcom.models.flow import FlowModel
from jaxcitcom.parallel import Local

MAX_UNKNOWNS = 10**7
"""The most elements that a parameter with one unknown for each element may have."""
_RADIAL, _LATERAL = ("layers", "splines"), ("harmonics", "elements")
_BASES = {
    "viscosity": _RADIAL,
    "viscosity_factor": ("scalar", *_RADIAL, *_LATERAL),
    "density_factor": ("scalar", *_RADIAL),
    "activation": ("scalar", *_RADIAL),
    "lithosphere": ("scalar", "map"),
    "ice": ("scalar", "regions", "nodes"),
}


class PriorTable(Table):
    """A parameter's `prior` table: the arguments of `Prior`, with the `duration` in years."""

    error: Positive
    length: Positive | None = None
    radial_length: Positive | None = None
    duration: Positive | None = None

    def build(self) -> inverse.Prior:
        return inverse.Prior(
            self.error, self.length, self.radial_length, self.duration and self.duration * YEAR
        )


class ParameterTable(Table):
    """A `[parameters.NAME]` table: the `property` to invert for, its `basis`, bounds and regularisers."""

    property: Literal["viscosity", "viscosity_factor", "density_factor", "activation", "lithosphere", "ice"]
    basis: Literal["scalar", "layers", "splines", "harmonics", "elements", "map", "regions", "nodes"] = (
        "scalar"
    )
    model: Literal["flow", "loading"] | None = None
    depths: Annotated[list[float], Field(min_length=1, max_length=500)] | None = None
    max_degree: Annotated[Degree, Field(le=64)] | None = None
    start: OneOrMore[Positive] | None = None
    bounds: Annotated[list[Positive], Field(min_length=2, max_length=2)] | None = None
    held: list[float] | None = None
    tomography: Tomography | None = None
    contrast: Positive | None = None
    years: Annotated[list[float], Field(min_length=1, max_length=100)] | None = None
    regions: dict[str, Triple] | None = None
    spacing: Positive | None = None
    keep_volume: bool = True
    prior: PriorTable | None = None
    damping: Positive | None = None
    smoothing: Positive | None = None
    total_variation: Positive | None = None
    length: Positive | None = None
    lateral_length: Positive | None = None

    def check_keys(self) -> None:
        name, basis = self.property, self.basis
        if basis not in _BASES[name]:
            raise KeyProblem("basis", f"that of {name} is {' or '.join(map(repr, _BASES[name]))}")
        for key, wanted, user in (
            ("depths", basis in (*_RADIAL, "harmonics"), f"the basis {basis!r}"),
            ("max_degree", basis == "harmonics", f"the basis {basis!r}"),
            ("tomography", name == "activation", name),
            ("contrast", name == "lithosphere" and basis == "scalar", name + " as a map" * (basis == "map")),
            ("years", name == "ice", name),
            ("regions", basis == "regions", f"the basis {basis!r}"),
            ("spacing", basis == "nodes", f"the basis {basis!r}"),
        ):
            self.require([key], f"{user} needs it") if wanted else self.refuse([key], f"{user} has none")
        if name in ("activation", "lithosphere"):
            self.require(["start", "bounds"], f"{name} needs it")
        if basis in _LATERAL or name == "ice":
            self.refuse(
                ["start"], f"{'a factor on the ice' if name == 'ice' else 'a lateral factor'} starts as 1"
            )
        if basis not in ("regions", "nodes"):
            self.refuse(["keep_volume"], "it applies to ice by regions or nodes")
        if basis not in (*_LATERAL, "map"):
            self.refuse(["lateral_length"], f"the basis {basis!r} has no lateral gradient")
        if not (self.smoothing or self.total_variation):
            self.refuse(["length", "lateral_length"], "it applies to smoothing or total_variation")
        if basis != "layers":
            self.refuse(["held"], "it applies to layers")
        if self.held and not set(self.held) < set(self.depths or ()):
            raise KeyProblem("held", "give some of the depths, but not all: the tops of the layers to hold")
        if self.depths:
            check_depths(self.depths, layered=basis == "layers")

    @builtins.property
    def is_lateral(self) -> bool:
        """Whether the parameter makes the Earth vary laterally, so that it needs a mesh."""
        return self.basis in (*_LATERAL, "map") or self.property == "activation"

    def jumps(self) -> list[float]:
        """The depths at which the parameter can jump: the tops of its layers, or its repeated knots."""
        depths = self.depths or []
        return depths if self.basis == "layers" else [d for d in depths if depths.count(d) > 1]

    def targets(self, forwards: dict[str, Forward]) -> dict[str, Forward]:
        """The forward models, by kind, that the parameter acts on. One that cannot take it is refused."""
        is_loading_only = self.property == "ice" or self.basis == "map"
        if is_loading_only and self.model == "flow":
            raise InputError("it acts on a loading model, and not on a flow")
        wanted = self.model or ("flow" if self.property == "density_factor" else None)
        wanted = "loading" if is_loading_only else wanted
        if wanted and wanted not in forwards:
            raise InputError(f"it acts on a {wanted} model, and there is none")
        if self.property == "density_factor" and (
            wanted != "flow" or typing.cast(FlowModel, forwards["flow"].model).density is None
        ):
            raise InputError("it multiplies the density anomaly of a flow model, without its sheets")
        targets = {kind: forward for kind, forward in forwards.items() if wanted in (None, kind)}
        layouts = [forward.model.mesh.layout for forward in targets.values()]
        first, last = (layouts[i].edges[-1] * layouts[i].length for i in (0, -1))
        if not np.allclose(first, last, rtol=1e-6):
            raise InputError("the two models' meshes end at different radii: choose one with model")
        if self.is_lateral:
            if any(forward.twin for forward in targets.values()):
                raise InputError("it varies laterally, which the radial twin cannot solve")
            if layouts[0] != layouts[-1]:
                raise InputError("the two models have different meshes: make them alike, or choose a model")
        return targets

    def build(self, document: Document, targets: dict[str, Forward]) -> tuple[Parameter, Array | None]:
        """The `Parameter`, and for an activation the tomography's dV/V at the Gauss points, or else None."""
        first = next(iter(targets.values()))
        mesh, law = first.model.mesh, None
        setting = Setting(document, first.si, mesh.layout.grid.chart.spherical, *mesh.radii[[0, -1]].tolist())
        start: Any = 1.0 if self.start is None else np.squeeze(self.start[::-1])
        if self.property == "viscosity":
            start = self._check_viscosity(targets, setting) or start
        if self.property == "lithosphere":
            setting.level(self.bounds or 0)
            lids = [getattr(forward.model, "lithosphere", None) for forward in targets.values()]
            if self.basis == "map" and lids[0] is not None:
                raise InputError("the map that is sought replaces viscosity.lithosphere: leave that out")
            if self.basis == "map" and setting.si and np.max(self.bounds or 0) < 1e-3 * np.ptp(mesh.radii):
                raise InputError("start and bounds are in metres")
            if any(lid is not None for lid in lids):
                warnings.warn(
                    "the lithosphere that is sought can only stiffen the rock beneath the model's own "
                    "viscosity.lithosphere: leave that out, for a thinner lid to have any effect",
                    stacklevel=2,
                )
        if self.tomography:
            law = fields.sample(mesh, self.tomography.build(setting))
        reaches = (self.prior.length, self.prior.radial_length) if self.prior else ()
        for length in filter(None, (self.length, self.lateral_length, *reaches)):
            if setting.si and length < 1e-3 * np.ptp(mesh.radii):
                raise InputError(f"lengths are in metres: for {length:g} km write {length:g}e3")
        if self.property == "ice":
            ice = typing.cast(Any, first.model).forcing.ice
            if ice is None:
                raise InputError("the loading model has no [ice]")
            times = YEAR * np.array(self.years)
            return inverse.IceFactor(ice, times, self.regions, self.spacing, self.bounds), law
        if self.basis == "map":
            return inverse.Map(mesh, start, self.bounds), law
        radii = setting.level(self.depths)[::-1] if self.depths else np.empty(0)
        if self.basis == "layers":
            layers = inverse.Layers([setting.bottom, *radii], start, self.bounds)
            is_held = np.isin(self.depths or [], self.held or [])[::-1]
            lower, upper = (np.where(is_held, layers.start, x) for x in (layers.lower, layers.upper))
            return replaced(layers, lower=lower, upper=upper), law
        if self.basis == "splines":
            return inverse.Splines(radii, start, self.bounds), law
        if self.basis == "scalar":
            return inverse.Scalar(start, self.bounds), law
        if self.max_degree:
            return inverse.Harmonics(mesh, radii, self.max_degree, bounds=self.bounds), law
        if mesh.layout.grid.element_count * mesh.element_shape[1] > MAX_UNKNOWNS:
            raise InputError(f"there are over {MAX_UNKNOWNS:,} elements: use harmonics")
        return inverse.Elements(mesh, bounds=self.bounds), law

    def _check_viscosity(self, targets: dict[str, Forward], setting: Setting) -> RadialProfile | None:
        """Refuses models whose radial viscosity cannot be replaced, and values that are not in Pa s.

        It returns the first model's viscosity profile as the start, or None if the table gives `start`.
        """
        for kind, forward in targets.items():
            table = getattr(forward.toml, "viscosity", None)
            if not isinstance(forward.model.viscosity, RadialProfile | None) or (
                table and (table.grid or table.limits)
            ):
                raise InputError(
                    f"the {kind} model's viscosity has a grid, limits or regions, so its "
                    'radial part cannot be replaced: use property = "viscosity_factor"'
                )
        if setting.si and setting.spherical and min(self.start or self.bounds or [np.inf]) < LEAST_VISCOSITY:
            raise InputError("start and bounds are in Pa s, not logarithms")
        if self.start is None and "flow" not in targets:
            raise InputError("give start, in Pa s")
        return typing.cast(RadialProfile, targets["flow"].model.viscosity) if self.start is None else None

    def regularisers(self) -> list[Regulariser]:
        found: list[Regulariser] = [inverse.Damping(self.damping)] if self.damping else []
        found += [self.prior.build()] if self.prior else []
        weights = (inverse.Smoothing, self.smoothing), (inverse.TotalVariation, self.total_variation)
        return found + [kind(weight, self.length, self.lateral_length) for kind, weight in weights if weight]

    def apply(self, model: Any, field: Any, law: Array | None, elastic: RadialProfile | None) -> ForwardModel:
        """The model with the parameter's current `field` put into it as the table's `property`.

        `law` is the dV/V that `build` returns for an activation, and `elastic` is the model's
        `elastic_layers`.
        """
        if self.property == "viscosity":
            return replaced(model, viscosity=field if elastic is None else field * elastic)
        if self.property == "density_factor":
            if isinstance(model.density, LayeredHarmonics | LonLatDepthGrid):
                return replaced(model, density=model.density * field)
            factors = model.density, fields.prepare(model.mesh, field, "the factor")
            values = fields.product_everywhere(model.mesh, model.transform, factors)
            return replaced(model, density=Local(values))
        if self.property == "ice":
            return model.scale_ice(field, self.keep_volume and self.basis != "scalar")
        if self.basis == "map":
            return model.with_lithosphere(field)
        if self.property == "activation":
            field = field.at(model.mesh.quadrature_radii) if isinstance(field, RadialProfile) else field
            field = jnp.exp(model.mesh.communicator.share(field) * typing.cast(Array, law))
        if self.property == "lithosphere":
            assert self.bounds is not None and self.contrast is not None
            surface, deepest = float(model.mesh.radii[-1]), 1.25 * self.bounds[1]
            field = inverse.lithosphere(field, self.contrast, surface, deepest, deepest / 30)
        return model.scale_viscosity(field)
