"""Whether forecasts allow for openings and closings: `python -m benchmarks.openings --data DIR [iowa] [rossmann]`.

Every 13 weeks, each store's weekly takings are forecast 26 weeks ahead, with the true dates up to then as the plan. A
store's error is that of its sum over weeks 14 to 26, less the median of the stores that have no event near them. It is
a neighbour if another opens, or closes, within 1 km in weeks 1 to 13. The errors are kept in
benchmarks/results/openings; delete them to measure again.
"""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from atlas_spark import Atlas
from atlas_spark.panel import EARTH_KM, on_unit_sphere
from benchmarks import iowa
from benchmarks.datasets import load
from benchmarks.scoring import RESULTS, publish

HORIZON, STEP, NEAR_KM = 26, 13, 1.0
SAME_SHOP_KM, SAME_SHOP_WEEKS = 0.15, 12  # an opening this near a closing is a change of licence, and no event
RESAMPLES = 2000
PLACE = ["latitude", "longitude"]
VARIANTS = ("without the layer", "default", "shuffled")


@dataclass(frozen=True)
class Chain:
    name: str
    sales: pd.DataFrame  # store, product, week, sales, and covariates that are known ahead
    sites: pd.DataFrame  # store, the coordinates, rival, opened and closed, and attributes
    first_origin: int
    unseen_from: int  # the first origin whose weeks did not guide the design
    covariates: tuple[str, ...] = ()

    @property
    def weeks(self) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(np.sort(self.sales["week"].unique()))

    def shuffled(self, seed: int) -> "Chain":
        """The same with the rivals, or else all stores, at each other's places."""
        sites = self.sites.copy()
        rows = sites.index[(sites["rival"] | ~sites["rival"].any()) & sites["latitude"].notna()]
        sites.loc[rows, PLACE] = sites.loc[np.random.default_rng(seed).permutation(rows), PLACE].to_numpy()
        return replace(self, sites=sites)


def iowa_chain(data: Path) -> Chain:
    """Each store's dollars. The store table lacks most stores that closed early, and with them their coordinates."""
    rows = iowa.rows(data, 0, iowa.WEEKS, "price").to_pandas(date_as_object=False)
    sales = rows.eval("sales = sales * price").groupby(["store", "week"], as_index=False)["sales"].sum()
    sales = sales.assign(product="dollars", week=sales["week"].astype("datetime64[ns]"))
    dates = sales.groupby("store")["week"].agg(opened="min", closed="max")
    margin = pd.Timedelta(weeks=SAME_SHOP_WEEKS)
    dates["opened"] = dates["opened"].where(dates["opened"] > sales["week"].min() + margin)
    dates["closed"] = dates["closed"].where(dates["closed"] < sales["week"].max() - margin)
    table = pd.read_csv(data / "iowa" / "stores.csv")[["store", "name", *PLACE]]
    return Chain("iowa", sales, dates.reset_index().merge(table, how="left").assign(rival=False), 78, 325)


def rossmann_chain(data: Path) -> Chain:
    """The stores have no coordinates. Each is put far from all others, with its rival at the stated distance."""
    dataset, table = load("rossmann_weekly", data), pd.read_csv(data / "rossmann" / "stores.csv", dtype={"store": str})
    north, east = np.divmod(np.arange(len(table)), 60)
    stores = pd.DataFrame(
        {"store": table["store"], "latitude": 2.0 * north + 1, "longitude": 2.0 * east, "rival": False}
    )
    since = {"year": table["CompetitionOpenSinceYear"], "month": table["CompetitionOpenSinceMonth"], "day": 15}
    rivals = stores.assign(
        store="rival of " + stores["store"],
        latitude=stores["latitude"] + np.degrees(table["CompetitionDistance"] / 1000 / EARTH_KM),
        rival=True,
        opened=pd.to_datetime(pd.DataFrame(since), errors="coerce"),
    )
    sites = pd.concat([stores, rivals.dropna(subset="latitude")], ignore_index=True).assign(closed=pd.NaT)
    return Chain("rossmann", dataset.sales, sites, 26, 0, dataset.covariates)


