"""Draws from the posterior of a problem, exp(-objective) within its bounds. The loop runs on the host.

NUTS moves either on the exact objective, or on an `Emulator` of it. In the second case several transitions
make one proposal, and one exact run accepts it with probability min(1, w'/w), where w is the exact density
over the emulated. NUTS is reversible, so the chain then has the exact posterior, however poor the emulator.
This is Liu's surrogate transition.
"""

import numbers
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from threadpoolctl import threadpool_limits

from jaxcitcom.arrays import ArrayLike
from jaxcitcom.cores import cpu_threads
from jaxcitcom.errors import ConvergenceError, InputError
from jaxcitcom.inverse.chains import MIN_DRAWS, ROUNDS, Chains, Settings
from jaxcitcom.inverse.driver import Fit, invert
from jaxcitcom.inverse.emulator import Emulator, Runs
from jaxcitcom.inverse.methods import GaussNewton
from jaxcitcom.inverse.nuts import Move, Tuning, Walls, compile_move
from jaxcitcom.inverse.prior import require_proper_prior, traced_penalty
from jaxcitcom.inverse.problem import Problem
from jaxcitcom.job import launched

MAX_SAMPLED = 500
"""The most unknowns that can be sampled, with a dense mass matrix."""
MAX_EMULATED = 12
"""The most unknowns for which an emulator is used by default."""

_Result = TypeVar("_Result")
_TRANSITIONS = 10
"""The transitions of NUTS on the emulator that make one proposal, nearly independent of the last draw."""
_TUNING_MOVES = 10
"""The proposals of each chain that tune NUTS to a refitted emulator. They need no exact run."""
_TRAINING_TEMPERATURE = 1.5
"""Exact runs for the emulator are spread more widely than the posterior, so that it knows the tails."""
_TARGET_ACCEPTANCE = 0.9
"""The mean acceptance along NUTS's trajectories to which its step is tuned."""
_TRIES = 30
"""The most places that a chain tries for its start, if solves fail."""
_STATISTICS = {"lp": float, "acceptance_rate": float, "n_steps": int} | dict.fromkeys(
    ("diverging", "accepted", "failed"), bool
)


