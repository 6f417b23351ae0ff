"""Members that smooth a series' own sales exponentially."""

import numpy as np

from atlas_spark.arrays import FloatArray, ratio
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.components.decomposition import EnsembleConfig
from atlas_spark.ensemble.components.lifts import lift_exposure
from atlas_spark.ensemble.members.member import FutureEffects, Member, MemberState
from atlas_spark.ensemble.series_history import SeriesHistory
from atlas_spark.tags import stored


@stored("member_smoothed_level")
class SmoothedLevel(Member):
    """Simple exponential smoothing of sales, with the lifts and the season taken out and put back."""

    half_life: str  # a name in tuning.HALF_LIVES

    def state(self, history: SeriesHistory) -> MemberState:
        return {"level": history.levels[self.half_life]}


@stored("member_own_season")
class OwnSeason(SmoothedLevel):
    """A smoothed level with the series' own seasonal index, which is not shrunk towards its product's."""

    def gets_weight(self, config: EnsembleConfig) -> bool:
        return config.uses("seasons")

    def state(self, history: SeriesHistory) -> MemberState:
        grid = history.components.grid
        past, ahead = np.split(history.own_season, [grid.periods], axis=1)
        levels = history.levels_over(grid.recent_sums(lift_exposure(history.series) * past))
        return {"level": levels[self.half_life], "season": ahead}

    def forecast(self, state: MemberState, future: FutureEffects) -> FloatArray:
        season = state["season"][:, : future.season.shape[1]]
        return state["level"][:, None] * season * (future.calendar * future.promotion)


@stored("member_damped_trend")
class DampedTrend(SmoothedLevel):
    """A smoothed level that grows at the slope of a weighted line, within a bound for each year."""

    limit: float = tuning.TREND_LIMIT

    def gets_weight(self, config: EnsembleConfig) -> bool:
        return config.uses("trend")

    def state(self, history: SeriesHistory) -> MemberState:
        """The level, its log growth in a period, and its age: the periods from its centre of weight to the origin."""
        grid, steepest = history.components.grid, tuning.STEEPEST_TREND / history.components.grid.year
        time = np.arange(1 - grid.periods, 1, dtype=np.float32)
        powers = grid.decay(grid.year)[:, None] * time[:, None] ** np.arange(3, dtype=np.float32)
        (sales, sales_time, _), (weight, weight_time, weight_square) = (
            (values @ powers).T for values in (history.series.sales, history.exposure)
        )
        centre, damping = ratio(weight_time, weight), sales * (tuning.TREND_DAMPING * grid.year) ** 2
        spread = ratio(sales, weight) * (weight_square - centre * weight_time) + damping
        growth = ratio(sales_time - centre * sales, spread).clip(-steepest, steepest)
        age = ratio(history.exposure @ (grid.recency[self.half_life] * -time), history.recent_exposure[self.half_life])
        return {**super().state(history), "growth": growth, "age": age}

    def forecast(self, state: MemberState, future: FutureEffects) -> FloatArray:
        periods = state["age"][:, None] + np.arange(1, future.season.shape[1] + 1, dtype=np.float32)
        trend: FloatArray = np.exp(np.clip(state["growth"][:, None] * periods, -self.limit, self.limit))
        return super().forecast(state, future) * trend


@stored("member_unpromoted_level")
class UnpromotedLevel(Member):
    """The slow level as it would be if covariates had no effect. It hedges against a wrong lift."""

    def gets_weight(self, config: EnsembleConfig) -> bool:
        return config.tests_promotions

    def state(self, history: SeriesHistory) -> MemberState:
        return {"level": history.slow_level_over(history.exposure / history.promotion)}

    def forecast(self, state: MemberState, future: FutureEffects) -> FloatArray:
        return state["level"][:, None] * (future.calendar * future.season)
