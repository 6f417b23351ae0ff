"""Rehearse on a sample, weigh the layers by how they did, and fit all of history."""

from dataclasses import dataclass, replace

from atlas_spark.arrays import FloatArray
from atlas_spark.atlas.covariates.effects import Effects
from atlas_spark.atlas.covariates.regression import regress
from atlas_spark.atlas.factorization.descent import Objective, descend
from atlas_spark.atlas.factorization.factors import Factors
from atlas_spark.atlas.interface import TrainedModel
from atlas_spark.atlas.temporal.extension import EndToEnd, extend, with_gaps
from atlas_spark.atlas.temporal.forecaster import Forecaster
from atlas_spark.atlas.training_context import TrainingContext
from atlas_spark.ensemble.choice import choose
from atlas_spark.ensemble.elasticities import elasticities
from atlas_spark.ensemble.layers import Layers, Recipe, fit_layers, groundwork
from atlas_spark.ensemble.model import LayeredModel
from atlas_spark.ensemble.newcomers import fit_newcomers
from atlas_spark.ensemble.rehearsals import Schedule, rehearse
from atlas_spark.ensemble.weighing import weigh
from atlas_spark.panel.panel import Panel
from atlas_spark.panel.sampling import as_series, sample

SAMPLE_CELLS = 1_500_000
_FIRST_SWEEPS, _LATER_SWEEPS = 10, 3  # of a rehearsal, which goes on from the one before
_COUPLING = 0.1


def train_ensemble(panel: Panel, training: TrainingContext) -> TrainedModel:
    settings, progress = training.settings, training.progress
    with progress.stage("Validate"):
        local = sample(panel, settings.seed, SAMPLE_CELLS)
        series = as_series(local)
        recipe = Recipe.of(settings, panel.axes, series)
        timeline = recipe.timeline(panel.axes.calendar)
        earlier = training.earlier_hyperparameters
        objective, candidates = (earlier, ()) if isinstance(earlier, Objective) else choose(local, recipe, progress)
        factorizer, schedule, rehearsals = Factorizer(recipe, objective, training), Schedule.of(timeline, series), []
        for rehearsal in rehearse(local, series, recipe, schedule, factorizer.rehearsal):
            rehearsals.append(rehearsal)
            progress.detail(f"origin {len(rehearsals)} of {len(schedule.origins)}")
        weighed = weigh(rehearsals, recipe, timeline, len(series))
    with progress.stage("Fit the layers"):
        with groundwork(panel, recipe) as ground:
            layers = fit_layers(ground, recipe, factorizer.final)
            newcomers = fit_newcomers(ground, layers, recipe)
        effects = _effects(panel, layers, recipe)
    if not rehearsals:
        progress.warn("The history is too short to validate on, so plain settings were used.")
    elif not timeline.reaches_a_year and timeline.calendar.freq != "D":
        progress.warn("The history is shorter than a year, so the forecast has no yearly season.")
    model = LayeredModel(layers, weighed.blend, weighed.corrector, weighed.corrector_share, newcomers)
    return TrainedModel(model, series, weighed.trials, objective, candidates, effects)


@dataclass
class Factorizer:
    """Fits the backbone origin after origin, each time from the last factors."""

    recipe: Recipe
    objective: Objective
    training: TrainingContext
    factors: Factors | None = None
    forecaster: Forecaster | None = None

    def rehearsal(self, residuals: Panel) -> tuple[Factors, FloatArray | None]:
        sweeps = _LATER_SWEEPS if self.factors else _FIRST_SWEEPS
        schedule = replace(self.training.schedule, max_sweeps=sweeps)
        self.factors = descend(residuals, self.objective, schedule, self.factors).factors
        return self.factors, self._extended(residuals, self.factors)

    def final(self, residuals: Panel) -> tuple[Factors, FloatArray | None]:
        settings = self.training.settings
        factors = self.training.factorize("residuals", residuals, self.objective, self.factors)
        future_weeks = self._extended(residuals, factors)
        if settings.end_to_end and self.forecaster:
            objective = replace(self.objective, coupling=settings.coupling or _COUPLING)
            coupling = EndToEnd(residuals, settings, objective.coupling, self.forecaster)
            factors = self.training.factorize("end to end", residuals, objective, factors, coupling)
            weeks = with_gaps(factors.weeks, residuals.stats.period_rows > 0)
            future_weeks = coupling.forecaster.forecast(weeks, settings.horizon)
        return factors, future_weeks

    def _extended(self, residuals: Panel, factors: Factors) -> FloatArray | None:
        if not self.recipe.extends_factors:
            return None
        future_weeks, self.forecaster = extend(residuals, factors.weeks, self.training.settings, self.forecaster)
        return future_weeks


def _effects(panel: Panel, layers: Layers, recipe: Recipe) -> tuple[Effects, ...]:
    if not panel.axes.covariates:
        return ()
    return regress(panel)[1] + elasticities(panel, layers.lifts, recipe.settings.price_col)
