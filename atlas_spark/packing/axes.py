"""Builds the store and product axes, and the splits, from the survey and the side tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from atlas_spark import limits
from atlas_spark.arrays import IntArray
from atlas_spark.errors import InputError
from atlas_spark.packing.block_layout import Splits
from atlas_spark.packing.grouping import regions_by_distance, with_pairs
from atlas_spark.packing.inputs import DEFAULT_REGION, Inputs
from atlas_spark.packing.members import Members, join_members, prefixes, some
from atlas_spark.packing.survey import Survey
from atlas_spark.panel.axis import Axis
from atlas_spark.progress import ProgressLog
from atlas_spark.settings import InputSettings

_NO_VALUE = "(none)"


@dataclass(frozen=True)
class StoreAndProductAxes:
    """The store and product axes, each id's number of sales rows, and the splits."""

    stores: Axis
    products: Axis
    store_rows: IntArray
    product_rows: IntArray
    splits: Splits


def build_sides(inputs: Inputs, survey: Survey, settings: InputSettings, progress: ProgressLog) -> StoreAndProductAxes:
    """Build the store axis with its regions, the product axis with its groups, and the splits."""
    stores, store_warnings = join_members("store", survey.stores, inputs.stores, settings.store_col)
    products, product_warnings = join_members("product", survey.products, inputs.products, settings.product_col)
    progress.warn(*store_warnings, *product_warnings)

    def label(members: Members, column: str | None) -> pd.Series | None:
        return members.label(column, survey.labels.get((members.key, column)), inputs.sales.name) if column else None

    if settings.region_km:
        place = (stores.attributes()[name].to_numpy() for name in (settings.latitude_col, settings.longitude_col))
        regions = regions_by_distance(stores.texts, next(place), next(place), settings.region_km)
    else:
        regions = label(stores, settings.region_col or DEFAULT_REGION)
    if regions is not None and settings.region_prefix:
        regions = prefixes(regions, settings.region_col or DEFAULT_REGION, settings.region_prefix)
    axes = []
    for members, groups, pairs, noun in (
        (stores, regions, inputs.store_covariances, "region"),
        (products, label(products, settings.product_group_col), inputs.product_covariances, "group"),
    ):
        axis = with_pairs(members.axis(groups), pairs) if pairs else members.axis(groups)
        if groups is not None and (alone := (axis.groups < 0) & (members.rows > 0)).any():
            which = some(axis.texts.filter(pa.array(alone)), members.noun)
            progress.warn(f"No {noun} is known for {which}: no penalty applies there.")
        axes.append(axis)
    if settings.split_col is None:
        return StoreAndProductAxes(axes[0], axes[1], stores.rows, products.rows, Splits((None,)))
    try:
        labels, members = label(products, settings.split_col), products
    except InputError:  # a product has several values, so the column may describe the stores
        labels = None
    if labels is None:
        labels, members = label(stores, settings.split_col), stores
    return StoreAndProductAxes(
        axes[0], axes[1], stores.rows, products.rows, _splits(labels, members, settings.split_col)
    )


def _splits(labels: pd.Series | None, members: Members, column: str) -> Splits:
    if labels is None:
        raise InputError(f'Some product has two values of "{column}" (--split-col). Give each product one.')
    labels = labels.fillna(_NO_VALUE)
    names = sorted(set(labels[members.rows > 0]))
    if len(names) > limits.SPLITS:
        raise InputError(f'"{column}" (--split-col) has {len(names):,} values, and the limit is {limits.SPLITS}.')
    codes = pd.Index(names).get_indexer(labels).astype(np.int16)  # -1 where a value has no sales to fit
    return Splits(tuple(names), codes, None) if members.noun == "store" else Splits(tuple(names), None, codes)
