"""Prices, promotions and other covariates, as a lift that multiplies a series' sales.

The lift is exp(coefficients @ terms), levelling off as it grows, since shoppers and shelves hold only so much. It is
fitted as a Poisson regression around each series' slowly moving baseline.
A covariate gives three terms: its departure from what is usual in the series; that of the store's other products,
which take or give sales; and its own of the period before, since a promotion borrows from the next week.
"""

from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray, add_into, add_up
from atlas_spark.ensemble.shrinkage import Evidence, Ridges
from atlas_spark.ensemble.sums import ratio
from atlas_spark.ensemble.timeline import Timeline
from atlas_spark.panel.series import Series
from atlas_spark.tags import stored

RIDGES = Ridges(chain=1, product=40, store=30, series=50)
BASELINE_WEEKS = 8
_USUAL_WEEKS = 26
_WIDEST = 5.0  # departure, in standard deviations
_STRONGEST = 3.0  # lift, as its logarithm
_MOST_WITH_ALL_TERMS = 4  # the cost grows with the square of the terms, so later covariates get only their own
_SMALLEST_SHELF = 8  # products in a group, on average, for a product's siblings to be those of its group


@stored("scales")
class Scales:
    """How the covariates that move within series are measured."""

    columns: IntArray  # (covariates,) among the panel's
    logged: BoolArray  # (covariates,) those that are above zero, as a price is
    spreads: FloatArray  # (covariates,) standard deviations within series

    @classmethod
    def of(cls, sample: Series) -> "Scales":
        found = []
        for column, values in enumerate(sample.covariates):
            known = sample.seen & ~np.isnan(values)
            logged = bool(known.any() and np.mean(values[known] > 0) > 0.99 and values[known].min() >= 0)
            if logged:
                known &= values > 0
            measured = np.where(known, _logarithm(values) if logged else values, 0).astype(np.float64)
            means = measured.sum(axis=1) / np.maximum(known.sum(axis=1), 1)
            squares = np.sum(((measured - means[:, None]) * known) ** 2)
            if squares > 1e-10 * np.sum(measured**2):
                # A value that seldom moves would make every move an outlier, so the moves set a floor.
                moves = np.abs(np.diff(measured, axis=1))[known[:, 1:] & known[:, :-1]]
                typical = np.median(moves[moves > 0]) if np.any(moves > 0) else 0.0
                found.append((column, logged, max(np.sqrt(squares / known.sum()), typical / _WIDEST)))
        columns, logs, spreads = zip(*found, strict=True) if found else ((), (), ())
        return cls(np.array(columns, np.int64), np.array(logs, bool), np.array(spreads, np.float32))

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def full(self) -> int:
        """How many of the first covariates have all three terms."""
        return min(len(self), _MOST_WITH_ALL_TERMS)

    @property
    def terms(self) -> int:
        return len(self) + 2 * self.full

    def measured(self, covariates: FloatArray) -> FloatArray:
        """From the panel's (covariates, series, periods) to these. NaN stays."""
        values = covariates[self.columns]
        values[self.logged] = _logarithm(values[self.logged])
        return values / self.spreads[:, None, None]


@dataclass(frozen=True)
class Departures:
    values: FloatArray  # (covariates, series, periods), zero where unknown
    usual: FloatArray  # (covariates, series) at the origin, NaN if never known

    @classmethod
    def of(cls, series: Series, scales: Scales, timeline: Timeline) -> "Departures":
        measured = scales.measured(series.covariates)
        known = series.seen & ~np.isnan(measured)
        nearby = timeline.nearby(_USUAL_WEEKS)
        usual = ratio(np.where(known, measured, 0) @ nearby, known.astype(np.float32) @ nearby, np.nan)
        return cls(departure(np.where(known, measured, np.nan), usual), usual[:, :, -1].copy())


