"""The pairs of stores and products whose start is planned. They are forecast by cold start, without `--pairs all`."""

from functools import partial

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, ratio
from atlas_spark.ensemble.components.sizes import carried_periods
from atlas_spark.panel import Block, Panel
from atlas_spark.training.fitted import PlannedPairs


def planned_pairs(panel: Panel, stores: BoolArray, products: BoolArray, horizon: int) -> PlannedPairs | None:
    """Find the ids among those selected that have no rows, no donor, and a start since a horizon before the origin.

    A new store carries each product as often as the trading stores do. A new product is in every trading store.
    """
    axes, stats = panel.axes, panel.stats
    if axes.schedule is None:
        return None
    new_stores, new_products = (
        chosen
        & (rows == 0)
        & (lives.starts >= axes.calendar.periods - horizon)
        & ((lives.likes < 0) | (rows[lives.likes] == 0))
        for chosen, rows, lives in (
            (stores, stats.store_rows, axes.schedule.stores),
            (products, stats.product_rows, axes.schedule.products),
        )
    )
    if not (new_stores.any() or new_products.any()):
        return None
    sums = panel.blocks.total(partial(_recent_rows, axes.shape, carried_periods(axes.calendar)))
    (rows, carried), (by_product, _) = np.split(sums, [len(stores)], axis=1)
    typical = ratio(rows.sum(), carried.sum())
    store_chances = np.where(new_stores, typical, ratio(rows, carried))
    product_chances = np.where(new_products, typical, ratio(by_product, np.count_nonzero(carried)))
    return PlannedPairs(new_stores, new_products, store_chances, product_chances)


def _recent_rows(shape: tuple[int, int, int], periods: int, block: Block) -> FloatArray:
    """Over the pairs that sold lately: their shares of periods with a row, and their count; by store, then product."""
    sums = np.zeros((2, shape[0] + shape[1]))
    for whole in block:
        series = whole.between(max(whole.periods - periods, 0), whole.periods)
        sells = (series.sales > 0).any(axis=1)
        for total, values in zip(sums, (series.seen.mean(axis=1) * sells, sells), strict=True):
            total += np.bincount(np.append(series.stores, shape[0] + series.products), np.tile(values, 2), len(total))
    return sums
