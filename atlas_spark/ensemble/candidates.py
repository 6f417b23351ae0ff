"""Simple forecasts of each cell, each a level times a season times the lifts, for the blend to weigh."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray
from atlas_spark.atlas.interface import ForecastCells
from atlas_spark.ensemble.habits import series_scale
from atlas_spark.ensemble.layers import Layers
from atlas_spark.ensemble.memory import LEVELS, Memory
from atlas_spark.ensemble.promotions import Siblings, departure, lift_of, pull
from atlas_spark.ensemble.rhythms import rhythm_lift
from atlas_spark.ensemble.rows import taken

PLAIN = LEVELS[: LEVELS.index("own_season_medium")]
# Each of the rest is a variant of one plain candidate.
VARIANTS = {
    "own_season_medium": "medium",
    "own_season_long_run": "long_run",
    "trend_latest": "latest",
    "trend_medium": "medium",
    "factors_extended": "factors_slow",
    "unpromoted": "slow",
}
CANDIDATES = (*PLAIN, *VARIANTS)
CHUNK_CELLS = 1 << 15
_STRONGEST_TREND = 0.7  # as a logarithm


@dataclass(frozen=True)
class Outlook:
    """Some series, and what lies ahead of them."""

    memory: Memory
    terms: FloatArray  # (series, promotion terms, horizon)
    promotion: FloatArray  # (series, horizon)
    rhythm: FloatArray  # (series, horizon)
    extended: FloatArray | None  # (series, horizon) the backbone with extended week factors

    def level(self, name: str) -> FloatArray:
        """(series, 1)"""
        return self.memory.levels[:, LEVELS.index(name), None]

    @property
    def scale(self) -> FloatArray:
        """(series, 1)"""
        return series_scale(self.level("slow"), self.level("when_selling"))

    @property
    def season(self) -> FloatArray:
        return self.memory.season[:, : self.rhythm.shape[1]]

    def candidates(self, promoted: bool = True) -> FloatArray:
        """(CANDIDATES, series, horizon)"""
        memory, horizon = self.memory, self.rhythm.shape[1]
        promotion = self.promotion if promoted else np.float32(1)
        lift, unpromoted = self.rhythm * promotion, self.rhythm * self.season
        found = {name: self.level(name) * unpromoted * promotion for name in PLAIN}
        for name in ("own_season_medium", "own_season_long_run"):
            found[name] = self.level(name) * memory.own_season[:, :horizon] * lift
        for name, age in zip(("latest", "medium"), memory.ages.T, strict=True):
            growth = memory.growth[:, None] * (age[:, None] + np.arange(1, horizon + 1, dtype=np.float32))
            found[f"trend_{name}"] = found[name] * np.exp(growth.clip(-_STRONGEST_TREND, _STRONGEST_TREND))
        found["factors_extended"] = found["factors_slow"] if self.extended is None else self.extended * lift
        found["unpromoted"] = self.level("unpromoted") * unpromoted
        return np.stack([found[name] for name in CANDIDATES])


def outlooks(layers: Layers, memory: Memory, cells: ForecastCells) -> Iterator[tuple[slice, Outlook]]:
    """The cells' pairs a chunk at a time. `memory` has a row for each of them."""
    lifts, backbone, horizon = layers.lifts, layers.backbone, cells.covariates.shape[2]
    own = departure(lifts.scales.measured(cells.covariates), memory.response.usual.T[:, :, None])
    groups: IntArray = lifts.shelf_groups[cells.products]
    siblings = Siblings.of(cells.stores, groups, memory.shelf_weights, [own[: lifts.scales.full]])
    rhythm_terms = lifts.rhythm_terms[layers.timeline.periods :][:horizon]
    step = max(1, CHUNK_CELLS // horizon)
    for first in range(0, len(cells.rows), step):
        rows = slice(first, first + step)
        part = taken(memory, rows)
        terms = siblings.terms(rows, own[:, rows], part.response.latest.T)
        promotion = lift_of(pull(terms, part.response.promotions))
        extended = None
        if backbone.future_weeks is not None:
            extended = backbone.fitted(cells.stores[rows], cells.products[rows], backbone.future_weeks[:horizon])
        yield rows, Outlook(part, terms, promotion, rhythm_lift(rhythm_terms, part.response.rhythms), extended)
