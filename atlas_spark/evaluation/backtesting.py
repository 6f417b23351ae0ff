"""Rolling origins. Each window is fitted, filtered and tuned on its own past alone."""

from dataclasses import dataclass, replace
from functools import partial, reduce

from atlas_spark.atlas.interface import Model
from atlas_spark.atlas.training_context import TrainingContext
from atlas_spark.engines.blocks import Blocks
from atlas_spark.errors import InputError
from atlas_spark.evaluation.scoring import Errors, Scored, score_block
from atlas_spark.forecasting.block_forecast import ForecastRequest
from atlas_spark.packing.pack import PackedSales
from atlas_spark.panel.panel import Panel
from atlas_spark.progress import ProgressLog
from atlas_spark.settings import Settings
from atlas_spark.training.all_splits import scopes, side_by_side
from atlas_spark.training.one_split import SplitPanel, fit_split, train

_FEWEST_PERIODS = 2  # before the first origin


@dataclass(frozen=True)
class Backtested:
    origins: list[int]  # each window's periods of history
    scored: Blocks[Scored]
    errors: Errors


def run_backtest(packed: PackedSales, settings: Settings, progress: ProgressLog) -> Backtested:
    calendar = packed.axes.calendar
    origins, horizon = _origins(calendar.periods, settings, progress)
    settings = settings.model_copy(update={"horizon": horizon})
    windows = []
    for periods in origins:

        def score(scope: SplitPanel, periods: int = periods) -> Blocks[Scored] | None:
            name = packed.layout.splits.names[scope.number]
            return _score(scope, periods, settings, progress.of(f"origin {calendar.label(periods - 1)}").of(name))

        windows += [blocks for blocks in side_by_side(score, scopes(packed), packed.on_spark) if blocks]
    with progress.stage("Score"):
        scored = reduce(lambda some, more: some.union(more), windows).cache()
        errors = scored.total(partial(Errors.of, packed.axes, origins))
    if not errors.sums["window"][:, 0].any():
        raise InputError("No pair has a row both before and after an origin, so nothing can be scored. Add history.")
    return Backtested(origins, scored, errors)


def _origins(periods: int, settings: Settings, progress: ProgressLog) -> tuple[list[int], int]:
    """At least a third of the history is kept for fitting."""
    room = periods - max(_FEWEST_PERIODS, periods // 3)
    if room < 1:
        raise InputError(f"A backtest needs {_FEWEST_PERIODS + 1} periods of history, and there are {periods}.")
    horizon = min(settings.horizon, room)
    windows = min(settings.windows, room // horizon)
    if (windows, horizon) != (settings.windows, settings.horizon):
        progress.warn(f"{periods} periods of history allow only {windows} x {horizon} of them to be held out.")
    return [periods - horizon * number for number in range(windows, 0, -1)], horizon


def _score(whole: SplitPanel, periods: int, settings: Settings, progress: ProgressLog) -> Blocks[Scored] | None:
    if not whole.panel.stats.period_rows[:periods].any():
        return None
    history = whole.panel.until(periods)
    scope = replace(whole, panel=history).filtered(settings.min_store_rows, settings.min_product_rows, progress)
    training = TrainingContext(settings, progress, wants_rivals=False, wants_holdouts=bool(settings.levels))
    predictor = fit_split(scope, training, settings.levels).predictor
    plain = _plain_cp(scope.panel, settings, progress)
    for panel in (scope.panel, history):
        panel.release()
    request = ForecastRequest(settings.horizon, allow_negative=settings.allow_negative)
    return whole.panel.blocks.map(partial(score_block, predictor, plain, request, whole.panel.axes, periods))


def _plain_cp(panel: Panel, settings: Settings, progress: ProgressLog) -> Model:
    """No penalty, no covariates, and SARIMA. Its own warnings would only repeat the model's."""
    plain = {"model": "atlas", "temporal": "sarima", "end_to_end": False, "competition": 0, "product_competition": 0}
    quiet = progress.of("plain CP").without_warnings()
    training = TrainingContext(settings.model_copy(update=plain), quiet, wants_rivals=False, wants_holdouts=False)
    return train(replace(panel, axes=replace(panel.axes, covariates=())), training).model
