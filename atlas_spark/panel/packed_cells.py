"""Sparse storage for series: a bit mask of the observed cells, and the values of those cells only.

Three series and three weeks, with a dot for an absent row:

    sales     bits
    5 . 7     101
    . . 2     001
    1 1 3     111

The bits are kept, and the values 5 7 2 1 1 3. So a panel's size follows its rows, however thinly it is filled.
"""

from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import Bits, BoolArray, FloatArray
from atlas_spark.compiled import compiled, pop_lowest_bit


@dataclass(frozen=True)
class PackedCells:
    """The sales and covariates of some series in their observed cells, with a bit mask of those cells."""

    periods: int
    bits: Bits  # (series, periods / 64), the first period in the lowest bit
    values: FloatArray  # (1 + covariates, rows) float32, sales first

    @classmethod
    def pack(cls, seen: BoolArray, sales: FloatArray, covariates: FloatArray) -> "PackedCells":
        (count, periods), rows = seen.shape, np.flatnonzero(seen)
        bits, values = no_bits(count, periods), np.array([t.take(rows) for t in (sales, *covariates)], np.float32)
        bits.view(np.uint8)[:, : -(-periods // 8)] = np.packbits(seen, axis=1, bitorder="little")
        bits.flags.writeable = values.flags.writeable = False  # as on executors, so that each loop compiles once
        return cls(periods, bits, values)

    def unpack(self) -> tuple[BoolArray, FloatArray, FloatArray]:
        """Return the dense `seen`, `sales` and `covariates` arrays that were packed.

        In an absent cell, sales are zero and covariates NaN.
        """
        seen = np.unpackbits(self.bits.view(np.uint8), axis=1, count=self.periods, bitorder="little").view(bool)
        tables = np.empty((len(self.values), *seen.shape), np.float32)
        tables[0], tables[1:] = 0, np.nan
        for table, values in zip(tables, self.values, strict=True):
            _spread(self.bits, values, table)
        return seen, tables[0], tables[1:]


def no_bits(series: int, periods: int) -> Bits:
    """Return an all-zero bit mask, (series, periods / 64) rounded up to whole words."""
    return np.zeros((series, -(-periods // 64)), np.uint64)


@compiled
def _spread(bits: Bits, values: FloatArray, table: FloatArray) -> None:
    row = 0
    for series in range(len(bits)):
        for word in range(bits.shape[1]):
            rest = bits[series, word]
            while rest:
                bit, rest = pop_lowest_bit(rest)
                table[series, 64 * word + bit] = values[row]
                row += 1
