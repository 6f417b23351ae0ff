"""Simulated towns in which openings and closings have a planted effect on the neighbours."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from atlas_spark import Atlas
from tests.sales import FIRST_WEEK, PINNED, long_frame

QUICK = {**PINNED, "skip_layers": ("factorization", "corrector", "trees"), "stale_after": 10_000}
PAST, HORIZON = 130, 8
NORTH_KM = (0.0, 0.4, 0.8, 9.0)  # of a town's stores: the one that may open or close, two near it, and a far one
LOSS = 0.8  # the factor on the two near stores while the first is open


def week(number):
    return FIRST_WEEK + pd.Timedelta(weeks=number)


def name(town, place=0):
    return f"s{4 * town + place:02}"


@dataclass(frozen=True)
class Towns:
    means: np.ndarray  # (stores, products, weeks), past and future
    stores: pd.DataFrame

    @classmethod
    def of(cls, openings, closings=(), count=16, loss=LOSS):
        """`openings` and `closings` give the week of the first store's event, town by town, the openings first."""
        rng, weeks = np.random.default_rng(0), np.arange(PAST + HORIZON)
        means = 200 * rng.uniform(0.8, 1.2, (count, 4, 3, 1)) * np.ones(len(weeks))
        starts, stops = np.full(count, -1), np.full(count, 10_000)
        starts[: len(openings)], stops[len(openings) :][: len(closings)] = openings, closings
        is_open = ((weeks >= starts[:, None]) & (weeks < stops[:, None]))[:, None, None]
        means[:, :1] *= is_open
        means[:, 1:3] *= np.where(is_open, loss, 1)
        towns, places = np.divmod(np.arange(4 * count), 4)
        stores = pd.DataFrame(
            {
                "store": list(map(name, towns, places)),
                "latitude": 30 + towns + np.array(NORTH_KM)[places] / 111.2,
                "longitude": 10.0,
                "opened": [
                    week(starts[t]) if not p and starts[t] >= 0 else None for t, p in zip(towns, places, strict=True)
                ],
                "closed": [
                    week(stops[t] - 1) if not p and stops[t] < 999 else None for t, p in zip(towns, places, strict=True)
                ],
            }
        )
        return cls(means.reshape(4 * count, 3, -1), stores)

    @property
    def sales(self):
        past = self.means[:, :, :PAST]
        return long_frame(np.random.default_rng(1).poisson(past), past > 0)

    def fit(self, stores=None, sales=None, **settings):
        atlas = Atlas(**{**QUICK, "start_col": "opened", "end_col": "closed", **settings})
        return atlas.fit(self.sales if sales is None else sales, self.stores if stores is None else stores)

    def ratio(self, forecasts, stores, steps=slice(None)):
        """The expected sales of some stores over their true means."""
        rows = forecasts[forecasts["store"].isin(stores)].eval("expected = forecast * chance")
        truth = self.means[[int(store[1:]) for store in stores], :, PAST:]
        return rows.groupby("horizon")["expected"].sum().to_numpy()[steps].sum() / truth[:, :, steps].sum()


PAST_OPENINGS, PAST_CLOSINGS = (25, 38, 50, 61, 75, 84, 97), (44, 66, 90)
