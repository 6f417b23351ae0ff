"""The rows of a plan that concern one block, and their values for its pairs."""

from collections.abc import Sequence

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.panel.panel import Axes
from atlas_spark.panel.scopes import scope_keys
from atlas_spark.panel.series import Series, matches, pair_keys
from atlas_spark.tags import stored


@stored("planned_rows")
class PlannedRows:
    keys: IntArray  # (rows,) each row's scope, as `scope_keys` gives them
    periods: IntArray  # (rows,) on the panel's calendar, past or future
    values: FloatArray  # (covariates, rows) NaN where the row gives none

    @classmethod
    def of(cls, ahead: Series, origin: int) -> "PlannedRows":
        """The covariates of the periods after an origin, as a plan."""
        rows, steps = np.nonzero(ahead.seen)
        return cls(pair_keys(ahead.stores, ahead.products)[rows], origin + steps, ahead.covariates[:, rows, steps])

    @classmethod
    def join(cls, parts: Sequence["PlannedRows"]) -> "PlannedRows":
        """Concatenate the parts and sort them by scope, which `laid_on` needs."""
        joined = cls(*(np.concatenate(each, axis=-1) for each in zip(*(vars(p).values() for p in parts), strict=True)))
        return joined.take(np.argsort(joined.keys, kind="stable"))

    def take(self, rows: IntArray | BoolArray) -> "PlannedRows":
        return PlannedRows(self.keys[rows], self.periods[rows], self.values[:, rows])

    def laid_on(
        self, axes: Axes, pairs: tuple[IntArray, IntArray], periods: range
    ) -> tuple[FloatArray, BoolArray, int]:
        """Return the planned (covariates, pairs, periods), the covered cells, and the count that pairs' own rows cover.

        The narrowest scope that gives a value wins, and rows of one scope are averaged.
        """
        shape = len(pairs[0]), len(periods)
        planned, covered, own = np.full((len(self.values), *shape), np.nan, np.float32), np.zeros(shape, bool), 0
        for keys in scope_keys(axes.stores, axes.products, pairs):
            keys, of_pairs = np.unique(keys, return_inverse=True)
            owners, rows = matches(keys, self.keys)
            inside = (self.periods[rows] >= periods.start) & (self.periods[rows] < periods.stop)
            rows, size, own = rows[inside], len(keys) * len(periods), 0
            if not len(rows):
                continue
            cells = owners[inside] * len(periods) + self.periods[rows] - periods.start
            listed = np.bincount(cells, minlength=size).reshape(len(keys), -1)[of_pairs] > 0
            covered, own = covered | listed, int(listed.sum())
            for column, values in zip(planned, self.values[:, rows], strict=True):
                sums, counts = (
                    np.bincount(cells, each, size).reshape(len(keys), -1)[of_pairs]
                    for each in (np.nan_to_num(values), ~np.isnan(values))
                )
                np.divide(sums, counts, out=column, where=counts > 0)
        return planned, covered, own
