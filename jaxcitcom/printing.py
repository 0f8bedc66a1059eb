"""Short descriptions of objects whose tables would fill the screen."""

import numpy as np
import wadler_lindig as wl


class Brief:
    """A mixin that prints an object as its class name and `_brief()`, alone or inside another object.

    List it before `eqx.Module` among the base classes.
    """

    def _brief(self) -> str:
        """The short description that is printed in brackets after the class name."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._brief()})"

    def __pdoc__(self, **_: object) -> wl.AbstractDoc:
        return wl.TextDoc(repr(self))


def listed(array: object) -> str:
    """Short text for an array: up to six numbers in full, and more by their shape and range.

    A JAX array may be traced, so it shows its shape and no values.
    """
    if not isinstance(array, np.ndarray | np.number | float | int):
        return wl.pformat(array)
    array = np.asarray(array)
    if array.size <= 6:
        return np.array2string(array, separator=", ", formatter={"all": "{:.4g}".format}).replace("\n", "")
    return f"{' x '.join(map(str, array.shape))} values from {array.min():.4g} to {array.max():.4g}"
