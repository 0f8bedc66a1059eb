"""The `[load]` and `[tide]` tables. `unit` is always the case's unit of time, in seconds."""

import functools
import operator
import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator
from scipy.special import roots_legendre

from jaxcitcom import io
from jaxcitcom.cases.document import KeyProblem, Table
from jaxcitcom.cases.geometry import Setting, as_list, increasing
from jaxcitcom.cases.properties import Degree, Gridded, Pair, Positive
from jaxcitcom.errors import InputError
from jaxcitcom.harmonics import HarmonicField
from jaxcitcom.harmonics.field import pack, unpack
from jaxcitcom.harmonics.legendre import legendre_table
from jaxcitcom.io.vertical import length_unit
from jaxcitcom.loading import History
from jaxcitcom.loading.times import as_sequence
from jaxcitcom.materials import YEAR
from jaxcitcom.materials.plates import unit_vector
from jaxcitcom.mesh import Mesh, Points
from jaxcitcom.mesh.charts import angles

MAX_COEFFICIENTS = 2**27
"""Of a history in harmonics, over all its times."""
MAX_RESULTS = 1000
SECONDS = {"seconds": 1.0, "hours": 3600.0, "days": 86400.0, "years": YEAR, "kyr": 1e3 * YEAR}
SECONDS |= {"Myr": 1e6 * YEAR}

Series = Annotated[list[float], Field(min_length=1), BeforeValidator(as_list)]
Density = Annotated[float, Field(ge=100)]


def _spell_out(value: Any) -> Any:
    """The times of `{ start, end, every }`, with both ends."""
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
    Series, Field(max_length=MAX_RESULTS), BeforeValidator(_spell_out), AfterValidator(increasing)
]


class Part(NamedTuple):
    """One term of a load: at `times[i]` it is the sum over j of `weights[i, j]` times shape j.

    The shapes are harmonics `[shape, l, m]` on a shell, and in a region a function of j and `Points`.
    """

    times: np.ndarray
    weights: np.ndarray
    shapes: Any


class _Harmonic(Table):
    degree: Degree
    order: Annotated[int, Field(ge=0)] = 0
    sine: bool = False

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.order > self.degree:
            raise KeyProblem("order", "it cannot exceed the degree")
        if self.sine and self.order == 0:
            raise KeyProblem("sine", "order 0 has no sine")
        return self

    def shape(self) -> HarmonicField:
        field = HarmonicField.single(self.degree, self.order)
        return HarmonicField(field.sin, field.cos) if self.sine else field


def _one_shape(times: list[float], values: Any, unit: float, shapes: Any) -> Part:
    if len(values) != len(times):
        raise InputError(f"give one value for each time, not {len(values)} for {len(times)}")
    return Part(unit * np.array(as_sequence(times)), np.array(values)[:, None], shapes)


class LoadHarmonic(_Harmonic):
    mass: Series
    times: Series = [0.0]  # noqa: RUF012

    def build(self, unit: float) -> Part:
        return _one_shape(self.times, self.mass, unit, self.shape() * np.ones(1))


class Disc(Table):
    """A round load. Its radius and edge are measured along the surface."""

    center: Pair
    radius: Positive
    density: Density
    height: Series
    times: Series = [0.0]  # noqa: RUF012
    shape: Literal["flat", "parabolic"] = "flat"
    edge: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.shape != "flat":
            self.refuse(["edge"], "only a flat disc has an edge to smooth")
        return self

    def build(self, setting: Setting, mesh: Mesh, unit: float, max_degree: int | None) -> Part:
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
        if not mesh.is_global and not any(footprint(0, points).max() > 0.01 for points in every):
            raise InputError("no Gauss point of the mesh is under it: check its units, or refine the mesh")
        shapes = self._harmonics(setting.top, max_degree) if max_degree else footprint
        return _one_shape(self.times, self.density * np.array(self.height), unit, shapes)

    def _height(self, distance: np.ndarray, planet_radius: float) -> np.ndarray:
        """As a share of the height at the centre. The parabola is that of Spada et al. (2011)."""
        if self.edge:
            return (1 - np.tanh((distance - self.radius) / self.edge)) / 2
        if self.shape == "flat":
            return 1.0 * (distance < self.radius)
        chord, rim = (s * np.sinc(s / (2 * np.pi * planet_radius)) for s in (distance, self.radius))
        return np.sqrt(np.maximum(1 - (chord / rim) ** 2, 0))

    def _harmonics(self, planet_radius: float, max_degree: int) -> HarmonicField:
        """By the addition theorem: each harmonic at the centre, times the disc's integral against P_l."""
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
    density: Density | None = None
    relative: bool = False

    def build(self, setting: Setting, mesh: Mesh, max_degree: int | None) -> Part:
        if not setting.spherical:
            raise InputError("it is given by longitude and latitude, which a box lacks: use discs")
        times, grid, units = io.read_maps(setting.document.find(self.file), self.variable, fill=self.fill)
        as_sequence(times)
        scale = 1.0
        if re.fullmatch(r"kg[ .*]*(/ *m(\^|\*\*)?[2²]|m(\^|\*\*)?(-2|⁻²))", units.strip()):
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
    """The sum of its parts, each with its own history."""

    harmonics: list[LoadHarmonic] = []  # noqa: RUF012
    discs: list[Disc] = []  # noqa: RUF012
    grid: LoadGrid | None = None
    max_degree: Degree | None = None

    def build(self, setting: Setting, mesh: Mesh, unit: float) -> History:
        with setting.document.blame("load"):
            if not (self.harmonics or self.discs or self.grid):
                raise InputError("give harmonics, discs or a grid")
            if not mesh.is_global and (self.harmonics or self.max_degree):
                raise InputError("only a whole shell has harmonics and a max_degree")
            if mesh.is_global and bool(self.discs or self.grid) != bool(self.max_degree):
                raise InputError(
                    "discs and grids, and nothing else, need max_degree, to which they are expanded"
                )
        blame, parts = setting.document.blame, []
        for index, harmonic in enumerate(self.harmonics):
            with blame("load", "harmonics", index):
                parts.append(harmonic.build(unit))
        for index, disc in enumerate(self.discs):
            with blame("load", "discs", index):
                parts.append(disc.build(setting, mesh, unit, self.max_degree))
        if self.grid:
            with blame("load", "grid"):
                parts.append(self.grid.build(setting, mesh, self.max_degree))
        with blame("load"):
            return _sum(parts, mesh.is_global)


