"""Choose the backbone's rank, ridge and penalties by its two jobs: the next periods, and pairs it never saw."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlas_spark.arrays import BoolArray
from atlas_spark.atlas.factorization.descent import Objective, SweepSchedule, descend
from atlas_spark.atlas.factorization.factors import Factors
from atlas_spark.atlas.factorization.search import Candidate, first_objective, highest_rank, search_hyperparameters
from atlas_spark.ensemble.layers import Recipe, groundwork
from atlas_spark.ensemble.timeline import Timeline
from atlas_spark.panel.axis import hashed_noise
from atlas_spark.panel.panel import Panel
from atlas_spark.panel.sampling import as_series
from atlas_spark.panel.series import Series, pair_keys
from atlas_spark.progress import ProgressLog

RANKS = (8, 16, 32)
RIDGES = (3.0, 10.0, 30.0, 100.0)
_HIDDEN = 0.1  # of the pairs
_FEWEST_SERIES, _FEWEST_PERIODS = 40, 8
_MOST_SWEEPS = 12


def choose(local: Panel, recipe: Recipe, progress: ProgressLog) -> tuple[Objective, tuple[Candidate, ...]]:
    """A candidate's error is the root mean square of the residuals that it leaves, as a share of them all."""
    settings = recipe.settings
    plain = replace(first_objective(settings, local), ridge=settings.ridge or RIDGES[1])
    plain = replace(plain, rank=min(settings.rank or RANKS[0], highest_rank(local)))
    periods = local.axes.calendar.periods
    if local.stats.series < _FEWEST_SERIES or periods < _FEWEST_PERIODS or not recipe.uses("factorization"):
        return plain, ()
    origin = periods - min(settings.horizon, periods // 4)
    with groundwork(local, recipe) as ground, ground.residuals() as residuals:
        shown = residuals.until(origin).transform(lambda series: series.take(~_hidden(series, settings.seed)))
        if not shown.stats.squares:
            return plain, ()
        test = _Test(shown, as_series(residuals), replace(ground.lifts.timeline, calendar=shown.axes.calendar))
    schedule = SweepSchedule(settings.seed, settings.tolerance, min(settings.max_sweeps, _MOST_SWEEPS))
    evaluate = partial(test.evaluate, schedule, progress)
    ridges = []
    if settings.ridge is None:  # it must suit the noise before ranks can be compared
        middling = replace(plain, rank=min(settings.rank or RANKS[1], highest_rank(local)))
        ridges = [Candidate(o := replace(middling, ridge=ridge), evaluate(o, None)[0]) for ridge in RIDGES]
        settings = settings.model_copy(update={"ridge": min(ridges, key=lambda c: c.error).objective.ridge})
    best, _, others = search_hyperparameters(settings, local, evaluate, RANKS)
    return best.objective, (*ridges, *others)


@dataclass(frozen=True)
class _Test:
    shown: Panel
    residuals: Series  # all pairs and periods
    timeline: Timeline  # of what is shown

    def evaluate(
        self, schedule: SweepSchedule, progress: ProgressLog, objective: Objective, start: Factors | None
    ) -> tuple[float, Factors]:
        if start and start.rank < objective.rank:  # the ridge would flatten small new columns before they grew
            start = None
        factors = descend(self.shown, objective, schedule, start).factors
        decays = self.timeline.decays[:, [1, 3]] * (self.shown.stats.period_rows[self.timeline.start :, None] > 0)
        weeks = (decays / np.maximum(decays.sum(axis=0), 1e-9)).mean(axis=1) @ factors.weeks[self.timeline.start :]
        ahead = self.residuals.between(len(factors.weeks), self.residuals.periods)
        assert ahead.weights is not None
        fitted = factors.fitted(ahead.stores, ahead.products, weeks[None])
        left, whole = (
            (values**2 * ahead.seen).sum(axis=1) * ahead.weights for values in (ahead.sales - fitted, ahead.sales)
        )
        hidden = _hidden(ahead, schedule.seed)
        shares = [(left[rows].sum() + 1e-12) / (whole[rows].sum() + 1e-12) for rows in (hidden, ~hidden)]
        error = float(np.sqrt(np.mean(shares)))
        progress.detail(f"{objective}: {error:.4f} of the residual is left")
        return error, factors


def _hidden(series: Series, seed: int) -> BoolArray:
    return hashed_noise(pair_keys(series.stores, series.products), 1, seed)[:, 0] < _HIDDEN
