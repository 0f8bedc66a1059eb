"""The inputs of an instantaneous flow problem, as an immutable pytree."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import ArrayLike, is_traced, replaced
from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.flow.boundaries import Boundaries, Boundary, FreeSlip
from jaxcitcom.flow.fields import Field, PreparedField
from jaxcitcom.flow.kinematic import KinematicRegion
from jaxcitcom.flow.laws import Laws, ViscosityLaw, apply_laws, prepare_laws, prepare_temperature
from jaxcitcom.harmonics import HarmonicField, PointTransform
from jaxcitcom.materials import LayeredHarmonics, Planet, RadialProfile
from jaxcitcom.mesh import Mesh, Points
from jaxcitcom.parallel import Local, local_field
from jaxcitcom.solvers import Krylov, Solver


class FlowSetup(eqx.Module):
    """The inputs of a `FlowModel`, checked and put on its mesh. That class explains the arguments."""

    mesh: Mesh
    viscosity: PreparedField
    viscosity_factors: tuple[PreparedField, ...]
    """The fields that multiply the viscosity, one from each call of `scale_viscosity`."""
    laws: tuple[ViscosityLaw, ...]
    temperature: PreparedField | None
    reads: frozenset[str] = eqx.field(static=True, repr=False)
    """The names of the fields of `Conditions` that the viscosity laws look at."""
    composition: Local | None
    """Each flavour's share at the Gauss points, with the flavour last."""
    density: PreparedField | None
    sheets: tuple[HarmonicField, ...]
    force: Local | None
    boundaries: Boundaries
    planet: Planet
    solver: Solver
    sheet_radii: tuple[float, ...] = eqx.field(static=True)
    max_degree: int = eqx.field(static=True)
    self_gravitation: bool = eqx.field(static=True)
    transform: PointTransform | None = local_field(repr=False)
    """The harmonic transform on each rank's surface Gauss points, or None if no harmonics are needed."""

    def __init__(
        self,
        mesh: Mesh,
        viscosity: Field,
        density: Field | None = None,
        *,
        laws: Laws = (),
        temperature: Field | None = None,
        sheets: Sequence[tuple[float, HarmonicField]] = (),
        force: Callable[[Points], ArrayLike | Sequence[ArrayLike]] | None = None,
        top: Boundary = FreeSlip(),  # noqa: B008
        bottom: Boundary = FreeSlip(),  # noqa: B008
        sides: Boundary | None = None,
        planet: Planet = Planet(),  # noqa: B008
        max_degree: int = 20,
        self_gravitation: bool = True,
        solver: Solver = Krylov(),  # noqa: B008
        composition: Sequence[Field] | None = None,
        plate_depths: ArrayLike | None = None,
        kinematic: Sequence[KinematicRegion] = (),
    ) -> None:
        require_kinds((mesh, Mesh), (planet, Planet), (solver, Solver))
        if not isinstance(max_degree, numbers.Integral) or max_degree < 1:
            raise InputError(f"max_degree is {max_degree!r}: give a whole number, 1 or more")
        if force is not None and not callable(force):
            raise InputError("force must be a function of Points that returns three components")
        solver.require_order(mesh.order)
        fields.require_stable_elements(mesh)
        self.mesh, self.planet, self.solver = mesh, planet, solver
        self.max_degree, self.self_gravitation = int(max_degree), bool(self_gravitation)
        fields.warn_of_unresolved_degrees(mesh, self.max_degree)
        self.viscosity, self.viscosity_factors = fields.prepare(mesh, viscosity, "viscosity"), ()
        fields.check_range(self.viscosity, "viscosity", positive=True)
        if isinstance(self.viscosity, RadialProfile):
            fields.warn_of_unresolved_jumps(mesh, self.viscosity.jumps, "viscosity")
        if not (composition is None or (isinstance(composition, list | tuple) and composition)):
            raise InputError("composition is a list of fields: the shares of flavours 1, 2 and so on")
        flavours = None if composition is None else len(composition) + 1
        self.laws, self.reads = prepare_laws(mesh, laws, temperature is not None, flavours)
        self.temperature = prepare_temperature(mesh, temperature, self.reads)
        self.composition = None if composition is None else _shares(mesh, composition, self.reads)
        self.density = None if density is None else fields.prepare(mesh, density, "density")
        self.sheet_radii, self.sheets = _check_sheets(mesh, sheets)
        self.force = None if force is None else Local(mesh.tabulate(force, "quadrature", vector=True))
        for name in ("density", "sheets", "force"):
            fields.check_range(getattr(self, name), name, positive=False)
        self.boundaries = Boundaries(mesh, bottom, top, sides, plate_depths, kinematic)

        given = self.viscosity, self.density, *self.sheets
        degrees = [field.max_degree for field in given if isinstance(field, HarmonicField | LayeredHarmonics)]
        if mesh.is_global or self.boundaries.max_degree:
            degrees.append(max(self.max_degree, self.boundaries.max_degree))
        self.transform = fields.build_transform(mesh, max(degrees)) if degrees else None

    def fixed_tables(self) -> tuple[Mesh, PointTransform | None]:
        """The mesh and the harmonic transform: fixed tables that `on_ranks` hides from constant folding."""
        return self.mesh, self.transform

    def scale_viscosity(self, factor: Field) -> Self:
        """A new model with the viscosity times `factor`, which is any field but harmonics.

        Under MPI an array's surface axis is the rank's own. A factor without that axis is shared by all
        ranks, and each gets its whole gradient.
        """
        factors = (*self.viscosity_factors, fields.prepare_factor(self.mesh, factor))
        return replaced(self, viscosity_factors=factors)

    @property
    def is_layered(self) -> bool:
        """Whether the viscosity is sure to depend on radius alone."""
        factors = self.viscosity, *self.viscosity_factors
        return not self.laws and not any(map(fields.varies_laterally, factors))

    @property
    def is_nonlinear(self) -> bool:
        """Whether the viscosity depends on the strain rate."""
        return "strain_rate" in self.reads

    def viscosity_at(self, strain_rate: Array | None) -> Array:
        """The viscosity at the rank's Gauss points, after the laws and then the factors.

        The second invariant `strain_rate` may be None if no law reads it. Call it inside `Communicator.run`.
        """
        values = functools.partial(fields.product, self.mesh, self.transform)
        temperature = None if self.temperature is None else values([self.temperature])
        composition = self.composition and jnp.moveaxis(self.composition.value, -1, 0)
        given = values([self.viscosity])
        viscosity = apply_laws(self.mesh, self.laws, given, temperature, composition, strain_rate)
        return values([viscosity, *self.viscosity_factors])

    def density_values(self) -> Array:
        """The density anomaly at the Gauss points, without the sheets."""
        density = np.zeros(()) if self.density is None else self.density
        return fields.product_everywhere(self.mesh, self.transform, (density,))


