"""Cases of sensitivity kernels."""

import functools
import typing
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import BeforeValidator, Field, PrivateAttr

from jaxcitcom.cases.derived.observed import DataTables, DerivedCase, Forward, ForwardModel, Response
from jaxcitcom.cases.driver.run import Run
from jaxcitcom.cases.outputs.views import Views, on_new_axes
from jaxcitcom.cases.schema.document import KeyProblem, Table
from jaxcitcom.cases.schema.geometry import as_list
from jaxcitcom.cases.schema.parts import Degree, Pair
from jaxcitcom.errors import InputError
from jaxcitcom.inverse.observations import Observations, at_sites
from jaxcitcom.inverse.sensitivity import IceKernel, Kernel, Sensitivity, check_properties
from jaxcitcom.io.writers.kernels import describe_kernels, plain_name
from jaxcitcom.loading.result import surface_motion
from jaxcitcom.materials import YEAR
from jaxcitcom.models.flow import FlowModel
from jaxcitcom.quantities import SURFACE_DATA, Quantity, quantities

_HARMONIC = quantities("flow harmonics", "loading harmonics")
# The quantities that a sector or box can give at a place, since they need no harmonics.
_ON_MESH = "topography", "east_velocity", "north_velocity", "uplift", "uplift_rate"
Datum = Callable[[Response], Array]
"""A function from a model's result to the one number whose kernel is wanted."""


class DatumTable(Table):
    """A `[data.NAME]` table of a kernel case: one number of the result, at a place or of one harmonic."""

    quantity: str
    place: Pair | None = None
    degree: Degree | None = None
    order: Annotated[int, Field(ge=0)] = 0
    part: Literal["cos", "sin"] = "cos"
    year: float | None = None

    def check_keys(self) -> None:
        if self.quantity == "j2_rate":
            self.refuse(["place", "degree", "order", "part"], "j2_rate is one number")
        elif self.degree is None or self.quantity not in _HARMONIC:
            self.require(["place"], "give a place" + " or a degree" * (self.quantity in _HARMONIC))
            self.refuse(["degree", "order", "part"], "give a place or a harmonic, not both")
        else:
            self.refuse(["place"], "give a place or a harmonic, not both")
            if self.order > self.degree or (self.part == "sin" and not self.order):
                raise KeyProblem("order", "it runs from 0 to the degree, and for a sine from 1")

    def build(self, kind: str, forward: Forward) -> Datum:
        """The function that takes this datum from a result of `forward`, a model of this `kind`."""
        model, name = typing.cast(Any, forward.model), self.quantity
        if name not in SURFACE_DATA[kind]:
            raise InputError(f"the quantity of a {kind} model is one of {', '.join(SURFACE_DATA[kind])}")
        if self.degree and self.degree > model.max_degree:
            raise InputError(f"the model's results end at degree {model.max_degree}: raise output.max_degree")
        if not (model.mesh.is_global or (self.place and name in _ON_MESH)):
            raise InputError("only a whole shell has harmonics, a geoid and sea level")
        if kind == "flow":
            if self.year is not None:
                raise InputError("a flow model has no time")
            return functools.partial(self._of_flow, model)
        if name == "sea_level" and model.forcing.ocean is None:
            raise InputError("sea level needs a model with [ice] and [ocean]")
        times = model.times / YEAR
        index = int(np.argmax(times) if self.year is None else np.argmin(np.abs(times - self.year)))
        if self.year is not None and not np.isclose(times[index], self.year, 1e-9, 1e-9):
            raise InputError(
                f"year must be one of the model's time.results, of which the nearest is {times[index]:g}"
            )
        return functools.partial(self._of_loading, forward, index)

    def _of_flow(self, model: FlowModel, result: Any) -> Array:
        """The datum's value in a flow result."""
        mesh = model.mesh
        if self.place is None:
            return getattr(getattr(result, self.quantity), self.part)[self.degree, self.order]
        if mesh.is_global:
            return at_sites(result, self.quantity, *self.place)
        if self.quantity == "topography":
            return mesh.evaluate(result.top_deflection, *self.place)
        first, second, _ = mesh.evaluate(result.velocity, *self.place, mesh.radii[-1])
        east, north = (second, -first) if mesh.layout.grid.chart.spherical else (first, second)
        return east if self.quantity == "east_velocity" else north

    def _of_loading(self, forward: Forward, index: int, result: Any) -> Array:
        """The datum's value in a loading result, at its time `index`."""
        name = self.quantity
        if name == "j2_rate":
            return result.j2_rate[index]
        if self.place is None:
            return getattr(getattr(result, name), self.part)[index, self.degree, self.order]
        if name == "sea_level":
            return result.sea.at(*self.place)[index]
        if forward.twin or name.startswith("geoid"):
            return getattr(result.at(*self.place), name)[index]
        return surface_motion(forward.model.mesh, result, *self.place)[name == "uplift_rate"][index, 2]


