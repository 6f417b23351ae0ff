"""Adding up over the series of each store or product, in a block and across blocks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray, add_up
from atlas_spark.engines.blocks import Blocks
from atlas_spark.panel.panel import Panel

DRIVER_BYTES = 128 << 20  # of partial sums from all blocks; beyond it executors add them up
_TINY = 1e-20

Keyed = tuple[IntArray, FloatArray]  # (n,) positions on an axis, and (n, width) values


def ratio(numerator: Any, denominator: Any, otherwise: Any = 0.0) -> FloatArray:
    """For denominators that are not negative, and zero where nothing is known."""
    quotient = numerator / np.maximum(denominator, _TINY)
    ratios: FloatArray = np.where(denominator > _TINY, quotient, otherwise).astype(np.float32, copy=False)
    return ratios


def merged(parts: Iterable[Keyed]) -> list[Keyed]:
    """The parts as one with each position once, or as none."""
    summed = [_by_position(*part) for part in parts]
    if len(summed) < 2:
        return summed
    return [_by_position(np.concatenate([p for p, _ in summed]), np.concatenate([v for _, v in summed]))]


@dataclass(frozen=True)
class Adder:
    """Adds up a function of every block over one axis."""

    size: int
    blocks: int

    @classmethod
    def by_product(cls, panel: Panel) -> "Adder":
        return cls(len(panel.axes.products), int(panel.stats.store_blocks.max()))

    @classmethod
    def by_store(cls, panel: Panel) -> "Adder":
        return cls(len(panel.axes.stores), 1)  # a store is in one block

    def total(self, blocks: Blocks[Any], function: Callable[[Any], Iterable[Keyed]], width: int) -> FloatArray:
        """(size, width)"""
        parts = blocks.map(lambda block: merged(function(block)))
        bundles = -(-4 * self.size * width * self.blocks // DRIVER_BYTES)
        if bundles > 1 and self.blocks > 1:
            parts = parts.regroup(partial(_in_bundles, bundles), lambda _, pieces: merged(pieces), bundles)
        sums = np.zeros((self.size, width))
        for part in parts.collect():
            for positions, values in part:
                sums[positions] += values
        return sums


def _by_position(positions: IntArray, values: FloatArray) -> Keyed:
    members, codes = np.unique(positions, return_inverse=True)
    return members, add_up(codes, values, len(members))


def _in_bundles(bundles: int, part: list[Keyed]) -> Iterator[tuple[int, Keyed]]:
    for positions, values in part:
        for number in range(bundles):
            chosen = positions % bundles == number
            yield number, (positions[chosen], values[chosen])
