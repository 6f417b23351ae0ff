"""What is saved of each series: enough to forecast it under any plan, without its history."""

from collections.abc import Sequence

import numpy as np

from atlas_spark.arrays import FloatArray, join_rows, ratio
from atlas_spark.ensemble.components.decomposition import Components
from atlas_spark.ensemble.components.lifts import LiftParameters, shelf_weights
from atlas_spark.ensemble.members.member import Member, MemberState
from atlas_spark.ensemble.series_features import series_features
from atlas_spark.ensemble.series_history import SeriesHistory
from atlas_spark.panel import Block
from atlas_spark.tags import stored


@stored("pair_profile")
class PairProfile:
    """What every pair has, whether it comes from the pair's own history or from cold start."""

    level: FloatArray  # (pairs,) in the long run
    season: FloatArray  # (pairs, horizon) the seasonal index of the periods ahead
    lifts: LiftParameters
    shelf_weights: FloatArray  # (pairs,)
    returns: FloatArray  # (pairs,) the mean of negative sales


@stored("series_state")
class SeriesState:
    """The state of some series with history. `SeriesHistory` explains `scale` and `reach`."""

    profile: PairProfile
    scale: FloatArray  # (series,)
    reach: FloatArray  # (series,)
    members: dict[str, MemberState]  # by the member's name
    features: dict[str, FloatArray]  # each (series,), for the corrector


def series_state(components: Components, members: Sequence[Member], block: Block) -> SeriesState | None:
    """The state of all the block's series, or None if it has none."""
    states, grid, recency = [], components.grid, components.grid.recency["long_run"]
    for lifted, whole in zip(components.lifts.of(block), block, strict=True):
        history, recent = SeriesHistory.of(components, lifted), whole.between(grid.start, whole.periods)
        returns = ratio(np.minimum(recent.sales, 0) @ recency, recent.seen @ recency) / components.lifts.unit
        season, weights = history.season[:, grid.periods :], shelf_weights(lifted.series, grid)
        profile = PairProfile(history.levels["long_run"], season, lifted.parameters, weights, returns)
        of_members = {member.name: member.state(history) for member in members}
        states.append(SeriesState(profile, history.scale, history.reach, of_members, series_features(history)))
    return join_rows(states) if states else None
