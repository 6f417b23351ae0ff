"""Selection of the rows to export: filter them in Spark, and stream them to the driver in batches."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from atlas_spark.arrays import IntArray
from atlas_spark.engines.runtime import Runtime
from atlas_spark.errors import SettingsError
from atlas_spark.packing.inputs import Keys
from atlas_spark.panel import Axis
from atlas_spark.sql import among, identifier
from atlas_spark.storage.destination import with_ids
from atlas_spark.training.fitted import FittedModel

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_LEADING = (
    "role",
    "total_by",
    "group_name",
    "first",
    "second",
    "covariate",
    "effect_kind",
    "scope",
    "member",
    "method",
)


@dataclass(frozen=True)
class Slice:
    """The filters of an export: which stores, products, groups and periods ahead to keep.

    Each entry is an id or a name, or several joined by commas. A filter without entries keeps everything.
    """

    stores: Sequence[str] = ()
    products: Sequence[str] = ()
    regions: Sequence[str] = ()
    product_groups: Sequence[str] = ()
    horizon: int | None = None


def select(runtime: Runtime, frame: DataFrame, table: str, fitted: FittedModel, wanted: Slice) -> DataFrame:
    """Filter `frame`, which holds rows of the output table named `table`, to the wanted slice."""
    keys, axes = fitted.keys, fitted.axes
    if wanted.horizon and "horizon" in frame.columns:
        frame = frame.where(frame["horizon"] <= wanted.horizon)
    for noun, group_noun, axis, ids, groups in (
        ("store", "region", axes.stores, wanted.stores, wanted.regions),
        ("product", "product group", axes.products, wanted.products, wanted.product_groups),
    ):
        if not ids and not groups:
            continue
        numbers = _positions(groups, axis.group_names, group_noun)
        members = _in_groups(axis, _positions(ids, axis.texts.to_pylist(), noun), numbers)
        chosen = keys.columns(axes, noun, members)
        if table == "rivals" and noun == "store":
            first, second = (with_ids(runtime, frame, {side: axis.ids.take(members)}) for side in ("first", "second"))
            frame = first.union(second).distinct()
        elif not chosen or not set(chosen) <= set(frame.columns):
            raise SettingsError(f"The table {table} has no {noun}s. Leave out that choice, or change --table.")
        elif table == "totals" and not ids:  # a group's own total, beside those of its members
            own = among("group_name", [axis.group_names[number] for number in numbers])
            own += f" and {among('total_by', [group_noun.replace(' ', '_')])}"
            frame = frame.where(own).union(with_ids(runtime, frame, chosen))
        else:
            frame = with_ids(runtime, frame, chosen)
    return frame


def in_order(frame: DataFrame, keys: Keys) -> Iterator[pa.Table]:
    """Yield the frame's rows in sorted order as Arrow tables, with one partition at a time on the driver."""
    order = (*_LEADING, *keys.names("store"), *keys.names("product"), "origin", "horizon", keys.time)
    frame = frame.orderBy(*(identifier(name) for name in order if name in frame.columns))
    plain = frame.toDF(*(f"c{place}" for place in range(len(frame.columns))))  # mapInArrow trips on a dot in a name
    for row in plain.mapInArrow(_packed, "batch binary").toLocalIterator():
        yield _with_days(pa.ipc.open_stream(row.batch).read_all().rename_columns(frame.columns), keys)


def _packed(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        yield pa.RecordBatch.from_pydict({"batch": [sink.getvalue().to_pybytes()]})


def _with_days(table: pa.Table, keys: Keys) -> pa.Table:
    """Convert timestamp columns to dates in the sales' own time zone.

    Every period starts at a midnight of that zone, and a spreadsheet cannot hold time zones.
    """
    for place, field in enumerate(table.schema):
        if pa.types.is_timestamp(field.type):
            zone = getattr(keys.time_type, "tz", None) if field.type.tz else None
            local = pc.local_timestamp(table[place].cast(pa.timestamp("us", zone)))
            table = table.set_column(place, field.name, local.cast(pa.date32(), safe=False))
    return table


def _in_groups(axis: Axis, positions: IntArray, groups: IntArray) -> IntArray:
    chosen = positions if len(positions) else np.arange(len(axis))
    return chosen[np.isin(axis.groups[chosen], groups)] if len(groups) else chosen


def _positions(entries: Sequence[str], known: Sequence[str], noun: str) -> IntArray:
    places = {text: place for place, text in enumerate(known)}
    texts = [text for entry in entries for text in ([entry] if entry in places else map(str.strip, entry.split(",")))]
    if unknown := [text for text in texts if text not in places]:
        nearest = difflib.get_close_matches(unknown[0], known, n=1)
        examples = f"Among those it has are {', '.join(known[:5])}." if known else "It has none."
        hint = f'Did you mean "{nearest[0]}"?' if nearest else examples
        raise SettingsError(f'The forecast has no {noun} "{unknown[0]}". {hint}')
    return np.array([places[text] for text in texts], np.int64)
