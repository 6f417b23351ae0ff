"""Fit every split of the packed sales, side by side."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from atlas_spark.atlas.factorization.factors import carried_over
from atlas_spark.atlas.training_context import Checkpoints, TrainingContext
from atlas_spark.engines.blocks import Blocks
from atlas_spark.packing.pack import PackedSales
from atlas_spark.panel.panel import Panel
from atlas_spark.progress import ProgressLog
from atlas_spark.settings import InputSettings, ModelSettings, Settings
from atlas_spark.training.fitted import BlockState, FittedModel, FittedSplit
from atlas_spark.training.one_split import SplitPanel, fit_split, remember

T = TypeVar("T")

_AT_ONCE = 4  # each holds a sample on the driver
_FREE_TO_CHANGE = {"as_of", "max_sweeps", "tolerance", "store_covariances", "product_covariances"}


@dataclass(frozen=True)
class Fit:
    fitted: FittedModel
    states: Blocks[BlockState]
    panels: list[Panel]  # as filtered


def fit_all(
    packed: PackedSales,
    settings: Settings,
    progress: ProgressLog,
    earlier: FittedModel | None = None,
    checkpoints: Callable[[Panel], Checkpoints] | None = None,
) -> Fit:
    """`earlier` is a model to warm-start from, if its settings were the same."""
    shaping = shaping_settings(settings)

    def fit(whole: SplitPanel) -> tuple[FittedSplit, Panel]:
        name = packed.layout.splits.names[whole.number]
        scope = whole.filtered(settings.min_store_rows, settings.min_product_rows, progress.of(name))
        training = TrainingContext(settings, progress.of(name), checkpoints(scope.panel) if checkpoints else None)
        training.wants_holdouts = bool(settings.levels)
        age = _warm(training, earlier, name, scope.panel) if earlier and earlier.settings == shaping else 0
        return fit_split(scope, training, settings.levels, age), scope.panel

    results = side_by_side(fit, scopes(packed), packed.on_spark)
    season = packed.axes.calendar.season
    states = [
        panel.blocks.map(partial(remember, split.predictor.model, split.number, settings.horizon, season))
        for split, panel in results
    ]
    fitted = FittedModel(packed.keys, packed.axes, packed.layout, shaping, tuple(split for split, _ in results))
    return Fit(fitted, reduce(lambda some, more: some.union(more), states).cache(), [panel for _, panel in results])


def scopes(packed: PackedSales) -> list[SplitPanel]:
    splits, (stores, products, _) = packed.layout.splits, packed.axes.shape
    return [
        SplitPanel(number, panel, splits.stores_in(number, stores), splits.products_in(number, products))
        for number, panel in packed.panels.items()
    ]


def side_by_side(function: Callable[[SplitPanel], T], parts: Sequence[SplitPanel], on_spark: bool) -> list[T]:
    """On Spark, one split's passes keep the executors busy while another's sums are on the driver."""
    with threadpool_limits(1, "blas"):  # the driver's matrices are small
        if len(parts) == 1 or not on_spark:
            return list(map(function, parts))
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            return list(pool.map(function, parts))


def shaping_settings(settings: Settings) -> dict[str, Any]:
    """The settings that decide what a model is, as they come back from a saved one."""
    names = {*InputSettings.model_fields, *ModelSettings.model_fields} - _FREE_TO_CHANGE
    return {name: value for name, value in settings.model_dump().items() if name in names}


def _warm(training: TrainingContext, earlier: FittedModel, name: str | None, panel: Panel) -> int:
    """Hand an earlier model's factors and choice to the training. Returns the choice's age, or 0 for a new one."""
    old, new = earlier.axes, panel.axes
    offset = new.calendar.offset_from(old.calendar)
    split = next((s for s in earlier.splits if earlier.layout.splits.names[s.number] == name), None)
    if split is None or offset is None or old.covariates != new.covariates:
        return 0
    age = split.hyperparameters_age + offset + new.calendar.periods - old.calendar.periods
    if age > min(new.calendar.year, old.calendar.periods) // 4:  # time to validate afresh
        return 0
    moved = {fit.name: carried_over(fit.factorization.factors, old, new) for fit in split.fits}
    training.earlier_factors = {fit: factors for fit, factors in moved.items() if factors}
    training.earlier_hyperparameters = split.hyperparameters
    return age
