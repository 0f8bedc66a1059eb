"""The small computations by which `jaxcitcom doctor` tries the ranks and the store of programs."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcitcom.parallel import Communicator, HaloPlan, Local
from jaxcitcom.programs.store import ProgramStore


def exchange_works(communicator: Communicator) -> bool:
    """Whether a halo sum and a global sum give the right answer in compiled code.

    They are tried on a chain where rank r holds columns r and r + 1.
    """
    size = communicator.size
    plan = HaloPlan([np.array([rank, rank + 1]) for rank in range(size)])
    chain = communicator.distribute(lambda rank: (plan.halo(rank, communicator), np.full(2, rank + 1.0)))

    def squares(local: Local) -> jax.Array:
        halo, values = local.value
        return communicator.sum(jnp.sum(halo.sum(values) ** 2))

    columns = np.convolve(np.arange(1, size + 1), [1, 1])
    expected = np.sum(columns[:-1] ** 2 + columns[1:] ** 2)
    return bool(jax.jit(lambda local: communicator.run(squares, local))(Local(chain)) == expected)


def store_verdict() -> str:
    """Whether a program that is stored in the cache can be loaded and run again, in words."""
    if (store := ProgramStore.in_cache()) is None:
        return "not stored: the cache is off, or is no local folder"
    if not store.is_private():
        return f"not stored: {store.folder} cannot be made, or other users can write to it"
    matrix = 4 * np.eye(2, dtype=np.float32)
    if compiling := store.start(_root, (matrix,), {}):
        compiling.result()
    program = store.loaded(_root, (matrix,))
    if program is None or not np.allclose(program(matrix), matrix / 2):
        return "MISSED: a program could not be stored and loaded, so every run will compile"
    return "the cache hits: a later run loads its programs"


def _root(matrix: jax.Array) -> jax.Array:
    return jnp.linalg.cholesky(matrix)
