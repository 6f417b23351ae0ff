"""A saved model holds every constant that its forecasts need, so a later release may change any of them."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from atlas_spark import AtlasModel
from atlas_spark.storage import codec
from tests.storage.test_format_1 import FOLDER, OUTPUTS, assert_same, expected

# Another process, in which every tuning constant and every number that a stored class has as a default is different.
LATER_RELEASE = """
import sys
from pathlib import Path
import pandas as pd
from atlas_spark.ensemble import tuning

def changed(value):
    if isinstance(value, dict):
        return {key: changed(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map(changed, value))
    return value // 2 + 1 if type(value) is int else 0.6 * value + 0.01 if type(value) is float else value

vars(tuning).update({name: changed(value) for name, value in vars(tuning).items() if name.isupper()})
from atlas_spark import AtlasModel
from atlas_spark.tags import CLASSES
for stored in CLASSES.values():
    stored.__init__.__defaults__ = changed(stored.__init__.__defaults__)
for folder in Path(sys.argv[1]).iterdir():
    model, plan = AtlasModel.load(folder), pd.read_parquet(folder / "plan.parquet")
    model.predict(plan, pairs="all", explain=True).to_parquet(folder / "forecasts.parquet")
    model.totals(plan, pairs="all").to_parquet(folder / "totals.parquet")
"""


@pytest.fixture(scope="module")
def later(tmp_path_factory):
    """Each fixture as a folder of model files, in format 1 and encoded anew, with the later release's results."""
    root = tmp_path_factory.mktemp("later")
    for fixture in OUTPUTS:
        rows = pd.concat(map(pd.read_parquet, (FOLDER / fixture / "models").rglob("*.parquet")))
        for form, convert in {"old": bytes, "new": lambda data: codec.encode(codec.decode(data))}.items():
            (folder := root / f"{fixture}-{form}").mkdir()
            expected(fixture, "plan").to_parquet(folder / "plan.parquet")
            for row in rows.itertuples():
                name = f"memory-{row.number:06}" if row.part == "memory" else row.part
                (folder / f"{name}.zip").write_bytes(convert(row.payload))
    subprocess.run([sys.executable, "-c", LATER_RELEASE, root], check=True, cwd=Path(__file__).parents[2])
    return root


@pytest.mark.parametrize("form", ["old", "new"])
@pytest.mark.parametrize("fixture", OUTPUTS)
def test_other_constants_change_no_saved_forecast(later, fixture, form):
    for name in ("forecasts", "totals"):
        assert_same(pd.read_parquet(later / f"{fixture}-{form}" / f"{name}.parquet"), expected(fixture, name))


def test_the_fixtures_exercise_a_corrector_and_extended_factors(later):
    full, lstm = (
        AtlasModel.load(later / f"{name}-old")._saved.fitted.splits[0].predictor.model for name in ("full", "auto_lstm")
    )
    assert full.corrector.share > 0.3
    assert lstm.weights["factors_extended"].min() > 0
