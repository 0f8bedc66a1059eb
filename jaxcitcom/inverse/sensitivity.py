"""Sensitivity kernels: the derivative of a datum with respect to a property, per unit volume."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.arrays import ArrayLike, NumPyOrJax
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.inverse.forward import ForwardModel, HasForwardModel
from jaxcitcom.inverse.linear import Linearisation
from jaxcitcom.mesh import Mesh
from jaxcitcom.mesh.integrals import surface_mean
from jaxcitcom.parallel import Local


class Kernel(eqx.Module):
    """The sensitivity of one datum to one property of the model, per unit volume.

    The datum changes by the integral over the volume of `values` times the property's change.

    Attributes:
        datum: the datum's value in the model.
        values: at the mesh's Gauss points. A radial kernel is their mean over each radial element.
        logarithmic: whether the change is that of the property's natural logarithm.
    """

    mesh: Mesh
    datum: float
    values: Array
    logarithmic: bool = eqx.field(static=True)

    def at(self, longitude: ArrayLike, latitude: ArrayLike, radius: ArrayLike) -> Array:
        """The kernel's value at the Gauss point nearest to each point, given as in `Mesh.evaluate`."""
        return self.mesh.evaluate(self.values, longitude, latitude, radius)

    def profile(self) -> np.ndarray:
        """The kernel per unit radius, `[radial element]`: its integral over spheres, averaged in each
        element.
        """
        mesh, length = self.mesh, self.mesh.layout.length
        sums = np.asarray(_surface_integral(mesh, Local(self.values)), float)
        return (sums * mesh.layout.radial.weights).sum(axis=0) * length**3 / np.diff(mesh.radii)

    def integral(self) -> float:
        """The kernel's integral over the volume: the datum's derivative with respect to a uniform change."""
        return float(self.profile() @ np.diff(self.mesh.radii))


class IceKernel(eqx.Module):
    """The datum's change per m3 of ice, `[time, latitude, longitude]`, at each time of the history alone.

    Ice is linear between those times, so the volume that is added fades to nothing at the two nearest ones.
    The `values` therefore depend on the spacing of the times. `per_time` and `lasting` do not.
    """

    datum: float
    times: np.ndarray
    longitude: np.ndarray
    latitude: np.ndarray
    values: np.ndarray

    @property
    def durations(self) -> np.ndarray:
        """The seconds for which each slice of the history stands: half the time between its neighbours.

        They are NaN for the first and the last slice, whose ice is that of all earlier and all later times.
        """
        durations = np.full(len(self.times), np.nan)
        durations[1:-1] = (self.times[2:] - self.times[:-2]) / 2
        return durations

    @property
    def per_time(self) -> np.ndarray:
        """The datum's change per m3 of ice and per second that it lies there, `[time, latitude, longitude]`.

        The elastic answer to ice at the datum's own time is a spike, which no such density can hold.
        """
        return self.values / self.durations[:, None, None]

    @property
    def lasting(self) -> np.ndarray:
        """The datum's change per m3 of ice that is added between each time and the next, and then stays.

        This is the kernel of the ice's rate of change, `[interval, latitude, longitude]`. It has no spike.
        """
        return np.cumsum(self.values[:0:-1], axis=0)[::-1]


def kernels(
    model: HasForwardModel,
    data: Mapping[str, Callable[[Any], ArrayLike]],
    properties: str | Sequence[str] = "viscosity",
    *,
    radial: bool = False,
) -> dict[str, dict[str, Kernel | IceKernel]]:
    """Sensitivity kernels of the model, as a dict `[datum's name][property]`.

    Each of the `data` is a function from the result to one number.

    It takes one forward solve and one adjoint for each datum, however many properties there are. The kernels
    of a convection model are those of its flow at the start.

    Args:
        properties: of "viscosity", "density", "shear_modulus" and "ice". A flow's density kernel is per unit
            of density. The others are per unit of the logarithm, and a loading model's density is radial.
        radial: use the radial twin, whose kernels have one value for each of the mesh's radial elements.
    """
    return Sensitivity(model, data, properties, radial)()


