"""Viscoelastic planets from the model files of ALMA and CitcomSVE, and from tables with a header."""

from typing import NamedTuple

import numpy as np

from jaxcitcom.io.text.columns import Columns
from jaxcitcom.io.text.rows import FilePath, Text, TextRow
from jaxcitcom.materials import RadialProfile, Rheology, ViscoelasticPlanet
from jaxcitcom.materials.planet import GRAVITATIONAL_CONSTANT

# Each of ALMA's rheologies that is a generalised Maxwell body, and how many parameters follow its name.
_RHEOLOGIES = {"fluid": 0, "elastic": 0, "maxwell": 0, "burgers": 2}
# The hollow that stands in for the centre of a solid body, as a share of the innermost layer's radius.
_HOLLOW = 0.01
# The P velocity in m/s that counts as infinite. CitcomSVE's incompressible files give 1e30.
_RIGID_VELOCITY = 1e8
_ELASTIC = {
    "radius": ("r",),
    "rho_kg_m3": ("density_kg_m3", "rho", "density"),
    "mu_Pa": ("shear_modulus_Pa", "mu", "shear_modulus"),
    "kappa_Pa": ("bulk_modulus_Pa", "kappa", "bulk_modulus"),
}


def read_planet(path: FilePath, *, core_density: float | None = None) -> ViscoelasticPlanet:
    """A planet from a file in SI units. The format is told by content, and rows may run up or down.

    - ALMA: `top_radius density shear_modulus viscosity rheology` for each uniform layer, the core included.
      The rheology is fluid (the core only), elastic, maxwell, or burgers and its two ratios.
    - CitcomSVE: a title, the number of rows, then `radius density vp vs gravity viscosity group`, linear
      between rows. Gravity is the file's. The core's density is that which the deepest gravity implies.
    - A table whose header names radius_m, rho_kg_m3, mu_Pa and kappa_Pa, as GIAMIP's PREM-stable.csv: an
      elastic planet, linear between rows. All below the mantle is a stratified fluid core.

    `core_density` replaces the density of the core in any of them.
    """
    table = Columns(path, _ELASTIC, tuple(_ELASTIC))
    planet = _read_elastic(table) if table.rows else _read_unnamed(Text(path))
    return planet if core_density is None else planet.replace(core_density=core_density)


def _read_unnamed(text: Text) -> ViscoelasticPlanet:
    """A planet from a file of ALMA or of CitcomSVE."""
    rows = text.data()
    # All rows have a say, so that a slip in one of them is reported against the right format.
    named = any(field.lower() in _RHEOLOGIES for row in rows for field in row.fields)
    if len(rows[0].fields) == 1 or (not named and any(len(row.fields) == 7 for row in rows)):
        return _read_citcomsve(text)
    return _read_alma(text, rows)


def _read_elastic(table: Columns) -> ViscoelasticPlanet:
    """An elastic planet from a table of density and moduli that runs from the centre to the surface."""
    if viscous := [x.text for x in table.unnamed().values() if {"viscosity", "visc"} & x.key]:
        raise table.refuse_header(
            f"such a table is elastic: remove {viscous[0]!r}, and give viscosity in the case"
        )
    values = np.array([table.values(name) for name in _ELASTIC])
    upward = slice(None, None, 1 if values[0, -1] >= values[0, 0] else -1)
    rows, (radius, density, shear, bulk) = table.rows[upward], values[:, upward]
    radius = radius * (table.label("radius").length or 1.0)
    table.require(rows[:1], radius[:1] == 0, "the table must reach the centre, at radius 0")
    table.require(rows[1:], np.diff(radius) >= 0, "this radius is out of order")
    table.require(rows[2:], radius[2:] != radius[:-2], "this is the third row at one radius")
    _require_si(table, rows[1:], radius[1:], density[1:])
    table.require(rows, (bulk >= 1e4) & ((shear == 0) | (shear >= 1e4)), "give the moduli in Pa")
    table.require(rows[-1:], shear[-1:] > 0, "the surface is fluid: give the crust in place of the ocean")
    first = int(np.flatnonzero(shear == 0).max(initial=-1)) + 1
    if not first or radius[first] != radius[first - 1] or first == len(rows) - 1:
        raise table.error(
            "a fluid core, with a shear modulus of 0, must end at the radius where the mantle begins"
        )
    # Layers that meet smoothly differ by rounding, which would count as a jump for a mesh to follow.
    steps = np.abs(np.diff([density, shear, bulk])) > 1e-3 * np.array([density, shear, bulk])[:, 1:]
    kept = np.append(True, (np.diff(radius) > 0) | steps.any(axis=0))
    bounds = np.append(radius[1:][np.diff(radius) == 0], radius[-1])
    rho, mu, kappa = (
        RadialProfile.linear(radius[kept], x[kept])._with_knots(bounds) for x in (density, shear, bulk)
    )
    return ViscoelasticPlanet(radius[-1], radius[first], rho, rho, mu, bulk_modulus=kappa)


