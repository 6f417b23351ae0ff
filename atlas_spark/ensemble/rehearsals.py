"""Forecasts of the sample from many earlier origins: what the blend and the corrector learn from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray
from atlas_spark.atlas.interface import ForecastCells
from atlas_spark.ensemble.blend import Record, squares
from atlas_spark.ensemble.candidates import outlooks
from atlas_spark.ensemble.corrector import Cases
from atlas_spark.ensemble.layers import Factorize, Layers, Recipe, fit_layers, groundwork
from atlas_spark.ensemble.memory import Memory, remember
from atlas_spark.ensemble.rows import joined, taken
from atlas_spark.ensemble.timeline import Timeline
from atlas_spark.panel.panel import Panel
from atlas_spark.panel.series import Series

TRIALS = 3
_FEWEST_PERIODS = 2
_MOST_ORIGINS, _FEWEST_ORIGINS = 30, 12
_CELLS_REHEARSED = 20_000_000  # of history, over all origins
_CASES = 300_000  # for the corrector, over all origins
_STEPS = {"D": 9, "W": 2, "M": 1}  # between origins; nine days visit every weekday
_TRUST_WEEKS = 40  # a rehearsal this old counts half


@dataclass(frozen=True)
class Schedule:
    origins: tuple[int, ...]  # periods of history, the earliest first
    trials: tuple[int, ...]  # some of them, back to back, the latest first

    @classmethod
    def of(cls, timeline: Timeline, sample: Series) -> "Schedule":
        periods = sample.periods
        length = max(1, min(timeline.horizon, periods // 4))
        count = int(np.clip(_CELLS_REHEARSED // (len(sample) * timeline.periods), _FEWEST_ORIGINS, _MOST_ORIGINS))
        span = max(_MOST_ORIGINS * _STEPS[timeline.calendar.freq], (TRIALS + 2) * length)
        span = min(span, periods - periods // 6)
        step = -(-span // count)
        step += timeline.calendar.season == 7 and step % 7 == 0
        earliest = max(_FEWEST_PERIODS, int(sample.seen.any(axis=0).argmax()) + 1)
        trials = [at for number in range(1, TRIALS + 1) if (at := periods - number * length) >= earliest]
        origins = {*trials, *range(periods - step, max(earliest, periods - span) - 1, -step)}
        return cls(tuple(sorted(origins)), tuple(trials))


@dataclass(frozen=True)
class Stage:
    """All that is needed to forecast the sample from one origin."""

    layers: Layers
    memory: Memory
    cells: ForecastCells
    known: IntArray  # (pairs,) the sample's series that had begun
    ahead: Series  # what came of them


@dataclass(frozen=True)
class Rehearsal:
    origin: int
    record: Record
    cases: Cases  # some of its cells
    steps: IntArray  # (cases,) from zero
    sales: FloatArray  # (cases,)
    weights: FloatArray  # (cases,) one over the chance of being picked
    stage: Stage | None  # kept for trials

    def trust(self, origin: int, pace: float) -> FloatArray:
        """(horizon,) for a fit at this later origin: zero for periods not yet known, and less for old ones.

        A rehearsal on a much shorter history also says less of how the candidates do now.
        """
        ages = origin - 1 - self.origin - np.arange(len(self.record.cells))
        return np.where(ages >= 0, 0.5 ** (np.abs(ages) / (_TRUST_WEEKS * pace)) * self.origin / origin, 0)

    def blended(self, blend: FloatArray) -> FloatArray:
        blended: FloatArray = np.sum(self.cases.candidates * blend[self.steps], axis=1)
        return blended


def rehearse(
    local: Panel, sample: Series, recipe: Recipe, schedule: Schedule, factorize: Factorize
) -> Iterator[Rehearsal]:
    """The earliest first, so that a fit that starts from the last one has seen nothing of its own future."""
    chances = _chances(sample, len(schedule.origins) * recipe.settings.horizon)
    for origin in schedule.origins:
        history = local.until(origin)
        with groundwork(history, recipe) as ground:
            layers = fit_layers(ground, recipe, factorize)
        known = np.flatnonzero(sample.seen[:, :origin].any(axis=1))
        ahead = sample.between(origin, origin + recipe.settings.horizon).take(known)
        memory = remember(layers, history.blocks.collect()[0])
        assert memory is not None
        cells = ForecastCells(ahead.stores, ahead.products, np.arange(len(ahead)), ahead.covariates)
        stage = Stage(layers, memory, cells, known, ahead)
        draws = np.random.default_rng([recipe.settings.seed, origin]).random(ahead.sales.shape)
        picked = ahead.seen & (draws < chances[known, None])
        record, cases = _outcome(stage, picked)
        series, steps = np.nonzero(picked)
        sales = np.maximum(ahead.sales[picked], 0) / np.float32(recipe.unit)
        kept = stage if origin in schedule.trials else None
        yield Rehearsal(origin, record, cases, steps, sales, 1 / chances[known[series]], kept)


def pooled(rehearsals: Sequence[Rehearsal], blend: FloatArray, origin: int, pace: float) -> tuple[Cases, FloatArray]:
    """All cases known at an origin, and (3, cases) their blend, sales and weights."""
    cases, numbers = [], []
    for rehearsal in rehearsals:
        weights = np.sqrt(rehearsal.trust(origin, pace))[rehearsal.steps] * rehearsal.weights
        known = np.flatnonzero(weights)
        cases.append(taken(rehearsal.cases, known))
        numbers.append(np.stack([rehearsal.blended(blend), rehearsal.sales, weights])[:, known])
    return joined(cases), np.concatenate(numbers, axis=1, dtype=np.float32)


def _outcome(stage: Stage, picked: BoolArray) -> tuple[Record, Cases]:
    ahead, sums, cases = stage.ahead, [], []
    for rows, outlook in outlooks(stage.layers, stage.memory, stage.cells):
        candidates = outlook.candidates()
        sales = np.maximum(ahead.sales[rows], 0) / np.float32(stage.layers.lifts.unit)
        sums.append(squares(candidates, sales, ahead.seen[rows], outlook.scale))
        cases.append(Cases.of(outlook, candidates, picked[rows]))
    return Record(np.sum(sums, axis=0), ahead.seen.sum(axis=0).astype(float)), joined(cases)


def _chances(sample: Series, cells_a_series: int) -> FloatArray:
    """(series,) of a cell becoming a case: higher in large series, which hold most of the error.

    Sizes are rounded to powers of two, so that the same cells are picked in any unit of sales.
    """
    sizes = np.abs(sample.sales).sum(axis=1, dtype=np.float64) / np.maximum(sample.seen.sum(axis=1), 1)
    priority = 2.0 ** (0.75 * np.round(np.log2(sizes / (sizes.mean() or 1) + 0.05)))
    expected = priority @ sample.seen.mean(axis=1) * cells_a_series
    chances: FloatArray = np.minimum(1, priority * _CASES / max(expected, 1))
    return chances
