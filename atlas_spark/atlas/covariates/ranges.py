"""What values each covariate has taken, and so what a plan may hold."""

from functools import partial

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.panel import Block, Panel, Series
from atlas_spark.tags import stored


@stored("covariate_ranges")
class CovariateRanges:
    lowest: FloatArray  # (covariates, products); +inf where the product has no value
    highest: FloatArray  # (covariates, products)
    sums: FloatArray  # (covariates, products)
    counts: FloatArray  # (covariates, products)
    varies: BoolArray  # (covariates,) within some series
    reach: float = 0.5  # how far beyond a product's range a plan is still believed, as a share of that range

    def __add__(self, other: "CovariateRanges") -> "CovariateRanges":
        lowest, highest = np.minimum(self.lowest, other.lowest), np.maximum(self.highest, other.highest)
        sums, counts = self.sums + other.sums, self.counts + other.counts
        return CovariateRanges(lowest, highest, sums, counts, self.varies | other.varies)

    @property
    def mean(self) -> FloatArray:
        """Each covariate's mean over all products."""
        means: FloatArray = self.sums.sum(axis=1) / np.maximum(self.counts.sum(axis=1), 1)
        return means

    @property
    def product_means(self) -> FloatArray:
        """The (covariates, products) means. A product without values gets the overall mean."""
        return np.where(self.counts > 0, self.sums / np.maximum(self.counts, 1), self.mean[:, None])

    def bounded(self, planned: FloatArray, products: IntArray) -> FloatArray:
        """Clip (covariates, pairs, periods) to a little beyond each product's own range. NaN stays."""
        overall = self.lowest.min(axis=1, keepdims=True), self.highest.max(axis=1, keepdims=True)
        known = np.isfinite(overall[0])
        least, most = (np.where(known, end, 0.0) for end in overall)
        # A product that was never promoted may still be: a flag, or a share, keeps its whole range.
        own = (self.counts > 0) & ~((least >= 0) & (most <= 1))
        low, high = np.where(own, self.lowest, least), np.where(own, self.highest, most)
        reach = self.reach * np.maximum(high - low, np.minimum(np.abs(high), most - least) / 2)
        floor = np.where(least >= 0, np.maximum(low - reach, low / 2), low - reach)
        return np.clip(planned, floor[:, products, None], (high + reach)[:, products, None]).astype(np.float32)


def measure_ranges(panel: Panel) -> CovariateRanges:
    shape = len(panel.axes.covariates), len(panel.axes.products)
    return panel.blocks.total(partial(_of_block, shape)) if shape[0] else _of_block(shape, Block(0, ()))


def usual_values(series: Series) -> FloatArray:
    """Each series' mean of each covariate over its rows, as (covariates, series). It is NaN where none is known."""
    known = series.seen & ~np.isnan(series.covariates)
    sums = np.where(known, series.covariates, 0).sum(axis=2, dtype=np.float64)
    counts = known.sum(axis=2)
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)


def _of_block(shape: tuple[int, int], block: Block) -> CovariateRanges:
    lowest, highest = np.full(shape, np.inf), np.full(shape, -np.inf)
    sums, counts, varies = np.zeros(shape), np.zeros(shape), np.zeros(shape[0], bool)
    for series in block:
        values, (members, starts) = series.covariates, np.unique(series.products, return_index=True)
        low, high = np.fmin.reduce(values, axis=2), np.fmax.reduce(values, axis=2)
        lowest[:, members] = np.fmin(lowest[:, members], np.fmin.reduceat(low, starts, axis=1))
        highest[:, members] = np.fmax(highest[:, members], np.fmax.reduceat(high, starts, axis=1))
        sums[:, members] += np.add.reduceat(np.nansum(values, axis=2, dtype=np.float64), starts, axis=1)
        counts[:, members] += np.add.reduceat((~np.isnan(values)).sum(axis=2), starts, axis=1)
        varies |= np.any(high > low, axis=1)
    return CovariateRanges(lowest, highest, sums, counts, varies)
