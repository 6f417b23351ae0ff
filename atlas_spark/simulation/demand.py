"""The demand model that draws each week's simulated sales.

A store's pull for a product is its appeal, times its fortune, times the lift of any price cut. The stores of
a region that carry the product share its demand:

    units = demand x pull x (usual pull of the region / pull of the region this week) ^ competition

The usual pull is the sum of the stores' sizes. At competition 1 the region's units are fixed, so a promotion,
a better fit or an opening takes them from the neighbours. No sum of a few factor products has this form.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.simulation.market import Market, highest, stream


@dataclass(frozen=True)
class WeekSales:
    week: int
    store: IntArray  # (rows,), like all below
    product: IntArray
    sales: FloatArray  # in money
    price: FloatArray
    promotion: IntArray  # 0 or 1


def weekly_sales(market: Market, weeks: range) -> Iterator[WeekSales]:
    """Yield the simulated sales rows of each of the given weeks."""
    scenario, stores, products = market.scenario, market.stores, market.products
    usual_pull = np.bincount(market.contest, stores.size[market.store])
    # Slow sellers miss more weeks, as they do on receipts.
    steadiness = 0.3 * np.log(market.appeal * products.popularity[market.product], dtype=np.float32)
    for week in weeks:
        random = stream(scenario, 3, week)
        alive = np.flatnonzero((market.life[0] <= week) & (week < market.life[1]))
        store, product, contest = market.store[alive], market.product[alive], market.contest[alive]

        promotion = random.random(len(alive), np.float32) < scenario.promotion_rate
        cut = random.uniform(0.65, 0.9, promotion.sum())
        price, pull = market.price[alive], market.appeal[alive] * stores.fortune[week][store]
        price[promotion] *= cut
        pull[promotion] *= cut ** products.elasticity[product[promotion]]
        region_pull = np.bincount(contest, pull, len(usual_pull))

        luck = random.standard_normal(len(alive), np.float32)
        seen = np.flatnonzero(highest(steadiness[alive] + luck, int(market.rows[week])))
        store, product, contest = store[seen], product[seen], contest[seen]
        demand = (products.popularity * products.demand[week])[product] * stores.local_demand[week][store]
        units = demand * pull[seen] * (usual_pull[contest] / region_pull[contest]) ** scenario.competition
        units *= random.lognormal(-(scenario.noise**2) / 2, scenario.noise, len(seen))
        paid = price[seen].astype(np.float64).round(2)
        yield WeekSales(week, store, product, (units * paid).round(2), paid, promotion[seen].astype(np.int32))
