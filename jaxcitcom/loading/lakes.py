"""Where the hollows of a global surface spill over, on their way to the ocean."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcitcom.arrays import NumPyOrJax
from jaxcitcom.core.loops import chosen


class _Sill(NamedTuple):
    """The highest cell on a way to the ocean: its height, and its index in the flattened grid."""

    height: Array
    cell: Array

    def lower(self, other: "_Sill") -> "_Sill":
        return chosen(self.height <= other.height, self, other)


def find_sills(height: Array, is_ocean: NumPyOrJax) -> Array:
    """For each cell of a global map, the flat index of the highest cell on its lowest way to the ocean.

    Water passes between cells that share a side or a corner. A cell that drains freely is its own sill. The
    search sweeps the grid in all four directions until no sill falls any further.
    """
    height = jax.lax.stop_gradient(height)
    ground = _Sill(height, jnp.asarray(np.arange(height.size, dtype=np.int32).reshape(height.shape)))

    def sweep(sills: _Sill, ground: _Sill, reverse: bool, along_meridians: bool) -> _Sill:
        def line(before: _Sill, lines: tuple[_Sill, _Sill]) -> tuple[_Sill, _Sill]:
            known, own = lines
            way = before
            for step in (-1, 1) if along_meridians else ():
                way = way.lower(_Sill(*(jnp.roll(part, step) for part in before)))
            found = known.lower(chosen(own.height >= way.height, own, way))
            return found, found

        # A parallel closes on itself, and a meridian does not.
        first = -1 if reverse == along_meridians else 0
        return jax.lax.scan(line, _Sill(*(x[first] for x in sills)), (sills, ground), reverse=reverse)[1]

    def improve(state: tuple[_Sill, Array]) -> tuple[_Sill, Array]:
        sills, cells = state[0], ground
        for along_meridians in (True, False):
            for reverse in (False, True):
                sills = sweep(sills, cells, reverse, along_meridians)
            sills, cells = jax.tree.map(jnp.transpose, (sills, cells))
        return sills, jnp.any(sills.height < state[0].height)

    start = ground._replace(height=jnp.where(is_ocean, height, jnp.inf))
    return jax.lax.while_loop(lambda state: state[1], improve, (start, jnp.bool(True)))[0].cell
