"""The hyperparameter search for the residual factorization's rank, ridge and penalties.

A candidate is scored on the factorization's two jobs: the next periods, and pairs that were hidden from it. Its error
is the root mean square of the residuals that it leaves there, as a share of those without any factors. The search
sees only the periods before the holdouts, which must test its choice too.
"""

from dataclasses import replace

import numpy as np

from atlas_spark import limits
from atlas_spark.arrays import BoolArray
from atlas_spark.atlas.factorization.descent import Objective, SweepSchedule, descend
from atlas_spark.atlas.factorization.factors import Factors
from atlas_spark.atlas.factorization.search import (
    Candidate,
    first_objective,
    highest_rank,
    search_hyperparameters,
    search_ridge,
)
from atlas_spark.atlas.interface import ForecastCells
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.components.decomposition import EnsembleConfig, fit_components, lifted_panel
from atlas_spark.ensemble.model import Ensemble
from atlas_spark.ensemble.series_state import sample_state
from atlas_spark.ensemble.time_grid import TimeGrid
from atlas_spark.panel import Panel, Series, as_series, find, hashed_noise, pair_keys
from atlas_spark.progress import ProgressLog


def search(
    sample: Panel, periods: int, config: EnsembleConfig, progress: ProgressLog, *, is_whole: bool
) -> tuple[Objective, tuple[Candidate, ...]]:
    """Return the best objective on the sample's first periods, and all that were tried.

    Too small a sample gets plain values without a search. The rank goes past its grid only if the sample `is_whole`.
    On a larger panel, sweeps at such a rank would take most of the run and outgrow a task, for a slight gain.
    """
    settings = config.settings
    plain = replace(first_objective(settings, sample), ridge=settings.ridge or tuning.PLAIN_RIDGE)
    plain = replace(plain, rank=min(settings.rank or tuning.PLAIN_RANK, highest_rank(sample)))
    small = sample.stats.series < tuning.SEARCH_FEWEST_SERIES or periods < tuning.SEARCH_FEWEST_PERIODS
    if small or not config.uses("factorization"):
        return plain, ()
    origin = periods - min(settings.horizon, int(periods * tuning.LONGEST_HOLDOUT))
    if not sample.stats.period_rows[:origin].any():
        return plain, ()
    narrow, config = config.narrowed(sample)
    shown, ahead = _residuals(narrow.until(origin), as_series(narrow).held_out(origin, periods), config)
    shown = shown.transform(lambda series: series.take(~_hidden(series, config)))
    if not shown.stats.squares:
        return plain, ()
    schedule = SweepSchedule(settings.seed, settings.tolerance, min(settings.max_sweeps, tuning.SEARCH_SWEEPS))

    def evaluate(objective: Objective, start: Factors | None) -> tuple[float, Factors]:
        # A higher rank starts afresh, as the ridge would flatten small new columns before they grew.
        factors = descend(shown, objective, schedule, start if start and start.rank >= objective.rank else None).factors
        error = _error(factors, shown, config.grid(shown), ahead, _hidden(ahead, config))
        progress.detail(f"{objective}: {error:.4f} of the residual is left")
        return error, factors

    ridges: tuple[Candidate, ...] = ()
    if settings.ridge is None:  # it must suit the noise before ranks can be compared
        middling = replace(plain, rank=min(settings.rank or tuning.RIDGE_SEARCH_RANK, highest_rank(sample)))
        ridge, ridges = search_ridge(middling, lambda objective, _: evaluate(objective, None), tuning.RIDGES)
        settings = settings.replace(ridge=ridge)
    most_rank = limits.RANK if is_whole else max(tuning.RANKS)
    best, _, others = search_hyperparameters(settings, sample, evaluate, tuning.RANKS, most_rank)
    return best.objective, (*ridges, *others)


def _residuals(history: Panel, ahead: Series, config: EnsembleConfig) -> tuple[Panel, Series]:
    """The residuals of the history, and those of the periods after it under lifts that were fitted without them."""
    with lifted_panel(history, config) as lifted, lifted.residuals() as past:  # local blocks outlive their release
        components = fit_components(lifted, config, factorize=None)
    state = sample_state(lifted, components, ())
    known = as_series(history)
    ahead = ahead.take(find(pair_keys(known.stores, known.products), pair_keys(ahead.stores, ahead.products)))
    effects = Ensemble.unweighted(components, history, None).future_effects(state, ForecastCells.of(ahead))
    lifts = np.concatenate([future.promotion * future.calendar for *_, future in effects])
    ahead = replace(ahead, sales=np.maximum(ahead.sales, 0) / np.float32(config.unit), covariates=lifts[None])
    return past, lifted.factorization.residuals(0, ahead)


def _error(factors: Factors, shown: Panel, grid: TimeGrid, ahead: Series, hidden: BoolArray) -> float:
    """Forecast the week factors as the members do, by quick and slow smoothing, and score both kinds of pair alike."""
    decays = [grid.recency[name] * (shown.stats.period_rows[grid.start :] > 0) for name in ("quick", "slow")]
    weeks = np.mean([decay / max(decay.sum(), 1e-9) for decay in decays], axis=0) @ factors.weeks[grid.start :]
    errors = ahead.sales - factors.fitted(ahead.stores, ahead.products, weeks[None])
    left, whole = ((values**2 * ahead.seen).sum(axis=1) * ahead.weights for values in (errors, ahead.sales))
    shares = [(left[rows].sum() + 1e-12) / (whole[rows].sum() + 1e-12) for rows in (hidden, ~hidden)]
    return float(np.sqrt(np.mean(shares)))


def _hidden(series: Series, config: EnsembleConfig) -> BoolArray:
    keys = pair_keys(series.stores, config.positions[series.products])
    return hashed_noise(keys, 1, config.settings.seed)[:, 0] < tuning.HIDDEN_PAIRS
