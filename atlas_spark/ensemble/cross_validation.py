"""Rolling-origin cross-validation: the members' forecasts of the driver's sample from many earlier origins.

Each fold fits all components to the periods before its origin, and forecasts those after it. `stacking.py` learns the
members' weights and the corrector from the folds. Backtests for users are in `evaluation/`.
"""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray, join_rows, take_rows
from atlas_spark.atlas.interface import ForecastCells
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.combination import CrossProducts
from atlas_spark.ensemble.components.decomposition import EnsembleConfig, Factorize, fit_components, lifted_panel
from atlas_spark.ensemble.corrector import CellFeatures
from atlas_spark.ensemble.model import Ensemble
from atlas_spark.ensemble.series_state import SeriesState, series_state
from atlas_spark.ensemble.time_grid import TimeGrid
from atlas_spark.panel import Panel, Series


@dataclass(frozen=True)
class Fold:
    """How the members did from one origin: in sums over all cells, and in full for the cells that were drawn."""

    origin: int  # as the number of periods up to it
    cross_products: CrossProducts
    cells: CellFeatures  # those drawn for the corrector
    steps: IntArray  # (cells,) horizons, from zero
    sales: FloatArray  # (cells,)
    sampling_weights: FloatArray  # (cells,) one over the chance of being drawn
    holdout: tuple[Ensemble, SeriesState, ForecastCells] | None  # to forecast again once there are weights

    def relevance(self, origin: int, pace: float) -> FloatArray:
        """The weight of each of the fold's horizons in a fit at a later origin.

        It is zero for periods after that origin. It falls with their age, and for a fold on a much shorter history.
        """
        ages = origin - 1 - self.origin - np.arange(len(self.cross_products.cells))
        recency = 0.5 ** (np.abs(ages) / (tuning.FOLD_HALF_LIFE_WEEKS * pace))
        return np.where(ages >= 0, recency * self.origin / origin, 0)


def fold_origins(grid: TimeGrid, sample: Series) -> dict[int, bool]:
    """Each fold's periods of history, the earliest first, and whether it is one of the back-to-back holdouts."""
    periods = sample.periods
    length = max(1, min(grid.horizon, int(periods * tuning.LONGEST_HOLDOUT)))
    count = int(np.clip(tuning.FOLD_CELLS // (len(sample) * grid.periods), tuning.FEWEST_FOLDS, tuning.MOST_FOLDS))
    span = max(tuning.FOLD_SPAN[grid.calendar.freq], (tuning.HOLDOUTS + 2) * length)
    span = min(span, periods - int(periods * tuning.FIRST_ORIGIN))
    step = -(-span // count)
    step += grid.calendar.season == 7 and step % 7 == 0  # so that daily origins visit every weekday
    earliest = max(tuning.FEWEST_PERIODS, int(sample.seen.any(axis=0).argmax()) + 1)
    holdouts = range(periods - length, earliest - 1, -length)[: tuning.HOLDOUTS]
    origins = {*holdouts, *range(periods - step, max(earliest, periods - span) - 1, -step)}
    return {origin: origin in holdouts for origin in sorted(origins)}


def cross_validate(
    sample: Panel, series: Series, config: EnsembleConfig, origins: dict[int, bool], factorize: Factorize
) -> Iterator[Fold]:
    """Run the folds, the earliest first, so that one which starts from the last one's factors never sees its future.

    `series` is the whole of `sample` as plain arrays.
    """
    chances = _chances_of_being_drawn(series, len(origins) * config.settings.horizon)
    for origin, is_holdout in origins.items():
        history = sample.until(origin)
        with lifted_panel(history, config) as lifted:
            components = fit_components(lifted, config, factorize)
        ensemble = Ensemble.unweighted(components, history)
        state, _ = series_state(components, ensemble.members, history.blocks.collect()[0], with_anomalies=False)
        assert state is not None
        known = np.flatnonzero(series.seen[:, :origin].any(axis=1))
        ahead = series.held_out(origin, origin + config.settings.horizon).take(known)
        cells, sales = ForecastCells.of(ahead), np.maximum(ahead.sales, 0) / np.float32(config.unit)
        draws = np.random.default_rng([config.settings.seed, origin]).random(sales.shape)
        drawn = ahead.seen & (draws < chances[known, None])
        priors, sums, features = {member.name: member.prior for member in ensemble.members}, [], []
        for rows, _, future in ensemble.future_effects(state, cells):
            own = take_rows(state, rows)
            forecasts = ensemble.member_forecasts(own, future)
            zero_share = own.features["zero_share_slow"]
            sums.append(CrossProducts.of(forecasts, priors, sales[rows], ahead.seen[rows], own.scale, zero_share))
            features.append(CellFeatures.of(own, future, forecasts, drawn[rows]))
        (rows, steps), holdout = np.nonzero(drawn), (ensemble, state, cells) if is_holdout else None
        total = reduce(operator.add, sums)
        yield Fold(origin, total, join_rows(features), steps, sales[drawn], 1 / chances[known[rows]], holdout)


def _chances_of_being_drawn(sample: Series, cells_a_series: int) -> FloatArray:
    """For each series, the chance that the corrector trains on a cell. Large series hold most of the error.

    Sizes are rounded to powers of two, so that the same cells are drawn in any unit of sales.
    """
    sizes = np.abs(sample.sales).sum(axis=1, dtype=np.float64) / np.maximum(sample.seen.sum(axis=1), 1)
    priority = 2.0 ** (tuning.SAMPLING_POWER * np.round(np.log2(sizes / (sizes.mean() or 1) + tuning.SMALLEST_CELL)))
    expected = priority @ sample.seen.mean(axis=1) * cells_a_series
    chances: FloatArray = np.minimum(1, priority * tuning.CORRECTOR_CELLS / max(expected, 1))
    return chances
