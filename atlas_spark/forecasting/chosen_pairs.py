"""Choose a block's pairs to forecast, and gather what is known of each beside the model's state."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray, IntArray, take_rows
from atlas_spark.ensemble.assortment.new_pairs import NewPairs
from atlas_spark.panel import find, pair_keys, split_keys
from atlas_spark.training.fitted import BlockState, Predictor

PairChoice = Literal["active", "likely", "all"]


@dataclass(frozen=True)
class ChosenPairs:
    keys: IntArray  # (pairs,) sorted
    rows: IntArray  # (pairs,) in the block's summary; -1 without history
    state_rows: IntArray  # (pairs,) in the model's state; -1 without one
    chances: FloatArray  # (pairs, horizon) of a row, while on sale
    levels: FloatArray  # (pairs, horizon) pooled from other pairs
    weights: FloatArray  # (pairs,) of those levels
    stands_for: FloatArray  # (pairs,) as in `NewPairs`

    @classmethod
    def of(
        cls, predictor: Predictor, state: BlockState, keys: IntArray, new: NewPairs | None, horizon: int
    ) -> "ChosenPairs":
        rows = find(keys, pair_keys(state.summary.stores, state.summary.products))
        old, chances = np.flatnonzero(rows >= 0), _cold_chances(predictor, keys, horizon)
        if state.chance is None:
            chances[old] = np.minimum(state.summary.chance[rows[old], None] * predictor.presence[:horizon], 1)
        else:
            chances[old] = state.chance[rows[old], :horizon]
        chosen = cls(keys, rows, rows.copy(), chances, 0 * chances, *np.zeros((2, len(keys)), np.float32))
        if pooled := state.pooled:
            chosen.state_rows[old] = np.where(pooled.has_state, np.cumsum(pooled.has_state) - 1, -1)[rows[old]]
            chosen.levels[old], chosen.weights[old] = pooled.levels[rows[old], None], pooled.weights[rows[old]]
        if new and (model := predictor.new_pairs):
            places = find(new.keys, keys)
            chances[places] = np.minimum(new.chances[:, None] * model.rows[:horizon] * predictor.presence[:horizon], 1)
            chosen.levels[places], chosen.weights[places] = (
                new.sizes[:, None] * model.sales[:horizon],
                model.size_weight,
            )
            chosen.stands_for[places] = new.stands_for
        return chosen


def choose_pairs(
    predictor: Predictor, state: BlockState, block_stores: BoolArray, horizon: int, choice: PairChoice
) -> tuple[ChosenPairs, ChosenPairs | None]:
    """The pairs that get rows, and the new pairs that count only in totals."""
    stores, summary = block_stores & predictor.stores, state.summary
    known = pair_keys(summary.stores, summary.products)
    keys = [_crossed(stores, predictor.products) if choice == "all" else known[stores[summary.stores]]]
    if planned := predictor.planned:
        keys.append(_crossed(stores & planned.stores, planned.product_chances > 0))
        keys.append(_crossed(stores & (planned.store_chances > 0), planned.products))
    listed, unlisted = None, None
    if predictor.new_pairs:
        new = predictor.new_pairs.pairs(stores, predictor.products, known, every=choice == "all")
        is_listed = (new.is_likely & (choice == "likely")) | (choice == "all")
        listed, others = (take_rows(new, np.flatnonzero(each)) for each in (is_listed, ~is_listed))
        unlisted = ChosenPairs.of(predictor, state, others.keys, others, horizon) if len(others.keys) else None
        keys.append(listed.keys)
    return ChosenPairs.of(predictor, state, np.unique(np.concatenate(keys)), listed, horizon), unlisted


def _crossed(stores: BoolArray, products: BoolArray) -> IntArray:
    return pair_keys(np.flatnonzero(stores)[None, :], np.flatnonzero(products)[:, None]).ravel()


def _cold_chances(predictor: Predictor, keys: IntArray, horizon: int) -> FloatArray:
    """The (pairs, horizon) chances of a row without history: by a planned start, or at the panel's rate of starts."""
    (stores, products), planned = split_keys(keys), predictor.planned
    chances = np.tile(predictor.new_pair_chance[:horizon].astype(np.float32), (len(keys), 1))
    if predictor.new_pairs:  # it gives the chances of known stores and products
        chances[predictor.sold_stores[stores] & predictor.sold_products[products]] = 0
    if planned:
        is_new = [planned.stores[stores], planned.products[products]]
        told = np.select(is_new, [planned.product_chances[products], planned.store_chances[stores]])[:, None]
        np.copyto(chances, np.minimum(told * predictor.presence[:horizon], 1), where=told > 0)
    return chances
