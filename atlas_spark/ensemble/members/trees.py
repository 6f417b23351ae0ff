"""A direct LightGBM model: one set of trees for all series and all horizons.

It learns from (series, origin, step) rows that are drawn from the history of the driver's sample, and sees no other
member's forecast, so that its errors differ from theirs. The target is sales over the level and the known effects.
Those effects are no inputs, because they were fitted to the very sales that the trees learn from.
"""

from dataclasses import field, replace

import numpy as np

from atlas_spark.arrays import FloatArray, IntArray, join_rows, ratio, take_rows
from atlas_spark.ensemble import tuning
from atlas_spark.ensemble.boosting import fit_trees, predict_trees
from atlas_spark.ensemble.components.decomposition import Components
from atlas_spark.ensemble.lag_features import date_features, lag_transforms, seasonal_lags
from atlas_spark.ensemble.members.member import FutureEffects, Member, MemberState
from atlas_spark.ensemble.series_history import SeriesHistory
from atlas_spark.ensemble.time_grid import TimeGrid
from atlas_spark.panel import Panel
from atlas_spark.tags import stored


@stored("member_boosted_trees")
class BoostedTrees(Member):
    """A level, times what the trees make of the series' history, times the known effects."""

    seed: int = 0
    model: str | None = None  # LightGBM's text; None if there were too few rows to learn from
    inputs: tuple[str, ...] = ()  # the names of its features, in order
    dates: dict[str, FloatArray] = field(default_factory=dict)  # the date features, each (horizon,)

    def fit(self, components: Components, sample: Panel) -> "BoostedTrees":
        histories = list(SeriesHistory.of_block(components, sample.blocks.collect()[0]))
        rows = _training_rows(histories, components.grid, np.random.default_rng(self.seed))
        targets, weights = rows.pop("target"), rows.pop("weight")
        if len(targets) < tuning.TREE_FEWEST_ROWS:
            return replace(self, model=None)
        model = fit_trees(np.column_stack(list(rows.values())), targets, weights, tuning.TREE_PARAMETERS, self.seed)
        return replace(self, model=model, inputs=tuple(rows))

    def moved_to(self, grid: TimeGrid) -> "BoostedTrees":
        """The same trees, to forecast from the end of this grid."""
        return replace(self, dates={name: values[grid.periods :] for name, values in date_features(grid).items()})

    def state(self, history: SeriesHistory) -> MemberState:
        grid = history.components.grid
        origin, rows = np.array([grid.periods - 1]), np.arange(len(history.series))[:, None]
        features = lag_transforms(history, origin)
        features |= seasonal_lags(history, rows, origin, np.arange(grid.horizon), features["level"])
        return {**features, "bounds": np.column_stack(history.level_bounds(tuning.TREE_REACH))}

    def forecast(self, state: MemberState, future: FutureEffects) -> FloatArray:
        assert self.model is not None
        series, horizon = future.total.shape
        named = {**state, **self.dates, **future.terms, "step": np.arange(horizon, dtype=np.float32)}
        inputs = np.empty((series, horizon, len(self.inputs)), np.float32)
        for place, name in enumerate(self.inputs):
            inputs[:, :, place] = named[name][..., :horizon]
        factors = predict_trees(self.model, inputs.reshape(series * horizon, -1)).reshape(series, horizon)
        levels = np.clip(np.maximum(factors, 0) * state["level"], state["bounds"][:, :1], state["bounds"][:, 1:])
        forecast: FloatArray = levels * future.total
        return forecast


def _training_rows(histories: list[SeriesHistory], grid: TimeGrid, random: np.random.Generator) -> MemberState:
    """Each drawn row's features, its "target" and its "weight". Large series and recent periods are drawn more."""
    recency = grid.decay(max(grid.year, tuning.TREE_HALF_LIFE))
    recency[: tuning.TREE_FIRST_TARGET] = 0
    # Sizes are rounded to powers of two, so that the same rows are drawn in any unit of sales.
    sizes = (2 ** np.round(np.log2(each.levels["slow"] + tuning.SMALLEST_CELL)) for each in histories)
    chances = [
        size[:, None] ** tuning.TREE_SAMPLING_POWER * np.sqrt(recency) * history.series.seen
        for size, history in zip(sizes, histories, strict=True)
    ]
    wanted = min(tuning.TREE_ROWS, min(grid.horizon, tuning.STEPS_A_TARGET) * sum(map(np.count_nonzero, chances)))
    total, parts = sum(each.sum(dtype=np.float64) for each in chances) or 1.0, []
    for history, shares in zip(histories, chances, strict=True):
        expected = shares * (wanted / total)
        counts = (expected + random.random(expected.shape)).astype(np.int64)
        rows, targets = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), grid.periods)
        # Each cell has its own random step, so that one more row drawn changes no other row. Its repeats spread out.
        repeats = np.arange(len(rows)) - np.searchsorted(rows * grid.periods + targets, rows * grid.periods + targets)
        places = (random.random(expected.shape)[rows, targets] + repeats / counts[rows, targets]) % 1
        steps = (places * np.minimum(grid.horizon, targets - tuning.TREE_FIRST_TARGET + 1)).astype(np.int64)
        parts.append(_rows(history, rows, targets, steps, recency[targets] / expected[rows, targets]))
    return join_rows(parts)


def _rows(
    history: SeriesHistory, rows: IntArray, targets: IntArray, steps: IntArray, weights: FloatArray
) -> MemberState:
    """The rows of some cells, each forecast from so many steps before it. One without a level there is left out."""
    components, origins = history.components, targets - 1 - steps
    distinct, places = np.unique(origins, return_inverse=True)
    features = {name: values[rows, places] for name, values in lag_transforms(history, distinct).items()}
    features |= seasonal_lags(history, rows, origins, steps, features["level"])
    features |= {name: values[targets] for name, values in date_features(components.grid).items()}
    design, inputs = components.lifts.promotions, history.lifted.inputs
    terms = zip(design.terms, inputs.terms()[rows, :, targets].T, design.terms_of(inputs.sale_only), strict=True)
    # A covariate that is known only with a sale would give the target away.
    features |= {name: values for name, values, is_sale_only in terms if not is_sale_only}
    base = features["level"] * history.exposure[rows, targets]
    target = np.minimum(
        ratio(history.whole_sales[rows, targets], base), tuning.LARGEST_TREE_TARGET * features["mean_square"].clip(1)
    )
    del features["level"]
    features |= {"step": steps.astype(np.float32), "target": target, "weight": weights * base**tuning.TREE_SIZE_POWER}
    return take_rows(features, np.flatnonzero(base > 0))
