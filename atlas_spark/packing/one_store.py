"""Checks that sales without a store column can be those of one store."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from atlas_spark.arrays import IntArray
from atlas_spark.engines.blocks import Blocks
from atlas_spark.errors import InputError
from atlas_spark.packing.block_layout import BLOCK_VALUES
from atlas_spark.packing.slabs import Slab, ticks
from atlas_spark.packing.survey import Survey
from atlas_spark.reading.columns import listed
from atlas_spark.reading.source import Source


def check_one_store(source: Source, slabs: Blocks[Slab], survey: Survey) -> None:
    """Raise if a product has several rows at one time, since a column of another name may then hold the stores."""
    products, times = pd.Index(survey.products.values.to_pandas()), pd.Index(ticks(survey.times.values))
    tasks = survey.rows // BLOCK_VALUES + 1

    def split(slab: Slab) -> Iterator[tuple[int, IntArray]]:
        product = products.get_indexer(slab.products.values.to_pandas()).astype(np.int64)[slab.products.codes]
        cells = product * len(times) + times.get_indexer(ticks(slab.times.values))[slab.times.codes]
        task = product % tasks
        return ((number, cells[task == number]) for number in range(tasks))

    def count_repeats(_: int, parts: list[IntArray]) -> int:
        cells = np.concatenate(parts)
        return len(cells) - len(pd.unique(cells))

    if repeats := sum(slabs.regroup(split, count_repeats, tasks).collect()):
        others = source.other_headers
        found = f"Its other columns are {listed(others)}." if others else "It has no other columns."
        raise InputError(
            f'{source.name} has no column "store", and cannot be of one store, as {repeats:,} of its rows repeat the '
            f"product and the period of another. {found} Name the column of stores with --store-col, or add up the "
            "rows of each product and period."
        )
