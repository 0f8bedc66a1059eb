"""A manufactured Stokes solution whose viscosity varies in all three directions, for any geometry.

The velocity is a sum of transverse plane waves and the viscosity an exponential, so the force that drives
the flow is known in closed form. Lengths are of order 1.
"""

from typing import Any

import numpy as np

from jaxcitcom.flow.boundaries import ImposedVelocity, Traction
from jaxcitcom.mesh import Mesh, Points
from jaxcitcom.models.flow import FlowModel

_WAVENUMBERS = np.array([[2.0, 1.0, -1.0], [-1.0, 2.0, 1.5], [1.0, -1.5, 2.0]])
_AMPLITUDES = np.cross(_WAVENUMBERS, [0.3, -0.5, 0.4])
_PRESSURE_WAVENUMBER = np.array([1.5, -1.0, 2.0])
_VISCOSITY_SLOPE = np.array([1.5, -1.0, 0.5])


def _position(points: Points) -> np.ndarray:
    return np.stack(np.broadcast_arrays(points.x, points.y, points.z), axis=-1)


def _phases(points: Points) -> np.ndarray:
    return _position(points) @ _WAVENUMBERS.T + np.arange(3)


def _in_frame(points: Points, vector: np.ndarray) -> np.ndarray:
    """Cartesian vectors `[..., xyz]` as components in the points' local frame."""
    return np.einsum("...cd,...d->...c", points.frame, vector)


def _deviatoric_stress(points: Points) -> np.ndarray:
    gradient = np.einsum("...n,ni,nj->...ij", np.cos(_phases(points)), _AMPLITUDES, _WAVENUMBERS)
    return viscosity(points)[..., None, None] * (gradient + gradient.swapaxes(-1, -2))


def viscosity(points: Points) -> np.ndarray:
    return np.exp(_position(points) @ _VISCOSITY_SLOPE)


def velocity(points: Points) -> np.ndarray:
    """The exact velocity `[*points, component]`, in the points' local frame."""
    return _in_frame(points, np.sin(_phases(points)) @ _AMPLITUDES)


def pressure(points: Points) -> np.ndarray:
    return 4 * np.sin(_position(points) @ _PRESSURE_WAVENUMBER)


def force(points: Points) -> np.ndarray:
    """The body force `[*points, component]` that drives the exact flow, in the points' local frame."""
    laplacian = -(np.sin(_phases(points)) * (_WAVENUMBERS**2).sum(axis=1)) @ _AMPLITUDES
    divergence = viscosity(points)[..., None] * laplacian + _deviatoric_stress(points) @ _VISCOSITY_SLOPE
    gradient = 4 * np.cos(_position(points) @ _PRESSURE_WAVENUMBER)[..., None] * _PRESSURE_WAVENUMBER
    return _in_frame(points, gradient - divergence)


def traction(points: Points) -> np.ndarray:
    """The exact traction `[*points, component]` at points on a boundary, in their local frame."""
    normal = points.normal @ points.frame
    shear = np.einsum("...ij,...j->...i", _deviatoric_stress(points), normal)
    return _in_frame(points, shear - pressure(points)[..., None] * normal)


def build_model(mesh: Mesh, traction_on: tuple[str, ...], **options: Any) -> FlowModel:
    """The model with the exact traction on the named boundaries, and the exact velocity on the others."""
    names = ("bottom", "top") if mesh.is_global else ("bottom", "top", "sides")
    options |= {n: Traction(traction) if n in traction_on else ImposedVelocity(velocity) for n in names}
    return FlowModel(mesh, viscosity, force=force, max_degree=1, **options)
