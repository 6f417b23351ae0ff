"""Members that borrow a series' level from other series: from its store and product, or from the factorization."""

from dataclasses import replace

import numpy as np

from atlas_spark.arrays import FloatArray, ratio
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.components.decomposition import Components, EnsembleConfig
from atlas_spark.ensemble.components.residual_factorization import ResidualFactorization, relative_roots
from atlas_spark.ensemble.members.member import FutureEffects, Member, MemberState
from atlas_spark.ensemble.series_history import SeriesHistory
from atlas_spark.panel import Panel
from atlas_spark.tags import stored


@stored("member_size_level")
class SizeLevel(Member):
    """Store size times product size."""

    def state(self, history: SeriesHistory) -> MemberState:
        return {"level": history.within_reach(history.size)}


@stored("member_shrunk_level")
class ShrunkLevel(Member):
    """The series' long-run level, shrunk towards store size times product size."""

    def state(self, history: SeriesHistory) -> MemberState:
        sales = history.recent_sales["long_run"] + tuning.SHRINK_ROWS * history.size
        return {"level": history.within_reach(sales / (history.recent_exposure["long_run"] + tuning.SHRINK_ROWS))}


@stored("member_shrunk_root_level")
class ShrunkRootLevel(Member):
    """A shrunk level from the mean root of sales, which a rare large sale moves less than it moves a mean."""

    def state(self, history: SeriesHistory) -> MemberState:
        series, model, prior = history.series, history.components.factorization, tuning.SHRINK_ROOT_ROWS
        recency = history.components.grid.recency["long_run"]
        roots = ratio(relative_roots(series, model.sizes) @ recency, model.mean_roots[series.products])
        rows = (np.sqrt(history.season[:, : series.periods]) * series.seen) @ recency
        return {"level": history.within_reach(history.size * ratio(roots + prior, rows + prior) ** 2)}


@stored("member_factor_level")
class FactorLevel(Member):
    """The residual factorization's fit of the series, smoothed over the periods in which its product was on sale."""

    half_life: str  # a name in tuning.HALF_LIVES

    def gets_weight(self, config: EnsembleConfig) -> bool:
        return config.uses("factorization")

    def state(self, history: SeriesHistory) -> MemberState:
        grid, on_sale = history.components.grid, history.components.on_sale(history.series.products)
        recency, season = grid.recency[self.half_life], history.season[:, : grid.periods]
        return {"level": history.within_reach(ratio(history.fitted * on_sale @ recency, season * on_sale @ recency))}


@stored("member_extended_factors")
class ExtendedFactors(FactorLevel):
    """The paper's forecast, from week factors that SARIMA or the LSTM has extended.

    Towards a seasonal peak it gives way to the factor level. A model of time needs years to learn a peak, and weights
    that were learnt in ordinary weeks would not know that.
    """

    factorization: ResidualFactorization | None = None
    ordinary_season: float = tuning.ORDINARY_SEASON

    def fit(self, components: Components, sample: Panel) -> Member:
        factorization = components.factorization
        return self if factorization.future_weeks is None else replace(self, factorization=factorization)

    def state(self, history: SeriesHistory) -> MemberState:
        return {**super().state(history), "bounds": np.column_stack(history.level_bounds(1))}

    def forecast(self, state: MemberState, future: FutureEffects) -> FloatArray:
        if self.factorization is None or self.factorization.future_weeks is None:
            return super().forecast(state, future)
        weeks = self.factorization.future_weeks[: future.season.shape[1]]
        fitted = self.factorization.fitted(future.stores, future.products, weeks)
        if "bounds" in state:  # a model of format 1 has none
            level = np.clip(fitted / future.season, state["bounds"][:, :1], state["bounds"][:, 1:])
            belief = 1 / (1 + (np.log(future.season) / self.ordinary_season) ** 2)
            fitted = (belief * level + (1 - belief) * state["level"][:, None]) * future.season
        return fitted * (future.calendar * future.promotion)
