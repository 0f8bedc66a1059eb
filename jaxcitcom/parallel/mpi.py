"""The MPI back end: exchanges inside compiled code, through mpi4jax. Importing this module starts MPI.

mpi4jax's own derivatives do not fit: its `allreduce` transposes to the identity, which is silently wrong
where a global sum feeds a rank's own work, and its `sendrecv` has no forward mode. So one linear primitive
here carries the right transposes, and only its lowering calls mpi4jax.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import mpi4jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from mpi4jax._src.utils import ordered_effect
from mpi4py import MPI

from jaxcitcom.arrays import Tree, is_float, is_traced, zeros_like_result
from jaxcitcom.parallel.communicator import Communicator, Output, Pairs, local_mask
from jaxcitcom.parallel.cores import allowed_cores, share_cores
from jaxcitcom.parallel.groups import publish, thread_through, tied

_TRANSPOSES = {"sum": "sum", "swap": "swap", "reduce": "broadcast", "broadcast": "reduce"}
"""`reduce` makes one shared value of the ranks' own, and `broadcast` hands each rank a copy of it. `sum` is
the two in turn."""


@functools.cache
def _world() -> Any:
    """A private copy of the world, so that a user's own messages cannot meet ours."""
    return MPI.COMM_WORLD.Clone()


@functools.cache
def _among(ranks: range | None) -> Any:
    """Those ranks of the world. They all make their first call together."""
    return _world() if ranks is None else _world().Create_group(_world().Get_group().Incl(list(ranks)))


def _communicate(x: Array, *, kind: str, partner: int | None, ranks: range | None, is_tangent: bool) -> Array:
    if kind == "broadcast":
        return x
    if kind == "swap":
        return mpi4jax.sendrecv(x, x, partner, partner, comm=_world())
    return mpi4jax.allreduce(x, MPI.SUM, comm=_among(ranks))


def _exchange(x: Any, kind: str, partner: int | None = None, ranks: range | None = None) -> Array:
    return _exchange_p.bind(jnp.asarray(x), kind=kind, partner=partner, ranks=ranks, is_tangent=False)


def _drop_unused_tangent(used: list[bool], equation: Any) -> tuple[list[bool], Any]:
    """Being an effect, it would stay. JAX 0.10 then fails to transpose a scan whose output only feeds it."""
    return ([False], None) if equation.params["is_tangent"] and not any(used) else ([True], equation)


_exchange_p = Primitive("jaxcitcom_exchange")
_exchange_p.def_impl(_communicate)
_exchange_p.def_effectful_abstract_eval(
    lambda x, kind, **_: (x.update(weak_type=False), set() if kind == "broadcast" else {ordered_effect})
)
mlir.register_lowering(_exchange_p, mlir.lower_fun(_communicate, multiple_results=False))
ad.deflinear2(
    _exchange_p, lambda y, x, kind, partner, ranks, **_: [_exchange(y, _TRANSPOSES[kind], partner, ranks)]
)
ad.defjvp(_exchange_p, lambda tangent, _, **own: _exchange_p.bind(tangent, **own | {"is_tangent": True}))
partial_eval.dce_rules[_exchange_p] = _drop_unused_tangent
batching.defvectorized(_exchange_p)


def _allow_recomputation() -> None:
    """Lets `jax.checkpoint` repeat exchanges, which is safe because all ranks repeat the same ones.

    JAX has no public way to say so. If the private one goes, `jax.checkpoint` refuses, and nothing else.
    """
    try:
        from jax._src.effects import remat_allowed_effects
    except ImportError:
        return
    remat_allowed_effects.add_type(type(ordered_effect))


_allow_recomputation()


