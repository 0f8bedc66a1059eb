"""The MPI back end: exchanges inside compiled code, through mpi4jax. Importing this module starts MPI.

mpi4jax's own derivatives do not fit: its `allreduce` transposes to the identity, which is silently wrong
where a global sum feeds a rank's own work, and its `sendrecv` has no forward mode. So one linear primitive
here carries the right transposes, and only its lowering calls mpi4jax.
"""

import ctypes
import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import mpi4jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import PyTree
from mpi4py import MPI

from jaxcitcom.arrays import ArrayLike, NumPyOrJax, Tree, is_float, is_traced, zeros_like_result
from jaxcitcom.cores import allowed_cores, share_cores
from jaxcitcom.job import Launch
from jaxcitcom.parallel.communicator import Communicator, Output, Pairs, local_mask
from jaxcitcom.parallel.groups import publish, thread_through, tied
from jaxcitcom.parallel.hosts import take_a_gpu
from jaxcitcom.parallel.installing import TESTED_VERSIONS

if TYPE_CHECKING:
    from jax.extend.core import JaxprEqn

_TRANSPOSES = {"sum": "sum", "swap": "swap", "reduce": "broadcast", "broadcast": "reduce"}
"""The kind of exchange that is the transpose of each kind.

`reduce` adds the ranks' values into one shared value, and `broadcast` hands each rank a copy of it. `sum` is
the two in turn.
"""
_GROUPS: dict[range, MPI.Intracomm] = {}
"""The communicator of each group of ranks to which this rank belongs."""
_MOST_STORING_RANKS = 64
"""The most ranks whose programs are stored. Each rank has its own, and more would overflow the cache."""


@functools.cache
def _world() -> MPI.Intracomm:
    """A private copy of `MPI.COMM_WORLD`, so that a user's messages cannot meet the library's."""
    return MPI.COMM_WORLD.Clone()


def _among(ranks: range | None) -> MPI.Intracomm:
    """The MPI communicator of these ranks of the world, or of all for None.

    Those ranks must all make their first call together.
    """
    if ranks is not None and ranks not in _GROUPS:
        _GROUPS[ranks] = _world().Create_group(_world().Get_group().Incl(list(ranks)))
    return _world() if ranks is None else _GROUPS[ranks]


def _communicate(x: Array, *, kind: str, partner: int | None, ranks: range | None, is_tangent: bool) -> Array:
    """Carries out one exchange through mpi4jax: the implementation and lowering of the primitive."""
    if kind == "broadcast":
        return x
    if kind == "swap":
        return mpi4jax.sendrecv(x, x, partner, partner, comm=_world())
    return mpi4jax.allreduce(x, MPI.SUM, comm=_among(ranks))


def _exchange(x: ArrayLike, kind: str, partner: int | None = None, ranks: range | None = None) -> Array:
    """A differentiable exchange of `x` between MPI ranks.

    Args:
        kind: one of the keys of `_TRANSPOSES`.
        partner: the other rank of a swap, numbered in the world.
        ranks: the ranks that take part in a sum, by default all.
    """
    return _exchange_p.bind(jnp.asarray(x), kind=kind, partner=partner, ranks=ranks, is_tangent=False)


@functools.cache
def _message_effects() -> frozenset[Any]:
    """The effects by which mpi4jax keeps its messages in order. It has no public name for them."""
    traced = jax.make_jaxpr(lambda x: mpi4jax.allreduce(x, MPI.SUM, comm=MPI.COMM_WORLD))(np.float32(0))
    return frozenset(traced.effects)


def _drop_unused_tangent(used: list[bool], *arguments: Any) -> "tuple[list[bool], JaxprEqn | None]":
    """JAX's dead-code rule for an exchange: drops the exchange of a tangent that nothing uses.

    Being an effect, that exchange would stay, and JAX 0.10 then fails to transpose a scan whose output only
    feeds it. The equation is the last argument. Later versions of JAX pass others before it.
    """
    equation = arguments[-1]
    return ([False], None) if equation.params["is_tangent"] and not any(used) else ([True], equation)


_exchange_p = Primitive("jaxcitcom_exchange")
_exchange_p.def_impl(_communicate)
_exchange_p.def_effectful_abstract_eval(
    lambda x, kind, **_: (
        x.update(weak_type=False),
        set() if kind == "broadcast" else set(_message_effects()),
    )
)
mlir.register_lowering(_exchange_p, mlir.lower_fun(_communicate, multiple_results=False))
ad.deflinear2(
    _exchange_p, lambda y, x, kind, partner, ranks, **_: [_exchange(y, _TRANSPOSES[kind], partner, ranks)]
)
ad.defjvp(
    _exchange_p, lambda tangent, _, **params: _exchange_p.bind(tangent, **params | {"is_tangent": True})
)
batching.defvectorized(_exchange_p)


