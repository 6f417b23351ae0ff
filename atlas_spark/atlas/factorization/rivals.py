"""Estimation of which stores of a region are rivals or allies, from the correlations of their residuals.

A count sketch adds each store's standardised residuals into a few buckets, with a random sign for each product.
That keeps correlations between stores in expectation, and what the driver receives does not grow with the row count.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from atlas_spark import limits
from atlas_spark.arrays import BoolArray, FloatArray, IntArray, add_into, ratio
from atlas_spark.atlas.factorization.equations import Equations
from atlas_spark.atlas.factorization.factors import Factors
from atlas_spark.panel import Block, Covariances, Panel, Series, members_by_group
from atlas_spark.tags import stored

_SKETCH_NUMBERS = 8_000_000
_MOST_BUCKETS = 32
_LEAST_SHRINKAGE = 0.05
_CLEAR = 3.0  # standard errors; residuals are a little correlated in time, which the usual 2 would ignore
_CHUNK_PAIRS = 512

Residuals = Callable[[Series], FloatArray]  # a new (series, periods) array, which is zero without a row
_Pairs = tuple[IntArray, IntArray, FloatArray, BoolArray]


@stored("rivals")
class Rivals:
    covariances: Covariances  # correlations of each region's pairs, shrunk to be positive definite
    clear: BoolArray  # (pairs,) whether the correlation stands out from noise


def find_rivals(panel: Panel, factors: Factors, seed: int) -> Rivals:
    """Estimate the correlation of a factorization's residuals for each pair of stores within a region."""
    return correlate_stores(panel, partial(_residuals, factors), seed)


def correlate_stores(panel: Panel, residuals: Residuals, seed: int, further: IntArray | None = None) -> Rivals:
    """Correlate the stores of each region, and any further (2, pairs) of stores, in one pass over the blocks."""
    (stores, products, periods), regions = (
        panel.axes.shape,
        np.where(panel.stats.store_rows > 0, panel.axes.stores.groups, -1),
    )
    groups = [members for _, members in members_by_group(regions) if len(members) <= limits.GROUP]
    further = np.zeros((2, 0), np.int64) if further is None else further
    is_listed = (regions[further[0]] == regions[further[1]]) & np.isin(further[0], np.concatenate([[], *groups]))
    further, pairs = further[:, ~is_listed], [_pairs(np.zeros(0, int), np.zeros((0, 0)))]
    if groups or further.size:
        count = int(np.clip(_SKETCH_NUMBERS // (stores * periods), 1, min(products, _MOST_BUCKETS)))
        signs = np.sign(panel.axes.products.noise(1, seed)[:, 0] - 0.5).astype(np.float32)
        sketch = panel.blocks.total(partial(_sketch, residuals, signs, (count, periods)))
        everyone = sketch.sums.sum(axis=0)
        for members in groups:
            own = sketch.sums[np.searchsorted(sketch.members, members)].astype(np.float64)
            outside = everyone - own.sum(axis=0) if len(members) < len(sketch.members) else None
            pairs.append(_pairs(members, _without_chain_component(own, outside)))
        pairs += [_further_pairs(further, sketch, everyone)] if further.size else []
    first, second, values, clear = (np.concatenate(column) for column in zip(*pairs, strict=True))
    return Rivals(Covariances(first, second, values), clear)


def _residuals(factors: Factors, series: Series) -> FloatArray:
    return (series.sales - factors.fitted(series.stores, series.products)) * series.seen / np.float32(factors.scale)


def _sketch(residuals_of: Residuals, signs: FloatArray, shape: tuple[int, int], block: Block) -> Equations:
    stores, (buckets, periods) = block.stores, shape
    sums = np.zeros((len(stores) * buckets, periods), np.float32)
    for series in block:
        residuals = residuals_of(series)
        spread = np.sqrt(np.einsum("st,st->s", residuals, residuals) / series.seen.sum(axis=1))
        residuals *= (signs[series.products] / np.maximum(spread, 1e-9))[:, None]
        add_into(sums, np.searchsorted(stores, series.stores) * buckets + series.products % buckets, residuals)
    return Equations(stores, sums.reshape(len(stores), buckets * periods))


def _further_pairs(pairs: IntArray, sketch: Equations, everyone: FloatArray) -> _Pairs:
    """The rest of the chain is all but the two stores."""
    found = []
    for chunk in np.array_split(np.searchsorted(sketch.members, pairs), pairs.shape[1] // _CHUNK_PAIRS + 1, axis=1):
        both = sketch.sums[chunk]
        outside = (everyone - both.sum(axis=0)) * (len(sketch.members) > 2)
        both -= outside * ratio(np.sum(both * outside, axis=2), np.sum(outside**2, axis=1))[:, :, None]
        products = np.prod(ratio(both, np.linalg.norm(both, axis=2, keepdims=True)), axis=0)
        found.append((products.sum(axis=1), np.sum(products**2, axis=1)))
    return pairs[0], pairs[1], *_judged(*map(np.concatenate, zip(*found, strict=True)))


def _without_chain_component(own: FloatArray, outside: FloatArray | None) -> FloatArray:
    """Project out of a region's residuals what they share with the rest of the chain.

    A national promotion, for example, moves stores together without making them allies.
    """
    if outside is None or not outside.any():
        return own
    return own - np.outer(own @ outside / (outside @ outside), outside)


def _pairs(members: IntArray, residuals: FloatArray) -> _Pairs:
    unit = residuals / np.maximum(np.linalg.norm(residuals, axis=1, keepdims=True), 1e-30)
    first, second = np.triu_indices(len(members), 1)
    return (
        members[first],
        members[second],
        *_judged((unit @ unit.T)[first, second], (unit**2 @ unit.T**2)[first, second]),
    )


def _judged(correlations: FloatArray, variances: FloatArray) -> tuple[FloatArray, BoolArray]:
    """Shrink towards zero correlation, by the share of the estimates that is noise, and mark the clear ones."""
    shrinkage = np.clip(variances.sum() / max(np.sum(correlations**2), 1e-30), _LEAST_SHRINKAGE, 1)
    return (1 - shrinkage) * correlations, np.abs(correlations) > _CLEAR * np.sqrt(variances)
