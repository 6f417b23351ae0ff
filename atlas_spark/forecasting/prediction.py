"""Forecast every block from a fitted model."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from atlas_spark import limits
from atlas_spark.engines.blocks import Blocks
from atlas_spark.engines.runtime import Runtime
from atlas_spark.errors import ForecastError, SettingsError
from atlas_spark.forecasting.block_forecast import Forecast, ForecastRequest, forecast_block
from atlas_spark.forecasting.overview import ForecastOverview
from atlas_spark.forecasting.plans import plan_warnings, with_plan
from atlas_spark.packing.slabs import Slab
from atlas_spark.panel.series import Series
from atlas_spark.progress import ProgressLog
from atlas_spark.settings import Settings
from atlas_spark.training.fitted import BlockState, FittedModel


@dataclass(frozen=True)
class Prediction:
    request: ForecastRequest
    forecasts: Blocks[Forecast]
    overview: ForecastOverview


def request_of(settings: Settings) -> ForecastRequest:
    return ForecastRequest(
        settings.horizon, settings.pairs == "all", settings.dead_after, settings.allow_negative, settings.explain
    )


def check_size(request: ForecastRequest, stores: int, products: int) -> None:
    if request.all_pairs and stores * products * request.horizon > limits.FORECAST_CELLS:
        raise SettingsError(
            f"All pairs of {stores:,} stores and {products:,} products make more than {limits.FORECAST_CELLS:,} "
            "forecasts, the limit. Pass --pairs active, or a shorter --horizon."
        )


def make_forecasts(
    fitted: FittedModel,
    states: Blocks[BlockState],
    request: ForecastRequest,
    plan: tuple[Blocks[Slab], int] | None,
    runtime: Runtime,
    progress: ProgressLog,
) -> Prediction:
    if request.horizon > fitted.horizon:
        raise SettingsError(
            f"The model was fitted and calibrated for {fitted.horizon} periods ahead, so it cannot forecast "
            f"{request.horizon}. Fit it again with that --horizon."
        )
    check_size(request, *fitted.axes.shape[:2])
    with progress.stage("Predict"):
        lean = _for_executors(fitted)
        inputs: Blocks[Any] = states.map(lambda state: (state, None))
        if plan:
            inputs = with_plan(lean, request.horizon, states, plan[0], runtime)
        forecasts = inputs.map(partial(_forecast, lean, request)).cache()
        overview = forecasts.total(partial(ForecastOverview.of, lean))
    if overview.not_finite:
        raise ForecastError(
            f"{overview.not_finite:,} forecasts are not finite, so nothing was published. Look for extreme sales or "
            "covariates with `atlas-spark check`, or raise --ridge."
        )
    if not overview.cells:
        raise SettingsError("No pair is left to forecast. Raise --dead-after, or leave it out.")
    if plan:
        progress.warn(*plan_warnings(plan[1], overview.plan_use))
    elif any(np.any(split.predictor.ranges.varies) for split in fitted.splits):
        progress.warn("No --future was given, so every covariate takes its series' usual value.")
    return Prediction(request, forecasts, overview)


def _for_executors(fitted: FittedModel) -> FittedModel:
    splits = (replace(split, fits=(), candidates=(), effects=(), rivals=None) for split in fitted.splits)
    return replace(fitted, splits=tuple(splits))


def _forecast(fitted: FittedModel, request: ForecastRequest, inputs: tuple[BlockState, Series | None]) -> Forecast:
    state, plan = inputs
    predictor = next(split.predictor for split in fitted.splits if split.number == state.split)
    return forecast_block(predictor, request, fitted.layout.blocks[state.split] == state.block, state, plan)