def _register_private_rules() -> None:
    """Lets JAX drop unused tangents, and lets `jax.checkpoint` repeat exchanges, as all ranks do alike.

    JAX has no public way to say either. Without them only gradients through time fail.
    """
    try:
        from jax._src.effects import remat_allowed_effects

        for effect in _message_effects():
            remat_allowed_effects.add_type(type(effect))
        partial_eval.dce_rules[_exchange_p] = _drop_unused_tangent
    except (ImportError, AttributeError):
        cause = f"with JAX {jax.__version__}, gradients through time may fail under MPI"
        warnings.warn(f"{cause}: install {TESTED_VERSIONS}", stacklevel=2)


def _try_the_rules() -> None:
    """Lowers a gradient through an exchange, sending nothing. This raises if JAX's rules have changed."""
    jax.jit(jax.value_and_grad(lambda x: _exchange(x, "sum"))).lower(np.float32(0))


@dataclasses.dataclass(frozen=True)
class MpiCommunicator(Communicator):
    """The communicator whose ranks are MPI processes, one each.

    A partitioned array holds only this rank's part, whose length may differ from the others'.
    """

    rank: int = 0

    @classmethod
    def start(cls) -> "MpiCommunicator":
        """Joins the other ranks, and returns the communicator of them all.

        The ranks of one machine share its cores, and take its GPUs in turn.
        """
        world = _world()
        machine = world.Split_type(MPI.COMM_TYPE_SHARED)
        share_cores(machine.allgather(allowed_cores()))
        take_a_gpu(Launch(machine.Get_rank(), machine.Get_size()))
        # A script that made an array before its mesh still sees every GPU.
        devices = jax.local_devices()
        if devices[0].platform != "cpu":
            jax.config.update("jax_default_device", devices[machine.Get_rank() % len(devices)])
        machine.Free()
        _register_private_rules()
        _try_the_rules()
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

    def run(self, function: Callable[..., Output], *arguments: PyTree) -> Output:
        on_rank = jax.tree.map(
            lambda x, local: x if local else self.share(x), arguments, local_mask(arguments)
        )
        output = function(*on_rank)

        def merge(x: Array, local: bool) -> Array:
            return _exchange(x / self.size, "reduce") if _may_vary(x) and not local else x

        return jax.tree.map(merge, output, local_mask(output))

    def distribute(self, build: Callable[[int], Tree]) -> Tree:
        part = build(self.rank)
        if not is_traced(part):
            return jax.device_put(part)
        # What `build` closes over is being differentiated, and all ranks share it.
        rebuild, shared = jax.closure_convert(lambda: build(self.rank))
        return rebuild(*self.share(shared))

    def parts(self, x: NumPyOrJax) -> list[tuple[int, np.ndarray]]:
        return [(self.rank, np.asarray(x))]

    @property
    def process(self) -> tuple[int, int]:
        return self.rank, self.size

    @property
    def handles(self) -> dict[str, int] | None:
        if self.size > _MOST_STORING_RANKS or jax.default_backend() != "cpu":
            return None
        named = {name: found for name, found in vars(MPI).items() if isinstance(found, MPI.Op | MPI.Datatype)}
        held: list[tuple[object, Any]] = [
            *named.items(),
            (MPI.Get_library_version(), _world()),
            *_GROUPS.items(),
        ]
        # MPICH's handles may be negative, and mpi4jax writes them so.
        return {str(name): ctypes.c_int64(found.handle).value for name, found in held}

    def barrier(self) -> None:
        jax.effects_barrier()
        _world().Barrier()


@dataclasses.dataclass(frozen=True)
class MpiGroup(MpiCommunicator):
    """The communicator of a group of consecutive MPI ranks, from the world's rank `first` on.

    A rank outside the group stands in for the group's first. All ranks of the world call `run`, and all get
    its shared results and their gradients.
    """

    first: int = 0

    is_group: ClassVar[bool] = True

    @classmethod
    def of(cls, ranks: range) -> "MpiGroup":
        """The group of these ranks of the world, as this process sees it. Its members must call this
        together."""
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

    def run(self, function: Callable[..., Output], *arguments: PyTree) -> Output:
        def in_group(*arguments: PyTree) -> Output:
            work = functools.partial(function, *arguments)
            output = work() if self.is_here else zeros_like_result(work)
            (output,), thread = publish([(self, output)], thread_through(arguments))
            return tied(output, thread)

        return self.world.run(in_group, *arguments)

    def barrier(self) -> None:
        if self.is_here:
            jax.effects_barrier()
            _among(self._ranks).Barrier()


def _may_vary(x: object) -> bool:
    """Whether `x` may carry a derivative: it is a traced floating-point array."""
    return isinstance(x, jax.core.Tracer) and is_float(x)
