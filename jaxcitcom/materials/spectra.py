"""Rheologies with a continuous spectrum of retardation times, as sums of Maxwell branches.

Times are in Maxwell times, and compliances in units of the elastic one. A quadrature turns the spectrum into
Kelvin bodies in series with a Maxwell body, whose compliance in the Laplace domain is

    J(s) = 1 + 1 / s + sum of strength / (1 + s time).

The zeros of J are the rates of the parallel Maxwell branches that make exactly the same body.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax.scipy.special import gamma as traced_gamma

from jaxcitcom.arrays import NumPyOrJax, RealNumber, namespace

_PER_DECADE = 1.5
"""The Kelvin bodies for each decade of retardation times, by the trapezoidal rule."""
_GAUSS_PER_DECADE = 2.0
"""The same by Gauss's rule, whose nodes are sparse in the middle of a band."""
_LONGEST = 1e3
"""Andrade's retardation times beyond this are gathered in one body, since steady creep outweighs them."""
_BISECTIONS = 60


class KelvinChain(NamedTuple):
    """Kelvin bodies in series: the falling retardation `times`, and the compliance or `strengths` of each."""

    times: NumPyOrJax
    strengths: NumPyOrJax


def andrade_chain(exponent: RealNumber, time_ratio: RealNumber, shortest_period: float) -> KelvinChain:
    """The chain for a creep of (t / `time_ratio`)^`exponent`, by the trapezoidal rule in log time.

    The rule's infinite tails are each gathered in one body with the same first two moments.
    """
    from scipy.special import gamma

    xp, ratio = namespace(exponent, time_ratio), 10 ** (1 / _PER_DECADE)
    count = int(np.ceil(np.log(_LONGEST * 2 * np.pi / shortest_period) / np.log(ratio)))
    times = _LONGEST / ratio ** np.arange(count + 1)
    density = (gamma if xp is np else traced_gamma)(1 + exponent) * xp.sin(np.pi * exponent) / np.pi
    strengths = density * np.log(ratio) * (times / time_ratio) ** exponent

    def tail(power: RealNumber) -> RealNumber:
        """The sum of ratio^(-n power) for n from 1."""
        return 1 / (ratio**power - 1)

    longest = times[0] * tail(1 - exponent) / tail(2 - exponent)
    slow = strengths[0] * tail(1 - exponent) * longest / times[0]
    shortest, fast = times[-1] * tail(1 + exponent) / tail(exponent), strengths[-1] * tail(exponent)
    return KelvinChain(xp.hstack([longest, times, shortest]), xp.hstack([slow, strengths, fast]))


def band_chain(
    strength: RealNumber, exponent: RealNumber, band: tuple[float, float], shortest_period: float
) -> KelvinChain:
    """The chain for a spectrum of time^(`exponent` - 1) within a `band`, by Gauss's rule in log time.

    The part of the band that is far quicker than `shortest_period` is gathered in one body.
    """
    xp, (low, high) = namespace(strength, exponent), band
    cut = np.clip(shortest_period / (20 * np.pi), low, high / 2 if high > 2 * low else low)
    span = np.log(high / cut)
    nodes, weights = np.polynomial.legendre.leggauss(int(np.ceil(_GAUSS_PER_DECADE * span / np.log(10))) + 1)
    times = high * np.exp(-span * (1 + nodes) / 2)
    scale = strength / (high**exponent - low**exponent)
    strengths = scale * exponent * times**exponent * weights * span / 2
    if cut == low:
        return KelvinChain(times, strengths)
    below = cut**exponent - low**exponent
    mean_time = exponent / (1 + exponent) * (cut ** (1 + exponent) - low ** (1 + exponent)) / below
    return KelvinChain(xp.hstack([times, mean_time]), xp.hstack([strengths, scale * below]))


def maxwell_branches(chain: KelvinChain) -> tuple[NumPyOrJax, NumPyOrJax]:
    """The weights and the rates of the parallel Maxwell branches that equal a chain and a Maxwell body.

    One rate lies above each pole of the compliance. Each is sought as its distance from that pole, which
    keeps its digits however many decades the poles span.
    """
    xp = namespace(*chain)
    poles, residues = xp.hstack([0.0, 1 / chain.times]), xp.hstack([1.0, chain.strengths / chain.times])

    def sums(offsets: NumPyOrJax) -> tuple[NumPyOrJax, NumPyOrJax]:
        """1 - J at s = -(poles + offsets), and minus its derivative by the offsets."""
        gaps = (poles[:, None] - poles) + offsets[:, None]
        return (residues / gaps).sum(axis=1), (residues / gaps / gaps).sum(axis=1)

    high = xp.log(xp.hstack([xp.diff(poles), 2 * residues.sum()]))
    low = high - 40
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_short = sums(xp.exp(middle))[0] > 1
        low, high = xp.where(is_short, middle, low), xp.where(is_short, high, middle)
    offsets = xp.exp(low) if xp is np else jax.lax.stop_gradient(xp.exp(low))
    # Two steps of Newton's method give the roots their first and second derivatives.
    for _ in range(2):
        value, slope = sums(offsets)
        offsets = offsets + (value - 1) / slope
    rates = poles + offsets
    weights = 1 / (rates * sums(offsets)[1])
    return weights / weights.sum(), rates
