from datetime import date

import pytest

from atlas_spark.reading.columns import InputColumn
from atlas_spark.reading.opening import read_table
from atlas_spark.reading.options import ReadOptions

SALES = (
    InputColumn("store", "id", "--store-col"),
    InputColumn("product", "id", "--product-col"),
    InputColumn("week", "time", "--time-col"),
    InputColumn("sales", "number", "--target-col"),
)


def no_spark():
    raise AssertionError("A small local input must not start Spark.")


@pytest.fixture(scope="session")
def sales_columns():
    return SALES


@pytest.fixture(scope="session")
def read():
    """Reads a source without Spark; keywords are the reader's settings."""

    def read(source, columns=SALES, other_columns=False, **options):
        return read_table(source, columns, ReadOptions(**options), no_spark, other_columns=other_columns)

    return read


@pytest.fixture(scope="session")
def tuples():
    return lambda table: [tuple(row.values()) for row in table.rows.to_pylist()]


@pytest.fixture
def write(tmp_path):
    def write(content, name="sales.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read_column(read, write):
    """Reads cells as one column of a semicolon-separated file, and returns their values."""

    def read_column(kind, cells, **options):
        path = write("row;value\n" + "".join(f"{row};{cell}\n" for row, cell in enumerate(cells)))
        return read(path, [InputColumn("value", kind, "--value-col")], **options).rows["value"].to_pylist()

    return read_column


@pytest.fixture
def clean_text():
    return (
        "store,product,week,sales\n"
        "007,Café crème,2010-02-05,1234.5\n"
        "7,00012345678905,2010-02-12,-12.25\n"
        "7,Café crème,2010-02-19,3\n"
    )


@pytest.fixture
def clean_rows():
    return [
        ("007", "Café crème", date(2010, 2, 5), 1234.5),
        ("7", "00012345678905", date(2010, 2, 12), -12.25),
        ("7", "Café crème", date(2010, 2, 19), 3.0),
    ]
