"""Encodes covariates as numeric columns: numbers as they are, and categories one-hot without the commonest level."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from atlas_spark import limits
from atlas_spark.arrays import FloatArray
from atlas_spark.errors import InputError
from atlas_spark.packing.slabs import Coded
from atlas_spark.packing.survey import Tally
from atlas_spark.panel import Axis, Covariate


@dataclass(frozen=True)
class StaticCovariate:
    """A covariate from the store or product table, which is constant over time."""

    of_stores: bool
    values: FloatArray  # (ids,)


def encode(
    names: tuple[str, ...], in_sales: Mapping[str, Tally | None], stores: Axis, products: Axis
) -> tuple[tuple[Covariate, ...], dict[Covariate, StaticCovariate]]:
    """Return the numeric columns that the named covariates make, and the values of the static ones.

    `in_sales` has the covariates that the sales hold, with the levels of those that are categories.
    """
    covariates: list[Covariate] = []
    fixed = {}
    for name in names:
        if name in in_sales:
            covariates += _columns(name, in_sales[name])
            continue
        axis = next(axis for axis in (stores, products) if name in axis.attributes.column_names)
        column = axis.attributes[name]
        values = column.to_numpy() if pa.types.is_floating(column.type) else Coded.of(column)
        for covariate in _columns(name, values.tally(limits.COVARIATES) if isinstance(values, Coded) else None):
            covariates.append(covariate)
            fixed[covariate] = StaticCovariate(axis is stores, numeric(covariate, values))
    if len(covariates) > limits.COVARIATES:
        widest = max(names, key=[covariate.column for covariate in covariates].count)
        raise InputError(
            f"The covariates make more than {limits.COVARIATES} numeric columns, the limit, as a category makes one "
            f'for each level. "{widest}" makes the most: leave it out, or merge its levels.'
        )
    return tuple(covariates), fixed


def numeric(covariate: Covariate, values: FloatArray | Coded) -> FloatArray:
    """Return a covariate's float32 column: the numbers, or a 0/1 flag of its level. Unknown values are NaN."""
    if not isinstance(values, Coded):
        return values.astype(np.float32, copy=False)
    flags = pc.equal(values.values.cast(pa.string()), covariate.level).cast(pa.float32())
    column: FloatArray = flags.to_numpy(zero_copy_only=False)[values.codes]
    return column


def _columns(name: str, levels: Tally | None) -> list[Covariate]:
    if levels is None:
        return [Covariate(name)]
    counted = zip(levels.values.to_pylist(), levels.rows, strict=True)
    by_use = sorted((-rows, level) for level, rows in counted if level is not None)
    return [Covariate(name, level) for level in sorted(level for _, level in by_use[1:])]
