"""The parameters of a simulation, and their named presets."""

import math
from dataclasses import dataclass

from atlas_spark.errors import SettingsError


@dataclass(frozen=True)
class Scenario:
    stores: int
    categories: tuple[tuple[str, int], ...]  # each one's name and number of products
    rows: int  # met exactly
    weeks: int = 208
    fill: float = 0.55  # the share of its weeks in which a series has a row, on average
    competition: float = 0.5  # 0: stores ignore each other; 1: what one wins, its region's others lose
    stores_a_region: float = 6.0  # on average
    promotion_rate: float = 0.08
    noise: float = 0.25  # the standard deviation of a row's log sales
    seed: int = 0
    turnover: float = 0.0  # the share of stores that open, and of those that close, beyond the few that low fill brings

    def __post_init__(self) -> None:
        counts = {"stores": self.stores, "weeks": self.weeks, "stores_a_region": self.stores_a_region}
        counts["products in a category"] = min((size for _, size in self.categories), default=0)
        for name, count in counts.items():
            _require(count >= 1, f"{name} must be at least 1, not {count}")
        for name in ("competition", "promotion_rate"):
            _require(0 <= getattr(self, name) <= 1, f"{name} must be from 0 to 1, not {getattr(self, name)}")
        for name in ("noise", "seed"):
            _require(getattr(self, name) >= 0, f"{name} must be 0 or more, not {getattr(self, name)}")
        _require(0 <= self.turnover <= 0.4, f"turnover must be from 0 to 0.4, not {self.turnover}")
        _require(0 < self.fill <= 1, f"fill must be above 0 and at most 1, not {self.fill}")
        need = f"{self.rows:,} rows at fill {self.fill} make {self.series:,} series"
        _require(
            self.series <= self.stores * self.products,
            f"{need}, but there are only {self.stores * self.products:,} pairs. Raise fill or lower rows",
        )
        _require(
            self.series >= max(self.stores, self.products),
            f"{need}, too few for every store and product to have one. Lower fill or raise rows",
        )

    @property
    def products(self) -> int:
        return sum(size for _, size in self.categories)

    @property
    def series(self) -> int:
        return math.ceil(self.rows / (min(self.fill, 1 - 1.5 * self.turnover) * self.weeks))


def _require(holds: bool, complaint: str) -> None:
    if not holds:
        raise SettingsError(f"Cannot simulate: {complaint}.")


# Stores, products and rows of the paper's eight IRI data sets. Only these counts are IRI's.
_PAPER_SIZES = {
    "blades": (1417, 686, 9_001_597),
    "coffee": (1535, 4844, 38_971_593),
    "deodorant": (1502, 1445, 25_869_335),
    "diapers": (1477, 1653, 13_622_073),
    "frozen-pizza": (1528, 2057, 28_574_874),
    "milk": (1528, 3739, 26_439_459),
    "photography": (176, 131, 241_851),
    "toothpaste": (1511, 1005, 22_173_211),
}

PRESETS: dict[str, Scenario] = {
    "small": Scenario(12, (("coffee", 6), ("milk", 4)), rows=4000, weeks=80, stores_a_region=3),
    "rivals": Scenario(48, (("coffee", 20), ("milk", 20)), rows=100_000, weeks=156, competition=1.0, stores_a_region=3),
    "openings": Scenario(60, (("coffee", 12),), rows=70_000, weeks=156, fill=0.95, stores_a_region=3, turnover=0.2),
    **{name: Scenario(stores, ((name, size),), rows) for name, (stores, size, rows) in _PAPER_SIZES.items()},
    "iri-full": Scenario(
        stores=1535,
        categories=tuple((name, size) for name, (_, size, _) in _PAPER_SIZES.items()),
        rows=sum(rows for _, _, rows in _PAPER_SIZES.values()),
    ),
}
