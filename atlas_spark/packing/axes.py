"""Build the store and product axes, and the splits, from the ids in the sales and in the store and product tables."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from atlas_spark import limits
from atlas_spark.arrays import IntArray
from atlas_spark.errors import InputError
from atlas_spark.packing.block_layout import Splits
from atlas_spark.packing.grouping import regions_by_distance, with_pairs
from atlas_spark.packing.inputs import DEFAULT_REGION, Inputs, site_columns
from atlas_spark.packing.similar_ids import similar_ids
from atlas_spark.packing.survey import Survey, Tally
from atlas_spark.panel import Axis
from atlas_spark.progress import ProgressLog
from atlas_spark.reading.bad_rows import quoted
from atlas_spark.reading.joined_keys import split_ids
from atlas_spark.reading.source import Table
from atlas_spark.reading.values.labels import id_text
from atlas_spark.settings.declaration import InputSettings

_NO_VALUE = "(none)"


@dataclass(frozen=True)
class Members:
    """All the stores or all the products of a run, with their row counts and their own table, if given."""

    noun: str  # "store" or "product"
    ids: pa.Array
    texts: pa.Array  # sorted
    rows: IntArray  # (ids,) each id's number of rows in the sales
    table: Table | None
    key: str  # the id column of the table
    parts: tuple[pa.Array, ...] | None = None  # as in `Axis`

    def label(self, column: str, in_sales: pd.DataFrame | None, source: str) -> pd.Series | None:
        """Return each id's value of a column, from its own table or else from the sales; None if neither has it."""
        if self.table and column in self.table.spelling:
            rows, source = self.table.rows, self.table.name
            in_sales = pa.table({"id": id_text(rows[self.key]), "label": id_text(rows[column])}).to_pandas()
        if in_sales is None:
            return None
        pairs = in_sales.assign(label=in_sales["label"].str.strip()).dropna().drop_duplicates()
        pairs = pairs[pairs["label"] != ""]
        if len(twice := pairs[pairs["id"].duplicated(keep=False)].sort_values(["id", "label"])):
            (member, one), (_, other) = twice.to_numpy()[:2]
            raise InputError(
                f'{source}: {self.noun} {quoted(member)} has two values of "{column}", {quoted(one)} and '
                f"{quoted(other)}. Give each {self.noun} one."
            )
        return pairs.set_index("id")["label"].reindex(self.texts.to_pandas())

    def attributes(self, without: Collection[str] = ()) -> pa.Table:
        """Return the table's non-id columns, with a row for each id. An id listed twice gets its first row."""
        if self.table is None:
            return pa.table({})
        rows = self.table.rows.take(pc.index_in(self.texts, id_text(self.table.rows[self.key])))
        columns = {name: rows[name] for name in rows.column_names if name not in (self.key, *without)}
        return pa.table({name: c if pa.types.is_floating(c.type) else id_text(c) for name, c in columns.items()})

    def axis(self, groups: pd.Series | None, other_uses: Collection[str]) -> Axis:
        """Build the panel axis, given each id's region or product group, if there are any.

        The table's columns become its attributes, apart from those named in `other_uses`.
        """
        codes, names = (np.full(len(self.ids), -1), []) if groups is None else pd.factorize(groups, sort=True)
        return Axis(
            self.ids, self.texts, codes.astype(np.int32), tuple(names), self.attributes(other_uses), parts=self.parts
        )


def join_members(
    noun: str, sold: Tally, table: Table | None, key: str, parts: pa.Schema | None = None
) -> tuple[Members, list[str]]:
    """Return the union of the ids in the sales and in their own table, and warnings about mismatches.

    Ids join by their text, and keep the type that they have in the sales. `parts` are the columns of the sales
    that make a key of several.
    """
    ids, texts, rows, warnings = _storable(sold.values), id_text(sold.values), sold.rows, []
    if table is not None:
        listed = pc.unique(id_text(table.rows[key]))
        unlisted = texts.filter(pc.invert(pc.is_in(texts, listed)))
        if len(unlisted):
            warnings.append(f"{table.name} lacks {some(unlisted, noun)} of the sales.")
        new = listed.filter(pc.invert(pc.is_in(listed, texts)))
        new_ids, _ = typed_ids(new, ids.type, None if parts is None else parts.types)
        if new_ids.null_count:
            odd = some(new.filter(new_ids.is_null()), noun)
            warnings.append(f"{table.name} lists {odd} whose id is not of the sales' type, and so is ignored.")
        ids = pa.concat_arrays([ids, new_ids.drop_null()])
        texts, rows = id_text(ids), np.pad(rows, (0, len(ids) - len(rows)))
    order = pc.sort_indices(texts)
    ids, texts = ids.take(order), texts.take(order)
    columns = None if parts is None else _typed_parts(texts, parts.types)
    warnings += similar_ids(noun, texts, (ids,) if columns is None else columns)
    return Members(noun, ids, texts, rows[order.to_numpy()], table, key, columns), warnings


def some(texts: pa.Array, noun: str) -> str:
    """Count ids and show the first few for a message, as in: 5 stores ("12", "14", "18", ...)."""
    shown = ", ".join(map(quoted, sorted(texts.to_pylist())[:3]))
    return f"{len(texts):,} {noun}{'s' * (len(texts) > 1)} ({shown}{', ...' * (len(texts) > 3)})"


