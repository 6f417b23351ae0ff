"""Which stores favour which products, for the cold start of pairs that never sold.

The pairs' log levels, relative to their sizes, are factorized by variational Bayes, which sets its own shrinkage:
where stores differ in nothing but size, the factors die away. The residual factorization alone is erratic at this,
because it spends its rank on the largest products' movements.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray, ratio
from atlas_spark.engines.blocks import Blocks
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.components.decomposition import EnsembleConfig, LiftedPanel
from atlas_spark.ensemble.components.lifts import exposure
from atlas_spark.ensemble.components.sizes import Sizes
from atlas_spark.ensemble.shrinkage import NormalEquations
from atlas_spark.ensemble.sums import Keyed, sum_by_product, sum_by_store
from atlas_spark.linear import apply
from atlas_spark.panel.block import Block
from atlas_spark.panel.panel import Panel
from atlas_spark.tags import stored


@stored("affinities")
class Affinities:
    stores: FloatArray  # (stores, rank)
    products: FloatArray  # (products, rank)
    means: FloatArray  # (products,)
    offset: float = tuning.AFFINITY_OFFSET
    bounds: tuple[float, float] = tuning.AFFINITY_BOUNDS

    def of(self, stores: IntArray, products: IntArray) -> FloatArray:
        """Each pair's level over store size times product size, which is about one."""
        logs = self.means[products] + np.sum(self.stores[stores] * self.products[products], axis=1)
        affinities: FloatArray = np.clip(np.exp(logs) - self.offset, *self.bounds).astype(np.float32)
        return affinities


@dataclass(frozen=True)
class _Pairs:
    """The observations: a tile's pairs with their log relative levels."""

    stores: IntArray
    products: IntArray
    logs: FloatArray
    weights: FloatArray


@dataclass(frozen=True)
class _Posterior:
    """The approximate posterior of the stores' factors, or of the products'."""

    means: FloatArray  # (ids, rank)
    squares: FloatArray  # (ids, rank, rank) expected outer products

    @classmethod
    def given(cls, equations: NormalEquations, noise: float, prior_variance: float) -> "_Posterior":
        covariances = np.linalg.inv(equations.grams / noise + np.eye(tuning.AFFINITY_RANK) / prior_variance)
        means = apply(covariances, equations.moments / noise)
        return cls(means, covariances + means[:, :, None] * means[:, None, :])


def fit_affinities(lifted: LiftedPanel, config: EnsembleConfig) -> Affinities:
    """Factorize the pairs' levels. Stores and products without sales get factors from their attributes."""
    recency, stats = lifted.lifts.grid.recency["long_run"], lifted.panel.stats
    pairs = lifted.blocks.map(partial(_pairs, lifted.factorization.sizes, recency)).cache()
    try:
        found = _factorize(lifted.panel, pairs, config.settings.seed)
    finally:
        pairs.release()
    stores = config.attributes["stores"].impute(found.stores, stats.store_rows > 0)
    products = config.attributes["products"].impute(found.products, stats.product_rows > 0)
    return replace(found, stores=stores, products=products)


def _factorize(panel: Panel, pairs: Blocks[list[_Pairs]], seed: int) -> Affinities:
    rank, count, width = tuning.AFFINITY_RANK, panel.stats.series, NormalEquations.width(tuning.AFFINITY_RANK)
    weights, sums, squares = sum_by_product(panel, pairs, _moments, 3).T
    means = ratio(sums, weights, np.log1p(tuning.AFFINITY_OFFSET))
    scatter = max(float(np.sum(squares - 2 * means * sums + means**2 * weights)), 1e-9)
    noise, spread = scatter / count / 2, scatter / max(weights.sum(), 1e-9) / rank
    start = np.sqrt(12 * spread) * (panel.axes.stores.noise(rank, seed) - 0.5)
    stores = products = _Posterior(start, start[:, :, None] * start[:, None, :])
    for _ in range(tuning.AFFINITY_ROUNDS):
        sums = sum_by_product(panel, pairs, partial(_equations, means, stores, False), width)
        products = _Posterior.given(NormalEquations.unpacked(sums, rank), noise, 1.0)
        sums = sum_by_store(panel, pairs, partial(_equations, means, products, True), width)
        equations = NormalEquations.unpacked(sums, rank)
        stores = _Posterior.given(equations, noise, spread)
        spread = float(np.einsum("mkk->mk", stores.squares[panel.stats.store_rows > 0]).mean())
        left = scatter - 2 * np.sum(stores.means * equations.moments) + np.sum(stores.squares * equations.grams)
        noise = max(float(left), 1e-3 * scatter) / count
    return Affinities(stores.means, products.means, means)


def _pairs(sizes: Sizes, recency: FloatArray, block: Block) -> list[_Pairs]:
    found = []
    for series in block:
        size, rows = sizes.of(series.stores, series.products), series.seen.sum(axis=1)
        relative = ratio(series.sales @ recency, exposure(series) @ recency * size, 1).astype(np.float64)
        weights = size**tuning.AFFINITY_SIZE_POWER * rows / (rows + tuning.AFFINITY_HALF_ROWS)
        found.append(_Pairs(series.stores, series.products, np.log(relative + tuning.AFFINITY_OFFSET), weights))
    return found


def _moments(tiles: list[_Pairs]) -> Iterator[Keyed]:
    for pairs in tiles:
        yield pairs.products, pairs.weights[:, None] * pairs.logs[:, None] ** np.arange(3)


def _equations(means: FloatArray, other: _Posterior, of_stores: bool, tiles: list[_Pairs]) -> Iterator[Keyed]:
    for pairs in tiles:
        own, others = (pairs.stores, pairs.products) if of_stores else (pairs.products, pairs.stores)
        moments = other.means[others] * (pairs.logs - means[pairs.products])[:, None]
        yield own, NormalEquations(other.squares[others], moments, np.ones(len(own))).packed() * pairs.weights[:, None]
