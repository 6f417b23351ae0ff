"""The levels at which sales are added up: the chain, regions, product groups, stores, products, and any attribute."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from atlas_spark.arrays import IntArray
from atlas_spark.panel.panel import Axes

TOTAL_LEVELS = ("chain", "region", "product_group", "store", "product")


@dataclass(frozen=True)
class Grouping:
    """A division of the stores or of the products into the members of one level."""

    of_stores: bool
    codes: IntArray  # (stores,) or (products,) each one's member
    count: int  # of members
    names: pa.Array | None = None  # of the members, where those are groups; one more, the last, has the ids without

    @classmethod
    def of_level(cls, level: str, axes: Axes) -> "Grouping":
        """The grouping of one of TOTAL_LEVELS."""
        of_stores = level in ("chain", "region", "store")
        axis = axes.stores if of_stores else axes.products
        if level == "chain":
            return cls(of_stores, np.zeros(len(axis), np.int32), 1)
        if level in ("store", "product"):
            return cls(of_stores, np.arange(len(axis), dtype=np.int32), len(axis))
        count = len(axis.group_names) + 1
        return cls(of_stores, axis.groups % count, count, pa.array(axis.group_names, pa.string()))

    @classmethod
    def of_column(cls, of_stores: bool, values: pa.Array) -> "Grouping":
        """The grouping by each store's or product's value."""
        names = pc.unique(values).drop_null()
        names = names.take(pc.sort_indices(names))
        return cls(of_stores, np.asarray(pc.index_in(values, names).fill_null(len(names))), len(names) + 1, names)

    def members(self, stores: IntArray, products: IntArray) -> IntArray:
        """The member that each store-product pair belongs to."""
        return self.codes[stores if self.of_stores else products]


def all_groupings(axes: Axes) -> dict[str, Grouping]:
    """Every grouping that totals can be asked for, by a key: its level, its attribute's, or its key part's."""
    found = {level: Grouping.of_level(level, axes) for level in TOTAL_LEVELS}
    for noun, axis in (("store", axes.stores), ("product", axes.products)):
        columns = {
            attribute_key(noun, name): axis.attributes[name].combine_chunks() for name in axis.attributes.column_names
        }
        columns |= {part_key(noun, place): part for place, part in enumerate(axis.parts or ())}
        found |= {key: Grouping.of_column(noun == "store", values) for key, values in columns.items()}
    return found


def attribute_key(noun: str, column: str) -> str:
    return f"{noun} attribute {column}"


def part_key(noun: str, place: int) -> str:
    return f"{noun} key {place}"


def level_members(level: str, axes: Axes, stores: IntArray, products: IntArray) -> tuple[IntArray, int]:
    """Return the member of `level` that each store-product pair belongs to, and the number of members."""
    grouping = Grouping.of_level(level, axes)
    return grouping.members(stores, products), grouping.count
