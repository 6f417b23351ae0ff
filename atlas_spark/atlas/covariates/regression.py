"""The paper's context step: a linear regression of sales on covariates, whose residual is factorized.

A covariate that moves within series is centred on each series' own mean, so a dear product's level is not taken
for an effect of price. Each product's coefficient is shrunk towards the common one by empirical Bayes. A covariate
that never moves within a series, such as a store's size, is centred on its overall mean and has one coefficient.
Standard errors are clustered by series.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray, add_into
from atlas_spark.atlas.covariates.effects import COMMON, Effects
from atlas_spark.atlas.covariates.ranges import measure_ranges, usual_values
from atlas_spark.linear import apply
from atlas_spark.panel import Block, Panel, Series
from atlas_spark.tags import stored

_SHRINKAGE_ROUNDS = 30
_FEWEST_CLUSTERS = 10  # with fewer, clustered standard errors are too small


@stored("centring")
class Centring:
    """The means by which covariates are centred for the regression."""

    varies: BoolArray  # (covariates,)
    mean: FloatArray  # (covariates,)
    product_means: FloatArray  # (covariates, products)

    def centred(self, covariates: FloatArray, usual: FloatArray, products: IntArray) -> FloatArray:
        """Return the centred covariates, (covariates, series, periods).

        `usual` is each series' mean, (covariates, series), and also stands in for missing values.
        """
        usual = np.where(np.isnan(usual), self.product_means[:, products], usual)
        centre = np.where(self.varies[:, None], usual, self.mean[:, None])
        return np.where(np.isnan(covariates), usual[:, :, None], covariates) - centre[:, :, None]

    def design(self, series: Series) -> FloatArray:
        """Return the design matrices of centred covariates, (series, covariates, periods), zero where not observed."""
        centred = self.centred(series.covariates, usual_values(series), series.products)
        return (centred * series.seen).transpose(1, 0, 2)


@stored("regression")
class Regression:
    centring: Centring
    coefficients: FloatArray  # (products, covariates) in the user's units

    def effect(self, covariates: FloatArray, usual: FloatArray, products: IntArray) -> FloatArray:
        """Return the sales that the centred covariates explain, (series, periods)."""
        centred = self.centring.centred(covariates, usual, products)
        effect: FloatArray = np.einsum("cst,sc->st", centred, self.coefficients[products])
        return effect

    def residual(self, series: Series) -> Series:
        """Return the series with the covariates' effect subtracted from their sales."""
        return series.to_factorize(series.sales - self.effect(series.covariates, usual_values(series), series.products))


def regress(panel: Panel) -> tuple[Regression, tuple[Effects, ...]]:
    """Regress sales on the covariates, and return the regression and each covariate's estimated effects.

    It takes three passes over the blocks: for the centres, for the normal equations, and for the standard errors.
    """
    stats, count, ranges = panel.stats, len(panel.axes.products), measure_ranges(panel)
    centring = Centring(ranges.varies, ranges.mean, ranges.product_means)
    mean_sales = float(stats.period_sales.sum()) / stats.rows
    bordered = panel.blocks.total(partial(_normal_equations, centring, mean_sales, count))
    freedom = np.maximum(stats.product_rows - stats.product_series, 1)
    sums = _Sums(bordered[:, :-1, :-1], bordered[:, :-1, -1], bordered[:, -1, -1], freedom, stats.product_series)
    common, own = estimate(sums, ranges.varies)
    scores = panel.blocks.total(partial(_score_products, centring, mean_sales, common.values[0], own.values))

    # Row 0 is the common effect, so that of a product is at its position plus one.
    values = np.vstack([common.values, own.values])
    errors = np.vstack([common.standard_errors(scores[0].sum(axis=0)[None]), own.standard_errors(scores[1])])
    degrees = np.concatenate([common.sums.error_freedom, sums.error_freedom])
    effects = []
    for column, covariate in enumerate(panel.axes.covariates):
        rows = np.flatnonzero([True, *((stats.product_rows > 0) & ranges.varies[column])])
        found = values[rows, column], errors[rows, column], degrees[rows]
        effects.append(Effects(covariate.name, "coefficient", rows + COMMON, *found))
    return Regression(centring, own.values), tuple(effects)


def _normal_equations(centring: Centring, mean_sales: float, products: int, block: Block) -> FloatArray:
    """Return each product's X'X bordered by X'y, with the within-series sum of squares of y in the corner."""
    size = len(centring.mean) + 1
    sums = np.zeros((products, size, size))
    for series in block:
        sales = (series.sales.astype(np.float64) - mean_sales) * series.seen
        both = np.concatenate([centring.design(series), sales[:, None]], axis=1)
        bordered = both @ both.transpose(0, 2, 1)
        bordered[:, -1, -1] -= sales.sum(axis=1) ** 2 / series.seen.sum(axis=1)
        add_into(sums, series.products, bordered)
    return sums


