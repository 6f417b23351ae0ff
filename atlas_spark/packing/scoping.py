"""Read which stores and products a row of a plan or of the events is for."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from atlas_spark.arrays import IntArray
from atlas_spark.packing.axes import prefixes
from atlas_spark.packing.inputs import DEFAULT_REGION, key_columns
from atlas_spark.packing.slabs import Coded
from atlas_spark.panel import Axes, Axis, pair_keys, scope_codes
from atlas_spark.reading.columns import InputColumn
from atlas_spark.reading.values.labels import id_text
from atlas_spark.settings.declaration import InputSettings

_BLANK, _UNKNOWN = -1, -2


def scope_columns(settings: InputSettings) -> tuple[InputColumn, InputColumn, InputColumn, InputColumn]:
    """The store, region, product and group columns. A table may lack any of them, and a row may leave any blank."""
    store, product, _ = (replace(key, required=False, nullable=True) for key in key_columns(settings))
    region = InputColumn(settings.region_col or DEFAULT_REGION, "label", "--region-col", False, aliases=("region",))
    name, aliases = settings.product_group_col or "product_group", ("product_group", "group")
    return store, region, product, InputColumn(name, "label", "--product-group-col", False, aliases=aliases)


def locate_scopes(columns: Mapping[str, Coded], rows: int, axes: Axes, settings: InputSettings) -> IntArray:
    """Each row's scope as `scope_keys` numbers it, or -1 if it names an id or a group that the axes lack."""
    store, region, product, group = (columns.get(column.name) for column in scope_columns(settings))
    if region and settings.region_prefix:
        labels = id_text(region.values).to_pandas()
        cut = prefixes(labels, settings.region_col or DEFAULT_REGION, settings.region_prefix)
        region = replace(region, values=pa.array(labels.where(labels.isin(axes.stores.group_names), cut), pa.string()))
    stores, products = _codes(axes.stores, store, region, rows), _codes(axes.products, product, group, rows)
    return np.where((stores < 0) | (products < 0), -1, pair_keys(stores, products))


def _codes(axis: Axis, ids: Coded | None, groups: Coded | None, rows: int) -> IntArray:
    """An id is narrower than a group, so a row's group counts only where its id is blank."""
    own = of_group = np.full(rows, _BLANK)
    if ids:
        own = _positions(ids, axis.locate(id_text(ids.values)))
    if groups:
        labels = id_text(groups.values).to_pandas().str.strip()
        of_group = _positions(groups, pd.Index(axis.group_names, dtype=object).get_indexer(labels))
    is_unknown = (own == _UNKNOWN) | ((own == _BLANK) & (of_group == _UNKNOWN))
    return np.where(is_unknown, -1, scope_codes(axis, own, of_group))


def _positions(column: Coded, found: IntArray) -> IntArray:
    is_blank = id_text(column.values).to_pandas().fillna("").str.strip().eq("").to_numpy()
    positions: IntArray = np.where(found >= 0, found, np.where(is_blank, _BLANK, _UNKNOWN))[column.codes]
    return positions
