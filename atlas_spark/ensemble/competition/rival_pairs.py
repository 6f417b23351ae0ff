"""Which stores are rivals under the default model: those where one's good week is the other's bad one.

The model's own residuals would not tell. A promotion takes sales from the neighbours, but the promoting store's lift
is explained, and leaves nothing for their dip to correlate with. So this uses all of a series' quick movements.
"""

from functools import partial

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.atlas.factorization.rivals import Rivals, correlate_stores
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.competition.market import Market
from atlas_spark.ensemble.time_grid import TimeGrid
from atlas_spark.panel import Panel, Series


def rival_pairs(panel: Panel, market: Market | None, grid: TimeGrid, seed: int) -> Rivals:
    """Compare the stores of each region, and each trading store with its nearest ones."""
    near = _nearest(market, grid.calendar.periods) if market else None
    return correlate_stores(panel, partial(_movements, grid), seed, near)


def _movements(grid: TimeGrid, series: Series) -> FloatArray:
    roots = np.sqrt(np.maximum(series.sales, 0))
    movements: FloatArray = (roots - grid.local_mean(roots, series.seen, tuning.RIVALRY_WEEKS)) * series.seen
    return movements


def _nearest(market: Market, origin: int) -> IntArray:
    """The (2, pairs) positions of the pairs, each once."""
    near, count = market.events.neighbours, len(market.has_sold)
    is_trading = np.pad(market.has_sold, (0, len(market.sites) - count)) & (market.events.stops >= origin)
    pairs = np.flatnonzero(is_trading[near.stores] & is_trading[near.others] & ~np.isnan(near.distances))
    pairs = pairs[np.lexsort((near.distances[pairs], near.stores[pairs]))]
    ranks = np.arange(len(pairs)) - np.searchsorted(near.stores[pairs], near.stores[pairs])
    both = np.stack([near.stores, near.others])[:, pairs[ranks < tuning.NEAREST_RIVALS]]
    return np.unique(np.sort(both, axis=0), axis=1)
