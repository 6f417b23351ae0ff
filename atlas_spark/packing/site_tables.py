"""Read the sites: the stores' coordinates, the store table's rivals, and the rows of a store plan."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from atlas_spark.arrays import FloatArray
from atlas_spark.errors import InputError
from atlas_spark.packing.axes import Members, prefixes, some
from atlas_spark.packing.events import read_lifetimes
from atlas_spark.packing.inputs import DEFAULT_REGION, Inputs, rival_flags, site_columns
from atlas_spark.panel import Axes, Axis, Calendar, Lifetimes, Sites
from atlas_spark.progress import ProgressLog
from atlas_spark.reading.columns import name_key
from atlas_spark.reading.source import Table
from atlas_spark.reading.values.labels import id_text
from atlas_spark.settings.declaration import InputSettings

_ALIASES = {"latitude": ("lat",), "longitude": ("lon", "lng", "long")}
COORDINATE_NAMES = tuple(name for plain, others in _ALIASES.items() for name in (plain, *others))


def read_sites(inputs: Inputs, axes: Axes, settings: InputSettings, progress: ProgressLog) -> Sites | None:
    """Return the stores and their rivals, or None if neither coordinates nor regions say who is near whom."""
    stores, source = axes.stores, inputs.stores.name if inputs.stores else ""
    lifetimes = axes.schedule.stores if axes.schedule else Lifetimes.unbounded(len(stores))
    sites = Sites(stores, _coordinates(stores, settings, source, progress), lifetimes, np.zeros(len(stores), bool))
    if rivals := inputs.rivals:
        texts = pc.unique(id_text(rivals.rows[inputs.keys[0]]))
        if (is_own := stores.locate(texts) >= 0).any():
            raise InputError(
                f"{source} marks {some(texts.filter(pa.array(is_own)), 'store')} as a rival (--rival-col), but the "
                "sales or another row has it as a store. Clear the mark, or give the rival another id."
            )
        sites = with_rows(sites, rivals, inputs.keys[0], axes.calendar, settings, progress)
    return sites if sites.is_located.any() or sites.axis.group_names else None


def with_rows(
    sites: Sites, table: Table, key: str, calendar: Calendar, settings: InputSettings, progress: ProgressLog
) -> Sites:
    """Add a table's unknown ids as further sites. What it gives of a known id's dates, like and place replaces it."""
    texts = pc.unique(id_text(table.rows[key]))
    members, known = Members("store", texts, texts, np.zeros(len(texts), int), table, key), sites.axis.locate(texts)
    regions = members.label(column := settings.region_col or DEFAULT_REGION, None, table.name)
    if regions is not None and settings.region_prefix:
        regions = prefixes(regions, column, settings.region_prefix)
    own = members.axis(regions, [each.name for each in site_columns(settings)])
    axis = joined_axes(sites.axis, own.take(np.flatnonzero(known < 0)))
    rows, added = axis.locate(texts), (0, len(axis) - len(sites))

    coordinates = np.pad(sites.coordinates, [added, (0, 0)], constant_values=np.nan)
    given = _coordinates(own, settings, table.name, progress)
    coordinates[rows] = np.where(np.isnan(given), coordinates[rows], given)
    is_rival = np.pad(sites.is_rival, added)
    is_rival[axis.locate(id_text(table.rows[key]))] |= rival_flags(table, settings)
    lifetimes = read_lifetimes("store", table, key, axis, calendar, settings).over(sites.lifetimes)
    if (lost := (known < 0) & np.isnan(given).any(axis=1) & (own.groups < 0)).any():
        progress.warn(
            f"{table.name} gives neither coordinates nor a region for {some(texts.filter(pa.array(lost)), 'store')}, "
            "so no neighbour is affected."
        )
    return Sites(axis, coordinates, lifetimes, is_rival)


def joined_axes(first: Axis, more: Axis) -> Axis:
    """Append ids, as text, with their regions and those of their attributes that the first axis has."""
    names = tuple(dict.fromkeys([*first.group_names, *more.group_names]))
    groups = np.append(pd.Index(names).get_indexer(more.group_names), -1)[more.groups]
    given, attributes = {name_key(name): more.attributes[name] for name in more.attributes.column_names}, {}
    for name, column in zip(first.attributes.column_names, first.attributes.columns, strict=True):
        values = given.get(name_key(name), pa.chunked_array([pa.nulls(len(more), column.type)]))
        values = pa.array(_numbers(values), from_pandas=True) if pa.types.is_floating(column.type) else id_text(values)
        attributes[name] = pa.chunked_array([*column.chunks, values.cast(column.type)])
    texts = pa.concat_arrays([first.texts, more.texts])
    return replace(
        first,
        ids=texts,
        texts=texts,
        groups=np.append(first.groups, groups).astype(np.int32),
        group_names=names,
        attributes=pa.table(attributes),
        parts=None,
    )


def _coordinates(axis: Axis, settings: InputSettings, source: str, progress: ProgressLog) -> FloatArray:
    """The (ids, 2) degrees among the attributes. They were not asked for, so a faulty one is only warned of."""
    columns = {name_key(name): axis.attributes[name] for name in axis.attributes.column_names}
    keys = ((key, *_ALIASES.get(key, ())) for key in map(name_key, (settings.latitude_col, settings.longitude_col)))
    found = [column for names in keys for column in [columns[name] for name in names if name in columns][:1]]
    if len(found) < 2:
        return np.full((len(axis), 2), np.nan)
    degrees = np.column_stack([_numbers(column) for column in found])
    is_given = np.any([np.asarray(column.is_valid()) for column in found], axis=0)
    north, east = np.abs(degrees).T
    is_place = (north <= 90) & (east <= 360) & (north + east > 0)  # geocoders give 0, 0 when they fail
    if (wrong := is_given & ~is_place).any():
        progress.warn(
            f"{source}: the coordinates of {some(axis.texts.filter(pa.array(wrong)), 'store')} are no place on "
            "Earth, and count as unknown. Give both in degrees."
        )
    return np.where(is_place[:, None], degrees, np.nan)


def _numbers(column: pa.ChunkedArray) -> FloatArray:
    numbers: FloatArray = pd.to_numeric(column.to_pandas(), errors="coerce").to_numpy(float)
    return numbers
