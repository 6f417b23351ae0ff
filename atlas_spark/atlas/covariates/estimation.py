"""Regression coefficients, with empirical Bayes shrinkage and clustered standard errors, from sufficient statistics."""

from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.linear import apply

_SHRINKAGE_ROUNDS = 30
_FEWEST_CLUSTERS = 10  # with fewer, clustered standard errors are too small


@dataclass(frozen=True)
class RegressionSums:
    """The sufficient statistics of n linear regressions: one for each product, or the single pooled one."""

    grams: FloatArray  # (n, covariates, covariates) X'X
    moments: FloatArray  # (n, covariates) X'y
    squares: FloatArray  # (n,) sum of squares of y about each series' mean
    freedom: IntArray  # (n,) degrees of freedom: rows less series
    series: IntArray  # (n,)

    def pooled(self) -> "RegressionSums":
        parts = self.grams, self.moments, self.squares, self.freedom
        grams, moments, squares, freedom = (part.sum(axis=0, keepdims=True) for part in parts)
        return RegressionSums(grams, moments, squares, freedom, self.series.sum(keepdims=True))

    @property
    def error_freedom(self) -> FloatArray:
        """The degrees of freedom of the standard errors: series less one, or `freedom` where series are too few."""
        return np.where(self.series < _FEWEST_CLUSTERS, self.freedom, self.series - 1).astype(float)


@dataclass(frozen=True)
class Coefficients:
    sums: RegressionSums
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


def estimate(sums: RegressionSums, varies: BoolArray) -> tuple[Coefficients, Coefficients]:
    """Return the common coefficients, by pooled least squares, and each product's, shrunk towards them."""
    pooled = sums.pooled()
    inverses = _inverse(pooled.grams)
    common = apply(inverses, pooled.moments)
    own = _shrunk(sums, common[0], varies)
    noise = np.average(own.noise, weights=sums.freedom, keepdims=True)
    return Coefficients(pooled, common, inverses, noise), own


def _shrunk(sums: RegressionSums, common: FloatArray, varies: BoolArray) -> Coefficients:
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
