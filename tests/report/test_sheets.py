import datetime

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from atlas_spark import OutputError
from atlas_spark.report.sheets import check_fits_excel, write_csv, write_excel

FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1"]
PLAIN = ["007", "-5", "Crème, fraîche", "{=1}", "mailto:nobody"]


def test_csv_marks_only_what_looks_like_a_formula(tmp_path):
    write_csv(tmp_path / "a.csv", [pa.table({"=id": FORMULAS}), pa.table({"=id": PLAIN})])
    read = pd.read_csv(tmp_path / "a.csv", dtype=str)
    assert read["'=id"].tolist() == [f"'{text}" for text in FORMULAS] + PLAIN


def test_csv_can_have_decimal_commas(tmp_path):
    write_csv(tmp_path / "a.csv", [pa.table({"id": ["1.5", None], "forecast": [-2.25, 3.0]})], ";", ",")
    read = pd.read_csv(tmp_path / "a.csv", sep=";", decimal=",", dtype={"id": str})
    assert (read["id"][0], read["forecast"].tolist()) == ("1.5", [-2.25, 3])


def test_excel_keeps_every_id_as_the_text_it_is(tmp_path):
    write_excel(tmp_path / "a.xlsx", [pa.table({"=id": FORMULAS}), pa.table({"=id": PLAIN})], "forecasts")
    cells = openpyxl.load_workbook(tmp_path / "a.xlsx")["forecasts"]["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in ["=id", *FORMULAS, *PLAIN]]


def test_excel_has_real_dates_and_numbers_and_rounds_no_long_id(tmp_path):
    table = pa.table({"id": [12, 2**60 + 1], "week": [datetime.date(2024, 3, 4), None], "x": [1.5, float("nan")]})
    write_excel(tmp_path / "a.xlsx", [table], "forecasts")
    rows = list(openpyxl.load_workbook(tmp_path / "a.xlsx").active.values)[1:]
    assert rows == [(12, datetime.datetime(2024, 3, 4), 1.5), (str(2**60 + 1), None, None)]


def test_the_header_counts_against_excels_rows():
    check_fits_excel(2**20 - 1)
    with pytest.raises(OutputError, match="1,048,576 rows"):
        check_fits_excel(2**20)
