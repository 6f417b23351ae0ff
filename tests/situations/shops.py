"""A small simulated chain whose true means are known, in which tests plant what real shops have."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from atlas_spark import Atlas
from tests.sales import PINNED

# The cleaning needs none of these layers, and the tests are several times quicker without them.
QUICK = {**PINNED, "skip_layers": ("factorization", "corrector"), "stale_after": 10_000}
PAST = 120


@dataclass(frozen=True)
class Chain:
    means: np.ndarray  # (stores, products, periods), of the past and then of the horizon
    dates: pd.DatetimeIndex
    past: int

    @classmethod
    def of(cls, stores=6, products=8, past=PAST, horizon=8, level=50.0, freq="7D", origin="2024-09-02"):
        rng = np.random.default_rng(7)
        dates = pd.date_range(end=origin, periods=past, freq=freq)
        dates = dates.append(pd.date_range(origin, periods=horizon + 1, freq=freq)[1:])
        sizes = rng.uniform(0.7, 1.3, (stores, 1, 1)) * rng.uniform(0.6, 1.4, (1, products, 1))
        return cls(level * sizes * (1 + 0.1 * np.cos(2 * np.pi * dates.dayofyear.to_numpy() / 365)), dates, past)

    def times(self, factor, where=...):
        means = self.means.copy()
        means[where] *= factor
        return replace(self, means=means)

    def rows(self, seed=0, **columns):
        """Every cell, past and future. Ids are s0, p0 and so on; a column is an array that broadcasts to the means."""
        store, product, period = np.indices(self.means.shape).reshape(3, -1)
        named = {"sales": np.random.default_rng(seed).poisson(self.means).astype(float), **columns}
        values = {name: np.broadcast_to(column, self.means.shape).ravel() for name, column in named.items()}
        ids = {"store": np.char.add("s", store.astype(str)), "product": np.char.add("p", product.astype(str))}
        return pd.DataFrame({**ids, "week": self.dates[period], **values})

    def history(self, seed=0, **columns):
        rows = self.rows(seed, **columns)
        return rows[rows["week"] < self.dates[self.past]]

    def plan(self, **columns):
        rows = self.rows(**columns).drop(columns="sales")
        return rows[rows["week"] >= self.dates[self.past]]

    def fit(self, sales=None, tables=None, **settings):
        atlas = Atlas(**{**QUICK, "horizon": len(self.dates) - self.past, **settings})
        return atlas.fit(self.history() if sales is None else sales, **(tables or {}))

    def cube(self, forecasts, column="forecast"):
        """A column of the forecasts as (stores, products, horizon), with NaN where there is no row."""
        cube = np.full(self.truth.shape, np.nan)
        stores, products = (forecasts[key].str[1:].astype(int) for key in ("store", "product"))
        cube[stores, products, forecasts["horizon"] - 1] = forecasts.eval(column)
        return cube

    @property
    def truth(self):
        return self.means[:, :, self.past :]

    def ratio(self, forecasts, where=..., column="forecast"):
        """The forecasts of some future cells over their true means."""
        return self.cube(forecasts, column)[where].sum() / self.truth[where].sum()

    def flags(self, share, shape=None, seed=1):
        return np.broadcast_to(np.random.default_rng(seed).random(shape or self.means.shape) < share, self.means.shape)
