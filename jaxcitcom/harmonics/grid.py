"""Transforms between coefficients `[..., 2, l, m]` and values `[..., latitude, longitude]`, in radians.

Analysis integrates the trigonometric interpolant of the values exactly, by moving it to a Gauss grid.
That one rule serves every kind of global grid, and reaches twice the degree that a quadrature on
equally spaced latitudes would.
"""

import numpy as np

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, contract, floating, like, namespace
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import tangential
from jaxcitcom.harmonics.legendre import from_rings, to_rings

# Coordinates closer than this, in radians, are the same: files often hold them in single precision.
_SAME_ANGLE = 2e-6


def _check_axes(colatitude: np.ndarray, longitude: np.ndarray) -> None:
    if colatitude.ndim != 1 or longitude.ndim != 1 or colatitude.size == 0 or longitude.size == 0:
        raise InputError(
            f"longitude and latitude have shapes {longitude.shape} and {colatitude.shape}: "
            "give the two one-dimensional axes of the grid, or use `at` for scattered points"
        )


def _fourier(longitude: np.ndarray, max_degree: int) -> np.ndarray:
    """cos(m phi) and sin(m phi) as `[2, m, longitude]`."""
    angle = np.arange(max_degree + 1)[:, None] * longitude
    return np.stack([np.cos(angle), np.sin(angle)])


def synthesize(coefficients: NumPyOrJax, colatitude: np.ndarray, longitude: np.ndarray) -> NumPyOrJax:
    """Values `[..., latitude, longitude]` of coefficients `[..., 2, l, m]` on a grid with any two axes.

    The axes are in radians.
    """
    _check_axes(colatitude, longitude)
    fourier = like(_fourier(longitude, coefficients.shape[-1] - 1), coefficients)
    return contract("j...cm,cmi->...ji", to_rings(coefficients, colatitude), fourier)


def _longitude_analysis(longitude: np.ndarray, max_degree: int) -> np.ndarray:
    """The matrix `[2, m, longitude]` that gives Fourier amplitudes. Repeated meridians are averaged."""
    offset = (longitude - longitude[0] + _SAME_ANGLE) % (2 * np.pi) - _SAME_ANGLE
    count = 1 + np.count_nonzero(np.diff(np.sort(offset)) > _SAME_ANGLE)
    spacing = 2 * np.pi / count
    column = np.rint(offset / spacing).astype(int)
    misfit = offset - column * spacing
    if np.abs(misfit).max() > 0.01 * spacing or np.unique(column % count).size < count:
        raise InputError("harmonic analysis needs evenly spaced longitudes, in degrees, all round the globe")
    if count <= 2 * max_degree:
        raise InputError(
            f"{count} longitudes resolve degree {(count - 1) // 2} at most, not {max_degree}: "
            "lower max_degree or use a finer grid"
        )
    fourier = _fourier(longitude[0] + misfit.mean() + column * spacing, max_degree)
    fourier[:, 1:] *= 2
    return fourier / (count * np.bincount(column % count)[column % count])


def _latitude_interpolation(colatitude: np.ndarray, targets: np.ndarray, max_degree: int) -> np.ndarray:
    """Matrices `[2, target, latitude]` that interpolate by a cosine series and by a sine series."""
    off_pole = np.sin(colatitude) > _SAME_ANGLE
    resolved = min(colatitude.size - 1, int(off_pole.sum()))
    matrices = np.zeros((2, targets.size, colatitude.size))
    for first, wave, rows in ((0, np.cos, np.ones_like(off_pole)), (1, np.sin, off_pole)):
        wavenumbers = first + np.arange(np.count_nonzero(rows))
        try:
            inverse = np.linalg.inv(wave(colatitude[rows, None] * wavenumbers))
        except np.linalg.LinAlgError:
            inverse = np.full((wavenumbers.size,) * 2, np.nan)
        matrices[first][:, rows] = wave(targets[:, None] * wavenumbers) @ inverse
    # A gap in the latitudes shows as an interpolant that magnifies its data exponentially.
    if not np.abs(matrices).max() < 10:
        raise InputError(
            "harmonic analysis needs distinct latitudes, in degrees, that are evenly spaced or Gaussian "
            "and reach from pole to pole: interpolate the values to such a grid first"
        )
    if max_degree > resolved:
        raise InputError(
            f"these {colatitude.size} latitudes resolve degree {resolved} at most, not {max_degree}: "
            "lower max_degree or use a finer grid"
        )
    return matrices


