"""The kinds of cell whose sales are not plain demand, and the record of those that a fit set aside."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray, concatenate_rows
from atlas_spark.tags import stored


class CellKind(IntEnum):
    """What a cell's sales are taken for. The numbers are stored, and the names stand in the `anomalies` table."""

    ORDINARY = 0
    ESTIMATED = 1  # scaled up for a part of the period, or inherited, and learnt from
    STOCK_OUT = 2
    CLOSED = 3
    OFF_SEASON = 4
    OUTLIER = 5
    ONE_OFF = 6
    LEVEL_SHIFT = 7
    RAMP_UP = 8


@stored("anomalies")
class Anomalies:
    """Runs of cells, each of one series and one kind. Every array is (runs,)."""

    stores: IntArray
    products: IntArray
    kinds: IntArray  # `CellKind`s
    first: IntArray  # periods
    last: IntArray
    sold: FloatArray  # over the whole run
    expected: FloatArray
    declared: IntArray  # 1 if the user's tables told of it, and 0 if the fit found it

    @classmethod
    def of_cells(
        cls,
        pairs: tuple[IntArray, IntArray],
        kinds: IntArray,
        sales: FloatArray,
        expected: FloatArray,
        start: int = 0,
        declared: bool = False,
    ) -> "Anomalies":
        """Join adjacent (series, periods) cells of one kind into runs. `start` is the number of the first period."""
        rows, periods = np.nonzero(kinds > CellKind.ESTIMATED)
        kinds, begins = kinds[rows, periods], np.ones(len(rows), bool)
        begins[1:] = (np.diff(rows) != 0) | (np.diff(periods) != 1) | (np.diff(kinds) != 0)
        run, own, first = np.cumsum(begins) - 1, rows[begins], periods[begins] + start
        sums = (np.bincount(run, values[rows, periods]).astype(np.float32) for values in (sales, expected))
        bounds = first.astype(np.int32), (first + np.bincount(run) - 1).astype(np.int32)
        kinds, told = kinds[begins].astype(np.int8), np.full(len(own), declared, np.int8)
        return cls(pairs[0][own], pairs[1][own], kinds, *bounds, next(sums), next(sums), told)

    @classmethod
    def join(cls, parts: Sequence["Anomalies"]) -> "Anomalies":
        if not parts:
            positions, cells = np.zeros(0, np.int32), np.zeros((0, 0), np.float32)
            return cls.of_cells((positions, positions), cells.astype(np.int8), cells, cells)
        return concatenate_rows(parts)
