"""The chance that a cell has a row. It follows the series' recent rows, its weekdays, its season and its outages."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, ratio
from atlas_spark.engines.blocks import Blocks
from atlas_spark.ensemble.cleaning.outages import Activity, OutageFinder, Outages
from atlas_spark.ensemble.cleaning.returns import fit_hazards, no_returns
from atlas_spark.ensemble.sums import Keyed, sum_by_product
from atlas_spark.ensemble.time_grid import TimeGrid
from atlas_spark.panel import Block, Panel, PanelStatistics, Series
from atlas_spark.training.series_summary import chance_weights

_WEEKDAY_WEEKS = 8  # the recent weeks that tell which weekdays have rows
_PRIOR_WEEKS = 4  # for which a series' weekdays are taken to be the panel's


@dataclass(frozen=True)
class Presence:
    finder: OutageFinder
    could_have_a_row: Callable[[Series], BoolArray]
    weekdays: FloatArray  # as `weekday_presence` gives it
    hazards: FloatArray

    @classmethod
    def of(
        cls, panel: Panel, blocks: Blocks[Block], could_have_a_row: Callable[[Series], BoolArray], grid: TimeGrid
    ) -> "Presence | None":
        """Fit the outages of rows in two passes over the panel's demand. It is None if no series lacks a row."""
        stats = panel.stats
        if stats.rows == stats.period_starts @ np.arange(len(stats.period_starts), 0, -1):
            return None
        evidence = sum_by_product(panel, blocks, partial(_evidence, could_have_a_row, grid), 3 * grid.periods)
        weekdays = weekday_presence(stats, grid.calendar.season, grid.horizon)
        presence = cls(OutageFinder.of(grid, evidence), could_have_a_row, weekdays, np.zeros(0))
        return replace(presence, hazards=fit_hazards(blocks.total(presence._return_counts), grid, stats))

    def ahead(self, demand: Block) -> FloatArray:
        """The (series, horizon) chances of a block of demand."""
        grid = self.finder.grid
        chances = [np.zeros((0, grid.horizon), np.float32)]
        for activity, counted, outages in self._outages(demand):
            counted, weights = counted & (outages.kinds == 0), chance_weights(grid.periods, grid.calendar.season)
            weights = np.maximum(weights, 1e-6)  # after a long off-season, the last season still tells
            chance = ratio(activity.sold @ weights, counted @ weights)[:, None] * outages.on_sale(self.hazards)
            if grid.calendar.season == 7 and grid.periods >= 14:
                chance *= self._by_weekday(activity, counted)
            chances.append(np.minimum(chance.round(5), 1))
        return np.concatenate(chances)

    def _by_weekday(self, activity: Activity, counted: BoolArray) -> FloatArray:
        """How each day ahead scales a series' chance: nothing on a weekday on which it is shut."""
        weeks, horizon = min(_WEEKDAY_WEEKS, counted.shape[1] // 7), self.finder.grid.horizon
        rows, cells, live = (
            each[:, -7 * weeks :].reshape(len(each), weeks, 7) for each in (activity.sold, counted, activity.live)
        )
        is_shut = cells[:, -1] & ~live[:, -1]
        rate = ratio(rows.sum(axis=(1, 2)), cells.sum(axis=(1, 2)))[:, None]
        prior = _PRIOR_WEEKS * np.resize(self.weekdays, 7)
        own = ratio(rows.sum(axis=1) + prior, cells.sum(axis=1) * rate + _PRIOR_WEEKS) * ~is_shut
        return ratio(own, own.mean(axis=1, keepdims=True))[:, np.arange(horizon) % 7]

    def _outages(self, demand: Block) -> Iterator[tuple[Activity, BoolArray, Outages]]:
        if tiles := [_activity(self.could_have_a_row, self.finder.grid, series) for series in demand]:
            activities, counted = zip(*tiles, strict=True)
            yield from zip(activities, counted, self.finder.of_block(activities), strict=True)

    def _return_counts(self, demand: Block) -> FloatArray:
        return sum((found.return_counts for *_, found in self._outages(demand)), no_returns(self.finder.grid.periods))


def weekday_presence(stats: PanelStatistics, cycle: int, horizon: int) -> FloatArray:
    """For at least a week ahead, each weekday's recent row count over the mean. Longer periods are all alike."""
    weeks, days = min(_WEEKDAY_WEEKS, len(stats.period_rows) // 7), max(horizon, 7)
    if cycle != 7 or weeks < 2:
        return np.ones(days)
    by_weekday = stats.period_rows[-7 * weeks :].reshape(weeks, 7).sum(axis=0)
    presence: FloatArray = np.resize(by_weekday / max(by_weekday.mean(), 1), days)
    return presence


def _activity(possible: Callable[[Series], BoolArray], grid: TimeGrid, series: Series) -> tuple[Activity, BoolArray]:
    """The series' rows in the place of sales, and the cells from each first row on that could have had one."""
    counted = (possible(series) & np.logical_or.accumulate(series.seen, axis=1))[:, grid.start :]
    return Activity.of(series.stores, series.products, series.seen[:, grid.start :], counted, grid), counted


def _evidence(possible: Callable[[Series], BoolArray], grid: TimeGrid, demand: Block) -> Iterator[Keyed]:
    return ((series.products, _activity(possible, grid, series)[0].evidence()) for series in demand)
