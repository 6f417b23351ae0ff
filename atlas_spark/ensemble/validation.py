"""What the default model learns on the driver's sample: its hyperparameters, its folds, and their stacking."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

from atlas_spark.arrays import FloatArray, without_spikes
from atlas_spark.atlas.factorization.descent import Objective, descend
from atlas_spark.atlas.factorization.factors import Factors, carried_over
from atlas_spark.atlas.factorization.search import Candidate
from atlas_spark.atlas.interface import TrainingContext
from atlas_spark.atlas.temporal.extension import EndToEnd, extend, with_gaps
from atlas_spark.atlas.temporal.forecaster import Forecaster
from atlas_spark.engines.memory import release_freed_memory
from atlas_spark.engines.parallel import driver_threads
from atlas_spark.ensemble import hyperparameters, tuning
from atlas_spark.ensemble.competition.steps import StoreSteps
from atlas_spark.ensemble.components.decomposition import EnsembleConfig
from atlas_spark.ensemble.cross_validation import CrossValidation, Fold, Role, fold_origins
from atlas_spark.ensemble.model import Ensemble
from atlas_spark.ensemble.stacking import FoldsSoFar, Stacking
from atlas_spark.panel import Axes, Panel, Series, as_series, sample
from atlas_spark.progress import ProgressLog
from atlas_spark.settings.declaration import ModelSettings


@dataclass(frozen=True)
class DriverSample:
    panel: Panel
    series: Series  # all of the sample, as plain arrays
    config: EnsembleConfig
    is_whole: bool  # whether it has every series of the panel

    @classmethod
    def of(cls, panel: Panel, settings: ModelSettings, steps: StoreSteps) -> "DriverSample":
        local = sample(panel, settings.seed, tuning.SAMPLE_CELLS)
        series = as_series(local)
        # One mistyped quantity among the validation's targets must not decide the weights or the distributions.
        series = replace(series, sales=without_spikes(series.sales, tuning.SPIKE_CAP))
        return cls(local, series, EnsembleConfig.of(settings, panel, series, steps), len(series) == panel.stats.series)


@dataclass(frozen=True)
class Validation:
    """What the search and the cross-validation found. The fit of all history goes on beside the last of their work."""

    candidates: tuple[Candidate, ...]
    factorizer: "Factorizer"
    is_tested: bool  # whether the history allowed any fold
    stacked: Future[Stacking]


@contextmanager
def validating(drawn: DriverSample, training: TrainingContext) -> Iterator[Callable[[], Validation]]:
    """Give a function that validates, and keep its threads for the `with` block. None of it needs the executors."""
    with driver_threads(1) as in_order, driver_threads() as pool:
        yield partial(_validate, drawn, training, pool, in_order)


def _validate(drawn: DriverSample, training: TrainingContext, pool: Executor, in_order: Executor) -> Validation:
    local, series, config, earlier = drawn.panel, drawn.series, drawn.config, training.earlier_hyperparameters
    grid, progress = config.grid(local), training.progress.of(None)  # its stage runs beside another
    if (recent := training.recent_validation) and earlier and isinstance(recent.model, Ensemble):
        return Validation((), Factorizer(earlier, training), True, pool.submit(Stacking.of, recent.model))
    origins = fold_origins(grid, series)
    with progress.stage("Validate"):
        cross_validation = CrossValidation(local, series, config, origins, pool)
        objective, candidates = (earlier, ()) if earlier else searched(drawn, origins, progress)
        factorizer, so_far = Factorizer(objective, training), in_order.submit(FoldsSoFar, config, grid)
        for count, fold in enumerate(cross_validation.folds(factorizer.of_fold), 1):
            so_far = in_order.submit(_with_fold, so_far, fold)
            progress.detail(f"origin {count} of {len(origins)}")
    return Validation(candidates, factorizer, bool(origins), in_order.submit(_stacked, so_far, progress))


def searched(
    drawn: DriverSample, origins: dict[int, Role], progress: ProgressLog
) -> tuple[Objective, tuple[Candidate, ...]]:
    """Search the hyperparameters on the periods before the first holdout, so that the holdouts test the choice too."""
    untested = min((origin for origin, role in origins.items() if role is not Role.PLAIN), default=drawn.series.periods)
    return hyperparameters.search(drawn.panel, untested, drawn.config, progress, is_whole=drawn.is_whole)


def _with_fold(so_far: Future[FoldsSoFar], fold: Future[Fold]) -> FoldsSoFar:
    release_freed_memory()
    return so_far.result().with_fold(fold.result())


def _stacked(so_far: Future[FoldsSoFar], progress: ProgressLog) -> Stacking:
    with progress.stage("Combine the members"):
        return so_far.result().stacked()


@dataclass
class Factorizer:
    """Factorizes the residuals at one origin after another, each time starting from the factors of the last."""

    objective: Objective
    training: TrainingContext
    factors: Factors | None = None
    axes: Axes | None = None  # of those factors, which have only the sample's products
    forecaster: Forecaster | None = None
    searched_at: int = 0  # the periods of history when SARIMA's orders were chosen

    def of_fold(self, residuals: Panel) -> tuple[Factors, FloatArray]:
        sweeps = tuning.LATER_FOLD_SWEEPS if self.factors else tuning.FIRST_FOLD_SWEEPS
        schedule = replace(self.training.schedule, max_sweeps=sweeps)
        self.factors, self.axes = descend(residuals, self.objective, schedule, self.factors).factors, residuals.axes
        return self.factors, self._future_weeks(residuals, self.factors)

    def final(self, residuals: Panel) -> tuple[Factors, FloatArray]:
        settings = self.training.settings
        start = carried_over(self.factors, self.axes, residuals.axes) if self.factors and self.axes else None
        factors = self.training.factorize("residuals", residuals, self.objective, start)
        future_weeks = self._future_weeks(residuals, factors)
        if settings.end_to_end and self.forecaster:
            objective = replace(self.objective, coupling=settings.coupling or tuning.COUPLING)
            coupling = EndToEnd(residuals, settings, objective.coupling, self.forecaster)
            factors = self.training.factorize("end to end", residuals, objective, factors, coupling)
            weeks = with_gaps(factors.weeks, residuals.stats.period_rows > 0)
            future_weeks = coupling.forecaster.forecast(weeks, settings.horizon)
        return factors, future_weeks

    def _future_weeks(self, residuals: Panel, factors: Factors) -> FloatArray:
        has_outgrown = len(factors.weeks) > tuning.SEARCH_AGAIN_AT * self.searched_at
        if has_outgrown and self.training.settings.temporal == "sarima":
            self.forecaster, self.searched_at = None, len(factors.weeks)
        future_weeks, self.forecaster = extend(residuals, factors.weeks, self.training.settings, self.forecaster)
        return future_weeks
