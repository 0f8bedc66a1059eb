"""The communicator: every sum over ranks goes through one, and this one is the serial back end.

Work on partitioned data happens inside `Communicator.run`. There every value is simply the rank's own,
and `sum` and `Halo.sum` are symmetric linear maps, so physics needs no care over transposes. `run`
itself converts between that picture and the caller's, where a value is either split over the ranks
(a field marked `local_field`) or one value that all ranks share.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxcitcom.arrays import NumPyOrJax, Tree

Output = TypeVar("Output")
Pairs = tuple[tuple[int, int], ...]
"""The pairs of ranks that exchange values in one round. No rank is in two pairs."""


def local_field(**options: Any) -> Any:
    """An `eqx.field` with these options, whose arrays are split over the ranks along their first axis."""
    return eqx.field(metadata={"local": True}, **options)


class Local(eqx.Module):
    """A wrapper that marks bare arrays as split over the ranks, along a first axis of surface elements or
    columns."""

    value: PyTree = local_field()


def local_mask(tree: PyTree) -> PyTree:
    """A pytree of booleans shaped like `tree`, true at the leaves that are under a `local_field`."""

    def is_local(path: tuple[object, ...], _: object) -> bool:
        node = tree
        for key in path:
            if isinstance(key, jax.tree_util.GetAttrKey):
                fields = getattr(node, "__dataclass_fields__", {})
                if key.name in fields and fields[key.name].metadata.get("local"):
                    return True
                node = getattr(node, key.name)
            elif isinstance(key, jax.tree_util.SequenceKey):
                node = node[key.idx]
            elif isinstance(key, jax.tree_util.DictKey):
                node = node[key.key]
            else:
                return False
        return False

    return jax.tree_util.tree_map_with_path(is_local, tree)


@dataclasses.dataclass(frozen=True)
class Communicator:
    """The ranks among which a mesh is divided, with the sums and exchanges between them.

    This class is the serial back end: one rank, which holds everything. The parallel back ends override its
    methods.
    """

    size: int = 1
    """The number of ranks."""

    equal_shards: ClassVar[bool] = False
    """Whether all ranks run one compiled program, so that their tables must be padded to one shape."""

    is_group: ClassVar[bool] = False
    """Whether the communicator covers only some of the job's ranks.

    The other ranks hold stand-ins for its arrays, and never use them.
    """

    @property
    def world(self) -> "Communicator":
        """The communicator of all the job's ranks, which is this one unless it is a group."""
        return self

    @property
    def is_here(self) -> bool:
        """Whether this process is among the communicator's ranks."""
        return True

    @property
    def speaks(self) -> bool:
        """Whether this process is the communicator's first, which passes on the values that all its ranks
        share."""
        return self.is_here and self.process[0] == 0

    def sum(self, x: Array) -> Array:
        """The sum over ranks, on every rank."""
        return x

    def max(self, x: Array) -> Array:
        """The largest value over ranks, on every rank. It carries no derivative."""
        return jax.lax.stop_gradient(x)

    def swap(self, x: Array, pairs: Pairs) -> Array:
        """Sends `x` to this rank's partner in `pairs`, and returns the partner's `x`, or zeros if it has
        none."""
        raise NotImplementedError("a single rank has no partner")

    def share(self, tree: Tree) -> Tree:
        """Declares, outside `run`, values that all ranks hold alike and are about to use on their own part.

        The values are returned unchanged. Each rank then receives their whole gradient and not only its part.
        """
        return tree

    def run(self, function: Callable[..., Output], *arguments: PyTree) -> Output:
        """Calls `function` on each rank's part of the arguments, and returns its result.

        In both arguments and result, what is under a `local_field` is split over the ranks, and the rest is
        shared.
        """
        return function(*arguments)

    def distribute(self, build: Callable[[int], Tree]) -> Tree:
        """Arrays split over the ranks, from `build(rank)`, which gives that rank's pytree in NumPy."""
        return jax.device_put(build(0))

    def parts(self, x: NumPyOrJax) -> list[tuple[int, np.ndarray]]:
        """The (rank, part) pairs of a partitioned array that this process holds."""
        return [(0, np.asarray(x))]

    @property
    def process(self) -> tuple[int, int]:
        """This process's number and the number of processes."""
        return 0, 1

    @property
    def ranks_per_process(self) -> int:
        """The number of ranks in this process: its JAX devices, or one under MPI."""
        return self.size // self.process[1]

    @property
    def handles(self) -> dict[str, int] | None:
        """MPI's numbers that a compiled program holds, by name, or None if no such program can be stored."""
        return {} if self.process[1] == 1 else None

    def barrier(self) -> None:
        """Waits for all processes. It is for host code only, and cannot be compiled."""