class Sensitivity:
    """The work of `kernels` in two parts: making this object checks the input, and calling it solves."""

    def __init__(
        self,
        model: HasForwardModel,
        data: Mapping[str, Callable[[Any], ArrayLike]],
        properties: str | Sequence[str],
        radial: bool,
    ) -> None:
        if not isinstance(model, HasForwardModel):
            raise InputError(
                f"kernels take a model of flow, loading or convection, not {type(model).__name__}"
            )
        forward = model.as_forward_model()
        radial = radial or forward.uses_twin
        self._point = check_properties(forward, properties, radial)
        if not (isinstance(data, Mapping) and data and all(map(callable, data.values()))):
            raise InputError("give a dict of data by name, each a function from the result to one number")

        def predict(changes: dict[str, Array], model: ForwardModel) -> tuple[Array, PyTree]:
            for name, change in changes.items():
                model = model.perturbed(name, change)
            result = model.solved_radially() if radial else model.solved()
            values = {name: jnp.asarray(datum(result)) for name, datum in data.items()}
            for name, value in values.items():
                if value.size != 1:
                    raise InputError(f"the datum {name!r} must be one number, and has shape {value.shape}")
            return jnp.stack([value.reshape(()) for value in values.values()]), result

        forward = forward if radial else forward.tuned()
        self._model, self._names, self._radial = forward, list(data), radial
        self._linearisation = Linearisation(predict, forward)
        self._linearisation.check(self._point)

    def __call__(self) -> dict[str, dict[str, Kernel | IceKernel]]:
        values, result, tangent = self._linearisation(self._point)
        if not self._radial:
            self._model.require_success(result)
        units = np.eye(len(values), dtype=values.dtype)
        return {
            key: {name: self._kernel(key, datum, name, part) for name, part in tangent.pull(unit).items()}
            for key, datum, unit in zip(self._names, values.tolist(), units, strict=True)
        }

    def _kernel(self, key: str, datum: float, name: str, gradient: Array) -> Kernel | IceKernel:
        """The kernel of the datum `key` for the property `name`, from the gradient. Raises if it is not
        finite.
        """
        model: Any = self._model
        kernel: Kernel | IceKernel
        if name == "ice":
            ice = model.forcing.ice
            values = np.asarray(gradient) / (ice.grid.areas * model.planet.radius**2)
            kernel, total = IceKernel(datum, ice.times, ice.longitude, ice.latitude, values), values.sum()
        else:
            logarithmic = name not in model.linear_properties
            kernel = Kernel(model.mesh, datum, _per_volume(model.mesh, gradient), logarithmic)
            total = kernel.integral()
        if not np.isfinite(total):
            raise ConvergenceError(
                f"The kernel of {key!r} is not finite. Raise the solver's max_iterations, or use float64."
            )
        return kernel


def check_properties(
    model: ForwardModel, properties: str | Sequence[str], radial: bool
) -> dict[str, NumPyOrJax]:
    """Zeros in the shape of a change of each of the `properties`. Refuses one that has no kernel."""
    names, known = [properties] if isinstance(properties, str) else list(properties), model.kernel_properties
    if not names or not set(names) <= set(known):
        raise InputError(f"this model has kernels for {', '.join(known)}, not for {properties!r}")
    if "ice" in names and model.forcing.ice.regions:  # type: ignore[attr-defined]
        raise InputError(
            "an ice kernel is on the global grid, whose ice the regional grids hide: leave the regions out "
            "for this kernel"
        )
    return {name: model.no_change(name, radial) for name in names}


@jax.jit
def _per_volume(mesh: Mesh, gradient: Array) -> Array:
    """A kernel per unit volume at the Gauss points, from a gradient at those points or by radial element."""
    volumes, cube = mesh.weights, mesh.layout.length**3
    if gradient.ndim == 1:
        area = _surface_integral(mesh, Local(jnp.ones_like(mesh.fine.area)))
        return (volumes > 0) * gradient / (area * mesh.radial.weights.sum(axis=0)) / cube
    return jnp.where(volumes > 0, gradient / volumes, 0) / cube


@jax.jit
def _surface_integral(mesh: Mesh, values: Local) -> Array:
    """The lateral integral of values at the Gauss points, over all ranks, on the unit sphere or the box's
    plane.
    """

    def on_rank(mesh: Mesh, values: Local) -> Array:
        return surface_mean(mesh.fine, values.value) * mesh.communicator.sum(mesh.fine.area.sum())

    return mesh.communicator.run(on_rank, mesh, values)
