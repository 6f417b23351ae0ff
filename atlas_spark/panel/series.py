"""Store-product time series as dense arrays, and the integer keys that identify them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True)
class Series:
    """A batch of time series, usually up to a few thousand, with their sales and covariates as dense arrays.

    There is one row for each store-product pair, ordered by product and then by store.
    """

    stores: IntArray  # (series,) positions on the panel's store axis
    products: IntArray  # (series,)
    sales: FloatArray  # (series, periods) float32, zero where not seen
    seen: BoolArray  # (series, periods)
    covariates: FloatArray  # (covariates, series, periods) float32, NaN where not known
    weights: FloatArray | None = None  # (series,) of each series' squared errors; None is all ones

    def __len__(self) -> int:
        return len(self.stores)

    @property
    def periods(self) -> int:
        return int(self.sales.shape[1])

    def take(self, rows: IntArray | BoolArray | slice) -> "Series":
        cells = self.sales[rows], self.seen[rows], self.covariates[:, rows]
        weights = None if self.weights is None else self.weights[rows]
        return Series(self.stores[rows], self.products[rows], *cells, weights)

    def between(self, start: int, stop: int) -> "Series":
        """Return the same series over the periods from `start` up to, but not including, `stop`."""
        kept = np.s_[..., start:stop]
        return replace(self, sales=self.sales[kept], seen=self.seen[kept], covariates=self.covariates[kept])

    def until(self, periods: int) -> "Series":
        """Return the series as known after the first `periods` periods, without the pairs that start later."""
        early = self.between(0, periods)
        return early.take(np.any(early.seen, axis=1))

    def to_factorize(self, values: FloatArray, weights: FloatArray | None = None) -> "Series":
        """Return the same cells with other values, such as residuals, and no covariates, to save memory."""
        values = np.where(self.seen, values, 0).astype(np.float32)
        return Series(self.stores, self.products, values, self.seen, self.covariates[:0], weights)

    @staticmethod
    def join(parts: Sequence["Series"]) -> "Series":
        """Concatenate batches of series, and sort them by product and then by store."""
        weights = [part.weights for part in parts if part.weights is not None]
        joined = Series(
            np.concatenate([part.stores for part in parts]),
            np.concatenate([part.products for part in parts]),
            np.concatenate([part.sales for part in parts]),
            np.concatenate([part.seen for part in parts]),
            np.concatenate([part.covariates for part in parts], axis=1),
            np.concatenate(weights) if weights else None,
        )
        keys = pair_keys(joined.stores, joined.products)
        return joined if np.all(keys[1:] > keys[:-1]) else joined.take(np.argsort(keys))


def pair_keys(stores: IntArray, products: IntArray) -> IntArray:
    """Return one int64 key for each store-product pair, which sorts by product and then by store."""
    keys: IntArray = products.astype(np.int64) << 32 | stores.astype(np.int64)
    return keys


def split_keys(keys: IntArray) -> tuple[IntArray, IntArray]:
    """Decode keys from `pair_keys` into store positions and product positions."""
    return (keys & 0xFFFFFFFF).astype(np.int32), (keys >> 32).astype(np.int32)


def find(wanted: IntArray, among: IntArray) -> IntArray:
    """Return the position of each wanted key among the sorted keys `among`, or -1 where it is absent."""
    if not len(among):
        return np.full(len(wanted), -1)
    positions = np.minimum(np.searchsorted(among, wanted), len(among) - 1)
    return np.where(among[positions] == wanted, positions, -1)
