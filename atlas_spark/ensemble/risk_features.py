"""What the default model knows of how uncertain each cell is. The predictive distributions are regressed on it."""

import numpy as np

from atlas_spark.arrays import FloatArray, ratio
from atlas_spark.ensemble.members.member import FutureEffects
from atlas_spark.ensemble.series_state import SeriesState

_LEAST_VARIATION = 0.02  # part of the saved format, since stored coefficients apply to these features


def risk_features(
    state: SeriesState | None, future: FutureEffects, forecasts: list[FloatArray]
) -> dict[str, FloatArray]:
    """Each feature by name, as (pairs, horizon) or (pairs, 1). Pairs without history have only some of them."""
    promotion = np.log(future.promotion)
    risks = {
        "promotion": promotion,
        "promotion_size": np.abs(promotion),
        "season_size": np.sqrt(np.abs(np.log(future.season))),
        "calendar": np.log(future.calendar),
        "on_sale": future.on_sale,
    }
    if state is not None:
        members = np.stack(forecasts)
        disagreement = ratio(members.std(axis=0), members.mean(axis=0) + _LEAST_VARIATION * state.scale[:, None])
        risks["disagreement"] = np.log(disagreement + _LEAST_VARIATION)
        risks["recent_zeros"] = state.features["zero_share_quick"][:, None]
        for name in ("mean_deviation", "mean_change"):
            risks[name] = np.log(state.features[name][:, None] + _LEAST_VARIATION)
    return risks
