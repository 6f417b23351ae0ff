"""Everything that a forecast needs, apart from each block's state. These classes are the saved format."""

from dataclasses import asdict
from typing import Any

from atlas_spark.arrays import BoolArray, FloatArray
from atlas_spark.atlas.covariates.effects import Effects
from atlas_spark.atlas.covariates.ranges import CovariateRanges
from atlas_spark.atlas.factorization.rivals import Rivals
from atlas_spark.atlas.factorization.search import Candidate
from atlas_spark.atlas.interface import Model
from atlas_spark.atlas.training_context import NamedFit
from atlas_spark.packing.block_layout import BlockLayout
from atlas_spark.packing.keys import Keys
from atlas_spark.panel.panel import Axes
from atlas_spark.tags import stored
from atlas_spark.training.intervals import ConformalIntervals
from atlas_spark.training.series_summary import SeriesSummary


@stored("predictor")
class Predictor:
    """The part of a split that executors need."""

    model: Model
    calibration: ConformalIntervals
    ranges: CovariateRanges
    stores: BoolArray  # (stores,) those that it forecasts
    products: BoolArray  # (products,)
    sold_stores: BoolArray  # (stores,) those with history
    sold_products: BoolArray  # (products,)
    presence: FloatArray  # (horizon,) how a period scales the chance of a row, as a closed Sunday does
    new_pair_chance: FloatArray  # (horizon,) of a row, for a pair that never had one


@stored("fitted_split")
class FittedSplit:
    number: int  # in the layout
    predictor: Predictor
    shared_errors: dict[str, float]  # for each level of totals, the error that its cells share, as a share of sales
    holdouts: int
    fits: tuple[NamedFit, ...]
    hyperparameters: Any
    hyperparameters_age: int  # periods since validation made it
    candidates: tuple[Candidate, ...]
    effects: tuple[Effects, ...]
    rivals: Rivals | None


@stored("fitted_model")
class FittedModel:
    keys: Keys
    axes: Axes
    layout: BlockLayout
    settings: dict[str, Any]  # those that shaped it
    splits: tuple[FittedSplit, ...]

    @property
    def horizon(self) -> int:
        return int(self.settings["horizon"])

    @property
    def levels(self) -> tuple[int, ...]:
        return self.splits[0].predictor.calibration.levels

    @property
    def losses(self) -> list[float]:
        """Of the first factorization, after each sweep."""
        return next((list(fit.factorization.losses) for split in self.splits for fit in split.fits), [])

    @property
    def description(self) -> str:
        """The model's name, and its settings unless splits have several."""
        chosen = [fit.objective for split in self.splits for fit in split.fits[-1:]]
        return f"{self.settings['model']} ({chosen[0]})" if len(chosen) == 1 else str(self.settings["model"])

    def fit_records(self) -> list[dict[str, Any]]:
        return [
            {"split": self.layout.splits.names[split.number], "name": fit.name, **asdict(fit.objective)}
            | {"losses": fit.factorization.losses, "converged": fit.factorization.converged}
            for split in self.splits
            for fit in split.fits
        ]

    def candidate_records(self) -> list[dict[str, Any]]:
        return [
            {"split": self.layout.splits.names[split.number], **asdict(candidate.objective), "rmse": candidate.error}
            for split in self.splits
            for candidate in split.candidates
        ]


@stored("block_state")
class BlockState:
    """What is kept of one block's history."""

    block: int
    split: int
    summary: SeriesSummary
    model_state: Any
