"""Learns what a fixed blend cannot: when to believe which level, how stock-outs end, how promotions combine."""

from dataclasses import dataclass

import numpy as np

from atlas_spark.arrays import BoolArray, FloatArray
from atlas_spark.ensemble.candidates import Outlook
from atlas_spark.ensemble.network import Network, fit_network
from atlas_spark.tags import stored

FEWEST_CELLS = 1500
UNTESTED_SHARE = 0.5
_SIZE_POWER = 1.2  # at 2 the loss would be squared error in sales, which the largest series alone would steer
_LARGEST_CORRECTION = 3.0  # in a cell's units


@dataclass(frozen=True)
class Cases:
    """Cells as the corrector sees them."""

    candidates: FloatArray  # (cells, CANDIDATES)
    context: FloatArray  # (cells, n)
    scale: FloatArray  # (cells,)

    @classmethod
    def of(cls, outlook: Outlook, candidates: FloatArray, chosen: BoolArray) -> "Cases":
        """The chosen (series, horizon) cells, row by row."""
        series, steps = np.nonzero(chosen)
        lifts = np.column_stack([lift[chosen] for lift in (outlook.promotion, outlook.rhythm, outlook.season)])
        context = [
            np.arcsinh(outlook.memory.habits)[series],
            np.arcsinh(outlook.terms[series, :, steps]),
            np.log(lifts),
            np.log1p(steps),
        ]
        return cls(candidates[:, chosen].T, np.column_stack(context).astype(np.float32), outlook.scale[series, 0])

    def inputs(self, blended: FloatArray) -> FloatArray:
        floor = 0.1 * self.scale[:, None]
        base = blended[:, None] + floor
        return np.hstack([np.log((self.candidates + floor) / base), np.log(base / floor), self.context])

    def units(self, blended: FloatArray) -> FloatArray:
        """A cell's errors grow with its forecast, and do not vanish with it."""
        return (blended + self.scale) / 2


@stored("corrector")
class Corrector:
    networks: tuple[Network, ...]  # alike but for their seeds, and averaged
    known_range: FloatArray  # (2, inputs) the lowest and the highest that they learnt from

    def correction(self, cases: Cases, blended: FloatArray) -> FloatArray:
        """(cells,) to be added to the blend."""
        inputs = cases.inputs(blended)
        mean: FloatArray = np.mean([network.predict(inputs) for network in self.networks], axis=0)
        # The networks know nothing of a cell unlike all that they saw, such as the first Christmas to be forecast.
        strangeness = np.abs(inputs - np.clip(inputs, *self.known_range)) @ (1 / self.networks[0].spreads)
        mean /= 1 + strangeness
        bounded: FloatArray = mean.clip(-_LARGEST_CORRECTION, _LARGEST_CORRECTION) * cases.units(blended)
        return np.maximum(bounded, -blended, out=bounded)


def fit_corrector(cases: Cases, blended: FloatArray, sales: FloatArray, weights: FloatArray, seeds: range) -> Corrector:
    inputs, units = cases.inputs(blended), cases.units(blended)
    targets, weights = (sales - blended) / units, weights * units**_SIZE_POWER
    networks = tuple(fit_network(inputs, targets, weights, seed) for seed in seeds)
    return Corrector(networks, np.stack([inputs.min(axis=0), inputs.max(axis=0)]))


def earned_share(corrections: FloatArray, errors: FloatArray, weights: FloatArray) -> float:
    """How much of the correction to apply, given what it did to the blend's errors on periods it never saw."""
    squares = float(np.sum(weights * corrections.astype(np.float64) ** 2))
    if not squares:
        return UNTESTED_SHARE
    best = float(np.sum(weights * corrections.astype(np.float64) * errors)) / squares
    return float(np.clip(min(3 * best, (best + UNTESTED_SHARE) / 2), 0, 1))
