"""The fitted default model, and its forecasts."""

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray
from atlas_spark.atlas.interface import PARTS, Estimate, ForecastCells
from atlas_spark.ensemble.candidates import CANDIDATES, VARIANTS, Outlook, outlooks
from atlas_spark.ensemble.corrector import Cases, Corrector
from atlas_spark.ensemble.layers import Layers
from atlas_spark.ensemble.memory import Memory, remember
from atlas_spark.ensemble.newcomers import Newcomers
from atlas_spark.ensemble.rows import joined, taken
from atlas_spark.panel.block import TILE_SERIES, Block
from atlas_spark.tags import stored

_SEASONAL_VARIANTS = [name for name in VARIANTS if name.startswith(("own_season", "trend", "factors"))]


@stored("layeredmodel")
class LayeredModel:
    layers: Layers
    blend: FloatArray  # (horizon, CANDIDATES)
    corrector: Corrector | None = None
    corrector_share: float = 0.0
    newcomers: Newcomers | None = None  # a trial has no use for them

    def remember(self, block: Block) -> Memory | None:
        return remember(self.layers, block)

    def forecast(self, memory: Memory | None, cells: ForecastCells, explain: bool) -> Estimate:
        shape = cells.covariates.shape[1:]
        mean, parts = np.zeros(shape, np.float32), np.zeros((len(PARTS) * explain, *shape), np.float32)
        if len(cells.rows):
            weights = self.blend[: shape[1]].T[:, None, :]
            for rows, outlook in outlooks(self.layers, self._of_pairs(memory, cells), cells):
                known = cells.rows[rows] >= 0
                # A pair without history has one level, and so one candidate.
                own = np.where(known[:, None], weights, _only("long_run")[:, None, None])
                mean[rows] = self._mean(outlook, own, known) + outlook.memory.returns[:, None]
                if explain:
                    parts[:, rows] = _parts(outlook, own, mean[rows])
        unit = np.float32(self.layers.lifts.unit)
        return Estimate(mean * unit, parts * unit if explain else None)

    def _mean(self, outlook: Outlook, weights: FloatArray, known: BoolArray) -> FloatArray:
        candidates = outlook.candidates()
        mean: FloatArray = np.sum(candidates * weights, axis=0)
        if self.corrector:
            # A series that has only ever had zeros gives no reason to expect more.
            chosen = np.broadcast_to(known[:, None] & (outlook.level("long_run") > 0), mean.shape)
            correction = self.corrector.correction(Cases.of(outlook, candidates, chosen), mean[chosen])
            reach = (outlook.level("reach") * outlook.promotion * outlook.rhythm * outlook.season)[chosen]
            mean[chosen] += self.corrector_share * np.clip(correction, -reach, reach)
        return mean

    def _of_pairs(self, memory: Memory | None, cells: ForecastCells) -> Memory:
        """A row for each of the cells' pairs."""
        old, new = np.flatnonzero(cells.rows >= 0), np.flatnonzero(cells.rows < 0)
        parts = [] if memory is None else [taken(memory, cells.rows[old])]
        for first in range(0, len(new), TILE_SERIES):
            assert self.newcomers is not None
            rows = new[first : first + TILE_SERIES]
            parts.append(
                self.newcomers.imagined(
                    self.layers, cells.stores[rows], cells.products[rows], cells.covariates[:, rows]
                )
            )
        return taken(joined(parts), np.argsort(np.concatenate([old, new]))) if len(new) else parts[0]


def _parts(outlook: Outlook, weights: FloatArray, mean: FloatArray) -> FloatArray:
    """The long-run level; what the calendar and the trend add to it; what the plan adds; and the rest."""
    unplanned, long_run = outlook.candidates(promoted=False), outlook.level("long_run")
    level = np.broadcast_to(long_run + outlook.memory.returns[:, None], mean.shape)
    season = long_run * (outlook.rhythm * outlook.season - 1)
    for name in _SEASONAL_VARIANTS:
        variant, plain = CANDIDATES.index(name), CANDIDATES.index(VARIANTS[name])
        season += weights[variant] * (unplanned[variant] - unplanned[plain])
    blended = np.sum(outlook.candidates() * weights, axis=0)
    promotion = blended - np.sum(unplanned * weights, axis=0)
    return np.stack([level, season, promotion, mean - level - season - promotion])


def _only(name: str) -> FloatArray:
    return np.isin(CANDIDATES, name).astype(np.float32)
