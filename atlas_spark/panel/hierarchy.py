"""The levels at which sales are added up: the chain, regions, product groups, stores and products."""

import numpy as np

from atlas_spark.arrays import IntArray
from atlas_spark.panel.panel import Axes

TOTAL_LEVELS = ("chain", "region", "product_group", "store", "product")


def level_members(level: str, axes: Axes, stores: IntArray, products: IntArray) -> tuple[IntArray, int]:
    """Return the member of `level` that each store-product pair belongs to, and the number of members.

    For regions and product groups, one extra last member collects the stores or products that have none.
    """
    if level == "chain":
        return np.zeros(len(stores), np.int32), 1
    axis, positions = (axes.stores, stores) if level in ("store", "region") else (axes.products, products)
    if level in ("store", "product"):
        return positions, len(axis)
    return axis.groups[positions] % (len(axis.group_names) + 1), len(axis.group_names) + 1
