import bz2
import gzip
import io
import lzma
import subprocess
import sys
import zipfile
from datetime import date

import pytest

from atlas_spark import limits
from atlas_spark.errors import InputError, SettingsError
from atlas_spark.reading.columns import InputColumn
from atlas_spark.reading.opening import open_table
from atlas_spark.reading.options import ReadOptions

HEADER = "store,product,week,sales\n"


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sales.csv", text)
    return buffer.getvalue()


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


UNTIDY = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows-1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "bare cr": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zip": zipped,
    "semicolons": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "pipes": lambda text: text.replace(",", "|"),
    "separator hint": lambda text: "sep=;\n" + text.replace(",", ";"),
    "title": lambda text: "Sales, by store; weekly\nStore,All\n\n" + text,
    "title with a stray quote": lambda text: '"Sales by store\n' + text,
    "empty rows": lambda text: "\n" + text.replace("\n", "\n,,,\n \n"),
    "empty trailing columns": lambda text: each_line(text, lambda line: line + ",,"),
    "trailing commas in rows only": lambda text: HEADER + each_line(text[len(HEADER) :], "{},".format),
    "trailing commas in the header only": lambda text: text.replace("sales", "sales,,"),
    "empty first column": lambda text: each_line(text, ",{}".format),
    "padding": lambda text: text.replace(",", " , "),
    "quotes": lambda text: each_line(text, lambda line: '"' + line.replace(",", '", "') + '"'),
    "wrapped heading": lambda text: text.replace("product", '"pro\nduct"'),
    "header repeated": lambda text: text.replace("\n7,", "\n\ufeff" + HEADER.upper() + "7,"),
    "protected ids": lambda text: text.replace("007", '="007"'),
}


@pytest.mark.parametrize("form", UNTIDY)
def test_untidy_file_reads_as_the_clean_one(read, write, tuples, clean_text, clean_rows, form):
    assert tuples(read(write(UNTIDY[form](clean_text)))) == clean_rows


def test_findings_are_told_in_plain_words(read, write):
    table = read(write("Report\nstore;product;week;sales\n1;thé;13.02.2010;1,5\n".encode("cp1252")))
    assert table.understood == {
        "format": "CSV",
        "encoding": "Windows-1252",
        "separator": "semicolon",
        "header row": "2",
        "date format": "DD.MM.YYYY",
        "decimal mark": "comma",
    }
    assert "--encoding" in table.warnings[0]


def test_names_match_whatever_the_case_and_spacing(read, write):
    columns = [
        InputColumn("store", "id", "--store-col"),
        InputColumn("weekly_sales", "number", "--target-col"),
        InputColumn("region", "label", "--region-col", required=False),
    ]
    table = read(write(" STORE ,Weekly Sales\n1,2\n"), columns)
    assert table.rows.to_pydict() == {"store": ["1"], "weekly_sales": [2.0]}
    assert table.spelling == {"store": "STORE", "weekly_sales": "Weekly Sales"}


def test_names_that_look_alike_need_an_exact_spelling(read, write):
    path = write("Sales,SALES\n1,2\n")
    assert read(path, [InputColumn("SALES", "number", "--target-col")]).rows.to_pydict() == {"SALES": [2.0]}
    with pytest.raises(InputError, match=r'2 columns that could be "sales".*--target-col'):
        read(path, [InputColumn("sales", "number", "--target-col")])


def test_other_columns_come_along_as_numbers_or_text(read, write):
    path = write("product,Size ,brand,code\n1,1.5,Acme,12\n2,NA,,1x\n3,2,NA,13\n")
    assert read(path, [InputColumn("product", "id", "--product-col")], other_columns=True).rows.to_pydict() == {
        "product": ["1", "2", "3"],
        "Size": [1.5, None, 2.0],
        "brand": ["Acme", None, "NA"],
        "code": ["12", "1x", "13"],
    }


def test_quoted_cells_keep_their_text_and_later_lines_their_numbers(read, write):
    path = write(HEADER + '1,"a,""b""\nc",1,1\n1,12" pan,1,1\n1,=1+1,1,1\n1,<script>,1,1\n1,x,1,oops\n')
    table = read(path, bad_rows="skip")
    assert table.rows["product"].to_pylist() == ['a,"b"\nc', '12" pan', "=1+1", "<script>"]
    assert "line 7" in table.warnings[0]


