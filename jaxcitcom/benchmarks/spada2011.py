"""The loading benchmark of Spada et al. (2011), GJI 185, 106.

A cap or a disc of ice is put on the incompressible Earth M3-L70-V01 at time 0 and held. There is no ocean,
and degrees 0 and 1 are left out. The paper sums degrees up to 128, and turns rotation on only for the pole.
"""

import numpy as np
from numpy.polynomial.legendre import leggauss, legval, legvander
from scipy.interpolate import CubicSpline

from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.harmonics.legendre import legendre_table
from jaxcitcom.loading import Forcing, History, Rotation
from jaxcitcom.materials import YEAR, earth_model

PLANET = earth_model("M3-L70-V01")
MAX_DEGREE = 128
TIMES = np.array([0, 1, 2, 5, 10]) * 1e3 * YEAR
"""The times after loading at which the paper compares results, in seconds."""

ICE_DENSITY = 931.0
ICE_RADIUS = 10.0
"""The angular radius of the cap or disc of ice, in degrees."""
# The thickness in m at the centre, and the power of (cos theta - cos radius) / (1 - cos radius).
_SHAPES = {"cap": (1500.0, 0.5), "disc": (1000.0, 0.0)}

# The paper takes k_f from the relaxed model with its lithosphere, and C - A from the real Earth. Ours are
# tied together by the spin, so that is 1.2 % below the Earth's. With the Earth's the pole moves 2.4 % less.
_FLUID_LOVE_NUMBER, _C_LESS_A = 0.96672389, 8.0394e37 - 8.0131e37
_SPIN_SQUARED = 3 * float(PLANET.gravitational_constant) * _C_LESS_A / (_FLUID_LOVE_NUMBER * PLANET.radius**5)
ROTATION = Rotation(_FLUID_LOVE_NUMBER, _SPIN_SQUARED**0.5)

POLAR_CENTRE = (75.0, 65.0)
"""The longitude and latitude of the load that moves the pole."""
POLAR_TIMES = np.array([0, 1, 5, 10]) * 1e3 * YEAR
"""The times of `POLAR_MOTION` and `POLAR_SPEED`, in seconds."""
# The paper's table 14 without the Chandler wobble, on which its two codes agree. Moduli, in rad and rad/s.
POLAR_MOTION = {
    "cap": np.radians([0.0132, 0.0161, 0.0211, 0.0240]),
    "disc": np.radians([0.0131, 0.0160, 0.0210, 0.0239]),
}
POLAR_SPEED = {
    "cap": np.radians([3.71, 2.32, 0.717, 0.530]) / (1e6 * YEAR),
    "disc": np.radians([3.69, 2.31, 0.713, 0.528]) / (1e6 * YEAR),
}

# Each row is a degree, then h and then k at TIMES. They are sums over the normal modes that TABOO gave
# for the benchmark, as distributed with giapy (Kachuck, MIT licence).
_LOVE_NUMBERS = (
    (2, -0.45377, -1.1089, -1.3798, -1.7126, -1.9163, -0.24391, -0.57572, -0.69774, -0.82501, -0.89652),
    (3, -0.46043, -1.3674, -1.8381, -2.4135, -2.709, -0.16374, -0.47718, -0.63177, -0.80413, -0.88354),
    (4, -0.45291, -1.5247, -2.1924, -3.1057, -3.5278, -0.11734, -0.39286, -0.56092, -0.7813, -0.87454),
    (5, -0.46909, -1.6629, -2.4859, -3.7489, -4.3616, -0.094689, -0.33662, -0.50195, -0.75097, -0.86572),
    (6, -0.50229, -1.8089, -2.7605, -4.3444, -5.1941, -0.082763, -0.30029, -0.45819, -0.71886, -0.85481),
    (7, -0.54437, -1.9624, -3.0298, -4.909, -6.0184, -0.075629, -0.27539, -0.42565, -0.68935, -0.84249),
    (8, -0.59073, -2.1186, -3.2951, -5.454, -6.8346, -0.070846, -0.25703, -0.40048, -0.66353, -0.83001),
    (10, -0.68795, -2.4279, -3.8101, -6.5029, -8.4466, -0.064638, -0.23098, -0.36334, -0.62154, -0.80691),
    (12, -0.78514, -2.7232, -4.2977, -7.5018, -10.024, -0.060563, -0.21259, -0.33635, -0.58858, -0.78648),
    (14, -0.87874, -2.9984, -4.7515, -8.4431, -11.546, -0.057478, -0.19829, -0.31497, -0.56103, -0.7674),
    (17, -1.0083, -3.3653, -5.3569, -9.7219, -13.675, -0.053717, -0.18096, -0.28865, -0.52495, -0.73864),
    (20, -1.1218, -3.6706, -5.8608, -10.813, -15.56, -0.050429, -0.16631, -0.266, -0.49162, -0.70776),
    (24, -1.2469, -3.9822, -6.3739, -11.956, -17.636, -0.046395, -0.14914, -0.23906, -0.44909, -0.66274),
    (28, -1.3443, -4.1987, -6.727, -12.77, -19.202, -0.042658, -0.134, -0.21497, -0.4086, -0.61473),
    (34, -1.4491, -4.3913, -7.0311, -13.489, -20.682, -0.037636, -0.11465, -0.1838, -0.35306, -0.54163),
    (40, -1.5196, -4.4803, -7.1537, -13.767, -21.295, -0.033367, -0.098903, -0.15812, -0.30468, -0.47155),
    (48, -1.5832, -4.5058, -7.1453, -13.669, -21.083, -0.028775, -0.082376, -0.13082, -0.25062, -0.38679),
    (56, -1.6291, -4.4694, -7.0152, -13.211, -20.037, -0.025221, -0.069648, -0.1095, -0.20653, -0.31344),
    (66, -1.6761, -4.373, -6.7463, -12.317, -18.022, -0.021859, -0.05745, -0.088791, -0.16239, -0.23778),
    (78, -1.7272, -4.2144, -6.3327, -10.999, -15.207, -0.018914, -0.046522, -0.070047, -0.1219, -0.16865),
    (92, -1.7843, -4.0002, -5.796, -9.3967, -12.083, -0.016442, -0.037166, -0.053968, -0.087669, -0.11282),
    (108, -1.847, -3.7453, -5.1839, -7.7312, -9.2119, -0.0144, -0.029432, -0.040828, -0.061011, -0.072744),
    (128, -1.9202, -3.443, -4.4959, -6.0772, -6.737, -0.012552, -0.022663, -0.029656, -0.040161, -0.044544),
)


