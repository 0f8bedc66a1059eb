"""Plate reconstructions in the files of GPlates, through the optional package pygplates."""

import functools
import math
import numbers
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

import numpy as np

from jaxcitcom.convection.conditions import Stages
from jaxcitcom.errors import InputError
from jaxcitcom.io.readers.paths import listed_files
from jaxcitcom.io.readers.plates import require_pole_columns
from jaxcitcom.io.text.rows import FilePath, Text, read_bytes
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.materials.prem import EARTH_RADIUS
from jaxcitcom.mesh import Points
from jaxcitcom.quantities import YEAR

MAX_FEATURE_BYTES = 2**30
MAX_STAGES = 2000
_MYR = 1e6 * YEAR
_SPACING = 10e3
"""The greatest distance in metres between the points that stand for a plate boundary."""
_WIDEST_GAP = 0.2
"""The greatest share of the points that may lie on no plate. Each moves as its nearest neighbour on one."""
_COMMENT_PLATE = 999
"""The plate number that marks a row of a rotation file as a comment."""


class Reconstruction:
    """The plates of the past, from `read_reconstruction`. Ages are in Myr before the present.

    The functions that it returns take the `Points` of a shell or a sector in SI units.
    """

    def __init__(self, model: Any, net_rotation: bool) -> None:
        self._model, self._keeps_net_rotation = model, net_rotation

    def velocity(self, age: float) -> Callable[[Points], tuple[np.ndarray, np.ndarray, float]]:
        """The surface velocity (south, east, up) in m/s, over the Myr that ends at `age`."""
        snapshot = self._snapshot(age)

        def velocity(points: Points) -> tuple[np.ndarray, np.ndarray, float]:
            longitude, latitude = np.broadcast_arrays(points.longitude, points.latitude)
            places = unit_vector(longitude, latitude).reshape(-1, 3)
            motion = _motion(snapshot, np.asarray(places), age)
            if not self._keeps_net_rotation:
                motion -= EARTH_RADIUS * np.cross(self.net_rotation(age), places)
            motion = motion.reshape(*longitude.shape, 3)
            south, east = unit_vector(longitude, latitude - 90), unit_vector(longitude + 90, 0)
            return np.sum(motion * south, axis=-1), np.sum(motion * east, axis=-1), 0.0

        return velocity

    def net_rotation(self, age: float) -> np.ndarray:
        """The lithosphere's net rotation in rad/s, as a vector with x to longitude 0 and z to the north."""
        self._snapshot(age)
        rotations = _pygplates().NetRotationModel(self._model, point_distribution=90)
        total = rotations.net_rotation_snapshot(float(age)).get_total_net_rotation()
        return np.array(total.get_rotation_rate_vector().to_xyz()) / _MYR

    def boundaries(self, age: float, kind: Literal["all", "trenches"] = "all") -> np.ndarray:
        """The longitudes and latitudes `[2, point]`, in degrees, of points at most 10 km apart along them."""
        if kind not in ("all", "trenches"):
            raise InputError(f'the kind of boundaries is "all" or "trenches", not {kind!r}')
        trench, places = _pygplates().FeatureType.gpml_subduction_zone, []
        for section in self._snapshot(age).get_resolved_topological_sections():
            if kind == "all" or section.get_feature().get_feature_type() == trench:
                for segment in section.get_shared_sub_segments():
                    line = segment.get_resolved_geometry().to_tessellated(_SPACING / EARTH_RADIUS)
                    places.append(line.to_lat_lon_array())
        if not places:
            raise InputError(f"the reconstruction has no {kind} at {age:g} Ma")
        return np.concatenate(places).T[::-1]

    def weak_zones(
        self, age: float, factor: float, width: float, depth: float
    ) -> Callable[[Points], np.ndarray]:
        """A factor on the viscosity: `factor` on the plate boundaries, down to `depth`, and 1 far from them.

        Its logarithm is a Gaussian of the distance, and is halved at half of `width`. Lengths are in metres.
        """
        from scipy.spatial import KDTree

        if not all(isinstance(x, numbers.Real) and 0 < x < np.inf for x in (factor, width, depth)):
            raise InputError("the factor, width and depth of weak zones are positive numbers")
        if width < _SPACING:
            raise InputError("the width of weak zones is in metres, and at least 10 km")

        def weakening(points: Points) -> np.ndarray:
            boundaries = KDTree(unit_vector(*self.boundaries(age)))
            places = unit_vector(points.longitude, points.latitude)
            distance = (
                EARTH_RADIUS * boundaries.query(places, distance_upper_bound=3 * width / EARTH_RADIUS)[0]
            )
            return factor ** (0.5 ** ((2 * distance / width) ** 2) * (points.depth < depth))

        return weakening

    def stages(
        self,
        start: float,
        end: float = 0.0,
        interval: float = 1.0,
        value: Callable[[float], Any] | None = None,
    ) -> Stages:
        """`value(age)`, by default the `velocity`, as `Stages` for a run that begins at the age `start`.

        A stage lasts for `interval` Myr or a little less, and has the value at its younger end.
        """
        if not (0 <= end < start < np.inf and interval > 0 and (start - end) / interval <= MAX_STAGES):
            raise InputError(
                f"stages run from an age to a younger one, of 0 or more, in {MAX_STAGES} at most"
            )
        ages = np.linspace(start, end, math.ceil((start - end) / interval * (1 - 1e-9)) + 1)
        return Stages(
            (start - ages[:-1]) * _MYR, [(value or self.velocity)(age) for age in ages[1:]], hold=True
        )

    def _snapshot(self, age: float) -> Any:
        """The resolved plates at an age, which is refused if there are none."""
        if not (isinstance(age, numbers.Real) and 0 <= age < np.inf):  # type: ignore[operator]
            raise InputError(f"an age is in Myr before the present, 0 or more, not {age!r}")
        snapshot = self._model.topological_snapshot(float(age))
        if not snapshot.get_resolved_topologies():
            raise InputError(f"the reconstruction has no plates at {age:g} Ma: ages are in Myr")
        return snapshot


