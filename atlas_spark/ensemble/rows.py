"""Join and cut dataclasses whose arrays, at any depth, all have the same rows."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, TypeVar, cast

import numpy as np

from atlas_spark.arrays import IntArray

Table = TypeVar("Table")


def joined(parts: Sequence[Table]) -> Table:
    first: Any = parts[0]
    if isinstance(first, np.ndarray):
        return cast(Table, np.concatenate(cast(Any, parts), dtype=np.float32))
    return cast(Table, type(first)(*(joined([getattr(part, field.name) for part in parts]) for field in fields(first))))


def taken(table: Table, rows: IntArray | slice) -> Table:
    whole: Any = table
    if isinstance(whole, np.ndarray):
        return cast(Table, whole[rows])
    return cast(Table, type(whole)(*(taken(getattr(whole, field.name), rows) for field in fields(whole))))