def require_kinds(*arguments: tuple[object, type]) -> None:
    """Raises `InputError` unless each argument, which is named after its class, is of that class."""
    for value, kind in arguments:
        if not isinstance(value, kind):
            raise InputError(f"{kind.__name__.lower()} must be a {kind.__name__}, not {type(value).__name__}")


def _shares(mesh: Mesh, composition: Sequence[Field], reads: frozenset[str]) -> Local:
    """The shares of all flavours at the Gauss points, the flavour last. Flavour 0 has the rest."""
    if "composition" not in reads:
        raise InputError("the composition acts through the viscosity laws alone, and none of them reads it")
    given = [fields.sample(mesh, fields.prepare_sampled(mesh, field, "composition")) for field in composition]
    shares = jnp.stack([1 - sum(given), *given], axis=-1)
    if not is_traced(shares) and shares.min() < -1e-6:
        raise InputError("the shares of a composition are 0 or more, and add up to at most 1")
    return Local(shares)


def _check_sheets(
    mesh: Mesh, sheets: Sequence[tuple[float, HarmonicField]]
) -> tuple[tuple[float, ...], tuple[HarmonicField, ...]]:
    """Checks pairs of a radius and a mass per area, and returns the radii and the masses apart."""
    low, high = mesh.radii[[0, -1]]
    for sheet in sheets:
        if not mesh.layout.grid.chart.spherical:
            raise InputError("a box has no harmonics, and so no sheets: give a density")
        if not (isinstance(sheet, tuple | list) and len(sheet) == 2 and isinstance(sheet[1], HarmonicField)):
            raise InputError("sheets is a list of pairs, each a radius and a HarmonicField")
        if sheet[1].cos.ndim != 2 or not isinstance(sheet[0], numbers.Real):
            raise InputError("a sheet is a plain number for its radius and one HarmonicField [l, m]")
        if not low * (1 - 1e-7) <= sheet[0] <= high * (1 + 1e-7):
            raise InputError(f"a sheet at radius {sheet[0]:g} is outside the mesh, {low:g} to {high:g}")
    return tuple(float(np.clip(radius, low, high)) for radius, _ in sheets), tuple(mass for _, mass in sheets)
