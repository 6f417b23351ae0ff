"""A member that corrects the promotion lift by what the series sold under similar plans.

One curve cannot suit every store: a deep cut that doubles sales in one may sell out the shelf of another. Shops repeat
their deals, though, so a series' own past periods with nearly the same covariates show how far its lift is off there.
"""

from dataclasses import replace

import numpy as np

from atlas_spark.arrays import FloatArray, ratio
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.components.decomposition import Components, EnsembleConfig
from atlas_spark.ensemble.members.member import FutureEffects, Member, MemberState
from atlas_spark.ensemble.series_history import SeriesHistory
from atlas_spark.panel import Panel
from atlas_spark.tags import stored


@stored("member_analogues")
class Analogues(Member):
    """A smoothed level, times a kernel regression of sales over fitted sales on the covariates and their lags."""

    columns: tuple[int, ...] = ()  # the panel's covariates that are compared
    lag_weight: float = tuning.ANALOGUE_LAG_WEIGHT
    prior_periods: float = tuning.ANALOGUE_PRIOR_PERIODS

    def gets_weight(self, config: EnsembleConfig) -> bool:
        return config.tests_promotions

    def fit(self, components: Components, sample: Panel) -> Member:
        design = components.lifts.promotions
        return replace(self, columns=tuple(design.columns[: design.with_all_terms].tolist()))

    def state(self, history: SeriesHistory) -> MemberState:
        """The level, and for the last periods: the covariates, and the real and the fitted lift times their recency."""
        grid = history.components.grid
        state = {"level": np.mean([history.levels[name] for name in ("medium", "slow", "long_run")], axis=0)}
        if not self.columns:
            return state
        kept = np.s_[..., -tuning.ANALOGUE_PERIODS :]
        recency = grid.recency["long_run"][kept]
        baseline = grid.local_mean(history.series.sales, history.exposure, tuning.BASELINE_WEEKS)[kept]
        fitted = history.promotion[kept] * (baseline * history.exposure[kept] > 0) * recency
        real = fitted * ratio(history.series.sales[kept], baseline * history.exposure[kept])
        covariates = history.lifted.inputs.centred[: len(self.columns)][kept].transpose(1, 0, 2)
        return {**state, "covariates": covariates, "real": real, "fitted": fitted}

    def forecast(self, state: MemberState, future: FutureEffects) -> FloatArray:
        plain = super().forecast(state, future)
        if not self.columns:
            return plain
        past = state["covariates"]
        own, previous = (
            np.stack([future.terms[f"{kind}_{column}"] for column in self.columns], axis=2)
            for kind in ("own", "previous")
        )
        past = np.concatenate([past, self.lag_weight * np.pad(past, [(0, 0), (0, 0), (1, 0)])[:, :, :-1]], axis=1)
        ahead = np.concatenate([own, self.lag_weight * previous], axis=2)  # (series, horizon, covariates and lags)
        distances = (ahead**2).sum(axis=2)[:, :, None] + (past**2).sum(axis=1)[:, None] - 2 * ahead @ past
        likeness, prior = np.exp(-np.minimum(distances, 60) / 2), self.prior_periods * future.promotion
        real, fitted = ((likeness @ state[name][:, :, None])[:, :, 0] + prior for name in ("real", "fitted"))
        forecast: FloatArray = plain * real / fitted
        return forecast