def _require_si(text: Text, rows: list[TextRow], radius: np.ndarray, density: np.ndarray) -> None:
    """Refuses radii and densities `[row]` that are too small to be in metres and in kg/m3."""
    text.require(rows, radius > 0, "a radius must be positive")
    if radius.max() < 1e4:
        raise text.error(f"the largest radius is {radius.max():g}: give radii in metres")
    text.require(rows, density >= 100, "give density in kg/m3")


def _read_alma(text: Text, rows: list[TextRow]) -> ViscoelasticPlanet:
    """A planet of uniform layers from the rows of an ALMA model file."""
    names, ratios = [], list[np.ndarray]()
    for line, fields in rows:
        if len(fields) < 5 or not fields[4][:1].isalpha():
            raise text.error(
                "expected ALMA's columns (radius, density, shear modulus, viscosity, rheology) "
                "or CitcomSVE's (radius, density, vp, vs, gravity, viscosity, group), "
                f"not {' '.join(fields)[:80]!r}",
                line,
            )
        name = fields[4].lower()
        if name not in _RHEOLOGIES:
            raise text.error(f"the rheology {fields[4][:40]!r} is not one of {', '.join(_RHEOLOGIES)}", line)
        names.append(name)
        if _RHEOLOGIES[name]:
            ratios.extend(text.numbers([TextRow(line, fields[5:])], 2, "the two ratios after burgers"))
        else:
            ratios.append(np.array([1.0, np.inf]))
    table = text.numbers([TextRow(line, fields[:4]) for line, fields in rows], 4, "a layer", infinite=True)
    text.require(rows, np.isfinite(table[:, :3]).all(axis=1), "only a viscosity may be infinite")
    upward = slice(None, None, 1 if table[-1, 0] >= table[0, 0] else -1)
    rows, kind = rows[upward], np.array(names[upward])
    top, density, modulus, viscosity, stiffness, drag = np.column_stack([table, ratios])[upward].T
    _require_si(text, rows, top, density)
    text.require(rows[1:], np.diff(top) > 0, "this layer is out of order or has no thickness")
    fluid = kind == "fluid"
    text.require(
        rows[1:], ~fluid[1:], "only the innermost layer may be fluid: make this one a weak maxwell layer"
    )
    if fluid.all():
        raise text.error("there is a core and no mantle")
    text.require(rows, fluid | (modulus >= 1e4), "give the shear modulus in Pa")
    viscosity = np.where(kind == "elastic", np.inf, viscosity)
    text.require(rows, fluid | (viscosity >= 100), "give viscosity in Pa s, not relative or a logarithm")
    text.require(rows, (stiffness > 0) & (drag > 0), "the ratios after burgers must be positive")
    mantle = slice(int(fluid[0]), None)
    bottom = np.append(_HOLLOW * top[0], top[:-1])[mantle]
    rho, mu, eta = (RadialProfile.layers(bottom, column[mantle]) for column in (density, modulus, viscosity))
    rheology = Rheology.burgers(stiffness[mantle], drag[mantle], bottom) if "burgers" in kind else None
    return ViscoelasticPlanet(top[-1], bottom[0], density[0], rho, mu, eta, rheology=rheology)