@dataclass(frozen=True)
class Siblings:
    """The departures of each shelf, weighted by sales. A shelf is a store, or a product group in a store."""

    shelves: IntArray  # (series,)
    weights: FloatArray  # (series,)
    shelf_weights: FloatArray  # (shelves,)
    shelf_sums: FloatArray  # (covariates, shelves, periods)

    @classmethod
    def of(cls, stores: IntArray, groups: IntArray, weights: FloatArray, tiles: list[FloatArray]) -> "Siblings":
        """`tiles` hold the (covariates, series, periods) departures of these series, in order."""
        keys, shelves = np.unique(stores.astype(np.int64) << 32 | groups + 1, return_inverse=True)
        sums, first = np.zeros((len(tiles[0]), len(keys), tiles[0].shape[2]), np.float32), 0
        for tile in tiles:
            rows = slice(first, first := first + tile.shape[1])
            for total, values in zip(sums, tile, strict=True):
                add_into(total, shelves[rows], values * weights[rows, None])
        return cls(shelves, weights, add_up(shelves, weights, len(keys)), sums)

    def terms(self, rows: slice, own: FloatArray, before: FloatArray | None = None) -> FloatArray:
        """(series, terms, periods). `before` is (covariates, series), of the period before the first."""
        (count, series, periods), full = own.shape, len(self.shelf_sums)
        shelves, weights = self.shelves[rows], self.weights[rows, None]
        shelf_weights = self.shelf_weights[shelves, None]
        share = ratio(1, np.maximum(shelf_weights - weights, 0) + 1e-3 * shelf_weights)
        terms = np.empty((count + 2 * full, series, periods), np.float32)
        terms[:count] = own
        terms[count : count + full] = (self.shelf_sums[:, shelves] - weights * own[:full]) * share
        terms[count + full :, :, 0] = 0 if before is None else before[:full]
        terms[count + full :, :, 1:] = own[:full, :, :-1]
        return terms.transpose(1, 0, 2)


def shelf_groups(groups: IntArray) -> IntArray:
    """The product groups if they are large enough to be shelves, and else one group of all."""
    return groups if len(groups) >= _SMALLEST_SHELF * len(np.unique(groups)) else np.zeros_like(groups)


def departure(measured: FloatArray, usual: FloatArray) -> FloatArray:
    values = np.clip(measured - usual, -_WIDEST, _WIDEST)
    values[np.isnan(values)] = 0
    return values


def pull(terms: FloatArray, coefficients: FloatArray) -> FloatArray:
    """(series, periods) the logarithm of a lift that never levelled off."""
    return np.clip((coefficients[:, None, :] @ terms)[:, 0], -_STRONGEST, 2 * _STRONGEST)


def lift_of(pulls: FloatArray) -> FloatArray:
    lift: FloatArray = np.exp(np.minimum(pulls, _STRONGEST * np.tanh(pulls / _STRONGEST)))
    return lift


def lift_evidence(
    terms: FloatArray, sales: FloatArray, expected: FloatArray, pulls: FloatArray, recency: FloatArray
) -> Evidence:
    """One Newton step's equations, from a fit with these expected sales and pulls."""
    if not terms.shape[1]:
        return Evidence.unpacked(np.zeros((len(terms), Evidence.width(0)), np.float32), 0)
    slopes = 1 - np.tanh(np.maximum(pulls, 0) / _STRONGEST) ** 2
    terms = terms * slopes[:, None, :]
    # The expected sales alone would make a step overshoot at a tall peak that is not yet explained.
    weights = (expected + np.maximum(sales - expected, 0) / 2) * recency
    working = pulls * slopes * weights + (sales - expected) * recency
    weighted, totals = terms * weights[:, None, :], weights.sum(axis=1)
    sums = (terms @ weights[:, :, None])[:, :, 0]
    means = ratio(sums, totals[:, None])
    grams = weighted @ terms.transpose(0, 2, 1) - sums[:, :, None] * means[:, None, :]
    moments = (terms @ working[:, :, None])[:, :, 0] - means * working.sum(axis=1)[:, None]
    return Evidence(grams, moments, totals / recency.sum())


def _logarithm(values: FloatArray) -> FloatArray:
    return np.log(np.where(values > 0, values, np.nan))
