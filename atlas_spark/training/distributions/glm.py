"""Weighted ridge regressions with an offset: a logistic one for chances, and a gamma one for the size of errors."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from atlas_spark.arrays import FloatArray

_RIDGE, _INTERCEPT_RIDGE = 100.0, 0.5  # in rows, on standardised features
_LARGEST_ERROR = 8.0  # times its expected size; a larger one counts by its logarithm
_STEPS, _HALVINGS, _TOLERANCE = 15, 20, 1e-5

# (targets, linear predictor) -> each row's loss, its slope downhill, and its curvature
Loss = Callable[[FloatArray, FloatArray], tuple[FloatArray, FloatArray, FloatArray]]


def logistic_loss(happened: FloatArray, linear: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    chances = expit(linear)
    return np.logaddexp(0, linear) - happened * linear, happened - chances, chances * (1 - chances)


def gamma_loss(sizes: FloatArray, linear: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    ratios = sizes * np.exp(-linear.clip(-50, 50))
    bounded = np.minimum(ratios, _LARGEST_ERROR)
    losses = linear + bounded + _LARGEST_ERROR * np.log(np.maximum(ratios / _LARGEST_ERROR, 1))
    return losses, bounded - 1, np.ones_like(linear)


def fit_glm(
    loss: Loss, features: FloatArray, targets: FloatArray, offset: FloatArray, weights: FloatArray
) -> FloatArray:
    """The intercept, and then the coefficients of (rows, features), by Newton's method with halved steps."""
    design = np.column_stack([np.ones(len(features)), features])
    ridge = np.append(_INTERCEPT_RIDGE, np.full(features.shape[1], _RIDGE))

    def evaluate(at: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        losses, slopes, curvatures = loss(targets, offset + design @ at)
        return float(weights @ losses + ridge @ at**2 / 2), slopes, curvatures

    coefficients: FloatArray = np.zeros(design.shape[1])
    value, slopes, curvatures = evaluate(coefficients)
    for _ in range(_STEPS):
        hessian = (design.T * (weights * curvatures)) @ design + np.diag(ridge)
        step, before = np.linalg.solve(hessian, design.T @ (weights * slopes) - ridge * coefficients), value
        for _ in range(_HALVINGS):
            value, slopes, curvatures = evaluate(coefficients + step)
            if value <= before:
                break
            step /= 2
        coefficients = coefficients + step
        if before - value < _TOLERANCE * weights.sum():
            break
    return coefficients
