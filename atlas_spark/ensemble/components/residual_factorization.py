"""The paper's penalised factorization, applied to what the sizes and the lifts leave unexplained.

It fits sqrt(sales / (size * lift)) less the product's mean of that, and weights each series by its size. The root
keeps one peak from steering a factor, and the weights keep small series from doing so.
"""

from dataclasses import replace

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray, ratio
from atlas_spark.atlas.factorization.factors import Factors
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.components.lifts import lift_exposure
from atlas_spark.ensemble.components.sizes import Sizes
from atlas_spark.panel import Series
from atlas_spark.tags import stored


@stored("residual_factorization")
class ResidualFactorization:
    sizes: Sizes
    mean_roots: FloatArray  # (products,)
    bias_correction: FloatArray  # (products,) the square of a mean root is too low for a mean, by this factor
    factors: Factors | None = None  # of the time grid's periods only
    future_weeks: FloatArray | None = None  # (horizon, rank), if a model of time extends the factors
    root_bounds: tuple[float, float] = tuning.SMALLEST_ROOT, tuning.LARGEST_ROOT

    def fitted(self, stores: IntArray, products: IntArray, weeks: FloatArray | None = None) -> FloatArray:
        """The fitted sales of every cell without its lifts, as (series, periods). Without factors, (series, 1)."""
        roots, (smallest, largest) = self.mean_roots[products, None], self.root_bounds
        if self.factors:
            roots = np.clip(roots + self.factors.fitted(stores, products, weeks), smallest * roots, largest)
        return roots**2 * (self.sizes.of(stores, products) * self.bias_correction[products])[:, None]

    def residuals(self, start: int, lifted: Series) -> Series:
        """The series to factorize. `start` empty periods come first, so that the factors keep the panel's dates."""
        values = relative_roots(lifted, self.sizes) - self.mean_roots[lifted.products, None]
        weights = self.sizes.of(lifted.stores, lifted.products) + 1e-6
        if start:
            before = [(0, 0), (start, 0)]
            values, seen = np.pad(values, before), np.pad(lifted.seen, before)
            lifted = replace(lifted, seen=seen, covariates=np.zeros((0, *seen.shape), np.float32))
        return lifted.to_factorize(values, weights).only_usable()


def relative_roots(lifted: Series, sizes: Sizes) -> FloatArray:
    """The root of each cell's sales over its size and lifts, as (series, periods). It is zero without a row."""
    expected = lift_exposure(lifted) * sizes.of(lifted.stores, lifted.products)[:, None]
    return np.minimum(np.sqrt(ratio(lifted.sales, expected)), tuning.LARGEST_ROOT)
