"""The members of the ensemble. New fits use this list, and a saved model keeps the members that it was fitted with."""

from atlas_spark.ensemble.members.analogues import Analogues
from atlas_spark.ensemble.members.borrowed import ExtendedFactors, FactorLevel, ShrunkLevel, ShrunkRootLevel, SizeLevel
from atlas_spark.ensemble.members.member import Member
from atlas_spark.ensemble.members.smoothed import (
    DampedTrend,
    OwnSeason,
    SmoothedLevel,
    UnpromotedLevel,
)

MEMBERS: list[Member] = [
    SmoothedLevel("level_latest", "latest", prior=1),
    SmoothedLevel("level_quick", "quick", prior=1),
    SmoothedLevel("level_medium", "medium", prior=1),
    SmoothedLevel("level_slow", "slow", prior=1),
    SmoothedLevel("level_long_run", "long_run", prior=1),
    SizeLevel("size"),
    ShrunkLevel("shrunk", prior=1),
    ShrunkRootLevel("shrunk_root"),
    FactorLevel("factors_quick", "quick", prior=1),
    FactorLevel("factors_slow", "slow", prior=1),
    OwnSeason("own_season_medium", "medium", variant_of="level_medium"),
    DampedTrend("trend_latest", "latest", variant_of="level_latest"),
    DampedTrend("trend_medium", "medium", variant_of="level_medium"),
    ExtendedFactors("factors_extended", "slow", prior=1, variant_of="factors_slow"),
    UnpromotedLevel("unpromoted"),
    Analogues("analogues", prior=8),
]
