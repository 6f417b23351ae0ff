"""Planners' overrides of the forecast, and the cells that each applies to."""

from collections.abc import Iterator

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.panel.panel import Axes
from atlas_spark.panel.scopes import scope_keys
from atlas_spark.panel.series import matches
from atlas_spark.tags import stored


@stored("overrides")
class Overrides:
    """One row for each scope and period. A row has either a forecast or a factor, and NaN for the other."""

    keys: IntArray  # (rows,) sorted, as `scope_keys` gives them
    steps: IntArray  # (rows,) periods ahead, from 0
    forecasts: FloatArray
    factors: FloatArray
    reasons: IntArray  # (rows,) positions in `reason_names`
    reason_names: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.keys)

    def rows_of(self, axes: Axes, pairs: tuple[IntArray, IntArray], horizon: int) -> Iterator[IntArray]:
        """For each kind of scope that has any, from the widest to the narrowest: each cell's row, or -1."""
        for keys in scope_keys(axes.stores, axes.products, pairs):
            keys, of_pairs = np.unique(keys, return_inverse=True)
            owners, rows = matches(keys, self.keys)
            if (inside := self.steps[rows] < horizon).any():
                found = np.full((len(keys), horizon), -1, np.int32)
                found[owners[inside], self.steps[rows[inside]]] = rows[inside]
                yield found[of_pairs]
