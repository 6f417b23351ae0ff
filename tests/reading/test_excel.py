from datetime import date, datetime

import pytest
import xlsxwriter

from atlas_spark import limits
from atlas_spark.errors import InputError
from atlas_spark.reading.columns import InputColumn

HEADER = ["Store", "Product", "Week", "Sales"]


@pytest.fixture
def workbook(tmp_path):
    def save(corner=None, **sheets):
        path = tmp_path / "sales.xlsx"
        with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yy"}) as book:
            for title, rows in sheets.items():
                sheet = book.add_worksheet(title)
                for number, row in enumerate(rows):
                    sheet.write_row(number, 1, row)
            if corner:
                sheet.write(corner, "x")
        return path

    return save


def test_workbook_reads_as_the_clean_file(read, workbook, tuples, clean_rows):
    rows = [list(row) for row in clean_rows]
    rows[1][0], rows[2][2] = 7, datetime(2010, 2, 19, 23, 30)
    table = read(workbook(Notes=[["Read me"]], Data=[[], ["Weekly sales"], HEADER, rows[0], [], *rows[1:]]))
    assert tuples(table) == clean_rows
    assert (table.understood["sheet"], table.understood["header row"]) == ("Data", "3")


def test_long_codes_keep_their_digits_and_true_numbers_their_value(read, workbook, tuples):
    path = workbook(Data=[HEADER, [1, 12345678901234, 40214, 1.234], [1, "x", 40221, "1.234,50"]])
    assert tuples(read(path)) == [
        ("1", "12345678901234", date(2010, 2, 5), 1.234),
        ("1", "x", date(2010, 2, 12), 1234.5),
    ]


def test_zips_stay_numbers_or_text(read, workbook):
    columns = [InputColumn("zip", "label", "--region-col")]
    assert read(workbook(Data=[["zip"], [2134]]), columns).rows["zip"].to_pylist() == [2134]
    assert read(workbook(Data=[["zip"], ["02134"], [60305]]), columns).rows["zip"].to_pylist() == ["02134", "60305"]


def test_wide_sheet_with_dates_as_headings(read, workbook, tuples):
    path = workbook(Plan=[["store", "product", date(2010, 2, 5), date(2010, 2, 12)], [1, "tea", 1.234, "NA"]])
    assert tuples(read(path)) == [("1", "tea", date(2010, 2, 5), 1.234)]


def test_two_fitting_sheets_need_the_setting(read, workbook):
    path = workbook(North=[HEADER, [1, 1, 1, 1]], South=[HEADER, [2, 2, 2, 2]])
    with pytest.raises(InputError, match=r'"North", "South".*--sheet'):
        read(path)
    with pytest.raises(InputError, match=r'no sheet "East".*"North", "South"'):
        read(path, sheet="East")
    assert [read(path, sheet=sheet).rows["sales"][0].as_py() for sheet in ("south", 1)] == [2, 1]


def test_store_table_is_found_beside_the_sales(read, workbook):
    path = workbook(Sales=[HEADER, [1, 1, 1, 1]], Stores=[["store", "region"], [1, "NA"]])
    columns = [
        InputColumn("store", "id", "--store-col"),
        InputColumn("region", "label", "--region-col", required=False),
    ]
    assert read(path, columns).rows.to_pydict() == {"store": ["1"], "region": ["NA"]}


def test_bad_cell_is_named_by_its_row(read, workbook):
    with pytest.raises(InputError, match=r'row 4: "many" in column "Sales"'):
        read(workbook(Data=[["Title"], HEADER, [1, 1, 1, 1], [1, 1, 2, "many"]]))


def test_formula_errors_are_warned_of(read, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "sales.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, HEADER)
        sheet.write_row(1, 0, [1, 1, 1])
        sheet.write_formula(1, 3, "=1/0", None, "#DIV/0!")
    table = read(tmp_path / "sales.xlsx")
    assert table.rows["sales"].to_pylist() == [None]
    assert "#DIV/0! in 1 of its cells" in table.warnings[0]


def test_truncated_or_empty_workbook_is_refused(read, workbook, write):
    with pytest.raises(InputError, match=r"sales\.xlsx is empty"):
        read(workbook(Data=[]))
    with pytest.raises(InputError, match=r"half\.xlsx .* cut off"):
        read(write(workbook(Data=[HEADER]).read_bytes()[:3000], "half.xlsx"))


def test_workbook_that_would_exhaust_memory_is_refused(read, workbook, monkeypatch):
    with pytest.raises(InputError, match="1,048,576 rows by 16,384 columns"):
        read(workbook(corner="XFD1048576", Data=[HEADER]))
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", limits.MEGABYTE)
    with pytest.raises(InputError, match="unpacks to more than 1 MB"):
        read(workbook(Data=[[f"{row}" + "x" * 30_000] for row in range(50)]))
