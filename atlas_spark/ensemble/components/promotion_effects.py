"""The effects of prices, promotions and other covariates, as a lift that multiplies a series' sales.

The lift is exp(coefficients @ terms), and levels off as it grows, since shoppers and shelves hold only so much. It is
a Poisson regression around each series' slowly moving baseline. This file has its terms and its link function.
`fit_lifts` in `lifts.py` fits the coefficients, together with those of the calendar effects.

Each covariate is centred on its usual value in the series, and gives three terms:

    own        the series' own value
    shelf      the mean over the other products of the shelf, which take or give sales (cannibalization)
    previous   its own value of the period before, since a promotion borrows from the next week

A shelf is a store, or a product group in a store where the groups are large enough. A price gives more terms, because
shoppers answer a cut that is new, and above all one that is advertised:

    change        the size of its move since the period before, so that a cut and a rise may differ in effect
    cut_with      its fall since that period, or zero, times each other covariate, such as a feature or a display
    price_with    the price times each other covariate
    price_rival   the price times that of the shelf, since a deal sells less beside a rival's

Those four are fitted by product only. A single series has too few deep cuts to tell them from chance.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray, add_into, add_up, ratio
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.components.truncation import PoissonFit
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
    price: int | None = None  # the place in `columns` of the price that has interactions
    interaction_size: float = tuning.INTERACTION_SIZE

    @classmethod
    def of(cls, variation: FloatArray, groups: IntArray, is_price: BoolArray) -> "PromotionDesign":
        """Start from the sum of `measure_variation`. A covariate that never varies within a series is left out."""
        (plain, positive), columns = variation, np.arange(variation.shape[2])
        logged = (positive[0] > tuning.LOGGED_SHARE * plain[0]) & (plain[1] == 0)
        count, _, squares, whole, moves, distance = np.where(logged, positive, plain)
        # A value that seldom moves would make every move an outlier, so the moves set a floor.
        spreads = np.maximum(np.sqrt(ratio(squares, count)), ratio(distance, moves) / tuning.WIDEST_COVARIATE)
        shelves = groups if len(groups) >= tuning.SMALLEST_SHELF * len(np.unique(groups)) else np.zeros_like(groups)
        varies = squares > 1e-10 * whole
        prices = np.flatnonzero(is_price[varies][: tuning.COVARIATES_WITH_ALL_TERMS]).tolist()
        return cls(columns[varies], logged[varies], spreads[varies], shelves, price=next(iter(prices), None))

    @property
    def terms(self) -> list[str]:
        """The terms' names, in the order of the coefficients. The number in a name is the panel's covariate."""
        return list(self._sources)

    @property
    def linear_terms(self) -> int:
        """The number of terms before the price's interactions."""
        return len(self.columns) + 2 * len(self.columns[: self.with_all_terms])

    def terms_of(self, columns: Collection[int]) -> BoolArray:
        """A mask of the terms that come from some of the panel's covariates."""
        return np.array([any(each in columns for each in sources) for sources in self._sources.values()], bool)

    @property
    def _sources(self) -> dict[str, tuple[int, ...]]:
        """The panel's covariates that each term is made of."""
        every, first = self.columns.tolist(), self.columns[: self.with_all_terms].tolist()
        kinds = {"own": every, "shelf": first, "previous": first}
        sources: dict[str, tuple[int, ...]] = {f"{kind}_{each}": (each,) for kind in kinds for each in kinds[kind]}
        if self.price is not None:
            price = first.pop(self.price)
            sources |= {f"{kind}_{price}": (price,) for kind in ("change", "price_rival")}
            sources |= {f"{kind}_{each}": (price, each) for kind in ("cut_with", "price_with") for each in first}
        return sources

    def interactions(self, own: FloatArray, shelf: FloatArray, previous: FloatArray) -> FloatArray:
        """The price's further terms. All arrays are (terms, series, periods)."""
        if self.price is None:
            return own[:0]
        price, others = own[self.price], np.delete(own[: self.with_all_terms], self.price, axis=0)
        cut = np.minimum(move := price - previous[self.price], 0)
        terms: FloatArray = np.concatenate(
            [[2 * np.abs(move), price * shelf[self.price]], cut * others, price * others]
        )
        return (terms * np.float32(self.interaction_size)).clip(-self.widest, self.widest)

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
        if not len(self.columns):
            return np.broadcast_to(np.float32(1), linear.shape)
        lift: FloatArray = np.exp(np.minimum(linear, self.saturation * np.tanh(linear / self.saturation)))
        return lift

    def newton_step(
        self, terms: FloatArray, fit: PoissonFit, linear: FloatArray, recency: FloatArray
    ) -> NormalEquations:
        """Each series' equations for new coefficients, from a fit with this linear predictor."""
        if not terms.shape[1]:
            return NormalEquations.unpacked(np.zeros((len(terms), NormalEquations.width(0)), np.float32), 0)
        sales, expected = fit.sales, fit.expected
        slopes = 1 - np.tanh(np.maximum(linear, 0) / self.saturation) ** 2
        terms = terms * slopes[:, None, :]
        # The expected sales alone would make a step overshoot at a tall peak that is not yet explained.
        weights = (expected + np.maximum(sales - expected, 0) / 2) * recency * fit.sensitivity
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

    design: PromotionDesign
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
        return cls(design, shelves, weights, add_up(shelves, weights, len(keys)), sums)

    def terms(
        self,
        rows: IntArray | slice,
        own: FloatArray,
        before: FloatArray | None = None,
        summed: FloatArray | None = None,
    ) -> FloatArray:
        """All (series, terms, periods) of some series, from their own centred covariates.

        `before` is (covariates, series), and holds those of the period before the first. `summed` is what the
        series added to their shelves, if that is not `own`.
        """
        (count, series, periods), full = own.shape, len(self.sums)
        shelves, weights = self.of_series[rows], self.weights[rows, None]
        totals = self.total_weights[shelves, None]
        share = ratio(1, np.maximum(totals - weights, 0) + 1e-3 * totals)
        terms = np.empty((len(self.design.terms), series, periods), np.float32)
        terms[:count] = own
        shelf, previous, interactions = np.split(terms[count:], [full, 2 * full])
        shelf[:] = (self.sums[:, shelves] - weights * (own if summed is None else summed)[:full]) * share
        previous[:, :, 0] = 0 if before is None else before[:full]
        previous[:, :, 1:] = own[:full, :, :-1]
        interactions[:] = self.design.interactions(own, shelf, previous)
        return terms.transpose(1, 0, 2)


def measure_variation(covariates: int, tiles: Iterable[Series]) -> FloatArray:
    """Sums over the series, (2, 6, covariates), of the values as they are and of their logarithms.

    They are: the known values, the negative ones, the squares about each series' mean and about zero, the moves from
    one period to the next, and the sizes of those.
    """
    sums = np.zeros((2, 6, covariates))
    for series in tiles:
        for column, plain in enumerate(series.covariates[:covariates]):
            for total, values in zip(sums, (plain, _logarithm(plain)), strict=True):
                known, moves = ~np.isnan(values), np.abs(np.diff(values, axis=1))
                values = np.where(known, values, 0).astype(np.float64)
                means = values.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
                squares = np.sum(((values - means) * known) ** 2), np.sum(values**2)
                total[:, column] += known.sum(), np.sum(values < 0), *squares, np.sum(moves > 0), np.nansum(moves)
    return sums


def _logarithm(values: FloatArray) -> FloatArray:
    return np.log(np.where(values > 0, values, np.nan))
