"""The key of a compiled program: a digest of everything that decides its code."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import platform
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import equinox
import jax
import jaxlib
import numpy as np
import scipy
from jaxtyping import PyTree

from jaxcitcom.cores import cpu_threads

PACKAGE = Path(__file__).parents[1]
"""The folder whose source files a key covers."""
_COVERED_MODULES = "jaxcitcom", "jax", "equinox", "builtins"
"""The packages whose classes a key covers, by their source or their version."""
_COMPILER_VARIABLES = "XLA_FLAGS", "LIBTPU_INIT_ARGS", "TF_XLA_FLAGS"


class NoKey(Exception):
    """Raised for a closure, or a user's function or class, since a change in those would go unseen."""


class ProgramKey:
    """The key of a function of the package, compiled for a tuple of arguments with the compiler's options.

    It covers the arguments' shapes and static fields. The values of arrays and numbers have no part in it.

    Attributes:
        text: the key, in hexadecimal digits.
        statics: the objects in the arguments' static fields, by the digest of each.
    """

    def __init__(
        self, function: Callable[..., object], arguments: PyTree, options: Mapping[str, object]
    ) -> None:
        name = function.__module__, function.__qualname__, sorted(options.items())
        if not function.__module__.startswith("jaxcitcom.") or "<" in function.__qualname__:
            raise NoKey(function)
        self.statics: dict[str, object] = {}
        leaves, structure = jax.tree.flatten(arguments)
        kinds = [(repr(jax.typeof(leaf)), str(getattr(leaf, "sharding", None))) for leaf in leaves]
        self.text = _digest(name, self._described(structure), kinds, _source_digest(PACKAGE), _surroundings())

    def _described(self, value: object) -> str:
        """Text for a static value, which is the same in every process, and differs for unequal values."""
        if value is None or isinstance(value, int | float | str | range | np.generic):
            return repr(value)
        if isinstance(value, type):
            if value.__module__.partition(".")[0] not in _COVERED_MODULES:
                raise NoKey(value)
            return f"{value.__module__}.{value.__qualname__}"
        if isinstance(value, jax.tree_util.PyTreeDef):
            return _digest(self._described(value.node_data()), self._described(value.children()))
        kind = self._described(type(value))
        if isinstance(value, tuple | list | frozenset):
            parts = map(self._described, value)
            return f"{kind}({', '.join(sorted(parts) if isinstance(value, frozenset) else parts)})"
        if dataclasses.is_dataclass(value):
            fields = [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
        elif kind.startswith("equinox.") and getattr(value, "__dict__", None) == {}:
            fields = []  # Equinox's marker for an absent field.
        else:
            raise NoKey(value)
        self.statics[digest := _digest(kind, self._described(fields))] = value
        return digest


def case_key(case: Path) -> str:
    """A key for the runs of a case file with this source and these surroundings, whatever it holds."""
    return _digest(os.path.abspath(case), _source_digest(PACKAGE), _surroundings())


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@functools.cache
def _source_digest(package: Path) -> str:
    """A digest of the names and contents of the package's files, its tables of data included."""
    digest = hashlib.sha256()
    for folder, subfolders, names in os.walk(package):
        subfolders[:] = sorted(set(subfolders) - {"__pycache__"})
        for path in (Path(folder, name) for name in sorted(names) if not name.startswith(".")):
            digest.update(f"{path.relative_to(package)} {path.stat().st_size}".encode() + path.read_bytes())
    return digest.hexdigest()


def _surroundings() -> str:
    """The versions, devices, settings and flags under which a program is compiled, as text."""
    versions = [module.__version__ for module in (jax, jaxlib, equinox, np, scipy)]
    versions += [getattr(sys.modules.get("mpi4jax"), "__version__", "")]
    devices = [(device.device_kind, device.client.platform_version) for device in jax.devices()]
    settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    flags = [os.environ.get(name) for name in _COMPILER_VARIABLES]
    return repr((sys.version, versions, devices, _processor(), cpu_threads(), settings, flags))


@functools.cache
def _processor() -> list[str]:
    """The CPU's model and instruction sets, or the machine's name on a system that does not list them."""
    with contextlib.suppress(OSError):
        first_core = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        wanted = "model name", "flags", "Features", "CPU part", "CPU implementer", "isa"
        if lines := [line for line in first_core if line.startswith(wanted)]:
            return lines
    return [platform.machine(), platform.node()]
