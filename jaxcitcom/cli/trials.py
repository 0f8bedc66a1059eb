"""The small computations by which `jaxcitcom doctor` tries the ranks and the store of programs."""

import equinox as eqx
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


def store_verdict(communicator: Communicator) -> str:
    """Whether a program that is stored in the cache can be loaded and run again on these ranks, in words."""
    if communicator.handles is None:
        return "not stored for this job: each process traces them anew"
    matrices = Local(communicator.distribute(lambda _: 4 * np.eye(2, dtype=np.float32)))
    store, arguments, loaded = ProgramStore.in_cache(), (_Ranks(communicator), matrices), None
    if store and (compiling := store.start(_sum_of_roots, arguments, {}, communicator)):
        compiling()
        loaded = store.loaded(_sum_of_roots, arguments, communicator)
    # Every rank takes part in the sum, whatever the state of its own cache.
    total = np.asarray((loaded or jax.jit(_sum_of_roots))(*arguments))
    if store is None:
        return "not stored: the cache is off, or is no local folder"
    if not store.is_private():
        return f"not stored: {store.folder} cannot be made, or other users can write to it"
    if not loaded or not np.allclose(total, 2 * communicator.size * np.eye(2)):
        return "MISSED: a program could not be stored and loaded, so every run will compile"
    return "the cache hits: a later run loads its programs"


class _Ranks(eqx.Module):
    """A communicator as an argument of a compiled program."""

    communicator: Communicator = eqx.field(static=True)


def _sum_of_roots(ranks: _Ranks, matrices: Local) -> jax.Array:
    communicator = ranks.communicator
    return communicator.run(lambda local: communicator.sum(jnp.linalg.cholesky(local.value)), matrices)
