"""The back end for JAX devices, in one process or in several joined by `jax.distributed`."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxcitcom.arrays import NumPyOrJax, Tree, is_traced
from jaxcitcom.parallel.communicator import Communicator, Output, Pairs, local_mask

_AXIS = "ranks"


@dataclasses.dataclass(frozen=True)
class DeviceCommunicator(Communicator):
    """The communicator whose ranks are JAX devices, one each.

    A partitioned array is all ranks' equal parts, end to end and sharded over the devices.
    """

    equal_shards: ClassVar[bool] = True

    @property
    def _devices(self) -> list[jax.Device]:
        return jax.devices()[: self.size]

    @property
    def _sharding(self) -> NamedSharding:
        return NamedSharding(jax.sharding.Mesh(np.array(self._devices), (_AXIS,)), PartitionSpec(_AXIS))

    def sum(self, x: Array) -> Array:
        return jax.lax.psum(jnp.asarray(x), _AXIS)

    def max(self, x: Array) -> Array:
        return jax.lax.pmax(jax.lax.stop_gradient(x), _AXIS)

    def swap(self, x: Array, pairs: Pairs) -> Array:
        return jax.lax.ppermute(x, _AXIS, [*pairs, *(pair[::-1] for pair in pairs)])

    def run(self, function: Callable[..., Output], *arguments: PyTree) -> Output:
        local, rest = eqx.partition(arguments, local_mask(arguments))
        shared, fixed = eqx.partition(rest, lambda x: isinstance(x, jax.Array))

        def on_device(local: PyTree, shared: PyTree) -> tuple[PyTree, PyTree]:
            output = function(*eqx.combine(local, shared, fixed))
            return eqx.partition(output, local_mask(output))

        # Unchecked, `shard_map` treats every value as the device's own and transposes a sum to a sum.
        specs = PartitionSpec(_AXIS), PartitionSpec()
        mapped = jax.shard_map(
            on_device, mesh=self._sharding.mesh, in_specs=specs, out_specs=specs, check_vma=False
        )
        return eqx.combine(*mapped(local, shared))

    def distribute(self, build: Callable[[int], Tree]) -> Tree:
        mine = {rank: d for rank, d in enumerate(self._devices) if d.process_index == jax.process_index()}
        parts = {rank: build(rank) for rank in mine}
        # A program under `jit` cannot close over an array that other processes hold part of.
        if is_traced(parts) or (len(mine) < self.size and is_traced(jnp.add(0, 0))):
            every = [parts[rank] if rank in parts else build(rank) for rank in range(self.size)]
            return jax.tree.map(lambda *pieces: jnp.concatenate(pieces), *every)

        def join(*pieces: NumPyOrJax) -> Array:
            shape = (self.size * len(pieces[0]), *pieces[0].shape[1:])
            with jax.ensure_compile_time_eval():
                shards = [
                    jax.device_put(part, device) for part, device in zip(pieces, mine.values(), strict=True)
                ]
            return jax.make_array_from_single_device_arrays(shape, self._sharding, shards)

        return jax.tree.map(join, *parts.values())

    def parts(self, x: NumPyOrJax) -> list[tuple[int, np.ndarray]]:
        shards = jax.device_put(x, self._sharding).addressable_shards
        return [(self._devices.index(shard.device), np.asarray(shard.data)) for shard in shards]

    @property
    def process(self) -> tuple[int, int]:
        return jax.process_index(), jax.process_count()

    def barrier(self) -> None:
        if jax.process_count() > 1:
            multihost_utils.sync_global_devices("jaxcitcom")
