"""Sums over the columns that several ranks hold, by rounds of pairwise swaps."""

import itertools
from collections import defaultdict

import equinox as eqx
import numpy as np
from jax import Array

from jaxcitcom.parallel.communicator import Communicator, Pairs


class Halo(eqx.Module):
    """One rank's tables for summing over the columns that it shares with other ranks, in rounds of swaps."""

    columns: tuple[Array, ...]
    """For each round, the local numbers of the columns that the round's partner also holds."""
    rounds: tuple[Pairs, ...] = eqx.field(static=True)
    """For each round, the pairs of ranks that swap."""
    communicator: Communicator = eqx.field(static=True)

    def sum(self, x: Array) -> Array:
        """Adds to each column of `x[column, ...]` its copies on other ranks. The map is its own transpose."""
        total = x
        for columns, pairs in zip(self.columns, self.rounds, strict=True):
            # Padding points past the last column: it sends zeros and receives nothing.
            received = self.communicator.swap(x.at[columns].get(mode="fill", fill_value=0), pairs)
            total = total.at[columns].add(received, mode="drop")
        return total


class HaloPlan:
    """Which columns each pair of ranks shares, and the rounds in which the pairs swap them.

    Attributes:
        columns: the sorted global numbers of the columns in each rank's arrays.
        shared: the global numbers of the columns that each pair of ranks has in common.
        rounds: the pairs of ranks that swap in each round.
    """

    def __init__(
        self, columns: list[np.ndarray], listed: list[np.ndarray] | None = None, through_lowest: bool = False
    ) -> None:
        """Makes the plan from each rank's sorted global column numbers.

        Args:
            listed: the same for all columns in each rank's arrays, if some of those take no part.
            through_lowest: whether a column passes only between its lowest rank and each of the others.
        """
        self.columns = listed or columns
        everything = np.concatenate(columns)
        ranks = np.repeat(np.arange(len(columns)), [len(held) for held in columns])
        several = np.bincount(everything)[everything] > 1
        holders = defaultdict(list)
        for column, rank in zip(everything[several].tolist(), ranks[several].tolist(), strict=True):
            holders[column].append(rank)
        self.shared: dict[tuple[int, int], list[int]] = defaultdict(list)
        for column in sorted(holders):
            pairs = itertools.combinations(holders[column], 2)
            for pair in itertools.islice(pairs, len(holders[column]) - 1 if through_lowest else None):
                self.shared[pair].append(column)
        self.rounds = self._colour()

    def _colour(self) -> tuple[Pairs, ...]:
        """Sorts the pairs of ranks into rounds in which no rank has two partners.

        Long messages go first, so that they share rounds.
        """
        rounds: list[list[tuple[int, int]]] = []
        busy: dict[int, set[int]] = defaultdict(set)
        for pair in sorted(self.shared, key=lambda pair: (-len(self.shared[pair]), pair)):
            free = next(k for k in itertools.count() if k not in busy[pair[0]] and k not in busy[pair[1]])
            if free == len(rounds):
                rounds.append([])
            rounds[free].append(pair)
            for rank in pair:
                busy[rank].add(free)
        return tuple(tuple(pairs) for pairs in rounds)

    def halo(self, rank: int, communicator: Communicator) -> Halo:
        """The `Halo` of one rank, padded to the same shapes on all ranks if they run one compiled program."""
        tables, rounds = [], []
        for pairs in self.rounds:
            mine = tuple(pair for pair in pairs if rank in pair)
            table = np.searchsorted(self.columns[rank], self.shared[mine[0]] if mine else [])
            if communicator.equal_shards:
                missing = max(len(self.shared[pair]) for pair in pairs) - len(table)
                table = np.pad(table, (0, missing), constant_values=max(map(len, self.columns)))
            elif not mine:
                continue
            tables.append(table.astype(np.int32))
            rounds.append(pairs if communicator.equal_shards else mine)
        return Halo(tuple(tables), tuple(rounds), communicator)  # type: ignore[arg-type]