@dataclasses.dataclass(frozen=True)
class MpiCommunicator(Communicator):
    """One process for each rank. A partitioned array is the rank's own part, of its own length."""

    rank: int = 0

    @classmethod
    def start(cls) -> "MpiCommunicator":
        """Joins the other ranks. Those of one machine share its cores, and take its GPUs in turn."""
        world = _world()
        machine = world.Split_type(MPI.COMM_TYPE_SHARED)
        share_cores(machine.allgather(allowed_cores()))
        devices = jax.local_devices()
        if devices[0].platform != "cpu":
            jax.config.update("jax_default_device", devices[machine.Get_rank() % len(devices)])
        machine.Free()
        return cls(world.Get_size(), world.Get_rank())

    def sum(self, x: Array) -> Array:
        return _exchange(x, "sum")

    def max(self, x: Array) -> Array:
        return mpi4jax.allreduce(jax.lax.stop_gradient(x), MPI.MAX, comm=_world())

    def swap(self, x: Array, pairs: Pairs) -> Array:
        ((first, second),) = pairs
        return _exchange(x, "swap", first + second - self.rank)

    def share(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda x: _exchange(x, "broadcast") if _may_vary(x) else x, tree)

    def run(self, function: Callable[..., Output], *arguments: Any) -> Output:
        own = jax.tree.map(lambda x, local: x if local else self.share(x), arguments, local_mask(arguments))
        output = function(*own)

        def merge(x: Any, local: bool) -> Any:
            return _exchange(x / self.size, "reduce") if _may_vary(x) and not local else x

        return jax.tree.map(merge, output, local_mask(output))

    def distribute(self, build: Callable[[int], Tree]) -> Tree:
        part = build(self.rank)
        if not is_traced(part):
            return jax.device_put(part)
        # What `build` closes over is being differentiated, and all ranks share it.
        rebuild, shared = jax.closure_convert(lambda: build(self.rank))
        return rebuild(*self.share(shared))

    def parts(self, x: Array) -> list[tuple[int, np.ndarray]]:
        return [(self.rank, np.asarray(x))]

    @property
    def process(self) -> tuple[int, int]:
        return self.rank, self.size

    def barrier(self) -> None:
        jax.effects_barrier()
        _world().Barrier()


@dataclasses.dataclass(frozen=True)
class MpiGroup(MpiCommunicator):
    """A run of the world's ranks, from `first` on. Any other rank stands in for the first of them.

    All ranks of the world call `run`, and all get its shared results and their gradients.
    """

    first: int = 0

    is_group: ClassVar[bool] = True

    @classmethod
    def of(cls, ranks: range) -> "MpiGroup":
        rank = _world().Get_rank()
        if rank not in ranks:
            return cls(len(ranks), 0, ranks.start)
        _among(ranks)
        return cls(len(ranks), rank - ranks.start, ranks.start)

    @property
    def _ranks(self) -> range:
        return range(self.first, self.first + self.size)

    @property
    def world(self) -> Communicator:
        return MpiCommunicator(_world().Get_size(), _world().Get_rank())

    @property
    def is_here(self) -> bool:
        return _world().Get_rank() in self._ranks

    def sum(self, x: Array) -> Array:
        return _exchange(x, "sum", ranks=self._ranks) if self.is_here and self.size > 1 else jnp.asarray(x)

    def max(self, x: Array) -> Array:
        x = jax.lax.stop_gradient(x)
        return (
            mpi4jax.allreduce(x, MPI.MAX, comm=_among(self._ranks)) if self.is_here and self.size > 1 else x
        )

    def swap(self, x: Array, pairs: Pairs) -> Array:
        return _exchange(x, "swap", self.first + sum(pairs[0]) - self.rank) if self.is_here else x

    def run(self, function: Callable[..., Output], *arguments: Any) -> Output:
        def own(*arguments: Any) -> Any:
            work = functools.partial(function, *arguments)
            output = work() if self.is_here else zeros_like_result(work)
            (output,), thread = publish([(self, output)], thread_through(arguments))
            return tied(output, thread)

        return self.world.run(own, *arguments)

    def barrier(self) -> None:
        if self.is_here:
            jax.effects_barrier()
            _among(self._ranks).Barrier()


def _may_vary(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer) and is_float(x)
