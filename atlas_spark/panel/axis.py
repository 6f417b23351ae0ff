"""The stores, or the products, of a panel."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.tags import stored


@stored("covariances")
class Covariances:
    """Chosen entries of the target covariance, each pair once. Negative means rivals; positive, allies."""

    first: IntArray  # (pairs,) positions on the axis
    second: IntArray  # (pairs,)
    values: FloatArray  # (pairs,)


@stored("axis")
class Axis:
    """Ids sorted by their text. Some may have no sales: those that only the store or product table lists."""

    ids: pa.Array  # as the input has them
    texts: pa.Array
    groups: IntArray  # (ids,) a position in `group_names`, or -1: regions, or product groups
    group_names: tuple[str, ...]
    attributes: pa.Table  # a row for each id; float64 and text columns, null where unknown
    covariances: Covariances | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def locate(self, texts: pa.Array) -> IntArray:
        """The position of each text, or -1."""
        positions: IntArray = pc.index_in(texts, self.texts).fill_null(-1).to_numpy(zero_copy_only=False)
        return positions

    def noise(self, columns: int, seed: int) -> FloatArray:
        """(ids, columns) numbers between 0 and 1 that depend only on the seed, the column and the id's text."""
        return hashed_noise(pd.util.hash_array(self.texts.to_numpy(zero_copy_only=False)), columns, seed)


def hashed_noise(keys: IntArray, columns: int, seed: int) -> FloatArray:
    salts = np.random.default_rng(seed).integers(0, 1 << 63, columns, np.uint64)
    mixed = pd.util.hash_array((keys.astype(np.uint64)[:, None] ^ salts).ravel())
    noise: FloatArray = ((mixed >> np.uint64(11)) + 0.5).reshape(len(keys), columns) / 2.0**53
    return noise


def members_by_group(groups: IntArray) -> list[tuple[int, IntArray]]:
    """Each group of two or more, with its sorted members."""
    order = np.argsort(groups, kind="stable")
    numbers, starts = np.unique(groups[order], return_index=True)
    parts = zip(numbers.tolist(), np.split(order, starts[1:]), strict=False)
    return [(number, members) for number, members in parts if number >= 0 and len(members) > 1]
