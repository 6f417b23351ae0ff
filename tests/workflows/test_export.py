import datetime

import openpyxl
import pandas as pd
import pytest

from atlas_spark import OutputError, SettingsError
from atlas_spark.cli.main import job
from atlas_spark.report import sheets
from tests.outputs import table


@pytest.fixture
def export(published, tmp_path):
    def export(*flags, name="slice.csv"):
        job(["export", f"--output={published.output}", f"--to={tmp_path / name}", *flags])
        return pd.read_csv(tmp_path / name) if name.endswith(".csv") else openpyxl.load_workbook(tmp_path / name).active

    return export


@pytest.mark.slow
def test_a_slice_equals_the_latest_origins_rows(export, spark, published):
    rows = export("--store=s05,s04", "--store=a,b", "--product=p01", "--horizon=3")
    held = table(spark, published.output, "forecasts").query("origin == origin.max() and product == 'p01'")
    held = held[held[published.store].isin(["a,b", "s04", "s05"]) & (held["horizon"] <= 3)]
    held = held.sort_values([published.store, "horizon"])
    assert list(rows.columns) == list(held.columns)
    assert rows[published.store].tolist() == ["a,b"] * 3 + ["s04"] * 3 + ["s05"] * 3
    assert rows["forecast"].tolist() == pytest.approx(held["forecast"].tolist(), rel=1e-12)


@pytest.mark.slow
def test_a_regions_stores_stay_text_in_excel(export, published):
    sheet = export("--region=<b>r0</b>", name="slice.xlsx")
    assert {(cell.value, cell.data_type) for cell in sheet["A"][1:]} == {(id, "s") for id in published.hostile[:3]}
    assert sheet["C2"].value == datetime.datetime(2022, 2, 25)


@pytest.mark.slow
def test_a_regions_total_comes_with_those_of_its_stores(export):
    sums = export("--table=totals", "--region=r2").groupby("total_by")["forecast"].agg(["size", "sum"])
    assert sums["size"].to_dict() == {"region": 8, "store": 24}
    assert sums["sum"]["region"] == pytest.approx(sums["sum"]["store"])


@pytest.mark.slow
def test_a_scenario_the_rivals_and_the_metrics_can_be_chosen(export):
    assert export("--scenario=it's short")["horizon"].value_counts().to_dict() == {1: 48, 2: 48}
    assert export("--table=rivals", "--store=s07")[["first", "second"]].to_numpy().tolist() == [
        ["s06", "s07"],
        ["s07", "s08"],
    ]
    assert "last_year" in set(export("--table=metrics")["method"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "error", "message"),
    [
        (["--store=s5"], SettingsError, 'no store "s5". Did you mean "s05"'),
        (["--table=effects", "--region=r1"], SettingsError, "effects has no stores"),
        (["--scenario=other"], OutputError, 'no scenario "other"'),
        (["--store=s07", "--region=r1"], OutputError, "No row"),
    ],
)
def test_a_slice_that_holds_nothing_is_refused(export, flags, error, message):
    with pytest.raises(error, match=message):
        export(*flags)


@pytest.mark.slow
def test_more_rows_than_excel_holds_are_refused_and_the_old_file_stays(export, tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "EXCEL_ROWS", 383)
    (tmp_path / "slice.xlsx").write_text("old")
    with pytest.raises(OutputError, match=r"384 rows.*\.csv"):
        export(name="slice.xlsx")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [("slice.pdf", SettingsError, "neither"), ("file/slice.csv", OutputError, "cannot be written.*--to")],
)
def test_a_bad_file_is_refused_before_any_table_is_read(tmp_path, name, error, message):
    (tmp_path / "file").touch()
    with pytest.raises(error, match=message):
        job(["export", f"--output={tmp_path / 'out'}", f"--to={tmp_path / name}"])
