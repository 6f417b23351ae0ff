"""Estimation of which stores of a region are rivals or allies, from the correlations of their residuals.

A count sketch adds each store's standardised residuals into a few buckets, with a random sign for each product.
That keeps correlations between stores in expectation, and what the driver receives does not grow with the row count.
"""

from functools import partial

import numpy as np

from atlas_spark import limits
from atlas_spark.arrays import BoolArray, FloatArray, IntArray, add_into
from atlas_spark.atlas.factorization.equations import Equations
from atlas_spark.atlas.factorization.factors import Factors
from atlas_spark.panel import Block, Covariances, Panel, members_by_group
from atlas_spark.tags import stored

EVIDENCE = ("movements", "prices", "events")

_SKETCH_NUMBERS = 8_000_000
_MOST_BUCKETS = 32
_LEAST_SHRINKAGE = 0.05
_CLEAR = 3.0  # standard errors; residuals are a little correlated in time, which the usual 2 would ignore


@stored("rivals")
class Rivals:
    covariances: Covariances  # correlations of each region's pairs, shrunk to be positive definite
    clear: BoolArray  # (pairs,) whether the correlation stands out from noise
    evidence: IntArray | None = None  # (pairs,) positions in EVIDENCE; None is the first for all


def find_rivals(panel: Panel, factors: Factors, seed: int) -> Rivals:
    """Estimate the residual correlation of each pair of stores within a region, in one pass over the blocks."""
    stores, products, periods = panel.axes.shape
    groups = members_by_group(np.where(panel.stats.store_rows > 0, panel.axes.stores.groups, -1))
    pairs = [_pairs(np.zeros(0, int), np.zeros((0, 0)))]
    if groups:
        count = int(np.clip(_SKETCH_NUMBERS // (stores * periods), 1, min(products, _MOST_BUCKETS)))
        signs = panel.axes.products.signs(seed)
        sketch = panel.blocks.total(partial(_sketch, factors, signs, count))
        everyone = sketch.sums.sum(axis=0)
        for _, members in groups:
            if len(members) <= limits.GROUP:
                own = sketch.sums[np.searchsorted(sketch.members, members)].astype(np.float64)
                outside = everyone - own.sum(axis=0) if len(members) < len(sketch.members) else None
                pairs.append(_pairs(members, _without_chain_component(own, outside)))
    first, second, values, clear = (np.concatenate(column) for column in zip(*pairs, strict=True))
    return Rivals(Covariances(first, second, values), clear)


def _sketch(factors: Factors, signs: FloatArray, buckets: int, block: Block) -> Equations:
    stores, periods = block.stores, len(factors.weeks)
    sums = np.zeros((len(stores) * buckets, periods), np.float32)
    for series in block:
        residuals = (series.sales - factors.fitted(series.stores, series.products)) * series.seen
        residuals /= np.float32(factors.scale)
        spread = np.sqrt(np.einsum("st,st->s", residuals, residuals) / series.seen.sum(axis=1))
        residuals *= (signs[series.products] / np.maximum(spread, 1e-9))[:, None]
        add_into(sums, np.searchsorted(stores, series.stores) * buckets + series.products % buckets, residuals)
    return Equations(stores, sums.reshape(len(stores), buckets * periods))


def _without_chain_component(own: FloatArray, outside: FloatArray | None) -> FloatArray:
    """Project out of a region's residuals what they share with the rest of the chain.

    A national promotion, for example, moves stores together without making them allies.
    """
    if outside is None or not outside.any():
        return own
    return own - np.outer(own @ outside / (outside @ outside), outside)


def _pairs(members: IntArray, residuals: FloatArray) -> tuple[IntArray, IntArray, FloatArray, BoolArray]:
    unit = residuals / np.maximum(np.linalg.norm(residuals, axis=1, keepdims=True), 1e-30)
    first, second = np.triu_indices(len(members), 1)
    correlations = (unit @ unit.T)[first, second]
    variances = (unit**2 @ unit.T**2)[first, second]
    # Shrink towards zero correlation, by the share of the estimates that is noise.
    shrinkage = np.clip(variances.sum() / max(np.sum(correlations**2), 1e-30), _LEAST_SHRINKAGE, 1)
    clear = np.abs(correlations) > _CLEAR * np.sqrt(variances)
    return members[first], members[second], (1 - shrinkage) * correlations, clear
