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
from atlas_spark.forecasting.plans import Plan, with_plan
from atlas_spark.panel import Axes, Series
from atlas_spark.progress import ProgressLog
from atlas_spark.training.fitted import BlockState, FittedModel


@dataclass(frozen=True)
class Prediction:
    """The cached forecasts of all blocks. As a context manager, it frees them at the end."""

    request: ForecastRequest
    forecasts: Blocks[Forecast]
    overview: ForecastOverview
    warnings: list[str]  # about the plan, or the lack of one

    def __enter__(self) -> "Prediction":
        return self

    def __exit__(self, *_: object) -> None:
        self.forecasts.release()


def check_size(request: ForecastRequest, axes: Axes) -> None:
    """Refuse a request for more forecasts than the limit."""
    stores, products, _ = axes.shape
    if request.all_pairs and stores * products * request.horizon > limits.FORECAST_CELLS:
        raise SettingsError(
            f"All pairs of {stores:,} stores and {products:,} products make more than {limits.FORECAST_CELLS:,} "
            "forecasts, the limit. Pass --pairs active, or a shorter --horizon."
        )


def make_forecasts(
    fitted: FittedModel,
    states: Blocks[BlockState],
    request: ForecastRequest,
    plan: Plan | None,
    runtime: Runtime,
    progress: ProgressLog,
) -> Prediction:
    """Forecast all blocks in one pass, which also gives the totals and checks that every number is finite."""
    if request.horizon > fitted.horizon:
        raise SettingsError(
            f"The model was fitted and calibrated for {fitted.horizon} periods ahead, so it cannot forecast "
            f"{request.horizon}. Fit it again with that --horizon."
        )
    check_size(request, fitted.axes)
    with progress.stage("Predict"):
        lean = _for_executors(fitted)
        inputs: Blocks[Any] = states.map(lambda state: (state, None))
        if plan:
            inputs = with_plan(lean, request.horizon, states, plan.slabs, runtime)
        forecasts = inputs.map(partial(_forecast, lean, request)).cache()
        overview = forecasts.total(partial(ForecastOverview.of, lean))
    if overview.not_finite:
        raise ForecastError(
            f"{overview.not_finite:,} forecasts are not finite, so nothing was published. Look for extreme sales or "
            "covariates with `atlas-spark check`, or raise --ridge."
        )
    if not overview.cells:
        raise SettingsError("No pair is left to forecast. Raise --dead-after, or leave it out.")
    has_covariates = any(np.any(split.predictor.ranges.varies) for split in fitted.splits)
    unplanned = ["No --future was given, so every covariate takes its series' usual value."] * has_covariates
    return Prediction(request, forecasts, overview, plan.warnings(overview.plan_use) if plan else unplanned)


def _for_executors(fitted: FittedModel) -> FittedModel:
    """The model without the record of its training, which would only make every task larger."""
    splits = (replace(split, fits=(), candidates=(), effects=(), rivals=None) for split in fitted.splits)
    return replace(fitted, splits=tuple(splits))


def _forecast(fitted: FittedModel, request: ForecastRequest, inputs: tuple[BlockState, Series | None]) -> Forecast:
    state, plan = inputs
    block_stores = fitted.layout.blocks[state.split] == state.block
    return forecast_block(fitted.split(state.split).predictor, request, block_stores, state, plan)