def _score_products(
    centring: Centring, mean_sales: float, common: FloatArray, coefficients: FloatArray, block: Block
) -> FloatArray:
    """Sum the outer products of each series' score X'e by product, for the sandwich estimator.

    The result is (2, products, covariates, covariates): under the common coefficients, and under each product's own.
    """
    meats = np.zeros((2, *coefficients.shape, len(common)))
    for series in block:
        design = centring.design(series)
        grams, moments = design @ design.transpose(0, 2, 1), apply(design, series.sales - np.float64(mean_sales))
        for meat, fitted in zip(meats, (grams @ common, apply(grams, coefficients[series.products])), strict=True):
            scores = moments - fitted
            add_into(meat, series.products, scores[:, :, None] * scores[:, None, :])
    return meats


@dataclass(frozen=True)
class _Sums:
    """The sufficient statistics of n linear regressions: one for each product, or the single pooled one."""

    grams: FloatArray  # (n, covariates, covariates) X'X
    moments: FloatArray  # (n, covariates) X'y
    squares: FloatArray  # (n,) sum of squares of y about each series' mean
    freedom: IntArray  # (n,) degrees of freedom: rows less series
    series: IntArray  # (n,)

    def pooled(self) -> "_Sums":
        parts = self.grams, self.moments, self.squares, self.freedom
        grams, moments, squares, freedom = (part.sum(axis=0, keepdims=True) for part in parts)
        return _Sums(grams, moments, squares, freedom, self.series.sum(keepdims=True))

    @property
    def error_freedom(self) -> FloatArray:
        """The degrees of freedom of the standard errors: series less one, or `freedom` where series are too few."""
        return np.where(self.series < _FEWEST_CLUSTERS, self.freedom, self.series - 1).astype(float)


@dataclass(frozen=True)
class Coefficients:
    sums: _Sums
    values: FloatArray  # (n, covariates)
    inverses: FloatArray  # (n, covariates, covariates) of X'X plus the prior's precision
    noise: FloatArray  # (n,) residual variance

    def standard_errors(self, score_squares: FloatArray) -> FloatArray:
        """Return (n, covariates) standard errors: a sandwich estimate clustered by series, plus the prior's share.

        `score_squares` is the sum over series of X'e e'X.
        """
        series = self.sums.series[:, None]
        clustered = self._sandwich(score_squares) * series / np.maximum(series - 1, 1)
        plain = self.noise[:, None] * self._sandwich(self.sums.grams)
        sampling = np.where(series < _FEWEST_CLUSTERS, np.maximum(clustered, plain), clustered)
        from_prior = self.noise[:, None] * _diagonals(self.inverses) - plain
        errors: FloatArray = np.sqrt(np.maximum(sampling, 0) + np.maximum(from_prior, 0))
        return errors

    def _sandwich(self, filling: FloatArray) -> FloatArray:
        return _diagonals(self.inverses @ filling @ self.inverses)


def estimate(sums: _Sums, varies: BoolArray) -> tuple[Coefficients, Coefficients]:
    """Return the common coefficients, by pooled least squares, and each product's, shrunk towards them."""
    pooled = sums.pooled()
    inverses = _inverse(pooled.grams)
    common = apply(inverses, pooled.moments)
    own = _shrunk(sums, common[0], varies)
    noise = np.average(own.noise, weights=sums.freedom, keepdims=True)
    return Coefficients(pooled, common, inverses, noise), own


def _shrunk(sums: _Sums, common: FloatArray, varies: BoolArray) -> Coefficients:
    """Estimate each product's coefficients by empirical Bayes, with a prior centred on the common ones.

    The prior's variance, which is how far products' true coefficients scatter, is estimated by EM.
    """
    moving, squares, freedom = np.outer(varies, varies), sums.squares, sums.freedom
    grams, misfit = sums.grams * moving, (sums.moments - sums.grams @ common) * varies
    left = squares - 2 * (sums.moments * varies) @ common + grams @ common @ common
    floor = 1e-12 * max(float(squares.sum() / freedom.sum()), 1e-100)
    noise, informed = np.maximum(left / freedom, floor), _diagonals(grams) > 0
    spread = common**2 + squares.sum() / np.maximum(_diagonals(grams).sum(axis=0), 1e-100) + floor
    for _ in range(_SHRINKAGE_ROUNDS):
        inverses = _inverse(grams + (noise[:, None] / spread)[:, :, None] * np.eye(len(common))) * moving
        departures = apply(inverses, misfit)
        unexplained = left - np.sum(departures * (2 * misfit - apply(grams, departures)), axis=1)
        noise = np.maximum(unexplained / np.maximum(freedom - np.sum(inverses * grams, axis=(1, 2)), 1), floor)
        scatter = np.sum((departures**2 + noise[:, None] * _diagonals(inverses)) * informed, axis=0)
        spread = np.where(informed.any(axis=0), scatter / np.maximum(informed.sum(axis=0), 1), spread) + 1e-200
    return Coefficients(sums, common + departures, inverses, noise)


def _inverse(grams: FloatArray) -> FloatArray:
    """Invert Gram matrices, with scaling and a tiny ridge so that any units and collinear covariates work."""
    units = np.sqrt(_diagonals(grams))
    scales = np.divide(1, units, out=np.zeros_like(units), where=units > 0)
    outer = scales[:, :, None] * scales[:, None, :]
    inverses: FloatArray = np.linalg.inv(grams * outer + 1e-10 * np.eye(grams.shape[1])) * outer
    return inverses


def _diagonals(matrices: FloatArray) -> FloatArray:
    return np.diagonal(matrices, axis1=1, axis2=2)