def sample(
    problem: Problem,
    draws: int = 500,
    *,
    chains: int = 4,
    warmup: int | None = None,
    seed: int = 0,
    emulate: bool | None = None,
    start: ArrayLike | Fit | Chains | None = None,
    callback: Callable[[Chains], object] | None = None,
) -> Chains:
    """Draws from the posterior by NUTS, with the regularisers and the bounds as the prior.

    Args:
        draws: of each chain after its warm-up, counting those of a `start` that is resumed.
        warmup: the draws of each chain that tune the sampler, and are discarded. By default 200, or with an
            emulator 15 for each unknown.
        emulate: whether NUTS moves on an emulator of the forward model, so that a draw takes one exact run
            and no gradient. The draws are from the exact posterior either way. By default, up to 12 unknowns.
        start: the best fit, round which the chains start, or `Chains` of this problem to extend. By default
            Gauss-Newton finds the fit.
        callback: called with the `Chains` after each round of the warm-up and each batch of draws.
    """
    settings = checked_settings(problem, chains, warmup, seed, emulate)
    _require_count("draws", draws, MIN_DRAWS)
    if isinstance(start, Chains):
        _check_resumable(start, problem, settings, draws)
    elif start is None:
        start = invert(problem, GaussNewton())
    # The programs of several devices or ranks exchange messages, whose order threads would upset.
    is_alone = jax.device_count() == 1 and launched().size == 1
    # BLAS's own threads would spin on the chains' cores, and make each run of the twin three times as long.
    with (
        threadpool_limits(1, "blas"),
        ThreadPoolExecutor(min(chains, cpu_threads()) if is_alone else 1, "chain") as threads,
    ):
        sampler = _Sampler(problem, settings, threads)
        done = sampler.resume(start) if isinstance(start, Chains) else sampler.begin(start)
        batch = int(np.clip(draws // 20, 10, 100))
        while (left := draws - done.unknowns.shape[1]) > 0:
            done = (
                sampler.warm_up(done) if done.rounds < len(ROUNDS) else sampler.draw(done, min(batch, left))
            )
            if callback is not None:
                callback(done)
    return done


def checked_settings(
    problem: Problem, chains: int, warmup: int | None, seed: int, emulate: bool | None
) -> Settings:
    """The settings with their defaults. A problem that cannot be sampled is refused, and nothing compiles."""
    if lateral := [name for name, parameter in problem.parameters.items() if hasattr(parameter, "mesh")]:
        raise InputError(
            f"{lateral[0]!r} varies over a 3-D mesh, which is too slow to sample: use low_rank_posterior"
        )
    size = int(np.sum(problem.lower < problem.upper))
    if not 0 < size <= MAX_SAMPLED:
        raise InputError(f"the bounds leave {size} unknowns free, and from 1 to {MAX_SAMPLED} can be sampled")
    require_proper_prior(problem)
    if not isinstance(emulate, bool | None):
        raise InputError(f"emulate is {emulate!r}: give True, False or None")
    emulate = size <= MAX_EMULATED if emulate is None else emulate
    warmup = (max(15 * size, 20) if emulate else 200) if warmup is None else warmup
    for name, value, least in (("chains", chains, 2), ("warmup", warmup, 20), ("seed", seed, 0)):
        _require_count(name, value, least)
    return Settings(int(chains), int(warmup), int(seed), emulate)


def _require_count(name: str, value: object, least: int) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}: give a whole number, {least} or more")


def _check_resumable(done: Chains, problem: Problem, settings: Settings, draws: int) -> None:
    """Refuses chains of other settings, of another objective, or that are already longer than `draws`."""
    if done.settings != settings:
        given = ", ".join(f"{name}={value}" for name, value in done.settings._asdict().items())
        raise InputError(f"these chains can only go on with {given}")
    if done.unknowns.shape[1] > draws:
        raise InputError(f"the chains already have {done.unknowns.shape[1]} draws: ask for as many, or more")
    best, walls, free = _Best(**done.memory["best"]), done.memory["walls"], problem.lower < problem.upper
    if not (
        np.array_equal([walls["lower"], walls["upper"]], [problem.lower[free], problem.upper[free]])
        and best.unknowns.shape == problem.start.shape
        and np.isclose(_exact_run(problem, best.unknowns)[1], best.objective, rtol=1e-4, atol=1e-4)
    ):
        raise InputError("these chains are of another problem")


def _exact_run(problem: Problem, unknowns: np.ndarray) -> tuple[np.ndarray, float]:
    """The residuals and the objective. After a failed solve the objective is infinite."""
    residuals = problem.residuals(unknowns)
    with np.errstate(over="ignore"):
        objective = float(residuals @ residuals) / 2 + problem.penalty(unknowns)[0]
    return residuals, objective if np.isfinite(objective) else np.inf


class _Best(NamedTuple):
    """The best fit, with those unknowns too that equal bounds hold fixed."""

    unknowns: np.ndarray
    objective: np.ndarray


class _Places(NamedTuple):
    """Each chain's unbounded position, its free unknowns, and the exact and emulated objective there."""

    positions: np.ndarray
    unknowns: np.ndarray
    exact: np.ndarray
    emulated: np.ndarray


class _Sampler:
    """The state of all chains, which advance in step, with their forward runs side by side in threads.

    Random numbers depend only on the seed, the chain and the number of the move. So neither the threads nor a
    break in the run change the draws.
    """

    best: _Best
    walls: Walls
    tuning: Tuning
    places: _Places
    emulator: Emulator | None = None
    runs: Runs | None = None

    def __init__(self, problem: Problem, settings: Settings, threads: ThreadPoolExecutor) -> None:
        self.problem, self.settings, self._threads = problem, settings, threads
        self.free, penalty = np.flatnonzero(problem.lower < problem.upper), traced_penalty(problem)

        def objective(unknowns: Array, arrays: tuple[Array, Emulator | None]) -> Array:
            best, emulator = arrays
            whole = best.at[self.free].set(unknowns)
            if emulator is not None:
                return emulator.misfit(unknowns - best[self.free]) + penalty(whole)
            return sum(jnp.sum(part**2) for part in problem.linearisation.values(whole)) / 2 + penalty(whole)

        self._nuts = compile_move(objective, _TRANSITIONS if settings.emulate else 1)
        self._compiled: set[object] = set()

    def begin(self, fit: ArrayLike | Fit) -> Chains:
        """Scatters the chains round the best fit, twice as widely as its Laplace approximation."""
        problem, free, (chains, warmup, _, emulate) = self.problem, self.free, self.settings
        unknowns = problem.join(
            problem.split(np.asarray(fit.unknowns if isinstance(fit, Fit) else fit, float))
        )
        if not np.all((unknowns >= problem.lower) & (unknowns <= problem.upper)):
            raise InputError("start must lie within the bounds. For a logarithm, give the logarithm")
        point = problem.evaluate(unknowns)
        if not (np.isfinite(point.objective) and np.isfinite(point.jacobian).all()):
            raise ConvergenceError(
                "A solve failed at the start of the sampling. Start from a smoother model."
            )
        self.best = _Best(unknowns, np.array(point.objective))
        lower, upper, jacobian = problem.lower[free], problem.upper[free], point.jacobian[:, free]
        residuals = np.concatenate(list(point.residuals.values()))
        slope = jacobian.T @ residuals + problem.penalty(unknowns)[1][free]
        # Two bounds confine an unknown as a uniform density does, and one that it presses against even more.
        is_pressed = (unknowns[free] == lower) & (slope > 0) | (unknowns[free] == upper) & (slope < 0)
        confinement = np.diag(12 / (upper - lower) ** 2 + is_pressed * slope**2)
        prior = problem.penalty.curvature(unknowns).matrix.toarray()[np.ix_(free, free)]
        covariance = np.linalg.inv(jacobian.T @ jacobian + prior + confinement)
        covariance = (covariance + covariance.T) / 2
        widths = np.sqrt(np.diag(covariance))
        self.walls, self.tuning = Walls(lower, upper, widths / 2), Tuning(np.array(0.5), covariance)
        positions = np.array([self._scattered(chain) for chain in range(chains)])
        self.places = _Places(positions, positions, np.full(chains, np.inf), np.zeros(chains))
        if emulate:
            self.emulator = Emulator.blank(widths, 1 + chains * warmup)
            self.runs = Runs(np.zeros((1, free.size)), residuals[None], self.best.objective[None], jacobian)
        statistics = {name: np.zeros((chains, 0), kind) for name, kind in _STATISTICS.items()}
        return self._chains(np.zeros((chains, 0, unknowns.size)), statistics, 0)

    def _scattered(self, chain: int) -> np.ndarray:
        """A chain's first position. Without an emulator, it is drawn in until the objective is moderate."""
        normal = self._random(len(ROUNDS) + 1, 0, chain).standard_normal(self.free.size)
        offset, centre = (
            2 * np.linalg.cholesky(self.tuning.covariance) @ normal,
            self.best.unknowns[self.free],
        )
        limit = self.best.objective + 20 * (self.free.size + 5)
        for _ in range(0 if self.settings.emulate else _TRIES):
            if self._run(np.asarray(self.walls(jnp.asarray(centre + offset))[0]))[1] < limit:
                break
            offset /= 2
        return centre + offset

    def resume(self, done: Chains) -> Chains:
        """Takes up the state that `_chains` stored."""
        for name, kind in _STATE.items():
            if name in done.memory:
                setattr(self, name, kind(**done.memory[name]))
        return done

    def _chains(self, unknowns: np.ndarray, statistics: dict[str, np.ndarray], rounds: int) -> Chains:
        memory = {name: getattr(self, name)._asdict() for name in _STATE if getattr(self, name) is not None}
        return Chains(unknowns, statistics, memory, self.settings, rounds)

    def warm_up(self, done: Chains) -> Chains:
        """One round: refits any emulator, tunes NUTS, and makes the exact runs for the next emulator.

        The last round changes only the step, and then lets the chains settle under the final sampler.
        """
        stage, is_last = done.rounds, done.rounds == len(ROUNDS) - 1
        before, after = (round(self.settings.warmup * sum(ROUNDS[:end])) for end in (stage, stage + 1))
        if self.emulator is None or self.runs is None:
            self._tune(stage, after - before, 1.0, not is_last)
        else:
            self.emulator = self.emulator.refitted(self.runs)
            self._tune(stage, _TUNING_MOVES, 1.0 if is_last else _TRAINING_TEMPERATURE, not is_last)
            moves = range(_TUNING_MOVES, _TUNING_MOVES + after - before)
            self.runs = None if is_last else self._train(self.runs, stage, moves)
            if is_last:
                self._settle(stage, moves)
        return self._chains(done.unknowns, done.statistics, stage + 1)

    def _tune(self, stage: int, count: int, temperature: float, reshapes: bool) -> None:
        """Moves all chains while adapting the step. If it `reshapes`, it then adapts the mass matrix too."""
        visited = []
        for index in range(count):
            moves = self._wander(stage, index, temperature)
            surplus = np.mean([move.acceptance_rate for move in moves]) - _TARGET_ACCEPTANCE
            step_size = self.tuning.step_size * np.exp(2 * surplus / np.sqrt(index + 1))
            self.tuning = self.tuning._replace(step_size=np.asarray(step_size, float))
            visited += [move.positions for move in moves]
        if reshapes:
            positions = np.concatenate(visited)
            share = len(positions) / (len(positions) + 5 * self.free.size)
            covariance = share * np.cov(positions.T) + (1 - share) * self.tuning.covariance
            self.tuning = self.tuning._replace(covariance=covariance)

    def _train(self, runs: Runs, stage: int, moves: range) -> Runs:
        """The runs, extended by exact ones at the places that the chains visit on the emulator."""
        visited = [move.unknowns for i in moves for move in self._wander(stage, i, _TRAINING_TEMPERATURE)]
        residuals, objectives = map(np.array, zip(*self._side_by_side(self._run, visited), strict=True))
        return runs.extended(np.array(visited) - self.best.unknowns[self.free], residuals, objectives)

    def _settle(self, stage: int, moves: range) -> None:
        """Makes these corrected moves, and more if some chain has not yet found a model that solves."""
        for index in range(moves.start, moves.stop + _TRIES):
            self._advance(stage, index)
            if index + 1 >= moves.stop and np.isfinite(self.places.exact).all():
                return
        raise ConvergenceError("The solves fail wherever a chain goes. Narrow the bounds.")

    def draw(self, done: Chains, count: int) -> Chains:
        """The chains with this many more draws each."""
        first, unknowns, rows = done.unknowns.shape[1], [], []
        for index in range(first, first + count):
            rows.append(self._advance(len(ROUNDS), index))
            unknowns.append([self._whole(free) for free in self.places.unknowns])
        statistics = {
            name: np.hstack([old, np.array([row[name] for row in rows], old.dtype).T])
            for name, old in done.statistics.items()
        }
        return self._chains(np.hstack([done.unknowns, np.swapaxes(unknowns, 0, 1)]), statistics, done.rounds)

    def _advance(self, stage: int, index: int) -> dict[str, np.ndarray]:
        """Moves each chain to its next draw from the exact posterior, and returns the draws' statistics."""
        moves = Move(*map(np.array, zip(*self._propose(stage, index, 1.0), strict=True)))
        exact, accepted = moves.objective, np.ones(self.settings.chains, bool)
        if self.emulator is not None:
            exact = np.array([objective for _, objective in self._side_by_side(self._run, [*moves.unknowns])])
            allowance = self._random(stage, index, self.settings.chains).exponential(size=len(exact))
            accepted = exact - moves.objective < self.places.exact - self.places.emulated + allowance
        proposed = moves.positions[:, -1], moves.unknowns, exact, moves.objective
        self.places = _Places(
            *(np.where(accepted, new.T, old.T).T for new, old in zip(proposed, self.places, strict=True))
        )
        return moves._asdict() | {"lp": -self.places.exact, "accepted": accepted, "failed": np.isinf(exact)}

    def _wander(self, stage: int, index: int, temperature: float) -> list[Move]:
        """Moves each chain by NUTS alone, with no exact run to correct an emulator."""
        moves = self._propose(stage, index, temperature)
        self.places = self.places._replace(positions=np.array([move.positions[-1] for move in moves], float))
        return moves

    def _propose(self, stage: int, index: int, temperature: float) -> list[Move]:
        bits = [
            self._random(stage, index, chain).integers(2**32, size=2, dtype=np.uint32)
            for chain in range(self.settings.chains)
        ]
        shared = self.walls, self.tuning, temperature, (self.best.unknowns, self.emulator)
        return self._side_by_side(self._nuts, bits, [*self.places.positions], shared=shared)

    def _side_by_side(
        self, function: Callable[..., _Result], *lists: list[Any], shared: tuple[Any, ...] = ()
    ) -> list[_Result]:
        """Maps a function over lists in the threads. Its very first call is alone, so it compiles once."""
        calls = [(*own, *shared) for own in zip(*lists, strict=True)]
        first = [] if function in self._compiled else [function(*calls.pop(0))]
        self._compiled.add(function)
        return first + list(self._threads.map(lambda arguments: function(*arguments), calls))

    def _random(self, stage: int, index: int, chain: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, stage, index, chain])

    def _whole(self, free: np.ndarray) -> np.ndarray:
        """All unknowns, from the free ones. Rounding may have put those just beyond a bound."""
        unknowns = self.best.unknowns.copy()
        unknowns[self.free] = np.clip(free, self.walls.lower, self.walls.upper)
        return unknowns

    def _run(self, free: np.ndarray) -> tuple[np.ndarray, float]:
        return _exact_run(self.problem, self._whole(free))


_STATE: dict[str, Any] = {
    "best": _Best,
    "walls": Walls,
    "tuning": Tuning,
    "places": _Places,
    "emulator": Emulator,
    "runs": Runs,
}
"""The attributes of a `_Sampler` that `Chains.memory` stores, with their classes."""