class KernelCase(DerivedCase):
    """A TOML case of `kind = "kernel"`: the sensitivity of data and misfits to one model's `properties`."""

    properties: Annotated[
        list[Literal["viscosity", "density", "shear_modulus", "ice"]], BeforeValidator(as_list)
    ] = ["viscosity"]  # noqa: RUF012
    data: Annotated[dict[str, DatumTable], Field(max_length=200)] = {}  # noqa: RUF012
    misfits: DataTables = Field(default_factory=DataTables)
    output: Views = Field(default_factory=Views)
    _sensitivity: Sensitivity = PrivateAttr()
    _quantities: dict[str, Quantity] = PrivateAttr()

    KIND: ClassVar[str] = "kernel"

    def build(self, devices: int | None) -> ForwardModel:
        document, output = self._document, self.output
        if self.flow and self.loading:
            raise document.error(("loading",), "a kernel is of one model: give flow or loading")
        ((kind, forward),) = self._build_models(devices).items()
        with document.blame("properties"):
            check_properties(forward.model, self.properties, forward.twin)
        data: dict[str, Datum] = {}
        self._quantities = {}
        for name, table in self.data.items():
            with document.blame("data", name):
                if plain_name(name).lower() in (plain_name(other).lower() for other in data):
                    raise InputError(f"it would share the file name {plain_name(name)!r} with another datum")
                data[name] = table.build(kind, forward)
                self._quantities[name] = SURFACE_DATA[kind][table.quantity]
        for name, (_, observed) in self.misfits.build(document, "misfits", self._forwards).items():
            if any(plain_name(other).lower() == f"{name}_misfit" for other in self.data):
                raise document.error(("data",), f"the name {name}_misfit is that of a misfit")
            data[f"{name} misfit"] = functools.partial(_misfit, observed)
        if not data:
            raise document.error(("data",), "missing: give a datum, or a table of [misfits]")
        if forward.twin and (output.depths or output.section or output.vtk):
            raise document.error(
                ("output",), "the radial twin's kernels are profiles, with no slice or section"
            )
        output.check(document, forward.model.mesh, forward.si)
        with document.blame():
            self._sensitivity = Sensitivity(forward.model, data, self.properties, forward.twin)
        return forward.model

    def execute(self, model: ForwardModel, run: Run) -> None:
        si = next(iter(self._forwards.values())).si
        kernels = run.solve(self._sensitivity, label="Compiling, and solving forward and for each datum")
        with run.writing():
            units = {name: quantity.units for name, quantity in self._quantities.items()}
            run.save(model.mesh, describe_kernels(model.mesh, kernels, units), si, self.output.vtk)
            for datum, by_property in kernels.items():
                for name, kernel in by_property.items():
                    self._draw(datum, name, kernel, si, run)
        values = {datum: next(iter(by_property.values())).datum for datum, by_property in kernels.items()}
        run.remarks |= {"iterations": None, "residual": None, "data": values}

    def _draw(self, datum: str, name: str, kernel: Kernel | IceKernel, si: bool, run: Run) -> None:
        """Writes the figures of one datum's kernel for the property `name`: a map of ice, or else a profile.

        A kernel on the mesh also gets the slices and the section that `[output]` asks for.
        """
        from jaxcitcom import plot

        stem = f"{plain_name(datum)}_{name}"
        unit = self._quantities[datum].label if si and datum in self._quantities else "change"
        title = f"{datum}: {name.replace('_', ' ')}"
        if isinstance(kernel, IceKernel):
            # The map is drawn at the time when the kernel is largest.
            index = int(np.argmax(np.abs(kernel.values).max(axis=(1, 2))))
            grid = kernel.longitude, kernel.latitude, 1e9 * kernel.values[index]
            figure = on_new_axes(plot.map, grid, label=f"{unit} per km³ of ice", cmap="PuOr_r")
            figure.suptitle(f"{title} at {kernel.times[index] / YEAR:g} years", parse_math=False)
            run.save_figure(f"{stem}.png", figure)
            return
        change = f"ln({name})" if kernel.logarithmic else "kg/m³" if si else "density"
        per = f"{unit} per {change}".replace("_", " ")
        if kernel.logarithmic:
            label = f"{per} and {'km' if si and np.ptp(kernel.mesh.radii) > 1e4 else 'unit'} of depth"
            run.save_figure(
                f"{stem}_profile.png", on_new_axes(plot.kernel_profile, {datum: kernel}, label=label)
            )
        if not (name == "density" and kernel.logarithmic):
            scale, label = (1e9, f"{per} and km³") if si else (1, f"{per} and unit volume")
            self.output.draw(
                run, stem, kernel.mesh, scale * kernel.values, si, title, label=label, cmap="PuOr_r"
            )


def _misfit(data: Observations, result: Response) -> Array:
    """Half the sum of the squared residuals of the data, each over its error."""
    return jnp.sum(data.residuals(result) ** 2) / 2
