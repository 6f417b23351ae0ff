"""Weights for the candidates: not negative, by horizon, and fitted to their errors at earlier origins."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from atlas_spark.arrays import BoolArray, FloatArray
from atlas_spark.ensemble.candidates import CANDIDATES

# What the blend is without evidence, and what it is shrunk towards.
UNTESTED = (
    np.isin(CANDIDATES, ("latest", "quick", "medium", "slow", "long_run", "shrunk", "factors_quick", "factors_slow"))
    / 8
)
_SHRINKAGE = 0.25  # as a share of how much candidates typically disagree
_SURPRISE = 2.0  # typical errors; beyond it an error counts by its size and not its square
_PRIOR_CELLS = 30.0
_PRIOR_PERIODS = 40.0  # of belief that the weights add up to one


@dataclass(frozen=True)
class Record:
    """How the candidates did from one origin."""

    squares: FloatArray  # (horizon, CANDIDATES + 1, CANDIDATES + 1) weighted products, with sales last
    cells: FloatArray  # (horizon,)


def squares(candidates: FloatArray, sales: FloatArray, seen: BoolArray, scale: FloatArray) -> FloatArray:
    """Errors are weighed against their cell's size and capped, or a few peaks would be the whole sample."""
    plain = np.tensordot(UNTESTED, candidates.astype(np.float64), 1)
    size = (plain + scale) / 2
    surprise = np.abs(sales - plain) / size
    # From the steps so far, since a fit at a later origin takes only the steps that it could know.
    typical = np.cumsum(np.sum(np.minimum(surprise, 2) ** 2 * seen, axis=0)) / np.cumsum(seen.sum(axis=0)).clip(1)
    limit = _SURPRISE * np.sqrt(typical) + 1e-3
    both = np.concatenate([candidates, sales[None]]) * (seen / np.sqrt((size + 0.05) * np.maximum(surprise / limit, 1)))
    products: FloatArray = both.transpose(2, 0, 1) @ both.transpose(2, 1, 0)
    return products


def fit_blend(records: Sequence[Record], trust: Sequence[FloatArray], horizon: int, used: BoolArray) -> FloatArray:
    """(horizon, CANDIDATES). `trust` weighs each record's horizons, and `used` marks who may have a weight."""
    kept = np.flatnonzero(np.append(used, True))
    sums, counts = np.zeros((horizon, len(kept), len(kept))), np.zeros((horizon, 2))
    for record, weights in zip(records, trust, strict=True):
        sums[: len(weights)] += record.squares[:, kept][:, :, kept] * weights[:, None, None]
        counts[: len(weights)] += np.column_stack([record.cells, record.cells > 0]) * weights[:, None]
    steps = np.log1p(np.arange(horizon))
    neighbours = 0.25 ** np.abs(steps[:, None] - steps)
    sums, counts = np.tensordot(neighbours, sums, 1), neighbours @ counts
    blend = np.zeros((horizon, len(CANDIDATES)), np.float32)
    for step, (cells, periods) in enumerate(counts):
        blend[step, used] = _weights(sums[step], cells, periods, UNTESTED[used] / UNTESTED[used].sum())
    return blend


def _weights(sums: FloatArray, cells: float, periods: float, start: FloatArray) -> FloatArray:
    gram, moments = sums[:-1, :-1], sums[:-1, -1]
    signal = start @ gram @ start
    if signal <= 0:
        return start
    error = max(sums[-1, -1] - 2 * start @ moments + signal, 0)
    disagreement = np.median(np.diag(gram) - 2 * gram @ start + signal)
    ridge = _SHRINKAGE * max(disagreement, 0) + error * _PRIOR_CELLS / cells + 1e-9 * np.trace(gram)
    to_one = signal * _PRIOR_PERIODS / periods
    root = np.linalg.cholesky(gram + ridge * np.eye(len(start)) + to_one)
    weights: FloatArray = nnls(root.T, np.linalg.solve(root, moments + ridge * start + to_one), maxiter=1000)[0]
    return weights
