"""The `[load]` and `[tide]` tables. `unit` is always the case's unit of time, in seconds."""

import functools
import operator
import re
from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from jaxcitcom import io
from jaxcitcom.arrays import ArrayLike, NumPyOrJax
from jaxcitcom.cases.schema.document import KeyProblem, Table
from jaxcitcom.cases.schema.geometry import OneOrMore, Setting, increasing
from jaxcitcom.cases.schema.parts import Degree, Gridded, Pair, Positive
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.harmonics.field import pack, unpack
from jaxcitcom.harmonics.legendre import legendre_table
from jaxcitcom.io.readers.mass_change import MASS_PER_AREA
from jaxcitcom.io.text.vertical import length_unit
from jaxcitcom.loading import History
from jaxcitcom.loading.times import as_sequence
from jaxcitcom.materials import YEAR
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.mesh import Mesh, Points
from jaxcitcom.mesh.charts import angles

MAX_COEFFICIENTS = 2**27
"""The most harmonic coefficients that a load or tide may have, summed over all times of its history."""
MAX_RESULTS = 1000
"""The most times that a list such as `time.results` may have."""
# The length in seconds of each unit of time that a case may name.
SECONDS = {"seconds": 1.0, "hours": 3600.0, "days": 86400.0, "years": YEAR, "kyr": 1e3 * YEAR}
SECONDS |= {"Myr": 1e6 * YEAR}

NumberList = OneOrMore[float]
Density = Annotated[float, Field(ge=100)]


def _spell_out(value: object) -> object:
    """Expands `{ start, end, every }` to a list of times with both ends. Other values pass unchanged."""
    if not isinstance(value, dict):
        return value
    numbers: list[Any] = [value.get(key) for key in ("start", "end", "every")]
    if len(value) != 3 or not all(type(number) in (int, float) and abs(number) < 1e300 for number in numbers):
        raise ValueError("give a list of times, or { start, end, every } as three numbers")
    first, last, every = map(float, numbers)
    if not (every > 0 and 0 <= last - first <= every * (MAX_RESULTS - 1)):
        raise ValueError(f"the times must run forward, and there may be {MAX_RESULTS} of them")
    return [*(first + every * np.arange(np.ceil((last - first) / every - 1e-6))).tolist(), last]


Times = Annotated[
    NumberList, Field(max_length=MAX_RESULTS), BeforeValidator(_spell_out), AfterValidator(increasing)
]


class Part(NamedTuple):
    """One term of a load: at `times[i]` its mass per area is the sum over j of `weights[i, j]` times shape j.

    Attributes:
        times: `[time]`, in seconds.
        weights: `[time, shape]`.
        shapes: harmonics `[shape, l, m]` on a shell, and in a region a function of j and `Points`.
    """

    times: np.ndarray
    weights: np.ndarray
    shapes: Any


class _Harmonic(Table):
    """Base of the tables that name one spherical harmonic: its degree, its order, and cosine or sine."""

    degree: Degree
    order: Annotated[int, Field(ge=0)] = 0
    sine: bool = False

    def check_keys(self) -> None:
        if self.order > self.degree:
            raise KeyProblem("order", "it cannot exceed the degree")
        if self.sine and self.order == 0:
            raise KeyProblem("sine", "order 0 has no sine")

    def shape(self) -> HarmonicField:
        """The named harmonic, with a coefficient of 1."""
        field = HarmonicField.single(self.degree, self.order)
        return HarmonicField(field.sin, field.cos) if self.sine else field


def _one_shape(
    times: list[float],
    values: Sequence[float] | np.ndarray,
    unit: float,
    shapes: HarmonicField | Callable[[int, Points], NumPyOrJax],
) -> Part:
    """A `Part` with one shape, whose weight is `values` at `times`. The times are in units of `unit` s."""
    if len(values) != len(times):
        raise InputError(f"give one value for each time, not {len(values)} for {len(times)}")
    return Part(unit * np.array(as_sequence(times)), np.array(values)[:, None], shapes)


class LoadHarmonic(_Harmonic):
    """One of `load.harmonics`: a harmonic load whose coefficient is `mass`, in kg/m2, at each of `times`."""

    mass: NumberList
    times: NumberList = [0.0]  # noqa: RUF012

    def build(self, unit: float) -> Part:
        """This harmonic as a term of the load. `unit` is the case's unit of time, in seconds."""
        return _one_shape(self.times, self.mass, unit, self.shape() * np.ones(1))


