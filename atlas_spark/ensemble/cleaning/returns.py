"""The chance that an open outage ends, from a life table of the panel's earlier outages.

The hazard at a length is the share of the outages that reached it and then ended. Its prior says that an outage of a
week or two is a stock-out, and that one of two months is a delisting or a closure for good.
"""

from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.time_grid import TimeGrid
from atlas_spark.panel import PanelStatistics

SCOPES = ("series", "product", "store")  # what is dark; each has a life table of its own


@dataclass(frozen=True)
class OpenOutages:
    lengths: IntArray  # (series,) periods so far; zero for a series that is selling
    scopes: IntArray  # (series,) positions in SCOPES
    rates: FloatArray  # (series,) how often an outage has lately begun

    def chance_of_selling(self, hazards: FloatArray, horizon: int) -> FloatArray:
        """The chance, (series, horizon), that each series is selling: back from this outage, and in no new one."""
        ahead = hazards[self.scopes[:, None], self.lengths[:, None] + np.arange(horizon)]
        is_back = np.where(self.lengths[:, None] > 0, 1 - np.cumprod(1 - ahead, axis=1), 1)
        lasting = np.cumprod(np.append(1, 1 - hazards[SCOPES.index("series"), 1:horizon]))
        chances: FloatArray = (is_back / (1 + self.rates[:, None] * np.cumsum(lasting))).astype(np.float32)
        return chances


def no_returns(periods: int) -> FloatArray:
    return np.zeros((2, len(SCOPES), periods + 2))


def count_returns(
    scopes: IntArray, noticed_after: IntArray, lengths: IntArray, is_open: BoolArray, periods: int
) -> FloatArray:
    """Count the outages that were at risk and those that ended, as (2, scopes, lengths). Counts of blocks add up.

    An outage is at risk only from the length at which it is noticed, since shorter ones are never counted.
    """
    counts = no_returns(periods)
    np.add.at(counts[0], (scopes, noticed_after), 1)
    np.add.at(counts[0], (scopes, lengths + ~is_open), -1)
    np.add.at(counts[1], (scopes, lengths), ~is_open)
    counts[0] = np.cumsum(counts[0], axis=1)
    return counts


def fit_hazards(counts: FloatArray, grid: TimeGrid, stats: PanelStatistics) -> FloatArray:
    """The chance that an outage ends after each length, as (scopes, periods + horizon + 1)."""
    lengths = np.arange(grid.periods + grid.horizon + 1).clip(1)
    weekly = tuning.FIRST_RETURN * np.exp(-(((lengths / grid.pace - 1) / tuning.RETURN_WEEKS) ** 2))
    prior = 1 - (1 - weekly) ** (1 / grid.pace)
    distances = np.abs(np.log(lengths[: counts.shape[2], None] / lengths))
    at_risk, ended = counts @ tuning.NEIGHBOUR_LENGTH_WEIGHT ** (distances * (1 + 2 * distances))
    # An outage of a product or a store is counted once for each of its series.
    pools = {"product": stats.product_series, "store": stats.store_series}
    members = np.array([stats.series / np.count_nonzero(pools[scope]) if scope in pools else 1 for scope in SCOPES])
    strength = tuning.RETURN_PRIOR_RUNS * members[:, None] * np.maximum(lengths / 2, 1)
    hazards: FloatArray = (ended + strength * prior) / (at_risk + strength)
    return hazards
