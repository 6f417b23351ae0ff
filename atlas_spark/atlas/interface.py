"""What the rest of the package asks of a model. The paper's model and the default ensemble both meet it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.atlas.covariates.effects import Effects
from atlas_spark.atlas.factorization.descent import Objective
from atlas_spark.atlas.factorization.search import Candidate
from atlas_spark.panel.block import Block
from atlas_spark.panel.series import Series

PARTS = ("level", "season_and_trend", "price_and_promotion", "recent_correction")


@dataclass(frozen=True)
class ForecastCells:
    """The pairs of one block to forecast, in the order of series. Every series with a state is among them."""

    stores: IntArray  # (pairs,)
    products: IntArray  # (pairs,)
    rows: IntArray  # (pairs,) the pair's row in the block's state; -1 if it has no history
    covariates: FloatArray  # (covariates, pairs, horizon) float32, already bounded; NaN where there is no plan

    @classmethod
    def of(cls, ahead: Series) -> "ForecastCells":
        """The cells of held-out periods, for just the series that have a state."""
        return cls(ahead.stores, ahead.products, np.arange(len(ahead)), ahead.covariates)


@dataclass(frozen=True)
class Estimate:
    mean: FloatArray  # (pairs, horizon) given that the cell has a row; it may be negative
    parts: FloatArray | None = None  # (PARTS, pairs, horizon), which add up to the mean


class Model(Protocol):
    """A fitted model. It is declared with `@stored`, and holds every constant that its forecasts need."""

    def forecast(self, state: Any, cells: ForecastCells, explain: bool) -> Estimate:
        """Forecast one block's cells from its state, which `TrainedModel.state_of` made."""


@dataclass(frozen=True)
class HoldoutForecast:
    """A forecast of the driver's sample from an earlier origin, made without the periods after it."""

    origin: int  # periods of history
    forecast: FloatArray  # (series with a row before the origin, up to horizon)


@dataclass(frozen=True)
class TrainedModel:
    """All that training gives: the model, a way to summarise history for it, and the results of validation."""

    model: Model
    state_of: Callable[[Block], Any]  # what the model needs of a block's history, as a stored class or None
    sample: Series
    holdouts: tuple[HoldoutForecast, ...]  # intervals are calibrated on their errors
    hyperparameters: Objective  # a warm start gets them back
    candidates: tuple[Candidate, ...] = ()
    effects: tuple[Effects, ...] = ()