def _motion(snapshot: Any, places: np.ndarray, age: float) -> np.ndarray:
    """The plates' Cartesian velocities in m/s at unit vectors, both `[point, 3]`."""
    from scipy.spatial import KDTree

    found = snapshot.get_point_velocities(list(map(tuple, places)), earth_radius_in_kms=EARTH_RADIUS / 1e3)
    is_covered = np.array([each is not None for each in found])
    if is_covered.mean() < 1 - _WIDEST_GAP:
        raise InputError(
            f"at {age:g} Ma the plates cover {100 * is_covered.mean():.0f} % of the mesh: "
            "give all of the reconstruction's topology files"
        )
    motion = np.array([each.to_xyz() for each in found if each is not None]) * (1e3 / _MYR)
    return motion if is_covered.all() else motion[KDTree(places[is_covered]).query(places)[1]]


def read_reconstruction(
    rotations: FilePath | Sequence[FilePath],
    topologies: FilePath | Sequence[FilePath],
    net_rotation: bool = True,
) -> Reconstruction:
    """Reads a plate reconstruction of GPlates. It needs pygplates: `pip install "jaxcitcom[plates]"`.

    Args:
        rotations: one or more `.rot` files.
        topologies: all the `.gpml` or `.gpmlz` files of the plate boundaries and of their building blocks.
        net_rotation: False takes the lithosphere's net rotation out of the velocities.
    """
    gplates = _pygplates()
    with tempfile.TemporaryDirectory() as folder:

        def features(path: FilePath, name: str, content: bytes) -> Any:
            (copy := Path(folder) / name).write_bytes(content)
            try:
                collection = gplates.FeatureCollection(str(copy))
            except gplates.GPlatesError as error:
                raise InputError(f"GPlates cannot read it ({type(error).__name__})", path) from None
            if not len(collection):
                raise InputError("GPlates finds no features in it: give a .gpml or .gpmlz file", path)
            return collection

        poles = [
            features(path, "poles.rot", _clean_rotations(path))
            for path in listed_files(rotations, r".*\.rot", ".rot files of rotations")
        ]
        plates = [
            features(path, "plates.gpml", read_bytes(path, MAX_FEATURE_BYTES))
            for path in listed_files(topologies, r".*\.gpmlz?", ".gpml or .gpmlz files of topologies")
        ]
    return Reconstruction(gplates.TopologicalModel(plates, poles), bool(net_rotation))


def _clean_rotations(path: FilePath) -> bytes:
    """A rotation file's rows, checked, as plain text. GPlates would skip a bad row in silence."""
    text, rows = Text(path), []
    for row in text.data():
        fields = " ".join(row.fields).partition("!")[0].split()
        if fields and text.number(fields[0], row.line) != _COMMENT_PLATE:
            rows.append(row._replace(fields=fields[:6]))
    if not rows:
        raise text.error("there are only comments in it, and no rotations")
    columns = "plate, age, latitude, longitude, angle and fixed plate"
    require_pole_columns(text, rows[0], columns)
    table = text.numbers(rows, 6, columns)
    text.require(rows, np.all(table[:, [0, 5]] % 1 == 0, axis=1), "plate numbers are whole numbers")
    text.require(rows, np.abs(table[:, 2]) <= 90, "the third value is the pole's latitude, from -90 to 90")
    return "".join("{:.0f} {!r} {!r} {!r} {!r} {:.0f} !\n".format(*row) for row in table.tolist()).encode()


@functools.cache
def _pygplates() -> ModuleType:
    try:
        import pygplates
    except ImportError:
        raise InputError('plate reconstructions need pygplates: pip install "jaxcitcom[plates]"') from None
    return pygplates
