"""The normal equations of alternating least squares, in a packed form that adds up across blocks."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Equations:
    """The normal equations A x = b of some members of an axis: stores, products or weeks.

    The squared error of a member's factor x is x' A x - 2 b' x, plus a constant.
    """

    members: IntArray  # (members,) sorted positions on an axis
    sums: FloatArray  # (members, width): the upper triangle of A, then b

    def __add__(self, other: "Equations") -> "Equations":
        return Equations.merge([self, other])

    @staticmethod
    def merge(parts: Sequence["Equations"]) -> "Equations":
        """Add up sets of equations member by member, over the union of their members."""
        if len(parts) == 1:
            return parts[0]
        members = np.unique(np.concatenate([part.members for part in parts]))
        sums = np.zeros((len(members), parts[0].sums.shape[1]))
        for part in parts:
            whole = len(part.members) == len(members)
            sums[slice(None) if whole else np.searchsorted(members, part.members)] += part.sums
        return Equations(members, sums)

    def take(self, rows: IntArray | BoolArray | slice) -> "Equations":
        return Equations(self.members[rows], self.sums[rows])

    def unpack(self, rank: int, ridge: float) -> tuple[FloatArray, FloatArray]:
        """Return A + ridge I as (members, rank, rank), and b as (members, rank)."""
        grams = np.take(self.sums, _triangle_positions(rank).ravel(), axis=1).astype(np.float64, copy=False)
        grams[:, :: rank + 1] += ridge
        return grams.reshape(-1, rank, rank), self.sums[:, -rank:].astype(np.float64)


def width(rank: int) -> int:
    """Return how many numbers one member's packed equations take: the upper triangle of A, then b."""
    return rank * (rank + 3) // 2


def steadied(grams: FloatArray, moments: FloatArray, current: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the normal equations with a small proximal term added, which pulls towards the current factors.

    The term outweighs the rounding of float32 sums.

    So it keeps A positive definite under any ridge. It cannot raise the loss, and moves no fixed point.
    """
    diagonals = np.einsum("mkk->mk", grams)  # a view: `grams` is changed in place
    pull = 1e-6 * diagonals + 1e-30
    diagonals += pull
    return grams, moments + pull * current


@cache
def _triangle_positions(rank: int) -> IntArray:
    """Return the position in the packed triangle of each entry of a symmetric (rank, rank) matrix."""
    rows, columns = np.triu_indices(rank)
    places = np.empty((rank, rank), np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places
