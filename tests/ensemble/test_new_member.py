"""A member is added as a contributor would add it: one class, and one entry in `MEMBERS`."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from atlas_spark import Atlas, AtlasModel
from atlas_spark.ensemble.members import MEMBERS
from atlas_spark.ensemble.members.member import Member
from atlas_spark.panel.sampling import as_series
from atlas_spark.tags import stored
from tests.sales import PINNED, in_order, long_frame
from tests.storage.releases import results
from tests.storage.test_format_1 import FOLDER, assert_same, expected

# Sales with a cycle of five weeks, which no other member can follow.
TENSOR = np.random.default_rng(0).lognormal(4, 0.05, (8, 8, 48)) * np.resize([1, 1, 3, 1, 2], 48)


@stored("member_toy_cycle")
class Cycle(Member):
    """Repeats each series' last cycle. The cycle's length is fitted to the sample."""

    length: int = 1

    def fit(self, components, sample):
        sales = as_series(sample).sales
        errors = {lag: np.abs(sales[:, lag:] - sales[:, :-lag]).mean() for lag in range(1, min(8, sales.shape[1]))}
        return replace(self, length=min(errors, key=errors.get))

    def state(self, history):
        return {"cycle": history.series.sales[:, -self.length :]}

    def forecast(self, state, future):
        return state["cycle"][:, np.arange(future.total.shape[1]) % self.length]


@contextmanager
def listed(member):
    MEMBERS.insert(0, member)  # first, so that every other member changes its position
    try:
        yield
    finally:
        MEMBERS.remove(member)


def fitted():
    return Atlas(**PINNED).fit(long_frame(TENSOR[:, :, :40]))


def error_of(model):
    return np.abs(in_order(model.predict())["forecast"] / TENSOR[:, :, 40:].ravel() - 1).mean()


@pytest.fixture(scope="module")
def models():
    with listed(Cycle("cycle")):
        with_toy = fitted()
    return {"with": with_toy, "without": fitted()}


def test_a_new_member_is_fitted_weighed_and_shown_to_the_corrector(models):
    ensemble = models["with"]._saved.fitted.splits[0].predictor.model
    assert ensemble.members[0] == Cycle("cycle", 5)
    assert max(ensemble.weights, key=lambda name: ensemble.weights[name].mean()) == "cycle"
    assert "member_cycle" in ensemble.corrector.inputs
    assert error_of(models["with"]) < 0.5 * error_of(models["without"])
    explained = models["with"].predict(explain=True)
    np.testing.assert_allclose(explained.filter(like="part_").sum(axis=1), explained["forecast"], rtol=1e-5)


def test_models_with_and_without_it_load_whether_it_is_listed_or_not(spark, models, tmp_path):
    for name, model in models.items():
        model.save(tmp_path / name)
        pd.testing.assert_frame_equal(AtlasModel.load(tmp_path / name).predict(), model.predict())
        with listed(Cycle("cycle")):
            loaded = AtlasModel.load(tmp_path / name).predict()
        pd.testing.assert_frame_equal(loaded, model.predict())


def test_a_model_of_format_1_still_opens_beside_it():
    with listed(Cycle("cycle")):
        found = results(AtlasModel.load(FOLDER / "mlflow"), expected("mlflow", "plan"))
    assert_same(found["forecasts"], expected("mlflow", "forecasts"))