def _on_gauss_rings(
    values: ArrayLike, colatitude: np.ndarray, longitude: np.ndarray, max_degree: int, is_component: bool
) -> tuple[NumPyOrJax, np.ndarray]:
    """Fourier amplitudes of gridded values on Gauss rings, and the colatitudes of those rings.

    The amplitudes are `[ring, ..., 2, m]`, already multiplied by the quadrature weights. `is_component` says
    that the values are eastward or northward components, which change sign over a pole.
    """
    _check_axes(colatitude, longitude)
    values = floating(values)
    xp = namespace(values)
    if values.shape[-2:] != (colatitude.size, longitude.size):
        raise InputError(
            f"values have shape {values.shape}: the last two axes must be "
            f"[{colatitude.size} latitudes, {longitude.size} longitudes]"
        )
    if xp is np and not np.all(np.isfinite(values)):
        raise InputError("the grid holds values that are not finite: fill the gaps before harmonic analysis")
    if max_degree < 0:
        raise InputError(f"max_degree is {max_degree}: it must be 0 or more")
    from scipy.special import roots_legendre

    analysis = like(_longitude_analysis(longitude, max_degree), values)
    nodes, weights = roots_legendre((colatitude.size + max_degree) // 2 + 1)
    rings = np.arccos(nodes)
    matrices = like(weights[:, None] * _latitude_interpolation(colatitude, rings, max_degree), values)
    amplitudes = contract("...ji,cmi->j...cm", values, analysis)
    even, odd = (contract("gj,j...->g...", matrix, amplitudes) for matrix in matrices)
    # Continued over a pole, order m changes sign as (-1)^m, and east and north reverse as well.
    return xp.where((np.arange(max_degree + 1) + is_component) % 2 == 0, even, odd), rings


def analyse(values: ArrayLike, colatitude: np.ndarray, longitude: np.ndarray, max_degree: int) -> NumPyOrJax:
    """Coefficients `[..., 2, l, m]` of values `[..., latitude, longitude]` on a global grid, in radians."""
    amplitudes, rings = _on_gauss_rings(values, colatitude, longitude, max_degree, is_component=False)
    squared_integral = np.where(np.arange(max_degree + 1) == 0, 2 * np.pi, np.pi)
    return from_rings(amplitudes * like(squared_integral, amplitudes), rings)


def analyse_vector(
    east: ArrayLike, north: ArrayLike, colatitude: np.ndarray, longitude: np.ndarray, max_degree: int
) -> NumPyOrJax:
    """Coefficients `[..., 2, 2, l, m]` of the tangential field with these components on a global grid."""
    if np.shape(east) != np.shape(north):
        raise InputError(
            f"east and north have shapes {np.shape(east)} and {np.shape(north)}: make them equal"
        )
    xp = namespace(east, north)
    components = xp.stack([east, north])
    amplitudes, rings = _on_gauss_rings(components, colatitude, longitude, max_degree, is_component=True)
    meridians, spacing = np.linspace(0, 2 * np.pi, 2 * max_degree + 1, endpoint=False, retstep=True)
    fourier = like(_fourier(meridians, max_degree), amplitudes)
    east, north = contract("j...cm,cmi->...ji", amplitudes, fourier)[..., None] * float(spacing)
    to_east, to_north, up = (like(axis, east) for axis in tangential.local_frame(rings[:, None], meridians))
    scalars = tangential.split(east * to_east + north * to_north, up)
    return tangential.from_scalars(from_rings(contract("...jipx,cmi->j...pxcm", scalars, fourier), rings))
