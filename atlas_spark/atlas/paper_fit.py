"""Forecasts of the sample's own last periods, from the periods before them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from atlas_spark.arrays import FloatArray
from atlas_spark.atlas.covariates.effects import Effects
from atlas_spark.atlas.covariates.regression import Regression, regress
from atlas_spark.atlas.factorization.descent import Coupling, Objective, descend
from atlas_spark.atlas.factorization.factors import Factors
from atlas_spark.atlas.factorization.search import Candidate, first_objective, search_hyperparameters
from atlas_spark.atlas.interface import ForecastCells, HoldoutForecast, Model, TrainedModel
from atlas_spark.atlas.paper_model import PaperModel, with_group_means
from atlas_spark.atlas.temporal.extension import EndToEnd, extend, with_gaps
from atlas_spark.atlas.training_context import TrainingContext
from atlas_spark.panel.panel import Panel
from atlas_spark.panel.sampling import as_series, sample
from atlas_spark.panel.series import Series
from atlas_spark.settings import ModelSettings

FEWEST_PERIODS = 2  # to fit on


@dataclass(frozen=True)
class HoldoutWindow:
    history: Panel
    sample: Series  # all its periods

    def holdout(self, model: Model, horizon: int) -> HoldoutForecast:
        periods = self.history.axes.calendar.periods
        known = np.flatnonzero(self.sample.seen[:, :periods].any(axis=1))
        ahead = self.sample.take(known).between(periods, periods + horizon)
        (block,) = self.history.blocks.collect()
        cells = ForecastCells(ahead.stores, ahead.products, np.arange(len(ahead)), ahead.covariates)
        forecast = np.full((len(self.sample), ahead.periods), np.nan, np.float32)
        forecast[known] = model.forecast(model.remember(block), cells, explain=False).mean
        return HoldoutForecast(periods, forecast)

    def error(self, holdout: HoldoutForecast) -> float:
        """The root mean square."""
        ahead = self.sample.between(holdout.periods, holdout.periods + holdout.forecast.shape[1])
        errors: FloatArray = (np.maximum(holdout.forecast, 0) - ahead.sales)[ahead.seen & ~np.isnan(holdout.forecast)]
        return float(np.sqrt(np.mean(errors.astype(np.float64) ** 2))) if errors.size else 0.0


def windows(local: Panel, sample: Series, horizon: int, count: int) -> list[HoldoutWindow]:
    """The latest first, back to back. A short history gets shorter and fewer of them."""
    length = max(1, min(horizon, sample.periods // 4))
    origins = [sample.periods - length * number for number in range(1, count + 1)]
    has_rows = np.cumsum(local.stats.period_rows) > 0
    return [HoldoutWindow(local.until(at), sample) for at in origins if at >= FEWEST_PERIODS and has_rows[at - 1]]


COUPLINGS = (0.01, 0.1, 1.0)
_HOLDOUTS = 3  # the latest tunes; all of them calibrate the intervals

Factorize = Callable[[str, Panel, Objective, Factors | None, Coupling | None], Factors]


@dataclass(frozen=True)
class Residualized:
    """A panel with the covariates' effect taken out."""

    panel: Panel
    regression: Regression | None = None
    effects: tuple[Effects, ...] = ()


def train_paper_model(panel: Panel, training: TrainingContext) -> TrainedModel:
    settings, progress = training.settings, training.progress
    with progress.stage("Validate"):
        local = sample(panel, settings.seed)
        series = as_series(local)
        held_out = windows(local, series, settings.horizon, _HOLDOUTS if training.wants_holdouts else 1)
        objective, start, candidates = _choose(panel, held_out[0] if held_out else None, training)
        # Only the latest window may start from the tuned factors, which have seen the others' futures.
        holdouts = tuple(
            window.holdout(_holdout_fit(window, objective, None if number else start, training), settings.horizon)
            for number, window in enumerate(held_out)
            if training.wants_holdouts
        )
    with _prepared(panel) as prepared:
        model = _fit(prepared, objective, start, settings, training.factorize)
    progress.warn(*model.forecaster.notes)
    return TrainedModel(model, series, holdouts, objective, candidates, prepared.effects)


def _choose(
    panel: Panel, window: HoldoutWindow | None, training: TrainingContext
) -> tuple[Objective, Factors | None, tuple[Candidate, ...]]:
    settings = training.settings
    coupling = (settings.coupling or COUPLINGS[0]) if settings.end_to_end else 0.0
    if isinstance(training.earlier_hyperparameters, Objective):
        return training.earlier_hyperparameters, None, ()
    if window is None:
        training.progress.warn("The history is too short to validate on, so plain settings were used.")
        return replace(first_objective(settings, panel), coupling=coupling), None, ()
    with _prepared(window.history) as prepared:

        def evaluate(objective: Objective, start: Factors | None) -> tuple[float, Factors]:
            model = _fit(prepared, objective, start, settings, _quietly(training))
            error = window.error(window.holdout(model, settings.horizon))
            training.progress.detail(f"{objective}: RMSE {error:.5g}")
            return error, model.factors

        best, factors, candidates = search_hyperparameters(settings, panel, evaluate)
        if settings.end_to_end:
            objectives = [replace(best.objective, coupling=c) for c in ([coupling] if settings.coupling else COUPLINGS)]
            coupled = [Candidate(objective, evaluate(objective, factors)[0]) for objective in objectives]
            best, candidates = min(coupled, key=lambda candidate: candidate.error), (*candidates, *coupled)
    return best.objective, factors, candidates


def _holdout_fit(
    window: HoldoutWindow, objective: Objective, start: Factors | None, training: TrainingContext
) -> PaperModel:
    with _prepared(window.history) as prepared:
        return _fit(prepared, objective, start, training.settings, _quietly(training))


def _fit(
    prepared: Residualized, objective: Objective, start: Factors | None, settings: ModelSettings, factorize: Factorize
) -> PaperModel:
    panel = prepared.panel
    axes, stats = panel.axes, panel.stats
    factors = factorize("sales", panel, objective, start, None)
    future_weeks, forecaster = extend(panel, factors.weeks, settings)
    if objective.coupling:
        coupling = EndToEnd(panel, settings, objective.coupling, forecaster)
        factors, forecaster = factorize("end to end", panel, objective, factors, coupling), coupling.forecaster
        future_weeks = forecaster.forecast(with_gaps(factors.weeks, stats.period_rows > 0), settings.horizon)
    factors = replace(
        factors,
        stores=with_group_means(factors.stores, stats.store_rows > 0, axes.stores.groups),
        products=with_group_means(factors.products, stats.product_rows > 0, axes.products.groups),
    )
    return PaperModel(factors, future_weeks, forecaster, prepared.regression)


def _quietly(training: TrainingContext) -> Factorize:
    return lambda _, panel, objective, start, coupling: (
        descend(panel, objective, training.schedule, start, coupling=coupling).factors
    )


@contextmanager
def _prepared(panel: Panel) -> Iterator[Residualized]:
    if not panel.axes.covariates:
        yield Residualized(panel)
        return
    regression, effects = regress(panel)
    residuals = panel.transform(regression.residual)
    try:
        yield Residualized(residuals, regression, effects)
    finally:
        residuals.release()
