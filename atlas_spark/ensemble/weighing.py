"""From rehearsals to the blend, the corrector, and trials of both on periods that they never saw."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray
from atlas_spark.atlas.interface import HoldoutForecast
from atlas_spark.ensemble.blend import fit_blend
from atlas_spark.ensemble.candidates import CANDIDATES
from atlas_spark.ensemble.corrector import FEWEST_CELLS, UNTESTED_SHARE, Corrector, earned_share, fit_corrector
from atlas_spark.ensemble.layers import Recipe
from atlas_spark.ensemble.model import LayeredModel
from atlas_spark.ensemble.rehearsals import Rehearsal, pooled
from atlas_spark.ensemble.timeline import Timeline

_NETWORKS = 3  # in the final corrector; a trial's has one


@dataclass(frozen=True)
class Weighed:
    blend: FloatArray  # (horizon, CANDIDATES)
    corrector: Corrector | None
    corrector_share: float
    trials: tuple[HoldoutForecast, ...]  # the latest first


def weigh(rehearsals: Sequence[Rehearsal], recipe: Recipe, timeline: Timeline, sample_size: int) -> Weighed:
    trials: list[HoldoutForecast] = []
    outcomes: list[FloatArray] = [np.zeros((3, 0))]
    for rehearsal in reversed(rehearsals):
        if stage := rehearsal.stage:
            blend, corrector = _learn(rehearsals, recipe, timeline, rehearsal.origin, 1)
            model = LayeredModel(stage.layers, blend, corrector, UNTESTED_SHARE)
            forecast = np.full((sample_size, stage.ahead.periods), np.nan, np.float32)
            forecast[stage.known] = model.forecast(stage.memory, stage.cells, explain=False).mean
            trials.append(HoldoutForecast(rehearsal.origin, forecast))
            if corrector:
                blended = rehearsal.blended(blend)
                corrections = corrector.correction(rehearsal.cases, blended)
                weights = rehearsal.weights / (rehearsal.cases.units(blended) + 0.05)
                outcomes.append(np.stack([corrections, rehearsal.sales - blended, weights]))
    share = earned_share(*np.concatenate(outcomes, axis=1))
    blend, corrector = _learn(rehearsals, recipe, timeline, timeline.calendar.periods, _NETWORKS if share else 0)
    return Weighed(blend, corrector, share if corrector else 0.0, tuple(trials))


def _learn(
    rehearsals: Sequence[Rehearsal], recipe: Recipe, timeline: Timeline, origin: int, networks: int
) -> tuple[FloatArray, Corrector | None]:
    """From what was known at the origin."""
    earlier = [rehearsal for rehearsal in rehearsals if rehearsal.origin < origin]
    weighing = earlier if recipe.uses("blend") else []
    trust = [rehearsal.trust(origin, timeline.pace) for rehearsal in weighing]
    blend = fit_blend([rehearsal.record for rehearsal in weighing], trust, timeline.horizon, _in_use(recipe))
    if not (earlier and networks and recipe.uses("corrector")):
        return blend, None
    cases, (blended, sales, weights) = pooled(earlier, blend, origin, timeline.pace)
    if len(sales) < FEWEST_CELLS:
        return blend, None
    seeds = range(recipe.settings.seed, recipe.settings.seed + networks)
    return blend, fit_corrector(cases, blended, sales, weights, seeds)


def _in_use(recipe: Recipe) -> BoolArray:
    """(CANDIDATES,) without those that would only repeat another."""
    unused = {
        "factors": not recipe.uses("factorization"),
        "factors_extended": not recipe.extends_factors,
        "unpromoted": not len(recipe.scales),
        "trend": not recipe.uses("trend"),
        "own_season": not recipe.uses("seasons"),
    }
    return np.array([not any(word in name and out for word, out in unused.items()) for name in CANDIDATES])
