"""The abstract model. Its kinds, in `jaxcitcom.models`, solve and explain themselves."""

from typing import TYPE_CHECKING, ClassVar, Generic, Self, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxcitcom.arrays import is_traced, replaced
from jaxcitcom.core.run import whole_run
from jaxcitcom.core.stepper import Clock, Stepper
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.mesh import Mesh
from jaxcitcom.parallel import Communicator
from jaxcitcom.solvers import Solver, SolveStatus

Result = TypeVar("Result")


class Model(eqx.Module, Generic[Result]):
    """The base of all models: an immutable pytree that `solve` turns into a result of its kind.

    To add a kind of model that steps through time, subclass `coupling.Participant`.
    """

    uses_twin: ClassVar[bool] = False
    """Whether `solve` gives the result of the radial twin, so that nothing is solved on a mesh."""

    def solved(self) -> Result:
        """The model's result, as `solve` gives it. By default it is that of running all time steps."""
        result, clock = whole_run(stepper := self.initialised().stepper())
        self.require_success(result, clock)
        stepper.warn_of_errors(result)
        return result

    def solved_radially(self) -> eqx.Module:
        """The result of the radial twin, as `solve_radial` gives it."""
        raise InputError(f"a {type(self).__name__} has no radial twin: use solve")

    def require_success(self, result: Result, clock: Clock | None = None) -> None:
        """Raises `ConvergenceError` if a result of this model, or the `clock` of its run, shows a failure.

        Traced values pass.
        """
        if clock is not None and not is_traced(clock) and clock.failed:
            raise ConvergenceError(f"Step {int(clock.steps) - 1} failed, at time {float(clock.time):.6g}.")

    def stepper(self) -> Stepper:
        """The model's time step."""
        raise InputError(f"a {type(self).__name__} is not stepped through time: use solve")

    def initialised(self) -> Self:
        """The model with the inputs worked out that only the start of a run needs."""
        return self

    @property
    def meshes(self) -> tuple[Mesh, ...]:
        """The meshes of the model, or of the models that it couples."""
        return ()

    def memory_bytes(self) -> float:
        """An estimate of the bytes that the model and its solver take in one process of a forward run."""
        return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(self))


class MeshModel(Model[Result]):
    """A model whose equations are solved on one mesh, by one solver."""

    working_bytes: ClassVar[int]
    """The bytes for each velocity unknown in float64, beside the model and what the solver's settings add."""

    if TYPE_CHECKING:  # A kind may have each of these as a field, which a real property would shadow.

        @property
        def mesh(self) -> Mesh: ...
        @property
        def solver(self) -> Solver: ...
        @property
        def is_layered(self) -> bool: ...

    @property
    def communicator(self) -> Communicator:
        """The ranks among which the model's mesh is divided."""
        return self.mesh.communicator

    @property
    def meshes(self) -> tuple[Mesh, ...]:
        return (self.mesh,)

    def memory_bytes(self) -> float:
        each = self.working_bytes * self.mesh.dtype.itemsize / 8 + self.solver.stored_bytes(self.is_layered)
        # The model is held on the host, and again where JAX computes.
        return 2 * super().memory_bytes() + each * self.mesh.unknowns / self.communicator.process[1]

    def with_settings_as_numbers(self) -> Self:
        """The model as a run's programs take it, with its limits and times as leaves and not static fields.

        A change in one of those then compiles nothing. The result is for forward runs on the host's loop.
        """
        return replaced(self, solver=self.solver.with_limits_as_numbers(self.mesh.dtype))

    def explain(self, status: SolveStatus) -> str:
        """The message for a solve that did not converge: where it stopped, and what to try."""
        count, residual, solver = int(status.iterations), float(status.residual), self.solver
        if not np.isfinite(residual):
            return (
                "The solve met a value that is not finite. Check that viscosity is positive and that all "
                "input is finite; in float32, narrow the range of viscosity or use float64."
            )
        stopped = (
            f"The solve stopped after {count} iterations at relative residual {residual:.1e} "
            f"(asked for {solver.limits_in(self.mesh.dtype).tolerance:.1e}). "
        )
        extras = solver.extras(self.is_layered)
        if self.mesh.order == 2 and extras.augmented and not extras.patches:
            stopped += "If viscosity jumps inside elements, give the solver patches. "
        if count >= solver.max_iterations:
            return stopped + "Raise max_iterations, or narrow the lateral range of viscosity."
        stalled = stopped + "It had stalled. Loosen the tolerance, "
        if self.mesh.dtype == np.float32:
            return stalled + 'or jax.config.update("jax_enable_x64", True).'
        return stalled + "raise restart, or narrow the range of viscosity."
