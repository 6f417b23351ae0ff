"""What the rest of the package asks of a model."""

from dataclasses import dataclass
from typing import Any, Protocol

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.atlas.covariates.effects import Effects
from atlas_spark.atlas.factorization.search import Candidate
from atlas_spark.panel.block import Block
from atlas_spark.panel.series import Series

PARTS = ("level", "season_and_trend", "price_and_promotion", "recent_correction")


@dataclass(frozen=True)
class ForecastCells:
    """Pairs of one block's stores to forecast, ordered as series are. Every with_state series is among them."""

    stores: IntArray  # (pairs,)
    products: IntArray  # (pairs,)
    rows: IntArray  # (pairs,) the pair's place among the block's series, tile after tile; -1 if it has no history
    covariates: FloatArray  # (covariates, pairs, horizon) float32, already bounded; NaN where there is no plan


@dataclass(frozen=True)
class Estimate:
    mean: FloatArray  # (pairs, horizon) given that the cell has a row; it may be negative
    parts: FloatArray | None = None  # (PARTS, pairs, horizon), which add up to the mean


class Model(Protocol):
    """A frozen dataclass of arrays, numbers, text, tuples and other such dataclasses, so that it can be saved."""

    def remember(self, block: Block) -> Any:
        """What `forecast` needs of a block's history, as one such dataclass. The block may have no series."""

    def forecast(self, state: Any, cells: ForecastCells, explain: bool) -> Estimate: ...


@dataclass(frozen=True)
class HoldoutForecast:
    """A forecast of the sample from an earlier origin, made without the periods after it."""

    periods: int  # of history
    forecast: FloatArray  # (sample series, up to horizon); NaN for pairs with no earlier row


@dataclass(frozen=True)
class TrainedModel:
    model: Model
    sample: Series
    holdouts: tuple[HoldoutForecast, ...]  # intervals are calibrated on their errors
    hyperparameters: Any  # what validation chose, as a dataclass that knows no axis; a warm start gets it back
    candidates: tuple[Candidate, ...] = ()
    effects: tuple[Effects, ...] = ()
