"""The meridians and parallels of a map, and their labels."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon
from matplotlib.patheffects import withStroke

from jaxcitcom.plot import canvas
from jaxcitcom.plot.frames import Frame
from jaxcitcom.plot.geography import degrees_label, wrap

# The steps between lines, in degrees.
_STEPS = (*np.outer(10.0 ** np.arange(-6, 1), [1, 2, 5]).ravel().tolist(), 10, 20, 30, 60)
# The size of a label's letters, and the gap between a label and the outline, in points.
_LETTER, _GAP = 8, 3
# A line is labelled where it meets the outline only if the sine of the angle between them is above this.
_STEEP = 0.55


def draw_graticule(ax: Axes, frame: Frame, outline: Polygon) -> tuple[bool, bool]:
    """Draw meridians and parallels at round angles, and label each once where there is room.

    Call it once the axes have their limits. Returns whether labels reach below the map, and above it.
    """
    longitude, latitude = np.unwrap(frame.rim[0], period=360), frame.rim[1]
    west, east, south, north = longitude.min(), longitude.max(), latitude.min(), latitude.max()
    # A rim that winds round a pole holds it.
    polar = abs(longitude[-1] - longitude[0]) > 180 and not frame.has_seam
    if polar:
        west, east = -180, 180
        south, north = (south, 90) if frame.center[1] > 0 else (-90, north)
    meridians = _round_angles(west, east, 12 if east - west > 90 and not frame.has_seam else 7)
    meridians = meridians[meridians < meridians[0] + 359.9]
    parallels = _round_angles(south, north, 6 if frame.is_global or not polar else 5)
    parallels = parallels[
        (south + 1e-3 < parallels) & (parallels < north - 1e-3) if polar else abs(parallels) < 90
    ]
    # Meridians stop at the last parallel before a pole, where they would run together.
    ends = [parallels[i] if polar and abs(end) == 90 else end for i, end in ((0, south), (-1, north))]
    along, across = (
        np.append(np.linspace(ends[0], ends[1], 181), np.nan),
        np.append(np.linspace(west, east, 721), np.nan),
    )
    for places in ((meridians[:, None], along), (across, parallels[:, None])):
        lines = frame.trace(*(axis.ravel() for axis in np.broadcast_arrays(*places)))
        ax.plot(*lines, color="0.35", alpha=0.55, linewidth=0.35, clip_path=outline, gid="graticule")

    labels = _Labels(ax, frame)
    for meridian in meridians:
        text, crossings = _text(wrap(meridian), "EW"), _crossings(frame, 0, meridian, (west, east))
        # Meridians are furthest apart toward the equator. Mollweide's map has room only below.
        ordered = sorted(crossings, key=lambda at: at[0][1] if frame.has_seam else round(abs(at[0][1]), 6))
        if (
            not labels.outside(text, ordered[:1] if frame.has_seam else ordered)
            and frame.has_seam
            and west + 5 < meridian < east - 5
        ):
            labels.inside(text, meridian, np.clip(0, south, north))
    # Parallels that miss the outline are labelled between two meridians, where the most of them show.
    between = canvas.midpoints(np.append(meridians, meridians[0] + 360 * polar))
    between = between[np.argsort(np.abs(wrap(between - frame.center[0] - 140)))]
    ray = between[frame.holds(between[:, None], parallels).sum(axis=1).argmax()]
    for parallel in parallels:
        text, crossings = _text(parallel, "NS"), _crossings(frame, 1, parallel, (south, north))
        crossings_from_left = sorted(crossings, key=lambda at: float(frame.project(*at[0])[0]))
        around = np.clip(parallel + 0.06 * frame.reach * np.array([-1, 1]), -90, 90)
        if not labels.outside(text, crossings_from_left) and polar and frame.holds(ray, around).all():
            labels.inside(text, ray, parallel)
    return labels.below, labels.above


class _Labels:
    """Puts labels on a map, and leaves out any that would overlap an earlier one.

    Attributes:
        below, above: whether a label reaches below the map's lowest point, and above its highest.
    """

    def __init__(self, ax: Axes, frame: Frame) -> None:
        self._ax, self._frame, self.below, self.above = ax, frame, False, False
        room = np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size) * 72 / ax.figure.dpi
        self._points_per_unit = 0.9 * float(np.min(room / np.abs(ax.viewLim.size)))
        self._boxes: list[tuple[np.ndarray, np.ndarray]] = []

    def outside(self, text: str, crossings: list[tuple[np.ndarray, np.ndarray]]) -> bool:
        """Put the text beside the first of these `_crossings` that has room. Returns whether one had."""
        return any(self._add(text, place, outward) for place, outward in crossings)

    def inside(self, text: str, longitude: float, latitude: float) -> None:
        """Put the text on the map, with a white edge that lifts it off the colours."""
        if self._add(text, np.array([longitude, latitude]), np.zeros(2)):
            self._ax.texts[-1].set_path_effects([withStroke(linewidth=2.2, foreground="white")])

    def _add(self, text: str, place: np.ndarray, outward: np.ndarray) -> bool:
        """Add the text beside a place in the direction `outward`, if it has room. Returns whether it had."""
        half = _LETTER * np.array([0.31 * len(text), 0.5])
        offset, (x, y) = _GAP * outward + half * np.clip(1.6 * outward, -1, 1), self._frame.project(*place)
        middle = self._points_per_unit * np.array([x, y]) + offset
        if any(np.all(np.abs(middle - other) < half + size + 2) for other, size in self._boxes):
            return False
        self._boxes.append((middle, half))
        heights = self._points_per_unit * self._frame.outline[1]
        self.below |= bool(middle[1] - half[1] < heights.min())
        self.above |= bool(middle[1] + half[1] > heights.max())
        self._ax.annotate(
            text,
            (float(x), float(y)),
            (offset[0], offset[1] - 0.5),
            textcoords="offset points",
            ha="center",
            va="center",
            size=_LETTER,
            color=canvas.INK,
            zorder=5,
            annotation_clip=False,
            in_layout=False,
        )
        return True


def _round_angles(low: float, high: float, most: int) -> np.ndarray:
    """The multiples from `low` to `high` of the least round step that makes at most `most` intervals."""
    step = next((step for step in _STEPS if high - low <= most * step * 1.001), _STEPS[-1])
    return np.round(step * np.arange(np.ceil(low / step - 1e-6), high / step + 1e-6), 6)


def _text(angle: float | np.ndarray, sides: str) -> str:
    """The label of a line. The equator, Greenwich and the date line have no side."""
    angle = round(float(angle), 6)
    return f"{abs(angle):g}°" if angle % 180 == 0 else degrees_label(angle, sides)


def _crossings(
    frame: Frame, axis: int, angle: float, extent: tuple[float, float]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields where a meridian (`axis` 0) or a parallel (1) meets the outline steeply.

    Each is a longitude and latitude, with the outline's outward normal there. `extent` is the map's range of
    this coordinate.
    """
    # A line that is a side of a box is moved just inside, to meet the two sides next to it.
    inset = 1e-6 * (extent[1] - extent[0]) * (extent[1] - extent[0] < 360)
    past = wrap(frame.rim[axis] - np.clip(angle, extent[0] + inset, extent[1] - inset)) + 1e-9
    for i in np.flatnonzero((past[:-1] * past[1:] < 0) & (np.abs(np.diff(past)) < 90)):
        place = frame.rim[:, i] + past[i] / (past[i] - past[i + 1]) * wrap(
            np.diff(frame.rim[:, i : i + 2])[:, 0]
        )
        if abs(place[1]) > 89.99:
            continue
        step = 1e-3 * np.eye(2)[1 - axis] * -np.sign(wrap(place[0] - frame.center[0]) + 1e-9)
        line = np.subtract(frame.project(*(place + step)), frame.project(*place))
        tangent = frame.outline[:, i + 1] - frame.outline[:, i]
        outward = np.array([tangent[1], -tangent[0]]) / np.hypot(*tangent)
        if abs(line @ outward) > _STEEP * np.hypot(*line) or (frame.has_seam and axis == 1):
            yield place, outward