class ModelRows(NamedTuple):
    """The columns of a CitcomSVE model file, each `[row]` from the bottom up.

    Not all runs use vp and gravity, so those are checked only by `bulk_modulus` and `gravity`.

    Attributes:
        text, rows: the file and its rows in the same order, for error messages.
        radius: in metres.
        density: in kg/m3.
        vp, vs: the P and S velocities in m/s.
        acceleration: gravity in m/s2, unchecked.
        viscosity: in Pa s.
        group: the number in the file's last column, which assigns the row to a group.
    """

    text: Text
    rows: list[TextRow]
    radius: np.ndarray
    density: np.ndarray
    vp: np.ndarray
    vs: np.ndarray
    acceleration: np.ndarray
    viscosity: np.ndarray
    group: np.ndarray

    @classmethod
    def read(cls, text: Text) -> "ModelRows":
        """Parses and checks a CitcomSVE model file, whose rows may run up or down."""
        rows = text.data()
        if len(rows[0].fields) == 1:
            (line, (count,)), *rows = rows
            if text.number(count, line) != len(rows):
                raise text.error(f"this announces {count} rows, but {len(rows)} follow", line)
        table = text.numbers(rows, 7, "radius, density, vp, vs, gravity, viscosity, group")
        if len(rows) < 2 or table[0, 0] == table[-1, 0]:
            raise text.error("a model needs rows at both the core and the surface")
        upward = slice(None, None, 1 if table[-1, 0] > table[0, 0] else -1)
        rows = rows[upward]
        model = cls(text, rows, *table[upward].T)
        _require_si(text, rows, model.radius, model.density)
        text.require(rows[1:], np.diff(model.radius) >= 0, "this radius is out of order")
        text.require(rows[2:], model.radius[2:] != model.radius[:-2], "this is the third row at one radius")
        text.require(rows, model.vs >= 20, "give vs in m/s, and rows for the solid mantle only")
        text.require(rows, model.viscosity > 0, "viscosity must be positive")
        text.require(rows, model.viscosity >= 100, "give viscosity in Pa s, not relative or a logarithm")
        return model

    @property
    def shear_modulus(self) -> np.ndarray:
        """The shear modulus `[row]` in Pa."""
        return self.density * self.vs**2

    def bulk_modulus(self) -> np.ndarray:
        """The bulk modulus `[row]` in Pa, with vp capped at 1e8 m/s. It is refused unless positive."""
        self.text.require(
            self.rows, self.vp > (4 / 3) ** 0.5 * self.vs, "vp is too low for a positive bulk modulus"
        )
        return self.density * (np.minimum(self.vp, _RIGID_VELOCITY) ** 2 - 4 / 3 * self.vs**2)

    def gravity(self) -> np.ndarray:
        """The acceleration of gravity `[row]` in m/s2. It is refused unless positive."""
        self.text.require(self.rows, self.acceleration > 0, "gravity must be positive")
        return self.acceleration


def _read_citcomsve(text: Text) -> ViscoelasticPlanet:
    """A planet from a CitcomSVE model file, linear between rows, and incompressible if vp is huge in all."""
    model = ModelRows.read(text)
    radius, bulk, gravity = model.radius, model.bulk_modulus(), model.gravity()
    return ViscoelasticPlanet(
        radius[-1],
        radius[0],
        3 * gravity[0] / (4 * np.pi * GRAVITATIONAL_CONSTANT * radius[0]),
        RadialProfile.linear(radius, model.density),
        RadialProfile.linear(radius, model.shear_modulus),
        RadialProfile.linear(radius, model.viscosity),
        None if model.vp.min() >= _RIGID_VELOCITY else RadialProfile.linear(radius, bulk),
        RadialProfile.linear(radius, gravity),
    )