def test_stray_quotes_swallow_no_rows(read, write):
    table = read(write(HEADER + '1,"tea,1,1\n2,tea,1,1\n3,"jam,1,1\n4,jam,1,1\n'), bad_rows="skip")
    assert table.rows["store"].to_pylist() == ["2", "4"]
    assert "2 bad rows" in table.warnings[0]


@pytest.mark.parametrize("last", ["note", ""])
def test_unquoted_decimal_comma_does_not_hide_in_an_empty_last_column(read, write, last):
    with pytest.raises(InputError, match=r"line 3: .* does not have one cell for each column"):
        read(write(f"store,product,week,sales,{last}\n1,tea,1,3,\n1,tea,2,12,5,\n"))


def test_other_scripts_need_the_encoding_named(read, write):
    path = write((HEADER + "1,Молоко,1,1\n").encode("cp1251"))
    with pytest.raises(InputError, match=r"line 2.*--encoding"):
        read(path)
    assert read(path, encoding="windows-1251").rows["product"].to_pylist() == ["Молоко"]


def test_id_with_a_damaged_byte_is_a_bad_row(read, write, clean_text):
    with pytest.raises(InputError, match=r"line 5.*--encoding"):
        read(write(clean_text.encode() + b"7,Caf\xe9,2010-02-19,3\n"))


def test_given_separator_and_header_row_are_used(read, write):
    columns = [InputColumn("store", "id", "--store-col")]
    path = write("store:note\nstore:size\n7:1\n")
    assert read(path, columns, separator=":", header_row=2).rows.to_pydict() == {"store": ["7"]}


def test_settings_for_the_sales_file_do_not_spoil_a_tidy_store_file(read, write):
    columns = [InputColumn("store", "id", "--store-col"), InputColumn("size", "any", "--covariates")]
    table = read(
        write("store,size\né,1.5\n2,2\n"), columns, separator=";", header_row=3, decimal=",", encoding="cp1251"
    )
    assert table.rows.to_pydict() == {"store": ["é", "2"], "size": [1.5, 2.0]}


@pytest.mark.parametrize("setting", [{"encoding": "zip"}, {"separator": ";;"}, {"decimal": "x"}, {"date_format": "%d"}])
def test_wrong_setting_is_named(setting):
    with pytest.raises(SettingsError, match="--" + next(iter(setting)).replace("_", "-")):
        ReadOptions(**setting)


def test_missing_column_lists_those_found_and_the_nearest(read, write):
    with pytest.raises(InputError) as refusal:
        read(write("Report\nstore,product,week,Weekly Sales\n1,2,3,4\n"))
    assert str(refusal.value).endswith(
        'sales.csv has no column "sales". Columns found: "store", "product", "week", "Weekly Sales". '
        'Did you mean --target-col "Weekly Sales"?'
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty. Columns found: none"),
        ("\ufeff\r\n", "is empty. Columns found: none"),
        (HEADER, 'is empty.*Columns found: "store", "product"'),
        (HEADER + "1,tea,1,1\n1,te", 'is cut off.*Columns found: "store", "product"'),
        (HEADER + "1,te", "is cut off"),
        (HEADER + '1,tea,1,1\n1,tea,2,"1,2', "is cut off"),
        (gzip.compress((HEADER + "1,tea,1,1\n" * 99).encode())[:-9], 'is cut off.*Columns found: "store"'),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "is not a CSV, Excel or Parquet file"),
    ],
    ids=lambda value: str(value)[-12:] if isinstance(value, str) else "bytes",
)
def test_empty_or_truncated_file_is_refused_even_when_skipping(read, write, content, message):
    with pytest.raises(InputError, match=rf"sales\.csv {message}"):
        read(write(content), bad_rows="skip")


def test_absent_file_is_named_without_starting_spark(read):
    with pytest.raises(InputError, match=r"no_such_sales\.csv does not exist"):
        read("no_such_sales.csv")


def test_one_bad_row_is_named_by_line_column_and_value(read, write):
    with pytest.raises(InputError) as refusal:
        read(write(HEADER + '1,tea,1,2\n\n1,tea,2,"12,5o"\n'))
    assert str(refusal.value).endswith(
        'sales.csv, line 4: "12,5o" in column "sales" is not a number. Correct it, or pass --bad-rows skip.'
    )


