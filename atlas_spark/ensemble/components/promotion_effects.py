"""The effects of prices, promotions and other covariates, as a lift that multiplies a series' sales.

The lift is exp(coefficients @ terms), and levels off as it grows, since shoppers and shelves hold only so much. It is
a Poisson regression around each series' slowly moving baseline. This file has its terms and its link function.
`fit_lifts` in `lifts.py` fits the coefficients, together with those of the calendar effects.

Each covariate is centred on its usual value in the series, and gives three terms:

    own        the series' own value
    shelf      the mean over the other products of the shelf, which take or give sales (cannibalization)
    previous   its own value of the period before, since a promotion borrows from the next week

A shelf is a store, or a product group in a store where the groups are large enough.
"""

from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray, add_into, add_up, ratio
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.shrinkage import NormalEquations
from atlas_spark.panel import Series
from atlas_spark.tags import stored


@stored("promotion_design")
class PromotionDesign:
    """How the covariates that vary within series become the regression's terms, and the terms a lift."""

    columns: IntArray  # (covariates,) their places among the panel's
    logged: BoolArray  # (covariates,) those that are taken as logarithms
    spreads: FloatArray  # (covariates,) standard deviations within series
    shelf_groups: IntArray  # (products,) the part of a store that is each product's shelf
    with_all_terms: int = tuning.COVARIATES_WITH_ALL_TERMS
    widest: float = tuning.WIDEST_COVARIATE
    saturation: float = tuning.LIFT_SATURATION

    @classmethod
    def of(cls, sample: Series, groups: IntArray) -> "PromotionDesign":
        """Measure the sample's covariates. One that never varies within a series is left out."""
        found = []
        for column, values in enumerate(sample.covariates):
            known = sample.seen & ~np.isnan(values)
            logged = bool(known.any() and np.mean(values[known] > 0) > tuning.LOGGED_SHARE and values[known].min() >= 0)
            if logged:
                known &= values > 0
            measured = np.where(known, _logarithm(values) if logged else values, 0).astype(np.float64)
            means = measured.sum(axis=1) / np.maximum(known.sum(axis=1), 1)
            squares = np.sum(((measured - means[:, None]) * known) ** 2)
            if squares > 1e-10 * np.sum(measured**2):
                # A value that seldom moves would make every move an outlier, so the moves set a floor.
                moves = np.abs(np.diff(measured, axis=1))[known[:, 1:] & known[:, :-1]]
                typical = np.median(moves[moves > 0]) if np.any(moves > 0) else 0.0
                found.append((column, logged, max(np.sqrt(squares / known.sum()), typical / tuning.WIDEST_COVARIATE)))
        columns, logs, spreads = zip(*found, strict=True) if found else ((), (), ())
        shelves = groups if len(groups) >= tuning.SMALLEST_SHELF * len(np.unique(groups)) else np.zeros_like(groups)
        return cls(np.array(columns, np.int64), np.array(logs, bool), np.array(spreads, np.float32), shelves)

    @property
    def terms(self) -> list[str]:
        """The terms' names, in the order of the coefficients. The number in a name is the panel's covariate."""
        first = self.columns[: self.with_all_terms]
        kinds = {"own": self.columns, "shelf": first, "previous": first}
        return [f"{kind}_{column}" for kind, columns in kinds.items() for column in columns]

    def standardised(self, covariates: FloatArray) -> FloatArray:
        """Select from the panel's (covariates, series, periods), in standard deviations. NaN stays NaN."""
        values = covariates[self.columns]
        values[self.logged] = _logarithm(values[self.logged])
        return values / self.spreads[:, None, None]

    def centred(self, standardised: FloatArray, usual: FloatArray) -> FloatArray:
        """Subtract the usual values. An unknown value counts as usual."""
        values = np.clip(standardised - usual, -self.widest, self.widest)
        values[np.isnan(values)] = 0
        return values

    def linear_predictor(self, terms: FloatArray, coefficients: FloatArray) -> FloatArray:
        """The logarithm, (series, periods), that the lift would have if it never levelled off."""
        return np.clip((coefficients[:, None, :] @ terms)[:, 0], -self.saturation, 2 * self.saturation)

    def lift(self, linear: FloatArray) -> FloatArray:
        """The factor on sales for a linear predictor."""
        lift: FloatArray = np.exp(np.minimum(linear, self.saturation * np.tanh(linear / self.saturation)))
        return lift

    def newton_step(
        self, terms: FloatArray, sales: FloatArray, expected: FloatArray, linear: FloatArray, recency: FloatArray
    ) -> NormalEquations:
        """Each series' equations for new coefficients, from a fit with these expected sales and linear predictor."""
        if not terms.shape[1]:
            return NormalEquations.unpacked(np.zeros((len(terms), NormalEquations.width(0)), np.float32), 0)
        slopes = 1 - np.tanh(np.maximum(linear, 0) / self.saturation) ** 2
        terms = terms * slopes[:, None, :]
        # The expected sales alone would make a step overshoot at a tall peak that is not yet explained.
        weights = (expected + np.maximum(sales - expected, 0) / 2) * recency
        working = linear * slopes * weights + (sales - expected) * recency
        weighted, totals = terms * weights[:, None, :], weights.sum(axis=1)
        sums = (terms @ weights[:, :, None])[:, :, 0]
        means = ratio(sums, totals[:, None])
        grams = weighted @ terms.transpose(0, 2, 1) - sums[:, :, None] * means[:, None, :]
        moments = (terms @ working[:, :, None])[:, :, 0] - means * working.sum(axis=1)[:, None]
        return NormalEquations(grams, moments, totals / recency.sum())