def love_numbers(max_degree: int = MAX_DEGREE) -> tuple[np.ndarray, np.ndarray]:
    """The published h and k `[degree - 2, time]` at TIMES, within 0.15 % between the quoted degrees."""
    if not 2 <= max_degree <= MAX_DEGREE:
        raise InputError(f"max_degree is {max_degree}: the benchmark has degrees 2 to {MAX_DEGREE}")
    table = np.array(_LOVE_NUMBERS)
    values = CubicSpline(np.log(table[:, 0]), table[:, 1:])(np.log(np.arange(2, max_degree + 1)))
    return values[:, : len(TIMES)], values[:, len(TIMES) :]


def legendre_coefficients(shape: str, max_degree: int, lowest: int = 2) -> np.ndarray:
    """The Legendre coefficients `[degree]` of the load in kg/m2, about its axis. Those below `lowest` are
    0."""
    if shape not in _SHAPES:
        raise InputError(f"there is no load {shape!r}: choose from {', '.join(_SHAPES)}")
    (thickness, power), rim = _SHAPES[shape], np.cos(np.radians(ICE_RADIUS))
    # With cos theta = rim + (1 - rim) u^2 the integrand is a polynomial.
    u, weights = leggauss(max_degree + 2)
    u = (u + 1) / 2
    mass = ICE_DENSITY * thickness * (1 - rim) * weights * u ** (2 * power + 1)
    degree = np.arange(max_degree + 1)
    return (degree >= lowest) * (degree + 0.5) * (mass @ legvander(rim + (1 - rim) * u**2, max_degree))


def load(
    shape: str = "cap", max_degree: int = MAX_DEGREE, centre: tuple[float, float] = (0.0, 90.0)
) -> HarmonicField:
    """The mass per area of the "cap" or the "disc" in kg/m2, centred on a longitude and latitude."""
    longitude, latitude = np.radians(centre)
    degree = np.arange(max_degree + 1)
    zonal = legendre_coefficients(shape, max_degree) * 4 * np.pi / (2 * degree + 1)
    amplitude = zonal[:, None] * legendre_table(np.array([np.pi / 2 - latitude]), max_degree)[..., 0].T
    return HarmonicField(amplitude * np.cos(degree * longitude), amplitude * np.sin(degree * longitude))


def forcing(
    shape: str = "cap", max_degree: int = MAX_DEGREE, centre: tuple[float, float] = (0.0, 90.0)
) -> Forcing:
    """The "cap" or "disc" of ice as a forcing that is laid on at time 0 and held.

    Arguments are as in `load`.
    """
    return Forcing(load=History.step(load(shape, max_degree, centre)))


def reference(
    distance: np.ndarray, shape: str = "cap", max_degree: int = MAX_DEGREE
) -> tuple[np.ndarray, np.ndarray]:
    """Uplift and geoid `[time, *distance.shape]` in m, at TIMES and at degrees from the load's centre.

    They are sums over the published Love numbers, from degree 2 to `max_degree`.
    """
    h, k = (np.pad(part, ((2, 0), (0, 0))) for part in love_numbers(max_degree))
    gravity, degree = float(PLANET.gravity_at(PLANET.radius)), np.arange(max_degree + 1)
    ratio = 4 * np.pi * PLANET.gravitational_constant * PLANET.radius / gravity
    direct = (ratio * legendre_coefficients(shape, max_degree) / (2 * degree + 1))[:, None]
    cosine = np.cos(np.radians(distance))
    return legval(cosine, h * direct), legval(cosine, (1 + k) * direct)
