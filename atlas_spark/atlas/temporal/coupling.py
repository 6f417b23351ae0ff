"""The update of the week factors W in the end-to-end fit, where a forecaster ties each week to those before it.

It lowers  sum_t (w_t' grams[t] w_t - 2 moments[t]' w_t) + weight * coupling_loss(W).
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from atlas_spark.arrays import FloatArray
from atlas_spark.atlas.temporal.forecaster import Forecaster
from atlas_spark.atlas.temporal.lstm import Lstm, require_torch
from atlas_spark.atlas.temporal.sarima import Sarima
from atlas_spark.linear import apply, conjugate_gradients, quadratic

TOLERANCE = 1e-10  # of the linear system's residual, against its right side
MOST_ITERATIONS = 1000
GRADIENT_STEPS = 10
STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.02)


def coupling_loss(week_factors: FloatArray, forecaster: Forecaster) -> float:
    """Return the forecaster's sum of squared one-step-ahead errors on the week factors.

    A seasonal SARIMA has no errors in its first season.
    """
    model = _sarima_or_lstm(forecaster)
    errors = week_factors - model.one_step(week_factors)
    if isinstance(model, Sarima):
        for column, series_model in enumerate(model.models):
            errors[: series_model.first_week(model.season), column] = 0.0
    return float(np.nansum(errors**2))


def coupled_week_step(
    grams: FloatArray,  # (weeks, rank, rank), the ridge included
    moments: FloatArray,  # (weeks, rank)
    week_factors: FloatArray,  # (weeks, rank), where the step starts
    forecaster: Forecaster,
    weight: float,
) -> FloatArray:
    """Return week factors that lower the weeks' squared error plus `weight` times the coupling loss.

    For SARIMA they are the exact minimum; for the LSTM, a point that is no worse than the start.
    """
    model = _sarima_or_lstm(forecaster)
    start = np.asarray(week_factors, dtype=np.float64)
    if np.isnan(start).any():
        start = np.where(np.isnan(start), model.one_step(start), start)
    # Each week's own curvature, which both solvers use to scale their steps.
    inverses = np.linalg.pinv(grams + weight * np.eye(start.shape[1]), hermitian=True)
    if isinstance(model, Sarima):
        return _linear_step(grams, moments, inverses, start, model, weight)
    return _gradient_steps(grams, moments, inverses, start, model, weight)


def _linear_step(
    grams: FloatArray, moments: FloatArray, inverses: FloatArray, start: FloatArray, sarima: Sarima, weight: float
) -> FloatArray:
    """Solve (grams + weight A'A) step = -gradient, where A is SARIMA's autoregressive form.

    The matrix is banded, but a season makes the band 53 x rank wide and a moving average has no last lag.
    So it is never formed: conjugate gradients apply it through the filters.
    """
    from atlas_spark.atlas.temporal.sarima_filters import error_change, errors, pulled_back

    def through(filtered: Callable[..., FloatArray], factors: FloatArray) -> FloatArray:
        pulls = np.empty_like(factors)
        for column, model in enumerate(sarima.models):
            error = filtered(factors[:, column], model, sarima.season)
            pulls[:, column] = pulled_back(error, len(factors), model, sarima.season)
        return apply(grams, factors) + weight * pulls

    right, floor = moments - through(errors, start), float(np.vdot(moments, apply(inverses, moments)))
    matrix = partial(through, error_change)
    return start + conjugate_gradients(matrix, inverses, right, MOST_ITERATIONS, TOLERANCE**2, floor)


def _gradient_steps(
    grams: FloatArray, moments: FloatArray, inverses: FloatArray, start: FloatArray, lstm: Lstm, weight: float
) -> FloatArray:
    require_torch()
    from atlas_spark.atlas.temporal.lstm_training import half_coupling_gradient

    def loss(factors: FloatArray) -> float:
        return quadratic(grams, moments, factors) + weight * coupling_loss(factors, lstm)

    factors, lowest = start, loss(start)
    for _ in range(GRADIENT_STEPS):
        gradient = apply(grams, factors) - moments + weight * half_coupling_gradient(factors, lstm)
        direction = apply(inverses, gradient)
        if np.vdot(gradient, direction) <= TOLERANCE * abs(lowest):
            break
        for length in STEP_LENGTHS:
            trial = factors - length * direction
            if (reached := loss(trial)) < lowest:
                factors, lowest = trial, reached
                break
        else:
            break
    return factors


def _sarima_or_lstm(forecaster: Forecaster) -> Sarima | Lstm:
    if not isinstance(forecaster, Sarima | Lstm):
        raise TypeError(f"Only SARIMA and the LSTM can be fitted end to end, not {type(forecaster).__name__}.")
    return forecaster
