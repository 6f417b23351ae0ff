"""Open the tables that the settings name, asking each for the columns that it may hold."""

from dataclasses import dataclass, replace
from typing import Any

from atlas_spark.engines.runtime import Runtime
from atlas_spark.errors import InputError
from atlas_spark.packing.grouping import pair_columns
from atlas_spark.reading import InputColumn, ReadOptions, Source, Table, open_table, read_table
from atlas_spark.settings import InputSettings, flag

DEFAULT_REGION = "region"


@dataclass(frozen=True)
class InputTables:
    """The input tables as the user gave them, each a path, a catalog table's name or a frame."""

    sales: Any
    stores: Any = None
    products: Any = None
    store_covariances: Any = None
    product_covariances: Any = None


@dataclass(frozen=True)
class Inputs:
    """The opened inputs: the sales, not yet parsed, and the side tables, parsed and on the driver."""

    sales: Source
    stores: Table | None
    products: Table | None
    store_covariances: Table | None
    product_covariances: Table | None
    labels: tuple[tuple[str, str], ...]  # (key column, label column) to look for in the sales

    @property
    def tables(self) -> list[Table]:
        tables = self.stores, self.products, self.store_covariances, self.product_covariances
        return [table for table in tables if table]


def open_inputs(given: InputTables, settings: InputSettings, runtime: Runtime) -> Inputs:
    """Open the sales and read the side tables, checking that some table has each column that is named."""

    def read(source: Any, columns: list[InputColumn], other_columns: bool = False) -> Table | None:
        if source is None:
            return None
        return read_table(
            source, columns, read_options(settings, own=False), runtime.spark, other_columns=other_columns
        )

    store, product, time = key_columns(settings)
    covariates = [InputColumn(name, "any", "--covariates", required=False) for name in settings.covariates]
    of_stores, of_products = _label_columns(settings)
    place = [_column(settings, name, "number") for name in ("latitude_col", "longitude_col") if settings.region_km]
    if place and given.stores is None:
        raise InputError("--region-km needs the stores' coordinates. Pass a table of them with --stores.")
    stores = read(given.stores, [store, *place, *of_stores, *covariates], other_columns=True)
    products = read(given.products, [product, *of_products, *covariates], other_columns=True)

    in_tables = {name for table in (stores, products) if table for name in table.spelling}
    sought = [(store, label) for label in of_stores if not (stores and label.name in stores.spelling)]
    sought += [(product, label) for label in of_products if not (products and label.name in products.spelling)]
    sought = [(key, label) for key, label in sought if label.setting != "--split-col" or label.name not in in_tables]
    target = _column(settings, "target_col", "number")
    columns = [store, product, time, target, *covariates, *(label for _, label in sought)]
    sales = open_table(given.sales, columns, read_options(settings, own=True), runtime.spark)
    inputs = Inputs(
        sales,
        stores,
        products,
        read(given.store_covariances, pair_columns("--store-covariances")),
        read(given.product_covariances, pair_columns("--product-covariances")),
        tuple(dict.fromkeys((key.name, label.name) for key, label in sought if label.name in sales.spelling)),
    )
    asks_for_regions = settings.region_col or settings.region_prefix
    for column in (*covariates, *of_stores, *of_products):
        if column.setting == "--region-col" and not asks_for_regions:
            continue
        if column.name not in in_tables and column.name not in sales.spelling:
            raise InputError(_nowhere(column, inputs))
    return inputs


def key_columns(settings: InputSettings) -> tuple[InputColumn, InputColumn, InputColumn]:
    return (
        _column(settings, "store_col", "id"),
        _column(settings, "product_col", "id"),
        _column(settings, "time_col", "time"),
    )


def read_options(settings: InputSettings, own: bool) -> ReadOptions:
    """Return the options for reading the sales file (`own`) or any other table.

    The header row, the sheet and the separator apply only to the sales file. How values are written holds for all.
    """
    shared = ReadOptions(
        encoding=settings.encoding,
        decimal=settings.decimal,
        date_format=settings.date_format,
        bad_rows=settings.bad_rows,
    )
    if not own:
        return shared
    return replace(shared, separator=settings.separator, header_row=settings.header_row, sheet=settings.sheet)


def _column(settings: InputSettings, setting: str, kind: Any) -> InputColumn:
    return InputColumn(getattr(settings, setting), kind, flag(setting))


def _label_columns(settings: InputSettings) -> tuple[list[InputColumn], list[InputColumn]]:
    """Return the label columns that describe stores, the region first, and those that describe products."""

    def optional(name: str | None, setting: str) -> list[InputColumn]:
        return [InputColumn(name, "label", setting, required=False)] if name else []

    split = optional(settings.split_col, "--split-col")
    region = optional(None if settings.region_km else settings.region_col or DEFAULT_REGION, "--region-col")
    return [*region, *split], [*optional(settings.product_group_col, "--product-group-col"), *split]


def _nowhere(column: InputColumn, inputs: Inputs) -> str:
    tables = [table for table in (inputs.stores, inputs.products) if table]
    found = "".join(f" {table.name} has {', '.join(table.spelling.values())}." for table in tables)
    names = " or ".join([inputs.sales.name, *(table.name for table in tables)])
    remedy = "Check its name" if tables else "Check its name, or pass the table that has it with --stores or --products"
    return f'There is no column "{column.name}" ({column.setting}) in {names}.{found} {remedy}.'
