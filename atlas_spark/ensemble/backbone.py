"""The penalised factorization of what sizes and lifts leave: how pairs, and their periods, differ from the norm.

It fits sqrt(sales / (size * lift)) less the product's mean of that, weighting each series by its size. The root keeps
one peak from steering a factor, and the weights keep small series from doing so.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.atlas.factorization.factors import Factors
from atlas_spark.ensemble.lifts import exposure
from atlas_spark.ensemble.sizes import Sizes
from atlas_spark.ensemble.sums import Keyed, ratio
from atlas_spark.panel.block import Block
from atlas_spark.panel.series import Series
from atlas_spark.tags import stored

_LARGEST_ROOT = 8.0


@stored("backbone")
class Backbone:
    sizes: Sizes
    mean_roots: FloatArray  # (products,)
    factors: Factors | None  # with the timeline's periods only
    future_weeks: FloatArray | None  # (horizon, rank), where a model of time extends them
    to_means: FloatArray  # (products,) a squared root is too low for a mean, by this factor

    def fitted(self, stores: IntArray, products: IntArray, weeks: FloatArray | None = None) -> FloatArray:
        """(series, periods) sales without lifts, seen or not. Without factors it is (series, 1)."""
        roots = self.mean_roots[products, None]
        if self.factors:
            roots = np.clip(roots + self.factors.fitted(stores, products, weeks), 0.05 * roots, _LARGEST_ROOT)
        return roots**2 * (self.sizes.of(stores, products) * self.to_means[products])[:, None]

    def residuals(self, start: int, series: Series) -> Series:
        """To be factorized. `start` periods come before the timeline's, so that factors keep the panel's dates."""
        values = roots(series, self.sizes) - self.mean_roots[series.products, None]
        weights = self.sizes.of(series.stores, series.products) + 1e-6
        if start:
            before = [(0, 0), (start, 0)]
            values, seen = np.pad(values, before), np.pad(series.seen, before)
            series = replace(series, seen=seen, covariates=np.zeros((0, *seen.shape), np.float32))
        return series.to_factorize(values, weights).take(np.flatnonzero(series.seen.any(axis=1)))


def roots(series: Series, sizes: Sizes) -> FloatArray:
    """(series, periods), zero where not seen."""
    norm = exposure(series) * sizes.of(series.stores, series.products)[:, None]
    return np.minimum(np.sqrt(ratio(series.sales, norm)), _LARGEST_ROOT)


def root_sums(sizes: Sizes, block: Block) -> Iterator[Keyed]:
    for series in block:
        sums = np.column_stack([roots(series, sizes).sum(axis=1), series.seen.sum(axis=1, dtype=np.float32)])
        yield series.products, sums * sizes.of(series.stores, series.products)[:, None]


def fit_sums(backbone: Backbone, series: Series) -> FloatArray:
    """(series, 2) sales and their fit, whose ratio over a product is `to_means`."""
    fitted = backbone.fitted(series.stores, series.products) * exposure(series)
    return np.column_stack([series.sales.sum(axis=1), fitted.sum(axis=1)])
