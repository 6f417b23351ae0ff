"""Which stores favour which products, for pairs that never sold.

The pairs' levels, relative to their sizes, are factorized by variational Bayes, which sets its own shrinkage: where
stores differ in nothing but size, the factors die away. The backbone alone was erratic at this, because it spends
its rank on the largest products' movements.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.engines.blocks import Blocks
from atlas_spark.ensemble.lifts import exposure
from atlas_spark.ensemble.lookalikes import Lookalikes
from atlas_spark.ensemble.shrinkage import Evidence
from atlas_spark.ensemble.sizes import Sizes
from atlas_spark.ensemble.sums import Adder, Keyed, ratio
from atlas_spark.linear import apply
from atlas_spark.panel.block import Block
from atlas_spark.panel.panel import Panel
from atlas_spark.tags import stored

_RANK = 8
_ROUNDS = 6
_OFFSET = 0.2  # added before the logarithm, so that a pair of zeros is no outlier
_HALF_WEIGHT_ROWS = 3


@stored("affinities")
class Affinities:
    stores: FloatArray  # (stores, rank)
    products: FloatArray  # (products, rank)
    means: FloatArray  # (products,)

    def of(self, stores: IntArray, products: IntArray) -> FloatArray:
        """(pairs,) about one."""
        logs = self.means[products] + np.sum(self.stores[stores] * self.products[products], axis=1)
        affinities: FloatArray = np.clip(np.exp(logs) - _OFFSET, 0.01, 20).astype(np.float32)
        return affinities


@dataclass(frozen=True)
class _Pairs:
    stores: IntArray
    products: IntArray
    logs: FloatArray
    weights: FloatArray


@dataclass(frozen=True)
class _Belief:
    """About one axis' factors."""

    means: FloatArray  # (members, rank)
    squares: FloatArray  # (members, rank, rank) expected outer products

    @classmethod
    def given(cls, evidence: Evidence, noise: float, prior_variance: float) -> "_Belief":
        covariances = np.linalg.inv(evidence.grams / noise + np.eye(_RANK) / prior_variance)
        means = apply(covariances, evidence.moments / noise)
        return cls(means, covariances + means[:, :, None] * means[:, None, :])


def fit_affinities(
    panel: Panel,
    lifted: Blocks[Block],
    sizes: Sizes,
    recency: FloatArray,
    lookalikes: tuple[Lookalikes, Lookalikes],
    seed: int,
) -> Affinities:
    pairs = lifted.map(partial(_pairs, sizes, recency)).cache()
    try:
        found = _factorize(panel, pairs, seed)
    finally:
        pairs.release()
    return replace(
        found,
        stores=lookalikes[0].completed(found.stores, panel.stats.store_rows > 0),
        products=lookalikes[1].completed(found.products, panel.stats.product_rows > 0),
    )


def _factorize(panel: Panel, pairs: Blocks[list[_Pairs]], seed: int) -> Affinities:
    by_store, by_product, count = Adder.by_store(panel), Adder.by_product(panel), panel.stats.series
    weights, sums, squares = by_product.total(pairs, _moments, 3).T
    means = ratio(sums, weights, np.log1p(_OFFSET))
    scatter = max(float(np.sum(squares - 2 * means * sums + means**2 * weights)), 1e-9)
    noise, spread = scatter / count / 2, scatter / max(weights.sum(), 1e-9) / _RANK
    start = np.sqrt(12 * spread) * (panel.axes.stores.noise(_RANK, seed) - 0.5)
    stores = products = _Belief(start, start[:, :, None] * start[:, None, :])
    for _ in range(_ROUNDS):
        sums = by_product.total(pairs, partial(_evidence, means, stores, False), Evidence.width(_RANK))
        products = _Belief.given(Evidence.unpacked(sums, _RANK), noise, 1.0)
        sums = by_store.total(pairs, partial(_evidence, means, products, True), Evidence.width(_RANK))
        evidence = Evidence.unpacked(sums, _RANK)
        stores = _Belief.given(evidence, noise, spread)
        spread = float(np.einsum("mkk->mk", stores.squares[panel.stats.store_rows > 0]).mean())
        left = scatter - 2 * np.sum(stores.means * evidence.moments) + np.sum(stores.squares * evidence.grams)
        noise = max(float(left), 1e-3 * scatter) / count
    return Affinities(stores.means, products.means, means)


def _pairs(sizes: Sizes, recency: FloatArray, block: Block) -> list[_Pairs]:
    found = []
    for series in block:
        size, rows = sizes.of(series.stores, series.products), series.seen.sum(axis=1)
        relative = ratio(series.sales @ recency, exposure(series) @ recency * size, 1).astype(np.float64)
        weights = size**0.25 * rows / (rows + _HALF_WEIGHT_ROWS)
        found.append(_Pairs(series.stores, series.products, np.log(relative + _OFFSET), weights))
    return found


def _moments(tiles: list[_Pairs]) -> Iterator[Keyed]:
    for pairs in tiles:
        yield pairs.products, pairs.weights[:, None] * pairs.logs[:, None] ** np.arange(3)


def _evidence(means: FloatArray, other: _Belief, of_stores: bool, tiles: list[_Pairs]) -> Iterator[Keyed]:
    for pairs in tiles:
        own, others = (pairs.stores, pairs.products) if of_stores else (pairs.products, pairs.stores)
        moments = other.means[others] * (pairs.logs - means[pairs.products])[:, None]
        yield own, Evidence(other.squares[others], moments, np.ones(len(own))).packed() * pairs.weights[:, None]
