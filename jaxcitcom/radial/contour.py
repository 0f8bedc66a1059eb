"""Inversion of the Laplace transform on hyperbolas, each of which serves a decade of times.

The shape and spacing are those of Weideman & Trefethen (2007), Math. Comp. 76, 1341. One hyperbola could
serve all times, but it would leave out any mode that grows faster than the latest of them, as those of a
compressible mantle do, and so spoil the early times too. All tables are NumPy float64.
"""

from typing import NamedTuple

import numpy as np

from jaxcitcom.loading.times import RESOLUTION

# The quadrature error is about exp(-_EXPONENT).
_EXPONENT = 18.0
# The ends of a ramp share a hyperbola if their ages are within this ratio, so that their errors cancel.
_SHORT_RAMP = 1.1
# A time in seconds, far below any Maxwell time. The transform at i times this timescale has the elastic value
# as its real part and the first viscous rate in its imaginary part, with no cancellation.
_INSTANT = 1e-3


class Convolution(NamedTuple):
    """Nodes and weights that turn a Laplace transform into the response to a piecewise linear forcing.

    The response is the real part of the sum of transform[node] x weights[..., node, time, knot] x
    change[knot], where `change` is what the forcing has gained since the knot before.

    Attributes:
        timescales: `[node]`, complex, in seconds. The transform is taken at s = 1 / `timescales`.
        weights: `[2, node, time, knot]`, complex. The first axis is (value, rate).
    """

    timescales: np.ndarray
    weights: np.ndarray


def hyperbola(earliest: float, latest: float) -> tuple[np.ndarray, np.ndarray]:
    """Quadrature nodes s and weights w on one hyperbola, which invert a Laplace transform F.

    f(t) = Re sum of w F(s) exp(s t) for times from `earliest` to `latest`. F may be singular on the real axis
    below 1 / `latest`.
    """
    angle = np.linspace(0.8, 1.5, 141)
    opening = 4 * angle - np.pi
    extent = np.arccosh(((np.pi - 2 * angle) * latest / earliest + opening) / (opening * np.sin(angle)))
    decay = np.pi * (np.pi - 2 * angle) / extent
    best = decay.argmax()
    count = int(np.ceil(_EXPONENT / decay[best]))
    spacing = extent[best] / count
    scale = np.pi * opening[best] / (spacing * latest)
    phase = 1j * spacing * (np.arange(count) + 0.5) - angle[best]
    return scale * (1 + np.sin(phase)), spacing * scale / np.pi * np.cos(phase)


def _hyperbolas(ages: np.ndarray) -> np.ndarray:
    """The quadrature nodes of enough hyperbolas, one for each decade, to serve all the positive `ages`.

    The result is `[4, node]`: s, the weight w, and the earliest and latest age that the node serves.
    """
    parts = [np.empty((4, 0), complex)]
    while ages.size:
        served = ages >= ages.max() / 10
        earliest, latest = ages[served].min(), ages.max()
        parts.append(
            np.stack(np.broadcast_arrays(*hyperbola(earliest, _SHORT_RAMP * latest), earliest, latest))
        )
        ages = ages[~served]
    return np.concatenate(parts, axis=1)


def lags(times: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The time elapsed since each knot at each of `times`, `[time, knot]`. Mere rounding counts as 0."""
    lag = times[:, None] - knots
    return np.where(np.abs(lag) > RESOLUTION * lag.max(initial=0), lag, 0)


def convolution(times: np.ndarray, knots: np.ndarray) -> Convolution:
    """The nodes and weights that give the response at `times` to a forcing with these `knots`, in seconds.

    The forcing is zero before its first knot and linear between knots.
    """
    return convolutions((times, knots))[0]


def convolutions(*cases: tuple[np.ndarray, np.ndarray]) -> list[Convolution]:
    """A `Convolution` for each pair (times, knots). All share their nodes, so one transform serves all."""
    ages = np.concatenate([lags(*case).ravel() for case in cases])
    nodes = _hyperbolas(ages[ages > 0])
    return [_convolution(*case, nodes) for case in cases]


def _convolution(times: np.ndarray, knots: np.ndarray, nodes: np.ndarray) -> Convolution:
    """The `Convolution` for these times and knots, on `nodes[4, node]` as `_hyperbolas` returns them."""
    since_end = lags(times, knots)
    since_start = np.concatenate([since_end[:, :1], since_end[:, :-1]], axis=1)
    duration = np.diff(knots, prepend=knots[0])
    is_jump = duration == 0
    duration = np.where(is_jump, 1, duration)

    on_jump = is_jump & (since_end == 0)
    looks_ahead = on_jump.any(axis=1, keepdims=True)
    is_rising = np.where(
        looks_ahead, (since_start >= 0) & (since_end < 0), (since_start > 0) & (since_end <= 0)
    )
    share = np.where(since_end >= 0, 1, np.clip(since_start / duration, 0, 1))
    instant = np.stack([share, is_rising / duration - 1j * on_jump / _INSTANT])[:, None]

    s, w, earliest, latest = (part[:, None, None] for part in nodes)

    def exponential(lag: np.ndarray, age: np.ndarray) -> np.ndarray:
        served = (age >= earliest.real) & (age <= latest.real)
        return np.exp(s * lag * served) * served

    start = exponential(since_start, np.where(since_start < _SHORT_RAMP * since_end, since_end, since_start))
    end = exponential(since_end, since_end)
    rate = w * np.where(is_jump, end, (start - end) / (s * duration))
    delayed = np.stack([rate / s, rate])
    # The contour carries only the transform less its elastic value, which vanishes at large s.
    weights = np.concatenate([instant - delayed.sum(axis=1, keepdims=True).real, delayed], axis=1)
    return Convolution(np.append(1j * _INSTANT, 1 / s.ravel()), weights)
