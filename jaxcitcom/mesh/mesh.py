"""The mesh as its users see it: its tables, with sums over it and values at any point."""

import jax.numpy as jnp
from jax import Array

from jaxcitcom.arrays import ArrayLike, NumPyOrJax
from jaxcitcom.errors import InputError
from jaxcitcom.mesh.evaluation import evaluate
from jaxcitcom.mesh.tables import Layout, MeshTables
from jaxcitcom.parallel import Local


class Mesh(MeshTables):
    """A surface mesh times a radial grid: the base class of `SphericalShell`, `SphericalSector` and `Box`.

    Its precision is JAX's default float. Fields are laid out as below. In parallel, the first axis holds the
    rank's own part.

    | field | shape |
    |---|---|
    | one value per element | `element_shape`: surface element, radial element |
    | at the Gauss points | `quadrature_shape`: surface element, lateral point, radial point, radial element |
    | at the nodes | column, (component,) radial node |
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)

    def sum(self, values: Array) -> Array:
        """The sum of one value per element over the whole mesh, on every rank. Padding does not count."""
        if jnp.shape(values) != self.element_shape:
            raise InputError(f"give one value per element, {self.element_shape}, not {jnp.shape(values)}")

        def total(local: Local) -> Array:
            area, values = local.value
            return self.communicator.sum(jnp.sum(jnp.where(area[:, :1] > 0, values, 0)))

        return self.communicator.run(total, Local((self.fine.area, values)))

    def evaluate(self, field: NumPyOrJax, *coordinates: ArrayLike) -> Array:
        """A field's values at points: longitude and latitude in degrees and radius, or a box's x, y and z.

        The coordinates are NumPy arrays that broadcast together, and the same on all ranks. A field on
        one boundary, `[column]`, takes the first two only. A two-dimensional box needs no y. Vectors
        get a last axis of three components.
        """
        return evaluate(self, field, coordinates)
