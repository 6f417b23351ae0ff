"""Rows that the series of one store or of one product share, as compiled loops read and add to them."""

from typing import Any, NamedTuple

import numpy as np

from atlas_spark.arrays import Bits, FloatArray, IntArray
from atlas_spark.atlas.factorization.lanes import add_in_float64, load, repeat, store, zero_rows
from atlas_spark.compiled import compiled, inlined, pop_lowest_bit


class Side(NamedTuple):
    rows: FloatArray  # (members, LANES)
    of_series: IntArray  # (series,) into `rows`


@inlined
def weighted_product(weights: FloatArray, stores: Side, products: Side, series: int) -> Any:
    store, product = load(stores.rows, stores.of_series[series]), load(products.rows, products.of_series[series])
    return repeat(weights[series]) * store * product


@inlined
def add_weighted(total: Any, weights: FloatArray, other: Side, sums: Side, series: int) -> None:
    """To a series' row of `sums`, add `total` x its weight x its row of `other`."""
    partner = repeat(weights[series]) * load(other.rows, other.of_series[series])
    add_in_float64(sums.rows, sums.of_series[series], partner * total)


_PATTERNS = 256
_FLOAT32_TERMS = 256  # a longer sum would lose digits


class Mask(NamedTuple):
    entries: IntArray  # 256 x byte + pattern, of each byte that is not empty
    bounds: IntArray  # (series + 1,) into `entries`
    table: FloatArray  # (entries, LANES) room to work in


def mask_of(bits: Bits, periods: int) -> Mask:
    patterns = bits.view(np.uint8)
    # Unsigned, so that indexing need not test for a negative place.
    entries, bounds = np.empty(np.count_nonzero(patterns) + 1, np.uint32), np.zeros(len(bits) + 1, np.uint64)
    _find_entries(patterns, entries, bounds)
    return Mask(entries, bounds, zero_rows(-(-periods // 8) * _PATTERNS))


@compiled
def add_over_weeks(mask: Mask, weeks: FloatArray, weights: FloatArray, other: Side, sums: Side) -> None:
    """To each series' row of `sums`, add its weight x its row of `other` x the sum of its seen rows of `weeks`."""
    entries, bounds, table = mask
    for week in range(len(weeks)):
        first, bit = week // 8 * _PATTERNS, 1 << week % 8
        store(table, first, repeat(0))
        for without in range(first, first + bit):
            store(table, without + bit, load(table, without) + load(weeks, week))
    for series in range(len(weights)):
        total = repeat(0)
        for place in range(bounds[series], bounds[series + 1]):
            total = total + load(table, entries[place])
        add_weighted(total, weights, other, sums, series)


@compiled
def add_over_series(mask: Mask, weights: FloatArray, stores: Side, products: Side, sums: FloatArray) -> None:
    """To each week's row of `sums`, add weight x store's row x product's row of each series that was seen in it."""
    entries, bounds, table = mask
    table[:] = 0
    terms = np.zeros(len(table), np.int16)
    for series in range(len(weights)):
        term = weighted_product(weights, stores, products, series)
        for place in range(bounds[series], bounds[series + 1]):
            entry = entries[place]
            store(table, entry, load(table, entry) + term)
            terms[entry] += 1
            if terms[entry] == _FLOAT32_TERMS:
                terms[entry] = 0
                _move_to_weeks(table, entry, sums)
    for entry in range(len(table)):
        if terms[entry]:
            _move_to_weeks(table, entry, sums)


@compiled
def _move_to_weeks(table: FloatArray, entry: int, sums: FloatArray) -> None:
    pattern = np.uint64(entry % _PATTERNS)
    while pattern:
        bit, pattern = pop_lowest_bit(pattern)
        add_in_float64(sums, entry // _PATTERNS * 8 + bit, load(table, entry))
    store(table, entry, repeat(0))


@compiled
def _find_entries(patterns: IntArray, entries: IntArray, bounds: IntArray) -> None:
    """Without a branch: an empty byte's entry is written too, and then overwritten."""
    count = 0
    for series in range(len(patterns)):
        for byte in range(patterns.shape[1]):
            entries[count] = byte * _PATTERNS + patterns[series, byte]
            count += patterns[series, byte] > 0
        bounds[series + 1] = count


@compiled
def sum_over_weeks(bits: Bits, sales: FloatArray, weeks: FloatArray, totals: FloatArray) -> None:
    """Set `totals` to Y @ weeks."""
    row = 0
    for series in range(len(bits)):
        total = repeat(0)
        for word in range(bits.shape[1]):
            rest = bits[series, word]
            while rest:
                bit, rest = pop_lowest_bit(rest)
                total = total + repeat(sales[row]) * load(weeks, 64 * word + bit)
                row += 1
        store(totals, series, total)


@compiled
def add_totals(totals: FloatArray, weights: FloatArray, other: Side, sums: Side) -> None:
    for series in range(len(totals)):
        add_weighted(load(totals, series), weights, other, sums, series)


@compiled
def sum_over_series(
    bits: Bits, sales: FloatArray, weights: FloatArray, stores: Side, products: Side, sums: FloatArray
) -> None:
    """Set `sums` to Y' @ Z, where a series' row of Z is its weight x its store's row x its product's row."""
    sums[:], row = 0, 0
    for series in range(len(bits)):
        term = weighted_product(weights, stores, products, series)
        for word in range(bits.shape[1]):
            rest = bits[series, word]
            while rest:
                bit, rest = pop_lowest_bit(rest)
                week = 64 * word + bit
                store(sums, week, load(sums, week) + repeat(sales[row]) * term)
                row += 1
