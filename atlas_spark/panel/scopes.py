"""Scopes: the stores and products that a row of a plan or of the events applies to.

On each axis, a row names one id, one group (a region or a product group), or nothing, which means all. These are
numbered in that order, so on an axis of 3 ids in 2 groups, 0 to 2 are the ids, 3 and 4 the groups, and 5 is all.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from atlas_spark.arrays import IntArray
from atlas_spark.panel.axis import Axis
from atlas_spark.panel.series import pair_keys


def scope_codes(axis: Axis, ids: IntArray, groups: IntArray) -> IntArray:
    """Number some rows' scopes, from their positions among the ids and the groups, which are -1 where blank."""
    return np.where(ids >= 0, ids, len(axis) + np.where(groups >= 0, groups, len(axis.group_names)))


def scope_keys(stores: Axis, products: Axis, pairs: tuple[IntArray, IntArray]) -> Iterator[IntArray]:
    """Yield the keys of the nine scopes that each pair is in, from the widest to the narrowest.

    A scope is narrower if it names more ids, and then if it names more groups. The product's side breaks a tie.
    """
    of_stores, of_products = _memberships(stores, pairs[0]), _memberships(products, pairs[1])
    for store, item in sorted(product(range(3), repeat=2), key=lambda both: (sorted(both)[::-1], both[1])):
        yield pair_keys(of_stores[store], of_products[item])


def _memberships(axis: Axis, positions: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    everyone, groups = len(axis) + len(axis.group_names), axis.groups[positions]
    return np.full(len(positions), everyone), np.where(groups >= 0, len(axis) + groups, everyone + 1), positions
