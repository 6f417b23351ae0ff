"""The paper's context step: a linear regression of sales on covariates, whose residual is factorized.

A covariate that moves within series is centred on each series' own mean, so a dear product's level is not taken
for an effect of price. Each product's coefficient is shrunk towards the common one by empirical Bayes. A covariate
that never moves within a series, such as a store's size, is centred on its overall mean and has one coefficient.
Standard errors are clustered by series.
"""

from functools import partial

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray, add_into
from atlas_spark.atlas.covariates.effects import COMMON, Effects
from atlas_spark.atlas.covariates.estimation import RegressionSums, estimate
from atlas_spark.atlas.covariates.ranges import measure_ranges, usual_values
from atlas_spark.linear import apply
from atlas_spark.panel.block import Block
from atlas_spark.panel.panel import Panel
from atlas_spark.panel.series import Series
from atlas_spark.tags import stored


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
    sums = RegressionSums(
        bordered[:, :-1, :-1], bordered[:, :-1, -1], bordered[:, -1, -1], freedom, stats.product_series
    )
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