@dataclass(frozen=True)
class Shelves:
    """The centred covariates of each shelf, summed over its series and weighted by their sales."""

    of_series: IntArray  # (series,) each one's shelf
    weights: FloatArray  # (series,)
    total_weights: FloatArray  # (shelves,)
    sums: FloatArray  # (covariates with all terms, shelves, periods)

    @classmethod
    def of(
        cls, design: PromotionDesign, stores: IntArray, products: IntArray, weights: FloatArray, tiles: list[FloatArray]
    ) -> "Shelves":
        """Sum the tiles, which hold the centred (covariates, series, periods) of these series, in order."""
        keys = stores.astype(np.int64) << 32 | design.shelf_groups[products] + 1
        keys, shelves = np.unique(keys, return_inverse=True)
        sums, first = np.zeros((len(tiles[0][: design.with_all_terms]), len(keys), tiles[0].shape[2]), np.float32), 0
        for tile in tiles:
            rows = slice(first, first := first + tile.shape[1])
            for total, values in zip(sums, tile, strict=False):
                add_into(total, shelves[rows], values * weights[rows, None])
        return cls(shelves, weights, add_up(shelves, weights, len(keys)), sums)

    def terms(self, rows: IntArray | slice, own: FloatArray, before: FloatArray | None = None) -> FloatArray:
        """All (series, terms, periods) of some series, from their own centred covariates.

        `before` is (covariates, series), and holds those of the period before the first.
        """
        (count, series, periods), full = own.shape, len(self.sums)
        shelves, weights = self.of_series[rows], self.weights[rows, None]
        totals = self.total_weights[shelves, None]
        share = ratio(1, np.maximum(totals - weights, 0) + 1e-3 * totals)
        terms = np.empty((count + 2 * full, series, periods), np.float32)
        terms[:count] = own
        terms[count : count + full] = (self.sums[:, shelves] - weights * own[:full]) * share
        terms[count + full :, :, 0] = 0 if before is None else before[:full]
        terms[count + full :, :, 1:] = own[:full, :, :-1]
        return terms.transpose(1, 0, 2)


def _logarithm(values: FloatArray) -> FloatArray:
    return np.log(np.where(values > 0, values, np.nan))
