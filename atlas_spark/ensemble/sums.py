"""Add up values of the series by product or by store, within each block and then across blocks."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray, add_up
from atlas_spark.engines.blocks import Blocks
from atlas_spark.panel import Panel

DRIVER_BYTES = 128 << 20  # of partial sums from all blocks; beyond it executors add them up

Keyed = tuple[IntArray, FloatArray]  # (n,) positions on an axis, and (n, width) values
BlockValues = Callable[[Any], Iterable[Keyed]]


def sum_by_product(panel: Panel, blocks: Blocks[Any], values: BlockValues, width: int) -> FloatArray:
    """Add up the values of every block, into (products, width)."""
    return sum_by_position(blocks, values, (len(panel.axes.products), width), int(panel.stats.store_blocks.max()))


def sum_by_store(panel: Panel, blocks: Blocks[Any], values: BlockValues, width: int) -> FloatArray:
    """Add up the values of every block, into (stores, width)."""
    return sum_by_position(blocks, values, (len(panel.axes.stores), width), senders=1)


def sum_by_position(blocks: Blocks[Any], values: BlockValues, shape: tuple[int, int], senders: int) -> FloatArray:
    """Add up the values of every block. `senders` is the number of blocks that may hold one position."""
    parts = blocks.map(lambda block: _merged(values(block)))
    bundles = math.ceil(4 * shape[0] * shape[1] * senders / DRIVER_BYTES)  # an int, as Spark refuses NumPy's
    if bundles > 1 and senders > 1:
        parts = parts.regroup(partial(_in_bundles, bundles), lambda _, pieces: _merged(pieces), bundles)
    sums = np.zeros(shape)
    for part in parts.collect():
        for positions, rows in part:
            sums[positions] += rows
    return sums


def _merged(parts: Iterable[Keyed]) -> list[Keyed]:
    """Merge the parts into one that has each position once. No parts give an empty list."""
    summed = [_by_position(*part) for part in parts]
    if len(summed) < 2:
        return summed
    return [_by_position(np.concatenate([p for p, _ in summed]), np.concatenate([v for _, v in summed]))]


def _by_position(positions: IntArray, values: FloatArray) -> Keyed:
    distinct, codes = np.unique(positions, return_inverse=True)
    return distinct, add_up(codes, values, len(distinct))


def _in_bundles(bundles: int, part: list[Keyed]) -> Iterator[tuple[int, Keyed]]:
    for positions, values in part:
        for number in range(bundles):
            chosen = positions % bundles == number
            yield number, (positions[chosen], values[chosen])
