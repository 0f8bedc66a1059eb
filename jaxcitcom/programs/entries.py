"""The bytes of a stored program, and their way back into a function that can be called.

A file is the SHA-256 digest of its key and the rest, followed by a pickle of an `Entry`'s fields.
"""

import hashlib
import io
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from jaxcitcom.parallel import Communicator
from jaxcitcom.programs.handles import Handles, relocated
from jaxcitcom.programs.keys import ProgramKey

Remarks = list[tuple[str, type[Warning]]]
"""The text and the category of each warning that tracing a program gave."""
_DIGEST_BYTES = 32


class Entry(NamedTuple):
    """A compiled program in a form that can be stored.

    Attributes:
        arrays: the numbers of arrays that the program takes and returns.
        devices: the number of devices on which it runs.
        results: a pickle of the structure of its result, which names the key's static objects.
        handles: those of MPI in the run that compiled it.
    """

    executable: bytes
    arrays: tuple[int, int]
    devices: int
    results: bytes
    remarks: Remarks
    handles: Handles

    @classmethod
    def of(cls, key: ProgramKey, program: jax.stages.Compiled, ranks: Communicator, remarks: Remarks) -> Self:
        """The entry of a program. It raises if there can be none, as for one that calls back into Python."""
        executable, arguments, results = serialize_executable.serialize(program)
        _Pickler(stream := io.BytesIO(), key).dump(results)
        if _Unpickler(stream.getvalue(), key).load() != results:
            raise ValueError("the structure of the result does not survive pickling")
        arrays, devices = (arguments.num_leaves, results.num_leaves), ranks.ranks_per_process
        return cls(executable, arrays, devices, stream.getvalue(), remarks, ranks.handles or {})

    def to_bytes(self, name: str) -> bytes:
        """The content of the file for this entry, whose key's text is `name`."""
        body = pickle.dumps(tuple(self))
        return _digest(name, body) + body

    @classmethod
    def from_bytes(cls, name: str, content: bytes) -> Self | None:
        """The entry in a file, or None if the file is damaged or was written under another key."""
        digest, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        return cls(*pickle.loads(body)) if digest == _digest(name, body) else None

    def load(self, handles: Handles) -> Callable[..., list[jax.Array]]:
        """Loads the program, which needs no model. Only `on_pytrees` makes it safe to call."""
        taken, returned = self.arrays
        program = serialize_executable.deserialize_and_load(
            relocated(self.executable, self.handles, handles),
            jax.tree.structure(((0,) * taken, {})),
            jax.tree.structure([0] * returned),
            execution_devices=jax.devices()[: self.devices],
        )
        return in_order(program) if handles else program

    def on_pytrees(
        self, loaded: Callable[..., list[jax.Array]], key: ProgramKey, arguments: PyTree
    ) -> Callable[..., Any]:
        """The function from `load`, made to take arguments like these and to return the program's result."""
        # JAX loads LAPACK when it first lowers a factorisation. A program that finds none crashes.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
        structure: Any = jax.tree.structure(arguments)
        results = _Unpickler(self.results, key).load()
        return lambda *given: results.unflatten(loaded(*structure.flatten_up_to(given)))


def in_order(program: jax.stages.Compiled) -> Callable[..., Any]:
    """A compiled program that sends MPI messages, as a function whose messages follow all earlier ones."""

    def call(*arguments: PyTree) -> PyTree:
        jax.effects_barrier()
        # From its second call, the compiled object itself drops the token that orders the messages.
        return jax.block_until_ready(jax.stages.Compiled.call(program._params, *arguments)[0])

    return call


class _Pickler(pickle.Pickler):
    """A pickler that names the arguments' static objects, such as a mesh's layout, and does not copy them."""

    def __init__(self, stream: io.BytesIO, key: ProgramKey) -> None:
        super().__init__(stream)
        self._names = {id(value): name for name, value in key.statics.items()}

    def persistent_id(self, value: object) -> str | None:
        return self._names.get(id(value))


class _Unpickler(pickle.Unpickler):
    """The reader of what `_Pickler` wrote, which puts in the static objects of the present arguments."""

    def __init__(self, body: bytes, key: ProgramKey) -> None:
        super().__init__(io.BytesIO(body))
        self._statics = key.statics

    def persistent_load(self, name: str) -> object:
        return self._statics[name]


def _digest(name: str, body: bytes) -> bytes:
    return hashlib.sha256(name.encode() + body).digest()
