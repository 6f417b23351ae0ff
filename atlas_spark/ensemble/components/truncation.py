"""The zero-truncated Poisson likelihood, for covariates that are known only where something sold.

Such a covariate cannot tell whether a cell sold, but it can tell how much. With purchases at a rate r, a sold cell has
r / (1 - exp(-r)) of them on average, which rises with r more slowly than r does. The regression allows for that.
"""

from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import FloatArray, kth_largest, ratio
from atlas_spark.ensemble import tuning


@dataclass(frozen=True)
class PoissonFit:
    """Sales beside what a regression expects of them, each (series, periods) and zero in cells that do not count."""

    sales: FloatArray
    expected: FloatArray
    sensitivity: FloatArray | float = 1.0  # the percent by which `expected` rises for each percent of the rate

    def truncated(self) -> "PoissonFit":
        """The fit of the sold cells alone."""
        sold, counted = self.sales > 0, self.expected > 0
        # Sales may be money, so the size of one purchase is unknown. Both ways to guess the rate err on the low side:
        # by the smallest sales, and by how often a sale is followed by none.
        purchase = -kth_largest(np.where(sold, -self.sales, np.float32(-np.inf)), 2)
        follows = sold[:, :-1] & counted[:, 1:]
        stops = ratio(np.sum(follows & ~sold[:, 1:], axis=1) + 0.5, follows.sum(axis=1) + 1)[:, None]
        mean = ratio(self.expected.sum(axis=1), counted.sum(axis=1))[:, None]
        least = np.maximum(-np.log(stops), tuning.LEAST_TRUNCATED_RATE)
        rates = self.expected * np.maximum(1 / purchase, ratio(least, mean)) + np.float32(1e-3)
        purchases = rates / -np.expm1(-rates)
        expected = purchases * sold
        expected *= ratio(self.sales.sum(axis=1), expected.sum(axis=1))[:, None]
        return PoissonFit(self.sales, expected, 1 - purchases * np.exp(-rates))
