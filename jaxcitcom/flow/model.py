"""An instantaneous flow problem, as an immutable pytree."""

import numbers
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxcitcom.errors import InputError
from jaxcitcom.flow import fields
from jaxcitcom.flow.boundaries import Boundaries, Boundary, FreeSlip
from jaxcitcom.harmonics import HarmonicField, PointTransform
from jaxcitcom.materials import LayeredHarmonics, Planet, RadialProfile
from jaxcitcom.mesh import Mesh
from jaxcitcom.parallel import Local, local_field
from jaxcitcom.solvers import Krylov, Solver


class FlowModel(eqx.Module):
    """Incompressible Stokes flow: div(2 eta eps(u)) - grad p - density g up + force = 0, and div u = 0.

    Units are SI or any consistent set. A field is a number; an array that broadcasts to the mesh's
    `element_shape` or `quadrature_shape`; a `RadialProfile`, `LayeredHarmonics` or `LonLatDepthGrid`; or a
    function of `Points`.

    Args:
        viscosity: a field.
        density: the field of density anomalies. If no boundary is open, its lateral mean only adds a
            hydrostatic pressure and is left out.
        sheets: pairs of a radius and the excess mass per area there, a `HarmonicField`.
        force: any other force per volume, a function of `Points` with three components.
        top, bottom, sides: boundary conditions, free slip by default. A shell has no sides.
        planet: gravity and the density jumps at the boundaries. The default is the Earth in SI units.
        max_degree: of the harmonic results.
        self_gravitation: whether the boundaries feel the geoid.
        solver: `Krylov()` or `PressureCG()`.
    """

    mesh: Mesh
    viscosity: Any
    viscosity_factors: tuple[Any, ...]
    density: Any
    sheets: tuple[HarmonicField, ...]
    force: Local | None
    boundaries: Boundaries
    planet: Planet
    solver: Solver
    sheet_radii: tuple[float, ...] = eqx.field(static=True)
    max_degree: int = eqx.field(static=True)
    self_gravitation: bool = eqx.field(static=True)
    transform: PointTransform | None = local_field(repr=False)

    def __init__(
        self,
        mesh: Mesh,
        viscosity: Any,
        density: Any = None,
        *,
        sheets: Sequence[tuple[float, HarmonicField]] = (),
        force: Any = None,
        top: Boundary = FreeSlip(),  # noqa: B008
        bottom: Boundary = FreeSlip(),  # noqa: B008
        sides: Boundary | None = None,
        planet: Planet = Planet(),  # noqa: B008
        max_degree: int = 20,
        self_gravitation: bool = True,
        solver: Solver = Krylov(),  # noqa: B008
    ) -> None:
        for value, kind in ((mesh, Mesh), (planet, Planet), (solver, Solver)):
            if not isinstance(value, kind):
                raise InputError(
                    f"{kind.__name__.lower()} must be a {kind.__name__}, not {type(value).__name__}"
                )
        if not isinstance(max_degree, numbers.Integral) or max_degree < 1:
            raise InputError(f"max_degree is {max_degree!r}: give a whole number, 1 or more")
        if force is not None and not callable(force):
            raise InputError("force must be a function of Points that returns three components")
        solver.require_order(mesh.order)
        self.mesh, self.planet, self.solver = mesh, planet, solver
        self.max_degree, self.self_gravitation = int(max_degree), bool(self_gravitation)
        fields.warn_of_unresolved_degrees(mesh, self.max_degree)
        self.viscosity, self.viscosity_factors = fields.prepare(mesh, viscosity, "viscosity"), ()
        fields.check_range(self.viscosity, "viscosity", positive=True)
        if isinstance(self.viscosity, RadialProfile):
            fields.warn_of_unresolved_jumps(mesh, self.viscosity.jumps, "viscosity")
        self.density = None if density is None else fields.prepare(mesh, density, "density")
        self.sheet_radii, self.sheets = _check_sheets(mesh, sheets)
        self.force = None if force is None else Local(mesh.tabulate(force, "quadrature", vector=True))
        for name in ("density", "sheets", "force"):
            fields.check_range(getattr(self, name), name, positive=False)
        self.boundaries = Boundaries(mesh, bottom, top, sides)

        given = self.viscosity, self.density, *self.sheets
        degrees = [field.max_degree for field in given if isinstance(field, HarmonicField | LayeredHarmonics)]
        if mesh.is_global or self.boundaries.max_degree:
            degrees.append(max(self.max_degree, self.boundaries.max_degree))
        self.transform = fields.build_transform(mesh, max(degrees)) if degrees else None

    def tables(self) -> tuple[Any, ...]:
        return self.mesh, self.transform

    def scale_viscosity(self, factor: Any) -> Self:
        """A new model with the viscosity times `factor`, which is any field but harmonics.

        Under MPI an array's surface axis is the rank's own. A factor without that axis is shared by all
        ranks, and each gets its whole gradient.
        """
        factors = (*self.viscosity_factors, fields.prepare_factor(self.mesh, factor))
        return eqx.tree_at(lambda model: model.viscosity_factors, self, factors)

    @property
    def is_layered(self) -> bool:
        """Whether the viscosity is sure to depend on radius alone."""
        return not any(map(fields.varies_laterally, (self.viscosity, *self.viscosity_factors)))

    def viscosity_values(self) -> Array:
        """The viscosity at the Gauss points, factors included."""
        return fields.product_everywhere(self.mesh, self.transform, (self.viscosity, *self.viscosity_factors))

    def density_values(self) -> Array:
        """The density anomaly at the Gauss points, without the sheets."""
        density = np.zeros(()) if self.density is None else self.density
        return fields.product_everywhere(self.mesh, self.transform, (density,))


def _check_sheets(mesh: Mesh, sheets: Any) -> tuple[tuple[float, ...], tuple[HarmonicField, ...]]:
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