def prefixes(labels: pd.Series, column: str, length: int) -> pd.Series:
    """Return the first `length` characters of each code, such as a postal code, to serve as its region.

    Codes that were kept as numbers get their leading zeros back first, so zip 2134 is in region 021.
    """
    codes = labels.astype(object).str.replace(r"^(\d+)\.0+$", r"\1", regex=True)
    digits = codes.str.fullmatch(r"\d+").eq(True)
    lengths = codes[digits].str.len()
    if re.search("zip", column, re.IGNORECASE):
        widths = np.where(lengths > 5, 9, 5)  # with or without the four further digits
    else:
        widths = np.full(len(lengths), lengths.max() if len(lengths) else 0)
    codes[digits] = [code.zfill(int(width)) for code, width in zip(codes[digits], widths, strict=True)]
    return codes.str[:length]


def _storable(ids: pa.Array) -> pa.Array:
    """Cast ids to a type that Delta can store: it has no unsigned integers, and only one string type."""
    if pa.types.is_unsigned_integer(ids.type):
        return ids.cast(pa.int64() if pc.max(ids).as_py() < 2**63 else pa.decimal128(20))
    return ids.cast(pa.string()) if pa.types.is_large_string(ids.type) else ids


def typed_ids(
    texts: pa.Array, kind: pa.DataType, parts: Sequence[pa.DataType] | None
) -> tuple[pa.Array, tuple[pa.Array, ...] | None]:
    """Return ids and their key's columns in these types. An id is null where it or a part is not of its type."""
    ids, columns = _typed(texts, kind), None if parts is None else _typed_parts(texts, parts)
    for part in columns or ():
        ids = pc.if_else(part.is_valid(), ids, None)
    return ids, columns


def _typed_parts(texts: pa.Array, parts: Sequence[pa.DataType]) -> tuple[pa.Array, ...]:
    """Split joined ids into columns of the parts' types, giving null where a part is not of its type."""
    return tuple(_typed(part, kind) for part, kind in zip(split_ids(texts, len(parts)), parts, strict=True))


def _typed(texts: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast id texts to a type, giving null where a text would not survive the round trip unchanged."""
    if pa.types.is_integer(kind):
        fits, wide = pc.match_substring_regex(texts, r"^(0|-?[1-9][0-9]{0,18})$"), pa.decimal128(20)
        numbers, bounds = pc.if_else(fits, texts, None).cast(wide), np.iinfo(kind.to_pandas_dtype())
        least, most = (pa.scalar(Decimal(bound), wide) for bound in (bounds.min, bounds.max))
        inside = pc.and_(pc.greater_equal(numbers, least), pc.less_equal(numbers, most))
        return pc.if_else(inside, texts, None).cast(kind)
    try:
        ids = texts.cast(kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.nulls(len(texts), kind)
    return pc.if_else(pc.equal(id_text(ids), texts), ids, None)


@dataclass(frozen=True)
class AxesAndSplits:
    """The store and product axes, each id's number of sales rows, and the splits."""

    stores: Axis
    products: Axis
    store_rows: IntArray
    product_rows: IntArray
    splits: Splits


def build_axes(inputs: Inputs, survey: Survey, settings: InputSettings, progress: ProgressLog) -> AxesAndSplits:
    """Build the store axis with its regions, the product axis with its groups, and the splits."""
    (store, product, _), parts = inputs.keys, inputs.sales.parts
    stores, store_warnings = join_members("store", survey.stores, inputs.stores, store, parts(store))
    products, product_warnings = join_members("product", survey.products, inputs.products, product, parts(product))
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
        axis = members.axis(groups, [column.name for column in site_columns(settings)])
        axis = with_pairs(axis, pairs) if pairs else axis
        if groups is not None and (alone := (axis.groups < 0) & (members.rows > 0)).any():
            which = some(axis.texts.filter(pa.array(alone)), members.noun)
            progress.warn(f"No {noun} is known for {which}: no penalty applies there.")
        axes.append(axis)
    if settings.split_col is None:
        return AxesAndSplits(axes[0], axes[1], stores.rows, products.rows, Splits((None,)))
    try:
        labels, members = label(products, settings.split_col), products
    except InputError:  # a product has several values, so the column may describe the stores
        labels = None
    if labels is None:
        labels, members = label(stores, settings.split_col), stores
    return AxesAndSplits(axes[0], axes[1], stores.rows, products.rows, _splits(labels, members, settings.split_col))


def _splits(labels: pd.Series | None, members: Members, column: str) -> Splits:
    if labels is None:
        raise InputError(f'Some product has two values of "{column}" (--split-col). Give each product one.')
    labels = labels.fillna(_NO_VALUE)
    names = sorted(set(labels[members.rows > 0]))
    if len(names) > limits.SPLITS:
        raise InputError(f'"{column}" (--split-col) has {len(names):,} values, and the limit is {limits.SPLITS}.')
    codes = pd.Index(names).get_indexer(labels).astype(np.int16)  # -1 where a value has no sales to fit
    return Splits(tuple(names), codes, None) if members.noun == "store" else Splits(tuple(names), None, codes)
