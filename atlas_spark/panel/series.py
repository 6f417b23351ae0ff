"""Store-product time series as dense arrays, and the integer keys that identify them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.panel.cell_kinds import CellKind

# The names of `Series.extras`.
IN_STOCK = "in_stock"  # the share of the period on the shelf; NaN counts as all of it
DECLARED = "declared"  # what the user's tables say of the cell, as a `CellKind`
STAND_IN = "stand_in_{}"  # for a covariate, by its number, that is known only with a sale: a value that hides the sale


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
    extras: dict[str, FloatArray] = field(default_factory=dict)  # further (series, periods) values, by name

    def __len__(self) -> int:
        return len(self.stores)

    @property
    def periods(self) -> int:
        return int(self.sales.shape[1])

    @property
    def usable(self) -> BoolArray:
        """The cells that a model may learn from: those with a row that the user's tables do not set aside."""
        return self.seen & (self.extras[DECLARED] <= CellKind.ESTIMATED) if DECLARED in self.extras else self.seen

    @property
    def is_as_recorded(self) -> BoolArray:
        """The cells whose sales are the input's own, and no estimate of demand."""
        return self.seen & (self.extras[DECLARED] == CellKind.ORDINARY) if DECLARED in self.extras else self.seen

    @property
    def sale_only(self) -> list[int]:
        """The numbers of the covariates that are known only where something sold."""
        return [column for column in range(len(self.covariates)) if STAND_IN.format(column) in self.extras]

    @property
    def best_known(self) -> FloatArray:
        """The covariates, with the stand-ins in the cells where the sale-only ones are not known."""
        covariates = self.covariates.copy() if self.sale_only else self.covariates
        for column in self.sale_only:
            np.copyto(covariates[column], self.extras[STAND_IN.format(column)], where=np.isnan(covariates[column]))
        return covariates

    def take(self, rows: IntArray | BoolArray | slice) -> "Series":
        cells = self.sales[rows], self.seen[rows], self.covariates[:, rows]
        weights = None if self.weights is None else self.weights[rows]
        extras = {name: values[rows] for name, values in self.extras.items()}
        return Series(self.stores[rows], self.products[rows], *cells, weights, extras)

    def between(self, start: int, stop: int) -> "Series":
        """Return the same series over the periods from `start` up to, but not including, `stop`."""
        kept = np.s_[..., start:stop]
        cells = self.sales[kept], self.seen[kept], self.covariates[kept]
        extras = {name: values[kept] for name, values in self.extras.items()}
        return Series(self.stores, self.products, *cells, self.weights, extras)

    def held_out(self, start: int, stop: int) -> "Series":
        """Return some periods as a forecast is scored on them: no covariate depends on its own cell's sales."""
        ahead = self.between(start, stop)
        covariates = ahead.covariates.copy()
        for column in ahead.sale_only:
            covariates[column] = ahead.extras[STAND_IN.format(column)]
        return replace(ahead, covariates=covariates)

    def until(self, periods: int) -> "Series":
        """Return the series as known after the first `periods` periods, without the pairs that start later."""
        early = self.between(0, periods)
        return early.take(np.any(early.seen, axis=1))

    def only_usable(self) -> "Series":
        """Return the usable cells, without the series that have none."""
        seen = self.usable
        return replace(self, sales=self.sales * seen, seen=seen).take(np.any(seen, axis=1))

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
            {name: np.concatenate([part.extras[name] for part in parts]) for name in parts[0].extras},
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


def matches(wanted: IntArray, among: IntArray) -> tuple[IntArray, IntArray]:
    """Return every pair of a position in `wanted` and a position of the same key among the sorted keys `among`."""
    first = np.searchsorted(among, wanted)
    counts = np.searchsorted(among, wanted, "right") - first
    owners = np.repeat(np.arange(len(wanted)), counts)
    return owners, np.arange(len(owners)) + (first - np.cumsum(counts) + counts)[owners]
