"""Accumulation of one block's normal equations for the store, product and week steps of alternating least squares.

With M the mask and Y the sales of a block, M @ WW and Y @ W sum each series over its weeks, where row t of WW is
the packed triangle of w_t w_t'. Times the product's triangle and factor, those sums add up to the store's
equations; times the store's, to the product's. With z = p * q, the weeks' equations are M' @ ZZ and Y' @ Z.
Each product is taken in strips of LANES columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.atlas.factorization import sparse_products as loops
from atlas_spark.atlas.factorization.equations import Equations, width
from atlas_spark.atlas.factorization.lanes import LANES, zero_rows
from atlas_spark.atlas.factorization.sparse_products import Mask, Side
from atlas_spark.panel import Block, PackedCells, no_bits


@dataclass(frozen=True)
class _Members:
    """The distinct stores, or the distinct products, of a block, and which of them each series belongs to."""

    positions: IntArray  # (members,) sorted, on the axis
    of_series: IntArray  # (series,) into `positions`

    @classmethod
    def of(cls, parts: list[IntArray]) -> "_Members":
        of_series = np.concatenate([np.zeros(0, int), *parts])
        present = np.bincount(of_series) > 0
        return cls(np.flatnonzero(present), (np.cumsum(present) - 1).take(of_series))

    def side(self, rows: FloatArray, series: slice = slice(None)) -> Side:
        return Side(rows, self.of_series[series])

    def by_rank(self, factors: FloatArray) -> FloatArray:
        """Return these members' factors as (rank, members), given the factors of the whole axis."""
        return np.ascontiguousarray(factors[self.positions].T, np.float32)


@dataclass(frozen=True)
class Kernels:
    """A block laid out for the compiled loops that build its normal equations, which fit sales / scale."""

    stores: _Members
    products: _Members
    mask: Mask
    weights: FloatArray  # (series,) float32
    tiles: list[tuple[slice, PackedCells]]  # each tile's slice of the series, and its cells
    periods: int
    scale: float

    @classmethod
    def of(cls, block: Block, periods: int, scale: float, weight: float) -> "Kernels":
        """Lay out a block for the compiled loops, with every series' weight multiplied by `weight`."""
        tiles, stops = [tile.with_zeros() for tile in block.tiles], np.cumsum([len(tile) for tile in block.tiles])
        assert all(tile.cells.periods == periods for tile in tiles), "The compiled loops would read out of bounds."
        weights = [np.ones(len(tile)) if tile.weights is None else tile.weights for tile in tiles]
        return cls(
            _Members.of([tile.stores for tile in tiles]),
            _Members.of([tile.products for tile in tiles]),
            loops.mask_of(np.concatenate([no_bits(0, periods), *(tile.cells.bits for tile in tiles)]), periods),
            (weight * np.concatenate([[], *weights])).astype(np.float32),
            [(slice(stop - len(tile), stop), tile.cells) for tile, stop in zip(tiles, stops, strict=True)],
            periods,
            scale,
        )

    def over_weeks(self, week_factors: FloatArray) -> "WeekSums":
        """Compute the terms in the week factors that the store step and the product step share."""
        sales = []
        for _, weeks in _strips(week_factors.T / self.scale):
            sales.append(zero_rows(len(self.weights)))
            for rows, cells in self.tiles:
                loops.sum_over_weeks(cells.bits, cells.values[0], weeks, sales[-1][rows])
        return WeekSums(self, [strip for _, strip in _triangle_strips(week_factors.T)], sales)

    def week_equations(self, store_factors: FloatArray, product_factors: FloatArray) -> Equations:
        stores, products = self.stores.by_rank(store_factors), self.products.by_rank(product_factors)
        sums = np.zeros((self.periods, width(len(stores))))
        grams, moments = np.split(sums, [-len(stores)], axis=1)
        for (columns, left), (_, right) in zip(_triangle_strips(stores), _triangle_strips(products), strict=True):
            part = zero_rows(self.periods, np.float64)
            loops.add_over_series(self.mask, self.weights, self.stores.side(left), self.products.side(right), part)
            _copy(part, grams[:, columns])
        for (columns, left), (_, right) in zip(_strips(stores), _strips(products), strict=True):
            _copy(self._sales_by_week(left, right), moments[:, columns])
        return Equations(np.arange(self.periods), sums)

    def _sales_by_week(self, stores: FloatArray, products: FloatArray) -> FloatArray:
        part, total = zero_rows(self.periods), np.zeros((self.periods, LANES))
        for rows, cells in self.tiles:
            sides = self.stores.side(stores, rows), self.products.side(products, rows)
            loops.sum_over_series(cells.bits, cells.values[0], self.weights[rows], *sides, part)
            total += part
        return total / self.scale


@dataclass(frozen=True)
class WeekSums:
    """The terms in the week factors from which both the stores' and the products' normal equations are built.

    M @ WW would be large to keep, so each of the two steps recomputes it.
    """

    kernels: Kernels
    triangles: list[FloatArray]  # WW, in strips
    sales: list[FloatArray]  # Y @ W, in strips

    def store_equations(self, product_factors: FloatArray) -> Equations:
        return self._equations(self.kernels.stores, self.kernels.products, product_factors, np.float64)

    def product_equations(self, store_factors: FloatArray) -> Equations:
        """Return the products' normal equations, rounded to float32 to halve the network traffic."""
        return self._equations(self.kernels.products, self.kernels.stores, store_factors, np.float32)

    def _equations(self, own: _Members, other: _Members, factors: FloatArray, precision: type) -> Equations:
        partners, count = other.by_rank(factors), len(own.positions)
        sums: FloatArray = np.empty((count, width(len(partners))), precision)
        grams, moments = np.split(sums, [-len(partners)], axis=1)
        for add, shared, strips, into in (
            (partial(loops.add_over_weeks, self.kernels.mask), self.triangles, _triangle_strips(partners), grams),
            (loops.add_totals, self.sales, _strips(partners), moments),
        ):
            for of_weeks, (columns, strip) in zip(shared, strips, strict=True):
                part = zero_rows(count, np.float64)
                add(of_weeks, self.kernels.weights, other.side(strip), own.side(part))
                _copy(part, into[:, columns])
        return Equations(own.positions, sums)


def _strips(by_rank: FloatArray) -> Iterator[tuple[slice, FloatArray]]:
    """Split (rank, n) factors into zero-padded (n, LANES) strips, and yield each with its slice of columns."""
    return ((columns, _padded(by_rank[columns])) for columns in _in_strips(len(by_rank)))


def _triangle_strips(by_rank: FloatArray) -> Iterator[tuple[slice, FloatArray]]:
    """Yield (n, LANES) strips of the packed triangle of each factor's outer product, each with its columns."""
    left, right = _triangle(len(by_rank))
    return ((part, _padded(by_rank[left[part]] * by_rank[right[part]])) for part in _in_strips(len(left)))


_triangle = cache(np.triu_indices)


def _in_strips(count: int) -> Iterator[slice]:
    return (slice(start, min(start + LANES, count)) for start in range(0, count, LANES))


def _padded(columns: FloatArray) -> FloatArray:
    strip = zero_rows(columns.shape[1])
    strip[:, : len(columns)] = columns.T
    return strip


def _copy(strip: FloatArray, into: FloatArray) -> None:
    into[:] = strip[:, : into.shape[1]]
