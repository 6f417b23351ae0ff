"""Flags that say whether a store is open or a product is listed.

Such a flag is no cause of demand. Its off cells are closures, to be set aside in the past and zero in the future.
"""

import numpy as np

from atlas_spark.arrays import FloatArray
from atlas_spark.atlas.covariates.outlook import forecast_covariate
from atlas_spark.panel import Block, Calendar, Panel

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


def expected_flags(columns: tuple[int, ...], calendar: Calendar, horizon: int, block: Block) -> FloatArray | None:
    """The chances, (flags, series, horizon), that the open flags are on where no plan says."""
    if not (columns and block.tiles):
        return None
    parts = [[forecast_covariate(series.covariates[c], calendar, horizon)[0] for c in columns] for series in block]
    chances: FloatArray = np.nan_to_num(np.concatenate(parts, axis=1), nan=1).clip(0, 1)
    return chances


def _counts(columns: list[int], block: Block) -> FloatArray:
    """For off and for on: the cells, and those with a sale, as (2, 2, flags)."""
    counts = np.zeros((2, 2, len(columns)))
    for series in block:
        for value, total in enumerate(counts):
            cells = series.covariates[columns] == value
            total += cells.sum(axis=(1, 2)), (cells & (series.sales > 0)).sum(axis=(1, 2))
    return counts