def _sum(parts: list[Part], harmonic: bool) -> History:
    """The history that has the knots and the jumps of all parts."""
    knots = np.unique(np.concatenate([part.times for part in parts]))
    jumps = [part.times[1:][np.diff(part.times) == 0] for part in parts]
    jumps += [part.times[:1] for part in parts if part.weights[0].any()]
    knots = np.sort(np.concatenate([knots, np.intersect1d(np.concatenate(jumps), knots[1:])]))
    before_jump = np.append(np.diff(knots) == 0, False)

    def resample(part: Part) -> np.ndarray:
        clock = History(part.times, HarmonicField.zeros(0) * part.times)
        below, above, share, started = clock.place(knots, before_jump)
        return started[:, None] * (
            part.weights[below] + share[:, None] * (part.weights[above] - part.weights[below])
        )

    terms = [(resample(part), part.shapes) for part in parts]
    if harmonic:
        _check_size(len(knots), max(shapes.max_degree for _, shapes in terms))
        fields = (unpack(np.tensordot(weights, pack(shapes), 1)) for weights, shapes in terms)
        return History(knots, functools.reduce(operator.add, fields))

    def at_knot(i: int) -> Callable[[Points], Any]:
        return lambda points: sum(
            weights[i, j] * shapes(j, points) for weights, shapes in terms for j in np.flatnonzero(weights[i])
        )

    return History(knots, [at_knot(i) for i in range(len(knots))])


def _check_size(times: float, max_degree: int) -> None:
    if (count := 2 * times * (max_degree + 1) ** 2) > MAX_COEFFICIENTS:
        raise InputError(
            f"its history has {count:.3g} coefficients, and the limit is {MAX_COEFFICIENTS:.3g}: "
            "use fewer times or a lower degree"
        )


class TideHarmonic(_Harmonic):
    degree: Annotated[Degree, Field(ge=2)]
    potential: float
    phase: float = 0.0


class Tide(Table):
    """A step at `start`, or with a period the sum of potential x cos(2 pi t / period - phase)."""

    harmonics: Annotated[list[TideHarmonic], Field(min_length=1)]
    start: float = 0.0
    period: Positive | None = None
    cycles: Annotated[int, Field(ge=1, le=10_000)] = 1
    samples: Annotated[int, Field(ge=8, le=10_000)] = 64

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.period:
            self.require(["cycles"], "give the number of periods to run")
            self.refuse(["start"], "a periodic tide starts at 0")
            return self
        self.refuse(["cycles", "samples"], "it needs a period")
        if any(harmonic.phase for harmonic in self.harmonics):
            raise KeyProblem("harmonics", "a phase needs a period")
        return self

    def build(self, unit: float) -> History:
        def total(wave: Callable[[float], float]) -> HarmonicField:
            terms = (h.shape() * (h.potential * wave(np.radians(h.phase))) for h in self.harmonics)
            return functools.reduce(operator.add, terms)

        if self.period is None:
            return History.step(total(np.cos), self.start * unit)
        _check_size(self.cycles * self.samples, max(harmonic.degree for harmonic in self.harmonics))
        return History.periodic(total(np.cos), self.period * unit, self.cycles, total(np.sin), self.samples)
