"""A gravity (Huff) model of how stores share the demand around them.

For the shoppers of store i, another site j has the pull

    size_j ^ size_power * overlap_ij ^ overlap_power * exp(-distance_ij / reach)

and i keeps the share own pull / (own pull + outside + the pulls of the open sites), where `outside` stands for shops
that no table lists. An opening or a closing changes that share, and the store's sales follow it to the power of
`opening` or of `closing`. So a large store moves a small one more than the other way round, and a crowded street
dilutes each event.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.competition.neighbours import Neighbours
from atlas_spark.ensemble.competition.steps import StoreSteps
from atlas_spark.tags import stored


@dataclass(frozen=True)
class StoreEvents:
    """The sites' sizes and dates, and from those each opening and closing as each neighbour meets it."""

    neighbours: Neighbours
    sizes: FloatArray  # (sites,) over the median store's
    starts: FloatArray  # (sites,) minus infinity for one that was there from the first period
    stops: FloatArray  # (sites,) infinity for one that stays
    is_handover: BoolArray  # (2, sites) whether its opening, and its closing, is only a change of owner or of id

    @cached_property
    def _listed(self) -> tuple[IntArray, BoolArray, FloatArray]:
        """Each event's pair of neighbours, whether it is a closing, and its time. They are by store and by time."""
        times = np.stack([self.starts, self.stops])[:, self.neighbours.others]
        closes, pairs = np.nonzero(np.isfinite(times))
        order = np.lexsort((times[closes, pairs], self.neighbours.stores[pairs]))
        return pairs[order], closes[order] > 0, times[closes, pairs][order]

    def changes(self, gravity: "Gravity") -> tuple[StoreSteps, BoolArray]:
        """The steps in the logarithm of each store's share while it trades, and which of them are from closings."""
        near, (pairs, closes, times) = self.neighbours, self._listed
        stores, causes, pulls = near.stores[pairs], near.others[pairs], gravity.pulls(near, self.sizes)
        added = np.where(closes, -pulls[pairs], pulls[pairs])
        running = np.cumsum(added) - added
        at_first = np.bincount(near.stores, pulls * np.isinf(self.starts[near.others]), len(self.sizes))
        others = at_first[stores] + running - running[np.searchsorted(stores, stores)] + np.minimum(added, 0)
        sizes = -np.sign(added) * gravity.share_lost(pulls[pairs], self.sizes[stores], others)
        counts = (times > self.starts[stores]) & (times < self.stops[stores]) & ~self.is_handover[closes * 1, causes]
        return StoreSteps(stores, causes, times, sizes).take(counts), closes[counts]


@stored("gravity")
class Gravity:
    reach_km: float = 1.0
    size_power: float = 0.5
    overlap_power: float = 1.0
    outside: float = 0.1
    crowding: float = 1.0  # 0 if the other neighbours do not dilute an event
    opening: float = 0.0  # the percent of sales that follow each percent of share; 0 is no effect
    closing: float = 0.0
    regional_km: float = 0.0  # the distance that is assumed within a region
    largest_step: float = tuning.LARGEST_COMPETITION_STEP
    smallest_step: float = tuning.SMALLEST_COMPETITION_STEP

    @property
    def has_effect(self) -> bool:
        return bool(self.opening or self.closing)

    def pulls(self, near: Neighbours, sizes: FloatArray) -> FloatArray:
        closeness = np.exp(-np.nan_to_num(near.distances, nan=self.regional_km) / self.reach_km)
        pulls: FloatArray = sizes[near.others] ** self.size_power * near.overlaps**self.overlap_power * closeness
        return pulls

    def share_lost(self, pulls: FloatArray, own_sizes: FloatArray, others: FloatArray) -> FloatArray:
        """How far the logarithm of a store's share falls when a pull joins the others."""
        lost: FloatArray = np.log1p(
            pulls / (own_sizes**self.size_power + self.outside + self.crowding * np.maximum(others, 0))
        )
        return lost

    def steps(self, events: StoreEvents) -> StoreSteps:
        """The steps in the neighbours' sales."""
        shares, closes = events.changes(self)
        sizes = (shares.sizes * np.where(closes, self.closing, self.opening)).clip(
            -self.largest_step, self.largest_step
        )
        return StoreSteps(shares.stores, shares.causes, shares.times, sizes).take(np.abs(sizes) >= self.smallest_step)

    def gains(self, events: StoreEvents, time: float) -> FloatArray:
        """For each pair of neighbours, the share that the store would gain if the other closed at this time."""
        near, is_open = events.neighbours, (events.starts < time) & (events.stops >= time)
        pulls = self.pulls(near, events.sizes) * is_open[near.others]
        others = np.bincount(near.stores, pulls, len(is_open))[near.stores] - pulls
        logs = self.closing * self.share_lost(pulls, events.sizes[near.stores], others) * is_open[near.stores]
        gains: FloatArray = np.expm1(np.minimum(logs, self.largest_step))
        return gains