def test_bad_rows_are_counted_and_can_be_skipped(read, write, tuples):
    bad = ["1,tea,1,inf", ",tea,1,1", "1,tea,,1", "NA,tea,1,1", "1,NULL,1,1", "1,tea,1", "1,tea,1,2,5"]
    path = write(HEADER + "\n".join([*bad, "1,tea,2,", "2,NA,3,4"]) + "\n")
    with pytest.raises(InputError, match=r'line 2: "inf".*7 rows are bad.*line 3: column "store" is empty'):
        read(path)
    table = read(path, bad_rows="skip")
    assert tuples(table) == [("1", "tea", 2, None), ("2", "NA", 3, 4.0)]
    assert "7 bad rows were left out" in table.warnings[0]


@pytest.mark.parametrize(
    ("product", "warning"),
    [
        ("1.23457E+13", "may have merged"),
        ("Grand Total", "add up the others"),
        ("7.0", '"7" and "7.0" look alike'),
        ("a\xa0b", "look alike"),
    ],
)
def test_doubtful_ids_are_kept_and_warned_of(read, write, product, warning):
    table = read(write(HEADER + f"1,7,1,1\n1,a b,1,1\n1,{product},1,1\n"))
    assert table.rows["product"].to_pylist() == ["7", "a b", product]
    assert warning in table.warnings[0]


def test_ids_all_written_as_floats_are_whole_numbers(read_column):
    assert read_column("label", ["2134.0", "", "70.0"]) == ["2134", None, "70"]


def test_exports_joined_in_two_encodings_give_one_spelling(read, write):
    row = "1,Café,1,1\n"
    path = write((HEADER + row * 2).encode("cp1252") + row.encode())
    assert read(path).rows["product"].to_pylist() == ["Café"] * 3


def test_giant_header_over_short_rows_is_refused(read, write):
    with pytest.raises(InputError, match="header of 10,004 columns"):
        read(write(HEADER.strip() + "," * 10_000 + "\n1" * 100_000))


def test_folder_is_one_table_with_one_date_format(read, write, tuples):
    write(HEADER + "1,tea,05/02/2010,1\n", "all/a.csv")
    write("Sales;Week;Product\n2;19/02/2010;jam\n", "all/store=007/b.csv")
    write("", "all/_SUCCESS")
    write("", "all/part-00001.csv")
    folder = write("Exported weekly.", "all/notes.txt").parent
    assert tuples(read(folder)) == [("1", "tea", date(2010, 2, 5), 1), ("007", "jam", date(2010, 2, 19), 2)]
    write(HEADER + "1,tea,26/02/2010,x\n", "all/c.csv")
    with pytest.raises(InputError, match=r"all, c\.csv, line 2"):
        read(folder)


def test_linked_subfolder_is_read_once(read, write, tuples, clean_text, clean_rows, tmp_path):
    elsewhere = write(clean_text, "elsewhere/a.csv").parent
    (tmp_path / "all").mkdir()
    (tmp_path / "all" / "2010").symlink_to(elsewhere)
    (elsewhere / "back").symlink_to(tmp_path / "all")
    assert tuples(read(tmp_path / "all")) == clean_rows


def test_version_follows_the_file(write, sales_columns, clean_text):
    def version(path):
        return open_table(path, sales_columns, ReadOptions(), None).version

    path = write(clean_text)
    first = version(path)
    assert version(path) == first
    assert version(write(clean_text + "\n")) != first


def test_packed_bomb_is_refused(read, write, monkeypatch):
    monkeypatch.setattr(limits, "DRIVER_BYTES", 20 * limits.MEGABYTE)
    megabyte = gzip.compress(b"1" * limits.MEGABYTE)
    with pytest.raises(InputError, match=r"would unpack to about .* MB"):
        read(write(megabyte * 2000, "sales.csv.gz"))


def test_reading_a_file_imports_no_spark(write, clean_text):
    script = (
        "import sys; from atlas_spark.reading import *; "
        "table = read_table(sys.argv[1], [InputColumn('sales', 'number', '')], ReadOptions(), None); "
        "print(table.rows.num_rows, 'pyspark' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, write(clean_text)]).split() == [b"3", b"False"]