class Disc(Table):
    """One of `load.discs`: a round load, whose radius and edge are measured along the surface in metres."""

    center: Pair
    radius: Positive
    density: Density
    height: NumberList
    times: NumberList = [0.0]  # noqa: RUF012
    shape: Literal["flat", "parabolic"] = "flat"
    edge: Positive | None = None

    def check_keys(self) -> None:
        if self.shape != "flat":
            self.refuse(["edge"], "only a flat disc has an edge to smooth")

    def build(self, setting: Setting, mesh: Mesh, unit: float, max_degree: int | None) -> Part:
        """The disc as a term of the load: in harmonics to `max_degree`, or without one as a function.

        `unit` is the case's unit of time, in seconds.
        """
        if setting.spherical and abs(self.center[1]) > 90:
            raise InputError("the center is longitude and then latitude")
        if setting.spherical and not 1e-4 < self.radius / setting.top <= np.pi:
            raise InputError(f"the radius is in metres along the surface, and cannot be {self.radius:g}")

        def footprint(_: int, points: Points) -> np.ndarray:
            if not setting.spherical:
                return self._height(np.hypot(points.x - self.center[0], points.y - self.center[1]), np.inf)
            cosine = unit_vector(points.longitude, points.latitude) @ unit_vector(*self.center)
            return self._height(setting.top * np.arccos(np.clip(cosine, -1, 1)), setting.top)

        # Every process must reach the same verdict, so each looks through all ranks' points.
        every = (mesh.layout.points(rank, "surface quadrature") for rank in range(mesh.communicator.size))
        if not max_degree and not any(footprint(0, points).max() > 0.01 for points in every):
            raise InputError("no Gauss point of the mesh is under it: check its units, or refine the mesh")
        shapes = self._harmonics(setting.top, max_degree) if max_degree else footprint
        return _one_shape(self.times, self.density * np.array(self.height), unit, shapes)

    def _height(self, distance: np.ndarray, planet_radius: float) -> np.ndarray:
        """The disc's height at each distance from its centre, as a share of the full height.

        The distance is in metres along the surface. The parabola is that of Spada et al. (2011).
        """
        if self.edge:
            return (1 - np.tanh((distance - self.radius) / self.edge)) / 2
        if self.shape == "flat":
            return 1.0 * (distance < self.radius)
        chord, rim = (s * np.sinc(s / (2 * np.pi * planet_radius)) for s in (distance, self.radius))
        return np.sqrt(np.maximum(1 - (chord / rim) ** 2, 0))

    def _harmonics(self, planet_radius: float, max_degree: int) -> HarmonicField:
        """The harmonics `[1, l, m]` of the disc's shape, for a full height of 1.

        By the addition theorem, each is that harmonic at the centre, times the disc's integral against P_l.
        """
        from scipy.special import roots_legendre

        margin = 10 * (self.edge or 0)
        ends = np.clip(np.array([0, self.radius - margin, self.radius + margin]) / planet_radius, 0, np.pi)
        x, weights = roots_legendre(2 * max_degree + 200)
        half = np.diff(ends)[:, None] / 2
        angle = ends[:-1, None] + half * (1 + x)
        rings = (
            2 * np.pi * np.sin(angle) * half * weights * self._height(planet_radius * angle, planet_radius)
        )
        integrals = rings.ravel() @ np.polynomial.legendre.legvander(np.cos(angle).ravel(), max_degree)
        sizes = legendre_table(np.radians([90 - self.center[1]]), max_degree).T * integrals[:, None]
        phase = np.arange(max_degree + 1) * np.radians(self.center[0])
        return HarmonicField(sizes * np.cos(phase), sizes * np.sin(phase))


class LoadGrid(Gridded):
    """The `load.grid` table: a file of maps through time, of mass per area or of thickness with a `density`.

    With `relative`, the first map is subtracted from all.
    """

    density: Density | None = None
    relative: bool = False

    def build(self, setting: Setting, mesh: Mesh, max_degree: int | None) -> Part:
        """Reads the maps as a term of the load: harmonics to `max_degree`, or without one a function."""
        if not setting.spherical:
            raise InputError("it is given by longitude and latitude, which a box lacks: use discs")
        times, grid, units = io.read_maps(setting.document.find(self.file), self.variable, fill=self.fill)
        as_sequence(times)
        scale = 1.0
        if MASS_PER_AREA.fullmatch(units.strip().lower()):
            if self.density:
                raise InputError("the file holds mass per area: leave density out")
        elif (metres := length_unit(units)) is None or re.search(r"[\d/]", units):
            raise InputError(f"the load has the units {units!r}: give it kg m-2, or m for a thickness")
        elif self.density is None:
            raise InputError("the file holds a thickness: give its density too")
        else:
            scale = metres * self.density
        colatitude, longitude = np.degrees(angles(mesh.layout.grid.positions))
        if not grid.covers(longitude, 90 - colatitude):
            raise InputError("the grid does not cover the mesh: extend it with zeros")
        weights = scale * np.eye(len(times))
        weights[:, 0] -= scale * self.relative
        if max_degree:
            _check_size(len(times), max_degree)
            return Part(times, weights, grid.to_harmonics(max_degree).field)
        return Part(times, weights, lambda j, p: np.asarray(grid.at(p.longitude, p.latitude, float(j))))


