"""Flags that say whether a store is open or a product is listed. No lift, however low, makes their off days zero."""

import numpy as np

from atlas_spark.arrays import FloatArray
from atlas_spark.panel import Block, Panel

_FEWEST_MISSED = 30  # sales that the off cells would have had, were they like the others
_STRAY_SHARE = 0.005  # of those, that they may have had all the same


def open_flags(panel: Panel) -> tuple[int, ...]:
    """The numbers of the flags under which nothing sells when they are off."""
    columns = [column for column, each in enumerate(panel.axes.covariates) if each.is_flag]
    if not columns:
        return ()
    (off, sold_off), (on, sold_on) = panel.blocks.total(lambda block: _counts(columns, block))
    missed = off * sold_on / np.maximum(on, 1)
    return tuple(np.array(columns)[(missed >= _FEWEST_MISSED) & (sold_off <= _STRAY_SHARE * missed)].tolist())


def _counts(columns: list[int], block: Block) -> FloatArray:
    """For off and for on: the cells, and those with a sale, as (2, 2, flags)."""
    counts = np.zeros((2, 2, len(columns)))
    for series in block:
        for value, total in enumerate(counts):
            cells = series.covariates[columns] == value
            total += cells.sum(axis=(1, 2)), (cells & (series.sales > 0)).sum(axis=(1, 2))
    return counts
