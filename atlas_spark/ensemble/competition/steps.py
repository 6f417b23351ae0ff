"""Lasting steps in stores' sales, each from another store's opening or closing."""

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray, running_steps, take_rows
from atlas_spark.panel import matches
from atlas_spark.tags import stored


@stored("store_steps")
class StoreSteps:
    """Every array is (steps,), sorted by the store that is moved."""

    stores: IntArray  # positions among the sites
    causes: IntArray  # the site that opens or closes
    times: FloatArray  # in periods, as in `Spans`
    sizes: FloatArray  # the logarithm of the factor

    @classmethod
    def none(cls) -> "StoreSteps":
        return cls(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0), np.zeros(0))

    def take(self, rows: BoolArray) -> "StoreSteps":
        return take_rows(self, rows)

    def ahead(self, origin: int) -> "StoreSteps":
        return self.take(self.times >= origin)

    def logs(self, stores: IntArray, periods: range) -> FloatArray:
        """The (stores, periods) sums of the steps so far."""
        owners, steps = matches(stores, self.stores)
        return running_steps(owners, self.times[steps], self.sizes[steps], len(stores), periods)

    def factors(self, stores: IntArray, periods: range, origin: int) -> FloatArray:
        """The (stores, periods) sales over those under the competition at an origin. Stores may repeat."""
        if not len(self.stores):
            return np.broadcast_to(np.float32(1), (len(stores), len(periods)))
        distinct, places = np.unique(stores, return_inverse=True)
        at_origin = self.take(self.times < origin).logs(distinct, range(origin, origin + 1))
        factors: FloatArray = np.exp(self.logs(distinct, periods) - at_origin).astype(np.float32)[places]
        return factors