class Load(Table):
    """The `[load]` table: a surface load that sums harmonics, discs and a grid, each with a history."""

    harmonics: list[LoadHarmonic] = []  # noqa: RUF012
    discs: list[Disc] = []  # noqa: RUF012
    grid: LoadGrid | None = None
    max_degree: Degree | None = None

    def build(self, setting: Setting, mesh: Mesh, unit: float) -> History:
        """The history of the whole load, in kg/m2. `unit` is the case's unit of time, in seconds."""
        document = setting.document
        # A refined shell samples discs and grids as a region does, unless harmonics are asked for.
        in_harmonics = mesh.is_global and bool(
            self.harmonics or self.max_degree or not mesh.layout.grid.is_refined
        )
        with document.blame("load"):
            if not (self.harmonics or self.discs or self.grid):
                raise InputError("give harmonics, discs or a grid")
            if not mesh.is_global and (self.harmonics or self.max_degree):
                raise InputError("only a whole shell has harmonics and a max_degree")
            if in_harmonics and bool(self.discs or self.grid) != bool(self.max_degree):
                raise InputError(
                    "discs and grids, and nothing else, need max_degree, to which they are expanded"
                )
        parts = document.build_each(("load", "harmonics"), self.harmonics, lambda term: term.build(unit))
        parts += document.build_each(
            ("load", "discs"), self.discs, lambda disc: disc.build(setting, mesh, unit, self.max_degree)
        )
        if self.grid:
            with document.blame("load", "grid"):
                parts.append(self.grid.build(setting, mesh, self.max_degree))
        with document.blame("load"):
            return _sum(parts, in_harmonics)


def _sum(parts: list[Part], harmonic: bool) -> History:
    """The sum of a load's parts, as one history that has the knots and the jumps of all of them.

    Its values are harmonics if `harmonic` is true, and otherwise functions of `Points`.
    """
    knots = np.unique(np.concatenate([part.times for part in parts]))
    jumps = [part.times[1:][np.diff(part.times) == 0] for part in parts]
    jumps += [part.times[:1] for part in parts if part.weights[0].any()]
    knots = np.sort(np.concatenate([knots, np.intersect1d(np.concatenate(jumps), knots[1:])]))
    before_jump = np.append(np.diff(knots) == 0, False)

    def resample(part: Part) -> np.ndarray:
        """The part's weights `[knot, shape]` at the knots of the sum, zero before the part starts."""
        clock = History(part.times, HarmonicField.zeros(0) * part.times)
        below, above, share, started = clock.place(knots, before_jump)
        earlier, later = part.weights[below], part.weights[above]
        return started[:, None] * (earlier + share[:, None] * (later - earlier))

    terms = [(resample(part), part.shapes) for part in parts]
    if harmonic:
        _check_size(len(knots), max(shapes.max_degree for _, shapes in terms))
        fields = (unpack(np.tensordot(weights, pack(shapes), 1)) for weights, shapes in terms)
        return History(knots, functools.reduce(operator.add, fields))

    def at_knot(i: int) -> Callable[[Points], ArrayLike]:
        return lambda points: sum(
            weights[i, j] * shapes(j, points) for weights, shapes in terms for j in np.flatnonzero(weights[i])
        )

    return History(knots, [at_knot(i) for i in range(len(knots))])


def _check_size(times: float, max_degree: int) -> None:
    """Raises `InputError` if harmonics to `max_degree` at this number of times exceed `MAX_COEFFICIENTS`."""
    if (count := 2 * times * (max_degree + 1) ** 2) > MAX_COEFFICIENTS:
        raise InputError(
            f"its history has {count:.3g} coefficients, and the limit is {MAX_COEFFICIENTS:.3g}: "
            "use fewer times or a lower degree"
        )


class TideHarmonic(_Harmonic):
    """One of `tide.harmonics`: a coefficient of the `potential` in m2/s2, and its `phase` in degrees."""

    degree: Annotated[Degree, Field(ge=2)]
    potential: float
    phase: float = 0.0


class Tide(Table):
    """The `[tide]` table: a tidal potential that is a sum of harmonics.

    It is a step at `start`, or with a `period` the sum of potential x cos(2 pi t / period - phase).
    """

    harmonics: Annotated[list[TideHarmonic], Field(min_length=1)]
    start: float = 0.0
    period: Positive | None = None
    cycles: Annotated[int, Field(ge=1, le=10_000)] = 1
    samples: Annotated[int, Field(ge=8, le=10_000)] = 64

    def check_keys(self) -> None:
        if self.period:
            self.require(["cycles"], "give the number of periods to run")
            self.refuse(["start"], "a periodic tide starts at 0")
            return
        self.refuse(["cycles", "samples"], "it needs a period")
        if any(harmonic.phase for harmonic in self.harmonics):
            raise KeyProblem("harmonics", "a phase needs a period")

    def build(self, unit: float) -> History:
        """The history of the tidal potential, in m2/s2. `unit` is the case's unit of time, in seconds."""

        def total(wave: Callable[[float], float]) -> HarmonicField:
            terms = (h.shape() * (h.potential * wave(np.radians(h.phase))) for h in self.harmonics)
            return functools.reduce(operator.add, terms)

        if self.period is None:
            return History.step(total(np.cos), self.start * unit)
        _check_size(self.cycles * self.samples, max(harmonic.degree for harmonic in self.harmonics))
        return History.periodic(total(np.cos), self.period * unit, self.cycles, total(np.sin), self.samples)
