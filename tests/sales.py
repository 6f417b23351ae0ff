"""Small sales tables with known structure, and short ways to pack and forecast them."""

import numpy as np
import pandas as pd

from atlas_spark import Atlas
from atlas_spark.engines.runtime import Runtime
from atlas_spark.packing.inputs import InputTables
from atlas_spark.packing.pack import pack
from atlas_spark.progress import ProgressLog
from atlas_spark.settings.loading import make_settings

KEYS = ["store", "product", "week"]
FIRST_WEEK = pd.Timestamp("2021-01-01")  # a Friday
PINNED = {"rank": 2, "ridge": 0.5, "competition": 0, "product_competition": 0}  # so that little is tuned


def long_frame(tensor, seen=None, **covariates):
    """From (stores, products, weeks) arrays. Ids are s00, p00 and so on, which sort as their positions do."""
    stores, products, weeks = np.nonzero(np.ones(tensor.shape, bool) if seen is None else seen)
    return pd.DataFrame(
        {
            "store": [f"s{number:02}" for number in stores],
            "product": [f"p{number:02}" for number in products],
            "week": FIRST_WEEK + pd.to_timedelta(7 * weeks, "D"),
            "sales": tensor[stores, products, weeks].astype(float),
            **{name: values[stores, products, weeks] for name, values in covariates.items()},
        }
    )


def steady_tensor(stores=6, products=5, weeks=40, noise=0.1, seed=0):
    """Store size x product size x a gentle wave, around 100."""
    rng = np.random.default_rng(seed)
    sizes = rng.uniform(5, 15, (stores, 1, 1)) * rng.uniform(5, 15, (1, products, 1))
    wave = 1 + 0.1 * np.sin(np.arange(weeks) * 2 * np.pi / 52)
    return sizes * wave * rng.lognormal(-(noise**2) / 2, noise, (stores, products, weeks))


def steady_sales(**shape):
    return long_frame(steady_tensor(**shape))


def priced_sales(stores=12, products=4, weeks=60, effect=-30.0, seed=0):
    rng = np.random.default_rng(seed)
    price = rng.uniform(2, 3, (stores, products, weeks)).round(2)
    tensor = steady_tensor(stores, products, weeks, noise=0.03, seed=seed) + 50 + effect * (price - 2.5)
    return long_frame(tensor, price=price)


def regions(stores=6, size=3):
    return pd.DataFrame([(f"s{n:02}", f"r{n // size}") for n in range(stores)], columns=["store", "region"])


def packed(sales, stores=None, products=None, progress=None, store_covariances=None, **settings):
    made = make_settings(settings)
    return pack(InputTables(sales, stores, products, store_covariances), made, Runtime(made), progress or ProgressLog())


def panel_of(sales, stores=None, products=None, **settings):
    return packed(sales, stores, products, **settings).panels[0]


def fit(sales, stores=None, products=None, **settings):
    return Atlas(**{"model": "atlas", **PINNED, **settings}).fit(sales, stores, products)


def in_order(frame, keys=KEYS):
    frame = frame if isinstance(frame, pd.DataFrame) else frame.toPandas()
    return frame.sort_values(list(keys), ignore_index=True)


def forecasts(sales, stores=None, products=None, future=None, **settings):
    return in_order(fit(sales, stores, products, **settings).predict(future))


def flags(**settings):
    return [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
