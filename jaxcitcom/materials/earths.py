"""Published viscoelastic models of the Earth, by name."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcitcom.errors import InputError
from jaxcitcom.materials.prem import CMB_RADIUS, EARTH_RADIUS, prem
from jaxcitcom.materials.profile import RadialProfile
from jaxcitcom.materials.viscoelastic import ViscoelasticPlanet

# Rows are a layer's bottom radius, density, shear modulus and viscosity, in SI units.
# The model of Spada et al. (2011), GJI 185, 106, as distributed with ALMA3.
_M3_L70_V01 = (
    (3480e3, 4978.0, 2.28340e11, 2e21),
    (5701e3, 3871.0, 1.05490e11, 1e21),
    (5951e3, 3438.0, 0.70363e11, 1e21),
    (6301e3, 3037.0, 0.50605e11, np.inf),
)
# VM5a's viscosity on layer averages of PREM, as in SELEN (Spada & Melini 2019, GMD 12, 5055).
_VM5A = (
    (3485.5e3, 5102.52, 2.4446e11, 3.23e21),
    (5111e3, 4548.24, 1.8321e11, 1.57e21),
    (5701e3, 3894.13, 1.1088e11, 5e20),
    (5951e3, 3448.28, 7.3874e10, 5e20),
    (6271e3, 3374.72, 6.7446e10, 1e22),
    (6311e3, 3027.51, 5.2429e10, np.inf),
)


def _layered(rows: tuple[tuple[float, ...], ...], core_density: float, **others: Any) -> ViscoelasticPlanet:
    """An incompressible Earth of uniform layers around a uniform core, in SI units.

    Each row is a layer's bottom radius, density, shear modulus and viscosity. `others` are further arguments
    of `ViscoelasticPlanet`.
    """
    radii, *columns = np.transpose(rows)
    density, modulus, viscosity = (RadialProfile.layers(radii, column) for column in columns)
    return ViscoelasticPlanet(EARTH_RADIUS, radii[0], core_density, density, modulus, viscosity, **others)


def _prem() -> ViscoelasticPlanet:
    """Compressible, elastic PREM, with its stratified core taken as all fluid."""
    density, shear, bulk = map(prem, ("density", "shear_modulus", "bulk_modulus"))
    return ViscoelasticPlanet(EARTH_RADIUS, CMB_RADIUS, density, density, shear, bulk_modulus=bulk)


def stratified_prem_vm5a() -> ViscoelasticPlanet:
    """PREM with the viscosity of VM5a and its own core. A uniform core takes 2 % off h at degrees 1 and 2."""
    return _prem().replace(viscosity=_prem_vm5a().viscosity)


def _prem_vm5a() -> ViscoelasticPlanet:
    """PREM's mantle with the viscosity of VM5a, around a uniform core of the same mass as PREM's."""
    density = prem("density")
    core = slice(int(np.searchsorted(density.radii, CMB_RADIUS)) + 1)
    volume = density.radii[core] ** 3
    core_density = np.trapezoid(density.values[core], volume) / volume[-1]
    radii, *_, viscosity = np.transpose(_VM5A)
    changes = np.append(True, viscosity[1:] != viscosity[:-1])
    layers = RadialProfile.layers(np.append(CMB_RADIUS, radii[1:])[changes], viscosity[changes])
    return _prem().replace(core_density=core_density, viscosity=layers)


EARTH_MODELS: dict[str, Callable[[], ViscoelasticPlanet]] = {
    "PREM": _prem,
    "PREM-VM5a": _prem_vm5a,
    "VM5a": lambda: _layered(_VM5A, 10962.6),
    "M3-L70-V01": lambda: _layered(_M3_L70_V01, 10750.0, gravitational_constant=6.6732e-11),
}
"""The function that builds each built-in Earth model, by the model's name."""


def earth_model(name: str) -> ViscoelasticPlanet:
    """Build a published model of the Earth, in SI units. Case and hyphens in `name` do not matter.

    - "PREM": compressible and elastic, with the upper crust in place of the ocean and a stratified
      core that is all fluid.
    - "PREM-VM5a": that mantle with the viscosity of VM5a, around a uniform core of PREM's mass.
    - "VM5a": six incompressible layers, those behind SELEN's Love numbers.
    - "M3-L70-V01": four incompressible layers, the benchmark of Spada et al. (2011), with its G.
    """
    for known, build in EARTH_MODELS.items():
        if _plain(known) == _plain(name):
            return build()
    raise InputError(f"there is no built-in model {name!r}: choose from {', '.join(EARTH_MODELS)}")


def _plain(name: str) -> str:
    """A model's name in lower case, without hyphens or underscores, for comparing names."""
    return name.lower().replace("-", "").replace("_", "")
