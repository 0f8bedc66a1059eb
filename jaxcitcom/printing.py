"""Short descriptions of objects whose tables would fill the screen."""

from typing import Any

import numpy as np
import wadler_lindig as wl


class Brief:
    """Prints as its class and `_brief()`, alone or inside another object. List it before `eqx.Module`."""

    def _brief(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._brief()})"

    def __pdoc__(self, **_: Any) -> wl.AbstractDoc:
        return wl.TextDoc(repr(self))


def listed(array: Any) -> str:
    """A few numbers in full, and more by their range. JAX's arrays may be traced, and show their shape."""
    if not isinstance(array, np.ndarray | np.number | float | int):
        return wl.pformat(array)
    array = np.asarray(array)
    if array.size <= 6:
        return np.array2string(array, separator=", ", formatter={"all": "{:.4g}".format}).replace("\n", "")
    return f"{' x '.join(map(str, array.shape))} values from {array.min():.4g} to {array.max():.4g}"