def errors(chain: Chain, origin: int, variant: str) -> pd.DataFrame:
    """Each located store that traded from half a year before the origin to the end, with its error."""
    weeks, sales = chain.weeks, chain.sales
    start, end = weeks[origin], weeks[origin + HORIZON - 1]
    sites = (chain.shuffled(origin) if variant == "shuffled" else chain).sites
    sites = sites[~(sites["opened"] > end)].assign(closed=lambda each: each["closed"].where(each["closed"] <= end))
    told = {"start_col": "opened", "end_col": "closed", "rival_col": "rival", "covariates": chain.covariates}
    skipped = ("openings",) * (variant == "without the layer")
    atlas = Atlas(
        engine="local", absent="zero", horizon=HORIZON, stale_after=10**6, levels=(), skip_layers=skipped, **told
    )
    ahead = sales[sales["week"].between(start, end)]
    model = atlas.fit(sales[sales["week"] < start], sites)
    forecasts = model.predict(ahead.drop(columns="sales") if chain.covariates else None)
    late = weeks[origin + STEP]
    forecast = forecasts[forecasts["week"] >= late].groupby("store")["forecast"].sum()
    actual = ahead[ahead["week"] >= late].groupby("store")["sales"].sum()
    stores = chain.sites.set_index("store")
    stays = stores["latitude"].notna() & ~(stores["opened"] > weeks[origin - HORIZON]) & ~(stores["closed"] <= end)
    found = (forecast / actual[actual > 0] - 1).reindex(stores.index[stays]).dropna().rename("error").reset_index()
    market = model._saved.fitted.splits[0].market
    return found.assign(origin=origin, has_effect=bool(market and market.study.gravity.has_effect))


def nearest_events(chain: Chain, stores: pd.Series, origin: int) -> pd.DataFrame:
    """For each store, the site within NEAR_KM that opens in the first STEP weeks, and the one that closes."""
    sites, first, last = chain.sites.set_index("store"), chain.weeks[origin], chain.weeks[origin + STEP]
    points = pd.DataFrame(EARTH_KM * on_unit_sphere(sites[PLACE].to_numpy()), sites.index)

    def distances(some: pd.Index | pd.Series, others: pd.Index) -> np.ndarray:
        return np.linalg.norm(points.loc[some].to_numpy()[:, None] - points.loc[others].to_numpy(), axis=2)

    found = {}
    for kind, other in (("opened", "closed"), ("closed", "opened")):
        events, counterparts = sites[kind][(sites[kind] >= first) & (sites[kind] < last)], sites[other].dropna()
        gaps = np.abs(events.to_numpy()[:, None] - counterparts.to_numpy()) <= np.timedelta64(SAME_SHOP_WEEKS, "W")
        same = (
            gaps
            & (distances(events.index, counterparts.index) <= SAME_SHOP_KM)
            & (events.index.to_numpy()[:, None] != counterparts.index.to_numpy())
        )
        events = events.index[~same.any(axis=1)]
        near = np.nan_to_num(np.column_stack([distances(stores, events), np.full(len(stores), NEAR_KM)]), nan=np.inf)
        found[kind] = np.array([*events, None], object)[near.argmin(axis=1)]
    return pd.DataFrame(found, stores.index)


def gaps(chain: Chain, variant: str) -> pd.DataFrame:
    parts = []
    for origin in range(chain.first_origin, len(chain.weeks) - HORIZON + 1, STEP):
        if not (path := RESULTS / "openings" / f"{chain.name} {variant} {origin}.parquet").exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            errors(chain, origin, variant).to_parquet(path)
        rows = pd.read_parquet(path)
        rows = rows.join(nearest_events(chain, rows["store"], origin))
        parts.append(
            rows.assign(gap=rows["error"] - rows["error"][rows["opened"].isna() & rows["closed"].isna()].median())
        )
    return pd.concat(parts, ignore_index=True)


def median_gap(rows: pd.DataFrame, kind: str) -> dict[str, float]:
    """In points, with a standard error from resampling whole events."""
    events, random = [each.to_numpy() for _, each in rows.groupby(kind)["gap"]], np.random.default_rng(0)
    draws = (random.integers(len(events), size=len(events)) for _ in range(RESAMPLES))
    medians = [np.median(np.concatenate([events[each] for each in draw])) for draw in draws]
    found = {"events": len(events), "neighbours": sum(map(len, events))}
    return {**found, "gap": 100 * np.median(np.concatenate(events)), "standard error": 100 * np.std(medians)}


def main() -> None:
    chains = {"iowa": iowa_chain, "rossmann": rossmann_chain}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder of public data sets")
    parser.add_argument("--variants", nargs="+", default=VARIANTS, choices=VARIANTS)
    parser.add_argument("chains", nargs="*", default=list(chains))
    arguments, table = parser.parse_args(), []
    with threadpool_limits(1):
        for chain in (chains[name](arguments.data) for name in arguments.chains):
            for variant in arguments.variants:
                every = gaps(chain, variant)
                for first in dict.fromkeys([0, chain.unseen_from]):
                    rows = every[every["origin"] >= first]
                    effects = rows.groupby("origin")["has_effect"].first()
                    named = {
                        "data": chain.name,
                        "model": variant,
                        "origins": len(effects),
                        "with an effect": effects.sum(),
                    }
                    table += [
                        named | {"event": kind} | median_gap(rows, kind)
                        for kind in ("opened", "closed")
                        if rows[kind].notna().any()
                    ]
    publish("openings", pd.DataFrame(table))


if __name__ == "__main__":
    main()
